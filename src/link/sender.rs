//! Everything that one side of a link needs to send on its message lane and to wake the peer.

use std::collections::VecDeque;
use std::sync::Arc;

use ringbus_ipc::Corrupt;
use ringbus_ipc::bell::{self, Ringer};
use ringbus_ipc::layout::READ;
use ringbus_ipc::ring::{self, Head};
use ringbus_ipc::segment::View;
use ringbus_ipc::socket::Socket;

use super::lane::Lane;
use super::packet::{self, tag};
use super::store::Store;
use crate::crash::{self, Point};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::hint::out_of_line;
use crate::message::outgoing::{MAX_REASON, OwnedMessage, Plain};
use crate::message::{Buffer, Message};
use crate::protocol::LinkTerms;
use crate::stall::{Attempt, Backpressure, Stall};
use crate::wire::{self, Capabilities, kind, payload};

/// A peer that provokes this many signals without reading one is not following the protocol.
const MAX_UNREAD_SIGNALS: u32 = 1 << 18;
/// The private memory that a link's waiting answers may take, unless `link_memory` is more.
const MAX_HELD_BACK: usize = 128 << 20;

/// A request that the peer read its lane and give back the buffers that it has finished with.
#[derive(Debug, Clone, Copy)]
struct Probe {
    /// Where its frame ends.
    position: u64,
    /// How many pooled bodies had been sent before it.
    placed: u64,
    answered: bool,
}

#[derive(Debug)]
pub(crate) struct Sender {
    pub(super) lane: Lane,
    pub(super) store: Store,
    socket: Arc<Socket>,
    /// The peer's first segment, once it has come.
    pub(super) peer: Option<View>,
    /// Whether the peer knows headers, once it or the supervisor has said.
    pub(super) takes_headers: Option<bool>,
    ringer: Ringer,
    /// Whether the kernel will fence this process for a peer that asks it to.
    pub(super) is_registered: bool,
    /// The position and length of each pooled body that may be unread, and the sum of those.
    pooled: VecDeque<(u64, usize)>,
    pooled_bytes: usize,
    /// How many unread bytes keep further calls from being started.
    reply_window: usize,
    memory: usize,
    /// Answers that wait for shared memory, and the sum of their bodies. No call is started meanwhile.
    held_back: VecDeque<(Head, OwnedMessage)>,
    held_bytes: usize,
    probe: Option<Probe>,
    unread_signals: u32,
    /// The position at which to read the peer's cursor again.
    refresh_at: u64,
    gone: bool,
    /// Why the link cannot go on. The endpoint closes it when it sees this.
    pub(super) broken: Option<Error>,
}

impl Sender {
    pub(super) fn new(lane: Lane, store: Store, socket: Arc<Socket>, terms: &LinkTerms) -> Self {
        Self {
            lane,
            store,
            socket,
            peer: None,
            takes_headers: None,
            ringer: Ringer::default(),
            is_registered: false,
            pooled: VecDeque::new(),
            pooled_bytes: 0,
            reply_window: terms.window_bytes.min(terms.memory / 4),
            memory: terms.memory,
            held_back: VecDeque::new(),
            held_bytes: 0,
            probe: None,
            unread_signals: 0,
            refresh_at: 0,
            gone: false,
            broken: None,
        }
    }

    pub(super) fn learn(&mut self, peer: Capabilities) {
        self.takes_headers = Some(peer.contains(Capabilities::HEADERS));
    }

    /// Commits a message that has passed its check. Follow with [`wake`](Self::wake).
    #[inline(always)]
    pub fn post(&mut self, head: Head, message: &Message<'_>) -> Attempt<()> {
        match payload::write(&mut self.lane.writer, head, message) {
            Some(_) => Ok(()),
            None => out_of_line(move || self.make_room_and_post(head, message)),
        }
    }

    /// Makes room in the ring, puts a pooled body in its buffer, and keeps headers from an older peer.
    fn make_room_and_post(&mut self, head: Head, message: &Message<'_>) -> Attempt<()> {
        if !message.all_headers().is_empty()
            && !self.takes_headers.ok_or(Backpressure::Unaccepted)?
        {
            return self.post_without_headers(head, message);
        }
        let placed =
            self.reserve(payload::len(message), true).and_then(|()| self.store.place(message));
        let pooled = placed.map_err(|error| self.shortage(error))?;
        let position = self.lane.write_reserved(head, message, pooled);
        if pooled.is_some() {
            self.pooled.push_back((position, message.len));
            self.pooled_bytes += message.len;
        }
        Ok(())
    }

