//! An imported service: the bridge is its instance here, and sends each request to NATS.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_nats::Subject;
use ringbus::tokio::Request;
use ringbus::{Error, ErrorKind, Outcome, Result};
use tokio::time::{Instant, sleep, sleep_until};

use super::context::Context;
use super::letter::{Letter, Mode, Status, WINDOW};
use super::losses::Losses;
use super::session::{Mailbox, Session, broken};
use super::subject;

/// A bridge that has a call in hand says so every second, so after this long it has gone.
const SILENCE: Duration = Duration::from_secs(6);
/// The other host gets a little less time than the caller has, so that its word that a call was
/// never started can come back before the deadline.
const MARGIN_SHARE: u32 = 20;
const MAX_MARGIN: Duration = Duration::from_millis(100);
/// How often a request is sent while hosts answer that they have just lost their last instance.
const TRIES: u32 = 6;
const MIN_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(100);

struct Import {
    context: Arc<Context>,
    subject: Subject,
    losses: Arc<Losses>,
}

pub async fn advertise(context: &Arc<Context>, service: &str) -> Result<()> {
    let import = Arc::new(Import {
        context: context.clone(),
        subject: subject::of_service(&context.options.prefix, service),
        losses: Losses::of(format!("one-way requests to {service:?}")),
    });
    let handler = move |request| import.clone().handle(request);
    context.endpoint.advertise_limited(service, context.options.max_calls, handler).await?;
    tracing::info!("importing {service:?}");
    Ok(())
}

impl Import {
    async fn handle(self: Arc<Self>, request: Request) -> Result<()> {
        let answer = tokio::select! {
            biased;
            answer = self.carry(&request) => answer,
            why = request.unwanted() => Err(unknown(why)),
        };
        match answer.and_then(|letter| letter.error().map_or(Ok(letter), Err)) {
            Ok(letter) if letter.status == Status::Failed => request.fail(letter.message()),
            Ok(letter) => request.reply(letter.message()),
            Err(error) => {
                if request.is_one_way() {
                    self.losses.add(error.clone());
                }
                request.reject(&error)
            }
        }
    }

    /// Gives the answer. A request is sent again only after word that it was not started.
    async fn carry(&self, request: &Request) -> Result<Letter> {
        if request.is_conversation() {
            let message = "the bridge does not carry conversations; use calls or a stream";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let (session, now) = (self.context.session()?, Instant::now());
        // Before it is copied.
        if request.body().len() > session.max_payload() {
            return Err(session.too_large(request.body().len()));
        }
        let mode = if request.is_one_way() { Mode::OneWay } else { Mode::Stream };
        let mut letter = Letter { mode, ..Letter::like(request.body()) };
        let deadline = request.deadline().map(Instant::from_std).map(|deadline| {
            deadline - (deadline.saturating_duration_since(now) / MARGIN_SHARE).min(MAX_MARGIN)
        });
        let timeout = self.context.options.timeout;
        let (mut tries, mut pause) = (0, MIN_PAUSE);
        loop {
            letter.timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()));
            let mailbox = session.mailbox();
            session.publish(self.subject.clone(), Some(mailbox.subject.clone()), &letter).await?;
            let patience = deadline.is_none().then_some(timeout);
            let answer = Crossing::new(&session, request).follow(mailbox, patience).await?;
            tries += 1;
            let again = match answer.status {
                _ if answer.outcome != Some(Outcome::NotStarted) || answer.pieces > 0 => false,
                Status::Error(ErrorKind::Full) => true,
                Status::Error(
                    ErrorKind::NoService | ErrorKind::NoSupervisor | ErrorKind::PeerDied,
                ) => tries < TRIES,
                _ => false,
            };
            if !again || Instant::now() + pause >= deadline.unwrap_or(now + timeout) {
                return Ok(answer);
            }
            sleep(pause).await;
            pause = (2 * pause).min(MAX_PAUSE);
        }
    }
}

/// A request that has been sent, and the pieces that have come for it.
struct Crossing<'a> {
    session: &'a Session,
    request: &'a Request,
    /// Those for which the caller has no room yet.
    waiting: VecDeque<Letter>,
    taken: u64,
    /// Where receipts go, once the other side has been heard from.
    service: Option<Subject>,
}

impl<'a> Crossing<'a> {
    fn new(session: &'a Session, request: &'a Request) -> Self {
        Self { session, request, waiting: VecDeque::new(), taken: 0, service: None }
    }

    /// Passes on each piece, and gives the answer. `patience` is for the first word.
    async fn follow(
        mut self,
        mut mailbox: Mailbox<'_>,
        mut patience: Option<Duration>,
    ) -> Result<Letter> {
        let mut heard_at = Instant::now();
        loop {
            let (limit, request) = (patience.unwrap_or_default(), self.request);
            let first = self.waiting.front().map(Letter::message);
            let (letter, service) = tokio::select! {
                biased;
                received = mailbox.receive() => received?,
                sent = async { request.send(first.clone().unwrap_or_default()).await }, if first.is_some() => {
                    sent.map_err(unknown)?;
                    self.waiting.pop_front();
                    self.taken += 1;
                    self.send_receipt().await;
                    continue;
                }
                () = sleep_until(heard_at + limit), if patience.is_some() => {
                    return Err(self.silence(limit));
                }
            };
            let received = self.taken + self.waiting.len() as u64;
            if letter.pieces != received + u64::from(letter.status == Status::Piece) {
                return Err(broken("a piece of the stream is missing"));
            }
            match letter.status {
                Status::Piece if self.waiting.len() as u64 >= WINDOW => {
                    return Err(broken("too many pieces were sent at once"));
                }
                Status::Piece => self.waiting.push_back(letter),
                // In case the last receipt was lost.
                Status::Working => self.send_receipt().await,
                Status::Undelivered => {
                    let message = format!("no host exports {:?}", request.service());
                    return Err(Error::new(ErrorKind::NoService, message));
                }
                Status::Ok | Status::Failed | Status::Error(_) => {
                    for piece in &self.waiting {
                        request.send(piece.message()).await.map_err(unknown)?;
                    }
                    return Ok(letter);
                }
            }
            (self.service, heard_at, patience) = (service, Instant::now(), Some(SILENCE));
        }
    }

    async fn send_receipt(&self) {
        if let Some(service) = self.service.clone().filter(|_| self.taken > 0) {
            // If the connection has gone, the mailbox says so.
            let receipt = Letter { pieces: self.taken, ..Letter::default() };
            _ = self.session.publish(service, None, &receipt).await;
        }
    }

    fn silence(&self, limit: Duration) -> Error {
        let limit = humantime::format_duration(limit);
        unknown(match self.service {
            Some(_) => Error::new(
                ErrorKind::PeerDied,
                format!("the host that had the call has been silent for {limit}"),
            ),
            None => Error::new(
                ErrorKind::TimedOut,
                format!("no other host answered within the bridge's `timeout` of {limit}"),
            ),
        })
    }
}

fn unknown(error: Error) -> Error {
    error.with_outcome(Outcome::Unknown)
}
