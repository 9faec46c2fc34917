//! An exported service: the bridge takes requests from NATS while this host has an instance.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Message, Subject};
use ringbus::{Error, ErrorKind, Outcome, Piece, Result};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};

use super::context::Context;
use super::losses::Losses;
use super::message::{Mode, NatsMessage, Status, WINDOW};
use super::session::{Inbox, Session};
use super::subject;

/// The NATS queue group in which the hosts that export a service share its requests.
const GROUP: &str = "ringbus";
/// How often a caller is told that its call is still in progress.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// How often to ask again for a service that the bridge may not call.
const RETRY: Duration = Duration::from_secs(1);

struct Export {
    context: Arc<Context>,
    service: String,
    permits: Arc<Semaphore>,
    losses: Arc<Losses>,
}

/// Returns once the bridge is closing, and every request that it took has ended.
pub async fn run(context: Arc<Context>, service: String) {
    let (max_calls, subject) =
        (context.options.max_calls, subject::of_service(&context.options.prefix, &service));
    let purpose = format!("exporting {service:?}");
    let losses = Losses::of(format!("one-way requests from NATS to {service:?}"));
    let permits = Arc::new(Semaphore::new(max_calls));
    let export = Arc::new(Export { context: context.clone(), service, permits, losses });
    let (closing, service) = (&context.closing, &export.service);
    while closing.run_until_cancelled(export.wait_until_available()).await.is_some()
        && let Some(session) = context.next_session().await
    {
        let gone = closing.run_until_cancelled(context.endpoint.unavailable(service));
        let take = |message| export.take(&session, message);
        let share = (subject.clone(), GROUP.into());
        if let Some(Some(why)) = session.consume(share, &purpose, gone, take).await {
            tracing::info!("no longer exporting {service:?}: {why}");
        }
    }
    _ = export.permits.acquire_many(max_calls as u32).await;
}

impl Export {
    /// Waits until the service can be called.
    async fn wait_until_available(&self) {
        let (service, mut last) = (&self.service, None);
        loop {
            let timeout = if last.is_none() { RETRY } else { Duration::MAX };
            let waited = self.context.endpoint.wait_for_service(service, timeout).await;
            let Err(why) = waited else { return };
            if last.replace(why.kind()) == Some(why.kind()) {
                sleep(RETRY).await;
            } else {
                tracing::warn!("waiting to export {service:?}: {why}");
            }
        }
    }

    fn take(self: &Arc<Self>, session: &Arc<Session>, message: Message) {
        let permit = self.permits.clone().try_acquire_owned().map_err(|_| {
            let most = self.context.options.max_calls;
            let message = format!("the exporting bridge is full (`max_calls` is {most})");
            Error::new(ErrorKind::Full, message)
        });
        let (permit, request) = match permit {
            Ok(permit) => (Some(permit), NatsMessage::read(&message)),
            Err(full) => (None, Err(full)),
        };
        let (export, session, reply) = (self.clone(), session.clone(), message.reply);
        tokio::spawn(async move {
            export.serve(&session, request, reply).await;
            drop(permit);
        });
    }

    async fn serve(&self, session: &Session, request: Result<NatsMessage>, reply: Option<Subject>) {
        let Some(reply) = reply else {
            let sent = async { self.send(&request?).await };
            return sent.await.unwrap_or_else(|error| self.losses.add(error));
        };
        let mut caller = Caller::new(session, reply);
        let answer = match request {
            Ok(request) if request.mode == Mode::OneWay => {
                let mut send = pin!(self.send(&request));
                // The sender has had its `Ok`, so deliver it even if the other bridge has gone.
                let sent = match caller.with_heartbeats(async { Ok(send.as_mut().await) }).await {
                    Ok(sent) => sent,
                    Err(_) => send.await,
                };
                sent.map(|()| NatsMessage::default())
            }
            Ok(request) if request.mode == Mode::Stream => self.stream(&mut caller, &request).await,
            Ok(request) => self.collect(session, &request).await,
            Err(error) => Err(error),
        };
        caller.answer(answer.unwrap_or_else(|error| NatsMessage::of_error(&error))).await;
    }

    async fn send(&self, request: &NatsMessage) -> Result<()> {
        self.context.endpoint.send(&self.service, with_deadline(request, request.timeout)).await
    }

    async fn stream(&self, caller: &mut Caller<'_>, request: &NatsMessage) -> Result<NatsMessage> {
        let begun =
            self.context.endpoint.stream(&self.service, with_deadline(request, request.timeout));
        let mut stream = caller.with_heartbeats(begun).await?;
        while let Piece::Data(piece) = caller.with_heartbeats(stream.receive_before_reply()).await?
        {
            caller.send(NatsMessage::like(&piece)).await?;
        }
        Ok(NatsMessage::of_reply(&stream.finish().await?))
    }

