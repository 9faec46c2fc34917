//! All spinning, yielding and sleeping, for every front.
//!
//! A wait first watches the active links in a tight loop, which is where a hot call ends. It then
//! polls and yields for as long as [`Waiter`] has found that to pay, and at last sleeps in epoll.

use std::io;
use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::pace::{self, Pace};
use ringbus_ipc::poll::Ready;
use ringbus_ipc::wait::{Mode, Step, Waiter};

use super::event_loop::BUDGET;
use super::{Duties, Engine, Polled, key};
use crate::link::LinkId;
use crate::protocol::Role;
use crate::received::Call;
use crate::wait_mode::WaitMode;

/// With nothing parked, only the supervisor's death could be missed by not polling for this long.
const MAX_UNPOLLED: u64 = 100_000_000;
/// How often an endpoint that never sleeps does what others do before they sleep.
const TIDY_EVERY: u64 = 10_000_000;
/// How long a wait pauses if the program has closed the poller's descriptor, so as not to spin.
const BROKEN_POLLER_PAUSE: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub(super) struct Waiting {
    waiter: Waiter,
    /// Counts the requests and notices that are taken between two waits.
    pub pace: Pace,
    ready: Vec<Ready>,
    /// The coarse time at which the kernel was last asked what is ready.
    polled_at: u64,
    /// When [`Engine::tidy`] is due, which is never if the endpoint sleeps.
    tidy_at: u64,
}

impl Waiting {
    pub fn new(mode: WaitMode, relay: bool) -> Self {
        let mode = match mode {
            WaitMode::Adaptive => Mode::Adaptive,
            WaitMode::Sleep => Mode::Sleep,
            WaitMode::Spin => Mode::Spin,
        };
        let waiter = Waiter::new(mode, relay);
        let tidy_at = if mode == Mode::Spin { 0 } else { NEVER };
        Self { waiter, pace: Pace::default(), ready: Vec::new(), polled_at: 0, tidy_at }
    }
}

/// What the kernel had to report.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reported {
    Nothing,
    /// Something that the next poll of the links will find, if it is anything.
    Activity,
    Progress,
    Signal,
}

impl Engine {
    /// Waits until something happens, or until `deadline`.
    #[inline(always)]
    pub fn wait(&mut self, deadline: u64, duties: Duties) -> Polled {
        match self.wait_briefly(duties) {
            Polled::Idle => self.wait_long(deadline, duties),
            polled => polled,
        }
    }

    /// The first few microseconds of a wait.
    #[inline(always)]
    pub fn wait_briefly(&mut self, duties: Duties) -> Polled {
        let backs_off = self.router.links.active().len() == 1 && self.waiting.waiter.may_poll();
        let logged = self.waiting.pace.before_looking(backs_off);
        self.waiting.waiter.found_batch(logged);
        self.poll_hot(duties, None)
    }

    /// Polls, and if there is nothing watches the active links for a few microseconds. A plain reply
    /// to the `awaited` call is handed straight back.
    #[inline(always)]
    pub fn poll_hot(&mut self, duties: Duties, awaited: Option<Call>) -> Polled {
        self.wake_batched();
        match self.poll_within(duties, BUDGET, awaited) {
            Polled::Idle => {}
            polled => return polled,
        }
        match self.watch_links() {
            Some(id) => self.poll_link(id, duties.requests, BUDGET, awaited),
            None => Polled::Idle,
        }
    }

    /// The active links are empty. Gives the first on which a frame comes soon.
    #[inline(always)]
    pub(super) fn watch_links(&mut self) -> Option<LinkId> {
        let (Waiting { waiter, pace, .. }, links) = (&mut self.waiting, &self.router.links);
        let (looks, queued) = (waiter.tight_looks(), pace.caught_up());
        waiter.found_batch(queued);
        match links.active() {
            [] => return None,
            _ if looks == 0 => waiter.yield_for_a_frame(),
            &[id] if links[id].role == Role::Opener => pace::before_replies(links[id].calls),
            &[id] => pace.before_spinning(queued, links[id].awaits_replies()),
            _ => {}
        }
        // The supervisor may have changed a rule during the spin. A full poll reads that first.
        links.spin(looks.max(1)).filter(|_| !self.router.control.has_unread())
    }

