//! An endpoint as a client whose operations are over when they return: calls, and one-way requests.

use std::time::Duration;

use super::Endpoint;
use super::driver::{Scope, Serve};
use super::timeout::Timeout;
use crate::engine::{Engine, Pattern, Polled, has_passed, is_offered, not_offered};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::message::outgoing::Plain;
use crate::message::{Buffer, Message, Typed};
use crate::received::{Call, Reply};
use crate::routing::routes::To;
use crate::stall::{Attempt, Stall};

impl Endpoint {
    /// Calls `service`, and waits for its reply. A streamed reply is collected whole.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// assert_eq!(client.call("upper", "hello")?.body(), "HELLO");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Failed`](ErrorKind::Failed) with the service's own failure, [`Aborted`](ErrorKind::Aborted)
    /// if its handler gave no answer, [`NoService`](ErrorKind::NoService),
    /// [`PeerDied`](ErrorKind::PeerDied), [`TimedOut`](ErrorKind::TimedOut) at the message's
    /// deadline, and [`Limit`](ErrorKind::Limit) for a body that is too large.
    /// [`Error::outcome`] says whether it is safe to try again.
    #[inline]
    pub fn call<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Reply> {
        request.into().reason("").send_by(
            #[inline(always)]
            |plain| Some(self.call_plain(service, plain.bytes, plain.common_label)),
            |request| self.call_within(service, request, &mut { Timeout::NONE }),
        )
    }

    /// As [`call`](Self::call), with a [deadline](Message::deadline) of `timeout` from now.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// let reply = client.call_timeout("upper", "hello", std::time::Duration::from_secs(1))?;
    /// # Ok(()) }
    /// ```
    #[inline]
    pub fn call_timeout<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Reply> {
        self.call(service, request.into().expiring_in(timeout))
    }

