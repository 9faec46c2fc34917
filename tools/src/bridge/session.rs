//! The bridge's use of one connection to NATS: inboxes for answers, pings between bridges, and the
//! limits on what is sent. Nothing is sent again on a later connection, so no request waits out an
//! outage and runs after its caller has given up.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::Duration;

use ringbus::{Error, ErrorKind, Outcome, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::holds::{self, Holds};
use super::message::{NatsMessage, Status, WINDOW};
use super::nats::{
    Connection, Fate, Frame, Publish, Room, Subject, Subscription, SubscriptionState,
};
use super::options::Options;

/// A window of pieces or of their acknowledgements, with room for heartbeats and the answer.
const INBOX_CAPACITY: usize = 4 * WINDOW as usize;
/// A message is taken to have arrived, or to be lost, after this long. By default a NATS server
/// disconnects a client to which it could not write in that time.
pub const TRANSIT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a new session waits to learn whether it shares a cluster with the old one.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
/// Bodies up to this size do not count towards `max_bytes`. `max_calls` bounds them well enough.
pub const SMALL_BODY: usize = 8 << 10;
/// Roughly what a message takes on the wire, besides its body.
const OVERHEAD: usize = 256;
/// The two subjects of a message must fit in a server's `max_control_line`, or it hangs up.
const MAX_SUBJECTS: usize = 4096 - 32;

pub fn not_connected() -> Error {
    Error::new(ErrorKind::NoService, "the bridge is not connected to NATS")
}

/// The error for a call whose other side does not keep to the protocol.
pub fn protocol_error(fault: &str) -> Error {
    let message = format!("what came from NATS makes no sense: {fault}");
    Error::new(ErrorKind::Protocol, message).with_outcome(Outcome::Unknown)
}

/// The inbox prefix of the session with this id.
pub fn inbox_prefix(id: &str) -> Subject {
    format!("_INBOX.{id}.").into()
}

/// The prefix that another bridge's inbox shares with the others of its session.
pub fn prefix_of(inbox: &Subject) -> Subject {
    inbox.slice(..inbox.iter().rposition(|&byte| byte == b'.').map_or(0, |dot| dot + 1))
}

/// A message, and where to answer it.
type Received = Result<(NatsMessage, Option<Subject>)>;

/// With the subject at which it arrived.
type Delivery = (Subject, Received);

#[derive(Default)]
struct Inboxes {
    /// The number 0 is never given out. Pings for the session itself go there.
    last: u64,
    open: HashMap<u64, mpsc::Sender<Delivery>>,
}

/// Closes its connection when it is dropped.
pub struct Session {
    pub connection: Arc<Connection>,
    /// The id of the process, `_`, and a serial number.
    pub id: String,
    /// Cancelled once another session takes the new work.
    pub retired: CancellationToken,
    /// That session, if it is in the same cluster, so that calls in progress can move to it.
    successor: OnceLock<Arc<Session>>,
    prefix: Subject,
    inboxes: Mutex<Inboxes>,
    answers: Subscription,
    holds: Arc<Holds>,
    _hold_requests: Option<Subscription>,
    max_bytes: usize,
    /// What is left of `max_bytes` for each destination that has large messages on their way.
    budgets: Mutex<HashMap<Subject, Weak<Semaphore>>>,
}

impl Session {
    pub async fn open(connection: Arc<Connection>, id: String, options: &Options) -> Arc<Self> {
        let (prefix, holds) = (inbox_prefix(&id), Arc::<Holds>::default());
        let session = Arc::new_cyclic(|session: &Weak<Self>| {
            let (session, shared) = (session.clone(), holds.clone());
            let inboxes = [&prefix[..], b"*"].concat().into();
            let answers = connection.subscribe(inboxes, None, move |frame| {
                if let Some(session) = session.upgrade() {
                    session.deliver(frame);
                }
            });
            let sends = !options.import.is_empty() || !options.export_events.is_empty();
            let on_hold = move |frame: Frame| shared.receive(&frame.body);
            Self {
                _hold_requests: sends
                    .then(|| connection.subscribe(holds::SUBJECT.into(), None, on_hold)),
                connection,
                id,
                retired: CancellationToken::new(),
                successor: OnceLock::new(),
                prefix,
                inboxes: Mutex::default(),
                answers,
                holds,
                max_bytes: options.max_bytes.as_u64() as usize,
                budgets: Mutex::default(),
            }
        });
        // Learns whether the inboxes are refused, before a request is sent that needs one.
        session.connection.round_trip().await;
        session
    }

    pub fn retire(&self, successor: Option<Arc<Self>>) {
        if let Some(successor) = successor {
            _ = self.successor.set(successor);
        }
        self.retired.cancel();
    }

    /// The session to which calls in progress should move.
    pub fn successor(&self) -> Option<&Arc<Self>> {
        self.successor.get()
    }

    /// Why no answer can arrive, if the server refuses the subscription to the inboxes.
    pub fn inbox_refusal(&self) -> Option<String> {
        match &*self.answers.state.borrow() {
            SubscriptionState::Refused(why) => Some(why.clone()),
            _ => None,
        }
    }

    fn deliver(&self, frame: Frame) {
        let number = frame.subject.strip_prefix(&self.prefix[..]);
        let number = number.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        let inbox = number.and_then(|number| self.inboxes().open.get(&number).cloned());
        let message = NatsMessage::read_answer(&frame);
        match (message.as_ref().map(|it| it.status), &frame.reply, inbox) {
            (Ok(Status::Ping), Some(sender), _) => {
                self.send_control(sender, None, &NatsMessage::default());
            }
            (_, _, Some(inbox)) => {
                let message = message.map_err(|error| protocol_error(error.message()));
                // Only a sender that ignores the window fills it, and the count of pieces shows the gap.
                _ = inbox.try_send((frame.subject, message.map(|message| (message, frame.reply))));
            }
            (Ok(Status::Piece | Status::Working), Some(service), None) => {
                let error =
                    Error::new(ErrorKind::Cancelled, "the caller no longer wants an answer");
                self.send_control(service, None, &NatsMessage::of_error(&error));
            }
            _ => {}
        }
    }

    fn inboxes(&self) -> MutexGuard<'_, Inboxes> {
        self.inboxes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn inbox(self: &Arc<Self>) -> Inbox {
        let (sender, messages) = mpsc::channel(INBOX_CAPACITY);
        Inbox { address: self.address(sender.clone()), earlier: Vec::new(), sender, messages }
    }

    fn address(self: &Arc<Self>, sender: mpsc::Sender<Delivery>) -> Address {
        let mut inboxes = self.inboxes();
        inboxes.last += 1;
        let number = inboxes.last;
        inboxes.open.insert(number, sender);
        let subject = [&self.prefix[..], number.to_string().as_bytes()].concat().into();
        Address { session: self.clone(), number, subject }
    }

    /// Pings another bridge at one of its inboxes, and returns whether it answered. If so, it has
    /// received all that this session sent before, and the other way round.
    pub async fn ping(self: &Arc<Self>, inbox: &Subject) -> bool {
        if self.inbox_refusal().is_some() {
            return false;
        }
        let (mut own, ping) =
            (self.inbox(), NatsMessage { status: Status::Ping, ..Default::default() });
        self.send_control(inbox, Some(own.subject()), &ping);
        let answer = timeout(TRANSIT_TIMEOUT, own.receive()).await;
        matches!(answer, Ok(Ok((NatsMessage { status: Status::Ok, .. }, _))))
    }

    /// As [`ping`](Self::ping), for the session with this inbox prefix.
    pub async fn ping_bridge(self: &Arc<Self>, prefix: &[u8]) -> bool {
        self.ping(&[prefix, b"0"].concat().into()).await
    }

    /// Whether messages pass between this session's server and `other`'s.
    pub async fn reaches(self: &Arc<Self>, other: &Self) -> bool {
        timeout(PROBE_TIMEOUT, self.ping_bridge(&other.prefix)).await.unwrap_or(false)
    }

    /// Sends a [hold or a release](holds) to all bridges.
    pub fn announce(&self, body: &[u8]) {
        let message = NatsMessage { body: body.to_vec().into(), ..NatsMessage::default() };
        self.send_control(&holds::SUBJECT.into(), None, &message);
    }

    /// Refuses a body that cannot fit, whatever its headers.
    pub fn check_size(&self, len: usize) -> Result<()> {
        if len > self.connection.max_payload() { Err(self.too_large(len)) } else { Ok(()) }
    }

    fn too_large(&self, len: usize) -> Error {
        let message = format!(
            "a body of {len} bytes is too large for NATS: with its headers it must fit in the \
             server's `max_payload`, which is {}",
            self.connection.max_payload()
        );
        Error::new(ErrorKind::Limit, message)
    }

    /// Waits until a body of `len` bytes fits in `max_bytes` for `destination`. The result is kept
    /// until the body has arrived there. NATS buffers for a slow receiver only up to a limit, and
    /// then disconnects it.
    pub async fn budget(&self, destination: &Subject, len: usize) -> Result<Budget> {
        if len <= SMALL_BODY {
            return Ok(None);
        }
        let budget = {
            let mut budgets = self.budgets.lock().unwrap_or_else(PoisonError::into_inner);
            budgets.get(destination).and_then(Weak::upgrade).unwrap_or_else(|| {
                let budget = Arc::new(Semaphore::new(self.max_bytes));
                budgets.retain(|_, budget| budget.strong_count() > 0);
                budgets.insert(destination.clone(), Arc::downgrade(&budget));
                budget
            })
        };
        let acquired = budget.acquire_many_owned(len.min(self.max_bytes) as u32);
        let permit = self.connection.lost.run_until_cancelled(acquired).await;
        permit.and_then(Result::ok).map(Some).ok_or_else(not_connected)
    }

    /// Waits until a body of `len` bytes may be sent to `subject`: the link has room for it, and no
    /// bridge has asked for a hold. It must then be sent with no `await` in between.
    pub async fn reserve(&self, subject: &Subject, len: usize) -> Result<Room<'_>> {
        loop {
            let room = self.connection.reserve(len + OVERHEAD).await.ok_or_else(not_connected)?;
            if self.holds.on(subject).is_none() {
                return Ok(room);
            }
            drop(room);
            self.connection.lost.run_until_cancelled(self.holds.released(subject)).await;
        }
    }

    /// Builds the header block of a message, and checks that NATS will take it.
    pub fn encode<'a>(
        &self,
        to: &'a Subject,
        reply: Option<&'a Subject>,
        message: &'a NatsMessage,
    ) -> Result<Encoded<'a>> {
        if to.len() + reply.map_or(0, Subject::len) > MAX_SUBJECTS {
            return Err(Error::new(ErrorKind::Invalid, "the subject is too long for NATS"));
        }
        let room = self.connection.max_payload().checked_sub(message.body.len());
        let headers = room.and_then(|room| message.headers(room));
        let headers = headers.ok_or_else(|| self.too_large(message.body.len()))?;
        Ok(Encoded { to, reply, headers, body: &message.body })
    }

    /// Sends a message, and has `on_fate` told what became of it.
    pub fn send(
        &self,
        room: Room<'_>,
        message: &Encoded<'_>,
        on_fate: impl FnOnce(Fate<'_>) + Send + 'static,
    ) -> Result<()> {
        let publish = Publish { on_fate: Some(Box::new(on_fate)), ..message.publish() };
        self.connection.publish(Some(room), publish).then_some(()).ok_or_else(not_connected)
    }

    /// Sends a small message ahead of those that wait for room. It is lost if it cannot go at once,
    /// so it must be one that is repeated, or for which the other side has a timeout.
    pub fn send_control(&self, to: &Subject, reply: Option<&Subject>, message: &NatsMessage) {
        if let Ok(message) = self.encode(to, reply, message) {
            self.connection.publish(None, message.publish());
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.connection.close();
    }
}

/// A share of `max_bytes`, which small bodies do not need.
pub type Budget = Option<OwnedSemaphorePermit>;

/// A message that is ready to be sent.
pub struct Encoded<'a> {
    to: &'a Subject,
    reply: Option<&'a Subject>,
    headers: Vec<u8>,
    body: &'a [u8],
}

