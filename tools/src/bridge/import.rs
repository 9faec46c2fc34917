//! An imported service: the bridge is its instance here, and sends each request to NATS.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use ringbus::tokio::Request;
use ringbus::{Error, ErrorKind, Outcome, Result};
use tokio::sync::Mutex;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::context::Context;
use super::message::{Mode, NatsMessage, Status, VERSION, WINDOW};
use super::nats::{Fate, Subject};
use super::route::Route;
use super::session::{Budget, Inbox, TRANSIT_TIMEOUT, protocol_error};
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
    route: Arc<Route>,
    subject: Subject,
    /// Keeps requests in order while they wait to be sent.
    order: Mutex<()>,
    /// Whether the log has said that a JetStream stream stores these requests.
    warned_of_stream: AtomicBool,
}

pub async fn advertise(context: &Arc<Context>, route: Arc<Route>) -> Result<()> {
    let import = Arc::new(Import {
        context: context.clone(),
        route: route.clone(),
        subject: subject::of_service(&context.options.prefix, &route.name),
        order: Mutex::new(()),
        warned_of_stream: AtomicBool::new(false),
    });
    let handler = move |request| import.clone().handle(request);
    context.endpoint.advertise_limited(&route.name, context.options.max_calls, handler).await?;
    route.log_active();
    Ok(())
}

impl Import {
    async fn handle(self: Arc<Self>, request: Request) -> Result<()> {
        if request.transaction().is_some() {
            let why = "it is on another host, and a transaction cannot cross the bridge";
            return request.reject(&Error::new(ErrorKind::Invalid, why));
        }
        let one_way = request.is_one_way().then(|| self.route.accept());
        let answer = tokio::select! {
            biased;
            answer = self.call_remote(&request) => answer,
            why = request.unwanted() => Err(unknown(why)),
        };
        let answer = answer.and_then(|message| message.error().map_or(Ok(message), Err));
        if let Some(one_way) = one_way {
            one_way.settle(&answer);
        }
        match answer {
            Ok(message) if message.status == Status::Failed => request.fail(message.for_bus()),
            Ok(message) => request.reply(message.for_bus()),
            Err(error) => request.reject(&error),
        }
    }

    /// Sends the request and returns the answer. Retries only after a "not started" answer.
    async fn call_remote(&self, request: &Request) -> Result<NatsMessage> {
        if request.is_conversation() {
            let message = "the bridge does not carry conversations; use calls or a stream";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        // Checked here too, to avoid copying a body that cannot be sent.
        self.context.session()?.check_size(request.body().len())?;
        let mode = if request.is_one_way() { Mode::OneWay } else { Mode::Stream };
        let mut message =
            NatsMessage { mode, version: VERSION, ..NatsMessage::like(request.body()) };
        let deadline = request.deadline().map(Instant::from_std).map(|deadline| {
            let left = deadline.saturating_duration_since(Instant::now());
            deadline - (left / MARGIN_SHARE).min(MAX_MARGIN)
        });
        let timeout = self.context.options.timeout;
        let (mut tries, mut pause, mut retry_until) = (0, MIN_PAUSE, deadline);
        loop {
            // A task that was made to yield before it had joined the queue could be overtaken.
            let send = unconstrained(self.send(&mut message, deadline));
            let sent = match deadline {
                Some(deadline) => timeout_at(deadline, send).await.map_err(|_| {
                    let message = "the deadline passed while the request waited its turn for NATS";
                    Error::new(ErrorKind::TimedOut, message).with_outcome(Outcome::NotStarted)
                })?,
                None => send.await,
            }?;
            let retry_until = *retry_until.get_or_insert_with(|| Instant::now() + timeout);
            let call = RemoteCall::new(self, request, sent);
            let answer = call.follow(deadline.is_none().then_some(timeout)).await?;
            tries += 1;
            let again = match answer.status {
                _ if answer.outcome != Some(Outcome::NotStarted) || answer.pieces > 0 => false,
                Status::Error(ErrorKind::Full) => true,
                Status::Error(
                    ErrorKind::NoService | ErrorKind::NoSupervisor | ErrorKind::PeerDied,
                ) => tries < TRIES,
                _ => false,
            };
            if !again || Instant::now() + pause >= retry_until {
                return Ok(answer);
            }
            sleep(pause).await;
            pause = (2 * pause).min(MAX_PAUSE);
        }
    }

    /// If this fails or is dropped, nothing has been sent and nothing will be.
    async fn send(&self, message: &mut NatsMessage, deadline: Option<Instant>) -> Result<Sent> {
        let _order = self.order.lock().await;
        let session = self.context.session()?;
        if let Some(why) = session.inbox_refusal() {
            return Err(denied(&why));
        }
        let budget = session.budget(&self.subject, message.body.len()).await?;
        let room = session.reserve(&self.subject, message.body.len()).await?;
        message.timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()));
        let inbox = session.inbox();
        let (route, interrupt) = (self.route.clone(), inbox.interrupter());
        let encoded = session.encode(&self.subject, Some(inbox.subject()), message)?;
        session.send(room, &encoded, move |fate| {
            route.published(&fate);
            if let Fate::Refused(why) = fate {
                interrupt(denied(why));
            }
        })?;
        Ok(Sent { inbox, budget })
    }

    fn warn_of_stream(&self, stream: &str) {
        if !self.warned_of_stream.swap(true, Relaxed) {
            tracing::warn!(
                "the JetStream stream {stream:?} stores the requests to {:?}, so NATS cannot \
                 report that no host exports it; keep `{}.call.>` out of the stream's subjects",
                self.route.name,
                self.context.options.prefix,
            );
        }
    }
}

