//! A request in its handler's hands.

use std::cell::{Cell, OnceCell};
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringbus_ipc::clock;

use super::calling::endless;
use super::driver::{Patience, Serve, block};
use super::writer::{Sink, StreamWriter};
use super::{Endpoint, Token};
use crate::crash::{self, Point};
use crate::engine::exchange::{self, Exchange};
use crate::engine::pump::Pump;
use crate::engine::server::Job;
use crate::engine::streak::Streak;
use crate::engine::{Engine, forward, has_passed};
use crate::error::{Error, Result};
use crate::identity::Peer;
use crate::link::wire::{Plain, kind};
use crate::message::{Buffer, Message};
use crate::net::stall::optional;
use crate::policy::Action;
use crate::received::{Body, Piece};

/// A request that has been started. It gets one answer: a [reply](Self::reply), a
/// [failure](Self::fail) or a [forward](Self::forward), now or through a [`Token`].
/// Answering a one-way request sends nothing, and is no error.
///
/// # Errors
/// Whatever answers or sends gives [`PeerDied`](crate::ErrorKind::PeerDied),
/// [`Cancelled`](crate::ErrorKind::Cancelled) or [`TimedOut`](crate::ErrorKind::TimedOut) if the
/// call is known to be unwanted, and [`Invalid`](crate::ErrorKind::Invalid) if it has been answered
/// or deferred. An answer that is too large gives [`Limit`](crate::ErrorKind::Limit) to both sides.
pub struct Request<'e> {
    endpoint: &'e Endpoint,
    body: Body,
    kind: u8,
    deadline: u64,
    /// Its place among the running handlers. A resumed request has none, and has an exchange.
    depth: Option<usize>,
    /// Once this is set, every answer goes through it.
    exchange: OnceCell<Arc<Exchange>>,
    /// A token has taken the call over.
    deferred: Cell<bool>,
    /// Fetched only if asked for.
    names: OnceCell<(Arc<Peer>, Arc<str>)>,
}

impl<'e> Request<'e> {
    #[inline]
    pub(super) fn new(endpoint: &'e Endpoint, job: Job) -> Self {
        let Job { depth, kind, deadline, body, exchange, .. } = job;
        let exchange = exchange.map_or_else(OnceCell::new, OnceCell::from);
        let (deferred, names) = Default::default();
        Self { endpoint, body, kind, deadline, depth: Some(depth), exchange, deferred, names }
    }

    pub(super) fn resumed(endpoint: &'e Endpoint, token: Token) -> Self {
        let exchange = token.into_exchange();
        let facts = &exchange.facts;
        let (kind, deadline) = (facts.kind, facts.deadline);
        let names = OnceCell::from((facts.caller.clone(), facts.service.clone()));
        let (body, deferred) = Default::default();
        Self {
            endpoint,
            body,
            kind,
            deadline,
            depth: None,
            exchange: exchange.into(),
            deferred,
            names,
        }
    }

    /// Its handler has returned without an error. Becomes the same
    /// caller's next request to the same service, if that is at hand.
    #[inline(always)]
    pub(super) fn renew(&mut self, streak: &mut Streak) -> bool {
        let (None, Some(mut pump)) = (self.exchange.get(), self.endpoint.driver.in_streak()) else {
            return false;
        };
        streak.next(&mut pump, &mut self.body).map(|deadline| self.deadline = deadline).is_some()
    }

    /// The handler has returned, with this error if any.
    #[inline]
    pub(super) fn conclude(self, error: Option<Error>) {
        if let (Some(exchange), Some(error), false) =
            (self.exchange.get(), &error, self.deferred.get())
        {
            exchange.abort(|| error.clone());
        }
        let endpoint = self.endpoint;
        // First, so that a buffer that it holds goes back now.
        drop(self);
        if let Ok(mut pump) = endpoint.driver.pump() {
            let engine = &mut pump.engine;
            engine.server.finish(&mut engine.net, error.is_some(), || {
                error.unwrap_or_else(exchange::dropped)
            });
        }
    }

