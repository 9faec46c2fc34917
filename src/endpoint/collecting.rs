//! An endpoint as a client that begins calls, and collects their replies later or piece by piece.

use std::time::Duration;

use super::calling::endless;
use super::driver::{Patience, Serve, block};
use super::{Conversation, Endpoint, Stream};
use crate::engine::calls::Collect;
use crate::engine::pump::Pump;
use crate::engine::streak::{self, Outgoing};
use crate::error::{Error, Outcome, Result};
use crate::link::wire::{Plain, kind};
use crate::message::Message;
use crate::net::dispatch::ANY_OWN;
use crate::net::stall::{Stall, optional};
use crate::received::{Call, Reply};

impl Endpoint {
    /// Begins a call, waiting for room if need be, and leaves its reply to be collected later.
    ///
    /// # Errors
    /// As [`send`](Self::send), and [`Limit`](crate::ErrorKind::Limit) if too many are uncollected.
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
        match Plain::of(request).map_err(|request| request.reason("")) {
            Ok(plain) => {
                self.begin_in_streak(service, &plain).map_or_else(|| wait(&plain.message()), Ok)
            }
            Err(request) => {
                self.begin_in_streak(service, &request).map_or_else(|| wait(&request), Ok)
            }
        }
    }

    #[inline(never)]
    fn begin_in_streak(&self, service: &str, request: &impl Outgoing) -> Option<Call> {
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
    /// As [`call`](Self::call), which ends the call. [`Invalid`](crate::ErrorKind::Invalid) if it has been
    /// collected or cancelled. After [`Interrupted`](crate::ErrorKind::Interrupted) it is still collectable.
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
    /// [`Invalid`](crate::ErrorKind::Invalid) if no call is left to wait for.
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
    /// [`Invalid`](crate::ErrorKind::Invalid) if the call has been collected or cancelled, or has one.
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
    /// [`Invalid`](crate::ErrorKind::Invalid) if it has been collected or cancelled.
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

    /// As [`converse_timeout`](Self::converse_timeout), and fails once the endpoint's loop should end.
    pub(crate) fn converse_until_dismissed(
        &self,
        service: &str,
        request: &Message<'_>,
        timeout: Duration,
    ) -> Result<Conversation<'_>> {
        let begun = block(self, Patience::timeout(timeout), Serve::IfAllowed, |pump| {
            self.driver.check_not_dismissed(&pump.engine)?;
            let how = (kind::CONVERSE, Collect::Pieces);
            pump.engine.caller.begin(&mut pump.engine.net, service, request, how, ANY_OWN)
        });
        let call =
            begun.map_err(|stall| stall.into_error(format_args!("call {service:?}"), true))?;
        Ok(Conversation::new(self, call))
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
}
