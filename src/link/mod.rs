//! Links: rings and a socket between two endpoints. This layer moves frames and knows no patterns.
//!
//! A link has a direction. Its opener sends requests on a lane that the acceptor takes from only
//! when it can start one. Everything else goes on the two message lanes, which are always read at
//! once, so that no reply waits behind a request.

mod acceptor;
mod deadline;
mod lane;
mod opener;
pub(crate) mod packet;
mod queue;
mod receiver;
mod sender;
mod store;
mod table;
mod tally;
pub(crate) mod wire;

use std::sync::Arc;

use ringbus_ipc::Corrupt;
use ringbus_ipc::bell::Sleeper;
use ringbus_ipc::clock::NEVER;
use ringbus_ipc::layout::{ACCEPTOR_MESSAGES, LINK_SIZE, OPENER_MESSAGES, OPENER_REQUESTS, READ};
use ringbus_ipc::ring::{Frame, Head};
use ringbus_ipc::segment::Segment;
use ringbus_ipc::socket::Socket;

pub(crate) use self::acceptor::Acceptor;
use self::acceptor::Intake;
use self::lane::Lane;
pub(crate) use self::opener::{Jam, Opener};
pub(crate) use self::packet::out_of_descriptors;
use self::packet::{MESSAGE_LANE, REQUEST_LANE, tag};
use self::queue::Queue;
pub(crate) use self::queue::{Ticket, Unstarted, Written};
use self::receiver::Receiver;
use self::sender::Outlet;
pub(crate) use self::sender::{Sender, SharedSender};
use self::store::Store;
pub(crate) use self::table::{LinkId, Links};
use self::tally::Tally;
use self::wire::{Plain, PlainEvent, kind};
use crate::crash::{self, Point};
use crate::error::{Error, ErrorKind, Result};
use crate::identity::Peer;
use crate::memory::budget::{Budget, Charge};
use crate::memory::counters::{CounterPages, Record};
use crate::protocol::counters::{Kind, link::WAITING};
use crate::protocol::{LinkTerms, Role};
use crate::received::Body;

/// How far a link is from its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Open,
    /// The peer has gone, and what it sent may not all have been read.
    HungUp,
    /// Its messages have been read. One-way requests may be left.
    Deserted,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub peer: Arc<Peer>,
    pub role: Role,
    pub terms: LinkTerms,
    pub stage: Stage,
    pub record: Record,
    /// At an opener, the calls that await an answer. At an acceptor, the handlers that are running.
    pub users: u32,
    own: Segment,
    _charge: Charge,
    socket: Arc<Socket>,
    sleeper: Sleeper,
    receiver: Receiver,
    outlet: Outlet,
    /// Only an opener has one.
    queue: Option<Queue>,
    /// The position at which an opener has asked to hear of room, and when it last asked.
    asked: Option<u64>,
    asked_at: u64,
    intake: Intake,
    tally: Tally,
    /// Why this side closed it.
    fault: Option<Error>,
    schedule: table::Schedule,
}

impl Link {
    /// Makes this side's segment and sends it. The peer's comes whenever it gets round to it.
    fn new(
        socket: Arc<Socket>,
        peer: Peer,
        role: Role,
        terms: LinkTerms,
        budget: &Arc<Budget>,
        counter_pages: &Arc<CounterPages>,
    ) -> Result<Self> {
        crash::reached(Point::Introduced);
        let account = budget.account(terms.memory);
        let (own, fd, _charge) = account.create(LINK_SIZE)?;
        let lane =
            |range, number| Lane::new(own.part(range), number, socket.clone(), account.clone());
        let (messages, queue, kind) = match role {
            Role::Opener => {
                let queue = Queue::new(lane(OPENER_REQUESTS, REQUEST_LANE));
                (OPENER_MESSAGES, Some(queue), Kind::Opened)
            }
            Role::Acceptor => (ACCEPTOR_MESSAGES, None, Kind::Accepted),
        };
        let record = counter_pages.link_record(kind, peer.id)?;
        let store = Store::new(socket.clone(), account.clone());
        let sender = Sender::new(lane(messages, MESSAGE_LANE), store, socket.clone());
        // If the peer has gone already, what it sent first is still to be read.
        packet::send(&socket, tag::HELLO, 0, Some(&fd))?;
        crash::reached(Point::Greeted);
        let trusted = peer.uid() == 0 || peer.uid() == nix::unistd::geteuid().as_raw();
        Ok(Self {
            peer: Arc::new(peer),
            role,
            terms,
            stage: Stage::Open,
            record,
            users: 0,
            own,
            _charge,
            sleeper: Sleeper::default(),
            receiver: Receiver::new(socket.clone(), role, terms.memory, trusted),
            outlet: Outlet::new(sender),
            queue,
            asked: None,
            asked_at: 0,
            intake: Intake::default(),
            tally: Tally::new(socket.clone(), account),
            socket,
            fault: None,
            schedule: table::Schedule::default(),
        })
    }

