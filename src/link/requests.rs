//! An opener's request lane, and its private record of the requests that are still in it.
//!
//! A request stays here until the acceptor has taken it, so that it can go to another instance if
//! this one dies, withdraws the service or stays busy.

use std::collections::BTreeMap;

use ringbus_ipc::Corrupt;
use ringbus_ipc::claim;
use ringbus_ipc::layout::{RELEASED, RETURNED};
use ringbus_ipc::ring;
use ringbus_ipc::segment::View;

use super::lane::Lane;
use super::store::Store;
use crate::error::Result;
use crate::message::outgoing::OwnedMessage;
use crate::message::{Headers, Message};
use crate::received::Body;
use crate::wire::payload;

/// What the layer above must know to send a request again.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ticket {
    pub kind: u8,
    /// How often it has come back unstarted.
    pub moves: u8,
    pub call: u32,
    pub route: u32,
}

impl Ticket {
    /// As [`Frame::by_fields`](ring::Frame::by_fields).
    #[inline(always)]
    pub fn by_fields(self) -> Self {
        Self { call: std::hint::black_box(self.call), ..self }
    }
}

#[derive(Debug, Clone, Copy)]
struct Sent {
    position: u64,
    /// The lane may move to another ring after this, and the acceptor's cursor does not pass that
    /// jump until it takes another request.
    end: u64,
    ticket: Ticket,
    /// The lease and the length of a pooled body.
    pooled: Option<(u32, u32)>,
    /// It has been recalled or returned, and only takes up room.
    void: bool,
}

/// A request that will never be started on the link that it came from.
#[derive(Debug)]
pub(crate) struct Unstarted {
    pub ticket: Ticket,
    pub message: OwnedMessage,
}

#[derive(Debug)]
pub(super) struct Requests {
    pub lane: Lane,
    /// Oldest first, from `head` on. Unlike a deque, this is written in place with no detour
    /// through the stack, which would make each send wait for the last one's cache line.
    sent: Vec<Sent>,
    head: usize,
    pooled_bytes: usize,
    /// The `RETURN` frames that have been read.
    returned: u64,
    /// Answers have shown that every request that starts before this position has been taken.
    answered: u64,
    /// By position, the headers that an older acceptor was not sent. Another instance may take them.
    withheld: BTreeMap<u64, Headers>,
}

impl Requests {
    pub fn new(lane: Lane) -> Self {
        let (sent, withheld) = Default::default();
        Self { lane, sent, head: 0, pooled_bytes: 0, returned: 0, answered: 0, withheld }
    }

