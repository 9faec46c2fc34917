//! Drives the engine: looks at the active links, and when they are empty spins, yields or sleeps.
//! Blocking calls, a foreign event loop and tokio all wait through this.

mod foreign;
#[cfg(feature = "tokio")]
mod steps;

use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::poll::{Interest, Poller, Ready};
use ringbus_ipc::wait::{Step, Waiter};

use self::foreign::Foreign;
#[cfg(feature = "tokio")]
pub(crate) use self::steps::Lull;
use super::fanout::Posting;
use super::server::{Job, Taken};
use super::{Engine, LINK_KEYS, watched};
use crate::error::{Error, Result};
use crate::link::wire::{self, kind};
use crate::link::{LinkId, Stage};
use crate::message::{Filter, Message, Notice};
use crate::net::control;
use crate::net::stall::Attempt;
use crate::protocol::Change;
use crate::received::{Body, Call, Reply};

const WAKER: u64 = 1;
const TIMER: u64 = 2;
/// The frames that are read from one link before the next has its turn.
const BUDGET: usize = 64;
/// The same, when the aim is to catch up and not to react.
const THOROUGH_BUDGET: usize = 1 << 14;
/// A busy endpoint reads the coarse clock once in this many operations, unless they are slow.
const BEATS_PER_READING: u32 = 8;
/// And looks up from its active links once in this many, or when that clock has moved.
const BEATS_PER_TICK: u32 = 512;
/// With nothing parked, only the supervisor's death could be missed by not polling for this long.
const MAX_UNPOLLED: u64 = 100_000_000;

/// Something for which the user's code must run.
#[derive(Debug)]
pub(crate) enum Work {
    Request(Job),
    Notice(Notice),
    Callback(Call, Result<Reply>),
}

#[derive(Debug)]
pub(crate) enum Found {
    Nothing,
    Progress,
    Work(Work),
}

/// Which work a wait may take on.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Duties {
    pub requests: bool,
    pub notices: bool,
    pub callbacks: bool,
}

#[derive(Debug)]
pub(crate) struct Pump {
    pub engine: Engine,
    poller: Arc<Poller>,
    ready: Vec<Ready>,
    /// Whether the last poll reported anything.
    any_ready: bool,
    pub(super) waiter: Waiter,
    /// The active link at which the next look starts.
    cursor: usize,
    /// Whether notices and callbacks, or else requests, go first in the next look.
    local_first: bool,
    beats: u32,
    coarse: u64,
    slow: bool,
    polled_at: u64,
    foreign: Option<Foreign>,
    /// A signal has cut a sleep short.
    pub interrupted: bool,
}

impl Pump {
    pub fn connect(directory: PathBuf, name: Option<String>, deadline: u64) -> Result<Self> {
        let failed = |cause| Error::system("make an endpoint", cause);
        let poller = Arc::new(Poller::new().map_err(failed)?);
        let engine = Engine::connect(directory, name, &poller, deadline)?;
        poller.add(engine.hub.waker.as_fd(), WAKER, Interest::READ).map_err(failed)?;
        Ok(Self {
            engine,
            poller,
            ready: Vec::new(),
            any_ready: false,
            waiter: Waiter::default(),
            cursor: 0,
            local_first: false,
            beats: 0,
            coarse: 0,
            slow: true,
            polled_at: 0,
            foreign: None,
            interrupted: false,
        })
    }

    /// Makes the endpoint one that stands in for other hosts.
    pub fn become_relay(&mut self) {
        self.engine.net.change_unheeded(Change::Relay);
        self.waiter.expect_a_network();
    }

    pub fn poller(&self) -> &Arc<Poller> {
        &self.poller
    }

    /// Looks once at everything that needs no system call, and stops at the first work.
    #[inline]
    pub fn look(&mut self, duties: Duties) -> Found {
        self.look_within(duties, BUDGET)
    }

