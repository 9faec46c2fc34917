//! Everything that one side of a link needs to send on its message lane and to wake the peer.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard};

use ringbus_ipc::Corrupt;
use ringbus_ipc::bell::Ringer;
use ringbus_ipc::layout::READ;
use ringbus_ipc::ring::{self, Head};
use ringbus_ipc::segment::View;
use ringbus_ipc::socket::Socket;

use super::lane::Lane;
use super::packet::{self, tag};
use super::store::Store;
use super::wire::{self, Plain, Shape};
use crate::crash::{self, Point};
use crate::error::{Error, Result};
use crate::message::{Buffer, Message};
use crate::sync::lock;

/// A peer that provokes this many signals without reading one is not following the protocol.
const MAX_UNREAD_SIGNALS: u32 = 1 << 18;

#[derive(Debug)]
pub(crate) struct Sender {
    pub(super) lane: Lane,
    pub(super) store: Store,
    socket: Arc<Socket>,
    /// The peer's first segment, once it has come.
    pub(super) peer: Option<View>,
    ringer: Ringer,
    /// The position and length of each pooled body that may be unread, and the sum of those.
    pooled: VecDeque<(u64, usize)>,
    pooled_bytes: usize,
    unread_signals: u32,
    /// The position at which to read the peer's cursor again.
    refresh_at: u64,
    gone: bool,
    /// Why the link cannot go on. The endpoint closes it when it sees this.
    pub(super) broken: Option<Error>,
}

impl Sender {
    pub(super) fn new(lane: Lane, store: Store, socket: Arc<Socket>) -> Self {
        Self {
            lane,
            store,
            socket,
            peer: None,
            ringer: Ringer::default(),
            pooled: VecDeque::new(),
            pooled_bytes: 0,
            unread_signals: 0,
            refresh_at: 0,
            gone: false,
            broken: None,
        }
    }

    /// Commits a message that has passed its check. Follow with [`wake`](Self::wake).
    #[inline]
    pub fn post(&mut self, head: Head, message: &Message<'_>) -> Result<()> {
        if Plain::within(message).is_some_and(|plain| self.try_post(head, plain)) {
            return Ok(());
        }
        let shape = Shape::of(message);
        self.reserve(shape.len)?;
        let pooled = if shape.is_pooled() { Some(self.store.place(message)?) } else { None };
        let position = wire::write(&mut self.lane.writer, head, shape, message, pooled);
        if pooled.is_some() {
            self.pooled.push_back((position, message.len));
            self.pooled_bytes += message.len;
        }
        Ok(())
    }

    /// As [`post`](Self::post) for a plain message, if there is room in the ring as it is.
    #[inline(always)]
    pub fn try_post(&mut self, head: Head, plain: Plain<'_>) -> bool {
        wire::try_write(&mut self.lane.writer, head, plain).is_some()
    }

    /// Prepares for frames that follow each other closely.
    #[inline(always)]
    pub fn expect_stream(&mut self) {
        self.lane.expect_stream();
    }

    /// Commits a frame with no payload. The protocol depends on these, so a failure breaks the link.
    pub fn signal(&mut self, head: Head) {
        self.unread_signals += 1;
        match self.reserve(0) {
            Ok(()) if self.unread_signals > MAX_UNREAD_SIGNALS => {
                self.fail(Corrupt("it keeps asking, and never reads the answers").into());
            }
            Ok(()) => _ = self.lane.writer.push(head, 0, |_| {}),
            Err(error) => self.fail(error),
        }
    }

    pub fn fail(&mut self, error: Error) {
        self.broken.get_or_insert(error);
    }

    #[inline(always)]
    pub fn is_broken(&self) -> bool {
        self.broken.is_some()
    }

    #[inline(always)]
    fn reserve(&mut self, payload: usize) -> Result<()> {
        if self.lane.writer.fits(payload) {
            return Ok(());
        }
        self.make_room(payload)
    }

    #[cold]
    fn make_room(&mut self, payload: usize) -> Result<()> {
        self.refresh();
        self.lane.make_room(payload)
    }

