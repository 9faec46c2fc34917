//! What only the opener of a link does: send requests within a window, and take them back.

use std::sync::Arc;

use ringbus_ipc::layout::{CONTENTS, HEADER};
use ringbus_ipc::ring::Head;
use ringbus_ipc::{Corrupt, clock};

use super::queue::{Queue, Ticket, Unstarted, Written};
use super::wire::{self, Plain, Shape, kind};
use super::{Link, Stage};
use crate::error::Result;
use crate::memory::counters::CounterPages;
use crate::message::Message;
use crate::protocol::counters::link::{COUNT, FOR_WINDOW, SUBJECT, WAITING};

/// Where an acceptor's page says how many handlers it is running.
pub(super) const BUSY: usize = CONTENTS;

/// How long a sender that has asked for room waits before it first looks for itself.
const PATIENCE: u64 = 1_000_000;

/// Why there is no room.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Jam {
    /// The setting with this name and value.
    Setting(&'static str, usize),
    Paused,
    /// No instance offers the service yet, and the supervisor is starting one.
    Starting,
    /// No instance has started the conversation.
    Unstarted,
}

pub(crate) struct Opener<'a>(pub(super) &'a mut Link);

#[cold]
#[inline(never)]
fn not_opened() -> ! {
    unreachable!("only opened links are used as openers")
}

