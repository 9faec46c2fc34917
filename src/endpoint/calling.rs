//! An endpoint as a client.

use std::time::Duration;

use ringbus_ipc::clock;

use super::driver::{Patience, Serve, block};
use super::{Conversation, Endpoint, Stream};
use crate::engine::calls::Collect;
use crate::engine::pump::Pump;
use crate::engine::streak::{self, Outgoing};
use crate::engine::{Engine, caller};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::link::wire::{Plain, kind};
use crate::message::{Body, Buffer, Call, Message, Reply, Typed};
use crate::net::dispatch::{self, ANY_OWN};
use crate::net::routes::To;
use crate::net::stall::{Stall, optional};

impl Endpoint {
    /// Calls `service`, and waits for its reply. A streamed reply is collected whole.
    ///
    /// # Errors
    /// [`Failed`](ErrorKind::Failed) with the service's own failure, [`Aborted`](ErrorKind::Aborted)
    /// if its handler gave no answer, [`NoService`](ErrorKind::NoService),
    /// [`PeerDied`](ErrorKind::PeerDied), [`TimedOut`](ErrorKind::TimedOut) at the message's
    /// deadline, and [`Limit`](ErrorKind::Limit) for a body that is too large.
    /// [`Error::outcome`] says whether it is safe to try again.
    #[inline]
    pub fn call<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Reply> {
        self.call_with(service, request.into())
    }

    /// As [`call`](Self::call), with a [deadline](Message::deadline) of `timeout` from now.
    #[inline]
    pub fn call_timeout<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Reply> {
        let mut request = request.into();
        request.deadline = request.deadline.min(clock::after(timeout));
        self.call_with(service, request)
    }

    /// As [`call`](Self::call), but [cancels](Self::cancel) the call after `timeout`, and then gives
    /// `None`. Unlike [`call_timeout`](Self::call_timeout), it tells the service no deadline and the
    /// caller no outcome. In return, a reply that comes at once costs no look at the clock.
    #[inline(always)]
    pub fn call_or_cancel<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Option<Reply>> {
        match Plain::of(request.into()) {
            Ok(plain) => self.call_plain(service, plain, timeout),
            Err(request) => self.call_for_a_while(service, request, None, timeout),
        }
    }

    #[inline(never)]
    fn call_plain(
        &self,
        service: &str,
        request: Plain<'_>,
        timeout: Duration,
    ) -> Result<Option<Reply>> {
        let mut body = Body::default();
        match self.call_in_streak(service, &request, &mut body) {
            Ok(()) => Ok(Some(Reply(body))),
            Err(begun) => self.call_for_a_while(service, request.message(), begun, timeout),
        }
    }

