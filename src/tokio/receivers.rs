//! What an asynchronous client reads from over time: conversations, streams and subscriptions.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use ringbus_ipc::clock::NEVER;
use tokio::io::{AsyncRead, ReadBuf};

use super::Endpoint;
use super::shared::Shared;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::message::{self, Filter, Message, Notice};
use crate::notices::Notices;
use crate::protocol::FIRST_SUBSCRIPTION;
use crate::received::{Call, Piece, Reply};
use crate::stall::{Attempt, Stall, optional};

/// A session with one instance of a service, as the [blocking one](crate::Conversation) is.
/// One task at a time may receive, while others send.
///
/// ```
/// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
/// let basket = endpoint.converse("basket", "").await?;
/// basket.send("bread").await?;
/// println!("the total is {:?}", basket.finish().await?.body());
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "dropping a conversation aborts it"]
pub struct Conversation {
    pub(super) shared: Arc<Shared>,
    pub(super) call: Call,
}

impl Conversation {
    /// Sends a message, waiting for room. Cancel-safe: if it is dropped, nothing has been sent.
    pub async fn send<'m>(&self, message: impl Into<Message<'m>>) -> Result<()> {
        self.say(Some(message.into().bare())).await
    }

    /// As [`send`](Self::send), without waiting.
    pub fn try_send<'m>(&self, message: impl Into<Message<'m>>) -> Result<()> {
        let message = message.into().bare();
        let sent = self.shared.now(|engine| engine.send_piece(self.call, Some(&message)));
        sent.map_err(|stall| self.unsent(stall, false))
    }

    /// Tells the service that this side has no more to say. Cancel-safe.
    pub async fn end(&self) -> Result<()> {
        self.say(None).await
    }

    async fn say(&self, message: Option<Message<'_>>) -> Result<()> {
        let sent =
            self.shared.until(NEVER, |engine| engine.send_piece(self.call, message.as_ref())).await;
        sent.map_err(|stall| self.unsent(stall, true))
    }

    fn unsent(&self, stall: Stall, waited: bool) -> Error {
        self.shared.explain(self.call, stall.into_error("send in the conversation", waited))
    }

    /// Waits for the service's next message. Cancel-safe.
    pub async fn receive(&self) -> Result<Piece> {
        poll_fn(|cx| self.poll(cx, |engine| engine.receive_piece(self.call, false))).await
    }

    /// As [`receive`](Self::receive), without waiting.
    pub fn try_receive(&self) -> Result<Option<Piece>> {
        self.try_piece(false)
    }

    fn try_piece(&self, with_reply: bool) -> Result<Option<Piece>> {
        let piece = optional(self.shared.now(|it| it.receive_piece(self.call, with_reply)));
        piece.map_err(|error| self.shared.explain(self.call, error))
    }

    /// Ends this side, skips the messages that have not been received, and returns the reply.
    /// If it is dropped, the conversation is aborted.
    pub async fn finish(self) -> Result<Reply> {
        self.end().await?;
        self.skip_to_reply().await
    }

    async fn skip_to_reply(&self) -> Result<Reply> {
        while self.receive().await? != Piece::End {}
        self.shared.reply_to(self.call).await
    }

    fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        attempt: impl FnOnce(&mut Engine) -> Attempt<T>,
    ) -> Poll<Result<T>> {
        let polled = self.shared.poll(cx, |state, waker| {
            attempt(&mut state.engine).inspect_err(|_| state.engine.wake_on_reply(self.call, waker))
        });
        polled.map_err(|error| self.shared.explain(self.call, error))
    }
}

impl Drop for Conversation {
    fn drop(&mut self) {
        self.shared.undo(|engine| _ = engine.cancel(self.call, false));
    }
}

/// A reply that is read piece by piece, or through [`AsyncRead`], as the
/// [blocking one](crate::Stream) is.
///
/// ```
/// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
/// let mut report = endpoint.stream("report", "2031").await?;
/// tokio::io::copy(&mut report, &mut tokio::io::sink()).await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "dropping a stream cancels its call"]
pub struct Stream {
    call: Conversation,
}

