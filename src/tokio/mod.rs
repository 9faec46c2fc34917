//! The asynchronous front, for tokio. It needs the feature `tokio`, and a runtime with I/O and time.
//!
//! ```no_run
//! # async fn example() -> ringbus::Result<()> {
//! let endpoint = ringbus::tokio::connect().await?;
//! endpoint.advertise("echo", async |request| request.reply(request.body())).await?;
//! assert_eq!(endpoint.call("echo", "hello").await?.body(), "hello");
//! # Ok(())
//! # }
//! ```

mod calling;
mod driver;
mod handler;
mod held;
#[doc(hidden)]
pub mod hosted;
mod queue;
mod receivers;
mod request;
mod retained;
mod shared;
mod timeout;
#[cfg(feature = "tower")]
pub mod tower;
mod transaction;
pub mod typed;

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};

pub use self::calling::Call;
use self::handler::Handler;
pub use self::held::Held;
pub use self::queue::Queue;
pub use self::receivers::{Conversation, Stream, Subscription};
pub use self::request::{Request, StreamWriter};
use self::shared::{Shared, Undo};
pub use self::transaction::{current_transaction, scope};
use crate::blocking::{Builder, DRAIN_TIME, Stopper};
use crate::engine::{
    Concurrency, Engine, Front, PARTING_TIME, Posting, Remote, errors, is_connected,
};
use crate::error::{Error, Result};
use crate::identity::{ClientId, Peer};
use crate::message::{Buffer, Message, Mode, Subscribe};
use crate::name;
use crate::policy::Action;
use crate::protocol::Change;
use crate::received::Delivery;
use crate::retained::Query;
use crate::routing::routes::To;
use crate::stall::{Stall, optional};

/// How many of one service's handlers run at once, unless another limit is given.
const CONCURRENCY: usize = 1 << 14;

/// Joins the [default bus](crate::default_directory). See [`Builder::connect`] for the errors.
pub async fn connect() -> Result<Endpoint> {
    Endpoint::connect(&Builder::new()).await
}

/// A place on a bus that any number of tasks share, as clients, servers or both. Clones are cheap,
/// and it leaves the bus when the last is dropped.
///
/// Each method is as that of the [blocking endpoint](crate::Endpoint), errors included, and says
/// what dropping its future does. None of them leaks or misroutes anything when dropped. The `try`
/// forms that send are asynchronous too, since they wait for the supervisor if they need a route.
/// To limit any other wait that is cancel-safe, put `tokio::time::timeout` round it.
///
/// ```
/// # async fn example() -> ringbus::Result<()> {
/// let endpoint = ringbus::tokio::connect().await?;
/// let client = endpoint.clone();
/// let task = tokio::spawn(async move { client.call("upper", "hello").await });
/// endpoint.post("asked", "hello").await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Endpoint {
    shared: Arc<Shared>,
    remote: Arc<Remote>,
    id: ClientId,
}

/// Leads to an endpoint, and does not keep it on the bus.
#[derive(Debug)]
struct WeakEndpoint(Weak<Shared>, ClientId);

impl Front for WeakEndpoint {}

impl Request {
    /// The endpoint that is serving it. A handler that captured a clone instead would keep the
    /// endpoint on the bus for ever.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// endpoint.advertise("pay", async |request| {
    ///     request.endpoint()?.post("paid", request.body()).await?;
    ///     request.reply("done")
    /// }).await
    /// # }
    /// ```
    ///
    /// # Errors
    /// As for a reply, once every clone of the endpoint has been dropped.
    pub fn endpoint(&self) -> Result<Endpoint> {
        let remote = self.call().remote();
        let front = remote.front.get().and_then(|it| (&**it as &dyn Any).downcast_ref());
        let endpoint = front.and_then(|WeakEndpoint(shared, id)| {
            Some(Endpoint { shared: shared.upgrade()?, remote: remote.clone(), id: *id })
        });
        endpoint.ok_or_else(errors::endpoint_closed)
    }
}

impl Endpoint {
    /// Joins a bus, and starts a task on the current runtime to drive the endpoint.
    ///
    /// ```
    /// # async fn example() -> ringbus::Result<()> {
    /// let builder = ringbus::Builder::new().name("front");
    /// let endpoint = ringbus::tokio::Endpoint::connect(&builder).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    /// Outside a tokio runtime, or in one without I/O.
    pub async fn connect(builder: &Builder) -> Result<Self> {
        let (builder, answer_timeout) = (builder.clone(), builder.answer_timeout);
        let engine = tokio::task::spawn_blocking(move || builder.engine()).await;
        let engine = engine.map_err(|cause| Error::system("connect", cause))??;
        let endpoint = Self::of(engine, answer_timeout);
        driver::spawn(&endpoint.shared)?;
        Ok(endpoint)
    }

