//! The client of durable queues, which `ringbus up` keeps on disk.
//!
//! ```no_run
//! use ringbus::queue::Queue;
//!
//! let endpoint = ringbus::connect()?;
//! let orders = Queue::new(&endpoint, "orders");
//! orders.enqueue("two teas")?;
//!
//! let order = orders.dequeue()?;
//! assert_eq!(order.body(), b"two teas");
//! order.acknowledge()?;
//! # Ok::<(), ringbus::Error>(())
//! ```

pub(crate) mod dead_letter;
pub(crate) mod delay;
pub(crate) mod taking;
pub(crate) mod transaction;
#[doc(hidden)]
pub mod wire;

use std::rc::Rc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

pub use self::dead_letter::dead_letter;
use self::taking::{Taken, Taking};
use self::transaction::Part;
use self::wire::{Ask, Envelopes, Offer, Operation, Query, Target, Verdict};
use crate::blocking::EndpointRef;
use crate::message::data::Membership;
use crate::{
    Body, Conversation, Endpoint, Error, ErrorKind, Message, Piece, Reply, Result, Subscribe,
    Subscription, Typed,
};

/// How long the service may take to say that a wait is over.
pub(crate) const GRACE: Duration = Duration::from_secs(1);
/// How long it may take to answer a consumer that does not want to wait for a message.
pub(crate) const PROMPT: Duration = Duration::from_secs(10);

/// The header by which [`Source::Correlated`] finds a message, such as the reply to a request.
pub const CORRELATION_ID: &str = "correlation-id";

/// One queue, as one endpoint uses it. Making one asks nobody.
///
/// Its enqueues and dequeues are part of the endpoint's [current transaction](Endpoint::transaction),
/// if it has one, and take effect when that commits. Its other methods are part of none.
///
/// ```
/// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
/// let orders = ringbus::queue::Queue::new(endpoint, "orders");
/// orders.enqueue("two teas")?;
/// println!("{} are waiting", orders.status(std::time::Duration::from_secs(1))?.depth);
/// # Ok(()) }
/// ```
///
/// # Errors
/// Every method gives [`NoService`](ErrorKind::NoService) if the queue is not declared, is stopped
/// or has failed, with a message that says which. It gives [`Denied`](ErrorKind::Denied) if the
/// bus's rules forbid the use. While the queue's service is being restarted, they wait for it.
#[derive(Debug, Clone)]
pub struct Queue<'e> {
    endpoint: EndpointRef<'e>,
    name: String,
    membership: Membership,
}

/// What becomes of the reply to a call that was [enqueued](Queue::enqueue_call).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnReply {
    /// It is thrown away.
    Discard,
    /// It is stored among [`Source::Replies`].
    Keep,
}

/// Which of a queue's messages to take.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Source {
    /// Those that were enqueued for no particular service.
    #[default]
    Messages,
    /// Those that were [enqueued for](Queue::enqueue_call) this service, and still wait for it.
    Calls(String),
    /// The replies that were [kept](Queue::enqueue_call) from this service.
    Replies(String),
    /// Those that have used up their tries.
    DeadLetters,
    /// The one among [`Messages`](Self::Messages) that has this id.
    ///
    /// A queue's service that is too old for this source, or the next, refuses the request.
    Id(u64),
    /// Those among [`Messages`](Self::Messages) whose header [`CORRELATION_ID`] has this value.
    Correlated(String),
}

/// What a queue knows of a message.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Envelope {
    /// Its number. Later messages have higher ones, and a queue never uses one twice.
    pub id: u64,
    /// The bytes in its body.
    pub size: u64,
    /// When it was stored.
    pub stored: SystemTime,
    /// The user who enqueued or posted it.
    pub uid: u32,
    /// The tries that have failed.
    pub tries: u32,
    /// Why the last of them did.
    pub failure: Option<String>,
    /// The event as which it was posted.
    pub event: Option<String>,
    /// The service for which it was enqueued, or whose reply it is.
    pub service: Option<String>,
    /// For a kept reply, the id of the call that it answers.
    pub answers: Option<u64>,
}

impl Default for Envelope {
    fn default() -> Self {
        let (id, size, uid, tries, failure, event, service, answers) = Default::default();
        let stored = SystemTime::UNIX_EPOCH;
        Self { id, size, stored, uid, tries, failure, event, service, answers }
    }
}

impl Envelope {
    /// How long ago it was stored.
    pub fn age(&self) -> Duration {
        self.stored.elapsed().unwrap_or_default()
    }
}

