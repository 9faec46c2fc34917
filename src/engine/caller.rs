//! The calling side: gives each call exactly one outcome, whatever becomes of its instance.

use ringbus_ipc::Corrupt;
use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::ring::Head;

use super::calls::{Calls, Collect, Place, Slot};
use super::credit::Channel;
use super::resend::Resender;
use super::{forward, has_passed};
use crate::crash::{self, Point};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::link::wire::{self, kind};
use crate::link::{LinkId, Ticket, Unstarted};
use crate::message::Message;
use crate::message::outgoing::{Parcel, Via, too_large};
use crate::net::Net;
use crate::net::dispatch::{self, ANY_OWN, OwnService, Placed};
use crate::net::routes::{RouteId, To};
use crate::net::stall::{Attempt, Stall};
use crate::policy::Action;
use crate::received::{Body, Call, Reply};

/// Deadlines that fall closer together than this are dealt with in one pass.
const EXPIRY_STEP: u64 = 1_000_000;

#[derive(Debug)]
pub(crate) struct Caller {
    pub calls: Calls,
    pub resender: Resender,
}

/// The route to `service`, unless the request has expired already.
#[inline]
fn route_for(net: &mut Net, service: &str, message: &Message<'_>) -> Attempt<RouteId> {
    if has_passed(message.deadline) {
        return Err(expired_unsent(net, service).into());
    }
    net.route(To::Service(service))
}

/// The request may have spent its time waiting for room, and then the error says what held it.
#[cold]
fn expired_unsent(net: &mut Net, service: &str) -> Error {
    match net.routes.find(To::Service(service)).and_then(|route| dispatch::jam(net, route)) {
        Some(jam) => Stall::Room(jam).into_error(format_args!("call {service:?}"), true),
        None => expired(service, Outcome::NotStarted),
    }
}

#[cold]
fn expired(service: &str, outcome: Outcome) -> Error {
    Error::new(ErrorKind::TimedOut, format!("the call to {service:?} timed out"))
        .with_outcome(outcome)
}

/// Sends a one-way request.
#[inline]
pub(crate) fn send(net: &mut Net, service: &str, message: &Message<'_>) -> Attempt<()> {
    let ticket =
        Ticket { kind: kind::SEND, moves: 0, call: 0, route: route_for(net, service, message)? };
    dispatch::send_new(net, ticket, message, ANY_OWN).map(drop)
}

/// Succeeds once an instance offers `service`. Until then, `absent` says why none does.
pub(crate) fn await_service(
    net: &mut Net,
    service: &str,
    absent: &mut Option<Error>,
) -> Attempt<()> {
    match net.route(To::Service(service)) {
        Err(Stall::Failed(error))
            if matches!(error.kind(), ErrorKind::NoService | ErrorKind::NoSupervisor) =>
        {
            *absent = Some(error);
            Err(Stall::Pending)
        }
        routed => routed.map(drop),
    }
}

/// The error for giving up on [`await_service`].
pub(crate) fn not_offered(service: &str, stall: Stall, absent: Option<Error>) -> Error {
    match (stall, absent) {
        (Stall::Pending | Stall::Supervisor, Some(absent)) => absent,
        (stall, _) => stall.into_error(format_args!("find {service:?}"), true),
    }
}

impl Caller {
    pub fn new(seed: u64) -> Self {
        Self { calls: Calls::new(seed), resender: Resender::default() }
    }

    #[inline]
    pub fn begin(
        &mut self,
        net: &mut Net,
        service: &str,
        message: &Message<'_>,
        (kind, collect): (u8, Collect),
        own: OwnService<'_>,
    ) -> Attempt<Call> {
        let route = route_for(net, service, message)?;
        let most = net.control.policy.limits().max_calls;
        let what = "the endpoint cannot begin another call until it collects or cancels one";
        let call = self.calls.next_beside_abandoned(most);
        let call = call.ok_or_else(|| Error::limit(what, "max_calls", most))?;
        let placed = dispatch::send_new(
            net,
            Ticket { kind, moves: 0, call: call.0 as u32, route },
            message,
            own,
        )?;
        self.calls.open(call, route, collect, message.deadline, placed);
        self.resender.placed(net, route, placed);
        Ok(call)
    }

    #[inline]
    pub fn collect(&mut self, call: Call) -> Attempt<Reply> {
        if self.calls.get(call)?.is_waiting() {
            return Err(Stall::Pending);
        }
        Ok(self.calls.close(call.0 as u32).ok_or(Stall::Pending)??)
    }

