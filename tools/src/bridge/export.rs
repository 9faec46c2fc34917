//! An exported service: the bridge takes requests from NATS while this host has an instance.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Message, Subject};
use ringbus::{Error, ErrorKind, Outcome, Piece, Result};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};

use super::context::Context;
use super::letter::{Letter, Mode, Status, WINDOW};
use super::losses::Losses;
use super::session::{Mailbox, Session};
use super::subject;

/// The NATS queue group in which the hosts that export a service share its requests.
const GROUP: &str = "ringbus";
/// How often a caller hears that its call is still in hand.
const BEAT: Duration = Duration::from_secs(1);
/// How often to ask again for a service that the bridge may not call.
const RETRY: Duration = Duration::from_secs(1);

struct Export {
    context: Arc<Context>,
    service: String,
    places: Arc<Semaphore>,
    losses: Arc<Losses>,
}

/// Returns once the bridge is closing, and every request that it took has ended.
pub async fn run(context: Arc<Context>, service: String) {
    let (max_calls, subject) =
        (context.options.max_calls, subject::of_service(&context.options.prefix, &service));
    let purpose = format!("exporting {service:?}");
    let losses = Losses::of(format!("one-way requests from NATS to {service:?}"));
    let places = Arc::new(Semaphore::new(max_calls));
    let export = Arc::new(Export { context: context.clone(), service, places, losses });
    let (closing, service) = (&context.closing, &export.service);
    while closing.run_until_cancelled(export.offered()).await.is_some()
        && let Some(session) = context.next_session().await
    {
        let gone = closing.run_until_cancelled(context.endpoint.unavailable(service));
        let take = |message| export.take(&session, message);
        let share = (subject.clone(), GROUP.into());
        if let Some(Some(why)) = session.consume(share, &purpose, gone, take).await {
            tracing::info!("no longer exporting {service:?}: {why}");
        }
    }
    _ = export.places.acquire_many(max_calls as u32).await;
}

impl Export {
    /// Waits until the service can be called.
    async fn offered(&self) {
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
        let place = self.places.clone().try_acquire_owned().map_err(|_| {
            let most = self.context.options.max_calls;
            let message = format!("the exporting bridge is full (`max_calls` is {most})");
            Error::new(ErrorKind::Full, message)
        });
        let (place, request) = match place {
            Ok(place) => (Some(place), Letter::read(&message)),
            Err(full) => (None, Err(full)),
        };
        let (export, session, reply) = (self.clone(), session.clone(), message.reply);
        tokio::spawn(async move {
            export.serve(&session, request, reply).await;
            drop(place);
        });
    }

    async fn serve(&self, session: &Session, request: Result<Letter>, reply: Option<Subject>) {
        let Some(reply) = reply else {
            let sent = async { self.send(&request?).await };
            return sent.await.unwrap_or_else(|error| self.losses.add(error));
        };
        let mut caller = Caller::new(session, reply);
        let answer = match request {
            Ok(request) if request.mode == Mode::OneWay => {
                let mut send = pin!(self.send(&request));
                // Its sender is not waiting, so it stands even if the other bridge has gone.
                let sent = match caller.attend(async { Ok(send.as_mut().await) }).await {
                    Ok(sent) => sent,
                    Err(_) => send.await,
                };
                sent.map(|()| Letter::default())
            }
            Ok(request) if request.mode == Mode::Stream => self.stream(&mut caller, &request).await,
            Ok(request) => self.collect(session, &request).await,
            Err(error) => Err(error),
        };
        caller.answer(answer.unwrap_or_else(|error| Letter::of_error(&error))).await;
    }

    async fn send(&self, request: &Letter) -> Result<()> {
        self.context.endpoint.send(&self.service, timed(request, request.timeout)).await
    }

