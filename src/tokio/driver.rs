//! The task that drives an asynchronous endpoint, and starts a future for each request.

use std::future::poll_fn;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use ringbus_ipc::{clock, reactor};
use tokio::io::unix::AsyncFd;
use tokio::runtime::{Handle, RuntimeFlavor};

use super::handler::{Handler, Run};
use super::shared::{DUTIES, Shared, State};
use crate::engine::{LocalWork, Polled};
use crate::error::Result;

/// The polls that find something before other tasks get a turn.
const BUDGET: usize = 256;
/// The requests that are taken before they are started, while their caller could be reading replies.
const STARTS: usize = 32;

/// How long a busy server goes without letting the runtime poll for I/O, which takes a system call.
const MAX_UNYIELDING: u64 = 30_000;

/// One of a service's places for a running handler.
struct Permit {
    shared: Weak<Shared>,
    service: u32,
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some(shared) = self.shared.upgrade() {
            shared.release(self.service);
        }
    }
}

/// The event loop on which a driver runs.
pub(super) trait Reactor {
    /// Whether the endpoint's descriptor has become readable since this was last asked.
    fn take_readable(&mut self, cx: &mut Context<'_>) -> bool;

    /// Whether the driver may rest, and will be run again when the descriptor is readable.
    fn is_quiet(&mut self, cx: &mut Context<'_>) -> bool;

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static);
}

impl Reactor for AsyncFd<reactor::Watched> {
    fn take_readable(&mut self, cx: &mut Context<'_>) -> bool {
        let Poll::Ready(Ok(mut ready)) = self.poll_read_ready(cx) else { return false };
        ready.clear_ready();
        true
    }

    fn is_quiet(&mut self, cx: &mut Context<'_>) -> bool {
        self.poll_read_ready(cx).is_pending()
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(task);
    }
}

/// The task holds no clone of the endpoint, and ends when the last is dropped.
pub(super) struct Driver<R> {
    shared: Weak<Shared>,
    pub reactor: R,
    /// What has been taken under the lock, and is to be started or dropped outside it.
    runs: Vec<Run>,
    retired: Vec<Handler>,
    /// The services whose handlers have finished without a task, and are still to be released.
    finished: Vec<u32>,
    /// With one thread, a handler loses nothing by starting here, and one that never waits is
    /// spared a task.
    starts_inline: bool,
    /// Whether the last step started any request.
    has_started: bool,
    yielded_at: u64,
}

pub(super) fn spawn(shared: &Arc<Shared>) -> Result<()> {
    let mut state = shared.lock()?;
    state.engine.expose()?;
    let descriptor = reactor::watch(state.engine.poller().clone())?;
    drop(state);
    let starts_inline = Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread;
    let mut driver = Driver::new(shared, descriptor, starts_inline);
    tokio::spawn(async move {
        while poll_fn(|cx| driver.step(cx)).await {
            if driver.may_go_on() {
                requeue().await;
            } else {
                tokio::task::yield_now().await;
            }
        }
    });
    Ok(())
}

/// Lets the tasks that are ready run. Unlike `yield_now`, it does not have the runtime poll for I/O.
async fn requeue() {
    let mut is_queued = false;
    poll_fn(|cx| match std::mem::replace(&mut is_queued, true) {
        true => Poll::Ready(()),
        false => {
            cx.waker().wake_by_ref();
            Poll::Pending
        }
    })
    .await
}

impl<R: Reactor> Driver<R> {
    pub fn new(shared: &Arc<Shared>, reactor: R, starts_inline: bool) -> Self {
        let (shared, (runs, retired, finished, has_started, yielded_at)) =
            (Arc::downgrade(shared), Default::default());
        Self { shared, reactor, runs, retired, finished, starts_inline, has_started, yielded_at }
    }

    /// Whether it has just started requests, and the runtime has polled for I/O very recently.
    fn may_go_on(&mut self) -> bool {
        let now = clock::now();
        let goes_on = self.has_started && now < self.yielded_at + MAX_UNYIELDING;
        if !goes_on {
            self.yielded_at = now;
        }
        goes_on
    }

    /// Does a little work, or rests until there is some. Gives false when the endpoint has gone.
    pub fn step(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let Some(shared) = self.shared.upgrade() else { return Poll::Ready(false) };
        let Ok(mut state) = shared.lock_for_driver() else { return Poll::Ready(false) };
        self.finished.drain(..).for_each(|service| state.engine.release(service));
        let rests = self.work(&shared, &mut state, cx)
            && state.engine.rest(DUTIES)
            && self.reactor.is_quiet(cx);
        state.resting = rests.then(|| cx.waker().clone());
        drop(state);
        self.retired.clear();
        self.has_started = !self.runs.is_empty();
        for mut run in self.runs.drain(..) {
            // If it has to wait, a task polls it again with a waker that works.
            let is_inline = self.starts_inline && run.time_limit.is_none();
            if is_inline && run.poll(&mut Context::from_waker(Waker::noop())).is_ready() {
                self.finished.push(run.service);
                continue;
            }
            let permit = Permit { shared: self.shared.clone(), service: run.service };
            self.reactor.spawn(async move {
                let _permit = permit;
                run.finish().await;
            });
        }
        if rests { Poll::Pending } else { Poll::Ready(true) }
    }

    /// Returns whether it is time to rest.
    fn work(&mut self, shared: &Shared, state: &mut State, cx: &mut Context<'_>) -> bool {
        if self.reactor.take_readable(cx) {
            state.engine.wake_up();
        }
        state.engine.tick();
        // With nothing to expect, spinning would only keep the tasks that use the endpoint waiting.
        let (expects, was_used) =
            (state.engine.expects_traffic(), std::mem::take(&mut state.was_used));
        let mut polled = match state.engine.spin(DUTIES, || !expects || shared.is_contended()) {
            None => return true,
            Some(Polled::Idle) => return !expects && !was_used,
            Some(polled) => polled,
        };
        for polls in 1.. {
            match polled {
                Polled::Idle => break,
                Polled::Requests(link) => state.start(link, &mut self.runs, STARTS),
                Polled::LocalWork => {
                    if let Some(LocalWork::Retire(service)) = state.engine.next_local_work(DUTIES) {
                        self.retired.extend(state.retire(service));
                    }
                }
                _ => {}
            }
            let goes_on = polls < BUDGET && self.runs.len() < STARTS;
            polled = if goes_on { state.engine.poll(DUTIES) } else { Polled::Idle };
        }
        false
    }
}

impl<R> Drop for Driver<R> {
    /// The runtime has shut down. Tasks on other runtimes, and callers, must not wait for ever.
    fn drop(&mut self) {
        if let Some(shared) = self.shared.upgrade() {
            shared.close();
        }
    }
}
