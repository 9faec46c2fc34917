//! Endpoints that serve on threads of their own, and the way to stop them.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use super::{Builder, Endpoint};
use crate::engine::Remote;
use crate::error::{Error, ErrorKind, Result};

/// Asks endpoints to drain and leave.
///
/// ```
/// # fn example(server: &ringbus::Endpoint) -> ringbus::Result<()> {
/// let stopper = server.stopper();
/// server.advertise("quit", move |request| {
///     stopper.stop();
///     request.reply("goodbye")
/// })?;
/// server.run()?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Stopper(Arc<[Arc<Remote>]>);

impl Stopper {
    pub(crate) fn of(remotes: impl IntoIterator<Item = Arc<Remote>>) -> Self {
        Self(remotes.into_iter().collect())
    }

    /// Makes [`Endpoint::run`] drain and return, and each later turn report it.
    /// This is safe in a signal handler.
    pub fn stop(&self) {
        self.0.iter().for_each(|remote| remote.stop());
    }

    /// Ends the present step of each endpoint's wait, so that its [hook](super::WaitHook) is asked.
    #[doc(hidden)]
    pub fn wake(&self) {
        self.0.iter().for_each(|remote| remote.signal());
    }
}

/// A pool of threads, each of which [runs](Endpoint::run) an endpoint. Each is an instance of its
/// services, so calls go to an idle thread with no queue or lock between them.
/// Dropping the pool stops it, and waits for it to drain.
///
/// ```
/// # fn example() -> ringbus::Result<()> {
/// let pool = ringbus::Workers::spawn(&ringbus::Builder::new(), 4, |worker| {
///     worker.advertise("echo", |request| request.reply(request.body()))
/// })?;
/// pool.join()?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "the threads stop when this is dropped"]
pub struct Workers {
    stopper: Stopper,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl Workers {
    /// Connects `count` endpoints, has `set_up` advertise on each, and starts a thread for each.
    ///
    /// # Errors
    /// The first from [`Builder::connect`] or `set_up`. [`Invalid`](ErrorKind::Invalid) for none.
    pub fn spawn(
        builder: &Builder,
        count: usize,
        mut set_up: impl FnMut(&Endpoint) -> Result<()>,
    ) -> Result<Self> {
        if count == 0 {
            return Err(Error::invalid("a pool needs at least one thread"));
        }
        let connect =
            |_| builder.connect().and_then(|endpoint| set_up(&endpoint).map(|()| endpoint));
        let endpoints: Vec<_> = (0..count).map(connect).collect::<Result<_>>()?;
        let remotes =
            endpoints.iter().map(|endpoint| endpoint.driver.read(|engine| engine.remote().clone()));
        let mut workers = Self { stopper: Stopper::of(remotes), threads: Vec::new() };
        for endpoint in endpoints {
            let thread =
                thread::Builder::new().name("ringbus-worker".into()).spawn(move || endpoint.run());
            workers.threads.push(thread.map_err(|cause| Error::system("start a worker", cause))?);
        }
        Ok(workers)
    }

    /// A way to stop them all.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Waits until the supervisor or a [`Stopper`] has stopped them all.
    ///
    /// # Errors
    /// The first that any `run` gave.
    pub fn join(mut self) -> Result<()> {
        self.join_all()
    }

    fn join_all(&mut self) -> Result<()> {
        if self.stopper.0.iter().any(|remote| remote.has_forked()) {
            // The threads are the parent's.
            self.threads.drain(..).for_each(std::mem::forget);
            return Err(Error::forked());
        }
        let panicked = |_| Err(Error::new(ErrorKind::Aborted, "a worker panicked"));
        let results: Vec<_> =
            self.threads.drain(..).map(|thread| thread.join().unwrap_or_else(panicked)).collect();
        results.into_iter().collect()
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stopper.stop();
        _ = self.join_all();
    }
}