    async fn stream(&self, caller: &mut Caller<'_>, request: &Letter) -> Result<Letter> {
        let begun = self.context.endpoint.stream(&self.service, timed(request, request.timeout));
        let mut stream = caller.attend(begun).await?;
        while let Piece::Data(piece) = caller.attend(stream.receive_before_reply()).await? {
            caller.send(Letter::like(&piece)).await?;
        }
        Ok(Letter::of_reply(&stream.finish().await?))
    }

    /// For a plain client, which takes one message and never says that it has given up.
    async fn collect(&self, session: &Session, request: &Letter) -> Result<Letter> {
        let request = timed(request, request.timeout.or(Some(self.context.options.timeout)));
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
        let mut reply = ended.as_ref().map_or_else(Letter::of_error, Letter::of_reply);
        if !whole.is_empty() && reply.error().is_none() {
            whole.extend_from_slice(&reply.body);
            reply.body = whole.into();
        }
        Ok(reply)
    }
}

fn timed(request: &Letter, timeout: Option<Duration>) -> ringbus::Message<'_> {
    let deadline = timeout.and_then(|timeout| std::time::Instant::now().checked_add(timeout));
    deadline.into_iter().fold(request.message(), ringbus::Message::deadline)
}

/// Whoever waits, on the other side of NATS, for the answer to one request.
struct Caller<'a> {
    session: &'a Session,
    subject: Subject,
    /// For receipts and cancellations. A call that is answered quickly never needs one.
    mailbox: Option<Mailbox<'a>>,
    beat_at: Instant,
    sent: u64,
    taken: u64,
}

impl<'a> Caller<'a> {
    fn new(session: &'a Session, subject: Subject) -> Self {
        Self { session, subject, mailbox: None, beat_at: Instant::now() + BEAT, sent: 0, taken: 0 }
    }

    /// Waits for `work` while keeping in touch. Fails if the caller goes.
    async fn attend<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                result = &mut work => return result,
                heard = self.keep_in_touch() => heard?,
            }
        }
    }

    /// Takes one receipt, or sends one sign of life. Cancel-safe.
    async fn keep_in_touch(&mut self) -> Result<()> {
        let mailbox = self.mailbox.as_mut();
        let received = async { Some(mailbox?.receive().await) };
        let (letter, _) = tokio::select! {
            biased;
            Some(received) = received => received?,
            () = sleep_until(self.beat_at) => {
                let (status, pieces) = (Status::Working, self.sent);
                return self.say(&Letter { status, pieces, ..Letter::default() }).await;
            }
        };
        if letter.status != Status::Ok {
            let error = Error::new(ErrorKind::Cancelled, "the caller has gone");
            return Err(error.with_outcome(Outcome::Unknown));
        }
        self.taken = letter.pieces.clamp(self.taken, self.sent);
        Ok(())
    }

    async fn say(&mut self, letter: &Letter) -> Result<()> {
        let mailbox = self.mailbox.get_or_insert_with(|| self.session.mailbox()).subject.clone();
        let said = self.session.publish(self.subject.clone(), Some(mailbox), letter).await;
        self.beat_at = Instant::now() + BEAT;
        said.map_err(|error| error.with_outcome(Outcome::Unknown))
    }

    async fn send(&mut self, piece: Letter) -> Result<()> {
        while self.sent - self.taken >= WINDOW {
            self.keep_in_touch().await?;
        }
        self.say(&Letter { status: Status::Piece, pieces: self.sent + 1, ..piece }).await?;
        self.sent += 1;
        Ok(())
    }

    /// If the connection has gone, there is no way left to tell the caller anything.
    async fn answer(self, answer: Letter) {
        let send = async |letter| {
            let letter = Letter { pieces: self.sent, ..letter };
            self.session.publish(self.subject.clone(), None, &letter).await
        };
        let outcome = answer.outcome.unwrap_or(Outcome::Answered);
        if let Err(error) = send(answer).await
            && error.kind() == ErrorKind::Limit
        {
            _ = send(Letter::of_error(&error.with_outcome(outcome))).await;
        }
    }
}
