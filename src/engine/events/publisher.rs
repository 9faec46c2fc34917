//! Sends notices and events: to each receiver on its own link, within that receiver's own credit.

use foldhash::HashMap;
use ringbus_ipc::Corrupt;
use ringbus_ipc::ring::Head;

use crate::engine::credit::{self, Window};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::link::{LinkId, Ticket};
use crate::memory::pool::Pool;
use crate::message::Message;
use crate::protocol::counters::link::{FOR_FLOW, NOTICES, WAITING};
use crate::received::Delivery;
use crate::routing::Router;
use crate::routing::routes::{Recipient, To};
use crate::stall::{Attempt, Backpressure, Stall};
use crate::wire::{self, kind, payload};

/// One notice or event, until every receiver has had its chance.
#[derive(Debug)]
pub(crate) struct Posting<'a> {
    to: To<'a>,
    message: Message<'a>,
    lossy: bool,
    /// The receivers that had no room. `None` before the first round.
    pending: Option<Vec<Recipient>>,
    delivery: Delivery,
    error: Option<Error>,
}

impl<'a> Posting<'a> {
    #[inline]
    pub fn new(to: To<'a>, message: Message<'a>, lossy: bool) -> Self {
        let message = message.bare().reason(if let To::Event(event) = to { event } else { "" });
        Self { to, message, lossy, pending: None, delivery: Delivery::default(), error: None }
    }

    pub(super) fn pending(&self) -> &[Recipient] {
        self.pending.as_deref().unwrap_or_default()
    }

    /// What to report, once `last` is the last attempt that will be made.
    #[inline]
    pub fn conclude(&mut self, last: Attempt<()>, waited: bool) -> Result<Delivery> {
        if last.is_ok() && self.error.is_none() {
            Ok(std::mem::take(&mut self.delivery))
        } else {
            Err(self.failure(last, waited))
        }
    }

    #[cold]
    fn failure(&mut self, last: Attempt<()>, waited: bool) -> Error {
        self.delivery.missed.extend(self.pending.iter().flatten().map(|recipient| recipient.peer));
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
        let error = match (last, self.error.take()) {
            (Err(stall), _) => stall.into_error(what, waited),
            (Ok(()), error) => {
                let error = error.unwrap_or_else(|| Error::invalid(""));
                Error::new(error.kind(), format!("cannot {what}: {}", error.message()))
            }
        };
        // Posting it again would give it twice to those whom it has reached.
        let error =
            if self.delivery.reached > 0 { error.with_outcome(Outcome::Unknown) } else { error };
        if self.pending.is_some() { error.with_delivery(self.delivery.clone()) } else { error }
    }

    fn miss(&mut self, peer: crate::ClientId, error: Error) {
        self.delivery.missed.push(peer);
        self.error.get_or_insert(error);
    }
}

#[derive(Debug, Default)]
pub(in crate::engine) struct Publisher {
    /// By link and then by flow, the cost that has been sent and not credited.
    outstanding: Vec<HashMap<u32, usize>>,
    /// Credit or buffers are due back, so it is worth looking for them before the next notice.
    expects_credit: bool,
}

impl Publisher {
    /// Gives the notice to each receiver that still lacks it and has room.
    #[inline]
    pub fn attempt(&mut self, router: &mut Router, posting: &mut Posting<'_>) -> Attempt<()> {
        let mut stalled = (Vec::new(), None);
        if let Some(pending) = posting.pending.take() {
            for recipient in pending {
                if router.links.to(recipient.peer) == Some(recipient.link) {
                    self.offer(router, posting, &recipient, &mut stalled);
                } else {
                    gone(posting, &recipient);
                }
            }
        } else {
            let id = router.route(posting.to)?;
            let route = &mut router.routes[id];
            posting.message.check(route.max_message)?;
            posting.message.audience = route.pool.as_ref().map(Pool::audience).unwrap_or_default();
            if !route.unreached.is_empty() {
                route.unreached.iter().for_each(|(peer, error)| posting.miss(*peer, error.clone()));
                route.outdate();
            }
            // Offering changes no route but those of services, so the recipients can be set aside.
            let recipients = std::mem::take(&mut route.recipients);
            recipients
                .iter()
                .for_each(|recipient| self.offer(router, posting, recipient, &mut stalled));
            router.routes[id].recipients = recipients;
        }
        posting.pending = Some(stalled.0);
        stalled.1.map_or(Ok(()), Err)
    }

