//! The workers of one contender, and what they did in a round.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use ringbus_ipc::clock;
use tempfile::TempDir;

use super::kernel;
use super::process::Process;
use crate::cases::Contender;
use crate::job::{Cores, Job, Load};
use crate::metric::{Figures, Metric};
use crate::orders::{Order, Part, Role, Round, Tally};
use crate::suite::Suite;
use crate::transport::Transport;

const WATCHDOG: Duration = Duration::from_secs(60);
/// The time allowed for each of several callers to get its order before they all start.
const MUSTER: Duration = Duration::from_micros(200);

/// What all the teams of a run share.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub suite: &'a Suite,
    pub cpus: &'a [usize],
    pub clock_cost: u64,
    /// Set when the user wants the run to end.
    pub stop: &'a AtomicBool,
}

pub struct Team<'a> {
    setting: Setting<'a>,
    transport: &'static dyn Transport,
    job: Job,
    processes: Vec<Process>,
    directory: TempDir,
}

/// One round of one team.
#[derive(Debug, Default)]
pub struct Score {
    pub figures: Figures,
    /// Each time that a call took, and how many took it.
    pub times: Vec<(u64, u64)>,
    /// All its calls, with those of the warm-up.
    pub calls: u64,
}

impl<'a> Team<'a> {
    /// Starts all the workers, and leaves them at rest.
    pub fn start(setting: Setting<'a>, contender: &Contender) -> Result<Self> {
        let mut team = Self::start_servers(setting, contender)?;
        team.add_callers()?;
        Ok(team)
    }

    pub fn start_servers(setting: Setting<'a>, contender: &Contender) -> Result<Self> {
        let transport =
            setting.suite.transport(contender.transport).context("no such transport")?;
        let directory =
            TempDir::with_prefix("ringbus-bench-").context("cannot make a temporary directory")?;
        let job = contender.job;
        let mut team = Self { setting, transport, job, processes: Vec::new(), directory };
        team.add(Role::Broker, 1, job)?;
        team.add(Role::Server, job.servers, job)?;
        Ok(team)
    }

    pub fn add_callers(&mut self) -> Result<()> {
        let job = self.job;
        if job.idle_links > 0 {
            self.add(Role::Idler, 1, Job::of(Load::Clients(job.idle_links)))?;
            self.order(Role::Idler, Order::Run(Round { start: None, length: 0, clock_cost: 0 }))?;
            self.answers(Role::Idler)?;
        }
        self.add(Role::Caller, job.callers, job)?;
        self.add(Role::BusyLoop, job.busy_loops, job)?;
        self.rest()
    }

    fn add(&mut self, role: Role, count: usize, job: Job) -> Result<()> {
        let all = self.setting.cpus;
        for number in 0..count {
            let cpus = match (role, job.cores) {
                (Role::BusyLoop, _) => vec![all[number % all.len()]],
                (_, Cores::One) | (Role::Caller, Cores::Apart) => vec![all[0]],
                (Role::Server, Cores::Apart) => vec![all[1]],
                _ => all.into(),
            };
            let (transport, directory) =
                (self.transport.name().into(), self.directory.path().into());
            let part = Part { role, transport, job, directory, cpus };
            self.processes.push(Process::start(self.setting.suite.arguments, &part)?);
            self.answer(self.processes.len() - 1)?;
        }
        Ok(())
    }

    fn playing(&self, role: Role) -> impl Iterator<Item = &Process> {
        self.processes.iter().filter(move |process| process.role == role)
    }

    /// The first worker that has `role`.
    pub fn pid(&self, role: Role) -> Result<Pid> {
        self.playing(role).map(Process::pid).next().context("no worker has that role")
    }

    /// The sum of `count` over all the workers.
    pub fn total(&self, count: impl Fn(Pid) -> Result<u64>) -> Result<u64> {
        self.pids().map(count).sum()
    }

    pub fn pids(&self) -> impl Iterator<Item = Pid> {
        self.processes.iter().map(Process::pid)
    }

    pub fn order(&self, role: Role, order: Order) -> Result<()> {
        self.playing(role).try_for_each(|process| process.order(order))
    }

    pub fn answers(&mut self, role: Role) -> Result<Vec<Tally>> {
        let mut answers = Vec::new();
        for index in 0..self.processes.len() {
            if self.processes[index].role == role {
                answers.push(self.answer(index)?);
            }
        }
        Ok(answers)
    }

