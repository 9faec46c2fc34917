//! Sends notices and events: to each receiver on its own link, within that receiver's own credit.

use foldhash::HashMap;
use ringbus_ipc::Corrupt;
use ringbus_ipc::ring::Head;

use super::credit::{self, Window};
use crate::error::{Error, ErrorKind, Result};
use crate::link::wire::{self, PlainEvent, kind};
use crate::link::{Jam, LinkId, Ticket};
use crate::memory::pool::Pool;
use crate::message::{Buffer, Message};
use crate::net::Net;
use crate::net::dispatch::{self, ANY_OWN};
use crate::net::routes::{Hop, To};
use crate::net::stall::{Attempt, Stall};
use crate::protocol::counters::link::{FOR_FLOW, NOTICES, WAITING};
use crate::received::Delivery;

/// One notice or event, until every receiver has had its chance.
#[derive(Debug)]
pub(crate) struct Posting<'a> {
    to: To<'a>,
    message: Message<'a>,
    lossy: bool,
    /// The receivers that had no room. `None` before the first round.
    pending: Option<Vec<Hop>>,
    delivery: Delivery,
    error: Option<Error>,
}

/// An event that has been given to some of its subscribers.
#[derive(Debug)]
pub(crate) struct Unfinished {
    pub(super) reached: usize,
    pub(super) pending: Vec<Hop>,
}

impl<'a> Posting<'a> {
    #[inline]
    pub fn new(to: To<'a>, message: Message<'a>, lossy: bool) -> Self {
        let mut message = message.bare();
        if let To::Event(event) = to {
            message.text = event;
        }
        Self { to, message, lossy, pending: None, delivery: Delivery::default(), error: None }
    }

    /// Carries on from where a streak stopped.
    pub fn resume(&mut self, Unfinished { reached, pending }: Unfinished) {
        (self.delivery.reached, self.pending) = (reached, Some(pending));
    }

    /// What to report, once `last` is the last attempt that will be made.
    #[inline]
    pub fn conclude(self, last: Attempt<()>, waited: bool) -> Result<Delivery> {
        if last.is_ok() && self.error.is_none() {
            Ok(self.delivery)
        } else {
            Err(self.failure(last, waited))
        }
    }

    #[cold]
    fn failure(mut self, last: Attempt<()>, waited: bool) -> Error {
        self.delivery.missed.extend(self.pending.iter().flatten().map(|hop| hop.peer));
        let missed: Vec<_> = self.delivery.missed.iter().take(8).map(ToString::to_string).collect();
        let more = if self.delivery.missed.len() > missed.len() { " and more" } else { "" };
        let whom = if missed.is_empty() {
            String::new()
        } else {
            format!(" to client {}{more}", missed.join(", "))
        };
        let what = match self.to {
            To::Event(event) => format!("post {event:?}{whom}"),
            _ => format!("send a notice{whom}"),
        };
        let error = match (last, self.error) {
            (Err(stall), _) => stall.into_error(what, waited),
            (Ok(()), error) => {
                let error = error.unwrap_or_else(|| Error::invalid(""));
                Error::new(error.kind(), format!("cannot {what}: {}", error.message()))
            }
        };
        if self.pending.is_some() { error.with_delivery(self.delivery) } else { error }
    }

