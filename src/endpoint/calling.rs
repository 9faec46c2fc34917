//! An endpoint as a client whose operations are over when they return: calls, and one-way requests.

use std::time::Duration;

use ringbus_ipc::clock;

use super::Endpoint;
use super::driver::{Patience, Serve, block};
use crate::engine::calls::Collect;
use crate::engine::pump::Pump;
use crate::engine::streak::{self, Outgoing};
use crate::engine::{Engine, caller, has_passed};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::link::wire::{Plain, kind};
use crate::message::{Buffer, Message, Typed};
use crate::net::dispatch;
use crate::net::routes::To;
use crate::net::stall::Stall;
use crate::received::{Body, Call, Reply};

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
        match Plain::of(request.into()) {
            Ok(plain) => self.call_plain(service, plain),
            Err(request) => self.call_message(service, request, Duration::MAX)?.ok_or_else(endless),
        }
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
        self.call(service, request)
    }

    /// For the C library, whose every call has a timeout. As [`call`](Self::call), but cancels the
    /// call after `timeout`, and then gives `None`. A reply that comes at once costs no look at the
    /// clock, since the service is told no deadline.
    #[doc(hidden)]
    #[inline(always)]
    pub fn call_or_cancel<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Option<Reply>> {
        match Plain::of(request.into()) {
            Ok(plain) => self.call_plain_or_cancel(service, plain, timeout),
            Err(request) => self.call_message(service, request, timeout),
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

    #[inline(never)]
    fn call_plain(&self, service: &str, request: Plain<'_>) -> Result<Reply> {
        self.call_in_streak(service, &request, |begun| {
            self.call_and_wait(service, &request.message(), begun, Duration::MAX)?
                .ok_or_else(endless)
        })
    }

    #[inline(never)]
    fn call_plain_or_cancel(
        &self,
        service: &str,
        request: Plain<'_>,
        timeout: Duration,
    ) -> Result<Option<Reply>> {
        self.call_in_streak(service, &request, |begun| {
            self.call_and_wait(service, &request.message(), begun, timeout)
        })
    }

    #[inline(never)]
    fn call_message(
        &self,
        service: &str,
        request: Message<'_>,
        timeout: Duration,
    ) -> Result<Option<Reply>> {
        let request = &request.reason("");
        self.call_in_streak(service, request, |begun| {
            self.call_and_wait(service, request, begun, timeout)
        })
    }

    /// If the streak gets no reply, `otherwise` takes over, with the call if it has been begun.
    #[inline(always)]
    fn call_in_streak<T: From<Reply>>(
        &self,
        service: &str,
        request: &impl Outgoing,
        otherwise: impl FnOnce(Option<Call>) -> Result<T>,
    ) -> Result<T> {
        let mut body = Body::default();
        let replied = match self.driver.quickly() {
            Some(mut pump) => streak::call(&mut pump, service, request, &mut body),
            None => Err(None),
        };
        match replied {
            Ok(()) => Ok(Reply(body).into()),
            Err(begun) => otherwise(begun),
        }
    }

    /// Gives `None` if it has cancelled the call after `timeout`.
    #[inline(never)]
    fn call_and_wait(
        &self,
        service: &str,
        request: &Message<'_>,
        mut begun: Option<Call>,
        timeout: Duration,
    ) -> Result<Option<Reply>> {
        let due = clock::after(timeout);
        let serves = self.driver.serves_while_waiting;
        let patience = Patience::Until(due).within(request.deadline);
        let replied = block(self, patience, Serve::IfAllowed, |pump| {
            if begun.is_none() {
                pump.prepare(request);
            }
            let Engine { net, caller, server, .. } = &mut pump.engine;
            let blocks = server.blocked_by_waiting(serves);
            let (how, own) = ((kind::CALL, Collect::Alone), |id| !server.is_blocked(id, blocks));
            let call = match begun {
                Some(call) => call,
                None => *begun.insert(caller.begin(net, service, request, how, &own)?),
            };
            // It may yet be forwarded, or moved to another instance.
            caller.calls.get(call)?.blocks = blocks;
            caller.collect(call)
        });
        match replied.map_err(|stall| self.give_up(service, begun, stall)) {
            Err(error) if error.kind() == ErrorKind::TimedOut && has_passed(due) => Ok(None),
            outcome => outcome.map(Some),
        }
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
        match Plain::of(request).map_err(|request| request.reason("")) {
            Ok(plain) if self.send_in_streak(service, &plain) => Ok(()),
            Ok(plain) => self.send_within(service, &plain.message(), patience),
            Err(request) if self.send_in_streak(service, &request) => Ok(()),
            Err(request) => self.send_within(service, &request, patience),
        }
    }

    #[inline(never)]
    fn send_in_streak(&self, service: &str, request: &impl Outgoing) -> bool {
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
