//! A call that its handler has deferred, or that it answers in pieces. Any thread can use this.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use ringbus_ipc::ring::Head;
use ringbus_ipc::{Corrupt, clock};

use super::credit::Channel;
use super::hub::{Errand, Hub};
use super::meter::{Meter, Timed};
use super::{answer, forward, has_passed};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::identity::Peer;
use crate::link::wire::{self, kind};
use crate::link::{Sender, SharedSender};
use crate::message::outgoing::Parcel;
use crate::message::{Buffer, Message};
use crate::name;
use crate::net::stall::{Attempt, Stall};
use crate::protocol::LinkTerms;
use crate::protocol::counters::service::FAILURES;
use crate::received::{Body, Piece};
use crate::sync::lock;
use crate::trace::Ending;

/// What never changes about a deferred call.
#[derive(Debug)]
pub(crate) struct Facts {
    pub call: u32,
    /// The kind of its request's frame.
    pub kind: u8,
    pub deadline: u64,
    pub caller: Arc<Peer>,
    pub service: Arc<str>,
    pub via: Vec<u8>,
    pub max_message: usize,
    pub(super) window: usize,
    /// The user who is serving it.
    pub(super) uid: u32,
    pub(super) meter: Meter,
    pub(super) timed: Option<Timed>,
    pub(super) sender: SharedSender,
    pub hub: Arc<Hub>,
}

/// Most calls are answered, and no error is made for those unless it is asked for.
#[derive(Debug)]
enum Ended {
    Answered,
    By(Error),
}

#[derive(Debug)]
struct State {
    /// Why nothing more can be sent.
    ended: Option<Ended>,
    channel: Channel,
    /// The caller has no more to say.
    heard_all: bool,
    has_sent: bool,
    /// The bytes of the answer so far.
    reply: usize,
    wakers: Vec<Waker>,
    sleepers: usize,
}

#[derive(Debug)]
pub(crate) struct Exchange {
    pub facts: Facts,
    state: Mutex<State>,
    changed: Condvar,
    /// For a front that has two owners of a call, to let go when the second does.
    #[cfg(feature = "tokio")]
    pub one_claim_gone: std::sync::atomic::AtomicBool,
}

pub(crate) fn answered_already() -> Error {
    Error::invalid("the call has been answered or deferred already")
}

pub(super) fn caller_gone() -> Error {
    Error::new(ErrorKind::PeerDied, "the caller has gone")
}

pub(crate) fn dropped() -> Error {
    Error::new(ErrorKind::Aborted, "the call was dropped without an answer")
}

pub(crate) fn unwanted(expired: bool) -> Error {
    match expired {
        true => Error::new(ErrorKind::TimedOut, "the call has expired"),
        false => Error::new(ErrorKind::Cancelled, "the caller has cancelled the call"),
    }
}

impl Exchange {
    #[inline]
    pub(super) fn new(facts: Facts, terms: &LinkTerms, ended: Option<Error>) -> Arc<Self> {
        if ended.is_none() {
            facts.hub.call_deferred();
        }
        let (channel, heard_all) = (Channel::new(terms), facts.kind != kind::CONVERSE);
        let state = State {
            ended: ended.map(Ended::By),
            channel,
            heard_all,
            has_sent: false,
            reply: 0,
            wakers: Vec::new(),
            sleepers: 0,
        };
        Arc::new(Self {
            facts,
            state: Mutex::new(state),
            changed: Condvar::new(),
            #[cfg(feature = "tokio")]
            one_claim_gone: false.into(),
        })
    }