    /// For the C library, whose every call has a timeout. As [`call`](Self::call), but cancels the
    /// call after `timeout`, and then gives `None`. The service is told no deadline, so the clock
    /// is not read until the request has been sent.
    #[doc(hidden)]
    #[inline(always)]
    pub fn call_or_cancel<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Option<Reply>> {
        let mut timeout = Timeout::after(timeout);
        match self.call_within(service, &request.into().reason(""), &mut timeout) {
            Err(error) if error.kind() == ErrorKind::TimedOut && has_passed(timeout.deadline()) => {
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// As [`call`](Self::call), with values for bodies. A typed [`client`](Self::client) does more.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// let sum: u64 = client.call_typed("sum", &vec![1u64, 2, 3])?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// Also [`WrongType`](ErrorKind::WrongType), if the service takes or gives another type.
    pub fn call_typed<Q: Typed, R: Typed>(&self, service: &str, request: &Q) -> Result<R> {
        let reply = self.call(service, Message::encode(request)?)?;
        reply.body().decode().map_err(|error| error.with_outcome(Outcome::Answered))
    }

    #[inline(never)]
    fn call_within(
        &self,
        service: &str,
        request: &Message<'_>,
        timeout: &mut Timeout,
    ) -> Result<Reply> {
        if self.current.may_enlist(request) {
            return self.enlist_and_call(service, request, timeout);
        }
        self.call_as_it_is(service, request, timeout)
    }

    /// For a request that may be in a transaction.
    #[inline(never)]
    fn enlist_and_call(
        &self,
        service: &str,
        request: &Message<'_>,
        timeout: &mut Timeout,
    ) -> Result<Reply> {
        let enlisted = request.enlist(self.transaction());
        self.call_as_it_is(service, enlisted.as_ref().unwrap_or(request), timeout)
    }

    #[inline(always)]
    fn call_as_it_is(
        &self,
        service: &str,
        request: &Message<'_>,
        timeout: &mut Timeout,
    ) -> Result<Reply> {
        let scope = self.enter()?;
        *timeout = timeout.within(request.deadline);
        let serving = self.driver.serves_while_waiting;
        let begun = scope.block_in_turn(
            Some(service),
            timeout,
            Serve::IfAllowed,
            #[inline(always)]
            move |engine| engine.begin(service, request, Pattern::Blocking { serving }),
        );
        let call =
            begun.map_err(|stall| stall.into_error(format_args!("call {service:?}"), true))?;
        watch_for_reply(&scope, service, call, timeout)
    }

    #[inline(never)]
    fn call_plain(&self, service: &str, bytes: &[u8], common_label: u8) -> Result<Reply> {
        let pattern = Pattern::Blocking { serving: self.driver.serves_while_waiting };
        if !self.current.is_set() {
            let scope = self.enter()?;
            let begun = scope.engine().begin_plain(service, Plain { bytes, common_label }, pattern);
            if let Some(call) = begun {
                return watch_for_reply(&scope, service, call, &mut { Timeout::NONE });
            }
        }
        self.call_within(service, &Plain { bytes, common_label }.message(), &mut { Timeout::NONE })
    }

    /// Sends a one-way request, waiting for room if need be. Once this returns, the request is in
    /// shared memory and outlives this process. [`flush`](Self::flush) confirms that it was taken.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// client.send("log", "started")?;
    /// client.flush(std::time::Duration::from_secs(5))?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`NoService`](ErrorKind::NoService), [`Limit`](ErrorKind::Limit) for a body that is too
    /// large, and [`Full`](ErrorKind::Full) if only this endpoint could make room, and cannot while
    /// it waits. After any error, nothing has been sent.
    #[inline]
    pub fn send<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        self.send_message(service, request.into(), Timeout::NONE)
    }

    /// As [`send`](Self::send), without waiting for room.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// match client.try_send("log", "a detail") {
    ///     Err(error) if error.kind() == ringbus::ErrorKind::Full => println!("skipped"),
    ///     sent => sent?,
    /// }
    /// # Ok(()) }
    /// ```
    #[inline]
    pub fn try_send<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        self.send_message(service, request.into(), Timeout::TRY)
    }

    /// As [`send`](Self::send), waiting for room no longer than `timeout`.
    #[inline]
    pub fn send_timeout<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<()> {
        self.send_message(service, request.into(), Timeout::after(timeout))
    }

    #[inline(always)]
    fn send_message(&self, service: &str, request: Message<'_>, timeout: Timeout) -> Result<()> {
        request.reason("").send_by(
            #[inline(always)]
            |plain| self.send_plain(service, plain.bytes, plain.common_label).map(Ok),
            move |request| self.send_within(service, request, timeout),
        )
    }

    #[inline(never)]
    fn send_plain(&self, service: &str, bytes: &[u8], common_label: u8) -> Option<()> {
        self.enter().ok()?.engine().send_plain(service, Plain { bytes, common_label })
    }

    #[inline(never)]
    fn send_within(&self, service: &str, request: &Message<'_>, timeout: Timeout) -> Result<()> {
        let (scope, mut timeout) = (self.enter()?, timeout.within(request.deadline));
        let is_endless = timeout.is_endless();
        let sent = scope.block_in_turn(
            Some(service),
            &mut timeout,
            Serve::IfAllowed,
            #[inline(always)]
            |engine| {
                engine.send(service, request).map_err(|stall| match stall {
                    Stall::Full(why) if is_endless => {
                        engine.check_wait_for_room(service, scope.duties(Serve::IfAllowed), why)
                    }
                    stall => stall,
                })
            },
        );
        sent.map_err(|stall| {
            self.await_room(&stall, |engine| engine.await_room_at(service, true));
            stall.into_error(format_args!("send to {service:?}"), timeout.waits())
        })
    }

    /// If an operation has been given up for want of room, has a later turn tell of room.
    #[cold]
    pub(super) fn await_room(&self, stall: &Stall, at: impl FnOnce(&mut Engine)) {
        if let (Stall::Full(_), Ok(scope)) = (stall, self.enter()) {
            at(&mut scope.engine());
        }
    }

    /// Waits until every one-way request has been taken by an instance.
    ///
    /// # Errors
    /// [`TimedOut`](ErrorKind::TimedOut) if some are still waiting. If some were lost since the last
    /// flush, because their instance died and there was no other, the error says how many and why.
    pub fn flush(&self, timeout: Duration) -> Result<()> {
        self.block(Timeout::after(timeout), Engine::flush).map_err(Stall::into_flush_error)?
    }

    /// Runs `sends`, and wakes each receiver once for all that it sent. That spares a memory fence
    /// for each request, notice or event. Any wait inside the batch wakes them first.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// client.batch(|| ["one", "two"].iter().try_for_each(|line| client.send("log", line)))?;
    /// # Ok(()) }
    /// ```
    pub fn batch<T>(&self, sends: impl FnOnce() -> T) -> T {
        struct Batch<'a>(Scope<'a>, bool);
        impl Drop for Batch<'_> {
            fn drop(&mut self) {
                _ = self.0.engine_again().map(|mut engine| engine.end_batch(self.1));
            }
        }
        let _batch = self.enter().map(|scope| {
            let nested = scope.engine().begin_batch();
            Batch(scope, nested)
        });
        sends()
    }

    /// Borrows `len` bytes of shared memory in which to write a request to `service`, waiting until
    /// an instance has room. Errors are as for [`send`](Self::send).
    pub fn borrow(&self, service: &str, len: usize) -> Result<Buffer> {
        let lent =
            self.block_for_room(service, Timeout::NONE, |engine| engine.borrow(service, len));
        lent.map_err(|stall| {
            stall.into_error(format_args!("borrow a buffer for {service:?}"), true)
        })
    }

    /// Whether some instance offers `service` now, or is being started to.
    pub fn is_offered(&self, service: &str) -> Result<bool> {
        is_offered(self.find(To::Service(service)))
    }

    /// Fails if there is no route, for the reason that a send would.
    pub(super) fn find(&self, to: To<'_>) -> Attempt<()> {
        self.enter()?.block(&mut { Timeout::TRY }, Serve::Never, |engine| engine.find(to))
    }

    /// Waits until some instance offers `service`, so that programs can start in any order.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// client.wait_for_service("price", std::time::Duration::from_secs(10))?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`NoService`](ErrorKind::NoService) or [`NoSupervisor`](ErrorKind::NoSupervisor) if none
    /// does by then.
    pub fn wait_for_service(&self, service: &str, timeout: Duration) -> Result<()> {
        let mut absent = None;
        let offered =
            self.block(Timeout::after(timeout), |it| it.await_service(service, &mut absent));
        offered.map_err(|stall| not_offered(service, stall, absent))
    }
}

#[inline(always)]
fn watch_for_reply(
    scope: &Scope<'_>,
    service: &str,
    call: Call,
    timeout: &mut Timeout,
) -> Result<Reply> {
    let polled = scope.engine().poll_hot(scope.duties(Serve::IfAllowed), Some(call));
    match polled {
        Polled::Reply(reply) => Ok(reply),
        polled => await_reply(scope, service, call, polled, timeout),
    }
}

/// Waits for a reply that has not come at once. If the wait ends without it, cancels the call,
/// which shows what its outcome is.
#[inline(never)]
fn await_reply(
    scope: &Scope<'_>,
    service: &str,
    call: Call,
    polled: Polled,
    timeout: &mut Timeout,
) -> Result<Reply> {
    scope.run(polled, 1).map_err(Error::during_call)?;
    scope.block(timeout, Serve::IfAllowed, |engine| engine.collect(call)).unwrap_or_else(|stall| {
        let expired = !matches!(stall, Stall::Failed(_));
        let cancelled = scope.engine_again().and_then(|mut engine| engine.cancel(call, expired));
        let error = stall.into_error(format_args!("call {service:?}"), true);
        Err(error.with_outcome(cancelled.unwrap_or(Outcome::Unknown)))
    })
}
