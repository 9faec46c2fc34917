//! One connection to NATS, from its handshake to its loss. Nothing that was begun on one is carried
//! over to the next, so no request waits out an outage and runs after its caller has given up.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_nats::client::PublishErrorKind;
use async_nats::client::traits::Publisher;
use async_nats::connection::State;
use async_nats::message::OutboundMessage;
use async_nats::{Client, Message, Subject, Subscriber};
use futures_util::{FutureExt, StreamExt};
use ringbus::{Error, ErrorKind, Outcome, Result};
use tokio::sync::mpsc;
use tokio::task::coop::unconstrained;
use tokio_util::sync::CancellationToken;

use super::message::{NatsMessage, Status, WINDOW};

/// A window of pieces or of their acknowledgements, with room for heartbeats and the answer.
const INBOX_CAPACITY: usize = 4 * WINDOW as usize;
/// Bounds a round trip, which would never end if NATS denies publishing to inboxes.
const ROUND_TRIP_TIMEOUT: Duration = Duration::from_secs(5);

pub fn not_connected() -> Error {
    Error::new(ErrorKind::NoService, "the bridge is not connected to NATS")
}

#[derive(Default)]
struct Inboxes {
    last: u64,
    open: HashMap<u64, mpsc::Sender<Message>>,
}

pub struct Session {
    client: Client,
    pub lost: CancellationToken,
    /// What the subjects of its inboxes start with.
    inbox_prefix: String,
    inboxes: Mutex<Inboxes>,
    /// Keeps messages in order while they wait for the connection.
    order: tokio::sync::Mutex<()>,
}

impl Session {
    pub async fn open(client: Client, lost: CancellationToken) -> Result<Arc<Self>> {
        let inbox_prefix = format!("{}.", client.new_inbox());
        let answers =
            client.subscribe(format!("{inbox_prefix}*")).await.map_err(|_| not_connected())?;
        let (inboxes, order) = Default::default();
        let session = Arc::new(Self { client, lost, inbox_prefix, inboxes, order });
        tokio::spawn(session.clone().dispatch(answers));
        Ok(session)
    }

    async fn dispatch(self: Arc<Self>, mut answers: Subscriber) {
        self.read(&mut answers, std::future::pending::<()>(), |message| self.deliver(message))
            .await;
        self.lost.cancel();
    }

    fn deliver(&self, message: Message) {
        let number =
            message.subject.strip_prefix(&self.inbox_prefix).and_then(|text| text.parse().ok());
        if let Some(inbox) = number.and_then(|number| self.inboxes().open.get(&number).cloned()) {
            // Only a sender that ignores the window fills it, and the count of pieces shows the gap.
            _ = inbox.try_send(message);
        } else if let (Some(service), Ok(parsed)) = (&message.reply, NatsMessage::read(&message))
            && matches!(parsed.status, Status::Piece | Status::Working)
        {
            // If this cannot go at once, it is tried again at the service's next heartbeat.
            let cancelled =
                Error::new(ErrorKind::Cancelled, "the caller no longer wants an answer");
            self.publish(service.clone(), None, &NatsMessage::of_error(&cancelled)).now_or_never();
        }
    }