impl Encoded<'_> {
    fn publish(&self) -> Publish<'_> {
        let Self { to, reply, headers, body } = self;
        Publish { subject: to, reply: *reply, headers, body, on_fate: None }
    }
}

/// One subject of an inbox.
struct Address {
    session: Arc<Session>,
    number: u64,
    subject: Subject,
}

impl Drop for Address {
    fn drop(&mut self) {
        self.session.inboxes().open.remove(&self.number);
    }
}

/// Where the messages of one call arrive.
pub struct Inbox {
    address: Address,
    /// Its subjects on retired sessions, until the other side uses the current one.
    earlier: Vec<Address>,
    sender: mpsc::Sender<Delivery>,
    messages: mpsc::Receiver<Delivery>,
}

impl Inbox {
    pub fn subject(&self) -> &Subject {
        &self.address.subject
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.address.session
    }

    /// Gives the inbox a subject on `session`. The old one stays open for as long as it is needed.
    pub fn move_to(&mut self, session: &Arc<Session>) {
        let address = session.address(self.sender.clone());
        self.earlier.push(std::mem::replace(&mut self.address, address));
    }

    /// Whether the other side has yet to follow a move.
    pub fn is_moving(&self) -> bool {
        !self.earlier.is_empty()
    }

    /// A function that makes [`receive`](Self::receive) fail with an error.
    pub fn interrupter(&self) -> impl FnOnce(Error) + Send + use<> {
        let sender = self.sender.downgrade();
        move |error| {
            if let Some(sender) = sender.upgrade() {
                _ = sender.try_send((Subject::new(), Err(error)));
            }
        }
    }

    /// The next message, and where to answer it. Cancel-safe.
    pub async fn receive(&mut self) -> Received {
        tokio::select! {
            biased;
            Some((subject, received)) = self.messages.recv() => {
                if subject == self.address.subject {
                    self.earlier.clear();
                }
                received
            }
            () = self.address.session.connection.lost.cancelled() => {
                let error = Error::new(ErrorKind::PeerDied, "the connection to NATS was lost");
                Err(error.with_outcome(Outcome::Unknown))
            }
        }
    }
}
