//! The cases that count things rather than race: each measures one contender by itself.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::kernel::{self, SystemCalls};
use super::placement::summarise;
use super::team::{Setting, Team};
use super::{Effort, Skipped};
use crate::cases::Contender;
use crate::metric::{Figures, Metric};
use crate::orders::{Order, Role};

const SECOND: Duration = Duration::from_secs(1);

impl Effort {
    /// `time`, or a small part of it for a smoke test.
    fn scale(self, time: Duration) -> Duration {
        if self == Self::Smoke { time / 20 } else { time }
    }
}

fn heated<'a>(setting: Setting<'a>, contender: &Contender, effort: Effort) -> Result<Team<'a>> {
    let mut team = Team::start(setting, contender)?;
    team.round(effort.scale(SECOND / 10))?;
    Ok(team)
}

pub fn allocations(setting: Setting<'_>, contender: &Contender, effort: Effort) -> Result<Figures> {
    if setting.suite.allocations.is_none() {
        let why = "it needs a counting allocator: `cargo bench -p ringbus-bench` has one";
        return Err(Skipped(why.into()).into());
    }
    let in_server = |team: &mut Team<'_>| -> Result<u64> {
        team.order(Role::Server, Order::CountAllocations)?;
        Ok(team.answers(Role::Server)?.iter().map(|tally| tally.allocations).sum())
    };
    let mut team = heated(setting, contender, effort)?;
    let before = in_server(&mut team)?;
    let mut score = team.round(effort.scale(SECOND / 2))?;
    let per_call = (in_server(&mut team)? - before) as f64 / score.calls as f64;
    score.figures.insert(Metric::ServerAllocations, per_call);
    Ok(score.figures)
}

pub fn system_calls(
    setting: Setting<'_>,
    contender: &Contender,
    effort: Effort,
) -> Result<Figures> {
    let mut team = heated(setting, contender, effort)?;
    let caller = SystemCalls::attach(team.pid(Role::Caller)?)?;
    let server = SystemCalls::attach(team.pid(Role::Server)?)?;
    let calls = team.round(effort.scale(SECOND / 2))?.calls as f64;
    Ok(Figures::from([
        (Metric::CallerSystemCalls, caller.finish()? as f64 / calls),
        (Metric::ServerSystemCalls, server.finish()? as f64 / calls),
    ]))
}

pub fn idle(setting: Setting<'_>, contender: &Contender, effort: Effort) -> Result<Figures> {
    let team = heated(setting, contender, effort)?;
    let used = || -> Result<_> {
        Ok((team.total(kernel::cpu_time)?, team.total(kernel::context_switches)?))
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

pub fn link_memory(setting: Setting<'_>, contender: &Contender, _: Effort) -> Result<Figures> {
    let mut team = Team::start_servers(setting, contender)?;
    let bare = kernel::shared_memory(team.pids())? as f64;
    team.add_callers()?;
    let connected = kernel::shared_memory(team.pids())? as f64;
    let links = team.round(Duration::ZERO)?.calls as f64;
    let linked = kernel::shared_memory(team.pids())? as f64;
    Ok(Figures::from([
        (Metric::LinkMemory, (linked - connected) / links),
        (Metric::EndpointMemory, (connected - bare) / links),
    ]))
}

/// What the job adds to a new supervisor: the median of several tries.
pub fn supervisor(setting: Setting<'_>, contender: &Contender, effort: Effort) -> Result<Figures> {
    let try_once = |_| {
        let mut team = Team::start_servers(setting, contender)?;
        let pid = team.pid(Role::Broker)?;
        let (memory, cpu) = (kernel::resident_memory(pid)?, kernel::cpu_time(pid)?);
        let began = std::time::Instant::now();
        team.add_callers()?;
        let mut score = team.round(Duration::ZERO)?;
        score.figures = Figures::from([
            (Metric::Elapsed, began.elapsed().as_nanos() as f64),
            (Metric::SupervisorCpu, (kernel::cpu_time(pid)? - cpu) as f64),
            (Metric::SupervisorMemory, kernel::resident_memory(pid)? as f64 - memory as f64),
        ]);
        Ok(score)
    };
    let tries = if effort == Effort::Smoke { 1 } else { 5 };
    let scores = (0..tries).map(try_once).collect::<Result<Vec<_>>>()?;
    Ok(summarise(&scores.iter().collect::<Vec<_>>()))
}
