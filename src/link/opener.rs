//! What only the opener of a link does: send requests within a window, and take them back.

use std::cell::OnceCell;
use std::sync::Arc;

use ringbus_ipc::layout::CONTENTS;
use ringbus_ipc::ring::Head;
use ringbus_ipc::{Corrupt, clock, membarrier};

use super::requests::{Requests, Ticket, Unstarted};
use super::{Link, Stage};
use crate::error::{Error, ErrorKind, Result};
use crate::hint::out_of_line;
use crate::memory::counters::CounterPages;
use crate::message::Message;
use crate::message::outgoing::Plain;
use crate::protocol::counters::link::{COUNT, FOR_WINDOW, SUBJECT, WAITING};
use crate::stall::{Backpressure, Stall};
use crate::wire::{self, kind, payload};

/// Where an acceptor's page says how many handlers it is running.
pub(super) const BUSY: usize = CONTENTS;
/// How long a sender that has asked for room waits before it first looks for itself.
const FIRST_RECHECK: u64 = 1_000_000;
/// How often a sender that waits for the acceptor's greeting looks for it unasked.
const GREETING_RECHECK: u64 = 100_000_000;

pub(crate) struct Opener<'a>(pub(super) &'a mut Link);

#[inline(always)]
fn opened(requests: &mut Option<Requests>) -> &mut Requests {
    requests.as_mut().expect("only opened links are used as openers")
}

