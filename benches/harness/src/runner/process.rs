//! The runner's handle on one worker process. It is killed when dropped.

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

use crate::control::{Assignment, Channel, Measurement, Request, Response, Role};

/// How long one wait for an answer lasts. Longer than a round, so that none is disturbed.
const TICK: Duration = Duration::from_millis(400);

#[derive(Debug)]
pub struct Process {
    pub role: Role,
    name: String,
    child: Child,
    channel: Channel,
}

impl Process {
    pub fn start(arguments: &[&str], assignment: &Assignment) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(TICK))?;
        // Not by its path, because a build may have replaced that file.
        let child = Command::new("/proc/self/exe")
            .arg0(std::env::args_os().next().unwrap_or_default())
            .args(arguments)
            .arg("--worker")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            // In a group of its own, so that a shell's `fg` does not resume suspended workers.
            .process_group(0)
            .spawn()
            .context("cannot start a worker")?;
        let name =
            format!("the {:?}", assignment.role).to_lowercase() + " of " + &assignment.transport;
        let process = Self { role: assignment.role, name, child, channel: Channel::new(ours) };
        process.channel.send(assignment)?;
        Ok(process)
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn send(&self, request: Request) -> Result<()> {
        self.channel.send(&request).with_context(|| format!("{} has gone", self.name))
    }

    /// Its next answer, or `None` if it gives none for a while.
    pub fn response(&mut self) -> Result<Option<Measurement>> {
        match self.channel.receive() {
            Ok(Some(Response::Ready)) => Ok(Some(Measurement::default())),
            Ok(Some(Response::Done(measured))) => Ok(Some(measured)),
            Ok(Some(Response::Failed(why))) => bail!("{} failed: {why}", self.name),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Ok(None) | Err(_) => bail!("{} has gone", self.name),
        }
    }

    /// Fails if it has ended, with the error that it reported if there is one.
    pub fn check(&mut self) -> Result<()> {
        if self.child.try_wait()?.is_some() {
            while self.response()?.is_some() {}
            bail!("{} has gone", self.name);
        }
        Ok(())
    }

    pub fn timed_out(&self, time: Duration) -> anyhow::Error {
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