/// A queue at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueStatus {
    /// Its name.
    pub name: String,
    /// The messages that have not been acknowledged, without the dead letters.
    pub depth: u64,
    /// How long ago the oldest of those was stored.
    pub age: Option<Duration>,
    /// The messages that a consumer or a service is working on.
    pub held: u64,
    /// The dead letters.
    pub dead: u64,
    /// The bytes that count towards `max_size`.
    pub size: u64,
    /// The consumers that wait for a message.
    pub waiting: u64,
    /// The messages that were refused since its service started, and whose senders were told.
    pub refused: u64,
    /// The events and one-way requests that were refused in that time, with nobody to tell.
    pub dropped: u64,
    /// The messages among `depth` that are not due yet, because of a delay or a failed try.
    // The encoding of this type is released, so later fields travel in `wire::FullStatus`.
    #[serde(skip)]
    pub delayed: u64,
    /// Why its file could not be written, until a message is stored again.
    #[serde(skip)]
    pub write_error: Option<String>,
    /// The messages that transactions have enqueued, and not yet committed. They count towards
    /// `size`, but not `depth`.
    #[serde(skip)]
    pub uncommitted_enqueues: u64,
    /// The messages among `held` that transactions have acknowledged, and not yet committed.
    #[serde(skip)]
    pub uncommitted_dequeues: u64,
}

impl<'e> Queue<'e> {
    /// The queue that the bus's configuration declares as `name`.
    pub fn new(endpoint: &'e Endpoint, name: impl Into<String>) -> Self {
        let endpoint = EndpointRef::Borrowed(endpoint);
        Self { endpoint, name: name.into(), membership: Membership::Current }
    }

    /// As [`new`](Self::new), with a share in the endpoint, so that the two can be stored together.
    /// The messages that it gives have shares too.
    pub fn owned(endpoint: Rc<Endpoint>, name: impl Into<String>) -> Self {
        let endpoint = EndpointRef::Shared(endpoint);
        Self { endpoint, name: name.into(), membership: Membership::Current }
    }