    /// Reads all that has arrived. Returns whether there was anything.
    pub fn catch_up(&mut self) -> bool {
        !matches!(self.look_within(Duties::default(), THOROUGH_BUDGET), Found::Nothing)
    }

    #[inline]
    fn look_within(&mut self, duties: Duties, budget: usize) -> Found {
        let mut progress = false;
        if self.engine.net.control.has_mail() || self.engine.hub.is_poked() {
            progress = self.attend();
        }
        let local = duties.notices && !self.engine.inbox.is_empty()
            || duties.callbacks && self.engine.caller.calls.has_callback();
        if local {
            self.local_first = !self.local_first;
            if self.local_first
                && let Some(work) = self.local_work(duties)
            {
                return Found::Work(work);
            }
        }
        let mut job = None;
        for _ in 0..self.engine.net.links.active().len() {
            let active = self.engine.net.links.active();
            self.cursor = if self.cursor + 1 < active.len() { self.cursor + 1 } else { 0 };
            let Some(&id) = active.get(self.cursor) else { break };
            if self.engine.net.links[id].has_message() {
                self.read_messages(id, budget);
                progress = true;
            }
            if self.engine.net.links[id].stage != Stage::Open && self.engine.wind_up(id) {
                // The list may have closed up over this link, and the next look makes up for that.
                progress = true;
            } else if self.engine.net.links[id].has_request() {
                match self.engine.server.take(&mut self.engine.net, id, duties.requests) {
                    Taken::Nothing => {}
                    Taken::Dealt => progress = true,
                    Taken::Job(taken) => {
                        job = Some(taken);
                        break;
                    }
                }
            }
        }
        if progress && self.engine.caller.resender.has_backlog() {
            self.engine.resend();
        }
        match job.map(Work::Request).or_else(|| if local { self.local_work(duties) } else { None })
        {
            Some(work) => Found::Work(work),
            None if progress => Found::Progress,
            None => Found::Nothing,
        }
    }

    #[cold]
    fn attend(&mut self) -> bool {
        let poked = self.engine.hub.is_poked();
        if poked {
            self.engine.run_errands();
        }
        (self.engine.net.control.has_mail() && self.engine.read_mail()) || poked
    }

    fn local_work(&mut self, duties: Duties) -> Option<Work> {
        let Engine { net, caller, inbox, .. } = &mut self.engine;
        let callback = duties.callbacks.then(|| caller.calls.next_callback()).flatten();
        let mut notice = || duties.notices.then(|| inbox.take(net, Filter::Any).ok()?)?;
        callback
            .map(|(call, outcome)| Work::Callback(call, outcome))
            .or_else(|| notice().map(Work::Notice))
    }

    #[inline]
    fn read_messages(&mut self, id: LinkId, budget: usize) {
        for _ in 0..budget {
            let link = &mut self.engine.net.links[id];
            let Some(frame) = link.await_message(0) else { return };
            let (head, mut body) = (frame.head, Body::spare());
            let Some(()) = link.take_message(&frame, &mut body) else { return };
            if let Err(cause) = self.engine.deliver(id, head, body) {
                return self.engine.net.links[id].fail(cause.into());
            }
            // Its caller is probably waiting, and looking for another frame is a cache miss.
            if head.kind == kind::REPLY && budget == BUDGET {
                return;
            }
        }
    }

    /// Counts an operation, so that an endpoint that never waits still keeps up with the rest.
    #[inline(always)]
    pub fn beat(&mut self) {
        if self.is_due() {
            self.keep_time();
        }
    }

    /// Counts an operation, and returns whether [`keep_time`](Self::keep_time) must follow.
    #[inline(always)]
    pub(super) fn is_due(&mut self) -> bool {
        self.count_beat();
        self.slow || self.beats.is_multiple_of(BEATS_PER_READING)
    }

    #[inline(always)]
    pub(super) fn count_beat(&mut self) {
        self.beats = self.beats.wrapping_add(1);
    }

    /// How often it pays to look at one lane in a tight loop.
    #[inline(always)]
    pub(super) fn looks(&self) -> u32 {
        self.waiter.tight_looks()
    }

