//! The short way through the engine, for a message that goes where the last one went.
//!
//! Most traffic comes in streaks: the same service, over the same link. What was checked for the
//! first message of a streak holds for the rest, so these functions skip routing and scheduling.
//! Each changes nothing and declines unless all is plain, and the general path then takes over.

use ringbus_ipc::clock::NEVER;

use super::calls::{Collect, Place, Slot};
use super::pump::Pump;
use super::{Engine, has_passed};
use crate::crash::{self, Point};
use crate::link::wire::{self, kind};
use crate::link::{Link, LinkId, Opener, Ticket};
use crate::message::{Body, Call, Message};
use crate::net::dispatch::Placed;

/// The requests that one caller has served in a row while other links are active.
const SHARE: u32 = 32;

/// A request: bare bytes, for which most checks fall away, or a whole message.
pub(crate) trait Outgoing {
    fn deadline(&self) -> u64;

    /// Commits it and returns its position, unless the general path has to.
    fn commit(
        &self,
        opener: Opener<'_>,
        ticket: Ticket,
        service: u32,
        max_message: usize,
    ) -> Option<u64>;
}

impl Outgoing for [u8] {
    #[inline(always)]
    fn deadline(&self) -> u64 {
        NEVER
    }

    #[inline(always)]
    fn commit(
        &self,
        mut opener: Opener<'_>,
        ticket: Ticket,
        service: u32,
        max_message: usize,
    ) -> Option<u64> {
        if self.len() > max_message { None } else { opener.try_request(ticket, service, self) }
    }
}

impl Outgoing for Message<'_> {
    #[inline(always)]
    fn deadline(&self) -> u64 {
        self.deadline
    }

    #[inline(always)]
    fn commit(
        &self,
        mut opener: Opener<'_>,
        ticket: Ticket,
        service: u32,
        max_message: usize,
    ) -> Option<u64> {
        let plain = self.is_within(max_message)
            && !wire::is_copied_to_pool(self)
            && !has_passed(self.deadline);
        if plain { opener.request(ticket, service, self).ok() } else { None }
    }
}

/// Sends a one-way request. Returns whether it did.
#[inline(always)]
pub(crate) fn send(engine: &mut Engine, service: &str, request: &(impl Outgoing + ?Sized)) -> bool {
    let Some((path, link)) = engine.net.beaten_path(service) else { return false };
    let ticket = Ticket { kind: kind::SEND, moves: 0, call: 0, route: path.route };
    let Some(position) = request.commit(link.opener(), ticket, path.service, path.max_message)
    else {
        return false;
    };
    path.batched || link.opener().wake() || too_late_to_cancel(link, position)
}

#[cold]
fn too_late_to_cancel(link: &mut Link, position: u64) -> bool {
    !link.opener().cancel(position)
}

/// Begins a call, and returns it with the link that it is on.
#[inline(always)]
pub(crate) fn begin(
    engine: &mut Engine,
    service: &str,
    request: &(impl Outgoing + ?Sized),
    collect: Collect,
) -> Option<(Call, Option<LinkId>)> {
    let Engine { net, caller, .. } = engine;
    let call = caller.calls.next(net.control.charter.limits().max_calls)?;
    let (path, link) = net.beaten_path(service)?;
    let ticket = Ticket { kind: kind::CALL, moves: 0, call: call.0 as u32, route: path.route };
    let position = request.commit(link.opener(), ticket, path.service, path.max_message)?;
    crash::reached(Point::StreakBegun);
    // This is free here, since the fence in `wake` must wait for the frame's cache line anyway.
    caller.calls.open(
        call,
        path.route,
        collect,
        request.deadline(),
        Placed { link: path.link, position },
    );
    link.users += 1;
    let id = path.link;
    if path.has_rivals {
        caller.resender.watch_balance();
    }
    if path.batched {
        return Some((call, None));
    }
    if !link.opener().wake() {
        engine.evacuate(id);
        return Some((call, None));
    }
    Some((call, Some(id)))
}

/// Collects the reply to `call`, if that is the next thing to come on `link`, and soon.
#[inline(always)]
pub(crate) fn reply_on(pump: &mut Pump, link: LinkId, call: Call, may_spin: bool) -> Option<Body> {
    // A server must not keep its own callers waiting for this.
    let alone = pump.engine.net.links.active().len() == 1 || pump.engine.server.services.is_empty();
    reply(pump, link, may_spin && alone, |slot| slot.call == call).map(|(_, body)| body)
}

#[inline(always)]
pub(crate) fn reply_to(pump: &mut Pump, call: Call, may_spin: bool) -> Option<Body> {
    let Place::Link(Placed { link, .. }) = pump.engine.caller.calls.by_id(call.0 as u32)?.place
    else {
        return None;
    };
    pump.engine.net.links.activate(link);
    reply_on(pump, link, call, may_spin && !pump.engine.net.is_batching())
}

/// Collects the next reply for a wait for any, if there is only one link on which it could come.
#[inline(always)]
pub(crate) fn any_reply(pump: &mut Pump, may_spin: bool) -> Option<(Call, Body)> {
    let (net, calls) = (&pump.engine.net, &pump.engine.caller.calls);
    let (&[link], None, true) = (net.links.active(), calls.first_done(), calls.any_collectable())
    else {
        return None;
    };
    reply(pump, link, may_spin && !net.is_batching(), |slot| slot.collect() == Collect::Any)
}

#[inline(always)]
fn reply(
    pump: &mut Pump,
    id: LinkId,
    spin: bool,
    wanted: impl Fn(&Slot) -> bool,
) -> Option<(Call, Body)> {
    let looks = if spin { pump.looks() } else { 0 };
    let Engine { net, caller, .. } = &mut pump.engine;
    // First, while there is nothing else to do.
    let mut body = Body::spare();
    let link = &mut net.links[id];
    let frame = link.await_message(looks).filter(|frame| frame.head.kind == kind::REPLY)?;
    let slot = caller.calls.by_id(frame.head.id)?;
    let (call, Place::Link(placed)) = (slot.call, slot.place) else { return None };
    if placed.link != id || !wanted(slot) || !slot.is_plainly_waiting() {
        return None;
    }
    link.take_message(&frame, &mut body)?;
    crash::reached(Point::StreakAnswered);
    link.opener().answered(placed.position);
    link.users -= 1;
    caller.calls.hand_over(frame.head.id);
    Some((call, body))
}

/// How a server's streak has gone so far.
#[derive(Debug, Default)]
pub(crate) struct Pace {
    served: u32,
    /// The last request did not have to be waited for, or did not wait for the one before it.
    pub(super) pipelined: bool,
}

/// Starts the next request of the caller whose last has just been served, in place of that one,
/// if it is for the same service and comes soon. Returns its deadline.
#[inline(always)]
pub(crate) fn serve_next(pump: &mut Pump, pace: &mut Pace, body: &mut Body) -> Option<u64> {
    if !pump.engine.server.conclude_in_streak(&pump.engine.net, body) {
        return None;
    }
    crash::reached(Point::StreakServed);
    pace.served = pace.served.wrapping_add(1);
    // The clock ends a streak too, so that nothing else waits long behind slow handlers.
    if pump.beat() || pump.engine.hub.is_stopping() {
        return None;
    }
    let looks = match pump.engine.net.links.active().len() {
        1 => pump.looks(),
        _ if pace.served < SHARE => 0,
        _ => return None,
    };
    pump.engine.server.start_in_streak(&mut pump.engine.net, looks, pace, body)
}
