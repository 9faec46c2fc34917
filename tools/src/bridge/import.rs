//! An imported service: the bridge is its instance here, and sends each request to NATS.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_nats::Subject;
use ringbus::tokio::Request;
use ringbus::{Error, ErrorKind, Outcome, Result};
use tokio::time::{Instant, sleep, sleep_until};

use super::context::Context;
use super::losses::Losses;
use super::message::{Mode, NatsMessage, Status, WINDOW};
use super::session::{Inbox, Session, protocol_error};
use super::subject;

/// An exporter sends a heartbeat for each call every second. After this long it counts as dead.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(6);
/// The other host gets a little less time than the caller has, so that a "not started" answer can
/// come back before the deadline.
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
            answer = self.call_remote(&request) => answer,
            why = request.unwanted() => Err(unknown(why)),
        };
        match answer.and_then(|message| message.error().map_or(Ok(message), Err)) {
            Ok(message) if message.status == Status::Failed => request.fail(message.for_bus()),
            Ok(message) => request.reply(message.for_bus()),
            Err(error) => {
                if request.is_one_way() {
                    self.losses.add(error.clone());
                }
                request.reject(&error)
            }
        }
    }

    /// Sends the request and returns the answer. Retries only after a "not started" answer.
    async fn call_remote(&self, request: &Request) -> Result<NatsMessage> {
        if request.is_conversation() {
            let message = "the bridge does not carry conversations; use calls or a stream";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let (session, now) = (self.context.session()?, Instant::now());
        // Checked here too, to avoid copying a body that cannot be sent.
        if request.body().len() > session.max_payload() {
            return Err(session.too_large(request.body().len()));
        }
        let mode = if request.is_one_way() { Mode::OneWay } else { Mode::Stream };
        let mut message = NatsMessage { mode, ..NatsMessage::like(request.body()) };
        let deadline = request.deadline().map(Instant::from_std).map(|deadline| {
            deadline - (deadline.saturating_duration_since(now) / MARGIN_SHARE).min(MAX_MARGIN)
        });
        let timeout = self.context.options.timeout;
        let (mut tries, mut pause) = (0, MIN_PAUSE);
        loop {
            message.timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()));
            let inbox = session.inbox();
            session.publish(self.subject.clone(), Some(inbox.subject.clone()), &message).await?;
            let idle_timeout = deadline.is_none().then_some(timeout);
            let answer = RemoteCall::new(&session, request).follow(inbox, idle_timeout).await?;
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
struct RemoteCall<'a> {
    session: &'a Session,
    request: &'a Request,
    /// The pieces for which the local caller has no room yet.
    waiting: VecDeque<NatsMessage>,
    taken: u64,
    /// Where acknowledgements go, once the other side has been heard from.
    service: Option<Subject>,
}

impl<'a> RemoteCall<'a> {
    fn new(session: &'a Session, request: &'a Request) -> Self {
        Self { session, request, waiting: VecDeque::new(), taken: 0, service: None }
    }

    /// Passes on each piece, and returns the answer. `idle_timeout` is for the first message.
    async fn follow(
        mut self,
        mut inbox: Inbox<'_>,
        mut idle_timeout: Option<Duration>,
    ) -> Result<NatsMessage> {
        let mut heard_at = Instant::now();
        loop {
            let (limit, request) = (idle_timeout.unwrap_or_default(), self.request);
            let first = self.waiting.front().map(NatsMessage::for_bus);
            let (message, service) = tokio::select! {
                biased;
                received = inbox.receive() => received?,
                sent = async { request.send(first.clone().unwrap_or_default()).await }, if first.is_some() => {
                    sent.map_err(unknown)?;
                    self.waiting.pop_front();
                    self.taken += 1;
                    self.send_ack().await;
                    continue;
                }
                () = sleep_until(heard_at + limit), if idle_timeout.is_some() => {
                    return Err(self.timeout_error(limit));
                }
            };
            let received = self.taken + self.waiting.len() as u64;
            if message.pieces != received + u64::from(message.status == Status::Piece) {
                return Err(protocol_error("a piece of the stream is missing"));
            }
            match message.status {
                Status::Piece if self.waiting.len() as u64 >= WINDOW => {
                    return Err(protocol_error("too many pieces were sent at once"));
                }
                Status::Piece => self.waiting.push_back(message),
                // In case the last acknowledgement was lost.
                Status::Working => self.send_ack().await,
                Status::NoResponders => {
                    let message = format!("no host exports {:?}", request.service());
                    return Err(Error::new(ErrorKind::NoService, message));
                }
                Status::Ok | Status::Failed | Status::Error(_) => {
                    for piece in &self.waiting {
                        request.send(piece.for_bus()).await.map_err(unknown)?;
                    }
                    return Ok(message);
                }
            }
            (self.service, heard_at, idle_timeout) =
                (service, Instant::now(), Some(HEARTBEAT_TIMEOUT));
        }
    }

    async fn send_ack(&self) {
        if let Some(service) = self.service.clone().filter(|_| self.taken > 0) {
            // If the connection has gone, the inbox says so.
            let ack = NatsMessage { pieces: self.taken, ..NatsMessage::default() };
            _ = self.session.publish(service, None, &ack).await;
        }
    }

    fn timeout_error(&self, limit: Duration) -> Error {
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