    #[inline(never)]
    fn call_for_a_while(
        &self,
        service: &str,
        mut request: Message<'_>,
        mut begun: Option<Call>,
        timeout: Duration,
    ) -> Result<Option<Reply>> {
        request.text = "";
        if begun.is_none() {
            let mut body = Body::default();
            match self.call_in_streak(service, &request, &mut body) {
                Ok(()) => return Ok(Some(Reply(body))),
                Err(call) => begun = call,
            }
        }
        let due = clock::after(timeout);
        match self.call_until(service, &request, begun, due) {
            Err(error) if error.kind() == ErrorKind::TimedOut && clock::now() >= due => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// As [`call`](Self::call), with values for bodies.
    ///
    /// # Errors
    /// Also [`WrongType`](ErrorKind::WrongType), if the service takes or gives another type.
    pub fn call_typed<Q: Typed, R: Typed>(&self, service: &str, request: &Q) -> Result<R> {
        let reply = self.call(service, Message::encode(request)?)?;
        reply.body().decode().map_err(|error| error.with_outcome(Outcome::Answered))
    }

    #[inline(always)]
    fn call_with(&self, service: &str, request: Message<'_>) -> Result<Reply> {
        match request.into_bare_bytes() {
            Ok(bytes) => self.call_bytes(service, bytes),
            Err(request) => self.call_message(service, request),
        }
    }

    fn call_bytes(&self, service: &str, request: &[u8]) -> Result<Reply> {
        let mut body = Body::default();
        match self.call_in_streak(service, request, &mut body) {
            Ok(()) => Ok(Reply(body)),
            Err(begun) => self.call_and_wait(service, &request.into(), begun),
        }
    }

    fn call_message(&self, service: &str, mut request: Message<'_>) -> Result<Reply> {
        request.text = "";
        if let Some(bytes) = request.as_bare_bytes() {
            return self.call_bytes(service, bytes);
        }
        let mut body = Body::default();
        match self.call_in_streak(service, &request, &mut body) {
            Ok(()) => Ok(Reply(body)),
            Err(begun) => self.call_and_wait(service, &request, begun),
        }
    }

    /// Gets the reply's body, or else gives the call if it has been begun.
    #[inline(always)]
    fn call_in_streak(
        &self,
        service: &str,
        request: &(impl Outgoing + ?Sized),
        body: &mut Body,
    ) -> Result<(), Option<Call>> {
        streak::call(&mut *self.driver.quickly().ok_or(None)?, service, request, body)
    }

    #[inline(never)]
    fn call_and_wait(
        &self,
        service: &str,
        request: &Message<'_>,
        begun: Option<Call>,
    ) -> Result<Reply> {
        self.call_until(service, request, begun, clock::NEVER)
    }

    fn call_until(
        &self,
        service: &str,
        request: &Message<'_>,
        mut begun: Option<Call>,
        due: u64,
    ) -> Result<Reply> {
        let serves = self.driver.serves_while_waiting;
        let patience = Patience::Until(due).within(request.deadline);
        let replied = block(self, patience, Serve::IfAllowed, |pump| {
            if let Some(call) = begun {
                return pump.engine.caller.collect(call);
            }
            pump.prepare(request);
            let Engine { net, caller, server, .. } = &mut pump.engine;
            let own = |id| serves && server.services.get(id).is_none_or(|service| !service.running);
            begun =
                Some(caller.begin(net, service, request, (kind::CALL, Collect::Alone), &own)?);
            Err(Stall::Pending)
        });
        replied.map_err(|stall| self.give_up(service, begun, stall))
    }

    #[cold]
    fn give_up(&self, service: &str, begun: Option<Call>, stall: Stall) -> Error {
        let expired = !matches!(stall, Stall::Failed(_));
        let error = stall.into_error(format_args!("call {service:?}"), true);
        let cancel = |call| {
            self.driver
                .with(|Pump { engine, .. }| engine.caller.cancel(&mut engine.net, call, expired))
        };
        match begun.map(cancel) {
            Some(Ok(outcome)) => error.with_outcome(outcome),
            _ => error,
        }
    }

    /// Sends a one-way request, waiting for room if need be. Once this returns, the request is in
    /// shared memory and outlives this process. [`flush`](Self::flush) confirms that it was taken.
    ///
    /// # Errors
    /// [`NoService`](ErrorKind::NoService), and [`Limit`](ErrorKind::Limit) for a body that is too
    /// large. After any error, nothing has been sent.
    #[inline]
    pub fn send<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        self.send_new(service, request.into(), Patience::FOREVER)
    }

    /// As [`send`](Self::send), without waiting for room.
    #[inline]
    pub fn try_send<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        self.send_new(service, request.into(), Patience::Try)
    }

    /// As [`send`](Self::send), waiting for room no longer than `timeout`.
    #[inline]
    pub fn send_timeout<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<()> {
        self.send_new(service, request.into(), Patience::timeout(timeout))
    }

    #[inline(always)]
    fn send_new(&self, service: &str, request: Message<'_>, patience: Patience) -> Result<()> {
        match request.into_bare_bytes() {
            Ok(bytes) if self.send_in_streak(service, bytes) => Ok(()),
            Ok(bytes) => self.send_within(service, &bytes.into(), patience),
            Err(mut request) => {
                request.text = "";
                match self.send_in_streak(service, &request) {
                    true => Ok(()),
                    false => self.send_within(service, &request, patience),
                }
            }
        }
    }

