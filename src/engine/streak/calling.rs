//! A caller's streak: requests on the link that took the last, and replies straight from it.

use ringbus_ipc::clock::NEVER;
use ringbus_ipc::pace;
use ringbus_ipc::ring::Head;

use crate::crash::{self, Point};
use crate::engine::calls::{Collect, Place, Slot};
use crate::engine::pump::Pump;
use crate::engine::{Engine, has_passed};
use crate::link::wire::{self, Plain, kind};
use crate::link::{Link, LinkId, Opener, Ticket, Written};
use crate::message::Message;
use crate::net::dispatch::Placed;
use crate::received::{Body, Call};

/// A request: a plain one, for which most checks fall away, or a whole message.
pub(crate) trait Outgoing {
    fn deadline(&self) -> u64;

    /// Commits it, unless the general path has to.
    fn write(&self, opener: Opener<'_>, head: Head, max_message: usize) -> Option<Written>;
}

impl Outgoing for Plain<'_> {
    #[inline(always)]
    fn deadline(&self) -> u64 {
        NEVER
    }

    #[inline(always)]
    fn write(&self, mut opener: Opener<'_>, head: Head, max_message: usize) -> Option<Written> {
        if self.body.len() > max_message { None } else { opener.try_write(head, *self) }
    }
}

impl Outgoing for Message<'_> {
    #[inline(always)]
    fn deadline(&self) -> u64 {
        self.deadline
    }

    #[inline(always)]
    fn write(&self, mut opener: Opener<'_>, head: Head, max_message: usize) -> Option<Written> {
        if let Some(plain) = Plain::within(self) {
            return plain.write(opener, head, max_message);
        }
        let routine = self.is_within(max_message)
            && !wire::is_copied_to_pool(self)
            && !has_passed(self.deadline);
        if routine { opener.write(head, self).ok() } else { None }
    }
}

/// Sends a one-way request. Returns whether it did.
#[inline(always)]
pub(crate) fn send(engine: &mut Engine, service: &str, request: &impl Outgoing) -> bool {
    let batching = engine.net.is_batching();
    let Some((path, link)) = engine.net.beaten_path(service) else { return false };
    let head = wire::head(kind::SEND, 0, path.service);
    let Some(written) = request.write(link.opener(), head, path.max_message) else { return false };
    link.opener().note(Ticket { kind: kind::SEND, moves: 0, call: 0, route: path.route }, written);
    link.opener().expect_stream();
    batching || link.opener().wake() || too_late_to_cancel(link, written.position)
}

#[cold]
fn too_late_to_cancel(link: &mut Link, position: u64) -> bool {
    !link.opener().cancel(position)
}

/// Commits a call's request, which is still to be [opened](open) unless it is answered first.
#[inline(always)]
fn commit(engine: &mut Engine, service: &str, request: &impl Outgoing) -> Option<(Call, Written)> {
    let Engine { net, caller, .. } = engine;
    let call = caller.calls.next(net.control.policy.limits().max_calls)?;
    let (path, link) = net.beaten_path(service)?;
    let head = wire::head(kind::CALL, call.0 as u32, path.service);
    let written = request.write(link.opener(), head, path.max_message)?;
    crash::reached(Point::StreakBegun);
    Some((call, written))
}

/// Begins a call.
#[inline(always)]
pub(crate) fn begin(
    engine: &mut Engine,
    service: &str,
    request: &impl Outgoing,
    collect: Collect,
) -> Option<Call> {
    let (call, written) = commit(engine, service, request)?;
    // Before the wake-up, whose fence must wait for the frame's cache line anyway.
    let id = open(engine, call, collect, request.deadline(), written);
    let (batching, link) = (engine.net.is_batching(), &mut engine.net.links[id]);
    if link.users > 1 {
        link.opener().expect_stream();
    }
    if !batching && !link.opener().wake() {
        engine.evacuate(id);
    }
    Some(call)
}

