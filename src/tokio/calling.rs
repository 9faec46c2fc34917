//! An asynchronous endpoint as a client of services.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};

use super::shared::{Shared, Undo};
use super::transaction::{enlist, refresh};
use super::{Conversation, Endpoint, Stream};
use crate::engine::{Engine, Pattern, is_offered, not_offered};
use crate::error::{Error, Outcome, Result};
use crate::message::{Buffer, Message, Typed};
use crate::received::{self, Reply};
use crate::routing::routes::To;
use crate::stall::Stall;

impl Endpoint {
    /// Calls `service`, and waits for its reply. If it is dropped, the call is cancelled.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// assert_eq!(endpoint.call("upper", "hello").await?.body(), "HELLO");
    /// # Ok(()) }
    /// ```
    pub async fn call<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Reply> {
        let call = self.open(service, request.into(), Pattern::Awaited).await?;
        let cancel = Undo::new(&self.shared, |engine| _ = engine.cancel(call, false));
        let reply = self.shared.reply_to(call).await;
        cancel.keep();
        reply
    }

    /// As [`call`](Self::call), with a deadline of `timeout` from now. Unlike a timeout put round
    /// the future, this tells the service the deadline, and the caller the outcome.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) {
    /// let timeout = std::time::Duration::from_secs(1);
    /// if let Err(error) = endpoint.call_timeout("upper", "hello", timeout).await {
    ///     println!("{error}: {:?}", error.outcome());
    /// }
    /// # }
    /// ```
    pub async fn call_timeout<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Reply> {
        self.call(service, request.into().expiring_in(timeout)).await
    }

    /// As [`call`](Self::call), with values for bodies. A typed [`client`](Self::client) does more.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// let sum: u64 = endpoint.call_typed("sum", &vec![1u64, 2, 3]).await?;
    /// # Ok(()) }
    /// ```
    pub async fn call_typed<Q: Typed, R: Typed>(&self, service: &str, request: &Q) -> Result<R> {
        let reply = self.call(service, Message::encode(request)?).await?;
        reply.body().decode().map_err(|error| error.with_outcome(Outcome::Answered))
    }

    /// Sends the request of a [`Call`], waiting for room. If it is dropped, nothing has been sent.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// let (first, second) = (endpoint.begin("upper", "one").await?, endpoint.begin("upper", "two").await?);
    /// println!("{:?} {:?}", first.await?.body(), second.await?.body());
    /// # Ok(()) }
    /// ```
    pub async fn begin<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<Call> {
        Ok(Call::new(self, self.open(service, request.into(), Pattern::Awaited).await?))
    }

    /// As [`begin`](Self::begin), without waiting for room.
    pub async fn try_begin<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Call> {
        Ok(Call::new(self, self.try_open(service, request.into(), Pattern::Awaited).await?))
    }

    async fn open(
        &self,
        service: &str,
        request: Message<'_>,
        pattern: Pattern,
    ) -> Result<received::Call> {
        let (to, request) = (To::Service(service), request.reason(""));
        let enlisted = enlist(&request);
        let request = enlisted.as_deref().unwrap_or(&request);
        let begun = self.shared.in_turn(to, request.deadline, |engine| {
            let fresh = enlisted.as_deref().and_then(refresh);
            engine.begin(service, fresh.as_deref().unwrap_or(request), pattern)
        });
        begun.await.map_err(|stall| stall.into_error(format_args!("call {service:?}"), true))
    }

    async fn try_open(
        &self,
        service: &str,
        request: Message<'_>,
        pattern: Pattern,
    ) -> Result<received::Call> {
        let request = request.reason("");
        let enlisted = enlist(&request);
        let request = enlisted.as_deref().unwrap_or(&request);
        let begun = self.shared.once(|engine| {
            let fresh = enlisted.as_deref().and_then(refresh);
            engine.begin(service, fresh.as_deref().unwrap_or(request), pattern)
        });
        begun.await.map_err(|stall| stall.into_error(format_args!("call {service:?}"), false))
    }