    /// Wakes the peer if it is asleep.
    #[inline(always)]
    pub fn wake(&mut self) {
        crash::reached(Point::Committed);
        // A peer that has not greeted us has yet to take its first look.
        if self.peer.as_ref().is_some_and(|peer| self.ringer.must_ring(peer)) {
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
    #[inline]
    pub fn is_gone(&self) -> bool {
        self.gone
    }

    /// Whether the last [`wake`](Self::wake) found that the peer takes no more requests.
    #[inline]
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

    /// Whether the peer has left `limit` bytes or more unread.
    #[inline(always)]
    pub(super) fn is_behind(&mut self, limit: usize) -> bool {
        let behind = |sender: &Self| sender.lane.unread() + sender.pooled_bytes >= limit;
        behind(self) && {
            self.refresh();
            behind(self)
        }
    }

    pub fn borrow(&mut self, len: usize) -> Result<Buffer> {
        self.store.lend(len).map(Buffer::new)
    }

    pub(super) fn position(&self) -> u64 {
        self.lane.writer.position()
    }

    pub(super) fn is_bulky(&self) -> bool {
        self.lane.is_bulky() || self.store.is_bulky()
    }

    pub(super) fn trim(&mut self) {
        self.refresh();
        self.lane.trim();
        self.store.trim();
    }
}

/// A sender that other threads can use. It is empty once the link has closed.
#[derive(Debug, Clone)]
pub(crate) struct SharedSender(Arc<Mutex<Option<Box<Sender>>>>);

impl SharedSender {
    pub fn with<T>(&self, act: impl FnOnce(&mut Sender) -> T) -> Option<T> {
        lock(&self.0).as_deref_mut().map(act)
    }

    /// How many there are besides the link's own.
    #[inline]
    pub fn sharers(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

/// A link's sender, which is behind a lock only while a deferred reply may need it.
#[derive(Debug)]
pub(super) struct Outlet {
    own: Option<Box<Sender>>,
    shared: Option<SharedSender>,
}

impl Outlet {
    pub fn new(sender: Sender) -> Self {
        Self { own: Some(Box::new(sender)), shared: None }
    }

    #[inline(always)]
    pub fn grip(&mut self) -> Grip<'_> {
        match (&mut self.own, &self.shared) {
            (Some(own), _) => Grip::Own(own),
            (None, shared) => Grip::Locked(lock_shared(shared.as_ref())),
        }
    }

    /// The sender, unless it is behind a lock.
    #[inline(always)]
    pub fn unshared(&mut self) -> Option<&mut Sender> {
        self.own.as_deref_mut()
    }

    pub fn share(&mut self) -> SharedSender {
        let shared = || SharedSender(Arc::new(Mutex::new(self.own.take())));
        self.shared.get_or_insert_with(shared).clone()
    }

    #[inline]
    pub fn sharers(&self) -> usize {
        self.shared.as_ref().map_or(0, SharedSender::sharers)
    }

    pub fn is_shared(&self) -> bool {
        self.shared.is_some()
    }

    /// Takes the sender out of its lock, if nothing else needs it.
    pub fn unshare(&mut self) {
        if self.sharers() == 0
            && let Some(shared) = self.shared.take()
        {
            self.own = lock(&shared.0).take();
        }
    }
}

impl Drop for Outlet {
    /// A token that lives on must not keep the link's socket and memory with it.
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            lock(&shared.0).take();
        }
    }
}

#[inline(never)]
fn lock_shared(shared: Option<&SharedSender>) -> MutexGuard<'_, Option<Box<Sender>>> {
    lock(&shared.expect("a sender is either the link's own or shared").0)
}

pub(crate) enum Grip<'a> {
    Own(&'a mut Sender),
    Locked(MutexGuard<'a, Option<Box<Sender>>>),
}

const PRESENT: &str = "a sender is taken out only when its link is dropped";

impl Deref for Grip<'_> {
    type Target = Sender;

    #[inline(always)]
    fn deref(&self) -> &Sender {
        match self {
            Self::Own(sender) => sender,
            Self::Locked(guard) => guard.as_ref().expect(PRESENT),
        }
    }
}

impl DerefMut for Grip<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Sender {
        match self {
            Self::Own(sender) => sender,
            Self::Locked(guard) => guard.as_mut().expect(PRESENT),
        }
    }
}
