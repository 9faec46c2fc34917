//! A worker: one process of a contender, which does as the conductor tells it.

mod rounds;
mod sink;

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::{prctl, signal::Signal};

pub use self::rounds::{Pipeline, clock_cost};
pub use self::sink::Sink;
use crate::job::Job;
use crate::orders::{Answer, Line, Order, Part, Role, Tally};
use crate::suite::Suite;

/// A worker's side of a case: its job, its directory, and the loops that measure.
#[derive(Debug)]
pub struct Stage {
    line: Line,
    job: Job,
    directory: PathBuf,
    allocations: Option<fn() -> u64>,
}

impl Stage {
    /// What to do.
    pub fn job(&self) -> Job {
        self.job
    }

    /// A directory that belongs to this contender's workers. Its last name is unique on the host.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.directory.join("socket")
    }

    /// Tells the conductor that callers can connect to this server.
    pub fn ready(&self) -> Result<()> {
        Ok(self.line.send(&Answer::Ready)?)
    }

    /// Where a server puts the one-way messages that it receives.
    pub fn sink(&self) -> Result<Sink> {
        Ok(Sink::new(self.line.duplicate()?))
    }

    /// Says that all is ready, and sleeps until the conductor goes.
    fn stand_by(mut self) -> Result<()> {
        self.ready()?;
        while self.line.receive::<Order>()?.is_some() {}
        Ok(())
    }
}

/// Plays the part that the conductor gives on standard input, and tells it of any failure.
pub fn work(suite: &Suite) -> Result<()> {
    // A worker that spins, or is stopped, would never notice that the conductor has gone.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    let mut line = Line::new(io::stdin().as_fd().try_clone_to_owned()?.into());
    let part = line.receive().ok().flatten().context("only the benchmark can start a worker")?;
    if let Err(error) = play(suite, part, &line) {
        line.send(&Answer::Failed(format!("{error:#}")))?;
    }
    Ok(())
}

fn play(suite: &Suite, part: Part, line: &Line) -> Result<()> {
    let Part { role, transport, job, directory, cpus } = part;
    pin(&cpus)?;
    // So that a profile tells the workers apart. The kernel keeps 15 bytes.
    prctl::set_name(&std::ffi::CString::new(format!("{role:?}:{transport}").to_lowercase())?)?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;

    let transport = suite.transport(&transport).context("this program lacks the transport")?;
    let stage = Stage { line: line.duplicate()?, job, directory, allocations: suite.allocations };
    match role {
        Role::Broker => {
            let _running = transport.broker(stage.directory())?;
            stage.stand_by()
        }
        Role::Server => {
            if let Some(count) = suite.allocations {
                let line = line.duplicate()?;
                std::thread::spawn(move || report_allocations(line, count));
            }
            transport.serve(stage)
        }
        Role::Caller | Role::Idler => transport.drive(stage),
        Role::BusyLoop => {
            stage.ready()?;
            loop {
                std::hint::black_box(());
            }
        }
    }
}

/// Confines the calling thread, and those that it starts, to `cpus`.
pub fn pin(cpus: &[usize]) -> Result<()> {
    let mut set = nix::sched::CpuSet::new();
    cpus.iter().try_for_each(|cpu| set.set(*cpu))?;
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &set)
        .with_context(|| format!("cannot run on CPUs {cpus:?}"))
}

/// Answers for a server, whose own thread never leaves its transport.
fn report_allocations(mut line: Line, count: fn() -> u64) -> io::Result<()> {
    let mut own = 0;
    while line.receive::<Order>()?.is_some() {
        let before = count();
        line.send(&Answer::Done(Tally { allocations: before - own, ..Tally::default() }))?;
        own += count() - before;
    }
    Ok(())
}