    /// The requests that were waiting at the last news from the acceptor.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.sent.len() - self.head
    }

    #[inline(always)]
    pub fn bytes(&self) -> usize {
        self.lane.unread() + self.pooled_bytes
    }

    /// The position and the ticket of each request that may be waiting, oldest first.
    pub fn tickets(&self) -> impl Iterator<Item = (u64, Ticket)> {
        self.sent[self.head..]
            .iter()
            .filter(|sent| !sent.void && sent.position >= self.answered)
            .map(|sent| (sent.position, sent.ticket))
    }

    /// How far the acceptor must get to have taken the request with this index.
    pub fn end_of(&self, index: usize) -> Option<u64> {
        self.sent.get(self.head + index).map(|sent| sent.end)
    }

    /// Whether answers have shown that nothing is waiting.
    #[inline(always)]
    pub fn is_all_answered(&self) -> bool {
        self.sent.last().is_none_or(|last| last.position < self.answered)
    }

    /// Keeps track of the request that has just been written at `position`.
    #[inline(always)]
    pub fn record(&mut self, ticket: Ticket, position: u64, pooled: Option<(u32, u32)>) {
        self.forget_answered();
        self.pooled_bytes += pooled.map_or(0, |(_, len)| len as usize);
        let end = self.lane.writer.position();
        self.sent.push(Sent { position, end, ticket, pooled, void: false });
    }

    /// Keeps the headers that were left out of the request at `position`.
    pub fn withhold(&mut self, position: u64, headers: Headers) {
        self.forget_withheld();
        self.withheld.insert(position, headers);
    }

    fn forget_withheld(&mut self) {
        let oldest = self.sent.get(self.head).map_or(u64::MAX, |sent| sent.position);
        while let Some(taken) = self.withheld.first_entry().filter(|it| *it.key() < oldest) {
            taken.remove();
        }
    }

    /// An answer to the request at `position` shows that all up to it have been taken, without the
    /// cache miss of reading the acceptor's cursor. They are forgotten after the next request has
    /// been sent, while its answer is awaited.
    #[inline(always)]
    pub fn answered(&mut self, position: u64) {
        self.answered = self.answered.max(position + 1);
    }

    #[inline(always)]
    fn forget_answered(&mut self) {
        if let Some(end) = self.forget_before(self.answered) {
            _ = self.lane.reclaim(end);
        }
    }

    /// Forgets the requests that start before `limit`, and returns where the last of them ends.
    #[inline(always)]
    fn forget_before(&mut self, limit: u64) -> Option<u64> {
        let mut end = None;
        while let Some(sent) = self.sent.get(self.head).filter(|sent| sent.position < limit) {
            self.pooled_bytes -= sent.pooled.map_or(0, |(_, len)| len as usize);
            (end, self.head) = (Some(sent.end), self.head + 1);
        }
        if end.is_some() && self.head >= self.len() {
            match self.len() {
                0 => self.sent.clear(),
                _ => _ = self.sent.drain(..self.head),
            }
            self.head = 0;
        }
        end
    }

    pub fn refresh(&mut self, peer: &View) -> Result<(), Corrupt> {
        self.forget_answered();
        let cursor = ring::cursor(peer, RELEASED);
        // A request that is on its way back must stay readable until it has arrived.
        if peer.load(RETURNED) == self.returned {
            self.lane.reclaim(cursor)?;
            self.forget_before(cursor);
        }
        Ok(())
    }

    fn find(&self, position: u64) -> Option<usize> {
        let index =
            self.sent[self.head..].binary_search_by_key(&position, |sent| sent.position).ok()?;
        (position >= self.lane.writer.reclaimed().max(self.answered)).then_some(self.head + index)
    }

    /// Returns true if the request at `position` will now never be started.
    pub fn recall(
        &mut self,
        position: u64,
        peer: impl FnOnce() -> Option<View>,
        fence_reader: impl FnOnce(),
    ) -> bool {
        self.find(position).is_some_and(|index| !self.sent[index].void)
            && claim::recall(&self.lane.writer, position, peer, fence_reader)
    }

    /// Marks a request that is about to be recalled, so that many recalls can share one fence.
    pub fn mark(&mut self, position: u64) {
        if self.find(position).is_some() {
            self.lane.writer.mark_recalled(position);
        }
    }

    /// Gives up a request that will never be started, without reading it.
    pub fn void(&mut self, position: u64) {
        if let Some(index) = self.find(position) {
            self.sent[index].void = true;
        }
    }

    /// Copies out a request that will never be started, unless that has been done.
    pub fn retrieve(&mut self, position: u64, store: &Store) -> Option<Unstarted> {
        let index = self.find(position)?;
        let sent = &mut self.sent[index];
        if sent.void {
            return None;
        }
        let mut body = Body::default();
        let head = self.lane.writer.read_back(position, &mut body.contents_mut().bytes);
        payload::parse(head.flags, body.contents_mut()).ok()?;
        let bytes = match sent.pooled {
            // The lease is missing only if the peer gave back a buffer that it had not taken.
            Some((lease, len)) => store.lease(lease).filter(|lease| lease.len() == len as usize)?,
            None => &*body,
        };
        let withheld = self.withheld.remove(&position).unwrap_or_default();
        let message = Message::new(bytes).with_extras_of(&body).carrying(body.all_headers());
        let message = message.carrying(withheld.view());
        sent.void = true;
        Some(Unstarted { ticket: sent.ticket, message: OwnedMessage::of(&message) })
    }

    /// The acceptor has sent back the request at `position`.
    pub fn returned(
        &mut self,
        position: u64,
        store: &mut Store,
    ) -> Result<Option<Unstarted>, Corrupt> {
        let index =
            self.find(position).ok_or(Corrupt("it returned a request that it did not have"))?;
        let was_void = self.sent[index].void;
        let unstarted = self.retrieve(position, store);
        if !was_void && unstarted.is_none() {
            return Err(Corrupt("it returned a request whose buffer it had given back"));
        }
        self.sent[index].pooled.iter().try_for_each(|&(lease, _)| store.release(lease))?;
        self.returned += 1;
        self.answered(position);
        self.forget_answered();
        Ok(unstarted)
    }

    pub fn trim(&mut self) {
        self.lane.trim();
        self.forget_withheld();
        self.sent.shrink_to_fit();
    }
}
