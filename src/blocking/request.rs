//! A request in its handler's hands.

use std::cell::{Cell, OnceCell};
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringbus_ipc::clock::{self, NEVER};

use super::timeout::Timeout;
use super::writer::{Sink, StreamWriter};
use super::{Endpoint, Token};
use crate::crash::{self, Point};
use crate::engine::{DeferredCall, Engine, ServiceInfo, errors, forward, has_passed};
use crate::error::{Error, Result};
use crate::hint::rarely;
use crate::identity::Peer;
use crate::message::outgoing::Plain;
use crate::message::{Buffer, Message};
use crate::received::{Body, Piece};
use crate::stall::{certain, optional};
use crate::transaction::Context;
use crate::wire::kind;

/// A request that has been started. It gets one answer: a [reply](Self::reply), a
/// [failure](Self::fail) or a [forward](Self::forward), now or through a [`Token`].
/// Answering a one-way request sends nothing, and is no error.
///
/// ```
/// # fn example(server: &ringbus::Endpoint) -> ringbus::Result<()> {
/// server.advertise("greet", |request| {
///     let name = request.body().to_text()?;
///     request.endpoint().post("greeted", &name)?;
///     request.reply(format!("hello {name}, user {}", request.caller().uid()))
/// })?;
/// # Ok(()) }
/// ```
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
    /// Its place among the running handlers, unless it has been deferred or resumed.
    depth: usize,
    /// Once this is set, every answer goes through it.
    deferred: OnceCell<Arc<DeferredCall>>,
    /// It was made from a token, and so is read from the user's loop and not in a handler.
    is_resumed: bool,
    /// A token has taken the call over.
    has_token: Cell<bool>,
    /// These two are fetched only if asked for.
    caller: OnceCell<Arc<Peer>>,
    service: OnceCell<Arc<ServiceInfo>>,
    /// Why a one-way request that was forwarded could not be sent. It is set only once `service` or
    /// `deferred` is, so that the end of every other request need not look at it.
    unsent: Cell<Option<Error>>,
}

impl<'e> Request<'e> {
    /// Stands for each request of a batch in turn.
    #[inline(always)]
    pub(super) fn new(endpoint: &'e Endpoint, depth: usize) -> Self {
        Self {
            endpoint,
            body: Body::default(),
            kind: 0,
            depth,
            deferred: OnceCell::new(),
            is_resumed: false,
            has_token: Cell::new(false),
            caller: OnceCell::new(),
            service: OnceCell::new(),
            unsent: Cell::new(None),
        }
    }

    pub(super) fn resumed(endpoint: &'e Endpoint, token: Token) -> Self {
        let (mut request, call) = (Self::new(endpoint, 0), token.into_call());
        (request.kind, request.deferred, request.is_resumed) = (call.kind(), call.into(), true);
        request
    }

    /// Becomes the batch's next request, and returns its service.
    #[inline(always)]
    pub(super) fn start(&mut self, engine: &mut Engine) -> Option<u32> {
        let job = engine.start(&mut self.body)?;
        self.kind = job.kind;
        if job.must_defer {
            self.deferred =
                engine.defer_at_start(self.depth, &self.body).map(Into::into).unwrap_or_default();
            if let Some(transaction) = self.transaction() {
                self.endpoint.current.replace(Some(transaction.clone()));
            }
        }
        Some(job.service)
    }

    /// Its handler has returned, with this error if any. The caller stays the same.
    #[inline(always)]
    pub(super) fn end(&mut self, error: Option<&Error>) {
        if self.deferred.get().is_some() || self.service.get().is_some() {
            self.let_go(error);
        }
        self.has_token.set(false);
        self.body.clear();
    }

    #[inline(never)]
    fn let_go(&mut self, error: Option<&Error>) {
        // A handler that returns no error has dealt with the failure in some other way.
        if let (Some(why), Some(_)) = (self.unsent.take(), error) {
            _ = self.endpoint.enter().map(|it| it.engine().forward_lost(self.depth, why));
        }
        if let Some(call) = self.own_deferred() {
            error.into_iter().for_each(|error| call.abort(|| error.clone()));
            call.let_go();
        }
        (self.deferred, self.service) = Default::default();
    }