    /// Sends a one-way request, waiting for room. If it is dropped, nothing has been sent.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// endpoint.send("log", "started").await?;
    /// endpoint.flush(std::time::Duration::from_secs(5)).await
    /// # }
    /// ```
    pub async fn send<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        self.send_until(service, request.into(), NEVER).await
    }

    /// As [`send`](Self::send), without waiting for room.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// match endpoint.try_send("log", "a detail").await {
    ///     Err(error) if error.kind() == ringbus::ErrorKind::Full => Ok(()),
    ///     sent => sent,
    /// }
    /// # }
    /// ```
    pub async fn try_send<'m>(&self, service: &str, request: impl Into<Message<'m>>) -> Result<()> {
        let request = request.into().reason("");
        let sent = self.shared.once(|engine| engine.send(service, &request)).await;
        sent.map_err(|stall| stall.into_error(format_args!("send to {service:?}"), false))
    }

    /// As [`send`](Self::send), waiting for room no longer than `timeout`.
    pub async fn send_timeout<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<()> {
        self.send_until(service, request.into(), clock::after(timeout)).await
    }

    async fn send_until(&self, service: &str, request: Message<'_>, deadline: u64) -> Result<()> {
        let (deadline, request) = (deadline.min(request.deadline), request.reason(""));
        let sent =
            self.shared.in_turn(To::Service(service), deadline, |it| it.send(service, &request));
        sent.await.map_err(|stall| stall.into_error(format_args!("send to {service:?}"), true))
    }

    /// Waits until every one-way request has been taken by an instance. Cancel-safe.
    pub async fn flush(&self, timeout: Duration) -> Result<()> {
        self.shared
            .until(clock::after(timeout), Engine::flush)
            .await
            .map_err(Stall::into_flush_error)?
    }

    /// Runs `sends`, and wakes each receiver once for all that it sent. Whenever `sends` waits or
    /// yields, they are woken first. Dropping it is as dropping `sends`.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// endpoint.batch(async {
    ///     endpoint.send("log", "paid").await?;
    ///     endpoint.post("order.paid", "1042").await
    /// }).await?;
    /// # Ok(()) }
    /// ```
    pub async fn batch<T>(&self, sends: impl Future<Output = T>) -> T {
        let mut sends = pin!(sends);
        poll_fn(|cx| {
            let _batch = self.shared.batch();
            sends.as_mut().poll(cx)
        })
        .await
    }

    /// Begins a call whose reply is read piece by piece. If it is dropped, nothing has been sent.
    pub async fn stream<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Stream> {
        let call = self.open(service, request.into(), Pattern::Stream).await?;
        Ok(Stream::new(self.conversation(call)))
    }

    /// As [`stream`](Self::stream), without waiting for room.
    pub async fn try_stream<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Stream> {
        let call = self.try_open(service, request.into(), Pattern::Stream).await?;
        Ok(Stream::new(self.conversation(call)))
    }

    /// Opens a conversation. If it is dropped, nothing has been sent.
    pub async fn converse<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Conversation> {
        Ok(self.conversation(self.open(service, request.into(), Pattern::Conversation).await?))
    }

    /// As [`converse`](Self::converse), without waiting for room.
    pub async fn try_converse<'m>(
        &self,
        service: &str,
        request: impl Into<Message<'m>>,
    ) -> Result<Conversation> {
        Ok(self.conversation(self.try_open(service, request.into(), Pattern::Conversation).await?))
    }

    fn conversation(&self, call: received::Call) -> Conversation {
        Conversation { shared: self.shared.clone(), call }
    }

    /// Borrows shared memory in which to write a request to `service`. Cancel-safe.
    pub async fn borrow(&self, service: &str, len: usize) -> Result<Buffer> {
        let lent =
            self.shared.in_turn(To::Service(service), NEVER, |it| it.borrow(service, len)).await;
        lent.map_err(|stall| {
            stall.into_error(format_args!("borrow a buffer for {service:?}"), true)
        })
    }

    /// Whether some instance offers `service` now, or is being started to. Cancel-safe.
    pub async fn is_offered(&self, service: &str) -> Result<bool> {
        is_offered(self.shared.once(|engine| engine.find(To::Service(service))).await)
    }

    /// Waits until some instance offers `service`. Cancel-safe.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// endpoint.wait_for_service("price", std::time::Duration::from_secs(10)).await
    /// # }
    /// ```
    pub async fn wait_for_service(&self, service: &str, timeout: Duration) -> Result<()> {
        let mut absent = None;
        let offered =
            self.shared.until(clock::after(timeout), |it| it.await_service(service, &mut absent));
        offered.await.map_err(|stall| not_offered(service, stall, absent))
    }

    /// Waits until a call to `service` would fail at once, as when its last instance has gone, and
    /// says why. Cancel-safe.
    pub async fn unavailable(&self, service: &str) -> Error {
        let failed = self.shared.until(NEVER, |engine| {
            engine.find(To::Service(service)).and(Err::<Infallible, _>(Stall::Pending))
        });
        let Err(stall) = failed.await;
        stall.into_error(format_args!("watch {service:?}"), true)
    }
}

/// A call whose request has been [sent](Endpoint::begin). Await it for the reply, or
/// [cancel](Self::cancel) it and learn whether it had been started.
///
/// ```
/// # async fn example(endpoint: ringbus::tokio::Endpoint, hung_up: impl Future) -> ringbus::Result<()> {
/// let mut call = endpoint.begin("render", "page 1").await?;
/// tokio::select! {
///     reply = &mut call => println!("{:?}", reply?.body()),
///     _ = hung_up => println!("gave up, with the outcome {:?}", call.cancel()?),
/// }
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "dropping a call cancels it"]
pub struct Call {
    shared: Arc<Shared>,
    call: received::Call,
    was_polled: bool,
    is_collected: bool,
}

impl Call {
    fn new(endpoint: &Endpoint, call: received::Call) -> Self {
        Self { shared: endpoint.shared.clone(), call, was_polled: false, is_collected: false }
    }

    /// Gives it up, and says whether it had been started. If it had, its service can find out that
    /// it is no longer wanted, and its reply is discarded.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if its outcome has been awaited already.
    pub fn cancel(mut self) -> Result<Outcome> {
        self.is_collected = true;
        self.shared.cancel(self.call)
    }
}

impl Future for Call {
    type Output = Result<Reply>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Reply>> {
        let first = !std::mem::replace(&mut self.was_polled, true);
        let polled = self.shared.poll_reply(cx, self.call, first);
        self.is_collected |= polled.is_ready();
        polled
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if !self.is_collected {
            _ = self.shared.cancel(self.call);
        }
    }
}