    /// Stores a message with its label, code and headers, and returns its id once it is synced to disk.
    /// Give it a [deadline](Message::deadline) to bound the wait.
    ///
    /// ```
    /// # fn example(orders: ringbus::queue::Queue<'_>) -> ringbus::Result<()> {
    /// let id = orders.enqueue("two teas")?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Limit`](ErrorKind::Limit) if the queue or its disk is full. After any error the message is
    /// not stored, unless the [outcome](Error::outcome) is unknown.
    pub fn enqueue<'m>(&self, message: impl Into<Message<'m>>) -> Result<u64> {
        let message = message.into().or_membership(&self.membership);
        answer(&self.name, self.endpoint.call(&Operation::Enqueue.service(&self.name), message))
    }

    /// As [`enqueue`](Self::enqueue), and the queue then calls `service` with the message until
    /// that succeeds.
    ///
    /// ```
    /// # fn example(orders: ringbus::queue::Queue<'_>) -> ringbus::Result<()> {
    /// orders.enqueue_call("brew", "two teas", ringbus::queue::OnReply::Discard)?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// Also [`Denied`](ErrorKind::Denied) if this user may not call `service`.
    pub fn enqueue_call<'m>(
        &self,
        service: &str,
        message: impl Into<Message<'m>>,
        on_reply: OnReply,
    ) -> Result<u64> {
        answer(&self.name, self.converse(message.into(), target(service, on_reply)?))
    }

    /// Sends a message, and then the piece that says how to store it.
    fn converse(&self, message: Message<'_>, piece: Message<'_>) -> Result<Reply> {
        let message = message.or_membership(&self.membership);
        conclude(self.endpoint.converse(&Operation::Enqueue.service(&self.name), message)?, piece)
    }

    /// Has the events that `pattern` matches stored in the queue, until the subscription or this
    /// endpoint ends. Their posters must be allowed to enqueue too, and do not wait for the disk.
    pub fn store_events(&self, pattern: &str) -> Result<Subscription> {
        self.status(PROMPT)?;
        self.endpoint
            .subscribe(Subscribe::to(pattern).deliver_to(Operation::Enqueue.service(&self.name)))
    }

    /// The old name of [`store_events`](Self::store_events).
    #[deprecated(note = "renamed `store_events`: it adds to the queue, and takes nothing from it")]
    pub fn subscribe(&self, pattern: &str) -> Result<Subscription> {
        self.store_events(pattern)
    }

    /// Waits for the oldest message that is due and that nobody holds.
    ///
    /// ```
    /// # fn example(orders: ringbus::queue::Queue<'_>) -> ringbus::Result<()> {
    /// loop {
    ///     let held = match orders.dequeue() {
    ///         Err(error) if error.kind() == ringbus::ErrorKind::Stopping => break,
    ///         held => held?,
    ///     };
    ///     println!("{:?}", held.body());
    ///     held.acknowledge()?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Stopping`](ErrorKind::Stopping), in every form and outside a handler, from when the
    /// endpoint is asked to leave until it [drains](Endpoint::drain). No message loses a try by that.
    pub fn dequeue(&self) -> Result<Held<'e>> {
        loop {
            if let Some(held) = self.dequeue_timeout(Duration::MAX)? {
                return Ok(held);
            }
        }
    }

    /// As [`dequeue`](Self::dequeue), without waiting for a message to come.
    pub fn try_dequeue(&self) -> Result<Option<Held<'e>>> {
        self.dequeue_timeout(Duration::ZERO)
    }

    /// As [`dequeue`](Self::dequeue), for a time.
    pub fn dequeue_timeout(&self, timeout: Duration) -> Result<Option<Held<'e>>> {
        self.dequeue_from(&Source::Messages, timeout)
    }

    /// As [`dequeue_timeout`](Self::dequeue_timeout), from any source. `Duration::MAX` is no limit.
    ///
    /// # Errors
    /// [`TimedOut`](ErrorKind::TimedOut) if the queue's service has not answered a second after
    /// `timeout`, or after ten seconds if that is zero. Also when its transaction times out.
    pub fn dequeue_from(&self, source: &Source, timeout: Duration) -> Result<Option<Held<'e>>> {
        let transaction = self.membership.resolve(self.endpoint.transaction());
        let taking = Taking::new(&self.name, source, timeout, transaction);
        loop {
            if let Some(result) = taking.conclude(self.take(&taking)) {
                return result;
            }
        }
    }

    /// One conversation with the queue's service.
    fn take(&self, taking: &Taking<'_>) -> Result<Taken<Held<'e>>> {
        let (service, ask) = (&taking.service, taking.ask()?);
        let conversation =
            Conversation::open_unless_leaving(&self.endpoint, service, &ask, taking.left())?;
        let offer = conversation.receive_unless_leaving(taking.left());
        if offer.as_ref().is_err_and(|error| error.kind() == ErrorKind::Stopping) {
            decline(&conversation);
        }
        Ok(match taking.body(offer?)?.decode()? {
            Offer::Message(envelope) => {
                let body = taking.body(conversation.receive_timeout(taking.left())?)?;
                let part = taking.part().inspect_err(|_| decline(&conversation))?;
                Taken::Held(Held { body, envelope, conversation, part })
            }
            Offer::Nothing => Taken::Nothing,
            Offer::AskAgain => Taken::AskAgain,
        })
    }

    /// The next few dead letters whose ids are above `after`, which stay where they are. Start
    /// from 0, and go on from the last id until none is left.
    ///
    /// ```
    /// # fn example(orders: ringbus::queue::Queue<'_>) -> ringbus::Result<()> {
    /// for letter in orders.dead_letters(0)? {
    ///     println!("{} failed: {:?}", letter.id, letter.failure);
    ///     orders.revive(letter.id)?;
    /// }
    /// # Ok(()) }
    /// ```
    pub fn dead_letters(&self, after: u64) -> Result<Vec<Envelope>> {
        self.ask(&Ask::ListDead(after)).map(|Envelopes(envelopes)| envelopes)
    }

    /// Puts the dead letter `id` back in its old place, with all its tries. Returns false if there
    /// is none that nobody holds. It needs the rights both to dequeue and to enqueue.
    pub fn revive(&self, id: u64) -> Result<bool> {
        self.ask(&Ask::Revive(Some(id))).map(|count: u64| count > 0)
    }

    /// As [`revive`](Self::revive), for every dead letter. Returns how many were put back.
    pub fn revive_all(&self) -> Result<u64> {
        self.ask(&Ask::Revive(None))
    }

    /// The queue as it is now. Whoever may enqueue, dequeue or administer the bus may ask.
    pub fn status(&self, timeout: Duration) -> Result<QueueStatus> {
        let (service, query) =
            (Operation::Status.service(&self.name), Message::encode(&Query::Status)?);
        status(
            &self.name,
            self.endpoint.call_timeout(&service, query.outside_transaction(), timeout),
        )
    }

    fn ask<T: Typed>(&self, ask: &Ask) -> Result<T> {
        let ask = Message::encode(ask)?.outside_transaction();
        answer(&self.name, self.endpoint.call(&Operation::Dequeue.service(&self.name), ask))
    }
}

