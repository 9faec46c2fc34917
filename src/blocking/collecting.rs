//! An endpoint as a client that begins calls, and collects their replies later or piece by piece.

use std::time::Duration;

use super::driver::Serve;
use super::timeout::Timeout;
use super::{Conversation, Endpoint, EndpointRef, Stream};
use crate::engine::Pattern;
use crate::error::{Error, Outcome, Result};
use crate::message::Message;
use crate::message::outgoing::Plain;
use crate::received::{Call, Reply};
use crate::stall::{certain, optional};

impl Endpoint {
    /// Begins a call, waiting for room if need be, and leaves its reply to be collected later.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// let (first, second) = (client.begin("upper", "one")?, client.begin("upper", "two")?);
    /// assert_eq!(client.wait(first)?.body(), "ONE");
    /// assert_eq!(client.wait(second)?.body(), "TWO");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// As [`send`](Self::send), and [`Limit`](crate::ErrorKind::Limit) if too many are uncollected.
    #[inline]
    pub fn begin<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Call> {
        self.begin_message(service, request.into(), Timeout::NONE)
    }

    /// As [`begin`](Self::begin), without waiting for room.
    #[inline]
    pub fn try_begin<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Call> {
        self.begin_message(service, request.into(), Timeout::TRY)
    }

    /// As [`begin`](Self::begin), waiting for room no longer than `timeout`, which is no deadline
    /// for the call itself.
    #[inline]
    pub fn try_begin_for<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Call> {
        self.begin_message(service, request.into(), Timeout::after(timeout))
    }

    #[inline(always)]
    fn begin_message(&self, service: &str, request: Message<'_>, timeout: Timeout) -> Result<Call> {
        request.reason("").send_by(
            #[inline(always)]
            |plain| self.begin_plain(service, plain.bytes, plain.common_label).map(Ok),
            move |request| self.begin_call(service, request, timeout),
        )
    }

    #[inline(never)]
    fn begin_plain(&self, service: &str, bytes: &[u8], common_label: u8) -> Option<Call> {
        if self.current.is_set() {
            return None;
        }
        self.enter().ok()?.engine().begin_plain(
            service,
            Plain { bytes, common_label },
            Pattern::Pipelined,
        )
    }

    /// This has its own copy of `begin_within`, in which the pattern is a constant.
    #[inline(never)]
    fn begin_call(&self, service: &str, request: &Message<'_>, timeout: Timeout) -> Result<Call> {
        self.begin_within(service, request, Pattern::Pipelined, timeout)
    }

    /// For a request that may be in a transaction.
    #[inline(never)]
    fn enlist_and_begin(
        &self,
        service: &str,
        request: &Message<'_>,
        pattern: Pattern,
        timeout: Timeout,
    ) -> Result<Call> {
        let enlisted = request.enlist(self.transaction());
        self.begin_as_it_is(service, enlisted.as_ref().unwrap_or(request), pattern, timeout)
    }

    #[inline(always)]
    fn begin_within(
        &self,
        service: &str,
        request: &Message<'_>,
        pattern: Pattern,
        timeout: Timeout,
    ) -> Result<Call> {
        if self.current.may_enlist(request) {
            return self.enlist_and_begin(service, request, pattern, timeout);
        }
        self.begin_as_it_is(service, request, pattern, timeout)
    }

    #[inline(always)]
    fn begin_as_it_is(
        &self,
        service: &str,
        request: &Message<'_>,
        pattern: Pattern,
        timeout: Timeout,
    ) -> Result<Call> {
        let begun = self.block_for_room(
            service,
            timeout.within(request.deadline),
            #[inline(always)]
            move |engine| engine.begin(service, request, pattern),
        );
        begun.map_err(|stall| {
            self.await_room(&stall, |engine| engine.await_room_at(service, false));
            stall.into_error(format_args!("call {service:?}"), timeout.waits())
        })
    }

    /// Waits for the reply to one call. Replies to others are kept.
    ///
    /// # Errors
    /// As [`call`](Self::call), which ends the call. [`Invalid`](crate::ErrorKind::Invalid) if it has been
    /// collected or cancelled. A [callback](Self::on_reply) that it has is dropped once this has its
    /// outcome. After [`Interrupted`](crate::ErrorKind::Interrupted) it is still collectable.
    pub fn wait(&self, call: Call) -> Result<Reply> {
        certain(self.wait_within(call, Timeout::NONE))
    }

    /// As [`wait`](Self::wait), without waiting. After `None` the call is still collectable.
    pub fn try_wait(&self, call: Call) -> Result<Option<Reply>> {
        self.wait_within(call, Timeout::TRY)
    }

    /// As [`wait`](Self::wait), for a time. After `None` the call is still collectable.
    pub fn wait_timeout(&self, call: Call, timeout: Duration) -> Result<Option<Reply>> {
        self.wait_within(call, Timeout::after(timeout))
    }

