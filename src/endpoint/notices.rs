//! An endpoint as a sender and a receiver of notices and events.

use std::time::Duration;

use super::Endpoint;
use super::calling::endless;
use super::driver::{self, Patience, Serve, block};
use crate::engine::fanout::{self, Posting, Unfinished};
use crate::engine::pump::Pump;
use crate::engine::streak;
use crate::error::{ErrorKind, Result};
use crate::identity::ClientId;
use crate::message::{Buffer, Filter, Message, Mode, Notice, Subscribe, Subscription};
use crate::net::routes::To;
use crate::net::stall::{Stall, optional};
use crate::protocol::Change;
use crate::received::Delivery;

impl Endpoint {
    /// Sends a notice to one client.
    ///
    /// # Errors
    /// [`NoClient`](ErrorKind::NoClient) if it has gone, [`Denied`](ErrorKind::Denied)
    /// if it ignores notices, and [`Full`](ErrorKind::Full) in [`Mode::FlowControlled`].
    pub fn notify<'m>(
        &self,
        client: ClientId,
        notice: impl Into<Message<'m>>,
        mode: Mode,
    ) -> Result<Delivery> {
        self.fan_out(To::Client(client), notice.into(), mode, Patience::FOREVER)
    }

    /// As [`notify`](Self::notify) in [`Mode::Reliable`], waiting no longer than `timeout`.
    pub fn notify_timeout<'m>(
        &self,
        client: ClientId,
        notice: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Delivery> {
        self.fan_out(To::Client(client), notice.into(), Mode::Reliable, Patience::timeout(timeout))
    }

    /// Whether `client` is still on the bus, be it one that takes notices or not.
    pub fn is_connected(&self, client: ClientId) -> Result<bool> {
        match self.find(To::Client(client)) {
            Err(error) if error.kind() == ErrorKind::NoClient => Ok(false),
            Err(error) if error.kind() != ErrorKind::Denied => Err(error),
            _ => Ok(true),
        }
    }

    /// Sends a notice to every client that takes notices, this one included, or to those of them
    /// whose [names](crate::Builder::name) match `name`, which can be a [pattern](Subscribe::to).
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
        self.fan_out(To::Clients(name), notice.into(), mode, Patience::FOREVER)
    }

    /// As [`broadcast`](Self::broadcast) in [`Mode::Reliable`], waiting no longer than `timeout`.
    pub fn broadcast_timeout<'m>(
        &self,
        name: Option<&str>,
        notice: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Delivery> {
        self.fan_out(To::Clients(name), notice.into(), Mode::Reliable, Patience::timeout(timeout))
    }

    /// Posts an event to every subscription that matches `event`, waiting for those that are full
    /// and not lossy. Having no subscribers is no error.
    ///
    /// # Errors
    /// If it misses some it still reaches the rest, and [`Error::delivery`](crate::Error::delivery)
    /// says whom.
    #[inline]
    pub fn post<'m>(&self, event: &str, body: impl Into<Message<'m>>) -> Result<Delivery> {
        self.post_within(event, body.into(), Patience::FOREVER)
    }

    /// As [`post`](Self::post), without waiting for room.
    #[inline]
    pub fn try_post<'m>(&self, event: &str, body: impl Into<Message<'m>>) -> Result<Delivery> {
        self.post_within(event, body.into(), Patience::Try)
    }

    /// As [`post`](Self::post), waiting for room no longer than `timeout`.
    #[inline]
    pub fn post_timeout<'m>(
        &self,
        event: &str,
        body: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<Delivery> {
        self.post_within(event, body.into(), Patience::timeout(timeout))
    }

    #[inline(always)]
    fn post_within(&self, event: &str, body: Message<'_>, patience: Patience) -> Result<Delivery> {
        match self.post_in_streak(event, &body) {
            Ok(reached) => Ok(Delivery { reached, ..Delivery::default() }),
            Err(begun) => {
                let mut posting = Posting::new(To::Event(event), body, false);
                begun.into_iter().for_each(|begun| posting.resume(begun));
                self.see_through(posting, patience)
            }
        }
    }

    #[inline(never)]
    fn post_in_streak(&self, event: &str, body: &Message<'_>) -> Result<usize, Option<Unfinished>> {
        let mut pump = self.driver.pump().ok().filter(|pump| !pump.is_exposed()).ok_or(None)?;
        streak::post(&mut pump, event, body)
    }

    fn fan_out(
        &self,
        to: To<'_>,
        message: Message<'_>,
        mode: Mode,
        patience: Patience,
    ) -> Result<Delivery> {
        let patience = if mode == Mode::Reliable { patience } else { Patience::Try };
        self.see_through(Posting::new(to, message, mode == Mode::Lossy), patience)
    }

    fn see_through(&self, mut posting: Posting<'_>, patience: Patience) -> Result<Delivery> {
        let last = block(self, patience, Serve::IfAllowed, |pump| pump.post(&mut posting));
        posting.conclude(last, patience.waits())
    }

    /// Borrows `len` bytes of shared memory in which to write `event`. Its subscribers all read
    /// that one copy, unless they change before it is posted.
    ///
    /// # Errors
    /// [`Limit`](ErrorKind::Limit) if it is too large, or too many are unread.
    pub fn borrow_event(&self, event: &str, len: usize) -> Result<Buffer> {
        let lent = block(self, Patience::Try, Serve::IfAllowed, |pump| {
            pump.collect_buffers();
            fanout::borrow(&mut pump.engine.net, event, len)
        });
        lent.map_err(|stall| stall.into_error(format_args!("borrow a buffer for {event:?}"), true))
    }

    /// Subscribes to a pattern, or on other [terms](Subscribe). Once this returns, every event that
    /// is posted and that matches is seen, until the subscription or this endpoint ends.
    pub fn subscribe(&self, terms: impl Into<Subscribe>) -> Result<Subscription> {
        let Subscribe(terms) = terms.into();
        let id = self.driver.pump()?.engine.inbox.subscribe(&terms.pattern)?;
        let subscribed = driver::change(self, Change::Subscribe { id, terms });
        subscribed.map(|()| Subscription(id)).inspect_err(|_| {
            self.driver.undo(|engine| engine.end_subscription(id));
        })
    }

    /// Ends a subscription, and discards its events that have not been taken.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) if it has ended already.
    pub fn unsubscribe(&self, subscription: Subscription) -> Result<()> {
        let Subscription(id) = subscription;
        self.driver.with(|Pump { engine, .. }| engine.inbox.unsubscribe(&mut engine.net, id))?;
        // Without a supervisor, posters find out from their links.
        _ = driver::change(self, Change::Unsubscribe { id });
        Ok(())
    }

    /// Takes notices from now on, and keeps them and events until they are [received](Self::receive).
    pub fn poll_notices(&self) -> Result<()> {
        self.driver.set_notice_handler(None);
        self.listen(true)
    }

    /// Takes notices from now on, and has `handler` run for each of them and each event, during
    /// [`run`](Self::run), a [turn](Self::turn) or any other wait, but never inside another such handler.
    pub fn handle_notices(
        &self,
        handler: impl FnMut(&Self, Notice) + Send + 'static,
    ) -> Result<()> {
        self.driver.set_notice_handler(Some(Box::new(handler)));
        self.listen(true)
    }

    /// Discards notices and takes no more, which is how an endpoint starts. Events are kept until
    /// they are [received](Self::receive).
    pub fn ignore_notices(&self) -> Result<()> {
        self.driver.set_notice_handler(None);
        self.listen(false)
    }

    fn listen(&self, listens: bool) -> Result<()> {
        let changed = self
            .driver
            .with(|Pump { engine, .. }| Ok(engine.inbox.listen(&mut engine.net, listens)))?;
        if changed { driver::change(self, Change::Listen(listens)) } else { Ok(()) }
    }

    /// Waits for the oldest notice or event that `filter` picks out. The rest are kept.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) for a subscription that has ended.
    /// [`Stopping`](ErrorKind::Stopping) outside a handler, from when the endpoint is asked to
    /// leave until it [drains](Self::drain). What had come by then is given first, and the rest is
    /// left to [`try_receive`](Self::try_receive).
    #[inline]
    pub fn receive(&self, filter: impl Into<Filter>) -> Result<Notice> {
        self.receive_within(filter.into(), Patience::FOREVER)?.ok_or_else(endless)
    }

    /// As [`receive`](Self::receive), without waiting.
    #[inline]
    pub fn try_receive(&self, filter: impl Into<Filter>) -> Result<Option<Notice>> {
        self.receive_within(filter.into(), Patience::Try)
    }

    /// As [`receive`](Self::receive), for a time.
    #[inline]
    pub fn receive_timeout(
        &self,
        filter: impl Into<Filter>,
        timeout: Duration,
    ) -> Result<Option<Notice>> {
        let patience = if timeout.is_zero() { Patience::Try } else { Patience::timeout(timeout) };
        self.receive_within(filter.into(), patience)
    }

    fn receive_within(&self, filter: Filter, patience: Patience) -> Result<Option<Notice>> {
        if let Some(mut pump) = self.driver.quickly()
            && !pump.engine.hub.is_stopping()
            && let Some(notice) = streak::notice(&mut pump, filter, patience.waits())
        {
            return Ok(Some(notice));
        }
        optional(block(self, patience, Serve::IfAllowed, |pump| {
            if patience.waits() && self.driver.is_dismissed(&pump.engine) {
                pump.check_notices_owed(|flow| filter.picks(flow))?;
            }
            let Pump { engine, .. } = pump;
            engine.inbox.take(&mut engine.net, filter)?.ok_or(Stall::Pending)
        }))
    }

    /// How many of the notices or events that `filter` picks out were dropped in a lossy mode.
    pub fn dropped(&self, filter: impl Into<Filter>) -> Result<u64> {
        self.driver.with(|pump| Ok(pump.dropped(filter.into())))
    }
}
