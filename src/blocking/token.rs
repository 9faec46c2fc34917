//! The right to answer a call after its handler has returned.

use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use ringbus_ipc::clock;

use super::timeout::Timeout;
use super::writer::{Sink, StreamWriter};
use crate::engine::{DeferredCall, Locked, errors, has_passed};
use crate::error::{Error, Result};
use crate::identity::Peer;
use crate::message::{Buffer, Message};
use crate::received::Piece;
use crate::stall::{Attempt, Stall, certain, optional};
use crate::transaction::Context;
use crate::wire::kind;

/// The right to answer one call, once, from any thread. Dropping it fails the call.
///
/// An answer goes straight to the caller. Pieces, credit and cancellations come in through the
/// endpoint, so that must keep running for a token to hear of them. For the same reason a token
/// cannot wait on its endpoint's own thread: there, use the `try` forms, or
/// [resume](crate::Endpoint::resume) it.
///
/// ```
/// # fn example(server: &ringbus::Endpoint) -> ringbus::Result<()> {
/// server.advertise("render", |request| {
///     let (token, page) = (request.defer()?, request.body().to_text()?);
///     std::thread::spawn(move || {
///         token.check_wanted()?;
///         token.reply(format!("<p>{page}</p>"))
///     });
///     Ok(())
/// })?;
/// # Ok(()) }
/// ```
///
/// # Errors
/// [`PeerDied`](crate::ErrorKind::PeerDied) if the caller has gone,
/// [`Cancelled`](crate::ErrorKind::Cancelled) if it cancelled, and
/// [`TimedOut`](crate::ErrorKind::TimedOut) if the call expired. An answer that is too large gives
/// [`Limit`](crate::ErrorKind::Limit) to both sides.
#[derive(Debug)]
#[must_use = "dropping a token fails its call"]
pub struct Token {
    call: Arc<DeferredCall>,
    /// The thread that ran the handler, or `None` if the call does not depend on this token.
    home: Option<ThreadId>,
}

/// `thread::current` would count a reference up and down.
fn this_thread() -> ThreadId {
    thread_local!(static ID: ThreadId = thread::current().id());
    ID.with(|id| *id)
}

impl Token {
    pub(super) fn new(call: Arc<DeferredCall>) -> Self {
        Self { call, home: Some(this_thread()) }
    }

    /// A token for a call that something else will end if this does not.
    pub(super) fn spare(call: Arc<DeferredCall>) -> Self {
        Self { call, home: None }
    }

    pub(super) fn call(&self) -> &DeferredCall {
        &self.call
    }

    pub(super) fn into_call(mut self) -> Arc<DeferredCall> {
        self.home = None;
        self.call.clone()
    }

    /// Who called.
    pub fn caller(&self) -> &Peer {
        self.call.caller()
    }

    /// The transaction that its request is part of, for [later calls](Message::in_transaction).
    pub fn transaction(&self) -> Option<&Context> {
        self.call.transaction()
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
        self.call.lock()?.reject(error)
    }

    /// Passes the call on, as [`Request::forward`](crate::Request::forward) does. A one-way request
    /// is left for the endpoint to send, and [`flush`](crate::Endpoint::flush) reports its loss.
    pub fn forward<'m>(self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        let forwarded = self.call.lock()?.forward(service, request.into());
        // Dropping the token would count a one-way request as done.
        if let (Err(error), Some(_)) = (&forwarded, self.home) {
            self.call.abort(|| errors::handler_failed(error));
        }
        forwarded
    }

    /// Fails, saying why, if the caller has gone or cancelled or the deadline has passed.
    pub fn check_wanted(&self) -> Result<()> {
        self.call.lock()?.check_thoroughly()
    }

    /// Borrows `len` bytes of shared memory in which to write the reply, or a piece.
    pub fn borrow(&self, len: usize) -> Result<Buffer> {
        self.call.lock()?.borrow(len)
    }

    /// Starts a streamed reply.
    pub fn stream(self) -> StreamWriter<Self> {
        let max_message = self.call.max_message();
        StreamWriter::new(self, max_message)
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
        let is_home = self.is_home();
        optional(self.block(timeout, |call| call.receive(is_home)))
    }

    fn is_home(&self) -> bool {
        self.home == Some(this_thread())
    }

    fn block<T>(
        &self,
        mut timeout: Timeout,
        mut attempt: impl FnMut(&mut Locked<'_>) -> Attempt<T>,
    ) -> Attempt<T> {
        let mut call = self.call.lock()?;
        loop {
            let result = attempt(&mut call);
            if matches!(result, Ok(_) | Err(Stall::Failed(_)))
                || !timeout.waits()
                || has_passed(timeout.deadline())
            {
                return result;
            }
            if self.is_home() {
                let advice = "a token cannot wait on its endpoint's thread; use `Endpoint::resume`";
                return Err(Error::invalid(advice).into());
            }
            call = call.sleep(timeout.deadline());
        }
    }
}

impl Sink for Token {
    fn send_piece(&self, piece: &Message<'_>, timeout: Timeout) -> Result<()> {
        let sent = self.block(timeout, |call| call.send_piece(piece));
        sent.map_err(|stall| stall.into_error("send to the caller", timeout.waits()))
    }

    fn answer(&self, kind: u8, mut answer: Message<'_>) -> Result<()> {
        answer.deadline = clock::NEVER;
        self.call.lock()?.answer(kind, &answer)
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        if self.home.is_some() {
            self.call.let_go();
        }
    }
}
