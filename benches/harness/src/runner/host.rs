//! The host: which of its CPUs to use, and what to say of it in a report.

use std::fs;

use anyhow::{Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

use crate::report::Host;

fn allowed() -> Result<Vec<usize>> {
    let set = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|cpu| set.is_set(*cpu) == Ok(true)).collect())
}

/// The callers' CPU and, if there is a second, the servers'. Unless `asked` names them, they are
/// the first two that are not threads of one core.
pub fn choose_cpus(asked: Option<[usize; 2]>) -> Result<Vec<usize>> {
    let allowed = allowed()?;
    if let Some(cpus) = asked {
        for cpu in cpus {
            ensure!(allowed.contains(&cpu), "CPU {cpu} is not among this process's: {allowed:?}");
        }
        return Ok(cpus.into());
    }
    let core = |cpu| {
        let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        fs::read_to_string(path).ok()
    };
    let (first, others) = allowed.split_at(1);
    let second = others.iter().find(|cpu| core(**cpu) != core(first[0])).or(others.first());
    Ok(first.iter().chain(second).copied().collect())
}

pub fn describe_host(cpus: &[usize], clock_cost_ns: u64) -> Result<Host> {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    Ok(Host {
        processor: model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()).into(),
        cpus_available: allowed()?.len(),
        cpus_used: cpus.into(),
        kernel: nix::sys::utsname::uname()?.release().to_string_lossy().into(),
        clock_cost_ns,
    })
}