    /// One that nothing drives yet.
    fn of(engine: Engine, answer_timeout: Duration) -> Self {
        let (remote, id) = (engine.remote().clone(), engine.id());
        let shared = Shared::new(engine, answer_timeout);
        remote.front.get_or_init(|| Box::new(WeakEndpoint(Arc::downgrade(&shared), id)));
        Self { shared, remote, id }
    }

    /// The id to which others can send notices.
    pub fn id(&self) -> ClientId {
        self.id
    }

    /// The largest body that the bus allows. A service may have a lower limit for its requests.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if the runtime has shut down.
    pub fn max_message(&self) -> Result<usize> {
        Ok(self.shared.lock_for_driver()?.engine.max_message())
    }

    /// Checks that the bus's rules, as they are now, let `peer` do `action` with `name`.
    pub fn check_access(&self, peer: &Peer, action: Action, name: &str) -> Result<()> {
        name::check("given", name)?;
        self.shared.lock_for_driver()?.engine.check_access(peer, action, name)
    }

    /// Whether `client` is still on the bus, be it one that takes notices or not. Cancel-safe.
    pub async fn is_connected(&self, client: ClientId) -> Result<bool> {
        is_connected(self.shared.once(|engine| engine.find(To::Client(client))).await)
    }

    /// Borrows shared memory in which to write `event`. Cancel-safe.
    pub async fn borrow_event(&self, event: &str, len: usize) -> Result<Buffer> {
        let deadline = clock::after(self.shared.answer_timeout);
        let lent = self.shared.until(deadline, |engine| engine.borrow_event(event, len)).await;
        lent.map_err(|stall| stall.into_error(format_args!("borrow a buffer for {event:?}"), true))
    }