    /// As `beat`, for an operation that must not act on what was true before an idle spell.
    /// Returns whether the coarse clock has moved on.
    #[inline]
    pub fn keep_time(&mut self) -> bool {
        let coarse = clock::coarse();
        self.slow = std::mem::replace(&mut self.coarse, coarse) != coarse;
        if self.slow || self.beats.is_multiple_of(BEATS_PER_TICK) {
            self.tick();
        }
        self.slow
    }

    #[inline(never)]
    fn tick(&mut self) {
        self.count_beat();
        self.engine.net.forget_path();
        if self.needs_polling() || self.coarse >= self.polled_at + MAX_UNPOLLED {
            self.poll(Some(Duration::ZERO));
        }
        if self.slow {
            self.waiter.set_crowd(self.engine.net.links.crowd(), self.coarse);
            self.engine.net.control.flush();
            self.engine.net.links.announce(true);
            self.engine.net.links.park();
            if self.engine.net.routes.needs_sweeping() {
                self.engine.sweep_routes();
            }
        }
        self.look(Duties::default());
        if self.engine.next_timer() != NEVER {
            self.run_timers(clock::now());
        }
    }

    fn needs_polling(&self) -> bool {
        let Engine { net, watched, .. } = &self.engine;
        net.links.any_parked() || net.control.needs_polling() || !watched.is_empty()
    }

    /// Returns whether any was due.
    fn run_timers(&mut self, now: u64) -> bool {
        if now < self.engine.next_timer() {
            return false;
        }
        let trimming = now >= self.engine.net.links.trim_at;
        let idle =
            if trimming { self.engine.net.links.select_for_trimming(now) } else { Vec::new() };
        // A reply that has come in time must win over its deadline.
        self.poll(Some(Duration::ZERO));
        self.catch_up();
        self.engine.run_timers(now);
        self.engine.trim(&idle);
        self.engine.resend();
        true
    }

    /// Asks the kernel what is ready. Returns whether that was progress in itself.
    pub fn poll(&mut self, timeout: Option<Duration>) -> bool {
        let mut progress = false;
        match self.poller.wait(timeout, &mut self.ready) {
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {
                (self.interrupted, progress) = (true, true)
            }
            // Only a program that has closed our descriptor gets here, and it must not spin.
            Err(_) => {
                std::thread::sleep(timeout.unwrap_or(Duration::MAX).min(Duration::from_millis(10)))
            }
            Ok(()) => {}
        }
        self.polled_at = clock::coarse();
        self.any_ready = !self.ready.is_empty();
        while let Some(Ready { key, hung_up }) = self.ready.pop() {
            match key {
                control::KEY => {
                    self.engine.net.control.flush();
                    self.engine.read_mail();
                    self.engine.resend();
                    (self.engine.unblocked, progress) = (true, true);
                }
                WAKER => {
                    self.engine.hub.waker.reset();
                    self.foreign.iter_mut().for_each(Foreign::waker_was_reset);
                }
                TIMER => self.foreign.iter_mut().for_each(Foreign::timer_fired),
                LINK_KEYS.. => self.engine.net.links.reported((key - LINK_KEYS) as LinkId, hung_up),
                watched::KEYS.. => {
                    self.engine.watched.reported(key);
                    progress = true;
                }
                _ => {}
            }
        }
        progress
    }

    /// Without waiting, finds whatever there is to find, even on parked links.
    pub fn search(&mut self, duties: Duties) -> Found {
        self.engine.wake_batched();
        let mut progress = self.catch_up();
        if !progress {
            progress = self.poll(Some(Duration::ZERO)) | self.catch_up();
            progress |= self.run_timers(clock::now());
        }
        match self.look(duties) {
            Found::Nothing if progress => Found::Progress,
            found => found,
        }
    }