/// Tells a queue which service to call with a message.
pub(crate) fn target(service: &str, on_reply: OnReply) -> Result<Message<'static>> {
    Message::encode(&Target { service: service.into(), keep_reply: on_reply == OnReply::Keep })
}

/// What the service of the queue `name` has answered.
pub(crate) fn answer<T: Typed>(name: &str, reply: Result<Reply>) -> Result<T> {
    let decoded = reply.map_err(|error| explain(name, error))?.body().decode();
    decoded.map_err(|error| error.with_outcome(crate::Outcome::Answered))
}

/// The status that the service of the queue `name` has answered with.
pub(crate) fn status(name: &str, reply: Result<Reply>) -> Result<QueueStatus> {
    wire::decode_status(reply.map_err(|error| explain(name, error))?.body())
}

fn explain(name: &str, error: Error) -> Error {
    // The supervisor names the queue and the cause, if it knows one.
    if error.kind() != ErrorKind::NoService || error.message().contains(&format!("queue {name:?}"))
    {
        return error;
    }
    let message = format!(
        "no queue {name:?} is running; see `[queues]` in the bus's configuration, and its status"
    );
    Error::new(ErrorKind::NoService, message).with_outcome(error.outcome())
}

/// A message that no other consumer is offered while this lasts. Dropping it, or dying, counts as
/// a failed try.
///
/// If it was dequeued in a transaction, that cannot commit until this has a verdict, and dropping
/// this makes it rollback-only. [`acknowledge`](Self::acknowledge) takes effect at the commit. The
/// other verdicts take effect at once, and leave the transaction as it was.
///
/// ```
/// # fn example(orders: ringbus::queue::Queue<'_>) -> ringbus::Result<()> {
/// let held = orders.dequeue()?;
/// match std::fs::write("order", held.body()) {
///     Ok(()) => held.acknowledge()?,
///     Err(error) => held.fail(&error.to_string())?,
/// }
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a message that is not acknowledged is offered again"]
pub struct Held<'e> {
    conversation: Conversation<'e>,
    envelope: Envelope,
    body: Body,
    part: Option<Part>,
}

impl Held<'_> {
    /// Its body, with the label, the code and the headers that it was enqueued with.
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// What the queue knows of it.
    pub fn envelope(&self) -> &Envelope {
        &self.envelope
    }

    /// Removes it from the queue, and returns once that is synced to disk. In a transaction, the
    /// commit removes it, a rollback counts as a failed try, and an error makes it rollback-only.
    ///
    /// # Errors
    /// [`PeerDied`](ErrorKind::PeerDied) if the queue's service has ended since it was taken,
    /// [`Limit`](ErrorKind::Limit) if the disk is full, and [`System`](ErrorKind::System) if it
    /// fails. The message may then be offered again.
    pub fn acknowledge(self) -> Result<()> {
        self.settle(Verdict::Acknowledge)
    }

    /// Counts a failed try. It is offered again after the queue's `retry_delay`, or after its last
    /// try becomes a dead letter.
    pub fn fail(self, reason: &str) -> Result<()> {
        self.settle(Verdict::Fail(wire::kept_reason(reason).into()))
    }

    /// Gives it back without counting a try.
    pub fn release(self) -> Result<()> {
        self.settle(Verdict::Release)
    }

    fn settle(mut self, verdict: Verdict) -> Result<()> {
        let word = Message::encode(&Part::word(&mut self.part, verdict))?;
        Part::answered(self.part, conclude(self.conversation, word).map(drop))
    }
}

/// Gives up a wait for a message, and releases one that may be on its way. If the service has not
/// started the conversation, dropping it takes the request back.
fn decline(conversation: &Conversation<'_>) {
    let release = Message::encode(&Verdict::Release);
    if release.and_then(|release| conversation.send_timeout(release, GRACE)).is_ok() {
        while let Ok(Some(Piece::Data(_))) = conversation.receive_timeout(GRACE) {}
    }
}

/// Says the last word, and waits for the reply.
fn conclude(conversation: Conversation<'_>, word: Message<'_>) -> Result<Reply> {
    unless_answered(conversation.send(word))?;
    conversation.finish()
}

/// Sending fails once the service has answered, and then it is the answer that matters.
pub(crate) fn unless_answered(sent: Result<()>) -> Result<()> {
    sent.or_else(|error| if error.kind() == ErrorKind::Cancelled { Ok(()) } else { Err(error) })
}
