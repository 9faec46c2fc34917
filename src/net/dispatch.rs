//! Chooses the instance that gets a request, and sends it there.

use super::Net;
use super::routes::RouteId;
use super::stall::{Attempt, Stall};
use crate::error::{Error, ErrorKind, Outcome};
use crate::link::{Jam, Link, LinkId, Ticket, wire};
use crate::message::{Buffer, Message};
use crate::protocol::Standing;

/// Says whether one of this endpoint's own services could take a request from it.
pub(crate) type OwnService<'a> = &'a dyn Fn(u32) -> bool;

pub(crate) const ANY_OWN: OwnService<'static> = &|_| true;

/// Where a request lies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Placed {
    pub link: LinkId,
    pub position: u64,
}

/// Sends a new request on a route that is ready.
#[inline]
pub(crate) fn send_new(
    net: &mut Net,
    ticket: Ticket,
    message: &Message<'_>,
    own: OwnService<'_>,
) -> Attempt<Placed> {
    let route = &net.routes[ticket.route];
    if !route.backlog.is_empty() {
        // The backlog is either waiting for room itself, or about to move.
        return Err(blame(net, ticket.route, Jam::Setting("window", route.window)).into());
    }
    send(net, ticket, message, own)
}

/// Sends a request on a route that is ready.
#[inline]
pub(crate) fn send(
    net: &mut Net,
    ticket: Ticket,
    message: &Message<'_>,
    own: OwnService<'_>,
) -> Attempt<Placed> {
    loop {
        let route = &net.routes[ticket.route];
        message.check(route.max_message)?;
        let (link, service) = choose(net, ticket.route, Some((ticket, message)), own)?;
        let position = match net.links.activate(link).opener().request(ticket, service, message) {
            Ok(position) => position,
            Err(error) => return Err(short_of_memory(net, link, error)),
        };
        if net.wake(link) || !net.links[link].opener().cancel(position) {
            return Ok(Placed { link, position });
        }
        net.routes[ticket.route].drop_hops(|hop| hop.link == link);
        check_refusal(net, ticket.route, link)?;
        net.ready(ticket.route)?;
    }
}

/// An instance that has closed its link for a reason is likely to close the next for the same, so
/// that reason is the error unless there is another instance.
#[cold]
fn check_refusal(net: &mut Net, route: RouteId, link: LinkId) -> Result<(), Error> {
    if !net.links[link].opener().is_gone() {
        return Ok(());
    }
    net.links.reported(link, true);
    let cause = net.links[link].cause();
    let is_final = cause.kind() != ErrorKind::PeerDied && net.routes[route].hops.is_empty();
    if is_final { Err(cause.with_outcome(Outcome::NotStarted)) } else { Ok(()) }
}

/// Memory comes free as the requests that are waiting are taken.
#[cold]
fn short_of_memory(net: &mut Net, link: LinkId, error: Error) -> Stall {
    let memory = net.links[link].terms.memory;
    let mut opener = net.links[link].opener();
    if error.kind() != ErrorKind::Limit || opener.waiting() == 0 {
        return error.into();
    }
    net.nudge_at = net.nudge_at.min(opener.ask_about_all());
    Jam::Setting("link_memory", memory).into()
}

/// A buffer in the pool of the instance that a request would go to now.
pub(crate) fn borrow(net: &mut Net, route: RouteId, len: usize) -> Attempt<Buffer> {
    Message::of_length(len).check(net.routes[route].max_message)?;
    let (link, _) = choose(net, route, None, ANY_OWN)?;
    let lent = net.links.activate(link).send(|sender| sender.borrow(len));
    lent.map_err(|error| short_of_memory(net, link, error))
}

/// The link and the service's number at the least loaded instance that has room.
fn choose(
    net: &mut Net,
    id: RouteId,
    request: Option<(Ticket, &Message<'_>)>,
    own: OwnService<'_>,
) -> Attempt<(LinkId, u32)> {
    let (route, me) = (&mut net.routes[id], net.control.me.id);
    if route.standing == Standing::Paused {
        return Err(Jam::Paused.into());
    }
    let count = route.hops.len();
    let pooled = request.map(|(_, message)| message).filter(|message| wire::is_pooled(message));
    let is_call = request.is_some_and(|(ticket, _)| ticket.kind != wire::kind::SEND);
    let max_calls = net.control.policy.limits().max_calls;
    let (mut best, mut jam) = (None, None);
    for index in (0..count).map(|step| (route.favourite + step) % count) {
        let hop = &route.hops[index];
        if hop.peer == me && !own(hop.id) {
            continue;
        }
        let users = net.links[hop.link].users;
        let crowded = crowded(&net.links[hop.link], max_calls).filter(|_| is_call);
        let mut opener = net.links.activate(hop.link).opener();
        if let Some(full) = opener.room(route.window).err().or(crowded) {
            jam = Some(full);
            continue;
        }
        if count == 1 {
            return Ok((hop.link, hop.id));
        }
        let needs_copy = pooled.is_some_and(|message| !opener.owns(message));
        let load = (opener.waiting() + usize::from(opener.is_busy()), needs_copy, users);
        if best.is_none_or(|(least, _)| load < least) {
            best = Some((load, index));
        }
        if load == (0, false, 0) {
            break;
        }
    }
    if let Some((_, index)) = best {
        route.favourite = index;
        return Ok((route.hops[index].link, route.hops[index].id));
    }
    let Some(jam) = jam else {
        let name = route.name();
        return Err(Error::invalid(format!(
            "only this endpoint offers {name:?}, and it cannot run that while it waits for the reply"
        ))
        .into());
    };
    for hop in &route.hops {
        net.nudge_at = net.nudge_at.min(net.links.activate(hop.link).opener().ask_for_room());
    }
    Err(blame(net, id, jam).into())
}

/// Only calls that were abandoned, and that the instance has yet to end, can bring this about.
fn crowded(link: &Link, max_calls: usize) -> Option<Jam> {
    (link.users as usize >= max_calls).then_some(Jam::Setting("max_calls", max_calls))
}

/// A window that is a share of the service's `queue_depth` would not grow with `window`.
fn blame(net: &Net, id: RouteId, jam: Jam) -> Jam {
    let policy = &net.control.policy;
    if let Jam::Setting("window", share) = jam
        && let Some(own) = policy.service(net.routes[id].name())
        && let Some(depth) = own.queue_depth
        && share < own.window.unwrap_or(policy.limits().window)
    {
        return Jam::Setting("queue_depth", depth);
    }
    jam
}

/// Why no call could be sent on this route now, if it is for want of room.
pub(crate) fn jam(net: &mut Net, id: RouteId) -> Option<Jam> {
    let (route, max_calls) = (&net.routes[id], net.control.policy.limits().max_calls);
    let jam = |link: &mut Link| link.opener().room(route.window).err().or(crowded(link, max_calls));
    match route.standing {
        Standing::Paused => Some(Jam::Paused),
        Standing::Starting if route.hops.is_empty() => Some(Jam::Starting),
        _ => (route.hops.iter())
            .map(|hop| jam(net.links.activate(hop.link)))
            .reduce(Option::and)?
            .map(|jam| blame(net, id, jam)),
    }
}
