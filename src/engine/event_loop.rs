//! Makes progress without waiting: reads the active links, hands each frame to the part that it
//! concerns, and runs the timers. What needs the user's code is left to the front.

use foldhash::HashSet;
use ringbus_ipc::Corrupt;
use ringbus_ipc::clock::{self, NEVER};

use super::Engine;
use super::remote::Command;
use crate::error::Result;
use crate::link::{LinkId, Stage};
use crate::message::{Filter, Notice};
use crate::protocol::{Role, ToSupervisor};
use crate::received::{Body, Call, Reply};
use crate::wire::{self, kind};

/// The frames that are read from one link before the next has its turn, besides the replies due.
pub(super) const BUDGET: usize = 64;
/// The same, when the aim is to catch up and not to react.
const THOROUGH_BUDGET: usize = 1 << 14;
/// The requests of one link that are served in a row while other links are active.
const SHARE: usize = 32;
/// A busy endpoint reads the coarse clock once in this many operations, unless they are slow.
const TICKS_PER_READING: u32 = 8;
/// It does its housekeeping once in this many, or when that clock has moved.
const TICKS_PER_HOUSEKEEPING: u32 = 512;

/// What a poll has found.
#[derive(Debug)]
pub(crate) enum Polled {
    Idle,
    Progress,
    /// This link has a request that can start. Follow with [`Engine::open_batch`].
    Requests(LinkId),
    /// It is the turn of [`Engine::next_local_work`].
    LocalWork,
    /// The reply that the poll was told to look out for. Its call has been collected.
    Reply(Reply),
    /// A signal has cut a sleep short.
    Interrupted,
}

/// Something other than a request for which the user's code must run.
#[derive(Debug)]
pub(crate) enum LocalWork {
    Notice(Notice),
    Callback(Call, Result<Reply>),
    /// Nothing can come for this withdrawn service any more, so its handler is to be dropped.
    Retire(u32),
}

impl Polled {
    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        matches!(self, Self::Idle)
    }

    #[inline(always)]
    pub(super) fn progress_if(any: bool) -> Self {
        if any { Self::Progress } else { Self::Idle }
    }
}

/// Which kinds of work a poll may give.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Duties {
    pub requests: bool,
    pub notices: bool,
    pub callbacks: bool,
}

/// Whose turn it is. A round is every callback that was due at its start, then one notice, then one
/// link's requests, by rotation. Callbacks have no back pressure, so they must not fall behind.
#[derive(Debug, Default)]
pub(super) struct Schedule {
    callbacks_left: usize,
    notice_left: bool,
    /// The active link that was looked at last.
    cursor: usize,
    ticks: u32,
    /// The coarse clock at its last reading.
    coarse: u64,
    /// Whether that reading found it unchanged, so that operations come quickly.
    is_fast: bool,
}

impl Engine {
    /// A number that grows whenever something happens that may let a stalled operation go on. That
    /// is everything but the arrival of a request, a reply or a notice, which have waiters of their own.
    #[cfg(feature = "tokio")]
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Looks once at everything that needs no system call, and stops at the first work.
    #[inline(never)]
    pub fn poll(&mut self, duties: Duties) -> Polled {
        self.poll_within(duties, BUDGET, None)
    }

    /// Reads all that has arrived on the active links. Returns whether there was anything.
    #[inline(never)]
    pub(super) fn catch_up(&mut self) -> bool {
        !self.poll_within(Duties::default(), THOROUGH_BUDGET, None).is_idle()
    }

    #[inline(always)]
    pub(super) fn poll_within(
        &mut self,
        duties: Duties,
        budget: usize,
        awaited: Option<Call>,
    ) -> Polled {
        let mut progress = false;
        if self.is_called_away() {
            progress = self.read_control() | self.run_commands();
        }
        if self.has_local_work(duties) {
            if self.is_local_turn(duties) {
                return Polled::LocalWork;
            }
            progress = true;
        }
        for _ in 0..self.router.links.active().len() {
            let (active, cursor) = (self.router.links.active(), &mut self.schedule.cursor);
            *cursor = if *cursor + 1 < active.len() { *cursor + 1 } else { 0 };
            // A link that was removed has shortened the list. That was progress, so a poll follows.
            let Some(&id) = active.get(*cursor) else { break };
            let link = &self.router.links[id];
            if link.has_message() || link.has_request() || link.stage != Stage::Open {
                match self.visit(id, duties.requests, budget, awaited) {
                    Polled::Idle => {}
                    Polled::Progress => progress = true,
                    Polled::Requests(id) if self.router.links.has_orphans() => {
                        return Polled::Requests(self.oldest_with_requests(id));
                    }
                    found => return found,
                }
            }
        }
        Polled::progress_if(progress)
    }