    #[cold]
    fn post_without_headers(&mut self, head: Head, message: &Message<'_>) -> Attempt<()> {
        self.make_room_and_post(head, &message.without_headers())
    }

    fn reserve(&mut self, payload: usize, can_wait: bool) -> Result<()> {
        if self.lane.writer.fits(payload) {
            return Ok(());
        }
        self.refresh();
        self.lane.make_room(payload, can_wait)
    }

    /// Decides whether a lack of shared memory is worth waiting out. It is, until the peer has read
    /// everything and given back what it can.
    #[cold]
    pub(super) fn shortage(&mut self, error: Error) -> Stall {
        self.refresh();
        let backed_up = self.lane.is_backed_up();
        if error.kind() != ErrorKind::Limit || self.gone || !(backed_up || self.store.has_leases())
        {
            return error.into();
        }
        let placed = self.store.placed();
        match self.probe {
            Some(Probe { answered: false, .. }) => {}
            Some(probe) if probe.placed == placed && !backed_up => {
                self.probe = None;
                return error.into();
            }
            _ => {
                self.signal(wire::head(kind::WANT_ROOM, 0, 0));
                self.wake();
                self.probe = Some(Probe { position: self.position(), placed, answered: false });
            }
        }
        Backpressure::Setting("link_memory", self.memory).into()
    }

    /// The peer has answered a request for room.
    pub(super) fn room_came(&mut self) {
        if self.probe.is_some() {
            self.refresh();
        }
        if let Some(probe) = &mut self.probe {
            probe.answered |= self.lane.writer.reclaimed() >= probe.position;
        }
        let mut waiting = std::mem::take(&mut self.held_back);
        while self.held_back.is_empty()
            && let Some((head, answer)) = waiting.pop_front()
        {
            let answer = answer.message();
            self.held_bytes -= answer.len;
            _ = self.answer(head, &answer);
        }
        self.held_back.append(&mut waiting);
    }

    /// Sends a reply, a failure or a forward that has passed its check, and wakes the caller. One
    /// that must wait for memory is sent later. If it cannot be sent, the caller is told why.
    #[inline(always)]
    pub fn answer(&mut self, head: Head, message: &Message<'_>) -> Result<()> {
        if self.held_back.is_empty()
            && payload::write(&mut self.lane.writer, head, message).is_some()
        {
            self.wake();
            return Ok(());
        }
        out_of_line(move || self.make_room_and_answer(head, message))
    }

    /// The same, if a plain answer can go at once.
    #[inline(always)]
    pub fn answer_plain(&mut self, head: Head, plain: Plain<'_>) -> Option<()> {
        self.held_back.is_empty().then_some(())?;
        payload::write_plain(&mut self.lane.writer, head, plain)?;
        self.wake();
        Some(())
    }

    fn make_room_and_answer(&mut self, head: Head, message: &Message<'_>) -> Result<()> {
        let sent = match self.held_back.is_empty().then(|| self.make_room_and_post(head, message)) {
            Some(Ok(())) => Ok(()),
            Some(Err(Stall::Failed(error))) => Err(error),
            _ if self.held_bytes + message.len > self.memory.max(MAX_HELD_BACK) => {
                let what = "the caller has left too many answers unread";
                Err(Error::limit(what, "link_memory", self.memory))
            }
            _ => {
                self.held_bytes += message.len;
                self.held_back.push_back((head, OwnedMessage::of(message)));
                return Ok(());
            }
        };
        sent.inspect(|()| self.wake()).inspect_err(|it| self.fault(head.id, it, Outcome::Unknown))
    }

    pub(super) fn holds_answers(&self) -> bool {
        !self.held_back.is_empty()
    }

    /// Ends a call with an error. A call must end, so a failure to say so breaks the link.
    #[cold]
    pub fn fault(&mut self, call: u32, error: &Error, outcome: Outcome) {
        let head = wire::head(kind::FAULT, call, wire::pack_fault(error.kind(), outcome));
        let text = &error.message()[..error.message().floor_char_boundary(MAX_REASON)];
        let message = Message::default().reason(text);
        match self.post(head, &message) {
            Ok(()) => self.wake(),
            Err(Stall::Failed(error)) => self.fail(error),
            Err(_) => self.held_back.push_back((head, OwnedMessage::of(&message))),
        }
    }

    /// See [`Lane::prepare_next`].
    #[inline(always)]
    pub fn prepare_next(&mut self, streaming: bool, last: usize) {
        let (is_registered, peer) = (self.is_registered, &self.peer);
        let is_spared = || is_registered && peer.as_ref().is_some_and(bell::is_polling);
        self.lane.prepare_next(streaming, last, is_spared);
    }