    fn answer(&mut self, index: usize) -> Result<Tally> {
        let began = Instant::now();
        while began.elapsed() < WATCHDOG {
            // Relaxed: the flag guards nothing else.
            ensure!(!self.setting.stop.load(Ordering::Relaxed), "interrupted");
            if let Some(tally) = self.processes[index].answer()? {
                return Ok(tally);
            }
            self.processes.iter_mut().try_for_each(Process::check)?;
        }
        Err(self.processes[index].silent(WATCHDOG))
    }

    /// The workers that would use a processor between rounds.
    fn restless(&self) -> impl Iterator<Item = &Process> {
        let polls = self.transport.polls();
        self.processes.iter().filter(move |process| polls || process.role == Role::BusyLoop)
    }

    fn rest(&self) -> Result<()> {
        self.restless().try_for_each(|process| process.signal(Signal::SIGSTOP))?;
        self.restless().try_for_each(Process::wait_until_stopped)
    }

    fn cpu_time(&self) -> Result<[u64; 2]> {
        let of =
            |role| self.playing(role).map(|one| kernel::cpu_time(one.pid())).sum::<Result<_>>();
        Ok([of(Role::Caller)?, of(Role::Server)?])
    }

    pub fn round(&mut self, length: Duration) -> Result<Score> {
        let cpu_before = self.cpu_time()?;
        let start = (self.job.callers > 1).then(|| clock::after(MUSTER * self.job.callers as u32));
        let (length, clock_cost) = (clock::nanos(length), self.setting.clock_cost);
        self.order(Role::Caller, Order::Run(Round { start, length, clock_cost }))?;
        // Callers were started after servers, so the servers are running by the time they are.
        self.restless().try_for_each(|process| process.signal(Signal::SIGCONT))?;
        let callers = self.answers(Role::Caller)?;
        let receivers = if self.job.is_one_way() { self.answers(Role::Server)? } else { vec![] };
        self.rest()?;
        let cpu = self.cpu_time()?;

        let mut score = Score::of(callers, &receivers);
        for (side, metric) in [Metric::CallerCpu, Metric::ServerCpu].into_iter().enumerate() {
            score
                .figures
                .insert(metric, (cpu[side] - cpu_before[side]) as f64 / score.calls as f64);
        }
        Ok(score)
    }
}

impl Drop for Team<'_> {
    fn drop(&mut self) {
        // Callers first, so that none lives to complain of its server's death.
        self.processes.iter_mut().rev().for_each(Process::kill);
        self.processes.clear();
        self.transport.clean(self.directory.path());
    }
}

impl Score {
    fn of(callers: Vec<Tally>, receivers: &[Tally]) -> Self {
        let sum = |tallies: &[Tally], of: fn(&Tally) -> u64| tallies.iter().map(of).sum::<u64>();
        let made = sum(&callers, |tally| tally.count);
        let finishers = if receivers.is_empty() { &callers } else { receivers };
        let began = callers.iter().map(|tally| tally.began).min().unwrap_or(0);
        let elapsed = finishers.iter().map(|tally| tally.ended - began).max().unwrap_or(0) as f64;
        let slowest = callers.iter().map(|tally| tally.count).min().unwrap_or(0);
        let lost = receivers.iter().map(|tally| made.abs_diff(tally.count).max(tally.gaps));
        let figures = Figures::from([
            (Metric::Elapsed, elapsed),
            (Metric::Rate, sum(finishers, |tally| tally.count) as f64 * 1e9 / elapsed),
            (Metric::SlowestShare, (slowest * callers.len() as u64) as f64 / made as f64),
            (Metric::Lost, lost.sum::<u64>() as f64),
            (Metric::CallerAllocations, sum(&callers, |one| one.allocations) as f64 / made as f64),
        ]);
        let calls = made + sum(&callers, |tally| tally.warm_up);
        Self { figures, times: callers.into_iter().flat_map(|tally| tally.times).collect(), calls }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tally(count: u64, ended: u64) -> Tally {
        Tally { count, ended, ..Tally::default() }
    }

    #[test]
    fn a_one_way_round_lasts_until_its_last_receiver_is_done_and_counts_what_arrived() {
        let score = Score::of(vec![tally(100, 10)], &[tally(100, 500), tally(90, 1_000_000_000)]);
        assert_eq!(score.figures[&Metric::Rate], 190.0);
        assert_eq!(score.figures[&Metric::Lost], 10.0);
    }

    #[test]
    fn the_slowest_caller_is_set_against_the_mean() {
        let score = Score::of(vec![tally(10, 1), tally(70, 1)], &[]);
        assert_eq!(score.figures[&Metric::SlowestShare], 0.25);
    }
}
