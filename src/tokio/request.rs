//! A request in an asynchronous handler's hands, and the writer of its streamed reply.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use ringbus_ipc::clock::{self, NEVER};
use tokio::io::AsyncWrite;
use tokio::task::coop;
use tokio::time::Sleep;

use super::timeout::within;
use crate::blocking::writer::CAPACITY;
use crate::engine::{DeferredCall, Locked, errors, forward};
use crate::error::{Error, Result};
use crate::identity::Peer;
use crate::message::{Buffer, Message};
use crate::received::{Body, Piece};
use crate::stall::{Attempt, Stall, optional};
use crate::transaction;
use crate::wire::kind;

/// A call has two owners: its request and its handler's future. It fails if it is unanswered once
/// both have gone.
#[derive(Debug)]
pub(super) struct Owner(pub Arc<DeferredCall>);

impl Drop for Owner {
    fn drop(&mut self) {
        // AcqRel: pair "owner", so that whichever goes second sees what the first has done.
        if self.0.one_owner_gone.swap(true, AcqRel) {
            self.0.let_go();
        }
    }
}

/// A request that has been started. It is its own [token](crate::Token): it can be kept after its
/// handler has returned, and answered from any task or thread. Dropping it unanswered fails the call.
///
/// Each method is as that of the [blocking request](crate::Request), errors included.
///
/// ```
/// # async fn example(request: ringbus::tokio::Request, render: impl Future<Output = String>) -> ringbus::Result<()> {
/// tokio::select! {
///     page = render => request.reply(page)?,
///     why = request.unwanted() => println!("gave up: {why}"),
/// }
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Request {
    owner: Owner,
    body: Body,
}

impl Request {
    pub(super) fn new(owner: Owner, body: Body) -> Self {
        Self { owner, body }
    }

    pub(super) fn call(&self) -> &DeferredCall {
        &self.owner.0
    }

    /// Its body.
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// Who called.
    pub fn caller(&self) -> &Peer {
        self.call().caller()
    }

    /// The service that was called.
    pub fn service(&self) -> &str {
        &self.call().service().name
    }

    /// The users of the services that have forwarded it, in order.
    pub fn forwarders(&self) -> impl Iterator<Item = u32> {
        forward::users(self.body.via())
    }

    /// The event that it carries, if it comes from a subscription.
    pub fn event(&self) -> Option<&str> {
        Some(self.body.text()).filter(|event| !event.is_empty())
    }

    /// When it expires, if ever.
    pub fn deadline(&self) -> Option<Instant> {
        clock::until(self.call().deadline()).and_then(|left| Instant::now().checked_add(left))
    }

    /// The transaction that it is part of. That is [current](super::current_transaction) in its handler.
    pub fn transaction(&self) -> Option<&transaction::Context> {
        self.call().transaction()
    }

    /// Whether it was sent with no reply expected.
    pub fn is_one_way(&self) -> bool {
        self.call().kind() == kind::SEND
    }

    /// Whether its caller opened a conversation.
    pub fn is_conversation(&self) -> bool {
        self.call().kind() == kind::CONVERSE
    }

