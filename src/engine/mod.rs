//! The one engine behind every front. Its state is private, and the fronts use its methods.
//!
//! An operation never blocks: it finishes, or says what it is [stalled](crate::stall) on. The front
//! then has the engine wait, runs whatever work that finds, and tries the operation again.
//!
//! The operations are in `client`, `server` and `events`, except for those here, which concern the
//! whole endpoint. `event_loop` makes progress, `wait` passes the time when there is none to make,
//! and `readiness` says whether the user has anything to do.

mod client;
mod credit;
mod event_loop;
mod events;
pub(crate) mod forward;
mod map;
mod readiness;
mod remote;
mod server;
mod wait;
mod watched;

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::poll::{Interest, Poller};

use self::client::{Calls, Resender};
pub(crate) use self::client::{Pattern, Position, is_connected, is_offered, not_offered};
use self::event_loop::Schedule;
pub(crate) use self::event_loop::{Duties, LocalWork, Polled};
pub(crate) use self::events::{Appended, Posting};
use self::events::{Inbox, Publisher};
pub(crate) use self::readiness::Interests;
use self::readiness::Readiness;
#[cfg(feature = "tokio")]
pub(crate) use self::remote::Front;
pub(crate) use self::remote::Remote;
pub(crate) use self::server::{
    Concurrency, DeferredCall, Locked, ServiceInfo, errors, service_index,
};
use self::server::{DeferredCalls, Running, Services, Watchdog};
use self::wait::Waiting;
use self::watched::Watched;
use crate::error::{Error, ErrorKind, Result};
use crate::identity::{ClientId, Peer};
use crate::link::Links;
use crate::policy::Action;
use crate::protocol::Change;
use crate::routing::Router;
use crate::routing::control::Control;
use crate::stall::{Attempt, Stall};
use crate::wait_mode::WaitMode;

/// The poller's keys. Those of watched descriptors and of links are added to their bases.
mod key {
    pub const CONTROL: u64 = crate::routing::control::KEY;
    pub const WAKER: u64 = 1;
    pub const TIMER: u64 = 2;
    pub const WATCHED: u64 = 1 << 32;
    pub const LINKS: u64 = 2 << 32;
}

/// How long an endpoint that is leaving waits for the supervisor, or for room.
pub(crate) const PARTING_TIME: Duration = Duration::from_secs(1);
/// The coarse clock is never further behind than this.
const COARSE_ERROR: u64 = 50_000_000;

#[inline(always)]
pub(crate) fn has_passed(deadline: u64) -> bool {
    deadline != NEVER && clock::coarse() + COARSE_ERROR >= deadline && clock::now() >= deadline
}

#[derive(Debug)]
pub(crate) struct Engine {
    router: Router,
    calls: Calls,
    resender: Resender,
    services: Services,
    /// The calls whose handlers are on this thread's stack, outermost first.
    running: Vec<Running>,
    deferred: DeferredCalls,
    watchdog: Watchdog,
    publisher: Publisher,
    inbox: Inbox,
    watched: Watched,
    remote: Arc<Remote>,
    poller: Arc<Poller>,
    schedule: Schedule,
    waiting: Waiting,
    readiness: Readiness,
    is_relay: bool,
    /// See [`revision`](Self::revision).
    revision: u64,
}

impl Engine {
    /// Joins the bus. A `relay` stands in for other hosts.
    pub fn connect(
        directory: PathBuf,
        name: Option<String>,
        relay: bool,
        wait_mode: WaitMode,
        deadline: u64,
    ) -> Result<Self> {
        let failed = |cause| Error::system("make an endpoint", cause);
        let poller = Arc::new(Poller::new().map_err(failed)?);
        let remote = Arc::new(Remote::new().map_err(failed)?);
        poller.add(remote.waker().as_fd(), key::WAKER, Interest::READ).map_err(failed)?;
        let control = Control::join(directory, name, poller.clone(), deadline)?;
        let (budget, counter_pages) = (control.budget.clone(), control.counter_pages.clone());
        let links = Links::new(poller.clone(), key::LINKS, budget, counter_pages);
        let mut engine = Self {
            calls: Calls::new(control.me.id.serial),
            watchdog: Watchdog::new(control.uplink.clone()),
            router: Router::new(control, links),
            resender: Resender::default(),
            services: Services::default(),
            running: Vec::new(),
            deferred: DeferredCalls::default(),
            publisher: Publisher::default(),
            inbox: Inbox::default(),
            watched: Watched::new(poller.clone()),
            remote,
            poller,
            schedule: Schedule::default(),
            waiting: Waiting::new(wait_mode, relay),
            readiness: Readiness::default(),
            is_relay: relay,
            revision: 0,
        };
        if relay {
            engine.router.change_without_answer(Change::Relay);
        }
        Ok(engine)
    }

    pub fn id(&self) -> ClientId {
        self.router.control.me.id
    }

    #[inline(always)]
    pub fn max_message(&self) -> usize {
        self.router.control.policy.limits().max_message
    }

    pub fn check_access(&self, peer: &Peer, action: Action, name: &str) -> Result<()> {
        self.router.control.policy.may(peer, action, name)
    }