    /// Whether the peer is polling, so that what is committed needs no fence.
    #[inline(always)]
    pub(super) fn is_spared(&self) -> bool {
        self.is_registered && self.peer.as_ref().is_some_and(bell::is_polling)
    }

    /// Commits a frame with no payload. The protocol depends on these, so a failure breaks the link.
    pub fn signal(&mut self, head: Head) {
        self.unread_signals += 1;
        match self.reserve(0, false) {
            Ok(()) if self.unread_signals > MAX_UNREAD_SIGNALS => {
                self.fail(Corrupt("it keeps asking, and never reads the answers").into());
            }
            Ok(()) => _ = self.lane.writer.push(head, 0, |_| {}),
            Err(error) => self.fail(error),
        }
    }

    fn fail(&mut self, error: Error) {
        self.broken.get_or_insert(error);
    }

    #[inline(always)]
    pub fn is_broken(&self) -> bool {
        self.broken.is_some()
    }

    /// Wakes the peer if it is asleep.
    #[inline(always)]
    pub fn wake(&mut self) {
        crash::reached(Point::Committed);
        // A peer that has not greeted us has yet to take its first look.
        if !self.is_spared() && self.peer.as_ref().is_some_and(|it| self.ringer.must_ring(it)) {
            self.ring();
        }
        // Here the cache miss overlaps the peer's work. Before a frame, it would delay that.
        if self.lane.writer.position() >= self.refresh_at {
            self.keep_up();
        }
    }

    #[inline(never)]
    fn keep_up(&mut self) {
        self.refresh();
        self.lane.widen_if_hot();
    }

    #[cold]
    fn ring(&mut self) {
        match packet::send(&self.socket, tag::BELL, 0, None) {
            Ok(open) => self.gone |= !open,
            Err(error) => self.fail(error),
        }
    }

    /// Whether a [`wake`](Self::wake) has found the peer gone.
    #[inline(always)]
    pub fn is_gone(&self) -> bool {
        self.gone
    }

    /// Whether the last [`wake`](Self::wake) found that the peer takes no more requests.
    #[inline(always)]
    pub(super) fn saw_closed(&self) -> bool {
        self.gone || self.ringer.saw_closed()
    }

    /// Asks the kernel whether the peer has gone.
    pub fn has_hung_up(&self) -> bool {
        self.gone || self.socket.has_hung_up()
    }

    #[inline(never)]
    fn refresh(&mut self) {
        let Some(peer) = &self.peer else { return };
        let cursor = ring::cursor(peer, READ);
        if cursor > self.lane.writer.reclaimed() {
            self.unread_signals = 0;
        }
        if let Err(cause) = self.lane.reclaim(cursor) {
            return self.fail(cause.into());
        }
        while let Some((_, len)) = self.pooled.pop_front_if(|(position, _)| *position < cursor) {
            self.pooled_bytes -= len;
        }
        self.refresh_at = self.lane.writer.position() + self.lane.writer.capacity() as u64 / 2;
    }

    /// Whether the peer has left too much unread to be given more replies.
    pub(super) fn is_behind(&mut self) -> bool {
        self.may_be_behind() && {
            self.refresh();
            self.may_be_behind()
        }
    }

    /// The same, as far as is known without reading the peer's cursor.
    #[inline(always)]
    pub(super) fn may_be_behind(&self) -> bool {
        self.holds_answers() || self.lane.unread() + self.pooled_bytes >= self.reply_window
    }

    pub fn borrow(&mut self, len: usize) -> Result<Buffer> {
        self.store.lend(len).map(Buffer::new)
    }

    /// A buffer for an answer, which cannot wait. While earlier answers take up the shared memory,
    /// it is a private one, and is copied when it is sent.
    pub fn borrow_for_answer(&mut self, len: usize) -> Result<Buffer> {
        self.borrow(len).or_else(|error| match self.shortage(error) {
            Stall::Failed(error) => Err(error),
            _ => Ok(Buffer::private(len)),
        })
    }

    pub(super) fn position(&self) -> u64 {
        self.lane.writer.position()
    }

    pub(super) fn holds_extra_memory(&self) -> bool {
        self.lane.holds_extra_memory() || self.store.holds_extra_memory()
    }

    pub(super) fn trim(&mut self) {
        self.refresh();
        self.lane.trim();
        self.store.trim();
    }
}