/// A request that has been handed to NATS.
struct Sent {
    inbox: Inbox,
    /// Kept until the other side has been heard from.
    budget: Budget,
}

/// A call in progress on another host, and the pieces that have come for it.
struct RemoteCall<'a> {
    import: &'a Import,
    request: &'a Request,
    inbox: Inbox,
    budget: Budget,
    /// The pieces for which the local caller has no room yet.
    waiting: VecDeque<NatsMessage>,
    taken: u64,
    /// Whether the other side has sent anything.
    heard: bool,
    /// Where acknowledgements go.
    service: Option<Subject>,
    /// The JetStream stream that has stored the request.
    stream: Option<String>,
}

impl<'a> RemoteCall<'a> {
    fn new(import: &'a Import, request: &'a Request, Sent { inbox, budget }: Sent) -> Self {
        let (waiting, taken, heard, service, stream) = Default::default();
        Self { import, request, inbox, budget, waiting, taken, heard, service, stream }
    }

    /// Passes on each piece, and returns the answer. `idle_timeout` is for the first message.
    async fn follow(mut self, mut idle_timeout: Option<Duration>) -> Result<NatsMessage> {
        let mut heard_at = Instant::now();
        loop {
            let (limit, request) = (idle_timeout.unwrap_or_default(), self.request);
            let first = self.waiting.front().map(NatsMessage::for_bus);
            let connection = self.inbox.session().connection.clone();
            // On a slow link the message may be waiting at the server, behind others.
            let silence = async {
                sleep_until(heard_at + limit).await;
                connection.round_trip().await;
            };
            let received = tokio::select! {
                biased;
                received = self.inbox.receive() => received,
                sent = async { request.send(first.clone().unwrap_or_default()).await }, if first.is_some() => {
                    sent.map_err(unknown)?;
                    self.waiting.pop_front();
                    self.taken += 1;
                    self.send_ack();
                    continue;
                }
                () = silence, if idle_timeout.is_some() => return Err(self.timeout_error(limit)),
            };
            if let Ok((NatsMessage { status: Status::StreamAck, reason, .. }, _)) = received {
                self.import.warn_of_stream(&reason);
                self.stream = Some(reason);
                continue;
            }
            self.budget = None;
            let (message, service) = received?;
            if message.status == Status::NoResponders {
                // Once the call has started, this can only be about an acknowledgement.
                if self.heard {
                    continue;
                }
                let message = format!("no host exports {:?}", request.service());
                return Err(Error::new(ErrorKind::NoService, message));
            }
            let received = self.taken + self.waiting.len() as u64;
            if message.pieces != received + u64::from(message.status == Status::Piece) {
                return Err(protocol_error("a piece of the stream is missing"));
            }
            (self.heard, self.service) = (true, service);
            match message.status {
                Status::Piece if self.waiting.len() as u64 >= WINDOW => {
                    return Err(protocol_error("too many pieces were sent at once"));
                }
                Status::Piece => self.waiting.push_back(message),
                // In case the last acknowledgement was lost.
                Status::Working => self.send_ack(),
                Status::Ping => return Err(protocol_error("a ping has no reply subject")),
                _ => {
                    for piece in &self.waiting {
                        request.send(piece.for_bus()).await.map_err(unknown)?;
                    }
                    return Ok(message);
                }
            }
            (heard_at, idle_timeout) = (Instant::now(), Some(HEARTBEAT_TIMEOUT));
        }
    }

    /// Says how many pieces have been taken. After a move to another server, its reply subject
    /// also tells the exporter where to send the rest.
    fn send_ack(&mut self) {
        let Some(service) = &self.service else { return };
        while let Some(successor) = self.inbox.session().successor().cloned() {
            self.inbox.move_to(&successor);
        }
        let moved_to = self.inbox.is_moving().then(|| self.inbox.subject());
        if self.taken > 0 || moved_to.is_some() {
            let ack = NatsMessage { pieces: self.taken, ..NatsMessage::default() };
            self.inbox.session().send_control(service, moved_to, &ack);
        }
    }

    fn timeout_error(&self, limit: Duration) -> Error {
        let limit = humantime::format_duration(limit);
        if self.heard {
            let message = format!("the host that had the call has been silent for {limit}");
            return unknown(Error::new(ErrorKind::PeerDied, message));
        }
        let mut message =
            format!("no other host answered within the bridge's `timeout` of {limit}");
        if let Some(stream) = &self.stream {
            message += &format!("; the JetStream stream {stream:?} has stored the request");
        }
        unknown(Error::new(ErrorKind::TimedOut, message))
    }
}

impl Drop for RemoteCall<'_> {
    /// A request whose caller has given up is still on its way, and keeps its budget until it arrives.
    fn drop(&mut self) {
        let Some(budget) = self.budget.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let unused = self.inbox.session().inbox();
        let mut inbox = std::mem::replace(&mut self.inbox, unused);
        runtime.spawn(timeout(TRANSIT_TIMEOUT, async move {
            while inbox.receive().await.is_ok_and(|(it, _)| it.status == Status::StreamAck) {}
            drop(budget);
        }));
    }
}

fn denied(why: &str) -> Error {
    Error::new(ErrorKind::Denied, why).with_outcome(Outcome::NotStarted)
}

fn unknown(error: Error) -> Error {
    error.with_outcome(Outcome::Unknown)
}
