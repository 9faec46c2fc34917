//! An opener's request lane, and its private record of the requests that are still in it.
//!
//! A request stays here until the acceptor has taken it, so that it can go to another instance if
//! this one dies, withdraws the service or stays busy.

use ringbus_ipc::Corrupt;
use ringbus_ipc::claim;
use ringbus_ipc::layout::{RELEASED, RETURNED};
use ringbus_ipc::ring;
use ringbus_ipc::segment::View;

use super::lane::Lane;
use super::store::Store;
use super::wire;
use crate::error::Result;
use crate::message::Message;
use crate::message::outgoing::{Parcel, Via};

/// The record of requests is closed up at least this often.
const MAX_HEAD: usize = 1024;

/// What the layer above must know to send a request again.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ticket {
    pub kind: u8,
    /// How often it has come back unstarted.
    pub moves: u8,
    pub call: u32,
    pub route: u32,
}

/// A request that has been committed. Unless it is answered first, it must be noted in the queue
/// before anything else is done with the link.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Written {
    pub position: u64,
    /// The lane may move to another ring after this, and the acceptor's cursor does not pass that jump
    /// until it takes another request.
    pub(super) end: u64,
    /// The lease and the length of a pooled body.
    pub(super) pooled: Option<(u32, u32)>,
}

#[derive(Debug, Clone, Copy)]
struct Sent {
    position: u64,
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
    pub parcel: Parcel,
}

#[derive(Debug)]
pub(super) struct Queue {
    pub lane: Lane,
    /// Oldest first, from `head` on. Unlike a deque, this is written in place with no detour
    /// through the stack, which would make each send wait for the last one's cache line.
    sent: Vec<Sent>,
    head: usize,
    pooled_bytes: usize,
    /// The `RETURN` frames that have been read.
    returned: u64,
}

impl Queue {
    pub fn new(lane: Lane) -> Self {
        Self { lane, sent: Vec::new(), head: 0, pooled_bytes: 0, returned: 0 }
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
            .filter(|sent| !sent.void)
            .map(|sent| (sent.position, sent.ticket))
    }

    /// How far the acceptor must get to have taken the request with this index.
    pub fn end_of(&self, index: usize) -> Option<u64> {
        self.sent.get(self.head + index).map(|sent| sent.end)
    }

    /// Keeps track of the request that was last written.
    #[inline(always)]
    pub fn note(&mut self, ticket: Ticket, Written { position, end, pooled }: Written) {
        self.pooled_bytes += pooled.map_or(0, |(_, len)| len as usize);
        self.sent.push(Sent { position, end, ticket, pooled, void: false });
    }

    /// The request that was last written has been answered, so all have been taken.
    #[inline(always)]
    pub fn all_taken(&mut self, last: Written) {
        if self.len() > 0 {
            self.pop_before(u64::MAX);
        }
        _ = self.lane.reclaim(last.end);
    }

    /// Forgets the requests that start before `limit`, and returns where the last of them ends.
    #[inline(never)]
    fn pop_before(&mut self, limit: u64) -> Option<u64> {
        let waiting = &self.sent[self.head..];
        let taken = &waiting[..waiting.partition_point(|sent| sent.position < limit)];
        if self.pooled_bytes > 0 {
            self.pooled_bytes -= taken
                .iter()
                .filter_map(|sent| sent.pooled)
                .map(|(_, len)| len as usize)
                .sum::<usize>();
        }
        let end = taken.last()?.end;
        self.head += taken.len();
        if self.head >= self.len() {
            self.sent.drain(..std::mem::take(&mut self.head));
        }
        Some(end)
    }

    /// An answer to the request at `position` shows that all up to it have been taken. This spares
    /// a hot call the cache miss of reading the acceptor's cursor.
    #[inline(always)]
    pub fn taken(&mut self, position: u64) {
        let end = match self.sent.get(self.head) {
            Some(&Sent { position: oldest, end, pooled: None, .. })
                if oldest == position && self.head < MAX_HEAD =>
            {
                self.head += 1;
                if self.head == self.sent.len() {
                    self.head = 0;
                    self.sent.clear();
                }
                Some(end)
            }
            _ => self.pop_before(position + 1),
        };
        if let Some(end) = end {
            _ = self.lane.reclaim(end);
        }
    }

    pub fn refresh(&mut self, peer: &View) -> Result<(), Corrupt> {
        let cursor = ring::cursor(peer, RELEASED);
        // A request that is on its way back must stay readable until it has arrived.
        if peer.load(RETURNED) == self.returned {
            self.lane.reclaim(cursor)?;
            self.pop_before(cursor);
        }
        Ok(())
    }

    fn find(&self, position: u64) -> Option<usize> {
        let index =
            self.sent[self.head..].binary_search_by_key(&position, |sent| sent.position).ok()?;
        (position >= self.lane.writer.reclaimed()).then_some(self.head + index)
    }

    /// Returns true if the request at `position` will now never be started.
    pub fn recall(&mut self, position: u64, peer: impl FnOnce() -> Option<View>) -> bool {
        self.find(position).is_some_and(|index| !self.sent[index].void)
            && claim::recall(&self.lane.writer, position, peer)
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
        let mut payload = Vec::new();
        let head = self.lane.writer.read_back(position, &mut payload);
        let mut body = wire::plain(payload);
        let trailer = wire::parse(head.flags, &mut body).ok()?;
        let bytes = match sent.pooled {
            // A peer that gave back a buffer that it had not taken has only itself to blame.
            Some((lease, len)) => store.lease(lease).filter(|lease| lease.len() == len as usize)?,
            None => &*body,
        };
        let mut message = Message::new(bytes).label(body.label()).code(body.code()).id(body.id());
        (message.text, message.via, message.deadline) =
            (body.text(), Via::Users(body.via()), trailer.deadline);
        sent.void = true;
        Some(Unstarted { ticket: sent.ticket, parcel: Parcel::of(&message) })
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
        self.taken(position);
        Ok(unstarted)
    }

    pub fn trim(&mut self) {
        self.lane.trim();
        self.sent.shrink_to_fit();
    }
}
