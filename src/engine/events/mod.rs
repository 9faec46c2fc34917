//! Notices and events. This file has the operations, `publisher` sends them, and `inbox` keeps
//! those that have come.

mod audiences;
mod flows;
mod inbox;
mod logs;
mod pools;
mod posting;
mod publisher;

use ringbus_ipc::Corrupt;
use ringbus_ipc::ring::Head;

pub(super) use self::inbox::Inbox;
pub(crate) use self::posting::{Appended, Posting};
pub(super) use self::publisher::Publisher;
use super::readiness::Destination;
use super::{Duties, Engine};
use crate::engine::{PARTING_TIME, has_passed};
use crate::error::{Error, Result};
use crate::link::{LinkId, Stage};
use crate::message::outgoing::Plain;
use crate::message::{Buffer, Filter, Notice};
use crate::notices::{Notices, Run};
use crate::protocol::{Change, Role};
use crate::received::Body;
use crate::retained::Snapshot;
use crate::routing::routes::Recipient;
use crate::stall::{Attempt, Stall};
use crate::wire::{self, kind};

impl Engine {
    /// Gives a notice or an event to each receiver that still lacks it and has room.
    #[inline(always)]
    pub fn post(&mut self, posting: &mut Posting<'_>) -> Attempt<()> {
        self.prepare_to_post();
        self.publisher.attempt(&mut self.router, posting)
    }

    /// See [`Publisher::append`]. Unless that is done, follow with [`post`](Self::post).
    #[inline(always)]
    pub fn append(&mut self, event: &str, plain: Plain<'_>) -> Appended {
        self.prepare_to_post();
        self.publisher.append(&mut self.router, event, plain)
    }

    #[inline(always)]
    fn prepare_to_post(&mut self) {
        // After an idle spell there may be a new supervisor, with new subscribers.
        self.tick_by_the_clock();
        if self.publisher.take_expects_credit() || self.remote.is_signalled() {
            self.poll(Duties::default());
        }
    }

    /// For a posting that has found no room, and will be waited for without a time limit while only
    /// `duties` are done. Counts it as missed where nobody but this endpoint could make room.
    #[cold]
    pub fn give_up_on_self(
        &mut self,
        posting: &mut Posting<'_>,
        duties: Duties,
        stall: Stall,
    ) -> Attempt<()> {
        let me = self.id();
        let is_hopeless = |engine: &mut Self, to: &Recipient| match &to.service {
            None => to.peer == me && !duties.notices,
            Some(service) => engine.waits_for_itself(service, duties),
        };
        if !posting.pending().iter().any(|to| is_hopeless(self, to)) {
            return Err(stall);
        }
        // What has been taken already may not have been credited yet.
        self.update();
        let why = match self.post(posting) {
            Err(Stall::Full(why)) => why,
            other => return other,
        };
        let pending = std::mem::take(&mut posting.progress().pending);
        for to in pending {
            if is_hopeless(self, &to) {
                posting.miss(to.peer, why.into_deadlock(""));
            } else {
                posting.progress().pending.push(to);
            }
        }
        self.post(posting)
    }

    /// The user has given up on a posting for want of room, and is to hear when there is some.
    pub fn await_room_for(&mut self, posting: &Posting<'_>) {
        for recipient in posting.pending() {
            match &recipient.service {
                Some(service) => self.await_room_at(service, true),
                None => {
                    let link = self.router.links.to(recipient.peer).unwrap_or(recipient.link);
                    self.readiness.await_room(Destination::Flow(link, recipient.id));
                }
            }
        }
    }

    /// A buffer that the present subscribers of `event` can all read in place.
    pub fn borrow_event(&mut self, event: &str, len: usize) -> Attempt<Buffer> {
        self.poll(Duties::default());
        self.publisher.borrow(&mut self.router, event, len)
    }

    /// Starts keeping the events of a subscription that is still to be registered.
    pub fn open_subscription(&mut self, pattern: &str) -> Result<u32> {
        self.inbox.subscribe(pattern)
    }

    /// See [`Inbox::put_retained`].
    pub fn put_retained(&mut self, id: u32, snapshot: Snapshot) {
        self.inbox.put_retained(&mut self.router, id, snapshot);
    }

    /// Discards a subscription's events, and releases its posters. The supervisor is still to be told.
    pub fn close_subscription(&mut self, id: u32) -> Result<()> {
        self.inbox.unsubscribe(&mut self.router, id)
    }

    /// Ends a subscription without waiting for the supervisor.
    pub fn drop_subscription(&mut self, id: u32) {
        _ = self.close_subscription(id);
        self.router.change_without_answer(Change::Unsubscribe { id });
    }

    /// Starts or stops keeping notices. Returns whether that is a change, which is to be registered.
    pub fn listen(&mut self, listens: bool) -> bool {
        self.inbox.listen(&mut self.router, listens)
    }

    #[inline(never)]
    pub(super) fn notice_arrived(
        &mut self,
        link: LinkId,
        head: Head,
        body: Body,
    ) -> Result<(), Corrupt> {
        self.waiting.pace.found();
        self.inbox.arrived(&mut self.router, (link, head.id), body, (None, head.arg))
    }

