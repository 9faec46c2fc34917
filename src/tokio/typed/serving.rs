//! Typed services on an asynchronous endpoint.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use crate::error::Result;
use crate::message::Typed;
use crate::tokio::{CONCURRENCY, Endpoint, Request};
use crate::typed::answer::{answer, answerable};
use crate::typed::service::{Types, debug_by};
use crate::typed::{Encode, HandlerResult, NoError, NoItems, Response, Service, ServiceError};

impl Endpoint {
    /// Offers a typed service, as [`advertise`](Self::advertise) offers one of bytes. The handler
    /// gets the request's value and its [`Context`], and returns a [`HandlerResult`].
    ///
    /// ```
    /// use ringbus::typed::Service;
    ///
    /// const PARSE: Service<String, u64> = Service::new("parse");
    ///
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// endpoint.serve(PARSE, async |text, _request| Ok(text.parse()?)).await
    /// # }
    /// ```
    pub async fn serve<Q: Typed, R: Response, E: ServiceError, F>(
        &self,
        service: Service<Q, R, E>,
        handler: impl Fn(Q, Context<R::Item>) -> F + Send + Sync + 'static,
    ) -> Result<()>
    where
        F: Future<Output = HandlerResult<R::Value>> + Send + 'static,
    {
        self.serve_limited(service, CONCURRENCY, handler).await
    }

    /// As [`serve`](Self::serve), with a limit as in [`advertise_limited`](Self::advertise_limited).
    pub async fn serve_limited<Q: Typed, R: Response, E: ServiceError, F>(
        &self,
        service: Service<Q, R, E>,
        limit: usize,
        handler: impl Fn(Q, Context<R::Item>) -> F + Send + Sync + 'static,
    ) -> Result<()>
    where
        F: Future<Output = HandlerResult<R::Value>> + Send + 'static,
    {
        let untyped = move |request| {
            let started = Context::of(request).map(|context| {
                let request = context.request.clone();
                (request.body().decode().map(|value| handler(value, context.typed())), request)
            });
            async move {
                match started? {
                    (Ok(handling), request) => answer::<E>(&*request, handling.await),
                    (Err(error), request) => request.reject(&error),
                }
            }
        };
        self.advertise_limited(service.name(), limit, untyped).await
    }

    /// A short form of [`serve`](Self::serve), for a handler that needs only the value.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// endpoint.advertise_typed("double", async |number: u64| Ok(2 * number)).await
    /// # }
    /// ```
    pub async fn advertise_typed<Q: Typed, R: Typed, F>(
        &self,
        service: &str,
        handler: impl Fn(Q) -> F + Send + Sync + 'static,
    ) -> Result<()>
    where
        F: Future<Output = Result<R>> + Send + 'static,
    {
        let untyped = move |request: Request| {
            let handling = request.body().decode().map(&handler);
            async move {
                match handling {
                    Ok(value) => answer::<NoError>(&request, value.await.map_err(Into::into)),
                    Err(error) => request.reject(&error),
                }
            }
        };
        self.advertise(service, untyped).await
    }
}

/// The request that a typed handler is serving, and its endpoint. It derefs to the [`Request`], which
/// has the caller, the deadline and the body as it came. `T` is the item of a
/// [streamed](crate::typed::Streamed) reply.
///
/// If the handler forwards or answers the call through this, its result is ignored.
///
/// ```
/// use ringbus::tokio::typed::Context;
/// use ringbus::typed::HandlerResult;
///
/// async fn pay(cents: u64, request: Context) -> HandlerResult<()> {
///     request.endpoint().post_typed("paid", &(request.caller().uid(), cents)).await?;
///     Ok(())
/// }
/// ```
pub struct Context<T = NoItems> {
    request: Arc<Request>,
    endpoint: Endpoint,
    item: Types<T>,
}

debug_by!(request: Context<T>);

impl Context {
    pub(in crate::tokio) fn of(request: Request) -> Result<Self> {
        Ok(Self { endpoint: request.endpoint()?, request: Arc::new(request), item: PhantomData })
    }
}

impl<T> Context<T> {
    /// The endpoint that is serving it.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    fn typed<U>(self) -> Context<U> {
        Context { request: self.request, endpoint: self.endpoint, item: PhantomData }
    }
}

impl<T: Typed> Context<T> {
    /// Sends one item of a streamed reply, waiting for room. The stream ends when the handler
    /// returns. Cancel-safe.
    pub async fn send<'m>(&self, item: impl Encode<'m, T>) -> Result<()> {
        self.request.send(item.into_message()?).await
    }
}

impl<T> Clone for Context<T> {
    fn clone(&self) -> Self {
        Self { request: self.request.clone(), endpoint: self.endpoint.clone(), item: PhantomData }
    }
}

impl<T> Deref for Context<T> {
    type Target = Request;

    fn deref(&self) -> &Request {
        &self.request
    }
}

answerable!(Request);
