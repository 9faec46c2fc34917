//! The supervisor, which introduces endpoints and sets their limits, and never carries a message.
//!
//! `ringbus up` runs one. A test or a program can run its own:
//!
//! ```
//! use ringbus::supervisor::{Policy, Supervisor};
//!
//! let directory = tempfile::tempdir()?;
//! let _bus = Supervisor::bind(directory.path(), Policy::default())?.spawn()?;
//! let endpoint = ringbus::Builder::new().directory(directory.path()).connect()?;
//! # Ok::<(), ringbus::Error>(())
//! ```

mod home;
mod ports;
mod quotas;
mod registry;
mod routing;
mod shell;
mod state;
mod survey;
mod watches;

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use ringbus_ipc::fork::Generation;
use ringbus_ipc::poll::Waker;

use self::home::Home;
use self::shell::{Command, Shell};
use crate::error::{Error, Result};
use crate::policy::Charter;
pub use crate::policy::{Access, Action, Limits, Policy, Rule, ServiceLimits, Users};

/// A supervisor that holds its directory and is ready to run. Endpoints can connect already.
#[derive(Debug)]
pub struct Supervisor {
    shell: Shell,
    handle: Handle,
}

impl Supervisor {
    /// Claims `directory`, making it if need be. A socket left by a dead supervisor is replaced.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if another supervisor runs there, or if `policy`
    /// fails its [check](Policy::check). [`System`](crate::ErrorKind::System) if the directory
    /// cannot be used.
    pub fn bind(directory: impl AsRef<Path>, policy: Policy) -> Result<Self> {
        policy.check()?;
        let home = Home::claim(directory.as_ref())?;
        let charter = Charter { owner: nix::unistd::geteuid().as_raw(), policy };
        let failed = |cause| Error::system("start the supervisor", cause);
        let waker = Arc::new(Waker::new().map_err(failed)?);
        let (commands, receiver) = mpsc::channel();
        let shell = Shell::new(home, charter, waker.clone(), receiver).map_err(failed)?;
        Ok(Self { shell, handle: Handle { commands, waker } })
    }

    /// The bus's directory, as an absolute path.
    pub fn directory(&self) -> &Path {
        &self.shell.home.directory
    }

    /// A way to reach this supervisor from other threads while it runs.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Runs on this thread until it is [stopped](Handle::stop). Open links outlive it.
    ///
    /// # Errors
    /// [`System`](crate::ErrorKind::System) if it can no longer wait on its sockets.
    pub fn run(self) -> Result<()> {
        self.shell.run()
    }

    /// Runs on a new thread until the result is dropped.
    ///
    /// # Errors
    /// [`System`](crate::ErrorKind::System) if the thread cannot be started.
    pub fn spawn(self) -> Result<Running> {
        let handle = self.handle();
        let run = || _ = self.run().inspect_err(|error| tracing::error!("{error}"));
        let thread = std::thread::Builder::new().name("ringbus-supervisor".into()).spawn(run);
        let thread =
            thread.map_err(|cause| Error::system("start the supervisor's thread", cause))?;
        Ok(Running { handle, thread: Some(thread), generation: Generation::current() })
    }
}

/// Controls a supervisor in this process. Once that has stopped, the methods do nothing.
#[derive(Debug, Clone)]
pub struct Handle {
    commands: mpsc::Sender<Command>,
    waker: Arc<Waker>,
}

impl Handle {
    /// Replaces the policy, shortly after this returns.
    ///
    /// # Errors
    /// As [`Policy::check`], and then nothing changes.
    pub fn set_policy(&self, policy: Policy) -> Result<()> {
        policy.check()?;
        self.send(Command::Policy(policy));
        Ok(())
    }

    /// Makes [`Supervisor::run`] return.
    pub fn stop(&self) {
        self.send(Command::Stop);
    }

    fn send(&self, command: Command) {
        _ = self.commands.send(command);
        self.waker.wake();
    }
}

/// A supervisor on its own thread, which stops when this is dropped.
#[derive(Debug)]
#[must_use = "the supervisor stops when this is dropped"]
pub struct Running {
    handle: Handle,
    thread: Option<JoinHandle<()>>,
    generation: Generation,
}

impl Running {
    /// A way to control it.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let thread = self.thread.take();
        if self.generation.has_forked() {
            return std::mem::forget(thread);
        }
        self.handle.stop();
        _ = thread.map(JoinHandle::join);
    }
}