    #[inline]
    fn offer(
        &mut self,
        router: &mut Router,
        posting: &mut Posting<'_>,
        recipient: &Recipient,
        stalled: &mut (Vec<Recipient>, Option<Stall>),
    ) {
        let lossy = posting.lossy || recipient.lossy;
        let sent = match &recipient.service {
            None => self.send(router, recipient, &posting.message, lossy),
            Some(service) => deliver_to(router, service, &posting.message).map(|()| true),
        };
        match sent {
            Ok(true) => posting.delivery.reached += 1,
            Ok(false) => gone(posting, recipient),
            Err(Stall::Full(_) | Stall::Failed(_)) if lossy => {
                match router.links[recipient.link]
                    .opener()
                    .count_drop(recipient.id, &router.control.counter_pages)
                {
                    Ok(()) => posting.delivery.dropped += 1,
                    Err(error) => posting.miss(recipient.peer, error),
                }
            }
            Err(Stall::Failed(error)) => posting.miss(recipient.peer, error),
            Err(stall) => {
                stalled.0.push(recipient.clone());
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
        router: &mut Router,
        recipient: &Recipient,
        message: &Message<'_>,
        lossy: bool,
    ) -> Attempt<bool> {
        if self.outstanding.len() <= recipient.link {
            self.outstanding.resize_with(recipient.link + 1, HashMap::default);
        }
        let outstanding = self.outstanding[recipient.link].entry(recipient.id).or_default();
        let link = router.links.activate(recipient.link);
        let (terms, window) = (link.terms, Window::for_notices(&link.terms));
        if !window.admits(*outstanding) {
            self.expects_credit = true;
            if !lossy {
                link.record.set(WAITING, FOR_FLOW + u64::from(recipient.id));
            }
            return Err(Stall::Full(match window.cost(message.len) > message.len {
                true => Backpressure::Setting("notice_window", terms.notice_window),
                false => Backpressure::Setting("window_bytes", terms.window_bytes),
            }));
        }
        let posted = link.send(
            #[inline(always)]
            |sender| {
                let posted = sender.post(wire::head(kind::NOTICE, recipient.id, 0), message);
                posted.map(|()| sender.prepare_next(true, 0))
            },
        );
        posted.inspect_err(|_| self.expects_credit = true)?;
        link.record.add(NOTICES, 1);
        *outstanding += window.cost(message.len);
        self.expects_credit |= !window.admits(*outstanding) || payload::is_pooled(message);
        Ok(router.links.wake(recipient.link, u64::MAX)
            || !router.links[recipient.link].opener().is_gone())
    }

    /// Succeeds if a notice could be sent on this flow now, or its link has gone.
    pub fn check_room(&self, router: &Router, link: LinkId, flow: u32) -> Attempt<()> {
        let Some(&outstanding) = self.outstanding.get(link).and_then(|flows| flows.get(&flow))
        else {
            return Ok(());
        };
        let has_room = Window::for_notices(&router.links[link].terms).admits(outstanding);
        if has_room { Ok(()) } else { Err(Stall::Pending) }
    }

    #[inline(always)]
    pub fn take_expects_credit(&mut self) -> bool {
        std::mem::take(&mut self.expects_credit)
    }

    /// Takes in credit for a flow, or the news that it has ended.
    pub fn credited(&mut self, router: &mut Router, id: LinkId, head: Head) -> Result<(), Corrupt> {
        let Some(flows) = self.outstanding.get_mut(id) else { return Ok(()) };
        router.links[id].record.set(WAITING, 0);
        if head.kind == kind::NOTICE_CREDIT {
            return flows
                .get_mut(&head.id)
                .map_or(Ok(()), |outstanding| credit::settle(outstanding, head.arg));
        }
        if flows.remove(&head.id).is_some() {
            router.links[id].opener().forget_drops(head.id);
            let events = router.routes.iter_mut().filter(|route| route.is_event());
            events.for_each(|route| {
                route.drop_recipients(|recipient| (recipient.link, recipient.id) == (id, head.id))
            });
        }
        Ok(())
    }

    pub fn link_ended(&mut self, id: LinkId) {
        self.outstanding.get_mut(id).map(std::mem::take);
    }
}

/// Sends an event to a service, as a one-way request.
#[inline(never)]
fn deliver_to(router: &mut Router, service: &str, event: &Message<'_>) -> Attempt<()> {
    let route = router.find_route(To::Service(service))?;
    router.submit(Ticket { kind: kind::SEND, moves: 0, call: 0, route }, event, |_| true).map(drop)
}

/// A subscriber that has gone is no longer owed anything. One client that has gone is an error.
fn gone(posting: &mut Posting<'_>, recipient: &Recipient) {
    if let To::Client(client) = posting.to {
        posting.miss(
            recipient.peer,
            Error::new(ErrorKind::NoClient, format!("client {client} has gone")),
        );
    }
}