    /// Joins a streamed reply into one message for a plain client. Such a client never cancels, so
    /// the call always gets a deadline.
    async fn collect(&self, session: &Session, request: &NatsMessage) -> Result<NatsMessage> {
        let request =
            with_deadline(request, request.timeout.or(Some(self.context.options.timeout)));
        let mut stream = self.context.endpoint.stream(&self.service, request).await?;
        let mut whole = Vec::new();
        while let Ok(Piece::Data(piece)) = stream.receive_before_reply().await {
            let len = whole.len() + piece.len();
            if len > session.max_payload() {
                return Err(session.too_large(len).with_outcome(Outcome::Unknown));
            }
            whole.extend_from_slice(&piece);
        }
        let ended = stream.finish().await;
        let mut reply = ended.as_ref().map_or_else(NatsMessage::of_error, NatsMessage::of_reply);
        if !whole.is_empty() && reply.error().is_none() {
            whole.extend_from_slice(&reply.body);
            reply.body = whole.into();
        }
        Ok(reply)
    }
}

fn with_deadline(request: &NatsMessage, timeout: Option<Duration>) -> ringbus::Message<'_> {
    let deadline = timeout.and_then(|timeout| std::time::Instant::now().checked_add(timeout));
    deadline.into_iter().fold(request.for_bus(), ringbus::Message::deadline)
}

/// The remote caller of one request.
struct Caller<'a> {
    session: &'a Session,
    subject: Subject,
    /// For acknowledgements and cancellations. A call that is answered quickly never needs one.
    inbox: Option<Inbox<'a>>,
    heartbeat_at: Instant,
    sent: u64,
    acked: u64,
}

impl<'a> Caller<'a> {
    fn new(session: &'a Session, subject: Subject) -> Self {
        Self {
            session,
            subject,
            inbox: None,
            heartbeat_at: Instant::now() + HEARTBEAT,
            sent: 0,
            acked: 0,
        }
    }

    /// Waits for `work`, sending heartbeats meanwhile. Fails if the caller cancels or has gone.
    async fn with_heartbeats<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                result = &mut work => return result,
                heard = self.ack_or_heartbeat() => heard?,
            }
        }
    }

    /// Receives one acknowledgement, or sends one heartbeat. Cancel-safe.
    async fn ack_or_heartbeat(&mut self) -> Result<()> {
        let inbox = self.inbox.as_mut();
        let received = async { Some(inbox?.receive().await) };
        let (message, _) = tokio::select! {
            biased;
            Some(received) = received => received?,
            () = sleep_until(self.heartbeat_at) => {
                let (status, pieces) = (Status::Working, self.sent);
                return self.send_interim(&NatsMessage { status, pieces, ..NatsMessage::default() }).await;
            }
        };
        if message.status != Status::Ok {
            let error = Error::new(ErrorKind::Cancelled, "the caller has gone");
            return Err(error.with_outcome(Outcome::Unknown));
        }
        self.acked = message.pieces.clamp(self.acked, self.sent);
        Ok(())
    }

    async fn send_interim(&mut self, message: &NatsMessage) -> Result<()> {
        let inbox = self.inbox.get_or_insert_with(|| self.session.inbox()).subject.clone();
        let sent = self.session.publish(self.subject.clone(), Some(inbox), message).await;
        self.heartbeat_at = Instant::now() + HEARTBEAT;
        sent.map_err(|error| error.with_outcome(Outcome::Unknown))
    }

    async fn send(&mut self, piece: NatsMessage) -> Result<()> {
        while self.sent - self.acked >= WINDOW {
            self.ack_or_heartbeat().await?;
        }
        self.send_interim(&NatsMessage { status: Status::Piece, pieces: self.sent + 1, ..piece })
            .await?;
        self.sent += 1;
        Ok(())
    }

    /// If the connection has gone, there is no way left to tell the caller anything.
    async fn answer(self, answer: NatsMessage) {
        let send = async |message| {
            let message = NatsMessage { pieces: self.sent, ..message };
            self.session.publish(self.subject.clone(), None, &message).await
        };
        let outcome = answer.outcome.unwrap_or(Outcome::Answered);
        if let Err(error) = send(answer).await
            && error.kind() == ErrorKind::Limit
        {
            _ = send(NatsMessage::of_error(&error.with_outcome(outcome))).await;
        }
    }
}
