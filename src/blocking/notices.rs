//! An endpoint as a sender and a receiver of notices and events.

use std::time::Duration;

use super::Endpoint;
use super::driver::Serve;
use super::handlers::NoticeHandler;
use super::timeout::Timeout;
use crate::engine::{Appended, Engine, Posting, is_connected};
#[cfg(doc)]
use crate::error::ErrorKind;
use crate::error::Result;
use crate::hint::out_of_line;
use crate::identity::ClientId;
use crate::message::outgoing::Plain;
use crate::message::{Buffer, Filter, Message, Mode, Notice, Subscribe, Subscription};
use crate::notices::Notices;
use crate::protocol::Change;
use crate::received::Delivery;
use crate::retained::Query;
use crate::routing::routes::To;
use crate::stall::{Attempt, Stall, certain, optional};

/// The result of a post, in a form that fits in registers. Reading a [`Delivery`] back from memory
/// would have to wait for the event's cache line.
enum Posted {
    Reached(usize),
    Otherwise(Box<Result<Delivery>>),
}

impl Endpoint {
    /// Sends a notice to one client.
    ///
    /// ```
    /// # fn example(server: &ringbus::Endpoint, client: ringbus::ClientId) -> ringbus::Result<()> {
    /// server.notify(client, "your order is ready", ringbus::Mode::Reliable)?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`NoClient`](ErrorKind::NoClient) if it has gone, [`Denied`](ErrorKind::Denied)
    /// if it ignores notices, and [`Full`](ErrorKind::Full) in [`Mode::FailIfFull`].
    pub fn notify<'m>(
        &self,
        client: ClientId,
        notice: impl Into<Message<'m>>,
        mode: Mode,
    ) -> Result<Delivery> {
        self.fan_out(To::Client(client), notice.into(), mode, Timeout::NONE)
    }

    /// As [`notify`](Self::notify) in [`Mode::Reliable`], waiting no longer than `timeout`.
    pub fn notify_timeout<'m>(
        &self,
        client: ClientId,
        notice: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Delivery> {
        self.fan_out(To::Client(client), notice.into(), Mode::Reliable, Timeout::after(timeout))
    }

    /// Whether `client` is still on the bus, be it one that takes notices or not.
    pub fn is_connected(&self, client: ClientId) -> Result<bool> {
        is_connected(self.find(To::Client(client)))
    }

    /// Sends a notice to every client that takes notices, this one included, or to those of them
    /// whose [names](crate::Builder::name) match `name`, which can be a [pattern](Subscribe::to).
    ///
    /// ```
    /// # fn example(server: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// server.broadcast(Some("till.*"), "closing soon", ringbus::Mode::Lossy)?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If it misses some it still reaches the rest, and [`Error::delivery`](crate::Error::delivery)
    /// says whom.
    pub fn broadcast<'m>(
        &self,
        name: Option<&str>,
        notice: impl Into<Message<'m>>,
        mode: Mode,
    ) -> Result<Delivery> {
        self.fan_out(To::Clients(name), notice.into(), mode, Timeout::NONE)
    }

    /// As [`broadcast`](Self::broadcast) in [`Mode::Reliable`], waiting no longer than `timeout`.
    pub fn broadcast_timeout<'m>(
        &self,
        name: Option<&str>,
        notice: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Delivery> {
        self.fan_out(To::Clients(name), notice.into(), Mode::Reliable, Timeout::after(timeout))
    }

    /// Posts an event to every subscription that matches `event`, waiting for those that are full
    /// and not lossy. Having no subscribers is no error.
    ///
    /// ```
    /// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// println!("it reached {}", endpoint.post("order.paid", "1042")?.reached());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If it misses some it still reaches the rest, and [`Error::delivery`](crate::Error::delivery)
    /// says whom. A full subscription of this endpoint's own gives [`Full`](ErrorKind::Full), unless
    /// a [handler](Self::handle_notices) can empty it during the wait.
    #[inline]
    pub fn post<'m>(&self, event: &str, body: impl Into<Message<'m>>) -> Result<Delivery> {
        self.post_within(event, body.into(), Timeout::NONE)
    }

    /// As [`post`](Self::post), without waiting for room.
    #[inline]
    pub fn try_post<'m>(&self, event: &str, body: impl Into<Message<'m>>) -> Result<Delivery> {
        self.post_within(event, body.into(), Timeout::TRY)
    }

    /// As [`post`](Self::post), waiting for room no longer than `timeout`.
    #[inline]
    pub fn post_timeout<'m>(
        &self,
        event: &str,
        body: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Delivery> {
        self.post_within(event, body.into(), Timeout::after(timeout))
    }

    #[inline(never)]
    fn fan_out(
        &self,
        to: To<'_>,
        message: Message<'_>,
        mode: Mode,
        timeout: Timeout,
    ) -> Result<Delivery> {
        let timeout = if mode == Mode::Reliable { timeout } else { Timeout::TRY };
        self.deliver(to, &message, (mode == Mode::Lossy, Appended::No), timeout)
    }

    #[inline(always)]
    fn post_within(&self, event: &str, body: Message<'_>, timeout: Timeout) -> Result<Delivery> {
        let posted = body.send_by(
            #[inline(always)]
            move |plain| Some(self.post_plain(event, plain, timeout)),
            move |body| match body.as_plain() {
                Some(plain) => self.post_plain(event, plain, timeout),
                None => self.finish_post(event, body, Appended::No, timeout),
            },
        );
        match posted {
            Posted::Reached(reached) => Ok(Delivery { reached, ..Delivery::default() }),
            Posted::Otherwise(result) => *result,
        }
    }

    #[inline(always)]
    fn post_plain(&self, event: &str, plain: Plain<'_>, timeout: Timeout) -> Posted {
        let Plain { bytes, common_label } = plain;
        match self.append(event, bytes, common_label) {
            Appended::Done(reached) => Posted::Reached(reached),
            appended => out_of_line(move || {
                self.finish_post(event, &Plain { bytes, common_label }.message(), appended, timeout)
            }),
        }
    }

    #[inline(never)]
    fn finish_post(
        &self,
        event: &str,
        body: &Message<'_>,
        appended: Appended,
        timeout: Timeout,
    ) -> Posted {
        match self.deliver(To::Event(event), body, (false, appended), timeout) {
            Ok(Delivery { reached, dropped: 0, missed }) if missed.is_empty() => {
                Posted::Reached(reached)
            }
            result => Posted::Otherwise(Box::new(result)),
        }
    }

    /// The arguments come in parts, which fit in registers.
    #[inline(never)]
    fn append(&self, event: &str, bytes: &[u8], common_label: u8) -> Appended {
        let Ok(scope) = self.enter() else { return Appended::No };
        scope.engine().append(event, Plain { bytes, common_label })
    }

    #[inline(always)]
    fn deliver(
        &self,
        to: To<'_>,
        message: &Message<'_>,
        (lossy, appended): (bool, Appended),
        mut timeout: Timeout,
    ) -> Result<Delivery> {
        let (scope, is_endless) = (self.enter()?, timeout.is_endless());
        let mut posting = Posting::new(to, message, lossy).after(appended);
        let last = scope.block(
            &mut timeout,
            Serve::IfAllowed,
            #[inline(always)]
            |engine| match engine.post(&mut posting) {
                Ok(()) => Ok(()),
                Err(full @ Stall::Full(_)) if is_endless => {
                    engine.give_up_on_self(&mut posting, scope.duties(Serve::IfAllowed), full)
                }
                Err(stall) => Err(stall),
            },
        );
        if let Err(Stall::Full(_)) = &last {
            scope.engine().await_room_for(&posting);
        }
        posting.conclude(last, timeout.waits())
    }

    /// Borrows `len` bytes of shared memory in which to write `event`. Its subscribers all read
    /// that one copy, unless they change before it is posted. A service that has the event delivered
    /// besides them gets a copy of its own.
    ///
    /// # Errors
    /// [`Limit`](ErrorKind::Limit) if it is too large, or too many are unread.
    pub fn borrow_event(&self, event: &str, len: usize) -> Result<Buffer> {
        let lent = self.block(Timeout::TRY, |engine| engine.borrow_event(event, len));
        lent.map_err(|stall| stall.into_error(format_args!("borrow a buffer for {event:?}"), true))
    }

    /// Subscribes to a pattern, or on other [terms](Subscribe). Once this returns, every event that
    /// is posted and that matches is seen, until the subscription or this endpoint ends.
    ///
    /// ```
    /// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// let orders = endpoint.subscribe("order.>")?;
    /// let order = endpoint.receive(orders)?;
    /// println!("{:?}: {:?}", order.event(), order.body());
    /// # Ok(()) }
    /// ```
    pub fn subscribe(&self, terms: impl Into<Subscribe>) -> Result<Subscription> {
        let (Subscribe { terms, is_retained }, scope) = (terms.into(), self.enter()?);
        let query = is_retained.then(|| Query::new(&terms)).transpose()?;
        let id = scope.engine().open_subscription(&terms.pattern)?;
        let subscribed = self
            .register(Change::Subscribe { id, terms })
            .and_then(|()| query.map_or(Ok(()), |query| scope.load_retained(id, &query)));
        subscribed.map(|()| Subscription(id)).inspect_err(|_| scope.engine().drop_subscription(id))
    }

    /// Ends a subscription, and discards its events that have not been taken.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) if it has ended already.
    pub fn unsubscribe(&self, subscription: Subscription) -> Result<()> {
        let Subscription(id) = subscription;
        self.with(|engine| engine.close_subscription(id))?;
        // Without a supervisor, posters find out from their links.
        _ = self.register(Change::Unsubscribe { id });
        Ok(())
    }

    /// Takes notices from now on, and keeps them and events until they are [received](Self::receive).
    ///
    /// ```
    /// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// endpoint.accept_notices()?;
    /// println!("{:?}", endpoint.receive(ringbus::NoticeKind::Direct)?.body());
    /// # Ok(()) }
    /// ```
    pub fn accept_notices(&self) -> Result<()> {
        self.set_notice_handler(None);
        self.listen(true)
    }

    /// Takes notices from now on, and has `handler` run for each of them and each event, during
    /// [`run`](Self::run), a [turn](Self::turn) or any other wait, but never inside another such handler.
    ///
    /// ```
    /// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// endpoint.subscribe("order.>")?;
    /// endpoint.handle_notices(|_endpoint, notice| println!("{:?}", notice.event()))?;
    /// endpoint.run()?;
    /// # Ok(()) }
    /// ```
    pub fn handle_notices(
        &self,
        handler: impl FnMut(&Self, Notice) + Send + 'static,
    ) -> Result<()> {
        self.set_notice_handler(Some(Box::new(handler)));
        self.listen(true)
    }

    /// For the Python package. As [`handle_notices`](Self::handle_notices), without changing whether
    /// the endpoint takes notices besides events. With `None`, both are kept until they are received.
    #[doc(hidden)]
    pub fn dispatch_notices(&self, handler: Option<NoticeHandler>) {
        self.set_notice_handler(handler);
    }

    /// Discards notices and takes no more, which is how an endpoint starts. Events are kept until
    /// they are [received](Self::receive).
    pub fn ignore_notices(&self) -> Result<()> {
        self.set_notice_handler(None);
        self.listen(false)
    }

    fn listen(&self, listens: bool) -> Result<()> {
        let changed = self.with(|engine| Ok(engine.listen(listens)))?;
        if changed { self.register(Change::Listen(listens)) } else { Ok(()) }
    }

    /// Waits for the oldest notice or event that `filter` picks out. The rest are kept.
    ///
    /// ```
    /// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// loop {
    ///     match endpoint.receive(ringbus::Filter::Any) {
    ///         Err(error) if error.kind() == ringbus::ErrorKind::Stopping => break,
    ///         notice => println!("{:?}", notice?.body()),
    ///     }
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) for a subscription that has ended.
    /// [`Stopping`](ErrorKind::Stopping) outside a handler, from when the endpoint is asked to
    /// leave until it [drains](Self::drain). What had come by then is given first, and the rest is
    /// left to [`try_receive`](Self::try_receive).
    #[inline]
    pub fn receive(&self, filter: impl Into<Filter>) -> Result<Notice> {
        certain(self.receive_one(filter.into(), Timeout::NONE))
    }

    /// As [`receive`](Self::receive), without waiting.
    #[inline]
    pub fn try_receive(&self, filter: impl Into<Filter>) -> Result<Option<Notice>> {
        self.receive_one(filter.into(), Timeout::TRY)
    }

    /// As [`receive`](Self::receive), for a time.
    #[inline]
    pub fn receive_timeout(
        &self,
        filter: impl Into<Filter>,
        timeout: Duration,
    ) -> Result<Option<Notice>> {
        self.receive_one(filter.into(), Timeout::after_or_try(timeout))
    }

    /// As [`receive`](Self::receive), but takes all that have come, which is never none. For a busy
    /// subscription this is several times faster.
    ///
    /// ```no_run
    /// # let endpoint = ringbus::connect()?;
    /// let prices = endpoint.subscribe("price.>")?;
    /// for event in &endpoint.receive_many(prices)? {
    ///     println!("{:?}: {} bytes", event.event(), event.body().len());
    /// }
    /// # Ok::<(), ringbus::Error>(())
    /// ```
    pub fn receive_many(&self, filter: impl Into<Filter>) -> Result<Notices> {
        certain(self.receive_within(filter.into(), Timeout::NONE, Engine::receive_many))
    }

    /// As [`receive_many`](Self::receive_many), for a time, after which it gives none. With a time
    /// of zero it does not wait.
    pub fn receive_many_timeout(
        &self,
        filter: impl Into<Filter>,
        timeout: Duration,
    ) -> Result<Notices> {
        let timeout = Timeout::after_or_try(timeout);
        self.receive_within(filter.into(), timeout, Engine::receive_many)
            .map(Option::unwrap_or_default)
    }

    fn receive_one(&self, filter: Filter, timeout: Timeout) -> Result<Option<Notice>> {
        self.receive_within(
            filter,
            timeout,
            #[inline(always)]
            |engine, filter| engine.receive(filter),
        )
    }

    #[inline(always)]
    fn receive_within<T>(
        &self,
        filter: Filter,
        mut timeout: Timeout,
        take: impl Fn(&mut Engine, Filter) -> Attempt<T>,
    ) -> Result<Option<T>> {
        let (scope, waits) = (self.enter()?, timeout.waits());
        optional(scope.block(
            &mut timeout,
            Serve::IfAllowed,
            #[inline(always)]
            |engine| {
                if waits && scope.must_leave(engine) {
                    engine.check_notices_owed(|flow| filter.picks(flow))?;
                }
                take(engine, filter)
            },
        ))
    }

    /// How many of the notices or events that `filter` picks out were dropped in a lossy mode.
    pub fn dropped(&self, filter: impl Into<Filter>) -> Result<u64> {
        self.with(|engine| Ok(engine.dropped(filter.into())))
    }
}