    /// Its body.
    #[inline]
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// The endpoint that is serving it, for a handler that is also a client.
    pub fn endpoint(&self) -> &'e Endpoint {
        self.endpoint
    }

    fn names(&self) -> &(Arc<Peer>, Arc<str>) {
        self.names.get_or_init(|| {
            let depth = self.depth.unwrap_or_default();
            self.endpoint.driver.read(|engine| {
                (engine.server.caller(&engine.net, depth), engine.server.service_name(depth))
            })
        })
    }

    /// Who called, as the kernel identified them. A service that decides by this should also look
    /// at the [forwarders](Self::forwarders), who chose the body.
    pub fn caller(&self) -> &Peer {
        &self.names().0
    }

    /// The service that was called.
    pub fn service(&self) -> &str {
        &self.names().1
    }

    /// The users of the services that have forwarded it, in order, as its caller reports them.
    pub fn forwarders(&self) -> impl Iterator<Item = u32> {
        forward::users(self.via())
    }

    fn via(&self) -> &[u8] {
        self.exchange.get().map_or(self.body.via(), |exchange| &exchange.facts.via)
    }

    /// The event that it carries, if it comes from a [subscription](crate::Subscribe::deliver_to).
    pub fn event(&self) -> Option<&str> {
        Some(self.body.text()).filter(|event| !event.is_empty())
    }

    /// When it expires, if ever.
    pub fn deadline(&self) -> Option<Instant> {
        clock::until(self.deadline).and_then(|left| Instant::now().checked_add(left))
    }

    /// Whether it was sent with no reply expected.
    pub fn is_one_way(&self) -> bool {
        self.kind == kind::SEND
    }

    /// Whether its caller opened a [conversation](Endpoint::converse).
    pub fn is_conversation(&self) -> bool {
        self.kind == kind::CONVERSE
    }

    /// Answers with success. This is also the clean end of a stream or a conversation.
    #[inline(always)]
    pub fn reply<'m>(&self, reply: impl Into<Message<'m>>) -> Result<()> {
        match Plain::of(reply.into()) {
            Ok(Plain { flags, body }) => self.reply_with(body, flags),
            Err(reply) => match Plain::within(&reply) {
                Some(Plain { flags, body }) => self.reply_with(body, flags),
                None => self.answer(kind::REPLY, reply),
            },
        }
    }

    /// Takes a [`Plain`] in parts, which can be passed in registers.
    fn reply_with(&self, body: &[u8], flags: u8) -> Result<()> {
        let reply = Plain { flags, body };
        if let (Some(depth), Some(mut pump)) = (self.direct(), self.endpoint.driver.in_streak())
            && let Engine { server, net, .. } = &mut pump.engine
            && let Some(replied) = server.try_reply(net, depth, reply)
        {
            return replied;
        }
        self.answer(kind::REPLY, reply.message())
    }

    /// Answers with a failure, which the caller gets as [`Failed`](crate::ErrorKind::Failed) with
    /// the message's code, reason and body.
    pub fn fail<'m>(&self, failure: impl Into<Message<'m>>) -> Result<()> {
        self.answer(kind::FAILURE, failure.into())
    }

    /// Ends the call with `error`'s kind, message and [outcome](Error::outcome), as if the bus had.
    ///
    /// It is for a service that sheds load, or passes on what became of another call. The caller may
    /// repeat a call that was [not started](crate::Outcome::NotStarted), so say that only if it is
    /// true. After a piece has been sent, it becomes unknown. `Failed`, `Interrupted`, `Forked`
    /// and `Stopping` arrive as [`Aborted`](crate::ErrorKind::Aborted).
    pub fn reject(&self, error: &Error) -> Result<()> {
        self.exchange()?.lock()?.reject(error)
    }

    /// Passes the call on to `service` with a new body, so that it answers the first caller.
    ///
    /// The request travels by way of its caller, who is the one to hear if `service` is missing or
    /// dies. Both must be allowed to call it. A one-way request goes straight from here.
    pub fn forward<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        if !self.is_one_way() {
            return self.answer(kind::FORWARD, forward::redirect(service, request.into())?);
        }
        let (caller, driver) = (self.caller(), &self.endpoint.driver);
        let via = driver.with(|Pump { engine, .. }| {
            engine.net.control.policy.may(caller, Action::Call, service)?;
            forward::extend(self.via(), engine.net.control.me.uid())
        })?;
        // To use up the one answer.
        self.reply(Message::default())?;
        crash::reached(Point::Relaying);
        self.endpoint.send_within(
            service,
            &forward::one_way(request.into(), &via, self.deadline),
            Patience::FOREVER,
        )
    }

    /// Keeps the call open after the handler returns, to be answered later from any thread.
    pub fn defer(&self) -> Result<Token> {
        let exchange = self.exchange()?.clone();
        self.deferred.set(true);
        Ok(Token::new(exchange))
    }

    fn exchange(&self) -> Result<&Arc<Exchange>> {
        match (self.exchange.get(), self.depth) {
            (Some(exchange), _) if !self.deferred.get() => Ok(exchange),
            (None, Some(depth)) => {
                let engine = &mut self.endpoint.driver.pump()?.engine;
                let exchange =
                    engine.server.defer(&mut engine.net, depth, self.deadline, self.body.via())?;
                Ok(self.exchange.get_or_init(|| exchange))
            }
            _ => Err(exchange::answered_already()),
        }
    }

    /// The place of a request that is answered without an exchange.
    #[inline]
    fn direct(&self) -> Option<usize> {
        self.depth.filter(|_| self.exchange.get().is_none())
    }

    /// Fails, saying why, if the caller has gone or cancelled or the deadline has passed.
    /// A long handler can call this now and then to give up early.
    pub fn check_wanted(&self) -> Result<()> {
        self.endpoint.driver.with(|pump| {
            pump.update();
            self.direct().map_or(Ok(()), |depth| pump.engine.server.check(depth))
        })?;
        match self.direct() {
            Some(_) if has_passed(self.deadline) => Err(exchange::unwanted(true)),
            Some(_) => Ok(()),
            None => self.exchange()?.lock()?.check(),
        }
    }

    /// Borrows `len` bytes of shared memory in which to write the reply, or a piece.
    pub fn borrow(&self, len: usize) -> Result<Buffer> {
        let Some(depth) = self.direct() else { return self.exchange()?.lock()?.borrow(len) };
        self.endpoint
            .driver
            .with(|Pump { engine, .. }| engine.server.borrow(&mut engine.net, depth, len))
    }

    /// Starts a streamed reply. While its reader is slow, this endpoint runs its other services but
    /// not this one: to serve many readers, [defer](Self::defer) and stream from threads.
    pub fn stream(&self) -> StreamWriter<&Self> {
        StreamWriter::new(self, self.endpoint.max_message())
    }

    /// Sends one message of a conversation, or one piece of a streamed reply, waiting for room.
    pub fn send<'m>(&self, piece: impl Into<Message<'m>>) -> Result<()> {
        self.send_piece(piece.into(), Patience::FOREVER)
    }

    /// As [`send`](Self::send), without waiting for room.
    pub fn try_send<'m>(&self, piece: impl Into<Message<'m>>) -> Result<()> {
        self.send_piece(piece.into(), Patience::Try)
    }

    /// As [`send`](Self::send), waiting for room no longer than `timeout`.
    pub fn send_timeout<'m>(&self, piece: impl Into<Message<'m>>, timeout: Duration) -> Result<()> {
        self.send_piece(piece.into(), Patience::timeout(timeout))
    }

    /// Waits for the caller's next message in a conversation. Any other call has ended already.
    pub fn receive(&self) -> Result<Piece> {
        self.receive_within(Patience::FOREVER)?.ok_or_else(endless)
    }

    /// As [`receive`](Self::receive), without waiting.
    pub fn try_receive(&self) -> Result<Option<Piece>> {
        self.receive_within(Patience::Try)
    }

    /// As [`receive`](Self::receive), for a time.
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Option<Piece>> {
        self.receive_within(Patience::timeout(timeout))
    }

    fn receive_within(&self, patience: Patience) -> Result<Option<Piece>> {
        let (exchange, patience) = (self.exchange()?, patience.within(self.deadline));
        let piece = optional(block(self.endpoint, patience, Serve::IfAllowed, |_| {
            exchange.lock()?.receive()
        }))?;
        piece.map_or_else(|| optional(exchange.lock()?.receive()), |piece| Ok(Some(piece)))
    }
}

impl Sink for &Request<'_> {
    fn send_piece(&self, piece: Message<'_>, patience: Patience) -> Result<()> {
        let (exchange, piece) = (self.exchange()?, piece.bare());
        let sent = block(self.endpoint, patience.within(self.deadline), Serve::IfAllowed, |pump| {
            pump.prepare(&piece);
            exchange.lock()?.send_piece(&piece)
        });
        sent.map_err(|stall| stall.into_error("send to the caller", patience.waits()))
    }

    #[inline(never)]
    fn answer(&self, kind: u8, mut answer: Message<'_>) -> Result<()> {
        answer.deadline = clock::NEVER;
        let Some(depth) = self.direct() else {
            return self.exchange()?.lock()?.answer(kind, &answer);
        };
        let engine = &mut self.endpoint.driver.pump()?.engine;
        engine.server.answer(&mut engine.net, depth, kind, &answer)
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("service", &self.service())
            .field("body", &self.body)
            .finish_non_exhaustive()
    }
}

impl Drop for Request<'_> {
    #[inline]
    fn drop(&mut self) {
        if let (Some(exchange), false) = (self.exchange.get(), self.deferred.get()) {
            exchange.let_go();
        }
    }
}
