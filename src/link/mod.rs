//! Links: rings and a socket between two endpoints. This layer moves frames and knows no patterns.
//!
//! A link has a direction. Its opener sends requests on a lane that the acceptor takes from only
//! when it can start one. Everything else goes on the two message lanes, which are always read at
//! once, so that no reply waits behind a request.

mod acceptor;
mod drop_counters;
mod lane;
mod logs;
mod opener;
pub(crate) mod packet;
mod polling;
mod receiver;
mod requests;
mod sender;
mod shared;
mod shortage;
mod store;
mod table;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use ringbus_ipc::Corrupt;
use ringbus_ipc::bell::Sleeper;
use ringbus_ipc::layout::{
    ACCEPTOR_MESSAGES, CAPABILITIES, LINK_SIZE, OPENER_MESSAGES, OPENER_REQUESTS, READ,
};
use ringbus_ipc::ring::{Frame, Head};
use ringbus_ipc::segment::Segment;
use ringbus_ipc::socket::Socket;

use self::acceptor::{Acceptor, Intake};
use self::drop_counters::DropCounters;
use self::lane::Lane;
use self::logs::OutboundLogs;
pub(crate) use self::logs::{LogReader, MAX_LOG};
use self::opener::Opener;
pub(crate) use self::packet::out_of_descriptors;
use self::packet::{MESSAGE_LANE, REQUEST_LANE, tag};
use self::receiver::Receiver;
use self::requests::Requests;
pub(crate) use self::requests::{Ticket, Unstarted};
pub(crate) use self::sender::Sender;
use self::shared::SenderCell;
pub(crate) use self::shared::SharedSender;
use self::shortage::Shortage;
use self::store::Store;
pub(crate) use self::table::{LinkId, Links};
use crate::crash::{self, Point};
use crate::error::{Error, ErrorKind, Result};
use crate::identity::Peer;
use crate::memory::budget::{Budget, Charge};
use crate::memory::counters::{CounterPages, Record};
use crate::protocol::counters::{Kind, link::WAITING};
use crate::protocol::{LinkTerms, Role};
use crate::received::Body;
use crate::received::body::Contents;
use crate::wire::{self, Capabilities, kind, payload};