    fn inboxes(&self) -> MutexGuard<'_, Inboxes> {
        self.inboxes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn inbox(&self) -> Inbox<'_> {
        let (sender, messages) = mpsc::channel(INBOX_CAPACITY);
        let mut inboxes = self.inboxes();
        inboxes.last += 1;
        let number = inboxes.last;
        inboxes.open.insert(number, sender);
        let subject = format!("{}{number}", self.inbox_prefix).into();
        Inbox { session: self, number, subject, messages }
    }

    pub fn max_payload(&self) -> usize {
        self.client.max_payload()
    }

    pub fn too_large(&self, len: usize) -> Error {
        let message = format!(
            "a body of {len} bytes is too large for NATS: with its headers it must fit in the \
             server's `max_payload`, which is {}",
            self.max_payload()
        );
        Error::new(ErrorKind::Limit, message)
    }

    /// If this fails or is dropped, nothing has been sent and nothing will be.
    pub async fn publish(
        &self,
        to: Subject,
        reply: Option<Subject>,
        message: &NatsMessage,
    ) -> Result<()> {
        let (payload, headers) = (message.body.clone(), message.headers());
        let send = async {
            let _order = self.order.lock().await;
            if self.client.connection_state() != State::Connected {
                return Err(not_connected());
            }
            let outbound = OutboundMessage { subject: to, reply, payload, headers };
            self.client.publish_message(outbound).await.map_err(|error| match error.kind() {
                PublishErrorKind::MaxPayloadExceeded => self.too_large(message.body.len()),
                _ => not_connected(),
            })
        };
        // A task that was made to yield before it had joined the queue could be overtaken.
        let sent = unconstrained(self.lost.run_until_cancelled(send)).await;
        sent.unwrap_or_else(|| Err(not_connected()))
    }

    /// Waits until the server has acted on all that was sent before, and its answers are here.
    pub async fn round_trip(&self) {
        let mut inbox = self.inbox();
        let round_trip = async {
            self.publish(inbox.subject.clone(), None, &NatsMessage::default()).await?;
            inbox.receive().await
        };
        _ = tokio::time::timeout(ROUND_TRIP_TIMEOUT, round_trip).await;
    }

    /// Receives in a queue group until `until` completes, or the connection is lost.
    /// `purpose` is logged once the subscription is in force.
    pub async fn consume<T>(
        &self,
        (subject, group): (Subject, String),
        purpose: &str,
        until: impl Future<Output = T>,
        mut each: impl FnMut(Message),
    ) -> Option<T> {
        let Ok(mut subscriber) = self.client.queue_subscribe(subject, group).await else {
            self.lost.cancel();
            return None;
        };
        let in_force = async {
            self.round_trip().await;
            tracing::info!("{purpose}");
            until.await
        };
        let why = self.read(&mut subscriber, in_force, &mut each).await?;
        // The client's own drain drops what is on its way. A count too large for the server to read
        // ends the subscription there, and leaves it open here until the last message has come.
        _ = subscriber.unsubscribe_after(u64::MAX).await;
        self.read(&mut subscriber, self.round_trip(), &mut each).await;
        Some(why)
    }

    /// Reads each message at once, because the client's queue is bounded by count and not by size.
    async fn read<T>(
        &self,
        subscriber: &mut Subscriber,
        until: impl Future<Output = T>,
        mut each: impl FnMut(Message),
    ) -> Option<T> {
        let (mut until, mut lost) = (pin!(until), pin!(self.lost.cancelled()));
        loop {
            tokio::select! {
                biased;
                message = unconstrained(subscriber.next()) => each(message?),
                () = &mut lost => return None,
                why = &mut until => return Some(why),
            }
        }
    }
}

/// A subject at which the messages of one call arrive.
pub struct Inbox<'a> {
    session: &'a Session,
    number: u64,
    pub subject: Subject,
    messages: mpsc::Receiver<Message>,
}

impl Inbox<'_> {
    /// The next message, and where to answer it. Cancel-safe.
    pub async fn receive(&mut self) -> Result<(NatsMessage, Option<Subject>)> {
        let message = tokio::select! {
            biased;
            Some(message) = self.messages.recv() => message,
            () = self.session.lost.cancelled() => {
                let error = Error::new(ErrorKind::PeerDied, "the connection to NATS was lost");
                return Err(error.with_outcome(Outcome::Unknown));
            }
        };
        let parsed =
            NatsMessage::read(&message).map_err(|error| protocol_error(error.message()))?;
        Ok((parsed, message.reply))
    }
}

impl Drop for Inbox<'_> {
    fn drop(&mut self) {
        self.session.inboxes().open.remove(&self.number);
    }
}

/// The error for a call whose other side does not keep to the protocol.
pub fn protocol_error(fault: &str) -> Error {
    let message = format!("what came from NATS makes no sense: {fault}");
    Error::new(ErrorKind::Protocol, message).with_outcome(Outcome::Unknown)
}