    pub fn lock(&self) -> Result<Locked<'_>> {
        if self.facts.hub.generation.has_forked() {
            return Err(Error::forked());
        }
        Ok(Locked { exchange: self, state: lock(&self.state) })
    }

    /// Fails the call with `error`, unless it has ended.
    pub fn abort(&self, error: impl FnOnce() -> Error) {
        if let Ok(mut locked) = self.lock()
            && locked.state.ended.is_none()
        {
            locked.abort(error());
        }
    }

    /// Nothing is left that could answer the call.
    pub fn let_go(&self) {
        if self.facts.kind != kind::SEND {
            self.abort(dropped);
        } else if let Ok(mut locked) = self.lock() {
            locked.end_as(Ending::Done, Ended::Answered);
        }
    }

    /// Ends the call without a word to its caller.
    pub(super) fn abandon(&self, why: &Error) {
        if let Ok(mut locked) = self.lock() {
            locked.end(why.clone());
        }
    }

    /// Takes in a frame from the caller.
    pub(super) fn hear(&self, head: Head, body: Body) -> Result<(), Corrupt> {
        let Ok(mut locked) = self.lock() else { return Ok(()) };
        let state = &mut *locked.state;
        match head.kind {
            _ if state.ended.is_some() => {}
            kind::CANCEL => locked.abort(unwanted(head.arg != 0)),
            kind::DATA_CREDIT => state.channel.credited(head.arg)?,
            _ if state.heard_all => return Err(Corrupt("it spoke outside a conversation")),
            kind::END => state.heard_all = true,
            _ => state.channel.arrived(body)?,
        }
        locked.notify();
        Ok(())
    }
}

pub(crate) struct Locked<'a> {
    exchange: &'a Exchange,
    state: MutexGuard<'a, State>,
}

