//! A call that its handler has deferred, or that it answers in pieces. Any thread can use this.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use ringbus_ipc::Corrupt;

use super::errors;
use super::responder::Responder;
use super::services::ServiceInfo;
use crate::engine::credit::Channel;
use crate::engine::forward::{self, Reservation};
use crate::engine::has_passed;
use crate::engine::remote::{Command, Remote};
use crate::error::{Error, Outcome, Result};
use crate::hint::rarely;
use crate::identity::{ClientId, Peer};
use crate::link::{Link, LinkId, Sender, SharedSender};
use crate::message::outgoing::OwnedMessage;
use crate::message::{Buffer, Message};
use crate::name;
use crate::policy::Limits;
use crate::received::{Body, HeadersRef, Piece};
use crate::stall::{Attempt, Stall};
use crate::sync::{lock, wait_until};
use crate::trace::Ending;
use crate::transaction::Context;
use crate::wire::{self, kind};

/// What a deferred call is made from.
pub(super) struct Origin<'a> {
    pub responder: Responder,
    pub link_id: LinkId,
    pub link: &'a mut Link,
    pub request: &'a Body,
    pub service: &'a Arc<ServiceInfo>,
    pub limits: &'a Limits,
    /// The user who is serving it.
    pub me: ClientId,
    pub remote: &'a Arc<Remote>,
}

impl Origin<'_> {
    #[inline(always)]
    fn inherited(&self) -> Option<Box<forward::Inherited>> {
        let (is_call, service, me, remote) =
            (!self.responder.is_one_way(), self.service, self.me, self.remote);
        forward::Inherited::of(self.request, move |headers| {
            Context::of_request(headers, &service.name, me, remote).filter(|_| is_call)
        })
    }
}

#[derive(Debug)]
struct State {
    responder: Responder,
    /// The error that ended the call, if one did.
    aborted: Option<Error>,
    channel: Channel,
    /// The caller has no more to say.
    heard_all: bool,
    has_sent: bool,
    /// The endpoint's own thread receives from it, and has not been told of its end.
    is_polled: bool,
    /// Whether it is counted among the endpoint's readable calls.
    is_counted: bool,
    wakers: Vec<Waker>,
    sleepers: usize,
}

#[derive(Debug)]
pub(crate) struct DeferredCall {
    pub(super) link: LinkId,
    pub(super) call: u32,
    kind: u8,
    deadline: u64,
    caller: Arc<Peer>,
    service: Arc<ServiceInfo>,
    inherited: Option<Box<forward::Inherited>>,
    max_message: usize,
    /// See [`forward::unit`].
    forward_unit: usize,
    uid: u32,
    /// `None` for a one-way request, and for a call that had ended before it was deferred.
    sender: Option<Arc<SharedSender>>,
    remote: Arc<Remote>,
    state: Mutex<State>,
    changed: Condvar,
    /// It has ended, and letting go of it has nothing left to do. Relaxed: this only spares the lock.
    is_finished: AtomicBool,
    /// For a front that has two owners of a call, to let go when the second does.
    #[cfg(feature = "tokio")]
    pub one_owner_gone: AtomicBool,
}

impl State {
    #[inline(always)]
    fn new(responder: Responder, link: &Link) -> Self {
        Self {
            responder,
            aborted: None,
            channel: Channel::new(&link.terms),
            heard_all: responder.kind != kind::CONVERSE,
            has_sent: false,
            is_polled: false,
            is_counted: false,
            wakers: Vec::new(),
            sleepers: 0,
        }
    }

    /// For an ended call that nothing else holds, and that therefore has no reader and no waiter.
    #[inline(always)]
    fn renew(&mut self, responder: Responder) {
        (self.responder, self.aborted) = (responder, None);
        (self.heard_all, self.has_sent) = (responder.kind != kind::CONVERSE, false);
        (self.is_polled, self.is_counted) = (false, false);
        self.channel.reset();
        self.wakers.clear();
    }
}