    /// The rest of a wait, in which it yields and sleeps.
    #[inline(never)]
    pub fn wait_long(&mut self, deadline: u64, duties: Duties) -> Polled {
        loop {
            let ended = match self.waiting.waiter.idle() {
                Step::Look => None,
                Step::Check(now) => self.check(now, deadline),
                Step::Sleep => self.sleep(deadline, duties),
            };
            if let Some(polled) = ended {
                self.waiting.waiter.abandon();
                return polled;
            }
            if let Some(polled) = self.poll_in_wait(duties) {
                return polled;
            }
        }
    }

    /// A poll that ends the wait if it finds anything.
    #[inline(always)]
    fn poll_in_wait(&mut self, duties: Duties) -> Option<Polled> {
        Some(self.poll(duties)).filter(|it| !it.is_idle()).inspect(|_| self.waiting.waiter.found())
    }

    /// Between two yields, attends to the descriptors, the timers and the deadline.
    fn check(&mut self, now: u64, deadline: u64) -> Option<Polled> {
        let tidies = now >= self.waiting.tidy_at;
        if tidies {
            self.tidy(now);
        }
        let is_due = tidies || self.needs_kernel() || now >= self.waiting.polled_at + MAX_UNPOLLED;
        let progress = is_due && self.poll_kernel();
        let progress = self.run_timers(now) || progress;
        (progress || now >= deadline).then(|| Polled::progress_if(progress))
    }

    /// The chores of [`sleep`](Self::sleep). It parks no link, since the next frame would then have to ring.
    #[cold]
    fn tidy(&mut self, now: u64) {
        self.waiting.tidy_at = now + TIDY_EVERY;
        self.forget_deferred_calls();
        self.router.control.flush();
        self.router.links.tidy(now);
    }

    fn sleep(&mut self, deadline: u64, duties: Duties) -> Option<Polled> {
        self.forget_deferred_calls();
        self.router.control.flush();
        self.router.links.announce(false);
        if let Some(polled) = self.poll_in_wait(duties) {
            return Some(polled);
        }
        let (can_sleep, wake_at) = (self.router.links.park(), deadline.min(self.next_timer()));
        let reported =
            if can_sleep { self.ask_kernel(clock::until(wake_at)) } else { Reported::Nothing };
        let now = if wake_at == NEVER { 0 } else { clock::now() };
        let progress = self.run_timers(now) || reported == Reported::Progress;
        match reported {
            Reported::Signal => Some(Polled::Interrupted),
            _ => (progress || now >= deadline).then(|| Polled::progress_if(progress)),
        }
    }

    /// Prepares for a sleep that happens in someone else's loop, which watches the poller. Returns
    /// false if there is more to do first.
    pub(super) fn prepare_to_sleep(&mut self) -> bool {
        self.router.control.flush();
        self.router.links.announce(false);
        let is_quiet = !self.catch_up() & self.router.links.park();
        self.readiness.set_timer(self.next_timer());
        is_quiet
    }

    /// Whether that preparation still holds. A look at a request can end its link's announcement.
    pub(super) fn may_sleep(&mut self) -> bool {
        self.router.links.park()
    }

    /// Without waiting, finds whatever there is to find, even on parked links.
    pub fn search(&mut self, duties: Duties) -> Polled {
        self.wake_batched();
        let mut progress = self.catch_up();
        if !progress {
            progress = self.poll_kernel() | self.catch_up();
            progress |= self.run_timers(clock::now());
        }
        match self.poll(duties) {
            Polled::Idle => Polled::progress_if(progress),
            polled => polled,
        }
    }

    /// Takes in everything that has happened, for a question that must get a current answer.
    pub fn update(&mut self) {
        self.poll_kernel();
        self.router.links.read_rung();
        // The first pass reads a dead peer's last frames, and the second winds its link up.
        _ = self.catch_up() && self.catch_up();
        self.run_timers(clock::now());
    }

    pub(super) fn measure_oversubscription(&mut self, coarse: u64) {
        self.waiting.waiter.set_oversubscription(self.router.links.oversubscription(), coarse);
    }