    /// Senders that have come and gone are served in order, and before anyone who came after them.
    #[cold]
    fn oldest_with_requests(&mut self, id: LinkId) -> LinkId {
        let mut orphan = None;
        while let Some(older) = self.router.links.next_orphan(orphan, id) {
            if let Polled::Requests(_) = self.poll_requests(older, true) {
                return older;
            }
            orphan = Some(older);
        }
        id
    }

    /// Whether the supervisor or another thread has said something.
    #[inline(always)]
    pub(super) fn is_called_away(&self) -> bool {
        self.router.control.has_unread() || self.remote.is_signalled()
    }

    #[inline(never)]
    fn visit(&mut self, id: LinkId, serving: bool, budget: usize, awaited: Option<Call>) -> Polled {
        self.poll_link(id, serving, budget, awaited)
    }

    /// Drains a link's message lane up to a limit, and then looks at its next request.
    #[inline(always)]
    pub(super) fn poll_link(
        &mut self,
        id: LinkId,
        serving: bool,
        budget: usize,
        awaited: Option<Call>,
    ) -> Polled {
        let mut link = &mut self.router.links[id];
        let (mut read, limit) = (0, budget + link.calls as usize);
        while read < limit
            && let Some((head, body)) = link.next_message()
        {
            read += 1;
            let delivered = match (link.role, head.kind) {
                (Role::Opener, kind::REPLY) => {
                    match self.calls.replied(link, id, head.id, body, awaited) {
                        Ok(Some(reply)) => return Polled::Reply(reply),
                        // After the last reply that is due, looking for more would only delay its caller.
                        Ok(None) if link.calls == 0 && budget == BUDGET => return Polled::Progress,
                        Ok(None) => continue,
                        Err(body) => self.deliver_other(id, head.kind, head.id, head.arg, body),
                    }
                }
                (Role::Acceptor, kind::NOTICE) => self.notice_arrived(id, head, body),
                _ => self.deliver_other(id, head.kind, head.id, head.arg, body),
            };
            link = &mut self.router.links[id];
            _ = delivered.map_err(|cause| link.fail(cause.into()));
        }
        if link.has_log_entries() {
            self.poll_log(id);
            (link, read) = (&mut self.router.links[id], limit);
        }
        if link.stage != Stage::Open && self.wind_up(id) {
            return Polled::Progress;
        }
        match self.poll_requests(id, serving) {
            Polled::Idle => Polled::progress_if(read > 0),
            // A message may have come since the lane was emptied, and before that request.
            Polled::Requests(_) if read < limit && self.router.links[id].has_message() => {
                Polled::Progress
            }
            found => found,
        }
    }

    /// If nothing else is due, watches the active links for a few microseconds. Takes the frame that
    /// comes first, if that is a piece of `call` on the link `id`. Any other is left for a poll.
    #[inline(always)]
    pub(super) fn watch_for_piece(
        &mut self,
        id: LinkId,
        call: u32,
        duties: Duties,
    ) -> Option<Body> {
        let is_due = self.is_called_away() || self.has_local_work(duties);
        if is_due || self.router.links.has_unwoken() || self.router.links.spin(1).is_some() {
            return None;
        }
        self.watch_links().filter(|&first| first == id)?;
        self.router.links[id].next_message_if(|head| (head.kind, head.id) == (kind::DATA, call))
    }

    /// Hands any frame but a plain reply or a notice to the part that it concerns.
    #[inline(never)]
    fn deliver_other(
        &mut self,
        id: LinkId,
        kind: u8,
        number: u32,
        arg: u32,
        body: Body,
    ) -> Result<(), Corrupt> {
        let head = wire::head(kind, number, arg);
        let delivered = match (self.router.links[id].role, head.kind) {
            (Role::Opener, kind::REPLY..=kind::FORWARD) => self.answered(id, head, body),
            (Role::Opener, kind::DATA | kind::DATA_CREDIT) => self.piece_arrived(id, head, body),
            (Role::Opener, kind::RETURN) => self.returned(id, wire::position(head)),
            (Role::Opener, kind::NOTICE_CREDIT | kind::NO_FLOW) => {
                self.publisher.credited(&mut self.router, id, head)
            }
            (Role::Acceptor, kind::DATA..=kind::CANCEL) => self.caller_spoke(id, head, body),
            (Role::Acceptor, kind::WATCH_FLOW..=kind::LOG_END) => self.poster_spoke(id, head),
            (Role::Acceptor, kind::ROOM) => {
                self.router.links[id].obey(head).map(|()| self.room_came(id))
            }
            _ => self.router.links[id].obey(head),
        };
        self.changed();
        delivered
    }