    fn miss(&mut self, peer: crate::ClientId, error: Error) {
        self.delivery.missed.push(peer);
        self.error.get_or_insert(error);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Fanout {
    /// By link and then by flow, the cost that has been sent and not credited.
    outstanding: Vec<HashMap<u32, usize>>,
    /// Credit or buffers are due back, so it is worth looking for them before the next notice.
    pub(super) short: bool,
}

impl Fanout {
    /// Gives the notice to each receiver that still lacks it and has room.
    #[inline]
    pub fn attempt(&mut self, net: &mut Net, posting: &mut Posting<'_>) -> Attempt<()> {
        let mut stalled = (Vec::new(), None);
        if let Some(pending) = posting.pending.take() {
            for hop in pending {
                if net.links.to(hop.peer) == Some(hop.link) {
                    self.offer(net, posting, &hop, &mut stalled);
                } else {
                    gone(posting, &hop);
                }
            }
        } else {
            let id = net.route(posting.to)?;
            let route = &mut net.routes[id];
            posting.message.check(route.max_message)?;
            posting.message.audience = route.pool.as_ref().map(Pool::audience).unwrap_or_default();
            if !route.unreached.is_empty() {
                route.unreached.iter().for_each(|(peer, error)| posting.miss(*peer, error.clone()));
                route.outdate();
            }
            // Offering changes no route but those of services, so the hops can be set aside.
            let hops = std::mem::take(&mut route.hops);
            hops.iter().for_each(|hop| self.offer(net, posting, hop, &mut stalled));
            net.routes[id].hops = hops;
        }
        posting.pending = Some(stalled.0);
        stalled.1.map_or(Ok(()), Err)
    }

    #[inline]
    fn offer(
        &mut self,
        net: &mut Net,
        posting: &mut Posting<'_>,
        hop: &Hop,
        stalled: &mut (Vec<Hop>, Option<Stall>),
    ) {
        let lossy = posting.lossy || hop.lossy;
        let sent = match &hop.service {
            None => self.send(net, hop, &posting.message, lossy),
            Some(service) => net.route(To::Service(service)).and_then(|route| {
                let ticket = Ticket { kind: kind::SEND, moves: 0, call: 0, route };
                dispatch::send_new(net, ticket, &posting.message, ANY_OWN).map(|_| true)
            }),
        };
        match sent {
            Ok(true) => posting.delivery.reached += 1,
            Ok(false) => gone(posting, hop),
            Err(Stall::Room(_) | Stall::Failed(_)) if lossy => {
                match net.links[hop.link].opener().count_drop(hop.id, &net.control.counter_pages) {
                    Ok(()) => posting.delivery.dropped += 1,
                    Err(error) => posting.miss(hop.peer, error),
                }
            }
            Err(Stall::Failed(error)) => posting.miss(hop.peer, error),
            Err(stall) => {
                stalled.0.push(hop.clone());
                // A `try` form gives up at once on room, and must not then give up on the rest.
                if !matches!(stalled.1, Some(Stall::Supervisor)) {
                    stalled.1 = Some(stall);
                }
            }
        }
    }

    /// Returns false if the receiver has gone.
    #[inline]
    fn send(
        &mut self,
        net: &mut Net,
        hop: &Hop,
        message: &Message<'_>,
        lossy: bool,
    ) -> Attempt<bool> {
        if self.outstanding.len() <= hop.link {
            self.outstanding.resize_with(hop.link + 1, HashMap::default);
        }
        let outstanding = self.outstanding[hop.link].entry(hop.id).or_default();
        let link = net.links.activate(hop.link);
        let (terms, window) = (link.terms, Window::for_notices(&link.terms));
        if !window.admits(*outstanding) {
            self.short = true;
            if !lossy {
                link.record.set(WAITING, FOR_FLOW + u64::from(hop.id));
            }
            return Err(Stall::Room(match window.cost(message.len) > message.len {
                true => Jam::Setting("notice_window", terms.notice_window),
                false => Jam::Setting("window_bytes", terms.window_bytes),
            }));
        }
        link.send(|sender| sender.post(wire::head(kind::NOTICE, hop.id, 0), message))?;
        link.expect_stream();
        link.record.add(NOTICES, 1);
        *outstanding += window.cost(message.len);
        self.short |= !window.admits(*outstanding) || wire::is_pooled(message);
        Ok(is_woken(net, hop))
    }

    /// As [`send`](Self::send), unless there is anything to wait for, count or report.
    #[inline(always)]
    pub(super) fn try_send(
        &mut self,
        net: &mut Net,
        hop: &Hop,
        event: PlainEvent<'_>,
    ) -> Option<bool> {
        let outstanding = self.outstanding.get_mut(hop.link)?.get_mut(&hop.id)?;
        let link = net.links.activate(hop.link);
        let window = Window::for_notices(&link.terms);
        if hop.service.is_some() || !window.admits(*outstanding) {
            return None;
        }
        link.try_post_event(wire::head(kind::NOTICE, hop.id, 0), event)?;
        link.record.add(NOTICES, 1);
        *outstanding += window.cost(event.body.len());
        self.short |= !window.admits(*outstanding);
        Some(is_woken(net, hop))
    }

    /// Takes in credit for a flow, or the news that it has ended.
    pub(super) fn credited(
        &mut self,
        net: &mut Net,
        id: LinkId,
        head: Head,
    ) -> Result<(), Corrupt> {
        let Some(flows) = self.outstanding.get_mut(id) else { return Ok(()) };
        net.links[id].record.set(WAITING, 0);
        if head.kind == kind::NOTICE_CREDIT {
            return flows
                .get_mut(&head.id)
                .map_or(Ok(()), |outstanding| credit::settle(outstanding, head.arg));
        }
        if flows.remove(&head.id).is_some() {
            net.links[id].opener().forget_drops(head.id);
            let events = net.routes.iter_mut().filter(|route| route.is_event());
            events.for_each(|route| route.drop_hops(|hop| (hop.link, hop.id) == (id, head.id)));
        }
        Ok(())
    }

    pub(super) fn link_ended(&mut self, id: LinkId) {
        self.outstanding.get_mut(id).map(std::mem::take);
    }
}

/// Wakes the receiver, and returns false if it has gone.
#[inline(always)]
fn is_woken(net: &mut Net, hop: &Hop) -> bool {
    net.wake(hop.link) || !net.links[hop.link].opener().is_gone()
}

/// A subscriber that has gone is no longer owed anything. One client that has gone is an error.
fn gone(posting: &mut Posting<'_>, hop: &Hop) {
    if let To::Client(client) = posting.to {
        posting
            .miss(hop.peer, Error::new(ErrorKind::NoClient, format!("client {client} has gone")));
    }
}

/// A buffer that the present subscribers of `event` can all read in place.
pub(crate) fn borrow(net: &mut Net, event: &str, len: usize) -> Attempt<Buffer> {
    let id = net.route(To::Event(event))?;
    let (route, control) = (&mut net.routes[id], &net.control);
    Message::of_length(len).check(route.max_message)?;
    let account = || control.budget.account(control.policy.limits().link_memory);
    Ok(Buffer::new(route.pool.get_or_insert_with(|| Pool::new(account())).lend(len)?))
}