impl DeferredCall {
    pub(super) fn new(origin: Origin<'_>) -> Arc<Self> {
        let inherited = origin.inherited();
        let Origin { responder, link_id, link, request, service, limits, me, remote } = origin;
        if responder.is_open() {
            remote.call_deferred();
        }
        let sender = (responder.is_open() && !responder.is_one_way()).then(|| link.share());
        sender.iter().for_each(|sender| sender.call_opened());
        Arc::new(Self {
            link: link_id,
            call: responder.call,
            kind: responder.kind,
            deadline: request.deadline(),
            caller: link.peer.clone(),
            service: service.clone(),
            inherited,
            max_message: limits.max_message,
            forward_unit: if responder.is_one_way() { forward::unit(limits) } else { 0 },
            uid: me.uid,
            sender,
            remote: remote.clone(),
            state: Mutex::new(State::new(responder, link)),
            changed: Condvar::new(),
            is_finished: false.into(),
            #[cfg(feature = "tokio")]
            one_owner_gone: false.into(),
        })
    }

    /// Turns an ended call that wanted an answer into the next such call of its link.
    #[inline]
    pub(super) fn renew(&mut self, origin: Origin<'_>) {
        self.inherited = origin.inherited();
        let Origin { responder, request, service, limits, remote, .. } = origin;
        remote.call_deferred();
        self.sender.iter().for_each(|sender| sender.call_opened());
        (self.call, self.kind, self.deadline) =
            (responder.call, responder.kind, request.deadline());
        self.max_message = limits.max_message;
        if !Arc::ptr_eq(&self.service, service) {
            self.service = service.clone();
        }
        self.state.get_mut().unwrap_or_else(PoisonError::into_inner).renew(responder);
        self.is_finished = false.into();
        #[cfg(feature = "tokio")]
        {
            self.one_owner_gone = false.into();
        }
    }

    pub(super) fn has_ended(&mut self) -> bool {
        self.state.get_mut().is_ok_and(|state| !state.responder.is_open())
    }

    /// The kind of its request's frame.
    pub fn kind(&self) -> u8 {
        self.kind
    }

    pub fn deadline(&self) -> u64 {
        self.deadline
    }

    pub fn caller(&self) -> &Arc<Peer> {
        &self.caller
    }

    pub fn service(&self) -> &Arc<ServiceInfo> {
        &self.service
    }

    /// The users who have forwarded it, four bytes each.
    pub fn via(&self) -> &[u8] {
        self.inherited.as_ref().map_or(&[], |it| &it.via)
    }

