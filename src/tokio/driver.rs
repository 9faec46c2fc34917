//! The task that drives an asynchronous endpoint, and starts a future for each request.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ringbus_ipc::reactor;
use tokio::io::unix::AsyncFd;
use tokio::runtime::{Handle, RuntimeFlavor};

use super::request::{Claim, Request};
use super::shared::{Shared, State};
use crate::endpoint::driver::{handler_failed, panicked};
use crate::engine::exchange::{self, Exchange};
use crate::engine::overrun::too_long;
use crate::engine::pump::{Duties, Found, Lull, Work};
use crate::engine::server::Job;
use crate::error::Result;
use crate::received::Body;

/// The looks that find something before other tasks get a turn.
const BUDGET: usize = 256;
/// The requests that are taken before they are started, while their caller could be reading replies.
const STARTS: usize = 32;
const DUTIES: Duties = Duties { requests: true, notices: false, callbacks: false };

type Handling = Pin<Box<dyn Future<Output = Result<()>> + Send>>;
pub(super) type Handler = Arc<dyn Fn(Request) -> Handling + Send + Sync>;

/// A service, and how many more of its handlers may be running.
pub(super) struct Offer {
    pub handler: Handler,
    pub spare: usize,
}

/// A request that has been taken, and whose handler is still to be called.
struct Start {
    service: u32,
    handler: Handler,
    exchange: Arc<Exchange>,
    body: Body,
    time_limit: Option<Duration>,
}

/// One of a service's places for a running handler.
struct Place {
    shared: Weak<Shared>,
    service: u32,
}

impl Drop for Place {
    fn drop(&mut self) {
        let Some(shared) = self.shared.upgrade() else { return };
        let Ok(mut state) = shared.lock() else { return };
        vacate(&mut state, self.service);
    }
}

fn vacate(state: &mut State, service: u32) {
    let Some(offer) = state.offers.get_mut(&service) else { return };
    offer.spare += 1;
    if offer.spare == 1 {
        state.pump.engine.server.services.known(service).running = false;
        state.resting.take().into_iter().for_each(Waker::wake);
    }
}

/// The task holds no clone of the endpoint, and ends when the last is dropped.
struct Driver {
    shared: Weak<Shared>,
    descriptor: AsyncFd<reactor::Watched>,
    starts: Vec<Start>,
    /// The services whose handlers have finished without a task, and still have their places.
    finished: Vec<u32>,
    /// With one thread, a handler loses nothing by starting here, and one that never waits is
    /// spared a task.
    starts_inline: bool,
}

pub(super) fn spawn(shared: &Arc<Shared>) -> Result<()> {
    let mut state = shared.lock()?;
    state.pump.expose()?;
    let descriptor = reactor::watch(state.pump.poller().clone())?;
    drop(state);
    let starts_inline = Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread;
    let (shared, starts, finished) = (Arc::downgrade(shared), Vec::new(), Vec::new());
    let mut driver = Driver { shared, descriptor, starts, finished, starts_inline };
    tokio::spawn(async move {
        while poll_fn(|cx| driver.step(cx)).await {
            tokio::task::yield_now().await;
        }
    });
    Ok(())
}

impl Driver {
    /// Does a little work, or rests until there is some. Gives false when the endpoint has gone.
    fn step(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let Some(shared) = self.shared.upgrade() else { return Poll::Ready(false) };
        let Ok(mut state) = shared.lock() else { return Poll::Ready(false) };
        self.finished.drain(..).for_each(|service| vacate(&mut state, service));
        let idle = self.work(&shared, &mut state, cx);
        let withdrawn = if idle { state.pump.remove_withdrawn() } else { Vec::new() };
        let withdrawn: Vec<_> = withdrawn.iter().map(|id| state.offers.remove(id)).collect();
        let rests = idle && self.rest(&mut state, cx);
        // A drain waits for the rings to empty, which is no news to anything else.
        state.pump.engine.unblocked |= idle
            && !state.pump.engine.net.links.takes_requests()
            && state.pump.engine.drained().is_ok();
        state.wake_waiters();
        drop((state, withdrawn));
        for start in self.starts.drain(..) {
            let service = start.service;
            let place = || Place { shared: self.shared.clone(), service };
            let mut running = Running::from(start);
            // A task polls it again, with a waker that works.
            let inline = self.starts_inline && running.time_limit.is_none();
            if inline && running.poll(&mut Context::from_waker(Waker::noop())).is_ready() {
                self.finished.push(service);
            } else {
                tokio::spawn(running.finish(place()));
            }
        }
        if rests { Poll::Pending } else { Poll::Ready(true) }
    }

