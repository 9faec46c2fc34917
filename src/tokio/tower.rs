//! Clients and servers as tower services, so that timeouts, retries and limits come from tower's
//! layers. It needs the feature `tower`.
//!
//! | Bodies | The client | To serve |
//! |---|---|---|
//! | Typed | [`typed::Client`] | [`Endpoint::serve_tower`] |
//! | Bytes | [`Client`] | [`Endpoint::advertise_tower`] |
//!
//! A client is always ready: each call's future waits for room, and dropping it cancels the call.
//!
//! ```
//! use std::time::Duration;
//! use ringbus::typed::{BoxError, Service};
//! use tower::{ServiceBuilder, ServiceExt};
//!
//! const SQUARE: Service<u64, u64> = Service::new("square");
//!
//! # async fn example(endpoint: ringbus::tokio::Endpoint) -> Result<(), BoxError> {
//! let square = async |number: u64| Ok::<_, BoxError>(number * number);
//! let server = ServiceBuilder::new().concurrency_limit(8).service_fn(square);
//! endpoint.serve_tower(SQUARE, server).await?;
//!
//! let client = ServiceBuilder::new().timeout(Duration::from_secs(1)).service(endpoint.client(SQUARE));
//! assert_eq!(client.oneshot(3).await?, 9);
//! # Ok(()) }
//! ```

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};

use tokio::sync::Mutex;
use tower_service::Service;

use super::timeout::unless;
use super::typed::{self, Context};
use super::{Endpoint, Request};
use crate::error::{Error, ErrorKind, Result};
use crate::message::{Message, Typed};
use crate::received::Reply;
use crate::typed::answer::{answer_error, with_causes};
use crate::typed::{BoxError, CallError, HandlerResult, NoError, Rejection, ServiceError};

type Pending<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// One service of bytes, as a tower service. It takes whatever makes a [`Message`] that borrows
/// nothing, such as a `Vec<u8>` or a `String`.
///
/// ```
/// use tower::ServiceExt;
///
/// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
/// let upper = ringbus::tokio::tower::Client::new(&endpoint, "upper");
/// assert_eq!(upper.oneshot("hello").await?.body(), "HELLO");
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Client {
    endpoint: Endpoint,
    service: Arc<str>,
}

impl Client {
    /// A client of `service`. Making one asks nobody.
    pub fn new(endpoint: &Endpoint, service: &str) -> Self {
        Self { endpoint: endpoint.clone(), service: service.into() }
    }
}

impl<M: Into<Message<'static>>> Service<M> for Client {
    type Response = Reply;
    type Error = Error;
    type Future = Pending<Result<Reply>>;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: M) -> Self::Future {
        let (Self { endpoint, service }, request) = (self.clone(), request.into());
        Box::pin(async move { endpoint.call(&service, request).await })
    }
}

impl<Q: Typed + 'static, R: Typed + 'static, E: ServiceError> Service<Q>
    for typed::Client<Q, R, E>
{
    type Response = R;
    type Error = CallError<E>;
    type Future = Pending<Result<R, CallError<E>>>;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), CallError<E>>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Q) -> Self::Future {
        let (client, request) = (self.clone(), Message::encode(&request));
        Box::pin(async move { Self::call(&client, request?).await })
    }
}

/// What a tower service takes, to [serve](Endpoint::serve_tower) requests of the type `Q`: a `Q`, or
/// a `(Q, Context)` if it needs the caller, the deadline or the endpoint.
pub trait Input<Q> {
    /// The input for one request.
    fn of(value: Q, context: &Context) -> Self;
}

impl<Q: Typed> Input<Q> for Q {
    fn of(value: Q, _: &Context) -> Self {
        value
    }
}

impl<Q: Typed> Input<Q> for (Q, Context) {
    fn of(value: Q, context: &Context) -> Self {
        (value, context.clone())
    }
}

impl Endpoint {
    /// Offers a typed service, whose requests go to the tower service `server`. Its errors reach the
    /// caller as those of a [handler](HandlerResult) do.
    ///
    /// Requests wait in turn for `server` to be ready, and one whose caller gives up meanwhile never
    /// reaches it. If its `poll_ready` fails, the service is withdrawn, and the requests that were
    /// waiting fail as [not started](crate::Outcome::NotStarted).
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// use ringbus::tokio::typed::Context;
    /// use ringbus::typed::{NoError, Service};
    ///
    /// const WHO: Service<(), u32> = Service::new("who");
    ///
    /// let who = async |((), request): ((), Context)| Ok::<_, NoError>(request.caller().uid());
    /// endpoint.serve_tower(WHO, tower::service_fn(who)).await?;
    /// # Ok(()) }
    /// ```
    pub async fn serve_tower<Q, R, E, I, S>(
        &self,
        service: crate::typed::Service<Q, R, E>,
        server: S,
    ) -> Result<()>
    where
        Q: Typed,
        R: Typed + 'static,
        E: ServiceError,
        I: Input<Q> + Send + 'static,
        S: Service<I, Response = R, Error: Into<BoxError>, Future: Send> + Send + 'static,
    {
        let server = Server::new(server);
        let handler = move |value, context| server.clone().call(I::of(value, &context), context);
        self.serve(service, handler).await
    }

    /// As [`serve_tower`](Self::serve_tower), for a service of bytes.
    ///
    /// ```
    /// use ringbus::tokio::typed::Context;
    ///
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// let upper = async |request: Context| request.body().to_text().map(|it| it.to_uppercase());
    /// endpoint.advertise_tower("upper", tower::service_fn(upper)).await
    /// # }
    /// ```
    pub async fn advertise_tower<S>(&self, service: &str, server: S) -> Result<()>
    where
        S: Service<Context, Error: Into<BoxError>, Future: Send> + Send + 'static,
        S::Response: Into<Message<'static>>,
    {
        let server = Server::new(server);
        let handler = move |request: Request| {
            let (server, context) = (server.clone(), Context::of(request));
            async move {
                let context = context?;
                match server.call(context.clone(), context.clone()).await {
                    Ok(reply) => context.reply(reply),
                    Err(error) => answer_error::<NoError>(&*context, error),
                }
            }
        };
        self.advertise(service, handler).await
    }
}

/// A tower service that all of its requests share, or why it can take no more. It is not cloned, so
/// that layers such as a rate limit count every request.
struct Server<S>(Mutex<Result<S>>);

impl<S> Server<S> {
    fn new(service: S) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Ok(service))))
    }

    async fn call<I>(self: Arc<Self>, input: I, context: Context) -> HandlerResult<S::Response>
    where
        S: Service<I, Error: Into<BoxError>>,
    {
        let started = unless(self.start(input, &context), context.unwanted()).await?;
        started.map_err(Rejection)?.await.map_err(Into::into)
    }

    async fn start<I>(&self, input: I, context: &Context) -> Result<S::Future>
    where
        S: Service<I, Error: Into<BoxError>>,
    {
        let mut state = self.0.lock().await;
        let service = state.as_mut().map_err(|error| error.clone())?;
        let ready = poll_fn(|cx| service.poll_ready(cx).map_err(Into::<BoxError>::into));
        let Err(cause) = ready.await else {
            Request::call(context).lock()?.check()?;
            return Ok(service.call(input));
        };
        let name = context.service();
        let message = format!("it has failed, and is withdrawn: {}", with_causes(&*cause));
        tracing::error!("the tower service behind {name:?}: {message}");
        let error = Error::new(ErrorKind::NoService, message);
        *state = Err(error.clone());
        _ = context.endpoint().withdraw(name).await;
        Err(error)
    }
}