    /// Whether something could happen that only the kernel would know of.
    fn needs_kernel(&self) -> bool {
        let router = &self.router;
        router.links.any_parked() || router.control.needs_polling() || !self.watched.is_empty()
    }

    pub(super) fn poll_kernel_if_due(&mut self, coarse: u64) {
        if self.needs_kernel() || coarse >= self.waiting.polled_at + MAX_UNPOLLED {
            self.poll_kernel();
        }
    }

    /// Asks the kernel what is ready, without waiting. Returns whether that was progress in itself.
    pub(super) fn poll_kernel(&mut self) -> bool {
        self.ask_kernel(Some(Duration::ZERO)) >= Reported::Progress
    }

    /// As [`poll_kernel`](Self::poll_kernel), and leaves the supervisor's socket unread.
    pub(super) fn poll_kernel_for_links(&mut self) {
        self.take_reports(Some(Duration::ZERO));
    }

    fn ask_kernel(&mut self, timeout: Option<Duration>) -> Reported {
        let (reported, has_control) = self.take_reports(timeout);
        if has_control {
            self.router.control.flush();
            self.read_control();
        }
        reported
    }

    /// Also returns whether the supervisor's socket was among the reports.
    fn take_reports(&mut self, timeout: Option<Duration>) -> (Reported, bool) {
        let (mut reported, mut has_control) = (Reported::Nothing, false);
        match self.poller.wait(timeout, &mut self.waiting.ready) {
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => reported = Reported::Signal,
            Err(_) => std::thread::sleep(timeout.unwrap_or(Duration::MAX).min(BROKEN_POLLER_PAUSE)),
            Ok(()) => {}
        }
        self.waiting.polled_at = clock::coarse();
        while let Some(Ready { key, hung_up }) = self.waiting.ready.pop() {
            match key {
                key::CONTROL => has_control = true,
                key::WAKER => self.readiness.reset_waker(&self.remote),
                key::TIMER => self.readiness.timer_fired(),
                key::LINKS.. => self.router.links.reported((key - key::LINKS) as LinkId, hung_up),
                _ => self.watched.reported(key),
            }
            let is_progress = matches!(key, key::CONTROL | key::WATCHED..key::LINKS);
            reported =
                reported.max(if is_progress { Reported::Progress } else { Reported::Activity });
        }
        (reported, has_control)
    }
}

/// The wait in steps, for a runtime that has other things to do and does its own sleeping.
#[cfg(feature = "tokio")]
impl Engine {
    /// Spins until something happens. Gives `None` when it is time to sleep, and `Idle` when it is
    /// worth coming back once others have had a turn, as it is whenever `interrupted` says so.
    pub fn spin(&mut self, duties: Duties, interrupted: impl Fn() -> bool) -> Option<Polled> {
        loop {
            if let Some(polled) = self.poll_in_wait(duties) {
                return Some(polled);
            }
            if interrupted() {
                return Some(Polled::Idle);
            }
            match self.waiting.waiter.idle() {
                Step::Look => {}
                Step::Check(now) => return self.check(now, NEVER).or(Some(Polled::Idle)),
                Step::Sleep => return None,
            }
        }
    }

    /// Whether anything can come soon, or for a relay something from the network.
    pub fn expects_traffic(&self) -> bool {
        !self.services.is_empty()
            || self.calls.open_count() > 0
            || self.inbox.is_open()
            || self.waiting.waiter.expects_a_network()
    }

    /// Something new has been asked for, so the next wait starts afresh.
    pub fn restart_wait(&mut self) {
        self.waiting.waiter.abandon();
    }

    /// Deals with whatever made the poller readable. Returns whether there was anything.
    pub fn wake_up(&mut self) -> bool {
        (self.ask_kernel(Some(Duration::ZERO)) != Reported::Nothing) | self.run_timers(clock::now())
    }

    /// Returns whether there is nothing to do, and the poller will become readable when there is.
    pub fn rest(&mut self, duties: Duties) -> bool {
        // A runtime reports only changes, so nothing may be left ready in the poller.
        self.prepare_to_sleep() && !self.has_work(duties) && self.may_sleep() && !self.wake_up()
    }
}
