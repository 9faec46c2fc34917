//! The cases that count resources, such as allocations and memory, for one contender at a time.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::kernel::{self, SystemCalls};
use super::placement::summarise;
use super::worker_group::{Settings, WorkerGroup};
use super::{Effort, Skipped};
use crate::cases::Contender;
use crate::control::{Request, Role};
use crate::metric::{Figures, Metric};

const SECOND: Duration = Duration::from_secs(1);

impl Effort {
    /// `time`, or a small part of it for a smoke test.
    fn scale(self, time: Duration) -> Duration {
        if self == Self::Smoke { time / 20 } else { time }
    }
}

fn warmed_up<'a>(
    settings: Settings<'a>,
    contender: &Contender,
    effort: Effort,
) -> Result<WorkerGroup<'a>> {
    let mut workers = WorkerGroup::start(settings, contender)?;
    workers.round(effort.scale(SECOND / 10))?;
    Ok(workers)
}

pub fn allocations(
    settings: Settings<'_>,
    contender: &Contender,
    effort: Effort,
) -> Result<Figures> {
    if settings.suite.allocations.is_none() {
        let why = "it needs a counting allocator: `cargo bench -p ringbus-bench` has one";
        return Err(Skipped(why.into()).into());
    }
    let in_server = |workers: &mut WorkerGroup<'_>| -> Result<u64> {
        workers.send(Role::Server, Request::CountAllocations)?;
        Ok(workers.responses(Role::Server)?.iter().map(|measured| measured.allocations).sum())
    };
    let mut workers = warmed_up(settings, contender, effort)?;
    let before = in_server(&mut workers)?;
    let mut result = workers.round(effort.scale(SECOND / 2))?;
    let per_call = (in_server(&mut workers)? - before) as f64 / result.calls as f64;
    result.figures.insert(Metric::ServerAllocations, per_call);
    Ok(result.figures)
}

pub fn system_calls(
    settings: Settings<'_>,
    contender: &Contender,
    effort: Effort,
) -> Result<Figures> {
    let mut workers = warmed_up(settings, contender, effort)?;
    let caller = SystemCalls::attach(workers.pid(Role::Caller)?)?;
    let server = SystemCalls::attach(workers.pid(Role::Server)?)?;
    let calls = workers.round(effort.scale(SECOND / 2))?.calls as f64;
    Ok(Figures::from([
        (Metric::CallerSystemCalls, caller.finish()? as f64 / calls),
        (Metric::ServerSystemCalls, server.finish()? as f64 / calls),
    ]))
}

pub fn idle(settings: Settings<'_>, contender: &Contender, effort: Effort) -> Result<Figures> {
    let workers = warmed_up(settings, contender, effort)?;
    let used = || -> Result<_> {
        Ok((workers.total(kernel::cpu_time)?, workers.total(kernel::context_switches)?))
    };
    sleep(effort.scale(SECOND / 4));
    let before = used()?;
    sleep(effort.scale(SECOND));
    let after = used()?;
    Ok(Figures::from([
        (Metric::Cpu, (after.0 - before.0) as f64),
        (Metric::ContextSwitches, (after.1 - before.1) as f64),
    ]))
}

pub fn link_memory(settings: Settings<'_>, contender: &Contender, _: Effort) -> Result<Figures> {
    let mut workers = WorkerGroup::start_servers(settings, contender)?;
    let bare = kernel::shared_memory(workers.pids())? as f64;
    workers.add_callers()?;
    let connected = kernel::shared_memory(workers.pids())? as f64;
    let links = workers.round(Duration::ZERO)?.calls as f64;
    let linked = kernel::shared_memory(workers.pids())? as f64;
    Ok(Figures::from([
        (Metric::LinkMemory, (linked - connected) / links),
        (Metric::EndpointMemory, (connected - bare) / links),
    ]))
}

/// What the job adds to a new supervisor: the median of several tries.
pub fn supervisor(
    settings: Settings<'_>,
    contender: &Contender,
    effort: Effort,
) -> Result<Figures> {
    let try_once = |_| {
        let mut workers = WorkerGroup::start_servers(settings, contender)?;
        let pid = workers.pid(Role::Broker)?;
        let (memory, cpu) = (kernel::resident_memory(pid)?, kernel::cpu_time(pid)?);
        let began = std::time::Instant::now();
        workers.add_callers()?;
        let mut result = workers.round(Duration::ZERO)?;
        result.figures = Figures::from([
            (Metric::Elapsed, began.elapsed().as_nanos() as f64),
            (Metric::SupervisorCpu, (kernel::cpu_time(pid)? - cpu) as f64),
            (Metric::SupervisorMemory, kernel::resident_memory(pid)? as f64 - memory as f64),
        ]);
        Ok(result)
    };
    let tries = if effort == Effort::Smoke { 1 } else { 5 };
    let results = (0..tries).map(try_once).collect::<Result<Vec<_>>>()?;
    Ok(summarise(&results.iter().collect::<Vec<_>>()))
}
