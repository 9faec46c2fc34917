//! The caller's end of a conversation, and of a stream, which is one in which it says nothing.

use std::io;
use std::time::Duration;

use super::Endpoint;
use super::calling::endless;
use super::driver::{Patience, Serve, block};
use crate::engine::pieces::{self, Unread};
use crate::engine::pump::Pump;
use crate::error::Result;
use crate::message::Message;
use crate::net::stall::optional;
use crate::received::{Call, Piece, Reply};

/// A session with one instance of a service, with ordered messages both ways.
///
/// Each side ends cleanly in its own time: this one with [`end`](Self::end), and the service with
/// its reply. Dropping it before that aborts it, which the service sees as a cancellation.
///
/// # Errors
/// Those of [`Endpoint::call`], after the messages that came before them. Sending after the service
/// has replied gives [`Cancelled`](crate::ErrorKind::Cancelled).
#[derive(Debug)]
#[must_use = "dropping a conversation aborts it"]
pub struct Conversation<'e> {
    endpoint: &'e Endpoint,
    call: Call,
}

impl<'e> Conversation<'e> {
    pub(super) fn new(endpoint: &'e Endpoint, call: Call) -> Self {
        Self { endpoint, call }
    }

    /// Sends a message, waiting for room, and at first for the service to start.
    pub fn send<'m>(&self, message: impl Into<Message<'m>>) -> Result<()> {
        self.send_within(Some(message.into()), Patience::FOREVER)
    }

    /// As [`send`](Self::send), without waiting.
    pub fn try_send<'m>(&self, message: impl Into<Message<'m>>) -> Result<()> {
        self.send_within(Some(message.into()), Patience::Try)
    }

    /// As [`send`](Self::send), waiting no longer than `timeout`.
    pub fn send_timeout<'m>(
        &self,
        message: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<()> {
        self.send_within(Some(message.into()), Patience::timeout(timeout))
    }

    /// Tells the service that this side has no more to say. It can still receive.
    pub fn end(&self) -> Result<()> {
        self.send_within(None, Patience::FOREVER)
    }

    fn send_within(&self, message: Option<Message<'_>>, patience: Patience) -> Result<()> {
        let message = message.map(Message::bare);
        let sent = block(self.endpoint, patience, Serve::IfAllowed, |pump| {
            message.iter().for_each(|message| pump.prepare(message));
            pieces::send(
                &mut pump.engine.net,
                &mut pump.engine.caller.calls,
                self.call,
                message.as_ref(),
            )
        });
        sent.map_err(|stall| stall.into_error("send in the conversation", patience.waits()))
    }

    /// Waits for the service's next message.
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
        optional(block(self.endpoint, patience, Serve::IfAllowed, |Pump { engine, .. }| {
            pieces::receive(&mut engine.net, &mut engine.caller.calls, self.call)
        }))
    }

    /// As [`receive_timeout`](Self::receive_timeout), and fails once the endpoint's loop should end.
    pub(crate) fn receive_until_dismissed(&self, timeout: Duration) -> Result<Option<Piece>> {
        let Self { endpoint, call } = *self;
        optional(block(endpoint, Patience::timeout(timeout), Serve::IfAllowed, |pump| {
            let engine = &mut pump.engine;
            endpoint.driver.check_not_dismissed(engine)?;
            pieces::receive(&mut engine.net, &mut engine.caller.calls, call)
        }))
    }

    /// Ends this side, skips the messages that have not been received, and returns the reply.
    pub fn finish(self) -> Result<Reply> {
        self.end()?;
        self.skip_to_reply()
    }

    fn skip_to_reply(&self) -> Result<Reply> {
        while self.receive()? != Piece::End {}
        self.endpoint.wait(self.call)
    }
}

impl Drop for Conversation<'_> {
    fn drop(&mut self) {
        // This fails only if the call has been collected.
        _ = self.endpoint.cancel(self.call);
    }
}

/// A reply that is read piece by piece, or through [`io::Read`]. A reply that was not streamed is
/// one piece. Dropping it before its end cancels the call.
///
/// # Errors
/// Those of [`Endpoint::call`], after the data that came before them.
#[derive(Debug)]
#[must_use = "dropping a stream cancels its call"]
pub struct Stream<'e> {
    call: Conversation<'e>,
    unread: Unread,
}

impl<'e> Stream<'e> {
    pub(super) fn new(call: Conversation<'e>) -> Self {
        Self { call, unread: Unread::default() }
    }

    /// Waits for the next piece, or gives what a `read` has left of one.
    pub fn receive(&mut self) -> Result<Piece> {
        self.receive_within(Patience::FOREVER)?.ok_or_else(endless)
    }

    /// As [`receive`](Self::receive), without waiting.
    pub fn try_receive(&mut self) -> Result<Option<Piece>> {
        self.receive_within(Patience::Try)
    }

    /// As [`receive`](Self::receive), for a time.
    pub fn receive_timeout(&mut self, timeout: Duration) -> Result<Option<Piece>> {
        self.receive_within(Patience::timeout(timeout))
    }

    fn receive_within(&mut self, patience: Patience) -> Result<Option<Piece>> {
        let Conversation { endpoint, call } = self.call;
        optional(block(endpoint, patience, Serve::IfAllowed, |Pump { engine, .. }| {
            self.unread.receive(&mut engine.net, &mut engine.caller.calls, call)
        }))
    }

    /// Skips what has not been read, and returns the reply that ended the stream, for its code and
    /// its reason. Its body is the last piece.
    pub fn finish(self) -> Result<Reply> {
        self.call.skip_to_reply()
    }
}

impl io::Read for Stream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Conversation { endpoint, call } = self.call;
        let count =
            block(endpoint, Patience::FOREVER, Serve::IfAllowed, |Pump { engine, .. }| {
                self.unread.read(&mut engine.net, &mut engine.caller.calls, call, buffer)
            });
        Ok(optional(count)?.ok_or_else(endless)?)
    }
}