impl Opener<'_> {
    #[inline(always)]
    fn requests(&mut self) -> &mut Requests {
        opened(&mut self.0.requests)
    }

    /// Reads how far the acceptor has got, which costs a cache miss on both sides.
    #[inline(never)]
    fn refresh(&mut self) {
        let link = &mut *self.0;
        if let (Some(requests), Some(peer)) = (&mut link.requests, &link.receiver.peer)
            && let Err(cause) = requests.refresh(peer)
        {
            link.fail(cause.into());
        }
    }

    /// The requests that the acceptor has not taken.
    pub fn waiting(&mut self) -> usize {
        if self.requests().is_all_answered() {
            return 0;
        }
        self.refresh();
        self.requests().len()
    }

    /// The position and the ticket of each request that may be waiting, oldest first.
    pub fn tickets(&mut self) -> impl Iterator<Item = (u64, Ticket)> {
        self.requests().tickets()
    }

    /// Whether the link has carried nothing but requests that have been taken back.
    pub fn is_empty(&mut self) -> bool {
        self.tickets().next().is_none() && self.0.sender.with(|sender| sender.position()) == 0
    }

    /// Whether the acceptor is in a handler, or for some other reason has not accepted the link.
    #[inline(always)]
    pub fn is_busy(&self) -> bool {
        self.0.receiver.load.as_ref().is_none_or(|page| page.load(BUSY) != 0)
    }

    /// Whether the acceptor is known to take no more requests.
    pub fn is_closed(&mut self) -> bool {
        self.0.stage != Stage::Open || self.0.sender.with(|sender| sender.saw_closed())
    }

    /// Whether the acceptor is known to be too old for headers.
    pub fn refuses_headers(&mut self) -> bool {
        self.0.sender.with(|sender| sender.takes_headers) == Some(false)
    }

    /// Whether `message` lies in this link's pool, and so can go here without a copy.
    pub fn owns(&mut self, message: &Message<'_>) -> bool {
        self.0.sender.with(|sender| sender.store.owns(message))
    }

    #[inline(always)]
    pub fn room(&mut self, window: usize) -> Result<(), Backpressure> {
        let (bytes, requests) = (self.0.terms.window_bytes, self.requests());
        let has_room = requests.len() < window && requests.bytes() < bytes;
        if has_room { Ok(()) } else { Opener(self.0).find_room(window) }
    }

    #[inline(never)]
    fn find_room(mut self, window: usize) -> Result<(), Backpressure> {
        let bytes = self.0.terms.window_bytes;
        match self.waiting() {
            0 => Ok(()),
            len if len >= window => Err(Backpressure::Setting("window", window)),
            _ if self.requests().bytes() >= bytes => {
                Err(Backpressure::Setting("window_bytes", bytes))
            }
            _ => Ok(()),
        }
    }

    /// Whether the acceptor is known to have nothing of ours, and to be in no handler.
    #[inline(always)]
    pub fn is_idle(&mut self) -> bool {
        self.0.calls == 0 && self.requests().is_all_answered() && !self.is_busy()
    }

    /// Asks to hear when half of what is waiting has been taken, so that a fast sender is not
    /// woken for each request. If that has been asked already, asks to hear of the next one.
    /// Returns when to ask again.
    #[must_use]
    pub fn ask_for_room(&mut self) -> u64 {
        let half = self.requests().len().saturating_sub(1) / 2;
        self.0.record.set(WAITING, FOR_WINDOW);
        self.ask_about(if self.0.asked.is_none() { half } else { 0 })
    }

    /// Asks to hear when everything has been taken. Returns when to ask again.
    #[must_use]
    pub fn ask_about_all(&mut self) -> u64 {
        let last = self.requests().len().saturating_sub(1);
        self.ask_about(last)
    }

    /// The question can cross with the acceptor's taking that request, and then lies unread until
    /// the handler returns. So the asker also looks for itself, at intervals that double.
    fn ask_about(&mut self, index: usize) -> u64 {
        let now = clock::now();
        if let Some(end) = self.requests().end_of(index)
            && self.0.asked.is_none_or(|asked| end < asked)
        {
            (self.0.asked, self.0.asked_at) = (Some(end), now);
            self.0.signal(wire::head_with_position(kind::WANT_ROOM, end));
        }
        now + self.0.asked.map_or(0, |_| now - self.0.asked_at).max(FIRST_RECHECK)
    }

    /// Commits a request that has passed its check, and returns its position. Follow with
    /// [`wake`](Self::wake), or after an error [`shortage`](Self::shortage).
    #[inline(always)]
    pub fn request(&mut self, ticket: Ticket, service: u32, message: &Message<'_>) -> Result<u64> {
        self.0.return_buffers();
        let head = wire::head(ticket.kind, ticket.call, service);
        let position = match payload::write(&mut self.requests().lane.writer, head, message) {
            Some(position) => {
                self.requests().record(ticket, position, None);
                position
            }
            None => {
                let (mut opener, ticket) = (Opener(self.0), ticket.by_fields());
                out_of_line(move || opener.make_room_and_request(ticket, head, message))?
            }
        };
        self.count_request(service, message.len);
        Ok(position)
    }

    /// As [`request`](Self::request). Gives `None` if the ring has no room as it is.
    #[inline(always)]
    pub fn request_plain(&mut self, ticket: Ticket, service: u32, plain: Plain<'_>) -> Option<u64> {
        self.0.return_buffers();
        let (head, requests) = (wire::head(ticket.kind, ticket.call, service), self.requests());
        let position = payload::write_plain(&mut requests.lane.writer, head, plain)?;
        requests.record(ticket, position, None);
        self.count_request(service, plain.bytes.len());
        Some(position)
    }

    #[inline(always)]
    fn count_request(&mut self, service: u32, len: usize) {
        let Link { requests, sender, .. } = &mut *self.0;
        let requests = opened(requests);
        requests.lane.prepare_next(requests.len() > 1, len, || sender.with(|it| it.is_spared()));
        self.0.record.add(COUNT, 1);
        self.0.record.set(SUBJECT, service.into());
    }

    /// Makes room in the ring, puts a pooled body in its buffer, and keeps headers from an older peer.
    fn make_room_and_request(
        &mut self,
        ticket: Ticket,
        head: Head,
        message: &Message<'_>,
    ) -> Result<u64> {
        if !message.all_headers().is_empty()
            && self.0.sender.with(|sender| sender.takes_headers) != Some(true)
        {
            return self.request_of_older_peer(ticket, head, message);
        }
        let len = payload::len(message);
        if !self.requests().lane.writer.fits(len) {
            self.refresh();
            self.requests().lane.make_room(len, true)?;
        }
        let pooled = self.0.sender.with(|sender| sender.store.place(message))?;
        let position = self.requests().lane.write_reserved(head, message, pooled);
        self.requests().record(ticket, position, pooled.map(|pooled| (pooled.lease, pooled.len)));
        Ok(position)
    }

    /// The peer is not known to take headers. Gives `Full` if only its greeting can tell.
    #[cold]
    fn request_of_older_peer(
        &mut self,
        ticket: Ticket,
        head: Head,
        message: &Message<'_>,
    ) -> Result<u64> {
        if !self.0.is_greeted() {
            self.0.read_socket(|_| false);
        }
        match self.0.sender.with(|sender| sender.takes_headers) {
            Some(true) => return self.make_room_and_request(ticket, head, message),
            None if self.0.may_yet_greet() => return Err(Error::new(ErrorKind::Full, "")),
            Some(false) if message.is_in_transaction() => {
                let why = "the service's program is too old to take part in a transaction";
                return Err(Error::new(ErrorKind::Protocol, why));
            }
            // A peer that has gone without a greeting starts nothing.
            _ => {}
        }
        let position = self.make_room_and_request(ticket, head, &message.without_headers())?;
        self.requests().withhold(position, message.all_headers().into());
        Ok(position)
    }

    /// A message with headers waits for the acceptor's greeting. Brings `recheck_at` forward to when
    /// to try again unasked.
    #[cold]
    pub fn await_greeting(&mut self, recheck_at: &mut u64) {
        self.0.awaits_greeting = true;
        self.0.read_socket(|_| false);
        let delay = if self.0.holds_up_headers() { GREETING_RECHECK } else { 0 };
        *recheck_at = (clock::now() + delay).min(*recheck_at);
    }

    /// Decides whether a lack of shared memory is worth waiting out, since memory comes free as
    /// requests are taken. Brings `recheck_at` forward to when to try again unasked.
    #[cold]
    pub fn shortage(&mut self, error: Error, recheck_at: &mut u64) -> Stall {
        if error.kind() == ErrorKind::Full {
            self.await_greeting(recheck_at);
            return Backpressure::Unaccepted.into();
        }
        if error.kind() != ErrorKind::Limit || self.waiting() == 0 {
            return self.0.send(|sender| sender.shortage(error));
        }
        *recheck_at = self.ask_about_all().min(*recheck_at);
        Backpressure::Setting("link_memory", self.0.terms.memory).into()
    }

    /// Wakes the acceptor for what has been committed. Returns false if it may not take that.
    #[inline(always)]
    pub fn wake(&mut self) -> bool {
        if !self.0.is_greeted() {
            self.0.read_socket(|_| false);
        }
        let closed = self.0.use_sender(
            #[inline(always)]
            |sender| {
                sender.wake();
                sender.saw_closed()
            },
        );
        !closed && self.0.stage == Stage::Open
    }

    /// Whether a [`wake`](Self::wake) has found the acceptor gone.
    pub fn is_gone(&mut self) -> bool {
        self.0.stage != Stage::Open || self.0.sender.with(|sender| sender.is_gone())
    }

    /// Notes that the request at `position` has been answered.
    #[inline(always)]
    pub fn answered(&mut self, position: u64) {
        self.requests().answered(position);
    }

    fn recall(&mut self, position: u64, fence_reader: impl FnOnce()) -> bool {
        let Link { requests, receiver, fault, .. } = &mut *self.0;
        let mut read = Ok(());
        let peer = || {
            if receiver.peer.is_none() && fault.is_none() {
                read = receiver.read_socket(|_| false);
            }
            receiver.peer.clone()
        };
        let recalled = opened(requests).recall(position, peer, fence_reader);
        self.0.checked(read);
        // If its segment could not be read, there is no telling how far it has got.
        recalled && (self.0.is_greeted() || self.0.fault.is_none())
    }

    /// Returns true if the request at `position` will now never be started.
    pub fn cancel(&mut self, position: u64) -> bool {
        let recalled = self.recall(position, membarrier::fence_all);
        if recalled {
            self.requests().void(position);
        }
        recalled
    }

    /// Takes back the request at `position`, unless it may have been started.
    pub fn take_back(&mut self, position: u64) -> Option<Unstarted> {
        self.take_back_with(position, membarrier::fence_all)
    }

    fn take_back_with(&mut self, position: u64, fence_reader: impl FnOnce()) -> Option<Unstarted> {
        self.recall(position, fence_reader).then_some(())?;
        let Link { requests, sender, .. } = &mut *self.0;
        sender.with(|sender| opened(requests).retrieve(position, &sender.store))
    }

    /// Whether the link has ended, and one-way requests are safer in it than recalled.
    ///
    /// After a shortage has ended a link, its acceptor still serves them. A recall would stop one
    /// even when this side cannot tell that it has: the acceptor's segment may never have been mapped,
    /// and its word that it has sent a request back would not be read.
    pub fn keeps_one_way(&self) -> bool {
        let link = &*self.0;
        match &link.fault {
            Some(_) if !link.is_greeted() => true,
            Some(fault) if fault.kind() == ErrorKind::Protocol => false,
            _ => link.stage != Stage::Open && link.is_greeted() && !link.socket.has_hung_up(),
        }
    }

    /// The one-way requests that the acceptor is not known to have taken.
    pub fn count_one_way(&mut self) -> usize {
        self.tickets().filter(|(_, it)| it.kind == kind::SEND).count()
    }

    /// Takes back the requests that have not been started, oldest first, `from` a position on.
    pub fn take_back_from(&mut self, from: u64, only_calls: bool) -> Vec<Unstarted> {
        let is_wanted =
            |&(at, it): &(u64, Ticket)| at >= from && !(only_calls && it.kind == kind::SEND);
        let positions: Vec<_> = self.tickets().filter(is_wanted).map(|(at, _)| at).collect();
        positions.iter().for_each(|&position| self.requests().mark(position));
        let fenced = OnceCell::new();
        let fence_once = || *fenced.get_or_init(membarrier::fence_all);
        positions.into_iter().filter_map(|at| self.take_back_with(at, fence_once)).collect()
    }

    /// The acceptor has sent back the request at `position`. Gives nothing if it was taken back.
    pub fn returned(&mut self, position: u64) -> Result<Option<Unstarted>, Corrupt> {
        let Link { requests, sender, .. } = &mut *self.0;
        sender.with(|sender| opened(requests).returned(position, &mut sender.store))
    }

    /// Counts a notice that was dropped, where the acceptor can read it.
    pub fn count_drop(&mut self, flow: u32, counter_pages: &Arc<CounterPages>) -> Result<()> {
        self.0.drop_counters.count(flow, counter_pages, self.0.peer.id)
    }

    pub fn forget_drops(&mut self, flow: u32) {
        self.0.drop_counters.forget(flow);
    }

    pub(super) fn trim(&mut self) {
        self.refresh();
        self.requests().trim();
    }
}