    /// The deferred call, if there is one and it is still this request's to answer.
    #[inline(always)]
    fn own_deferred(&self) -> Option<&Arc<DeferredCall>> {
        self.deferred.get().filter(|_| !self.has_token.get())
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

    /// Who called, as the kernel identified them. A service that decides by this should also look
    /// at the [forwarders](Self::forwarders), who chose the body.
    pub fn caller(&self) -> &Peer {
        match self.deferred.get() {
            Some(call) => call.caller(),
            None => {
                self.caller.get_or_init(|| self.endpoint.driver.read(|it| it.caller(self.depth)))
            }
        }
    }

    /// The service that was called.
    pub fn service(&self) -> &str {
        let running = || self.endpoint.driver.read(|engine| engine.service(self.depth));
        &self
            .deferred
            .get()
            .map_or_else(|| self.service.get_or_init(running), |it| it.service())
            .name
    }

    /// The users of the services that have forwarded it, in order, as its caller reports them.
    pub fn forwarders(&self) -> impl Iterator<Item = u32> {
        forward::users(self.via())
    }

    fn via(&self) -> &[u8] {
        self.deferred.get().map_or(self.body.via(), |call| call.via())
    }

    fn expiry(&self) -> u64 {
        self.deferred.get().map_or(self.body.deadline(), |call| call.deadline())
    }

    /// The event that it carries, if it comes from a [subscription](crate::Subscribe::deliver_to).
    pub fn event(&self) -> Option<&str> {
        Some(self.body.text()).filter(|event| !event.is_empty())
    }

    /// When it expires, if ever.
    pub fn deadline(&self) -> Option<Instant> {
        clock::until(self.expiry()).and_then(|left| Instant::now().checked_add(left))
    }

    /// The transaction that it is part of. That is [current](Endpoint::transaction) in its handler.
    pub fn transaction(&self) -> Option<&Context> {
        self.deferred.get()?.transaction()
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
    ///
    /// ```
    /// # fn example(request: &ringbus::Request<'_>) -> ringbus::Result<()> {
    /// request.reply(ringbus::Message::new("created").code(201))?;
    /// # Ok(()) }
    /// ```
    #[inline(always)]
    pub fn reply<'m>(&self, reply: impl Into<Message<'m>>) -> Result<()> {
        Message { deadline: NEVER, ..reply.into() }.send_by(
            #[inline(always)]
            |plain| self.reply_plain(plain.bytes, plain.common_label),
            |reply| self.send_answer::<{ kind::REPLY }>(reply),
        )
    }

    #[inline(never)]
    fn reply_plain(&self, bytes: &[u8], common_label: u8) -> Option<Result<()>> {
        if self.deferred.get().is_some() {
            return None;
        }
        let mut engine = self.endpoint.driver.engine_in_handler().ok()?;
        engine.reply_plain(self.depth, Plain { bytes, common_label })
    }

    /// Answers with a failure, which the caller gets as [`Failed`](crate::ErrorKind::Failed) with
    /// the message's code, reason and body.
    ///
    /// ```
    /// # fn example(request: &ringbus::Request<'_>) -> ringbus::Result<()> {
    /// request.fail(ringbus::Message::default().code(404).reason("no such item"))?;
    /// # Ok(()) }
    /// ```
    pub fn fail<'m>(&self, failure: impl Into<Message<'m>>) -> Result<()> {
        self.answer(kind::FAILURE, failure.into())
    }

    /// Ends the call with `error`'s kind, message and [outcome](Error::outcome), as if the bus had.
    ///
    /// It is for a service that sheds load, or passes on what became of another call. The caller may
    /// repeat a call that was [not started](crate::Outcome::NotStarted), so say that only if it is
    /// true. After a piece has been sent, it becomes unknown. `Failed`, `Interrupted`, `Forked`
    /// and `Stopping` arrive as [`Aborted`](crate::ErrorKind::Aborted).
    ///
    /// ```
    /// # fn example(request: &ringbus::Request<'_>) -> ringbus::Result<()> {
    /// request.reject(&ringbus::Error::new(ringbus::ErrorKind::Full, "too busy"))?;
    /// # Ok(()) }
    /// ```
    pub fn reject(&self, error: &Error) -> Result<()> {
        self.deferred()?.lock()?.reject(error)
    }