    #[inline(never)]
    fn send_in_streak(&self, service: &str, request: &(impl Outgoing + ?Sized)) -> bool {
        let Some(mut pump) = self.driver.quickly() else { return false };
        streak::send(&mut pump.engine, service, request)
    }

    #[inline(never)]
    pub(super) fn send_within(
        &self,
        service: &str,
        request: &Message<'_>,
        patience: Patience,
    ) -> Result<()> {
        let sent = block(self, patience.within(request.deadline), Serve::IfAllowed, |pump| {
            pump.prepare(request);
            caller::send(&mut pump.engine.net, service, request)
        });
        sent.map_err(|stall| {
            stall.into_error(format_args!("send to {service:?}"), patience.waits())
        })
    }

    /// Waits until every one-way request has been taken by an instance.
    ///
    /// # Errors
    /// [`TimedOut`](ErrorKind::TimedOut) if some are still waiting. If some were lost since the last
    /// flush, because their instance died and there was no other, the error says how many and why.
    pub fn flush(&self, timeout: Duration) -> Result<()> {
        let flushed =
            block(self, Patience::timeout(timeout), Serve::IfAllowed, |pump| pump.engine.flush());
        flushed.map_err(|stall| stall.into_error("flush one-way requests", true))
    }

    /// Runs `sends`, and wakes each receiver once for all that it sent. That spares a memory fence
    /// for each request, notice or event. Any wait inside the batch wakes them first.
    pub fn batch<T>(&self, sends: impl FnOnce() -> T) -> T {
        struct Ending<'a>(&'a Endpoint, bool);