/// Keeps track of a call that has just gone down the beaten path, and returns its link.
#[inline(always)]
fn open(
    Engine { net, caller, .. }: &mut Engine,
    call: Call,
    collect: Collect,
    deadline: u64,
    written: Written,
) -> LinkId {
    let (path, link) = net.last_path();
    let ticket = Ticket { kind: kind::CALL, moves: 0, call: call.0 as u32, route: path.route };
    link.opener().note(ticket, written);
    link.users += 1;
    let placed = Placed { link: path.link, position: written.position };
    caller.calls.open(call, path.route, collect, deadline, placed);
    if path.has_rivals {
        caller.resender.watch_balance();
    }
    path.link
}

/// Makes a call, and takes its reply into a default `body` if that is the next thing to come, and
/// soon. Such a call is over before anything could ask about it, so it is never recorded.
/// Otherwise gives the call, if it has been begun.
#[inline(always)]
pub(crate) fn call(
    pump: &mut Pump,
    service: &str,
    request: &impl Outgoing,
    body: &mut Body,
) -> Result<(), Option<Call>> {
    let (call, written) = commit(&mut pump.engine, service, request).ok_or(None)?;
    pump.engine.caller.calls.pass_over(call);
    body.find_room();
    let may_linger = may_linger(&pump.engine);
    let looks = if may_linger { pump.looks() } else { 0 };
    let (_, link) = pump.engine.net.last_path();
    let is_open = link.opener().wake();
    link.opener().expect_another(written);
    if looks == 0 && may_linger && is_open {
        pump.waiter.yield_for_a_frame();
    }
    if is_open
        && let Some(frame) = link.await_message(looks)
        && (frame.head.kind, frame.head.id) == (kind::REPLY, call.0 as u32)
        && link.take_message(&frame, body).is_some()
    {
        crash::reached(Point::StreakAnswered);
        link.opener().answered_last(written);
        return Ok(());
    }
    leave_open(&mut pump.engine, call, request.deadline(), written, is_open);
    Err(Some(call))
}

#[inline(never)]
fn leave_open(engine: &mut Engine, call: Call, deadline: u64, written: Written, is_open: bool) {
    let link = open(engine, call, Collect::Alone, deadline, written);
    if !is_open {
        engine.evacuate(link);
    }
}

/// Whether a reply can be waited for on its link alone.
#[inline(always)]
fn may_linger(Engine { net, server, .. }: &Engine) -> bool {
    // A server must not keep its own callers waiting for this.
    (net.links.active().len() == 1 || server.services.is_empty()) && !net.is_batching()
}

/// Collects the reply to `call`, if that is the next thing to come on its link, and soon.
#[inline(always)]
pub(crate) fn reply_to(pump: &mut Pump, call: Call, may_spin: bool) -> Option<Body> {
    let Place::Link(Placed { link, .. }) = pump.engine.caller.calls.by_id(call.0 as u32)?.place
    else {
        return None;
    };
    pump.engine.net.links.activate(link);
    reply(pump, link, may_spin, |slot| slot.call == call).map(|(_, body)| body)
}

/// Collects the next reply for a wait for any, if there is only one link on which it could come.
#[inline(always)]
pub(crate) fn any_reply(pump: &mut Pump, may_spin: bool) -> Option<(Call, Body)> {
    let (net, calls) = (&pump.engine.net, &pump.engine.caller.calls);
    let (&[link], None, true) = (net.links.active(), calls.first_done(), calls.any_collectable())
    else {
        return None;
    };
    reply(pump, link, may_spin, |slot| slot.collect() == Collect::Any)
}

#[inline(always)]
fn reply(
    pump: &mut Pump,
    id: LinkId,
    spin: bool,
    wanted: impl Fn(&Slot) -> bool,
) -> Option<(Call, Body)> {
    let looks = if spin && may_linger(&pump.engine) { pump.looks() } else { 0 };
    let Engine { net, caller, .. } = &mut pump.engine;
    // First, while there is nothing else to do.
    let mut body = Body::spare();
    let link = &mut net.links[id];
    if looks > 0 && !link.has_message() {
        pace::before_replies(link.users);
    }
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