    /// The headers of its request, with the bus's own.
    pub fn headers(&self) -> HeadersRef<'_> {
        self.inherited.as_ref().map(|it| it.headers.view()).unwrap_or_default()
    }

    #[inline]
    pub fn transaction(&self) -> Option<&Context> {
        self.inherited.as_ref()?.transaction.as_ref()
    }

    pub fn max_message(&self) -> usize {
        self.max_message
    }

    #[cfg(feature = "tokio")]
    pub fn remote(&self) -> &Arc<Remote> {
        &self.remote
    }

    pub fn belongs_to(&self, remote: &Arc<Remote>) -> bool {
        Arc::ptr_eq(&self.remote, remote)
    }

    #[inline(always)]
    pub fn lock(&self) -> Result<Locked<'_>> {
        if self.remote.has_forked() {
            return Err(Error::forked());
        }
        Ok(Locked { call: self, state: lock(&self.state) })
    }

    pub(super) fn lock_if_open(&self) -> Option<Locked<'_>> {
        self.lock().ok().filter(|locked| locked.state.responder.is_open())
    }

    /// Fails the call with `error`, unless it has ended.
    pub fn abort(&self, error: impl FnOnce() -> Error) {
        if let Some(mut locked) = self.lock_if_open() {
            locked.abort(error());
        }
    }

    /// Nothing is left that could answer the call.
    pub fn let_go(&self) {
        if self.is_finished.load(Relaxed) {
            return;
        }
        let Ok(mut locked) = self.lock() else { return };
        locked.stop_polling();
        // They may lie in the caller's buffers.
        locked.state.channel.discard_pieces();
        match (locked.state.responder.is_open(), self.kind) {
            (false, _) => {}
            (true, kind::SEND) => locked.end(None, |responder, _| responder.end(Ending::Done)),
            (true, _) => locked.abort(errors::dropped()),
        }
    }

    /// Has the endpoint's thread look at the call again, in case its handler is waiting on it.
    pub(super) fn wake_endpoint(&self) {
        self.remote.signal();
    }

    /// Takes in a frame from the caller.
    pub(super) fn hear(&self, kind: u8, arg: u32, body: Body) -> Result<(), Corrupt> {
        let Some(mut locked) = self.lock_if_open() else { return Ok(()) };
        let state = &mut *locked.state;
        match kind {
            kind::CANCEL => locked.abort(errors::given_up(arg)),
            kind::DATA_CREDIT => state.channel.credited(arg)?,
            _ if state.heard_all => return Err(Corrupt("it spoke outside a conversation")),
            kind::END => state.heard_all = true,
            _ => state.channel.arrived(body)?,
        }
        locked.notify();
        Ok(())
    }
}

pub(crate) struct Locked<'a> {
    call: &'a DeferredCall,
    state: MutexGuard<'a, State>,
}