    /// Acts on a frame by which a poster says how to read its events.
    pub(super) fn poster_spoke(&mut self, link: LinkId, head: Head) -> Result<(), Corrupt> {
        match head.kind {
            kind::WATCH_FLOW => self.inbox.watch(&mut self.router, link, head.id),
            kind::EPOCH => self.inbox.set_epoch(&self.router, link, head.id),
            kind::LOG_SYNC => self.read_log(link, wire::position(head))?,
            kind::LOG_END => {
                self.read_log(link, wire::position(head))?;
                self.router.links[link].finish_log();
            }
            _ => self.router.links[link].obey(head)?,
        }
        Ok(())
    }

    /// Takes what is new in a link's log, unless its lane comes first.
    #[inline(never)]
    pub(super) fn poll_log(&mut self, link: LinkId) {
        if let Some(tail) = self.router.links[link].log_tail()
            && let Err(cause) = self.read_log(link, tail)
        {
            self.router.links[link].fail(cause.into());
        }
    }

    fn read_log(&mut self, link: LinkId, until: u64) -> Result<(), Corrupt> {
        let mut run = Run::new();
        let (flow, epoch) = self.router.links[link].read_log(until, &mut run.bytes)?;
        run.epoch = epoch;
        let count = self.inbox.run_arrived(&mut self.router, (link, flow), run)?;
        self.waiting.pace.found_many(count);
        Ok(())
    }

    /// Takes the oldest notice or event that `filter` picks out.
    #[inline(always)]
    pub fn receive(&mut self, filter: Filter) -> Attempt<Notice> {
        self.inbox.take(&mut self.router, filter)?.ok_or(Stall::Pending)
    }

    /// Takes all the notices and events that `filter` picks out, if there are any.
    pub fn receive_many(&mut self, filter: Filter) -> Attempt<Notices> {
        let all = self.inbox.take_all(&mut self.router, filter)?;
        if all.is_empty() { Err(Stall::Pending) } else { Ok(all) }
    }

    /// Takes every notice or event that `filter` picks out and that was sent before now. Also says
    /// whether a shortage may be keeping some back.
    #[cold]
    pub fn receive_all_sent(&mut self, filter: Filter) -> Result<(Notices, bool)> {
        self.read_all_sent();
        Ok((self.inbox.take_all(&mut self.router, filter)?, self.router.is_short()))
    }

    fn read_all_sent(&mut self) {
        while self.read_control() && self.router.control.has_unread() {}
        // A sender in the middle of a batch has not woken this endpoint.
        for id in self.router.links.ids(Role::Acceptor) {
            let link = &self.router.links[id];
            if link.stage == Stage::Open && (link.has_message() || !link.is_greeted()) {
                self.router.links.reported(id, false);
            }
        }
        self.read_links_by_age();
    }

    /// For a receiver that has been asked to leave. Fails unless a flow that it `picks` holds a
    /// notice that had come when this was first asked, so that no sender can keep it for ever.
    #[cold]
    pub fn check_notices_owed(&mut self, picks: impl Fn(u32) -> bool) -> Result<()> {
        if !self.inbox.has_cutoff() {
            // Links that cannot be read yet may carry more.
            let patience = self.router.admission.leave() + PARTING_TIME.as_nanos() as u64;
            if self.router.is_short() && !has_passed(patience) {
                return Ok(());
            }
            self.update();
            self.read_all_sent();
        }
        if self.inbox.owes(picks) { Ok(()) } else { Err(Error::stopping()) }
    }

    /// How many of the notices that `filter` picks out their senders have dropped.
    pub fn dropped(&mut self, filter: Filter) -> u64 {
        self.update();
        self.inbox.dropped(&self.router, filter)
    }

    /// The oldest event of a subscription, or with `None` the oldest notice. If there is none, has
    /// `waker` woken by the next.
    #[cfg(feature = "tokio")]
    pub fn receive_or_wake(
        &mut self,
        flow: Option<u32>,
        waker: &std::task::Waker,
    ) -> Attempt<Notice> {
        let notice = self.inbox.take_of(&mut self.router, flow);
        notice.ok_or(Stall::Pending).inspect_err(|_| self.inbox.wake_on_arrival(flow, waker))
    }

    /// As [`receive_or_wake`](Self::receive_or_wake), for all that have come.
    #[cfg(feature = "tokio")]
    pub fn receive_many_or_wake(
        &mut self,
        flow: Option<u32>,
        waker: &std::task::Waker,
    ) -> Attempt<Notices> {
        let all = Some(self.inbox.take_all_of(&mut self.router, flow)).filter(|it| !it.is_empty());
        all.ok_or(Stall::Pending).inspect_err(|_| self.inbox.wake_on_arrival(flow, waker))
    }

    /// Stops keeping notices, without waiting for the supervisor.
    #[cfg(feature = "tokio")]
    pub fn drop_notices(&mut self) {
        self.listen(false);
        self.router.change_without_answer(Change::Listen(false));
    }
}