/// How far a link is from its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Open,
    /// This process lacks something that it needs to read on. The lanes look empty until it has.
    Suspended,
    /// The peer has gone, and what it sent may not all have been read.
    HungUp,
    /// The peer has gone and its messages have been read. One-way requests may be left.
    Orphaned,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub peer: Arc<Peer>,
    pub role: Role,
    pub terms: LinkTerms,
    pub stage: Stage,
    pub record: Record,
    /// At an opener, the calls that await an answer. At an acceptor, the handlers that are running.
    pub calls: u32,
    own: Segment,
    _charge: Charge,
    socket: Arc<Socket>,
    sleeper: Sleeper,
    /// How much this side had read when it last announced sleep.
    read_at_sleep: u64,
    receiver: Receiver,
    sender: SenderCell,
    /// Only an opener has one.
    requests: Option<Requests>,
    /// The position at which an opener has asked to hear of room, and when it last asked.
    asked: Option<u64>,
    asked_at: u64,
    awaits_greeting: bool,
    intake: Intake,
    drop_counters: DropCounters,
    outbound_logs: OutboundLogs,
    /// Why the acceptor had not taken it up, when the supervisor last spoke of it.
    held_because: Option<Error>,
    shortage: Shortage,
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
        let (messages, requests, kind) = match role {
            Role::Opener => {
                let requests = Requests::new(lane(OPENER_REQUESTS, REQUEST_LANE));
                (OPENER_MESSAGES, Some(requests), Kind::Opened)
            }
            Role::Acceptor => (ACCEPTOR_MESSAGES, None, Kind::Accepted),
        };
        let record = counter_pages.link_record(kind, peer.id)?;
        let store = Store::new(socket.clone(), account.clone());
        let sender = Sender::new(lane(messages, MESSAGE_LANE), store, socket.clone(), &terms);
        // Relaxed: the peer gets the segment through the system call below.
        own.word(CAPABILITIES).store(Capabilities::OWN.0, Ordering::Relaxed);
        // If the peer has gone already, what it sent first is still to be read.
        packet::send(&socket, tag::HELLO, 0, Some(&fd))?;
        crash::reached(Point::Greeted);
        let trusted = peer.uid() == 0 || peer.uid() == nix::unistd::geteuid().as_raw();
        let receiver =
            Receiver::new(socket.clone(), role, terms.memory, trusted, peer.capabilities);
        Ok(Self {
            peer: Arc::new(peer),
            role,
            terms,
            stage: Stage::Open,
            record,
            calls: 0,
            own,
            _charge,
            sleeper: Sleeper::default(),
            read_at_sleep: 0,
            receiver,
            sender: SenderCell::new(sender),
            requests,
            asked: None,
            asked_at: 0,
            awaits_greeting: false,
            intake: Intake::default(),
            drop_counters: DropCounters::new(socket.clone(), account),
            socket,
            outbound_logs: OutboundLogs::default(),
            held_because: None,
            shortage: Shortage::default(),
            fault: None,
            schedule: table::Schedule::default(),
        })
    }

    #[inline(always)]
    pub fn opener(&mut self) -> Opener<'_> {
        Opener(self)
    }

    #[inline(always)]
    pub fn acceptor(&mut self) -> Acceptor<'_> {
        Acceptor(self)
    }

    /// Uses the message lane. Buffers that are due back go first.
    #[inline(always)]
    pub fn send<T>(&mut self, act: impl FnOnce(&mut Sender) -> T) -> T {
        self.return_buffers();
        self.use_sender(act)
    }

    /// Closes the link if `act` breaks its sender.
    #[inline(always)]
    fn use_sender<T>(&mut self, act: impl FnOnce(&mut Sender) -> T) -> T {
        let (result, is_broken) = self.sender.with(
            #[inline(always)]
            |sender| (act(sender), sender.is_broken()),
        );
        if is_broken {
            self.fail_for_sender();
        }
        result
    }

    #[cold]
    fn fail_for_sender(&mut self) {
        if let Some(error) = self.sender.with(|sender| sender.broken.take()) {
            match self.role {
                Role::Acceptor if error.kind() != ErrorKind::Protocol => self.stop_answering(error),
                _ => self.fail(error),
            }
        }
    }

    /// Sends a frame with no payload, and wakes the peer.
    #[inline(never)]
    pub fn signal(&mut self, head: Head) {
        self.send(|sender| {
            sender.signal(head);
            sender.wake();
        });
    }

    /// A handler has returned from a request of this kind, having sent `reply_len` bytes. Returns
    /// whether the opener sends without waiting for answers.
    #[inline(always)]
    pub fn request_served(&mut self, kind: u8, reply_len: usize) -> bool {
        self.return_buffers();
        self.intake.awaits_replies = kind != kind::SEND;
        if !self.intake.awaits_replies {
            return true;
        }
        let streaming = self.has_request();
        if !self.sender.is_shared() {
            self.intake.may_be_behind = self.intake.stalled
                | self.sender.with(
                    #[inline(always)]
                    |sender| {
                        sender.prepare_next(streaming, reply_len);
                        sender.may_be_behind()
                    },
                );
        }
        streaming
    }

    /// Whether the opener seems to be sending calls, and not one-way requests or notices.
    #[inline(always)]
    pub fn awaits_replies(&self) -> bool {
        self.intake.awaits_replies
    }

    /// Lets other threads use the message lane.
    pub fn share(&mut self) -> Arc<SharedSender> {
        self.intake.may_be_behind = true;
        self.sender.share()
    }

    /// The peer's calls that have been deferred, and have not ended.
    #[inline(always)]
    pub fn deferred_calls(&self) -> usize {
        self.sender.open_calls()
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
        let Receiver { returns, held, .. } = &mut self.receiver;
        self.sender.with(|sender| {
            returns.drain(|(lease, weight)| {
                *held -= weight;
                sender.signal(wire::head(kind::RELEASE, lease, 0));
            });
        });
    }

    /// Whether the message lane or the log has anything.
    #[inline(always)]
    pub fn has_message(&self) -> bool {
        !self.receiver.lanes[MESSAGE_LANE as usize].is_empty() || self.has_log_entries()
    }

    #[inline(always)]
    pub fn has_request(&self) -> bool {
        !self.receiver.lanes[REQUEST_LANE as usize].is_empty()
    }

    /// Looks up to `looks` times, and returns whether a lane or the log has anything.
    #[inline(always)]
    pub fn spin(&self, looks: u32) -> bool {
        match self.receiver.lanes.each_ref().map(|lane| &lane.reader) {
            [Some(messages), Some(requests)] => match self.receiver.logs.reader() {
                None => requests.spin(looks, || !messages.is_empty()),
                Some(log) => requests.spin(looks, || !messages.is_empty() || !log.is_empty()),
            },
            [Some(messages), None] => messages.spin(looks, || false),
            [None, _] => false,
        }
    }

    /// Takes the frame at the front of the message lane.
    #[inline(always)]
    pub fn next_message(&mut self) -> Option<(Head, Body)> {
        let (frame, mut body) = (self.front(MESSAGE_LANE)?, Body::default());
        if payload::is_in_pool(frame.head.flags) && !self.can_fetch(MESSAGE_LANE, frame.by_fields())
        {
            return None;
        }
        self.take(MESSAGE_LANE, READ, &frame, &mut body).map(|()| (frame.head, body))
    }

    /// Takes that frame if it is `wanted`, and has its body with it.
    #[inline(always)]
    pub fn next_message_if(&mut self, wanted: impl FnOnce(Head) -> bool) -> Option<Body> {
        let (frame, mut body) = (self.front(MESSAGE_LANE)?, Body::default());
        if payload::is_in_pool(frame.head.flags) || !wanted(frame.head) {
            return None;
        }
        self.take(MESSAGE_LANE, READ, &frame, &mut body).map(|()| body)
    }

    #[inline(always)]
    fn front(&mut self, lane: u32) -> Option<Frame> {
        // `follow` does not return the frame, so that the usual case can keep it in registers.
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

    /// Takes the front frame of a lane into an empty body, and moves this side's `cursor` past it. Every frame that
    /// is not sent back is taken by this.
    #[inline(always)]
    fn take(&mut self, lane: u32, cursor: usize, frame: &Frame, body: &mut Body) -> Option<()> {
        let contents = body.contents_mut();
        let reader = self.receiver.lanes[lane as usize].reader.as_mut()?;
        reader.copy(frame, &mut contents.bytes);
        crash::reached(Point::Copied);
        reader.advance(frame);
        reader.publish(&self.own, cursor);
        self.mark_used();
        if payload::has_trailer(frame.head.flags) {
            return self.complete(frame.head.kind, frame.head.flags, contents);
        }
        payload::parse(frame.head.flags, contents).ok().map(drop)
    }

    /// Reads a frame's trailer, and fetches its body if that lies in the peer's pool.
    #[inline(never)]
    fn complete(&mut self, kind: u8, flags: u8, contents: &mut Contents) -> Option<()> {
        let parsed = payload::parse(flags, contents);
        let Some(pooled) = parsed.map_err(|cause| self.fail(cause.into())).ok()? else {
            return Some(());
        };
        self.return_buffers();
        let is_stable = self.receiver.is_stable(kind, contents);
        let fetched = self.receiver.fetch(pooled, contents, is_stable);
        self.checked(fetched)
    }

    /// Acts on a frame that concerns only the link.
    pub fn obey(&mut self, head: Head) -> Result<(), Corrupt> {
        match (head.kind, self.role) {
            (kind::RELEASE, _) => self.sender.with(|sender| sender.store.release(head.id))?,
            (kind::WANT_ROOM, Role::Opener) => self.signal(wire::head(kind::ROOM, 0, 0)),
            (kind::WANT_ROOM, Role::Acceptor) => self.acceptor().promise_room(wire::position(head)),
            (kind::LOG_START, Role::Acceptor) => self.read_socket(|_| false),
            (kind::ROOM, _) => {
                (self.asked, self.intake.stalled) = (None, false);
                self.record.set(WAITING, 0);
                self.send(Sender::room_came);
            }
            _ => return Err(Corrupt("a frame is of a kind that has no place on its lane")),
        }
        Ok(())
    }

    /// Notes that the link is in use, so that the peer need not ring.
    #[inline(always)]
    fn mark_used(&mut self) {
        self.schedule.used = true;
        self.sleeper.retract(&self.own);
    }

    /// Closes the link if the receiver failed, and takes note of what it read from the socket.
    #[inline]
    fn checked<T>(&mut self, result: Result<T>) -> Option<T> {
        if self.receiver.was_read {
            self.after_reading();
        }
        result.map_err(|error| self.fail_to_read(error)).ok()
    }

    fn after_reading(&mut self) {
        self.receiver.was_read = false;
        // A bell may have been consumed, and the peer rings only once for each announcement.
        self.mark_used();
        self.sender.with(|sender| {
            if sender.peer.is_none() {
                sender.peer.clone_from(&self.receiver.peer);
                if sender.peer.is_some() {
                    sender.learn(self.receiver.capabilities);
                }
                // It may have had its first look, and gone to sleep, before a signal was committed.
                if sender.position() > 0 {
                    sender.wake();
                }
            }
        });
        if self.receiver.bells > self.sleeper.sleeps() {
            self.fail(Corrupt("it rang more often than this side slept").into());
        }
        if self.receiver.closed && self.stage == Stage::Open {
            self.stage = Stage::HungUp;
        }
    }

    #[inline(never)]
    fn read_socket(&mut self, enough: impl Fn(&Receiver) -> bool) {
        if self.fault.is_none() && self.stage != Stage::Suspended {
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
        (self.receiver.lanes, self.receiver.logs) = Default::default();
        self.fault = Some(error);
        if matches!(self.stage, Stage::Open | Stage::Suspended) {
            self.stage = Stage::HungUp;
        }
    }

    pub fn was_closed_here(&self) -> bool {
        self.fault.is_some()
    }

    fn name(&self) -> String {
        format!("endpoint {} (process {})", self.peer.id, self.peer.pid)
    }

    /// What the peer has announced.
    #[inline]
    pub fn capabilities(&self) -> Capabilities {
        self.receiver.capabilities
    }

    /// Notes that the supervisor has passed on all that the peer announced.
    pub fn settle_capabilities(&mut self) {
        self.sender.with(|sender| sender.learn(self.receiver.capabilities));
    }

    /// Whether a message with headers has had to wait for the peer's greeting, and still would.
    pub fn holds_up_headers(&self) -> bool {
        self.awaits_greeting && self.may_yet_greet()
    }

    fn may_yet_greet(&self) -> bool {
        !self.is_greeted() && matches!(self.stage, Stage::Open | Stage::Suspended)
    }

    #[inline]
    pub fn is_greeted(&self) -> bool {
        self.receiver.peer.is_some()
    }

    /// When the opener asked to hear of room, if it has yet to.
    pub fn waiting_since(&self) -> Option<u64> {
        self.asked.map(|_| self.asked_at)
    }

    /// The acceptor has left the link with the supervisor for now.
    pub fn mark_held(&mut self, why: Error) {
        self.held_because = Some(why);
    }

    pub fn why_held(&self) -> Option<Error> {
        self.held_because.clone().filter(|_| !self.is_greeted())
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
        self.receiver.drop_pages.iter().flat_map(drop_counters::read)
    }
}