impl Locked<'_> {
    pub(super) fn notify(&mut self) {
        self.recount(false);
        if self.state.sleepers > 0 {
            self.call.changed.notify_all();
        }
        self.state.wakers.drain(..).for_each(Waker::wake);
    }

    /// Keeps the endpoint's count of readable calls true. See [`Remote::count_readable`].
    fn recount(&mut self, outside: bool) {
        let state = &mut *self.state;
        let has_news = state.channel.has_pieces() || state.heard_all || !state.responder.is_open();
        let is_readable = state.is_polled && has_news;
        if std::mem::replace(&mut state.is_counted, is_readable) != is_readable {
            self.call.remote.count_readable(is_readable, outside);
        }
    }

    /// The call's pieces no longer count as something for the endpoint's own thread to do.
    pub fn stop_polling(&mut self) {
        self.state.is_polled = false;
        self.recount(true);
    }

    /// Has `waker` woken by the next change.
    #[cfg(feature = "tokio")]
    pub fn wake_on_change(&mut self, waker: &Waker) {
        if !self.state.wakers.iter().any(|known| known.will_wake(waker)) {
            self.state.wakers.push(waker.clone());
        }
    }

    /// Sleeps until something changes, or until `deadline`.
    pub fn sleep(self, deadline: u64) -> Self {
        let Self { call, mut state } = self;
        state.sleepers += 1;
        state = wait_until(&call.changed, state, deadline.min(call.deadline));
        state.sleepers -= 1;
        Self { call, state }
    }

    /// Gives `act` the link's sender, unless the link has closed.
    #[inline(always)]
    fn with_sender<T>(&mut self, act: impl FnOnce(&mut State, Option<&mut Sender>) -> T) -> T {
        let Some(shared) = &self.call.sender else { return act(&mut self.state, None) };
        let (result, is_broken) = shared.with(
            #[inline(always)]
            |sender| act(&mut self.state, sender),
        );
        if is_broken {
            self.call.remote.send(Command::CheckLinks);
        }
        result
    }

    /// Has `act` end the call, which must be open. Every deferred call ends through this.
    fn end<T>(
        &mut self,
        error: Option<Error>,
        act: impl FnOnce(&mut Responder, Option<&mut Sender>) -> T,
    ) -> T {
        let shared = self.call.sender.as_deref();
        let result = self.with_sender(|state, mut sender| {
            let others_are_open = shared.is_some_and(SharedSender::call_ended);
            let result = act(&mut state.responder, sender.as_deref_mut());
            sender.into_iter().for_each(|sender| sender.prepare_next(others_are_open, 0));
            result
        });
        // An error is news for a reader on the endpoint's thread. The reader's own answer is not.
        self.state.is_polled &= error.is_some();
        self.state.aborted = error;
        let is_finished = !self.state.is_polled && !self.state.channel.has_pieces();
        self.call.is_finished.store(is_finished, Relaxed);
        self.state.responder.account(&self.call.service.meter, &self.call.caller);
        self.call.remote.call_ended();
        self.notify();
        result
    }

    fn abort(&mut self, error: Error) {
        self.end(Some(error.clone()), |it, sender| it.abort(sender, &error, Outcome::Unknown));
    }

    /// Ends the call without a word to its caller.
    pub(super) fn abandon(&mut self, why: Error) {
        self.end(Some(why), |responder, _| responder.end(Ending::Disconnected));
    }

    /// Ends the call with an error whose outcome the service vouches for.
    pub fn reject(&mut self, error: &Error) -> Result<()> {
        self.check()?;
        let transaction = self.call.transaction().inspect(|it| it.end());
        let has_run = self.state.has_sent || transaction.is_some_and(|it| !it.is_untouched());
        let has_run = has_run && error.outcome() == Outcome::NotStarted;
        let outcome = if has_run { Outcome::Unknown } else { error.outcome() };
        self.end(None, |responder, sender| {
            responder.abort(sender, error, outcome);
            responder.end(Ending::Aborted);
        });
        Ok(())
    }

    /// Whether the call can still be answered, as far as is known here.
    #[inline(always)]
    pub fn check(&mut self) -> Result<()> {
        if self.state.responder.is_open() && has_passed(self.call.deadline) {
            self.abort(errors::expired());
        }
        self.state.aborted.clone().map_or_else(|| self.state.responder.check(), Err)
    }

    /// As `check`, and also asks the kernel, in case the endpoint is too busy to have noticed.
    pub fn check_thoroughly(&mut self) -> Result<()> {
        self.check()?;
        self.send(
            |_, sender| if sender.has_hung_up() { Err(errors::caller_gone()) } else { Ok(()) },
        )
        .unwrap_or(Ok(()))
        .inspect_err(|_| self.abandon_if_open())
    }

    fn abandon_if_open(&mut self) {
        if self.state.responder.is_open() {
            self.abandon(errors::caller_gone());
        }
    }

    /// Uses the sender for something that leaves the call open, and ends the call if the caller
    /// turns out to have gone. Gives `None` for a one-way request, which has no sender.
    #[inline(always)]
    fn send<T, E: From<Error>>(
        &mut self,
        act: impl FnOnce(&mut Channel, &mut Sender) -> Result<T, E>,
    ) -> Option<Result<T, E>> {
        self.call.sender.as_ref()?;
        let sent = self.with_sender(
            #[inline(always)]
            |state, sender| {
                let sender = sender?;
                Some(act(&mut state.channel, sender)).filter(|_| !sender.is_gone())
            },
        );
        sent.or_else(|| {
            self.abandon_if_open();
            Some(Err(errors::caller_gone().into()))
        })
    }

    /// Sends the frame that ends this instance's part in the call.
    pub fn answer(&mut self, kind: u8, message: &Message<'_>) -> Result<()> {
        self.check()?;
        if kind == kind::FORWARD && (self.state.has_sent || self.call.kind == kind::CONVERSE) {
            let error = Error::invalid("a stream or a conversation cannot be forwarded");
            self.abort(error.clone());
            return Err(error);
        }
        match self.call.transaction() {
            None => self.send_answer(kind, message),
            Some(transaction) => rarely(|| {
                transaction.end();
                self.send_answer(kind, &message.stating(transaction))
            }),
        }
    }

    fn send_answer(&mut self, kind: u8, message: &Message<'_>) -> Result<()> {
        let most = self.call.max_message;
        self.end(None, |responder, sender| responder.answer(sender, kind, message, most))
    }

    /// Passes the call on. A one-way request is left for the endpoint to send.
    pub fn forward(&mut self, service: &str, request: Message<'_>) -> Result<()> {
        let (call, mut request): (_, Message<'_>) = (self.call, request);
        request.inherit(call.headers());
        if call.kind != kind::SEND {
            forward::redirect(service, &mut request)?;
            return self.answer(kind::FORWARD, &request);
        }
        self.check()?;
        name::check("service", service)?;
        let via = forward::extend(call.via(), call.uid)?;
        let message = &forward::one_way(request, &via, call.deadline);
        message.check(call.max_message)?;
        let command = Command::Forward {
            service: service.into(),
            message: OwnedMessage::of(message),
            caller: call.caller.clone(),
            reservation: Reservation::new(&call.service.forwards, message, call.forward_unit),
        };
        if !call.remote.send(command) {
            return Err(errors::endpoint_closed());
        }
        self.end(None, |responder, _| responder.end(Ending::Forwarded));
        Ok(())
    }

    #[inline(always)]
    pub fn send_piece(&mut self, message: &Message<'_>) -> Attempt<()> {
        self.check()?;
        message.check(self.call.max_message)?;
        let id = self.call.call;
        if self
            .send(
                #[inline(always)]
                |channel, sender| channel.send(sender, id, message),
            )
            .transpose()?
            .is_some()
        {
            self.state.has_sent = true;
            self.state.responder.reply_len += message.len;
        }
        Ok(())
    }

    /// The next piece. An error comes only after all the pieces that were sent before it. A reader
    /// `on_endpoint_thread` has the endpoint count as ready for as long as there is more.
    pub fn receive(&mut self, on_endpoint_thread: bool) -> Attempt<Piece> {
        let received = match self.state.channel.take() {
            Some((piece, credit)) => {
                credit.into_iter().for_each(|credit| self.grant(credit));
                Ok(Piece::Data(piece))
            }
            None if self.state.heard_all => Ok(Piece::End),
            None => Err(self.check().map_or_else(Stall::from, |()| Stall::Pending)),
        };
        let has_ended = matches!(received, Ok(Piece::End) | Err(Stall::Failed(_)));
        self.state.is_polled = on_endpoint_thread && !has_ended;
        self.recount(true);
        received
    }

    /// Whether [`receive`](Self::receive) would have to wait.
    #[inline(always)]
    pub(super) fn awaits_piece(&mut self, on_endpoint_thread: bool) -> bool {
        let State { channel, heard_all, is_polled, .. } = &*self.state;
        *is_polled == on_endpoint_thread
            && !heard_all
            && !channel.has_pieces()
            && self.check().is_ok()
    }

    /// Accounts for a piece that goes straight to a reader who [awaits it](Self::awaits_piece).
    #[inline(always)]
    pub(super) fn pass(&mut self, piece: &Body) -> Result<(), Corrupt> {
        self.state.channel.passed(piece)?.into_iter().for_each(|credit| self.grant(credit));
        Ok(())
    }

    /// Gives the caller credit for pieces.
    pub(super) fn grant(&mut self, credit: u32) {
        if self.state.responder.is_open() {
            let head = wire::head(kind::DATA_CREDIT, self.call.call, credit);
            self.send(|_, sender| {
                sender.signal(head);
                sender.wake();
                Ok::<_, Error>(())
            });
        }
    }

    pub fn borrow(&mut self, len: usize) -> Result<Buffer> {
        self.check()?;
        Message::of_length(len).check(self.call.max_message)?;
        let lent = self.send(|_, sender| sender.borrow_for_answer(len));
        lent.unwrap_or_else(|| Ok(Buffer::private(len)))
    }
}