impl Stream {
    pub(super) fn new(call: Conversation) -> Self {
        Self { call }
    }

    /// Waits for the next piece, or gives what a read has left of one. Cancel-safe.
    pub async fn receive(&mut self) -> Result<Piece> {
        poll_fn(|cx| self.poll_receive(cx)).await
    }

    pub(super) fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece>> {
        self.call.poll(cx, |engine| engine.receive_piece(self.call.call, true))
    }

    /// As [`receive`](Self::receive), without waiting.
    pub fn try_receive(&mut self) -> Result<Option<Piece>> {
        self.call.try_piece(true)
    }

    /// As [`receive`](Self::receive), but the body of the reply that ends the stream is no piece,
    /// and is left to [`finish`](Self::finish). With this a stream can be passed on as it was sent.
    pub async fn receive_before_reply(&mut self) -> Result<Piece> {
        self.call.receive().await
    }

    /// Skips what has not been read, and returns the reply that ended the stream.
    /// If it is dropped, the call is cancelled.
    pub async fn finish(self) -> Result<Reply> {
        self.call.skip_to_reply().await
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (stream, space) = (&self.call, buffer.initialize_unfilled());
        let count = ready!(stream.poll(cx, |engine| engine.read_stream(stream.call, space)))?;
        buffer.advance(count);
        Poll::Ready(Ok(()))
    }
}

/// The events of one subscription, or an endpoint's notices. Dropping it ends that.
/// As a [`futures_core::Stream`], it ends where [`receive`](Self::receive) would fail.
///
/// ```
/// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
/// let mut orders = endpoint.subscribe("order.>").await?;
/// while let Ok(order) = orders.receive().await {
///     println!("{:?}: {:?}", order.event(), order.body());
/// }
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "dropping a subscription ends it"]
pub struct Subscription {
    pub(super) endpoint: Endpoint,
    /// `None` for notices.
    pub(super) flow: Option<u32>,
}

impl Subscription {
    /// Waits for the next. Cancel-safe.
    ///
    /// # Errors
    /// [`Stopping`](crate::ErrorKind::Stopping) once the endpoint has been asked to leave, after
    /// what had come by then. A server that leaves by [`Endpoint::run`] goes on receiving instead.
    pub async fn receive(&mut self) -> Result<Notice> {
        poll_fn(|cx| self.poll(cx, Engine::receive_or_wake)).await
    }

    /// As [`receive`](Self::receive), without waiting. It never gives `Stopping`.
    pub fn try_receive(&mut self) -> Result<Option<Notice>> {
        optional(self.endpoint.shared.now(|it| it.receive_or_wake(self.flow, Waker::noop())))
    }

    /// As [`receive`](Self::receive), but takes all that have come, which is never none. For a busy
    /// subscription this is several times faster. Cancel-safe.
    pub async fn receive_many(&mut self) -> Result<Notices> {
        poll_fn(|cx| self.poll(cx, Engine::receive_many_or_wake)).await
    }

    /// How many were dropped in a lossy mode.
    pub fn dropped(&self) -> Result<u64> {
        let filter = self.flow.map_or(Filter::Notices, |flow| message::Subscription(flow).into());
        Ok(self.endpoint.shared.lock()?.engine.dropped(filter))
    }

    fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        take: impl FnOnce(&mut Engine, Option<u32>, &Waker) -> Attempt<T>,
    ) -> Poll<Result<T>> {
        self.endpoint.shared.poll(cx, |state, waker| {
            if state.stops_receivers() {
                let picks = |flow| self.flow.map_or(flow < FIRST_SUBSCRIPTION, |own| flow == own);
                state.engine.check_notices_owed(picks)?;
            }
            take(&mut state.engine, self.flow, waker)
        })
    }
}

impl futures_core::Stream for Subscription {
    type Item = Notice;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Notice>> {
        self.poll(cx, Engine::receive_or_wake).map(Result::ok)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.endpoint.shared.undo(|engine| match self.flow {
            Some(flow) => engine.drop_subscription(flow),
            None => engine.drop_notices(),
        });
    }
}