impl Opener<'_> {
    #[inline(always)]
    fn queue(&mut self) -> &mut Queue {
        self.0.queue.as_mut().unwrap_or_else(|| not_opened())
    }

    /// Reads how far the acceptor has got, which costs a cache miss on both sides.
    #[inline(never)]
    fn refresh(&mut self) {
        let link = &mut *self.0;
        if let (Some(queue), Some(peer)) = (&mut link.queue, &link.receiver.peer)
            && let Err(cause) = queue.refresh(peer)
        {
            link.fail(cause.into());
        }
    }

    /// The requests that the acceptor has not taken.
    pub fn waiting(&mut self) -> usize {
        if self.queue().len() > 0 {
            self.refresh();
        }
        self.queue().len()
    }

    /// The position and the ticket of each request that may be waiting, oldest first.
    pub fn tickets(&mut self) -> impl Iterator<Item = (u64, Ticket)> {
        self.queue().tickets()
    }

    /// Whether the acceptor is in a handler, or for some other reason has not accepted the link.
    #[inline(always)]
    pub fn is_busy(&self) -> bool {
        self.0.receiver.load.as_ref().is_none_or(|page| page.load(BUSY) != 0)
    }

    /// Whether the acceptor is known to take no more requests.
    pub fn is_closed(&mut self) -> bool {
        self.0.stage != Stage::Open || self.0.outlet.grip().saw_closed()
    }

    /// Whether `message` lies in this link's pool, and so can go here without a copy.
    pub fn owns(&mut self, message: &Message<'_>) -> bool {
        self.0.outlet.grip().store.owns(message)
    }

    #[inline(always)]
    pub fn room(&mut self, window: usize) -> Result<(), Jam> {
        let (bytes, queue) = (self.0.terms.window_bytes, self.queue());
        if queue.len() < window && queue.bytes() < bytes { Ok(()) } else { self.find_room(window) }
    }

    #[inline(never)]
    fn find_room(&mut self, window: usize) -> Result<(), Jam> {
        self.refresh();
        let (bytes, queue) = (self.0.terms.window_bytes, self.queue());
        match queue.len() {
            0 => Ok(()),
            len if len >= window => Err(Jam::Setting("window", window)),
            _ if queue.bytes() >= bytes => Err(Jam::Setting("window_bytes", bytes)),
            _ => Ok(()),
        }
    }

    /// Whether the acceptor is known to have nothing of ours, and to be in no handler.
    #[inline(always)]
    pub fn is_idle(&mut self) -> bool {
        self.0.users == 0 && self.queue().len() == 0 && !self.is_busy()
    }

    /// Asks to hear when half of what is waiting has been taken, so that a fast sender is not
    /// woken for each request. If that has been asked already, asks to hear of the next one.
    /// Returns when to ask again.
    #[must_use]
    pub fn ask_for_room(&mut self) -> u64 {
        let index =
            if self.0.asked.is_none() { self.queue().len().saturating_sub(1) / 2 } else { 0 };
        self.0.record.set(WAITING, FOR_WINDOW);
        self.ask_about(index)
    }

    /// Asks to hear when everything has been taken. Returns when to ask again.
    #[must_use]
    pub fn ask_about_all(&mut self) -> u64 {
        let last = self.queue().len().saturating_sub(1);
        self.ask_about(last)
    }

    /// The question can cross with the acceptor's taking that request, and then lies unread until
    /// the handler returns. So the asker also looks for itself, ever more rarely.
    fn ask_about(&mut self, index: usize) -> u64 {
        let now = clock::now();
        if let Some(end) = self.queue().end_of(index)
            && self.0.asked.is_none_or(|asked| end < asked)
        {
            (self.0.asked, self.0.asked_at) = (Some(end), now);
            self.0.signal(wire::head_with_position(kind::WANT_ROOM, end));
        }
        now + (now - self.0.asked_at).max(PATIENCE)
    }

    /// Commits a request that has passed its check, and returns its position.
    #[inline]
    pub fn request(&mut self, ticket: Ticket, service: u32, message: &Message<'_>) -> Result<u64> {
        let written = self.write(wire::head(ticket.kind, ticket.call, service), message)?;
        self.note(ticket, written);
        self.aim_at(service);
        Ok(written.position)
    }

    /// The first half of [`request`](Self::request).
    #[inline]
    pub fn write(&mut self, head: Head, message: &Message<'_>) -> Result<Written> {
        self.0.return_buffers();
        let shape = Shape::of(message);
        if !self.queue().lane.writer.fits(shape.len) {
            self.refresh();
            self.queue().lane.make_room(shape.len)?;
        }
        let pooled =
            if shape.is_pooled() { Some(self.0.outlet.grip().store.place(message)?) } else { None };
        let position = wire::write(&mut self.queue().lane.writer, head, shape, message, pooled);
        self.0.record.add(COUNT, 1);
        let pooled = pooled.map(|pooled| (pooled.lease, pooled.len));
        Ok(Written { position, end: self.queue().lane.writer.position(), pooled })
    }

    /// As [`write`](Self::write) for a plain message, if there is room in the ring as it is.
    #[inline(always)]
    pub fn try_write(&mut self, head: Head, plain: Plain<'_>) -> Option<Written> {
        self.0.return_buffers();
        let position = wire::try_write(&mut self.queue().lane.writer, head, plain)?;
        let end = self.queue().lane.writer.position();
        self.0.record.add(COUNT, 1);
        Some(Written { position, end, pooled: None })
    }

    /// The second half of [`request`](Self::request).
    #[inline(always)]
    pub fn note(&mut self, ticket: Ticket, written: Written) {
        self.queue().note(ticket, written);
    }

    /// Prepares for a stream of requests.
    #[inline(always)]
    pub fn expect_stream(&mut self) {
        self.queue().lane.expect_stream();
    }

    /// Prepares for one more request like the one that was last written.
    #[inline(always)]
    pub fn expect_another(&mut self, written: Written) {
        self.queue().lane.expect_another((written.end - written.position) as usize - HEADER);
    }

    /// Shows in the counters which service the requests on this link are for.
    #[inline]
    pub fn aim_at(&mut self, service: u32) {
        self.0.record.set(SUBJECT, service.into());
    }

    /// Wakes the acceptor for what has been committed. Returns false if it may not take that.
    #[inline(always)]
    pub fn wake(&mut self) -> bool {
        if !self.0.is_greeted() {
            self.0.read_socket(|_| false);
        }
        // An opener has no tokens, so its sender is never shared.
        let Some(sender) = self.0.outlet.unshared() else { not_opened() };
        sender.wake();
        let closed = sender.saw_closed();
        if sender.is_broken() {
            self.0.fail_for_sender();
        }
        !closed && self.0.stage == Stage::Open
    }

    /// Whether a [`wake`](Self::wake) has found the acceptor gone.
    #[inline]
    pub fn is_gone(&mut self) -> bool {
        self.0.stage != Stage::Open || self.0.outlet.grip().is_gone()
    }

    /// Notes that the request at `position` has been answered.
    #[inline(always)]
    pub fn answered(&mut self, position: u64) {
        self.queue().taken(position);
    }

    /// Notes that the request that was last written has been answered.
    #[inline(always)]
    pub fn answered_last(&mut self, written: Written) {
        self.queue().all_taken(written);
    }

    fn recall(&mut self, position: u64) -> bool {
        let Link { queue, receiver, fault, .. } = &mut *self.0;
        let mut read = Ok(());
        let recalled = queue.as_mut().unwrap_or_else(|| not_opened()).recall(position, || {
            if receiver.peer.is_none() && fault.is_none() {
                read = receiver.read_socket(|_| false);
            }
            receiver.peer.clone()
        });
        self.0.checked(read);
        // If its segment could not be read, there is no telling how far it has got.
        recalled && (self.0.is_greeted() || self.0.fault.is_none())
    }

    /// Returns true if the request at `position` will now never be started.
    pub fn cancel(&mut self, position: u64) -> bool {
        let recalled = self.recall(position);
        if recalled {
            self.queue().void(position);
        }
        recalled
    }

    /// Takes back the request at `position`, unless it may have been started.
    pub fn take_back(&mut self, position: u64) -> Option<Unstarted> {
        self.recall(position).then_some(())?;
        let link = &mut *self.0;
        link.queue.as_mut()?.retrieve(position, &link.outlet.grip().store)
    }

    /// Takes back every request that has not been started, oldest first.
    pub fn take_back_all(&mut self) -> Vec<Unstarted> {
        let positions: Vec<_> = self.tickets().map(|(position, _)| position).collect();
        positions.into_iter().filter_map(|position| self.take_back(position)).collect()
    }

    /// The acceptor has sent back the request at `position`. Gives nothing if it was taken back.
    pub fn returned(&mut self, position: u64) -> Result<Option<Unstarted>, Corrupt> {
        let link = &mut *self.0;
        link.queue
            .as_mut()
            .unwrap_or_else(|| not_opened())
            .returned(position, &mut link.outlet.grip().store)
    }

    /// Counts a notice that was dropped, where the acceptor can read it.
    pub fn count_drop(&mut self, flow: u32, counter_pages: &Arc<CounterPages>) -> Result<()> {
        self.0.tally.count(flow, counter_pages, self.0.peer.id)
    }

    pub fn forget_drops(&mut self, flow: u32) {
        self.0.tally.forget(flow);
    }

    pub(super) fn trim(&mut self) {
        self.refresh();
        self.queue().trim();
    }
}