    /// Something has happened that may let a stalled operation, or a backlog, go on.
    fn changed(&mut self) {
        self.revision += 1;
        self.router.hasten_recheck();
        if self.resender.has_backlog() {
            self.resend();
        }
    }

    /// Takes a link that is no longer open a step towards its removal. Returns whether it could.
    #[cold]
    fn wind_up(&mut self, id: LinkId) -> bool {
        let link = &mut self.router.links[id];
        if link.stage == Stage::Suspended {
            self.router.links.set_aside(id);
            self.router.publish_shortage();
            return true;
        }
        if link.has_message() {
            return false;
        }
        let was = std::mem::replace(&mut link.stage, Stage::Orphaned);
        if link.role == Role::Opener {
            self.instance_gone(id);
            self.publisher.link_ended(&mut self.router, id);
            self.router.remove_link(id);
        } else if was == Stage::HungUp {
            self.router.links.mark_orphaned(id);
            self.caller_gone(id);
        } else if link.has_request() || link.calls > 0 {
            return false;
        } else {
            self.inbox.link_ended(&self.router, id);
            self.router.remove_link(id);
        }
        self.changed();
        true
    }

    #[inline(always)]
    pub(super) fn has_local_work(&self, duties: Duties) -> bool {
        self.calls.callbacks_due() > 0 && duties.callbacks
            || !self.inbox.is_empty() && duties.notices
            || self.services.may_retire(self.revision) && duties.requests
    }

    /// Gives false once at the end of each round, when it is the links' turn.
    #[inline(never)]
    fn is_local_turn(&mut self, duties: Duties) -> bool {
        let Schedule { callbacks_left, notice_left, .. } = self.schedule;
        let (callbacks, notices) =
            (duties.callbacks && callbacks_left > 0, duties.notices && notice_left);
        let is_due = self.has_local_work(Duties { callbacks, notices, ..duties });
        if !is_due {
            (self.schedule.callbacks_left, self.schedule.notice_left) =
                (self.calls.callbacks_due(), true);
        }
        is_due
    }

    pub fn next_local_work(&mut self, duties: Duties) -> Option<LocalWork> {
        let schedule = &mut self.schedule;
        if duties.callbacks
            && schedule.callbacks_left > 0
            && let Some((call, outcome)) = self.calls.next_callback()
        {
            schedule.callbacks_left -= 1;
            return Some(LocalWork::Callback(call, outcome));
        }
        if duties.notices
            && std::mem::take(&mut schedule.notice_left)
            && let Ok(Some(notice)) = self.inbox.take(&mut self.router, Filter::Any)
        {
            return Some(LocalWork::Notice(notice));
        }
        duties.requests.then(|| self.next_retired())?.map(LocalWork::Retire)
    }

    /// Whether a link that has had `served` requests in a row may go on, before anything else is looked at.
    #[inline(always)]
    pub(super) fn may_keep_serving(&self, served: usize, duties: Duties) -> bool {
        let has_share_left = served < SHARE && self.schedule.is_fast;
        (self.router.links.active().len() == 1 || has_share_left)
            && !self.is_called_away()
            && !self.must_drain()
            && !self.has_local_work(duties)
    }

    /// Reads what the supervisor has said. Returns whether there was anything.
    #[cold]
    pub(super) fn read_control(&mut self) -> bool {
        if !self.router.read_control() {
            return false;
        }
        self.services.apply_control(&mut self.router.control);
        self.inbox.count_drops(self.router.reported_drops.drain(..));
        self.move_calls_off_held_links();
        if std::mem::take(&mut self.router.links.has_newcomer)
            && self.router.links.count_accepted() > 1
        {
            self.read_links_by_age();
        }
        if self.router.links.opened().any(|(_, id)| self.router.links[id].calls > 0) {
            self.resender.watch_balance();
        }
        if std::mem::take(&mut self.router.drain_requested) {
            self.remote.stop();
        }
        self.changed();
        true
    }