    /// Ends a call without its outcome, and says whether it had been started.
    pub fn cancel(&mut self, net: &mut Net, call: Call, expired: bool) -> Result<Outcome> {
        let id = call.0 as u32;
        let outcome = self.calls.get(call)?.is_waiting().then(|| self.withdraw(net, id, expired));
        let done = self
            .calls
            .close(id)
            .map(|done| done.map_or_else(|error| error.outcome(), |_| Outcome::Answered));
        Ok(outcome.or(done).unwrap_or(Outcome::Unknown))
    }

    /// Stops a waiting call from being started, or failing that tells its service.
    fn withdraw(&mut self, net: &mut Net, id: u32, expired: bool) -> Outcome {
        let Some(slot) = self.calls.by_id(id) else { return Outcome::Unknown };
        match slot.place {
            Place::Nowhere => {}
            Place::Backlog => net.routes[slot.route].backlog.retain(|stranded| {
                let ticket = stranded.request.ticket;
                ticket.kind == kind::SEND || ticket.call != id
            }),
            Place::Link(Placed { link, position }) => {
                let link = net.links.activate(link);
                if !link.opener().cancel(position) {
                    link.signal(wire::head(kind::CANCEL, id, expired.into()));
                    return Outcome::Unknown;
                }
                link.users -= 1;
            }
        }
        slot.place = Place::Nowhere;
        if slot.was_forwarded() { Outcome::Unknown } else { Outcome::NotStarted }
    }

    /// Ends the calls whose deadlines have passed.
    pub fn expire(&mut self, net: &mut Net, now: u64) {
        let waiting = || self.calls.iter().filter(|slot| slot.is_waiting());
        let due: Vec<_> = waiting()
            .filter(|slot| slot.deadline <= now)
            .map(|slot| (slot.call, slot.route))
            .collect();
        let next = waiting().map(|slot| slot.deadline).filter(|&deadline| deadline > now).min();
        self.calls.next_expiry = next.map_or(NEVER, |next| next.max(clock::now() + EXPIRY_STEP));
        for (call, route) in due {
            let outcome = self.withdraw(net, call.0 as u32, true);
            self.calls.conclude(call.0 as u32, Err(expired(net.routes[route].name(), outcome)));
        }
    }

    /// The call that a frame concerns, which must be with the instance that sent it.
    #[inline]
    fn concerned(&mut self, link: LinkId, head: Head) -> Result<(&mut Slot, u64), Corrupt> {
        match self.calls.by_id(head.id) {
            Some(slot) => match slot.place {
                Place::Link(placed) if placed.link == link => Some((slot, placed.position)),
                _ => None,
            },
            None => None,
        }
        .ok_or(Corrupt("it answered a call that it does not have"))
    }

    /// Takes in a frame that ends an instance's part in a call. Returns whether the call was more
    /// than a plain one, so that someone may be waiting to send in it.
    #[inline]
    pub fn answered(
        &mut self,
        net: &mut Net,
        link: LinkId,
        head: Head,
        mut body: Body,
    ) -> Result<bool, Corrupt> {
        let (slot, position) = self.concerned(link, head)?;
        net.links[link].opener().answered(position);
        net.links[link].users -= 1;
        if head.kind == kind::REPLY && slot.extra.is_none() {
            self.calls.conclude(head.id, Ok(Reply(body)));
            self.calls.landed(head.id);
            return Ok(false);
        }
        let (route, forwarded) = (slot.route, slot.was_forwarded());
        let whole =
            slot.extra.as_mut().map(|extra| std::mem::take(&mut extra.whole)).unwrap_or_default();
        let most = net.control.policy.limits().max_message;
        let outcome = match head.kind {
            _ if !slot.is_waiting() => Err(Error::invalid("")),
            kind::FORWARD => match self.forward(net, link, head.id, &body) {
                Ok(()) => return Ok(true),
                Err(error) => Err(error.with_outcome(Outcome::Unknown)),
            },
            kind::FAULT => Err(fault(net.routes[route].name(), head.arg, &body, forwarded)),
            _ if whole.len() + body.len() > most && !whole.is_empty() => {
                Err(too_large(whole.len() + body.len(), most).with_outcome(Outcome::Answered))
            }
            kind => {
                if !whole.is_empty() {
                    let mut whole = whole;
                    whole.extend_from_slice(&body);
                    body.replace(whole);
                }
                if kind == kind::REPLY {
                    Ok(Reply(body))
                } else {
                    Err(failure(net.routes[route].name(), Reply(body)))
                }
            }
        };
        self.calls.conclude(head.id, outcome);
        self.calls.landed(head.id);
        Ok(true)
    }