    /// Returns whether it is time to rest.
    fn work(&mut self, shared: &Shared, state: &mut State, cx: &mut Context<'_>) -> bool {
        state.resting = None;
        if let Poll::Ready(Ok(mut ready)) = self.descriptor.poll_read_ready(cx) {
            ready.clear_ready();
            state.pump.wake_up();
        }
        state.pump.beat();
        let expects = !state.offers.is_empty() || state.pump.expects_news();
        // With nothing to expect, spinning would only keep the tasks that use the endpoint waiting.
        let (used, mut found) = (std::mem::take(&mut state.used), 0);
        let mut next = match state.pump.spin(DUTIES, || !expects || shared.is_contended()) {
            Ok(next) => next,
            Err(Lull::Brief) => return !expects && !used,
            Err(Lull::Long) => return true,
        };
        while !matches!(next, Found::Nothing) {
            if let Found::Work(Work::Request(job)) = next {
                self.starts.extend(take(state, job));
            }
            found += 1;
            next = if found < BUDGET && self.starts.len() < STARTS {
                state.pump.look(DUTIES)
            } else {
                Found::Nothing
            };
        }
        false
    }

    /// Returns whether the task will be woken by whatever happens next.
    fn rest(&self, state: &mut State, cx: &mut Context<'_>) -> bool {
        // The runtime reports only changes, so nothing may be left ready.
        let rests = state.pump.rest()
            && !state.pump.wake_up()
            && self.descriptor.poll_read_ready(cx).is_pending();
        if rests {
            state.resting = Some(cx.waker().clone());
        }
        rests
    }
}

impl Drop for Driver {
    /// The runtime has shut down. Tasks on other runtimes must not wait for ever.
    fn drop(&mut self) {
        let Some(shared) = self.shared.upgrade() else { return };
        let Ok(mut state) = shared.lock() else { return };
        state.closed = true;
        state.pump.engine.wake_all();
        state.wake_waiters();
        // Handlers often hold clones of the endpoint.
        let offers = std::mem::take(&mut state.offers);
        drop((state, offers));
    }
}

fn take(state: &mut State, job: Job) -> Option<Start> {
    let engine = &mut state.pump.engine;
    let Job { depth, service, deadline, body, exchange, .. } = job;
    let exchange =
        exchange.or_else(|| engine.server.defer(&mut engine.net, depth, deadline, body.via()).ok());
    engine.server.finish(&mut engine.net, false, exchange::dropped);
    let exchange = exchange?;
    let Some(offer) = state.offers.get_mut(&service) else {
        exchange.let_go();
        return None;
    };
    let offered = engine.server.services.known(service);
    offer.spare -= 1;
    // Further requests then wait in their rings, where they hold their senders back.
    offered.running = offer.spare == 0;
    let (handler, time_limit) = (offer.handler.clone(), offered.time_limit);
    Some(Start { service, handler, exchange, body, time_limit })
}

/// A handler's future, from before its handler is called.
struct Running {
    unstarted: Option<(Handler, Request)>,
    handling: Option<Handling>,
    claim: Claim,
    time_limit: Option<Duration>,
}

impl From<Start> for Running {
    fn from(Start { handler, exchange, body, time_limit, .. }: Start) -> Self {
        let unstarted = Some((handler, Request::new(Claim(exchange.clone()), body)));
        Self { unstarted, handling: None, claim: Claim(exchange), time_limit }
    }
}

impl Running {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let polled = catch_unwind(AssertUnwindSafe(|| {
            if let Some((handler, request)) = self.unstarted.take() {
                self.handling = Some(handler(request));
            }
            self.handling.as_mut().map_or(Poll::Pending, |handling| handling.as_mut().poll(cx))
        }));
        match polled {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(Ok(()))) => {}
            Ok(Poll::Ready(Err(error))) => self.claim.0.abort(|| handler_failed(&error)),
            Err(panic) => {
                let error = panicked(&*panic);
                self.claim.0.abort(|| error);
            }
        }
        Poll::Ready(())
    }

    async fn finish(mut self, _place: Place) {
        let Some(limit) = self.time_limit else { return poll_fn(|cx| self.poll(cx)).await };
        if tokio::time::timeout(limit, poll_fn(|cx| self.poll(cx))).await.is_err() {
            self.claim.0.abort(|| too_long(limit));
        }
    }
}