    /// Whatever was sent before a new link was made is taken in before anything on that link.
    pub(super) fn read_links_by_age(&mut self) {
        self.poll_kernel_for_links();
        for id in self.router.links.active_by_age() {
            // Reading gives the sender no credit, so the sender cannot keep this loop going.
            let mut arrivals = None;
            while self.router.links.contains(id)
                && arrivals.replace(self.inbox.arrivals()) != Some(self.inbox.arrivals())
            {
                self.visit(id, false, THOROUGH_BUDGET, None);
            }
        }
    }

    /// Does what other threads have asked for. Returns whether they had signalled.
    #[cold]
    pub(super) fn run_commands(&mut self) -> bool {
        if !self.remote.is_signalled() {
            return false;
        }
        for command in self.remote.take_commands() {
            match command {
                Command::CheckLinks => self.router.links.check_shared(),
                Command::Forward { service, message, caller, reservation } => {
                    self.queue_forward(&service, message, &caller, reservation);
                }
            }
        }
        if self.remote.is_stopping() {
            self.inbox.wake_all();
        }
        self.changed();
        true
    }

    /// Counts an operation, so that an endpoint that never waits still does its housekeeping.
    #[inline(always)]
    pub fn tick(&mut self) {
        let schedule = &mut self.schedule;
        schedule.ticks = schedule.ticks.wrapping_add(1);
        if !schedule.is_fast || schedule.ticks.is_multiple_of(TICKS_PER_READING) {
            self.read_clock();
        }
    }

    /// A tick for an operation that must not act on what was true before an idle spell.
    #[inline(always)]
    pub(super) fn tick_by_the_clock(&mut self) {
        let schedule = &mut self.schedule;
        schedule.ticks = schedule.ticks.wrapping_add(1);
        if schedule.ticks.is_multiple_of(TICKS_PER_HOUSEKEEPING)
            || clock::coarse() != schedule.coarse
        {
            self.read_clock();
        }
    }

    #[inline(never)]
    pub(super) fn read_clock(&mut self) {
        let (schedule, coarse) = (&mut self.schedule, clock::coarse());
        schedule.is_fast = std::mem::replace(&mut schedule.coarse, coarse) == coarse;
        if !schedule.is_fast || schedule.ticks.is_multiple_of(TICKS_PER_HOUSEKEEPING) {
            self.housekeeping(coarse);
        }
    }

    #[inline(never)]
    fn housekeeping(&mut self, coarse: u64) {
        self.schedule.ticks = self.schedule.ticks.wrapping_add(1);
        self.poll_kernel_if_due(coarse);
        if !self.schedule.is_fast {
            self.measure_oversubscription(coarse);
            self.forget_deferred_calls();
            self.router.control.flush();
            self.router.links.announce(true);
            self.router.links.park();
            if self.router.routes.needs_sweeping() {
                self.sweep_routes();
            }
        }
        self.router.links.poll_busy();
        self.poll(Duties::default());
        if self.next_timer() != NEVER {
            self.run_timers(clock::now());
        }
    }

    fn sweep_routes(&mut self) {
        let mut needed: HashSet<_> = self.calls.iter().map(|slot| slot.route).collect();
        for id in self.router.links.ids(Role::Opener) {
            needed.extend(self.router.links[id].opener().tickets().map(|(_, ticket)| ticket.route));
        }
        for address in self.router.routes.sweep(&needed) {
            self.router.control.send(&ToSupervisor::Forget(address));
        }
    }

    #[inline]
    pub(super) fn next_timer(&self) -> u64 {
        let calls = self.calls.next_expiry().min(self.resender.rebalance_at());
        calls.min(self.router.next_timer()).min(self.publisher.next_timer())
    }

    /// Returns whether any was due.
    pub(super) fn run_timers(&mut self, now: u64) -> bool {
        if now < self.next_timer() {
            return false;
        }
        let links = &mut self.router.links;
        let idle = if now >= links.trim_at { links.select_for_trimming(now) } else { Vec::new() };
        // A reply that has come in time must win over its deadline.
        self.poll_kernel();
        self.catch_up();
        self.router.run_timers(now);
        self.publisher.run_timers(&mut self.router, now);
        if now >= self.calls.next_expiry() {
            self.expire_calls(now);
        }
        if now >= self.resender.rebalance_at() {
            self.rebalance(now);
        }
        self.trim(&idle);
        self.changed();
        true
    }

    fn trim(&mut self, idle: &[LinkId]) {
        let router = &mut self.router;
        idle.iter().for_each(|&id| router.links.trim(id));
        if !idle.is_empty() {
            // The first pass let go of the buffers of events, and the second unmaps their slabs.
            self.publisher.trim();
            idle.iter().for_each(|&id| router.links.trim(id));
        }
    }
}