    /// Answers with success. This never waits.
    pub fn reply<'m>(&self, reply: impl Into<Message<'m>>) -> Result<()> {
        self.answer(kind::REPLY, reply.into())
    }

    /// Answers with a failure. This never waits.
    pub fn fail<'m>(&self, failure: impl Into<Message<'m>>) -> Result<()> {
        self.answer(kind::FAILURE, failure.into())
    }

    /// Ends the call with `error`'s kind, message and outcome. This never waits.
    pub fn reject(&self, error: &Error) -> Result<()> {
        self.call().lock()?.reject(error)
    }

    fn answer(&self, kind: u8, mut answer: Message<'_>) -> Result<()> {
        answer.deadline = NEVER;
        self.call().lock()?.answer(kind, &answer)
    }

    /// Passes the call on to `service`. This never waits.
    pub fn forward<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        self.call().lock()?.forward(service, request.into())
    }

    /// Borrows `len` bytes of shared memory in which to write the reply, or a piece.
    pub fn borrow(&self, len: usize) -> Result<Buffer> {
        self.call().lock()?.borrow(len)
    }

    /// Fails, saying why, if the caller has gone or cancelled or the deadline has passed.
    pub fn check_wanted(&self) -> Result<()> {
        self.call().lock()?.check_thoroughly()
    }

    /// Waits until the call can no longer be answered, and says why. Cancel-safe.
    pub async fn unwanted(&self) -> Error {
        let ended =
            self.until(|call| call.check().map_err(Stall::from).and(Err::<(), _>(Stall::Pending)));
        ended.await.err().unwrap_or_else(errors::answered_already)
    }

    /// Sends one message of a conversation, or one piece of a streamed reply, waiting for room.
    /// Cancel-safe: if it is dropped, nothing has been sent.
    pub async fn send<'m>(&self, piece: impl Into<Message<'m>>) -> Result<()> {
        let piece = piece.into().bare();
        self.until(|call| call.send_piece(&piece)).await
    }

    /// As [`send`](Self::send), without waiting for room.
    pub fn try_send<'m>(&self, piece: impl Into<Message<'m>>) -> Result<()> {
        let sent = self.call().lock()?.send_piece(&piece.into().bare());
        sent.map_err(|stall| stall.into_error("send to the caller", false))
    }

    /// Waits for the caller's next message in a conversation. Cancel-safe.
    pub async fn receive(&self) -> Result<Piece> {
        self.until(|call| call.receive(false)).await
    }

    /// As [`receive`](Self::receive), without waiting.
    pub fn try_receive(&self) -> Result<Option<Piece>> {
        optional(self.call().lock()?.receive(false))
    }

    /// Starts a streamed reply.
    pub fn stream(self) -> StreamWriter {
        let capacity = CAPACITY.min(self.call().max_message());
        StreamWriter { request: self, buffer: Vec::new(), capacity, expiry: None }
    }

    async fn until<T>(&self, mut attempt: impl FnMut(&mut Locked<'_>) -> Attempt<T>) -> Result<T> {
        let finished = within(self.call().deadline(), poll_fn(|cx| self.poll(cx, &mut attempt)));
        finished.await.unwrap_or_else(|| Err(errors::expired()))
    }

    fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        attempt: impl FnOnce(&mut Locked<'_>) -> Attempt<T>,
    ) -> Poll<Result<T>> {
        let budget = ready!(coop::poll_proceed(cx));
        let mut call = self.call().lock()?;
        let result = match attempt(&mut call) {
            Ok(value) => Ok(value),
            Err(Stall::Failed(error)) => Err(error),
            Err(_) => {
                call.wake_on_change(cx.waker());
                return Poll::Pending;
            }
        };
        budget.made_progress();
        Poll::Ready(result)
    }
}

/// Writes a streamed reply through [`AsyncWrite`], as the [blocking writer](crate::StreamWriter)
/// does. Shutting it down ends the stream cleanly. Dropping it before that fails the call.
///
/// ```
/// # async fn example(request: ringbus::tokio::Request) -> ringbus::Result<()> {
/// use tokio::io::AsyncWriteExt;
///
/// let mut report = request.stream();
/// report.write_all(b"heading\n").await?;
/// report.flush().await?;
/// report.finish()?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a stream that is not finished fails its call"]
pub struct StreamWriter {
    request: Request,
    buffer: Vec<u8>,
    capacity: usize,
    /// Set for the call's deadline once a flush has had to wait.
    expiry: Option<Pin<Box<Sleep>>>,
}

impl StreamWriter {
    /// Discards what has not been flushed, and returns how many bytes that was.
    pub fn purge(&mut self) -> usize {
        self.buffer.drain(..).len()
    }

    /// Sends what is left, and ends the stream cleanly. This never waits.
    pub fn finish(self) -> Result<()> {
        self.request.reply(&self.buffer)
    }

    /// Discards what has not been flushed, and ends the stream with a failure.
    pub fn fail<'m>(self, failure: impl Into<Message<'m>>) -> Result<()> {
        self.request.fail(failure)
    }
}

impl AsyncWrite for StreamWriter {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.buffer.len() >= self.capacity {
            ready!(self.as_mut().poll_flush(cx))?;
        }
        let count = bytes.len().min(self.capacity - self.buffer.len());
        self.buffer.extend_from_slice(&bytes[..count]);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.buffer.is_empty() {
            let sent = self.request.poll(cx, |call| call.send_piece(&Message::new(&self.buffer)));
            // A caller that has stopped does not say that its call has expired.
            if sent.is_pending()
                && let Some(left) = clock::until(self.request.call().deadline())
            {
                let expiry = self.expiry.get_or_insert_with(|| Box::pin(tokio::time::sleep(left)));
                return expiry.as_mut().poll(cx).map(|()| Err(errors::expired().into()));
            }
            ready!(sent)?;
            self.buffer.clear();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let last = std::mem::take(&mut self.buffer);
        Poll::Ready(Ok(self.request.reply(last)?))
    }
}