    /// The handle through which other threads reach this endpoint.
    pub fn remote(&self) -> &Arc<Remote> {
        &self.remote
    }

    pub fn poller(&self) -> &Arc<Poller> {
        &self.poller
    }

    /// Asks the supervisor to change its registry. Follow with [`registered`](Self::registered),
    /// and at the end with [`forget`](Self::forget).
    pub fn register(&mut self, change: Change) -> u32 {
        self.router.change(change)
    }

    /// Succeeds once the supervisor has made the change with this number.
    pub fn registered(&mut self, number: u32) -> Attempt<()> {
        self.router.control.answer(number)
    }

    pub fn forget(&mut self, number: u32) {
        self.router.control.forget(number);
        self.revision += 1;
    }

    /// Starts a batch, in which receivers are not woken. Returns whether one was under way.
    pub fn begin_batch(&mut self) -> bool {
        self.router.links.set_batching(true)
    }

    /// Wakes the receivers of a batch. `nested` is what [`begin_batch`](Self::begin_batch) gave.
    pub fn end_batch(&mut self, nested: bool) {
        self.wake_batched();
        self.router.links.set_batching(nested);
    }

    /// Succeeds once the endpoint has been asked to leave.
    #[inline(always)]
    pub fn stopping(&self) -> Attempt<()> {
        if self.remote.is_stopping() { Ok(()) } else { Err(Stall::Pending) }
    }

    /// Succeeds once the endpoint has been asked to leave, and no task is serving a call.
    #[cfg(feature = "tokio")]
    pub fn stopping_with_no_call(&self) -> Attempt<()> {
        self.stopping()?;
        if self.remote.await_calls() == 0 { Ok(()) } else { Err(Stall::Pending) }
    }

    /// Whether it has been asked to leave, and has not begun to drain.
    #[inline(always)]
    pub fn must_drain(&self) -> bool {
        self.remote.is_stopping() && self.router.links.takes_requests()
    }

    /// Withdraws every service for good, and returns the number of that [change](Self::register).
    pub fn withdraw_all(&mut self) -> u32 {
        self.services.is_closed = true;
        self.register(Change::WithdrawAll)
    }

    /// Tells every caller, now and later, that no more requests are taken.
    pub fn begin_drain(&mut self) {
        self.router.admission.leave();
        self.router.links.close_for_requests();
    }

    /// Succeeds once an endpoint that is draining owes no answer, and has sent on the one-way
    /// requests that it forwarded.
    pub fn drained(&mut self) -> Attempt<()> {
        // The calls come first: that has the end of the last one wake the endpoint, and a forward is
        // queued before its call ends.
        let is_serving = self.remote.await_calls() + self.remote.open_branches() > 0
            || self.has_requests()
            || self.owes_itself();
        if is_serving { Err(Stall::Pending) } else { self.all_sent() }
    }

    pub fn not_drained(&mut self) -> Error {
        let queued = match (self.has_requests() || self.owes_itself(), self.all_sent()) {
            (true, _) => ", and requests are still waiting",
            (false, Err(_)) => ", and answers or forwards still wait for room at their receivers",
            (false, Ok(())) => "",
        };
        let open = self.remote.await_calls();
        let branches = match self.remote.open_branches() {
            0 => String::new(),
            count => format!(", and {count} branches of transactions are open"),
        };
        let message = format!("timed out draining: {open} calls are unanswered{queued}{branches}");
        Error::new(ErrorKind::TimedOut, message)
    }

    /// Succeeds if all that has been sent is in shared memory, and so would outlive this endpoint.
    fn all_sent(&mut self) -> Attempt<()> {
        let holds_requests = self.remote.is_signalled() || self.resender.one_way_count() > 0;
        if holds_requests || self.router.links.hold_answers() {
            Err(Stall::Pending)
        } else {
            Ok(())
        }
    }

    /// Whether closing now would lose a message, or a count of dropped ones.
    pub fn has_unsent(&mut self) -> bool {
        self.all_sent().is_err() || self.router.holds_drops()
    }

    /// For an endpoint that is closing. What is in a ring outlives it, but a request that came back,
    /// or an answer that waits for memory, is only in this process. So this waits briefly for room.
    pub fn send_the_rest(&mut self) {
        self.update();
        let deadline = clock::after(PARTING_TIME);
        while self.has_unsent() && !has_passed(deadline) {
            self.wait(deadline, Duties::default());
        }
    }

    /// Whether any request waits on a link that has been looked at since it came, or may wait on one
    /// that cannot be read yet.
    fn has_requests(&self) -> bool {
        let links = &self.router.links;
        self.router.is_short() || links.active().iter().any(|&id| links[id].has_request())
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if self.remote.has_forked() {
            return;
        }
        let unsent = self.remote.close() + self.resender.one_way_count();
        if unsent > 0 {
            tracing::warn!("{unsent} one-way requests are lost: their endpoint has closed");
        }
        if self.router.links.hold_answers() {
            tracing::warn!(
                "answers that waited for `link_memory` are lost: their endpoint has closed"
            );
        }
        self.deferred.abandon_all(&errors::endpoint_closed());
    }
}