    /// Posts an event. If it is dropped, the subscribers that had room have it, and the rest not.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// println!("it reached {}", endpoint.post("order.paid", "1042").await?.reached());
    /// # Ok(()) }
    /// ```
    pub async fn post<'m>(&self, event: &str, body: impl Into<Message<'m>>) -> Result<Delivery> {
        self.fan_out(To::Event(event), body.into(), Mode::Reliable, NEVER).await
    }

    /// As [`post`](Self::post), without waiting for room.
    pub async fn try_post<'m>(
        &self,
        event: &str,
        body: impl Into<Message<'m>>,
    ) -> Result<Delivery> {
        self.fan_out(To::Event(event), body.into(), Mode::FailIfFull, NEVER).await
    }

    /// As [`post`](Self::post), waiting no longer than `timeout`, and then saying who missed it.
    pub async fn post_timeout<'m>(
        &self,
        event: &str,
        body: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Delivery> {
        self.fan_out(To::Event(event), body.into(), Mode::Reliable, clock::after(timeout)).await
    }

    /// Sends a notice to one client. If it is dropped, nothing has been sent.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint, client: ringbus::ClientId) -> ringbus::Result<()> {
    /// endpoint.notify(client, "your order is ready", ringbus::Mode::Reliable).await?;
    /// # Ok(()) }
    /// ```
    pub async fn notify<'m>(
        &self,
        client: ClientId,
        notice: impl Into<Message<'m>>,
        mode: Mode,
    ) -> Result<Delivery> {
        self.fan_out(To::Client(client), notice.into(), mode, NEVER).await
    }

    /// As [`notify`](Self::notify) in [`Mode::Reliable`], waiting no longer than `timeout`.
    pub async fn notify_timeout<'m>(
        &self,
        client: ClientId,
        notice: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Delivery> {
        self.fan_out(To::Client(client), notice.into(), Mode::Reliable, clock::after(timeout)).await
    }

    /// Sends a notice to all clients, or those with this name. Dropping it is as for a post.
    pub async fn broadcast<'m>(
        &self,
        name: Option<&str>,
        notice: impl Into<Message<'m>>,
        mode: Mode,
    ) -> Result<Delivery> {
        self.fan_out(To::Clients(name), notice.into(), mode, NEVER).await
    }

    /// As [`broadcast`](Self::broadcast) in [`Mode::Reliable`], waiting no longer than `timeout`.
    pub async fn broadcast_timeout<'m>(
        &self,
        name: Option<&str>,
        notice: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Delivery> {
        self.fan_out(To::Clients(name), notice.into(), Mode::Reliable, clock::after(timeout)).await
    }

    async fn fan_out(
        &self,
        to: To<'_>,
        message: Message<'_>,
        mode: Mode,
        deadline: u64,
    ) -> Result<Delivery> {
        let (mut posting, waits) =
            (Posting::new(to, &message, mode == Mode::Lossy), mode == Mode::Reliable);
        let last = if waits {
            self.shared.in_turn(to, deadline, |engine| engine.post(&mut posting)).await
        } else {
            self.shared.once(|engine| engine.post(&mut posting)).await
        };
        posting.conclude(last, waits)
    }

    /// Subscribes to a pattern, or on other terms. If it is dropped, there is no subscription.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// let mut prices = endpoint.subscribe(ringbus::Subscribe::to("price.*").lossy()).await?;
    /// println!("{:?}", prices.receive().await?.body());
    /// # Ok(()) }
    /// ```
    pub async fn subscribe(&self, terms: impl Into<Subscribe>) -> Result<Subscription> {
        let Subscribe { terms, is_retained } = terms.into();
        let query = is_retained.then(|| Query::new(&terms)).transpose()?;
        let id = self.shared.lock()?.engine.open_subscription(&terms.pattern)?;
        let subscription = Subscription { endpoint: self.clone(), flow: Some(id) };
        self.shared.register(Change::Subscribe { id, terms }).await?;
        if let Some(query) = query {
            // Boxed, so that the future of a plain subscription stays small.
            Box::pin(self.load_retained(id, &query)).await?;
        }
        Ok(subscription)
    }

    /// Takes notices for as long as the result is kept. If it is dropped, they are still ignored.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// let mut notices = endpoint.notices().await?;
    /// println!("{:?}", notices.receive().await?.body());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if they are being taken already.
    pub async fn notices(&self) -> Result<Subscription> {
        if !self.shared.lock()?.engine.listen(true) {
            return Err(Error::invalid("the endpoint's notices are being taken already"));
        }
        let notices = Subscription { endpoint: self.clone(), flow: None };
        self.shared.register(Change::Listen(true)).await?;
        Ok(notices)
    }

    /// Offers `service`, running up to 16,384 of its handlers at once, each as a task. A handler
    /// that passes the service's `time_limit` is dropped. If this is dropped, nothing is offered.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// endpoint.advertise("echo", async |request| request.reply(request.body())).await?;
    /// # Ok(()) }
    /// ```
    pub async fn advertise<F>(
        &self,
        service: &str,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.advertise_limited(service, CONCURRENCY, handler).await
    }

    /// As [`advertise`](Self::advertise), running up to `limit` handlers at once. Further requests
    /// wait, or go to other instances. With a limit of 1, handlers run in the order of their requests.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// endpoint.advertise_limited("in.order", 1, async |request| request.reply("done")).await?;
    /// # Ok(()) }
    /// ```
    pub async fn advertise_limited<F>(
        &self,
        service: &str,
        limit: usize,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        if limit == 0 {
            return Err(Error::invalid("a service must be allowed at least one handler at a time"));
        }
        let handler: Handler = Arc::new(move |request| Box::pin(handler(request)));
        let (id, advert) = self.shared.offer(service, Concurrency::Tasks(limit), handler)?;
        let retract = Undo::new(&self.shared, |engine| engine.retract(id));
        self.shared.register(advert).await?;
        retract.keep();
        Ok(())
    }

    /// Stops offering `service`. Once it has been polled, dropping it changes nothing.
    pub async fn withdraw(&self, service: &str) -> Result<()> {
        let change = self.shared.lock()?.engine.withdraw(service)?;
        // Without a supervisor, callers find out when their requests come back.
        _ = self.shared.await_change(change, self.shared.answer_timeout).await;
        Ok(())
    }

    /// A way to end [`run`](Self::run).
    pub fn stopper(&self) -> Stopper {
        Stopper::of([self.remote.clone()])
    }

    /// Whether the supervisor or a [`Stopper`] has asked the endpoint to leave.
    pub fn is_stopping(&self) -> bool {
        self.remote.is_stopping()
    }

    /// Waits until the supervisor or a [`Stopper`] asks the endpoint to leave, and then drains for
    /// up to 30 seconds. Handlers run whether or not this is awaited. Dropping it is as for `drain`.
    ///
    /// ```
    /// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
    /// endpoint.advertise("echo", async |request| request.reply(request.body())).await?;
    /// endpoint.run().await?;
    /// # Ok(()) }
    /// ```
    pub async fn run(&self) -> Result<()> {
        self.shared.lock()?.leaves_by_run = true;
        optional(self.shared.until(NEVER, |engine| engine.stopping()).await)?;
        self.drain(DRAIN_TIME).await
    }

    /// Withdraws every service for good, and waits for the calls that had been sent to it.
    /// If it is dropped, the services stay withdrawn, and it can be called again.
    pub async fn drain(&self, timeout: Duration) -> Result<()> {
        let deadline = clock::after(timeout);
        let change = self.shared.lock()?.engine.withdraw_all();
        _ = self.shared.await_change(change, timeout.min(PARTING_TIME)).await;
        self.shared.undo(Engine::begin_drain);
        match self.shared.until(deadline, Engine::drained).await {
            Err(Stall::Failed(error)) => Err(error),
            Err(_) => Err(self.shared.lock()?.engine.not_drained()),
            Ok(()) => Ok(()),
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("id", &self.id).finish_non_exhaustive()
    }
}