impl Locked<'_> {
    fn notify(&mut self) {
        if self.state.sleepers > 0 {
            self.exchange.changed.notify_all();
        }
        while let Some(waker) = self.state.wakers.pop() {
            waker.wake();
        }
    }

    /// Has `waker` woken by the next change.
    #[cfg(feature = "tokio")]
    pub fn wake_on_change(&mut self, waker: &Waker) {
        crate::sync::remember(&mut self.state.wakers, waker);
    }

    /// Sleeps until something changes, or until `deadline`.
    pub fn sleep(self, deadline: u64) -> Self {
        let Self { exchange, mut state } = self;
        state.sleepers += 1;
        state = match clock::until(deadline.min(exchange.facts.deadline)) {
            None => exchange.changed.wait(state).unwrap_or_else(PoisonError::into_inner),
            Some(timeout) => {
                exchange
                    .changed
                    .wait_timeout(state, timeout)
                    .unwrap_or_else(PoisonError::into_inner)
                    .0
            }
        };
        state.sleepers -= 1;
        Self { exchange, state }
    }

    fn end(&mut self, why: Error) {
        self.end_as(Ending::of_error(&why), Ended::By(why));
    }

    fn end_as(&mut self, ending: Ending, why: Ended) {
        if self.state.ended.is_none() {
            let Facts { timed, meter, caller, kind, .. } = &self.exchange.facts;
            if let Some(timed) = *timed {
                meter.stop(timed, caller, ending.for_request(*kind), self.state.reply);
            }
            self.state.ended = Some(why);
            self.exchange.facts.hub.call_ended();
            self.notify();
        }
    }

    /// Ends the call with an error whose outcome the service vouches for.
    pub fn reject(&mut self, error: &Error) -> Result<()> {
        self.check()?;
        let belied = self.state.has_sent && error.outcome() == Outcome::NotStarted;
        self.fault(error, if belied { Outcome::Unknown } else { error.outcome() });
        self.end_as(Ending::Aborted, Ended::Answered);
        Ok(())
    }

    fn abort(&mut self, error: Error) {
        self.fault(&error, Outcome::Unknown);
        self.end(error);
    }

    fn fault(&mut self, error: &Error, outcome: Outcome) {
        let facts = &self.exchange.facts;
        facts.meter.record.count_from_any_thread(FAILURES);
        if facts.kind != kind::SEND {
            _ = self.send(|sender| {
                answer::fault(sender, facts.call, error, outcome);
                Ok(())
            });
        }
    }

    fn send<T>(&mut self, act: impl FnOnce(&mut Sender) -> Result<T>) -> Result<T> {
        let facts = &self.exchange.facts;
        let sent = facts.sender.with(|sender| (act(sender), sender.is_gone(), sender.is_broken()));
        let Some((result, false, broken)) = sent else {
            self.end(caller_gone());
            return Err(caller_gone());
        };
        if broken {
            facts.hub.ask(Errand::CheckLinks, usize::MAX);
        }
        result
    }

    /// Whether the call can still be answered, as far as is known here.
    pub fn check(&mut self) -> Result<()> {
        if self.state.ended.is_none() && has_passed(self.exchange.facts.deadline) {
            self.abort(unwanted(true));
        }
        match &self.state.ended {
            None => Ok(()),
            Some(Ended::Answered) => Err(answered_already()),
            Some(Ended::By(why)) => Err(why.clone()),
        }
    }

    /// As `check`, and also asks the kernel, in case the endpoint is too busy to have noticed.
    pub fn check_thoroughly(&mut self) -> Result<()> {
        let facts = &self.exchange.facts;
        if facts.kind != kind::SEND
            && facts.sender.with(|sender| sender.has_hung_up()) != Some(false)
        {
            self.end(caller_gone());
        }
        self.check()
    }

    /// Sends the frame that ends this instance's part in the call.
    pub fn answer(&mut self, kind: u8, message: &Message<'_>) -> Result<()> {
        self.check()?;
        let facts = &self.exchange.facts;
        if kind == kind::FORWARD && (self.state.has_sent || facts.kind == kind::CONVERSE) {
            let error = Error::invalid("a stream or a conversation cannot be forwarded");
            self.abort(error.clone());
            return Err(error);
        }
        let sent = match facts.kind {
            kind::SEND => Ok(()),
            _ => self.send(|sender| {
                if facts.sender.sharers() > 1 {
                    sender.expect_stream();
                }
                answer::send(sender, facts.call, kind, message, facts.max_message)
            }),
        };
        if sent.is_err() || kind == kind::FAILURE {
            facts.meter.record.count_from_any_thread(FAILURES);
        }
        self.state.reply += message.len;
        self.end_as(Ending::of_answer(kind, &sent), Ended::Answered);
        sent
    }

    /// Passes the call on. A one-way request is left for the endpoint to send.
    pub fn forward(&mut self, service: &str, request: Message<'_>) -> Result<()> {
        let facts = &self.exchange.facts;
        if facts.kind != kind::SEND {
            return self.answer(kind::FORWARD, &forward::redirect(service, request)?);
        }
        self.check()?;
        name::check("service", service)?;
        let via = forward::extend(&facts.via, facts.uid)?;
        let message = &forward::one_way(request, &via, facts.deadline);
        message.check(facts.max_message)?;
        let errand = Errand::Send {
            service: service.into(),
            parcel: Parcel::of(message),
            caller: facts.caller.clone(),
        };
        if !facts.hub.ask(errand, facts.window) {
            return Err(Error::new(
                ErrorKind::Full,
                "the endpoint has not yet sent on earlier requests",
            ));
        }
        self.end_as(Ending::Forwarded, Ended::Answered);
        Ok(())
    }

    pub fn send_piece(&mut self, message: &Message<'_>) -> Attempt<()> {
        self.check()?;
        let facts = &self.exchange.facts;
        message.check(facts.max_message)?;
        if facts.kind != kind::SEND {
            self.state.channel.room()?;
            let head = wire::head(kind::DATA, facts.call, 0);
            self.send(|sender| sender.post(head, message).map(|()| sender.wake()))?;
            self.state.channel.sent(message.len);
            self.state.has_sent = true;
            self.state.reply += message.len;
        }
        Ok(())
    }

    /// The next piece. An error comes only after all the pieces that were sent before it.
    pub fn receive(&mut self) -> Attempt<Piece> {
        if let Some((piece, credit)) = self.state.channel.take() {
            credit.into_iter().for_each(|credit| self.grant(credit));
            return Ok(Piece::Data(piece));
        }
        if self.state.heard_all {
            return Ok(Piece::End);
        }
        self.check()?;
        Err(Stall::Pending)
    }

    /// Gives the caller credit. The first, of nothing, tells it that its conversation has started.
    pub(super) fn grant(&mut self, credit: u32) {
        if self.state.ended.is_none() {
            let head = wire::head(kind::DATA_CREDIT, self.exchange.facts.call, credit);
            _ = self.send(|sender| {
                sender.signal(head);
                sender.wake();
                Ok(())
            });
        }
    }

    pub fn borrow(&mut self, len: usize) -> Result<Buffer> {
        self.check()?;
        Message::of_length(len).check(self.exchange.facts.max_message)?;
        self.send(|sender| sender.borrow(len))
    }
}