        impl Drop for Ending<'_> {
            fn drop(&mut self) {
                let Self(endpoint, nested) = *self;
                endpoint.driver.depth.set(endpoint.driver.depth.get() - 1);
                _ = endpoint.driver.with(|pump| {
                    pump.engine.wake_batched();
                    Ok(pump.engine.net.set_batching(nested))
                });
            }
        }

        let nested = self.driver.pump().is_ok_and(|mut pump| pump.engine.net.set_batching(true));
        self.driver.depth.set(self.driver.depth.get() + 1);
        let _ending = Ending(self, nested);
        sends()
    }

    /// Begins a call, waiting for room if need be, and leaves its reply to be collected later.
    ///
    /// # Errors
    /// As [`send`](Self::send), and [`Limit`](ErrorKind::Limit) if too many are uncollected.
    #[inline]
    pub fn begin<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Call> {
        self.begin_any(service, request.into(), Patience::FOREVER)
    }

    /// As [`begin`](Self::begin), without waiting for room.
    #[inline]
    pub fn try_begin<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Call> {
        self.begin_any(service, request.into(), Patience::Try)
    }

    /// As [`begin`](Self::begin), waiting for room no longer than `timeout`, which is no deadline
    /// for the call itself.
    #[inline]
    pub fn begin_timeout<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Call> {
        self.begin_any(service, request.into(), Patience::timeout(timeout))
    }

    #[inline(always)]
    fn begin_any(&self, service: &str, request: Message<'_>, patience: Patience) -> Result<Call> {
        let wait = |request: &Message<'_>| {
            self.begin_within(service, request, (kind::CALL, Collect::Any), patience)
        };
        match request.into_bare_bytes() {
            Ok(bytes) => {
                self.begin_in_streak(service, bytes).map_or_else(|| wait(&bytes.into()), Ok)
            }
            Err(mut request) => {
                request.text = "";
                self.begin_in_streak(service, &request).map_or_else(|| wait(&request), Ok)
            }
        }
    }

    #[inline(never)]
    fn begin_in_streak(&self, service: &str, request: &(impl Outgoing + ?Sized)) -> Option<Call> {
        streak::begin(&mut self.driver.quickly()?.engine, service, request, Collect::Any)
    }

    #[inline(never)]
    fn begin_within(
        &self,
        service: &str,
        request: &Message<'_>,
        how: (u8, Collect),
        patience: Patience,
    ) -> Result<Call> {
        let begun = block(self, patience.within(request.deadline), Serve::IfAllowed, |pump| {
            pump.prepare(request);
            pump.engine.caller.begin(&mut pump.engine.net, service, request, how, ANY_OWN)
        });
        begun.map_err(|stall| stall.into_error(format_args!("call {service:?}"), patience.waits()))
    }

    /// Waits for the reply to one call. Replies to others are kept.
    ///
    /// # Errors
    /// As [`call`](Self::call), which ends the call. [`Invalid`](ErrorKind::Invalid) if it has been
    /// collected or cancelled. After [`Interrupted`](ErrorKind::Interrupted) it is still collectable.
    pub fn wait(&self, call: Call) -> Result<Reply> {
        self.wait_within(call, Patience::FOREVER)?.ok_or_else(endless)
    }

    /// As [`wait`](Self::wait), without waiting. After `None` the call is still collectable.
    pub fn try_wait(&self, call: Call) -> Result<Option<Reply>> {
        self.wait_within(call, Patience::Try)
    }

    /// As [`wait`](Self::wait), for a time. After `None` the call is still collectable.
    pub fn wait_timeout(&self, call: Call, timeout: Duration) -> Result<Option<Reply>> {
        self.wait_within(call, Patience::timeout(timeout))
    }

    pub(super) fn wait_within(&self, call: Call, patience: Patience) -> Result<Option<Reply>> {
        if let Some(mut pump) = self.driver.quickly()
            && let Some(body) = streak::reply_to(&mut pump, call, patience.waits())
        {
            return Ok(Some(Reply(body)));
        }
        optional(block(self, patience, Serve::IfAllowed, |pump| pump.engine.caller.collect(call)))
    }

    /// Waits for whichever call ends first, and returns it with its outcome.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) if no call is left to wait for.
    pub fn wait_any(&self) -> Result<(Call, Result<Reply>)> {
        let none = || Error::invalid("there is no call to wait for");
        self.wait_any_within(Patience::FOREVER)?.ok_or_else(none)
    }

    /// As [`wait_any`](Self::wait_any), without waiting. With no call left it gives `None`.
    pub fn try_wait_any(&self) -> Result<Option<(Call, Result<Reply>)>> {
        self.wait_any_within(Patience::Try)
    }

    /// As [`wait_any`](Self::wait_any), for a time. With no call left it gives `None` at once.
    pub fn wait_any_timeout(&self, timeout: Duration) -> Result<Option<(Call, Result<Reply>)>> {
        self.wait_any_within(Patience::timeout(timeout))
    }

    fn wait_any_within(&self, patience: Patience) -> Result<Option<(Call, Result<Reply>)>> {
        if let Some(mut pump) = self.driver.quickly()
            && let Some((call, body)) = streak::any_reply(&mut pump, patience.waits())
        {
            return Ok(Some((call, Ok(Reply(body)))));
        }
        let ended = block(self, patience, Serve::IfAllowed, |pump| {
            let calls = &mut pump.engine.caller.calls;
            match calls.first_done() {
                Some(call) => Ok(calls.close(call.0 as u32).map(|outcome| (call, outcome))),
                None if calls.any_collectable() => Err(Stall::Pending),
                None => Ok(None),
            }
        });
        Ok(optional(ended)?.flatten())
    }

    /// Takes in what has come, and says whether [`try_wait_any`](Self::try_wait_any) would give an
    /// outcome. It runs no handler, and collects nothing.
    pub fn has_reply(&self) -> Result<bool> {
        self.driver.with(|pump| {
            pump.update();
            Ok(pump.engine.caller.calls.first_done().is_some())
        })
    }

    /// Has `callback` take the outcome of `call`, during a later wait or [turn](Self::turn).
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) if the call has been collected or cancelled, or has one.
    pub fn on_reply(
        &self,
        call: Call,
        callback: impl FnOnce(&Self, Result<Reply>) + Send + 'static,
    ) -> Result<()> {
        self.driver.with(|pump| pump.engine.caller.calls.call_back(call))?;
        self.driver.handlers.borrow_mut().callbacks.insert(call, Box::new(callback));
        Ok(())
    }

    /// Gives up a call, and says whether it had been started. If it had, its service can find out
    /// that it is no longer wanted, and its reply is discarded. Its callback does not run.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) if it has been collected or cancelled.
    pub fn cancel(&self, call: Call) -> Result<Outcome> {
        let outcome = self
            .driver
            .with(|Pump { engine, .. }| engine.caller.cancel(&mut engine.net, call, false))?;
        let _callback = self.driver.handlers.borrow_mut().callbacks.remove(&call);
        Ok(outcome)
    }

    /// Begins a call whose reply is to be read piece by piece. Errors are as for [`begin`](Self::begin).
    pub fn stream<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Stream<'_>> {
        self.open(service, request.into(), kind::CALL, Patience::FOREVER).map(Stream::new)
    }

    /// As [`stream`](Self::stream), without waiting for room.
    pub fn try_stream<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Stream<'_>> {
        self.open(service, request.into(), kind::CALL, Patience::Try).map(Stream::new)
    }

    /// As [`stream`](Self::stream), waiting for room no longer than `timeout`.
    pub fn stream_timeout<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Stream<'_>> {
        self.open(service, request.into(), kind::CALL, Patience::timeout(timeout)).map(Stream::new)
    }

    /// Opens a conversation with one instance of `service`. Errors are as for [`begin`](Self::begin).
    pub fn converse<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Conversation<'_>> {
        self.open(service, request.into(), kind::CONVERSE, Patience::FOREVER)
    }

    /// As [`converse`](Self::converse), without waiting for room.
    pub fn try_converse<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Conversation<'_>> {
        self.open(service, request.into(), kind::CONVERSE, Patience::Try)
    }

    /// As [`converse`](Self::converse), waiting for room no longer than `timeout`.
    pub fn converse_timeout<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Conversation<'_>> {
        self.open(service, request.into(), kind::CONVERSE, Patience::timeout(timeout))
    }

    fn open(
        &self,
        service: &str,
        mut request: Message<'_>,
        kind: u8,
        patience: Patience,
    ) -> Result<Conversation<'_>> {
        request.text = "";
        let call = self.begin_within(service, &request, (kind, Collect::Pieces), patience)?;
        Ok(Conversation::new(self, call))
    }

    /// Borrows `len` bytes of shared memory in which to write a request to `service`, waiting until
    /// an instance has room. Errors are as for [`send`](Self::send).
    pub fn borrow(&self, service: &str, len: usize) -> Result<Buffer> {
        let lent = block(self, Patience::FOREVER, Serve::IfAllowed, |pump| {
            pump.collect_buffers();
            let net = &mut pump.engine.net;
            net.route(To::Service(service)).and_then(|route| dispatch::borrow(net, route, len))
        });
        lent.map_err(|stall| {
            stall.into_error(format_args!("borrow a buffer for {service:?}"), true)
        })
    }

    /// Whether some instance offers `service` now, or is being started to.
    pub fn is_offered(&self, service: &str) -> Result<bool> {
        match self.find(To::Service(service)) {
            Err(error) if error.kind() == ErrorKind::NoService => Ok(false),
            found => found.map(|()| true),
        }
    }

    /// Fails if there is no route, for the reason that a send would.
    pub(super) fn find(&self, to: To<'_>) -> Result<()> {
        match block(self, Patience::Try, Serve::Never, |pump| pump.engine.net.route(to)) {
            Ok(_) | Err(Stall::Room(_)) => Ok(()),
            Err(stall) => Err(stall.into_error("ask for a route", true)),
        }
    }

    /// Waits until some instance offers `service`, so that programs can start in any order.
    ///
    /// # Errors
    /// [`NoService`](ErrorKind::NoService) or [`NoSupervisor`](ErrorKind::NoSupervisor) if none
    /// does by then.
    pub fn wait_for_service(&self, service: &str, timeout: Duration) -> Result<()> {
        let mut absent = None;
        let offered = block(self, Patience::timeout(timeout), Serve::IfAllowed, |pump| {
            caller::await_service(&mut pump.engine.net, service, &mut absent)
        });
        offered.map_err(|stall| caller::not_offered(service, stall, absent))
    }
}

/// A wait with no limit ends only with a value or an error.
pub(super) fn endless() -> Error {
    Error::new(ErrorKind::TimedOut, "a wait with no time limit timed out")
}