    /// Takes in everything that has happened, for a question that must get a current answer.
    pub fn update(&mut self) {
        self.poll(Some(Duration::ZERO));
        self.engine.net.links.read_rung();
        // The first pass reads a dead peer's last words, and the second winds its link up.
        _ = self.catch_up() && self.catch_up();
    }

    /// Takes back the buffers that peers have finished with, so that the pools need not grow.
    pub fn collect_buffers(&mut self) {
        self.look(Duties::default());
    }

    #[inline]
    pub fn prepare(&mut self, message: &Message<'_>) {
        if wire::is_copied_to_pool(message) {
            self.collect_buffers();
        }
    }

    /// One attempt at a notice or an event.
    #[inline]
    pub fn post(&mut self, posting: &mut Posting<'_>) -> Attempt<()> {
        self.prepare_to_post();
        self.engine.fanout.attempt(&mut self.engine.net, posting)
    }

    #[inline(always)]
    pub(super) fn prepare_to_post(&mut self) {
        // After an idle spell there may be a new supervisor, with new subscribers.
        self.keep_time();
        if std::mem::take(&mut self.engine.fanout.short) {
            self.look(Duties::default());
        }
    }

    /// For a receiver that has been asked to leave. Fails unless a flow that it `picks` holds a
    /// notice that had come when this was first asked, so that no sender can keep it for ever.
    #[cold]
    pub fn check_notices_owed(&mut self, picks: impl Fn(u32) -> bool) -> Result<()> {
        if self.engine.inbox.last_owed.is_none() {
            self.update();
        }
        if self.engine.inbox.owes(picks) { Ok(()) } else { Err(Error::stopping()) }
    }

    pub fn dropped(&mut self, filter: Filter) -> u64 {
        self.update();
        self.engine.inbox.dropped(&self.engine.net, filter)
    }

    /// Removes the withdrawn services for which nothing is waiting, and returns their numbers.
    pub fn remove_withdrawn(&mut self) -> Vec<u32> {
        if self.engine.server.services.any_withdrawn() {
            self.update();
            if !self.engine.has_requests() {
                return self.engine.server.services.remove_withdrawn();
            }
        }
        Vec::new()
    }

    /// Whether a one-way request has come back, and has yet to be sent again.
    pub fn may_hold_one_way(&mut self) -> bool {
        self.update();
        self.engine.holds_one_way()
    }

    /// Waits until something is found, or until `deadline`.
    #[inline]
    pub fn wait(&mut self, deadline: u64, duties: Duties) -> Found {
        self.engine.wake_batched();
        loop {
            let found = self.look(duties);
            if !matches!(found, Found::Nothing) {
                self.waiter.found();
                return found;
            }
            let found = match self.waiter.idle() {
                Step::Look => continue,
                Step::Check(now) => self.check(now, deadline),
                Step::Sleep => self.sleep(deadline, duties),
            };
            if let Some(found) = found {
                match found {
                    Found::Work(_) => self.waiter.found(),
                    _ => self.waiter.abandon(),
                }
                return found;
            }
        }
    }

    fn check(&mut self, now: u64, deadline: u64) -> Option<Found> {
        let progress = self.needs_polling() && self.poll(Some(Duration::ZERO));
        if self.run_timers(now) || progress {
            return Some(Found::Progress);
        }
        (now >= deadline).then_some(Found::Nothing)
    }

    fn sleep(&mut self, deadline: u64, duties: Duties) -> Option<Found> {
        self.engine.net.control.flush();
        self.engine.net.links.announce(false);
        match self.look(duties) {
            Found::Nothing => {}
            found => {
                self.waiter.found();
                return Some(found);
            }
        }
        let can_sleep = self.engine.net.links.park();
        let wake_at = deadline.min(self.engine.next_timer());
        let progress = can_sleep && self.poll(clock::until(wake_at));
        let now = if wake_at == NEVER { 0 } else { clock::now() };
        if self.run_timers(now) || progress {
            return Some(Found::Progress);
        }
        (now >= deadline).then_some(Found::Nothing)
    }
}
