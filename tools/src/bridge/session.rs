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

use super::letter::{Letter, Status, WINDOW};

/// A window of pieces or of their receipts, with room to spare for signs of life and the answer.
const MAILBOX: usize = 4 * WINDOW as usize;
/// For a user whom NATS does not let publish to inboxes, a round trip never ends.
const ROUND_TRIP: Duration = Duration::from_secs(5);

pub fn unreachable() -> Error {
    Error::new(ErrorKind::NoService, "the bridge is not connected to NATS")
}

#[derive(Default)]
struct Mailboxes {
    last: u64,
    open: HashMap<u64, mpsc::Sender<Message>>,
}

pub struct Session {
    client: Client,
    pub lost: CancellationToken,
    /// What the subjects of its mailboxes start with.
    inbox: String,
    mailboxes: Mutex<Mailboxes>,
    /// Keeps messages in order while they wait for the connection.
    turn: tokio::sync::Mutex<()>,
}

impl Session {
    pub async fn open(client: Client, lost: CancellationToken) -> Result<Arc<Self>> {
        let inbox = format!("{}.", client.new_inbox());
        let answers = client.subscribe(format!("{inbox}*")).await.map_err(|_| unreachable())?;
        let (mailboxes, turn) = Default::default();
        let session = Arc::new(Self { client, lost, inbox, mailboxes, turn });
        tokio::spawn(session.clone().sort(answers));
        Ok(session)
    }

    async fn sort(self: Arc<Self>, mut answers: Subscriber) {
        self.read(&mut answers, std::future::pending::<()>(), |message| self.deliver(message))
            .await;
        self.lost.cancel();
    }

    fn deliver(&self, message: Message) {
        let number = message.subject.strip_prefix(&self.inbox).and_then(|text| text.parse().ok());
        if let Some(mailbox) = number.and_then(|number| self.mailboxes().open.get(&number).cloned())
        {
            // Only a sender that ignores the window fills it, and the count of pieces shows the gap.
            _ = mailbox.try_send(message);
        } else if let (Some(service), Ok(letter)) = (&message.reply, Letter::read(&message))
            && matches!(letter.status, Status::Piece | Status::Working)
        {
            // If this cannot go at once, the service's next sign of life is another chance.
            let cancelled =
                Error::new(ErrorKind::Cancelled, "the caller no longer wants an answer");
            self.publish(service.clone(), None, &Letter::of_error(&cancelled)).now_or_never();
        }
    }

    fn mailboxes(&self) -> MutexGuard<'_, Mailboxes> {
        self.mailboxes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn mailbox(&self) -> Mailbox<'_> {
        let (sender, messages) = mpsc::channel(MAILBOX);
        let mut mailboxes = self.mailboxes();
        mailboxes.last += 1;
        let number = mailboxes.last;
        mailboxes.open.insert(number, sender);
        let subject = format!("{}{number}", self.inbox).into();
        Mailbox { session: self, number, subject, messages }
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
        letter: &Letter,
    ) -> Result<()> {
        let (payload, headers) = (letter.body.clone(), letter.headers());
        let send = async {
            let _turn = self.turn.lock().await;
            if self.client.connection_state() != State::Connected {
                return Err(unreachable());
            }
            let message = OutboundMessage { subject: to, reply, payload, headers };
            self.client.publish_message(message).await.map_err(|error| match error.kind() {
                PublishErrorKind::MaxPayloadExceeded => self.too_large(letter.body.len()),
                _ => unreachable(),
            })
        };
        // A task that was made to yield before it had joined the queue could be overtaken.
        let sent = unconstrained(self.lost.run_until_cancelled(send)).await;
        sent.unwrap_or_else(|| Err(unreachable()))
    }

    /// Waits until the server has acted on all that was sent before, and its answers are here.
    pub async fn settle(&self) {
        let mut mailbox = self.mailbox();
        let round_trip = async {
            self.publish(mailbox.subject.clone(), None, &Letter::default()).await?;
            mailbox.receive().await
        };
        _ = tokio::time::timeout(ROUND_TRIP, round_trip).await;
    }

    /// Takes `group`'s share of a subject until `until` gives something, or the connection is lost.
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
            self.settle().await;
            tracing::info!("{purpose}");
            until.await
        };
        let why = self.read(&mut subscriber, in_force, &mut each).await?;
        // The client's own drain drops what is on its way. A count too large for the server to read
        // ends the subscription there, and leaves it open here until the last message has come.
        _ = subscriber.unsubscribe_after(u64::MAX).await;
        self.read(&mut subscriber, self.settle(), &mut each).await;
        Some(why)
    }

    /// Never leaves a message with the client, whose queue is bounded by count and not by size.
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
pub struct Mailbox<'a> {
    session: &'a Session,
    number: u64,
    pub subject: Subject,
    messages: mpsc::Receiver<Message>,
}

impl Mailbox<'_> {
    /// The next letter, and where to answer it. Cancel-safe.
    pub async fn receive(&mut self) -> Result<(Letter, Option<Subject>)> {
        let message = tokio::select! {
            biased;
            Some(message) = self.messages.recv() => message,
            () = self.session.lost.cancelled() => {
                let error = Error::new(ErrorKind::PeerDied, "the connection to NATS was lost");
                return Err(error.with_outcome(Outcome::Unknown));
            }
        };
        let letter = Letter::read(&message).map_err(|error| broken(error.message()))?;
        Ok((letter, message.reply))
    }
}

impl Drop for Mailbox<'_> {
    fn drop(&mut self) {
        self.session.mailboxes().open.remove(&self.number);
    }
}

/// The error for a call whose other side does not keep to the protocol.
pub fn broken(fault: &str) -> Error {
    let message = format!("what came from NATS makes no sense: {fault}");
    Error::new(ErrorKind::Protocol, message).with_outcome(Outcome::Unknown)
}
