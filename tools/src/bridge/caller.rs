//! The remote caller of an exported service: sends it heartbeats, pieces and the answer, at the
//! pace at which it takes them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ringbus::{Error, ErrorKind, Outcome, Result};
use tokio::time::{Instant, sleep_until};

use super::message::{Mode, NatsMessage, Status, VERSION, WINDOW};
use super::nats::Subject;
use super::route::Route;
use super::session::{self, Inbox, SMALL_BODY, Session};

/// How often a caller is told that its call is still in progress.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The first heartbeat for a large request is early, because it frees the importer's `max_bytes`.
const EARLY_HEARTBEAT: Duration = Duration::from_millis(2);

pub struct Caller {
    route: Arc<Route>,
    session: Arc<Session>,
    subject: Subject,
    /// Whether it takes interim messages.
    takes_heartbeats: bool,
    answers_pings: bool,
    /// The subject to which it has asked for the rest to be sent, after a move to another server.
    moved_to: Option<Subject>,
    /// For acknowledgements and cancellations. A call that is answered quickly never needs one.
    inbox: Option<Inbox>,
    heartbeat_at: Instant,
    sent: u64,
    acked: u64,
}

impl Caller {
    /// `request` is `None` if it could not be read.
    pub fn new(
        route: &Arc<Route>,
        session: &Arc<Session>,
        subject: Subject,
        request: Option<&NatsMessage>,
    ) -> Self {
        let is_large = request.is_some_and(|it| it.body.len() > SMALL_BODY);
        Self {
            route: route.clone(),
            session: session.clone(),
            subject,
            takes_heartbeats: request.is_some_and(|it| it.mode != Mode::Plain),
            answers_pings: request.is_some_and(|it| it.version >= VERSION),
            moved_to: None,
            inbox: None,
            heartbeat_at: Instant::now() + if is_large { EARLY_HEARTBEAT } else { HEARTBEAT },
            sent: 0,
            acked: 0,
        }
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    /// The inbox prefix of the caller's bridge, if that answers pings.
    pub fn bridge(&self) -> Option<Subject> {
        self.answers_pings.then(|| session::prefix_of(&self.subject))
    }

    /// Waits for `work`, sending heartbeats meanwhile. Fails if the caller cancels or has gone.
    pub async fn with_heartbeats<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                result = &mut work => return result,
                heard = self.ack_or_heartbeat(), if self.takes_heartbeats => heard?,
            }
        }
    }

    /// Receives one acknowledgement, or sends one heartbeat. Cancel-safe.
    async fn ack_or_heartbeat(&mut self) -> Result<()> {
        let inbox = self.inbox.as_mut();
        let received = async { Some(inbox?.receive().await) };
        let (message, reply) = tokio::select! {
            biased;
            Some(received) = received => received?,
            () = sleep_until(self.heartbeat_at) => {
                self.follow_moves().await;
                let (status, pieces, inbox) = (Status::Working, self.sent, self.own_subject());
                let heartbeat = NatsMessage { status, pieces, ..NatsMessage::default() };
                self.session.send_control(&self.subject, Some(&inbox), &heartbeat);
                self.heartbeat_at = Instant::now() + HEARTBEAT;
                return Ok(());
            }
        };
        if !matches!(message.status, Status::Ok | Status::StreamAck) {
            let error = Error::new(ErrorKind::Cancelled, "the caller has gone");
            return Err(error.with_outcome(Outcome::Unknown));
        }
        self.acked = message.pieces.clamp(self.acked, self.sent);
        if let Some(reply) = reply.filter(|reply| self.answers_pings && *reply != self.subject) {
            self.moved_to = Some(reply);
        }
        Ok(())
    }

    fn own_subject(&mut self) -> Subject {
        self.inbox.get_or_insert_with(|| self.session.inbox()).subject().clone()
    }

    /// Switches to the new path if either bridge has moved to another server. Cancel-safe.
    async fn follow_moves(&mut self) {
        if self.moved_to.is_none() && self.session.successor().is_none() {
            return;
        }
        // What was sent on the old path must not be overtaken.
        if self.inbox.is_some() && self.answers_pings {
            self.session.ping(&self.subject).await;
        } else if self.inbox.is_some() {
            self.session.connection.round_trip().await;
        }
        if let Some(subject) = self.moved_to.take() {
            self.subject = subject;
        }
        while let Some(successor) = self.session.successor().cloned() {
            self.inbox.iter_mut().for_each(|inbox| inbox.move_to(&successor));
            self.session = successor;
        }
    }

    pub async fn send_piece(&mut self, piece: NatsMessage) -> Result<()> {
        let sent = async {
            while self.sent - self.acked >= WINDOW {
                self.ack_or_heartbeat().await?;
            }
            self.send(&NatsMessage { status: Status::Piece, pieces: self.sent + 1, ..piece }).await
        };
        sent.await.map_err(|error| error.with_outcome(Outcome::Unknown))?;
        self.sent += 1;
        self.heartbeat_at = Instant::now() + HEARTBEAT;
        Ok(())
    }

    /// If the connection has gone, there is no way left to tell the caller anything.
    pub async fn answer(mut self, answer: NatsMessage) {
        let (outcome, pieces) = (answer.outcome.unwrap_or(Outcome::Answered), self.sent);
        if let Err(error) = self.send(&NatsMessage { pieces, ..answer }).await
            && error.kind() == ErrorKind::Limit
        {
            let error = NatsMessage::of_error(&error.with_outcome(outcome));
            _ = self.send(&NatsMessage { pieces, ..error }).await;
        }
    }

    /// Sends a piece or the answer, once both this bridge's link and the caller's have room for it.
    async fn send(&mut self, message: &NatsMessage) -> Result<()> {
        let len = message.body.len();
        loop {
            self.follow_moves().await;
            let (session, subject, bridge) =
                (self.session.clone(), self.subject.clone(), self.bridge());
            session.check_size(len)?;
            let admitted = self.with_heartbeats(async {
                let budget = match &bridge {
                    Some(bridge) => session.budget(bridge, len).await?,
                    None => None,
                };
                Ok((budget, session.reserve(&subject, len).await?))
            });
            let (budget, room) = admitted.await?;
            if !Arc::ptr_eq(&session, &self.session) || subject != self.subject {
                continue;
            }
            let reply = (message.status == Status::Piece).then(|| self.own_subject());
            let (encoded, route) =
                (session.encode(&subject, reply.as_ref(), message)?, self.route.clone());
            session.send(room, &encoded, move |fate| route.published(&fate))?;
            if let Some(budget) = budget {
                tokio::spawn(async move {
                    session.ping(&subject).await;
                    drop(budget);
                });
            }
            return Ok(());
        }
    }
}