    fn wait_within(&self, call: Call, timeout: Timeout) -> Result<Option<Reply>> {
        let scope = self.enter().map_err(Error::during_call)?;
        // Callbacks run during the wait, and the call's own must not get the outcome first.
        let has_rival =
            self.handlers.has_callback(call) && scope.engine().suspend_callback(call, true);
        let collected =
            optional(scope.block(&mut { timeout }, Serve::IfAllowed, |it| it.collect(call)));
        if has_rival {
            scope.engine().suspend_callback(call, false);
        }
        let outcome = collected.map_err(Error::during_call)?;
        outcome.inspect(|_| drop(self.handlers.take_callback(call))).transpose()
    }

    /// Waits for whichever call ends first, and returns it with its outcome.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// let (near, far) = (client.begin("near", "tea")?, client.begin("far", "tea")?);
    /// let (winner, reply) = client.wait_any()?;
    /// client.cancel(if winner == near { far } else { near })?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if no call is left to wait for.
    pub fn wait_any(&self) -> Result<(Call, Result<Reply>)> {
        let none = || Error::invalid("there is no call to wait for");
        self.wait_any_within(Timeout::NONE)?.ok_or_else(none)
    }

    /// As [`wait_any`](Self::wait_any), without waiting. With no call left it gives `None`.
    pub fn try_wait_any(&self) -> Result<Option<(Call, Result<Reply>)>> {
        self.wait_any_within(Timeout::TRY)
    }

    /// As [`wait_any`](Self::wait_any), for a time. With no call left it gives `None` at once.
    pub fn wait_any_timeout(&self, timeout: Duration) -> Result<Option<(Call, Result<Reply>)>> {
        self.wait_any_within(Timeout::after(timeout))
    }

    fn wait_any_within(&self, timeout: Timeout) -> Result<Option<(Call, Result<Reply>)>> {
        let ended = optional(self.block(
            timeout,
            #[inline(always)]
            |engine| engine.collect_any(),
        ));
        Ok(ended.map_err(Error::during_call)?.flatten())
    }

    /// Takes in what has come, and says whether [`try_wait_any`](Self::try_wait_any) would give an
    /// outcome. It runs no handler, and collects nothing.
    pub fn has_reply(&self) -> Result<bool> {
        self.with(|engine| Ok(engine.has_reply()))
    }

    /// Has `callback` take the outcome of `call`, during a later wait or [turn](Self::turn).
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// client.on_reply(client.begin("upper", "hello")?, |_client, reply| println!("{reply:?}"))?;
    /// client.run()?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if the call has been collected or cancelled, or has one.
    pub fn on_reply(
        &self,
        call: Call,
        callback: impl FnOnce(&Self, Result<Reply>) + Send + 'static,
    ) -> Result<()> {
        self.with(|engine| engine.call_back(call)).map_err(Error::during_call)?;
        self.handlers.add_callback(call, Box::new(callback));
        Ok(())
    }

    /// Gives up a call, and says whether it had been started. If it had, its service can find out
    /// that it is no longer wanted, and its reply is discarded. Its callback does not run.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// let call = client.begin("render", "page 1")?;
    /// if client.wait_timeout(call, std::time::Duration::from_secs(1))?.is_none() {
    ///     println!("gave up, with the outcome {:?}", client.cancel(call)?);
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if it has been collected or cancelled.
    pub fn cancel(&self, call: Call) -> Result<Outcome> {
        let outcome = self.with(|engine| engine.cancel(call, false)).map_err(Error::during_call)?;
        self.handlers.take_callback(call);
        Ok(outcome)
    }

    /// Begins a call whose reply is to be read piece by piece. Errors are as for [`begin`](Self::begin).
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// std::io::copy(&mut client.stream("report", "2031")?, &mut std::io::stdout())?;
    /// # Ok(()) }
    /// ```
    pub fn stream<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Stream<'_>> {
        self.open(service, request.into(), Pattern::Stream, Timeout::NONE).map(Stream::new)
    }

    /// As [`stream`](Self::stream), without waiting for room.
    pub fn try_stream<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Stream<'_>> {
        self.open(service, request.into(), Pattern::Stream, Timeout::TRY).map(Stream::new)
    }

    /// As [`stream`](Self::stream), waiting for room no longer than `timeout`.
    pub fn try_stream_for<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Stream<'_>> {
        self.open(service, request.into(), Pattern::Stream, Timeout::after(timeout))
            .map(Stream::new)
    }

    /// Opens a conversation with one instance of `service`. Errors are as for [`begin`](Self::begin).
    pub fn converse<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Conversation<'_>> {
        self.open(service, request.into(), Pattern::Conversation, Timeout::NONE)
    }

    /// As [`converse`](Self::converse), without waiting for room.
    pub fn try_converse<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Conversation<'_>> {
        self.open(service, request.into(), Pattern::Conversation, Timeout::TRY)
    }

    /// As [`converse`](Self::converse), waiting for room no longer than `timeout`.
    pub fn try_converse_for<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Conversation<'_>> {
        self.open(service, request.into(), Pattern::Conversation, Timeout::after(timeout))
    }

    fn open(
        &self,
        service: &str,
        request: Message<'_>,
        pattern: Pattern,
        timeout: Timeout,
    ) -> Result<Conversation<'_>> {
        let call = self.begin_within(service, &request.reason(""), pattern, timeout)?;
        Ok(Conversation::new(EndpointRef::Borrowed(self), call))
    }
}