    /// Passes the call on to `service` with a new body, so that it answers the first caller.
    ///
    /// The request keeps its headers. Those of the new message are added, or take the place of any
    /// with the same name. [`Message::clear_headers`] leaves the old ones out.
    ///
    /// The request travels by way of its caller, who is the one to hear if `service` is missing or
    /// dies. Both must be allowed to call it.
    ///
    /// A one-way request goes straight from here, and waits for room. If this endpoint offers
    /// `service` too, it is queued instead of waiting, as a [token's](Token::forward) is. If no
    /// instance takes it and the handler returns an error, [`flush`](Endpoint::flush) reports the loss.
    ///
    /// ```
    /// # fn example(request: &ringbus::Request<'_>) -> ringbus::Result<()> {
    /// request.forward("price.tea", ringbus::Message::like(request.body()))?;
    /// # Ok(()) }
    /// ```
    pub fn forward<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        let headers =
            self.deferred.get().map_or_else(|| self.body.all_headers(), |it| it.headers());
        let mut request: Message<'_> = request.into();
        request.inherit(headers);
        if !self.is_one_way() {
            forward::redirect(service, &mut request)?;
            return self.send_answer::<{ kind::FORWARD }>(&request);
        }
        let caller = self.caller();
        let via =
            self.endpoint.with(|engine| engine.approve_forward(caller, service, self.via()))?;
        self.answer(kind::FORWARD, Message::default())?;
        crash::reached(Point::Relaying);
        let request = forward::one_way(request, &via, self.expiry());
        let timeout = Timeout::NONE.within(request.deadline);
        let sent =
            self.endpoint.block_for_room(service, timeout, |it| it.forward(service, &request));
        sent.map_err(|stall| {
            let from = self.service();
            let what = format_args!("forward from {from:?} to {service:?}");
            let error = stall.into_error(what, true);
            self.unsent.set(Some(error.clone()));
            error
        })
    }

    /// Keeps the call open after the handler returns, to be answered later from any thread.
    ///
    /// ```
    /// # fn example(request: &ringbus::Request<'_>) -> ringbus::Result<()> {
    /// let token = request.defer()?;
    /// std::thread::spawn(move || token.reply("done"));
    /// # Ok(()) }
    /// ```
    pub fn defer(&self) -> Result<Token> {
        let call = if self.deferred.get().is_none() && !self.has_token.get() {
            self.endpoint.with(|engine| engine.defer(self.depth, &self.body))?
        } else {
            let call = self.deferred()?;
            _ = call.lock().map(|mut call| call.stop_polling());
            call.clone()
        };
        self.has_token.set(true);
        Ok(Token::new(call))
    }

    /// The call in the form that can wait for pieces and outlive its handler, which this makes.
    #[inline(always)]
    fn deferred(&self) -> Result<&Arc<DeferredCall>> {
        if self.deferred.get().is_none() && !self.has_token.get() {
            let call =
                rarely(|| self.endpoint.with(|engine| engine.defer(self.depth, &self.body)))?;
            _ = self.deferred.set(call);
        }
        self.own_deferred().ok_or_else(errors::answered_already)
    }

    /// There is a copy of this for each kind of answer, which makes the usual one a little quicker.
    #[inline(never)]
    fn send_answer<const KIND: u8>(&self, answer: &Message<'_>) -> Result<()> {
        if self.deferred.get().is_some() {
            return self.deferred()?.lock()?.answer(KIND, answer);
        }
        self.endpoint.driver.engine_in_handler()?.answer(self.depth, KIND, answer)
    }

    /// Fails, saying why, if the caller has gone or cancelled or the deadline has passed.
    /// A long handler can call this now and then to give up early.
    pub fn check_wanted(&self) -> Result<()> {
        let scope = self.endpoint.enter()?;
        scope.engine().update();
        if self.deferred.get().is_some() {
            return self.deferred()?.lock()?.check();
        }
        scope.engine().check_running(self.depth)?;
        if has_passed(self.expiry()) { Err(errors::expired()) } else { Ok(()) }
    }

    /// Borrows `len` bytes of shared memory in which to write the reply, or a piece.
    pub fn borrow(&self, len: usize) -> Result<Buffer> {
        match self.deferred.get() {
            Some(_) => self.deferred()?.lock()?.borrow(len),
            None => self.endpoint.with(|engine| engine.borrow_answer(self.depth, len)),
        }
    }

    /// Starts a streamed reply. While its reader is slow, this endpoint runs its other services but
    /// not this one: to serve many readers, [defer](Self::defer) and stream from threads.
    pub fn stream(&self) -> StreamWriter<&Self> {
        StreamWriter::new(self, self.endpoint.max_message())
    }

    /// Sends one message of a conversation, or one piece of a streamed reply, waiting for room.
    pub fn send<'m>(&self, piece: impl Into<Message<'m>>) -> Result<()> {
        self.send_piece(&piece.into().bare(), Timeout::NONE)
    }

    /// As [`send`](Self::send), without waiting for room.
    pub fn try_send<'m>(&self, piece: impl Into<Message<'m>>) -> Result<()> {
        self.send_piece(&piece.into().bare(), Timeout::TRY)
    }

    /// As [`send`](Self::send), waiting for room no longer than `timeout`.
    pub fn send_timeout<'m>(&self, piece: impl Into<Message<'m>>, timeout: Duration) -> Result<()> {
        self.send_piece(&piece.into().bare(), Timeout::after(timeout))
    }

    /// Waits for the caller's next message in a conversation. Any other call has ended already.
    ///
    /// ```
    /// # fn example(request: &ringbus::Request<'_>) -> ringbus::Result<()> {
    /// while let ringbus::Piece::Data(word) = request.receive()? {
    ///     request.send(word.to_ascii_uppercase())?;
    /// }
    /// request.reply("goodbye")?;
    /// # Ok(()) }
    /// ```
    pub fn receive(&self) -> Result<Piece> {
        certain(self.receive_within(Timeout::NONE))
    }

    /// As [`receive`](Self::receive), without waiting.
    pub fn try_receive(&self) -> Result<Option<Piece>> {
        self.receive_within(Timeout::TRY)
    }

    /// As [`receive`](Self::receive), for a time.
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Option<Piece>> {
        self.receive_within(Timeout::after(timeout))
    }

    fn receive_within(&self, timeout: Timeout) -> Result<Option<Piece>> {
        let call = self.deferred()?;
        let hot = self.endpoint.watch_briefly(
            timeout,
            #[inline(always)]
            |engine, duties| engine.watch_for_message(call, self.is_resumed, duties),
        );
        hot.map_or_else(|| self.await_piece(call, timeout), |piece| Ok(Some(piece)))
    }

    #[inline(never)]
    fn await_piece(&self, call: &DeferredCall, timeout: Timeout) -> Result<Option<Piece>> {
        // Once more at the end, since the call's deadline may be what ended the wait.
        let receive = || call.lock()?.receive(self.is_resumed);
        let piece = optional(self.endpoint.block(timeout.within(call.deadline()), |_| receive()))?;
        piece.map_or_else(|| optional(receive()), |piece| Ok(Some(piece)))
    }
}

impl Sink for &Request<'_> {
    fn send_piece(&self, piece: &Message<'_>, timeout: Timeout) -> Result<()> {
        let call = self.deferred()?;
        let sent = self.endpoint.block(
            timeout.within(call.deadline()),
            #[inline(always)]
            |engine| {
                engine.prepare_to_answer(piece);
                call.lock()?.send_piece(piece)
            },
        );
        sent.map_err(|stall| stall.into_error("send to the caller", timeout.waits()))
    }

    #[inline(always)]
    fn answer(&self, kind: u8, mut answer: Message<'_>) -> Result<()> {
        answer.deadline = NEVER;
        match kind {
            kind::REPLY => self.send_answer::<{ kind::REPLY }>(&answer),
            kind::FAILURE => self.send_answer::<{ kind::FAILURE }>(&answer),
            _ => self.send_answer::<{ kind::FORWARD }>(&answer),
        }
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
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(call) = self.own_deferred() {
            call.let_go();
        }
    }
}
