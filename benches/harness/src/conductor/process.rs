//! One worker, as the conductor holds it. It is killed when dropped.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use crate::orders::{Answer, Line, Order, Part, Role, Tally};

/// How long one wait for an answer lasts. Longer than a round, so that none is disturbed.
const TICK: Duration = Duration::from_millis(400);

#[derive(Debug)]
pub struct Process {
    pub role: Role,
    name: String,
    child: Child,
    line: Line,
}

impl Process {
    pub fn start(arguments: &[&str], part: &Part) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(TICK))?;
        // Not by its path, at which a build may have put another program since.
        let child = Command::new("/proc/self/exe")
            .arg0(std::env::args_os().next().unwrap_or_default())
            .args(arguments)
            .arg("--worker")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            // Out of the terminal's reach, whose `fg` would wake the workers that were stopped.
            .process_group(0)
            .spawn()
            .context("cannot start a worker")?;
        let name = format!("the {:?}", part.role).to_lowercase() + " of " + &part.transport;
        let process = Self { role: part.role, name, child, line: Line::new(ours) };
        process.line.send(part)?;
        Ok(process)
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn order(&self, order: Order) -> Result<()> {
        self.line.send(&order).with_context(|| format!("{} has gone", self.name))
    }

    /// Its next answer, or `None` if it gives none for a while.
    pub fn answer(&mut self) -> Result<Option<Tally>> {
        match self.line.receive() {
            Ok(Some(Answer::Ready)) => Ok(Some(Tally::default())),
            Ok(Some(Answer::Done(tally))) => Ok(Some(tally)),
            Ok(Some(Answer::Failed(why))) => bail!("{} failed: {why}", self.name),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Ok(None) | Err(_) => bail!("{} has gone", self.name),
        }
    }

    /// Fails, with its last words, if it has ended.
    pub fn check(&mut self) -> Result<()> {
        if self.child.try_wait()?.is_some() {
            while self.answer()?.is_some() {}
            bail!("{} has gone", self.name);
        }
        Ok(())
    }

    pub fn silent(&self, time: Duration) -> anyhow::Error {
        anyhow!("{} gave no answer in {time:?}", self.name)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(self.pid(), signal)?)
    }

    pub fn wait_until_stopped(&self) -> Result<()> {
        // Without reaping it, should it have ended, so that its pid stays ours.
        let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.pid()), flags)?;
        Ok(())
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        _ = self.child.wait();
    }
}