    #[inline]
    pub fn opener(&mut self) -> Opener<'_> {
        Opener(self)
    }

    #[inline]
    pub fn acceptor(&mut self) -> Acceptor<'_> {
        Acceptor(self)
    }

    /// Uses the message lane. Buffers that are due back go first.
    #[inline(always)]
    pub fn send<T>(&mut self, act: impl FnOnce(&mut Sender) -> T) -> T {
        self.return_buffers();
        let mut grip = self.outlet.grip();
        let sender = &mut *grip;
        let result = act(sender);
        if sender.is_broken() {
            drop(grip);
            self.fail_for_sender();
        }
        result
    }

    #[cold]
    fn fail_for_sender(&mut self) {
        let error = self.outlet.grip().broken.take();
        error.into_iter().for_each(|error| self.fail(error));
    }

    /// Sends a plain message and wakes the peer, if that takes no lock and no more room. Returns whether
    /// the peer is still there.
    #[inline(always)]
    pub fn try_send(&mut self, head: Head, plain: Plain<'_>) -> Option<bool> {
        let sender = self.outlet.unshared()?;
        sender.try_post(head, plain).then(|| sender.wake())?;
        let gone = sender.is_gone();
        if sender.is_broken() {
            self.fail_for_sender();
        }
        Some(!gone)
    }

    /// Commits an event as one of a stream, if that takes no lock and no more room.
    #[inline(always)]
    pub fn try_post_event(&mut self, head: Head, event: PlainEvent<'_>) -> Option<()> {
        self.return_buffers();
        let sender = self.outlet.unshared()?;
        event.try_write(&mut sender.lane.writer, head).map(|_| sender.expect_stream())
    }

    /// Prepares the message lane for a stream of frames.
    #[inline(always)]
    pub fn expect_stream(&mut self) {
        self.outlet.unshared().into_iter().for_each(Sender::expect_stream);
    }

    /// Prepares the message lane for one more frame with this much payload.
    #[inline(always)]
    pub fn expect_another(&mut self, payload: usize) {
        self.outlet.unshared().into_iter().for_each(|sender| sender.lane.expect_another(payload));
    }

    /// Sends a frame with no payload, and wakes the peer.
    pub fn signal(&mut self, head: Head) {
        self.send(|sender| {
            sender.signal(head);
            sender.wake();
        });
    }

    /// Lets other threads use the message lane.
    pub fn share(&mut self) -> SharedSender {
        self.outlet.share()
    }

    /// How many of those there are.
    #[inline]
    pub fn sharers(&self) -> usize {
        self.outlet.sharers()
    }

    /// The peer is not woken for these: it needs them only once it has more to send.
    #[inline(always)]
    pub fn return_buffers(&mut self) {
        if self.receiver.returns.any() {
            self.release();
        }
    }

    #[inline(never)]
    fn release(&mut self) {
        let (mut sender, held) = (self.outlet.grip(), &mut self.receiver.held);
        self.receiver.returns.drain(|(lease, weight)| {
            *held -= weight;
            sender.signal(wire::head(kind::RELEASE, lease, 0));
        });
    }

    #[inline(always)]
    pub fn has_message(&self) -> bool {
        !self.receiver.lanes[MESSAGE_LANE as usize].is_empty()
    }

    #[inline(always)]
    pub fn has_request(&self) -> bool {
        !self.receiver.lanes[REQUEST_LANE as usize].is_empty()
    }

    /// The frame at the front of the message lane, if one comes within `looks`.
    #[inline(always)]
    pub fn await_message(&mut self, looks: u32) -> Option<Frame> {
        self.receiver.lanes[MESSAGE_LANE as usize].reader.as_ref()?.spin(looks, || false);
        self.front(MESSAGE_LANE)
    }

    #[inline(always)]
    pub fn take_message(&mut self, frame: &Frame, body: &mut Body) -> Option<()> {
        self.take(MESSAGE_LANE, READ, frame, body).map(drop)
    }

    #[inline(always)]
    fn front(&mut self, lane: u32) -> Option<Frame> {
        // In a loop, because a frame that came back from the cold path would come through memory.
        let mut followed = false;
        loop {
            let reader = self.receiver.lanes[lane as usize].reader.as_ref()?;
            if let Some(frame) = reader.ready() {
                return Some(frame);
            }
            if followed || reader.is_empty() {
                return None;
            }
            self.follow(lane);
            followed = true;
        }
    }

    /// Moves past a wrap or a jump at the front of a lane, or finds it corrupt.
    #[cold]
    fn follow(&mut self, lane: u32) {
        let followed = self.receiver.follow(lane as usize);
        self.checked(followed);
    }

    /// Takes the front frame of a lane into an empty body, and moves this side's `cursor` past it.
    /// Returns the lane's new position, and the frame's deadline.
    #[inline(always)]
    fn take(
        &mut self,
        lane: u32,
        cursor: usize,
        frame: &Frame,
        body: &mut Body,
    ) -> Option<(u64, u64)> {
        let reader = self.receiver.take(lane, frame, body)?;
        reader.publish(&self.own, cursor);
        let position = reader.position();
        self.stir();
        let deadline =
            if frame.head.flags == 0 { NEVER } else { self.complete(frame.head.flags, body)? };
        Some((position, deadline))
    }

    #[inline(never)]
    fn complete(&mut self, flags: u8, body: &mut Body) -> Option<u64> {
        if wire::is_plain(flags) {
            wire::label_plain(flags, body);
            return Some(NEVER);
        }
        self.return_buffers();
        let completed = self.receiver.complete(flags, body);
        self.checked(completed)
    }

    /// Acts on a frame that concerns only the link.
    pub fn obey(&mut self, head: Head) -> Result<(), Corrupt> {
        match (head.kind, self.role) {
            (kind::RELEASE, _) => self.outlet.grip().store.release(head.id)?,
            (kind::WANT_ROOM, Role::Opener) => self.signal(wire::head(kind::ROOM, 0, 0)),
            (kind::WANT_ROOM, Role::Acceptor) => self.acceptor().promise_room(wire::position(head)),
            (kind::ROOM, _) => {
                (self.asked, self.intake.stalled) = (None, false);
                self.record.set(WAITING, 0);
            }
            _ => return Err(Corrupt("a frame is of a kind that has no place on its lane")),
        }
        Ok(())
    }

    /// Notes that the link is in use, so that the peer need not ring.
    #[inline(always)]
    fn stir(&mut self) {
        self.schedule.stirred = true;
        self.sleeper.retract(&self.own);
    }

    /// Closes the link if the receiver failed, and takes note of what it read from the socket.
    #[inline]
    fn checked<T>(&mut self, result: Result<T>) -> Option<T> {
        if self.receiver.was_read {
            self.after_reading();
        }
        result.map_err(|error| self.fail(error)).ok()
    }

    fn after_reading(&mut self) {
        self.receiver.was_read = false;
        // A bell may have been consumed, and the peer rings only once for each announcement.
        self.stir();
        let mut sender = self.outlet.grip();
        if sender.peer.is_none() {
            sender.peer.clone_from(&self.receiver.peer);
            // It may have had its first look, and gone to sleep, before a signal was committed.
            if sender.position() > 0 {
                sender.wake();
            }
        }
        drop(sender);
        if self.receiver.bells > self.sleeper.sleeps() {
            self.fail(Corrupt("it rang more often than this side slept").into());
        }
        if self.receiver.closed && self.stage == Stage::Open {
            self.stage = Stage::HungUp;
        }
    }

    #[inline(never)]
    fn read_socket(&mut self, enough: impl Fn(&Receiver) -> bool) {
        if self.fault.is_none() {
            let read = self.receiver.read_socket(enough);
            self.checked(read);
        }
    }

    /// Closes the link, and reads no more of it.
    #[cold]
    pub fn fail(&mut self, error: Error) {
        if self.fault.is_some() {
            return;
        }
        tracing::warn!("closing the link with {}: {error}", self.name());
        packet::refuse(&self.socket, &error);
        self.receiver.lanes = Default::default();
        self.fault = Some(error);
        if self.stage == Stage::Open {
            self.stage = Stage::HungUp;
        }
    }

    fn name(&self) -> String {
        format!("endpoint {} (process {})", self.peer.id, self.peer.pid)
    }

    #[inline]
    pub fn is_greeted(&self) -> bool {
        self.receiver.peer.is_some()
    }

    /// Why the link has ended.
    pub fn cause(&self) -> Error {
        let peer = self.name();
        let (kind, message) = match (&self.fault, &self.receiver.refusal) {
            (Some(own), _) => {
                (own.kind(), format!("the link with {peer} was closed: {}", own.message()))
            }
            (_, Some(its)) => (its.kind(), format!("{peer} closed the link: {}", its.message())),
            _ if self.is_greeted() => (ErrorKind::PeerDied, format!("{peer} has died or closed")),
            _ => (
                ErrorKind::PeerDied,
                format!("{peer} has died, or has no descriptor free for a link"),
            ),
        };
        Error::new(kind, message)
    }

    /// The flows for which the peer has dropped notices, each with its count.
    pub fn drops(&self) -> impl Iterator<Item = (u32, u64)> {
        self.receiver.tallies.iter().flat_map(tally::read)
    }
}
