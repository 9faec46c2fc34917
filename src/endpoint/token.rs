//! The right to answer a call after its handler has returned.

use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use ringbus_ipc::clock;

use super::calling::endless;
use super::driver::Patience;
use super::writer::{Sink, StreamWriter};
use crate::engine::exchange::{Exchange, Locked};
use crate::engine::has_passed;
use crate::error::{Error, Result};
use crate::identity::Peer;
use crate::link::wire::kind;
use crate::message::{Buffer, Message};
use crate::net::stall::{Attempt, Stall, optional};
use crate::received::Piece;

/// The right to answer one call, once, from any thread. Dropping it fails the call.
///
/// An answer goes straight to the caller. Pieces, credit and cancellations come in through the
/// endpoint, so that must keep running for a token to hear of them. For the same reason a token
/// cannot wait on its endpoint's own thread: there, use the `try` forms, or
/// [resume](crate::Endpoint::resume) it.
///
/// # Errors
/// [`PeerDied`](crate::ErrorKind::PeerDied) if the caller has gone,
/// [`Cancelled`](crate::ErrorKind::Cancelled) if it cancelled, and
/// [`TimedOut`](crate::ErrorKind::TimedOut) if the call expired. An answer that is too large gives
/// [`Limit`](crate::ErrorKind::Limit) to both sides.
#[derive(Debug)]
#[must_use = "dropping a token fails its call"]
pub struct Token {
    exchange: Arc<Exchange>,
    /// The thread that ran the handler, or `None` if the call does not depend on this token.
    home: Option<ThreadId>,
}

impl Token {
    pub(super) fn new(exchange: Arc<Exchange>) -> Self {
        Self { exchange, home: Some(thread::current().id()) }
    }

    /// A token for a call that something else will end if this does not.
    pub(super) fn spare(exchange: Arc<Exchange>) -> Self {
        Self { exchange, home: None }
    }

    pub(super) fn exchange(&self) -> &Exchange {
        &self.exchange
    }

    pub(super) fn into_exchange(mut self) -> Arc<Exchange> {
        self.home = None;
        self.exchange.clone()
    }

    /// Who called.
    pub fn caller(&self) -> &Peer {
        &self.exchange.facts.caller
    }

    /// Answers with success. This is also the clean end of a stream or a conversation.
    pub fn reply<'m>(self, reply: impl Into<Message<'m>>) -> Result<()> {
        self.answer(kind::REPLY, reply.into())
    }

    /// Answers with a failure, as [`Request::fail`](crate::Request::fail) does.
    pub fn fail<'m>(self, failure: impl Into<Message<'m>>) -> Result<()> {
        self.answer(kind::FAILURE, failure.into())
    }

    /// Ends the call with an error, as [`Request::reject`](crate::Request::reject) does.
    pub fn reject(self, error: &crate::Error) -> Result<()> {
        self.exchange.lock()?.reject(error)
    }

    /// Passes the call on, as [`Request::forward`](crate::Request::forward) does. A one-way request
    /// is left for the endpoint to send, and [`flush`](crate::Endpoint::flush) reports its loss.
    pub fn forward<'m>(self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        self.exchange.lock()?.forward(service, request.into())
    }

    /// Fails, saying why, if the caller has gone or cancelled or the deadline has passed.
    pub fn check_wanted(&self) -> Result<()> {
        self.exchange.lock()?.check_thoroughly()
    }

    /// Borrows `len` bytes of shared memory in which to write the reply, or a piece.
    pub fn borrow(&self, len: usize) -> Result<Buffer> {
        self.exchange.lock()?.borrow(len)
    }

    /// Starts a streamed reply.
    pub fn stream(self) -> StreamWriter<Self> {
        let max_message = self.exchange.facts.max_message;
        StreamWriter::new(self, max_message)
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
        optional(self.block(Patience::FOREVER, |call| call.receive()))?.ok_or_else(endless)
    }

    /// As [`receive`](Self::receive), without waiting.
    pub fn try_receive(&self) -> Result<Option<Piece>> {
        optional(self.block(Patience::Try, |call| call.receive()))
    }

    /// As [`receive`](Self::receive), for a time.
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Option<Piece>> {
        optional(self.block(Patience::timeout(timeout), |call| call.receive()))
    }

    fn block<T>(
        &self,
        patience: Patience,
        mut attempt: impl FnMut(&mut Locked<'_>) -> Attempt<T>,
    ) -> Attempt<T> {
        let mut call = self.exchange.lock()?;
        loop {
            let result = attempt(&mut call);
            let (Err(Stall::Room(_) | Stall::Pending), Patience::Until(deadline)) =
                (&result, patience)
            else {
                return result;
            };
            if has_passed(deadline) {
                return result;
            }
            if self.home == Some(thread::current().id()) {
                let advice = "a token cannot wait on its endpoint's thread; use `Endpoint::resume`";
                return Err(Error::invalid(advice).into());
            }
            call = call.sleep(deadline);
        }
    }
}

impl Sink for Token {
    fn send_piece(&self, piece: Message<'_>, patience: Patience) -> Result<()> {
        let piece = piece.bare();
        let sent = self.block(patience, |call| call.send_piece(&piece));
        sent.map_err(|stall| stall.into_error("send to the caller", patience.waits()))
    }

    fn answer(&self, kind: u8, mut answer: Message<'_>) -> Result<()> {
        answer.deadline = clock::NEVER;
        self.exchange.lock()?.answer(kind, &answer)
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        if self.home.is_some() {
            self.exchange.let_go();
        }
    }
}