    /// Sends a call on to the service that its last holder named. Coming from here, it needs the
    /// caller's own right to call that service, and its death is seen at first hand.
    fn forward(&mut self, net: &mut Net, from: LinkId, id: u32, body: &Body) -> Result<()> {
        let (service, forwarder) = (body.text(), net.links[from].peer.clone());
        let route = net.find_route(To::Service(service))?;
        net.control.policy.may(&forwarder, Action::Call, service)?;
        let Some(slot) = self.calls.by_id(id) else { return Ok(()) };
        let deadline = slot.deadline;
        let extra = slot.extra();
        if extra.channel.is_some() {
            return Err(Corrupt("it forwarded a call that it had begun to answer").into());
        }
        extra.via = forward::extend(&extra.via, forwarder.uid())?;
        let mut message = Message::like(body);
        (message.via, message.deadline) = (Via::Users(&extra.via), deadline);
        let ticket = Ticket { kind: kind::CALL, moves: 0, call: id, route };
        let request = Unstarted { ticket, parcel: Parcel::of(&message) };
        (slot.route, slot.place) = (route, Place::Backlog);
        self.resender.enqueue(net, request, None);
        crash::reached(Point::Redirected);
        Ok(())
    }

    /// Takes in a piece of a stream or a conversation, or credit for sending some.
    pub fn piece(
        &mut self,
        net: &mut Net,
        id: LinkId,
        head: Head,
        body: Body,
    ) -> Result<(), Corrupt> {
        let (slot, position) = self.concerned(id, head)?;
        let link = &mut net.links[id];
        link.opener().answered(position);
        if !slot.is_waiting() {
            return Ok(());
        }
        slot.wake();
        let whole = slot.collect() != Collect::Pieces;
        let extra = slot.extra();
        let channel = extra.channel.get_or_insert_with(|| Channel::new(&link.terms));
        if head.kind == kind::DATA_CREDIT {
            return channel.credited(head.arg);
        }
        channel.arrived(body)?;
        let Some((piece, credit)) = whole.then(|| channel.take()).flatten() else { return Ok(()) };
        let (len, most) =
            (extra.whole.len() + piece.len(), net.control.policy.limits().max_message);
        if len > most {
            extra.whole = Vec::new();
            self.withdraw(net, head.id, false);
            let what = "the streamed reply is too large to collect whole; read it as a stream";
            self.calls.conclude(
                head.id,
                Err(Error::limit(what, "max_message", most).with_outcome(Outcome::Unknown)),
            );
            return Ok(());
        }
        extra.whole.extend_from_slice(&piece);
        drop(piece);
        credit
            .into_iter()
            .for_each(|credit| link.signal(wire::head(kind::DATA_CREDIT, head.id, credit)));
        Ok(())
    }

    /// Moves the requests that a link never started, and fails the calls that it did.
    pub fn link_ended(&mut self, net: &mut Net, id: LinkId) {
        let cause = net.links[id].cause();
        self.resender.evacuate(net, &mut self.calls, id, Some(&cause));
        if !net.links[id].is_greeted() {
            // What could not be taken back may have been started, or not.
            let doubt = cause.clone().with_outcome(Outcome::Unknown);
            let left =
                net.links[id].opener().tickets().filter(|(_, it)| it.kind == kind::SEND).count();
            (0..left).for_each(|_| self.resender.lose(doubt.clone()));
        }
        if net.links[id].users == 0 {
            return;
        }
        let is_here = |slot: &&Slot| matches!(slot.place, Place::Link(placed) if placed.link == id);
        let lost: Vec<_> = self
            .calls
            .iter()
            .filter(is_here)
            .map(|slot| (slot.call.0 as u32, slot.route))
            .collect();
        for (call, route) in lost {
            let message = format!(
                "the call to {:?} was cut short: {}",
                net.routes[route].name(),
                cause.message()
            );
            self.calls.conclude(
                call,
                Err(Error::new(cause.kind(), message).with_outcome(Outcome::Unknown)),
            );
            self.calls.landed(call);
        }
    }
}

#[cold]
fn failure(service: &str, reply: Reply) -> Error {
    let code =
        if reply.code() == 0 { String::new() } else { format!(" with code {}", reply.code()) };
    let reason = reply.reason().map(|reason| format!(": {reason}")).unwrap_or_default();
    Error::new(ErrorKind::Failed, format!("service {service:?} failed{code}{reason}"))
        .with_reply(reply)
}

#[cold]
fn fault(service: &str, arg: u32, text: &Body, forwarded: bool) -> Error {
    let (kind, outcome) = wire::unpack_fault(arg);
    let what = if outcome == Outcome::NotStarted { "refused the call" } else { "gave no reply" };
    let error = Error::new(kind, format!("service {service:?} {what}: {}", text.text()));
    error.with_outcome(if forwarded { Outcome::Unknown } else { outcome })
}
