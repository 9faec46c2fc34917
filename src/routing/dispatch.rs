//! Chooses the instance that gets a request, and sends it there.

use std::hint::black_box;

use ringbus_ipc::clock;

use super::control::Control;
use super::routes::{Binding, Freshness, Recipient, RouteId};
use super::{Router, affinity};
use crate::error::{Error, ErrorKind, Result};
use crate::hint::{out_of_line, rarely};
use crate::link::{Link, LinkId, Ticket};
use crate::message::outgoing::Plain;
use crate::message::{Buffer, Message};
use crate::protocol::Standing;
use crate::stall::{Attempt, Backpressure};
use crate::wire::{kind, payload};

/// How often a call that `max_calls` holds back is tried again. The end of a cancelled call has it
/// tried at once, but a plain reply wakes only whoever waits for that.
const MAX_CALLS_RECHECK: u64 = 32_000_000;

/// Says whether one of this endpoint's own services could take a request from it.
pub(crate) trait OwnService: Fn(u32) -> bool + Copy {}

impl<F: Fn(u32) -> bool + Copy> OwnService for F {}

/// Where a request lies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Placed {
    pub link: LinkId,
    pub position: u64,
    /// Whether the service has other instances, to which the request could move.
    pub has_alternatives: bool,
}

impl Router {
    /// Sends a request to an instance that has room, and wakes it. New requests, moved ones and
    /// forwarded ones all go this way.
    #[inline(always)]
    pub fn submit(
        &mut self,
        ticket: Ticket,
        message: &Message<'_>,
        own: impl OwnService,
    ) -> Attempt<Placed> {
        match self.routes.binding(ticket.route) {
            Some(binding) => self.submit_to(binding, false, ticket, message, own),
            None => {
                let ticket = ticket.by_fields();
                by_fields(out_of_line(move || self.bind_and_submit(ticket, message, own)))
            }
        }
    }

    /// Sends a plain request to the instance that its route is bound to. That is how nearly all busy
    /// requests go. Gives `None` if anything more is needed, and has then sent nothing.
    #[inline(always)]
    pub fn submit_plain(
        &mut self,
        service: &str,
        (kind, call): (u8, u32),
        plain: Plain<'_>,
        own: impl OwnService,
    ) -> Option<(RouteId, Placed)> {
        let (route, binding) = self.routes.recent_binding(service)?;
        let Binding { link, service, has_alternatives, max_message, .. } = binding;
        let (target, mut waking) = self.links.with_waking(link);
        if plain.bytes.len() > max_message || !is_usable(&binding, target, &self.control) {
            return None;
        }
        let ticket = Ticket { kind, moves: 0, call, route };
        let position = target.opener().request_plain(ticket, service, plain)?;
        let placed = Placed { link, position, has_alternatives };
        if waking.wake(target, position) {
            return Some((route, placed));
        }
        let ticket = ticket.by_fields();
        let again = rarely(move || self.submit_again(placed, ticket, &plain.message(), own));
        Some((route, by_fields(again).ok()?))
    }

    fn bind_and_submit(
        &mut self,
        ticket: Ticket,
        message: &Message<'_>,
        own: impl OwnService,
    ) -> Attempt<Placed> {
        let binding = self.bind(ticket.route, ticket.kind, message, &own)?;
        self.submit_to(binding, true, ticket, message, own)
    }

    #[inline(always)]
    fn submit_to(
        &mut self,
        binding: Binding,
        is_new: bool,
        ticket: Ticket,
        message: &Message<'_>,
        own: impl OwnService,
    ) -> Attempt<Placed> {
        let Binding { link, service, has_alternatives, .. } = binding;
        let (target, mut waking) = self.links.with_waking(link);
        // Even an only instance may not be the one that has the transaction's branch.
        let may_be_bound = message.is_plain || !message.is_in_transaction();
        if !(is_new || may_be_bound && is_usable(&binding, target, &self.control)) {
            let ticket = ticket.by_fields();
            return by_fields(out_of_line(move || self.bind_and_submit(ticket, message, own)));
        }
        message.check(binding.max_message)?;
        let position = match target.opener().request(ticket, service, message) {
            Ok(position) => position,
            Err(error) => {
                return Err(self
                    .links
                    .activate(link)
                    .opener()
                    .shortage(error, &mut self.recheck_at));
            }
        };
        let placed = Placed { link, position, has_alternatives };
        match waking.wake(target, position) {
            true => Ok(placed),
            false => {
                let ticket = ticket.by_fields();
                by_fields(rarely(move || self.submit_again(placed, ticket, message, own)))
            }
        }
    }

    /// Brings the route up to date, and chooses its least loaded instance that has room.
    fn bind(
        &mut self,
        id: RouteId,
        kind: u8,
        message: &Message<'_>,
        own: &dyn Fn(u32) -> bool,
    ) -> Attempt<Binding> {
        self.ready(id)?;
        let route = &self.routes[id];
        message.check(route.max_message)?;
        if route.standing == Standing::Paused {
            return Err(Backpressure::Paused.into());
        }
        if route.backlogged {
            if let Some(shortage) = &route.shortage {
                return Err(shortage.clone().into());
            }
            // The backlog is either waiting for room itself, or about to move.
            return Err(self.blame(id, Backpressure::Setting("window", route.window)).into());
        }
        let index = self.choose(id, kind, message, own)?;
        let route = &mut self.routes[id];
        route.favourite = index;
        let chosen = &route.recipients[index];
        let binding = Binding {
            link: chosen.link,
            service: chosen.id,
            window: route.window,
            max_message: route.max_message,
            has_alternatives: route.recipients.len() > 1,
        };
        // Whether the endpoint can serve itself depends on the call, so that is never cached.
        let is_settled = route.freshness == Freshness::Fresh && route.standing == Standing::Open;
        if is_settled && chosen.peer != self.control.me.id {
            self.routes.bind(id, binding);
        }
        Ok(binding)
    }

    fn choose(
        &mut self,
        id: RouteId,
        kind: u8,
        message: &Message<'_>,
        own: &dyn Fn(u32) -> bool,
    ) -> Attempt<usize> {
        let (route, me) = (&self.routes[id], self.control.me.id);
        let max_calls =
            if kind == kind::SEND { usize::MAX } else { self.control.policy.limits().max_calls };
        let can_serve = |it: &Recipient| it.peer != me || own(it.id);
        let eligible = match message.is_in_transaction() {
            true => affinity::eligible(route.name(), &route.recipients, message, |it| {
                can_serve(it) && !self.links[it.link].opener().refuses_headers()
            })?,
            false => None,
        };
        let is_candidate = |it: &Recipient| {
            can_serve(it) && eligible.as_ref().is_none_or(|peers| peers.contains(&it.peer))
        };
        let (count, mut best, mut full) = (route.recipients.len(), None, None);
        for index in (0..count).map(|step| (route.favourite + step) % count) {
            let instance = &route.recipients[index];
            if !is_candidate(instance) {
                continue;
            }
            let link = self.links.activate(instance.link);
            if let Err(why) = room(link, route.window, max_calls) {
                full = Some(why);
                continue;
            }
            if count == 1 {
                return Ok(index);
            }
            let (calls, mut opener) = (link.calls, link.opener());
            let needs_copy = payload::is_pooled(message) && !opener.owns(message);
            let load = (opener.waiting() + usize::from(opener.is_busy()), needs_copy, calls);
            if best.is_none_or(|(least, _)| load < least) {
                best = Some((load, index));
            }
            if load == (0, false, 0) {
                break;
            }
        }
        match (best, full) {
            (Some((_, index)), _) => Ok(index),
            (None, Some(why)) => {
                for instance in route.recipients.iter().filter(|it| is_candidate(it)) {
                    let link = self.links.activate(instance.link);
                    // Asked for room, an instance that holds `max_calls` says at once that it has some.
                    let again = match (link.calls as usize) < max_calls {
                        true => link.opener().ask_for_room(),
                        false => clock::now() + MAX_CALLS_RECHECK,
                    };
                    self.recheck_at = self.recheck_at.min(again);
                    self.control.report_stall(self.links[instance.link].waiting_since());
                }
                Err(self.blame(id, why).into())
            }
            (None, None) if eligible.is_some() => Err(Error::invalid(format!(
                "this endpoint has the transaction's work for {:?}, and cannot run that while it \
                 waits for the reply",
                route.name()
            ))
            .into()),
            (None, None) => Err(Error::invalid(format!(
                "only this endpoint offers {:?}, and it cannot run that while it waits for the reply",
                route.name()
            ))
            .into()),
        }
    }

    /// The instance has turned out to take no more requests. Unless it has started this one, takes
    /// it back and sends it elsewhere. Each round drops an instance from the route.
    fn submit_again(
        &mut self,
        placed: Placed,
        ticket: Ticket,
        message: &Message<'_>,
        own: impl OwnService,
    ) -> Attempt<Placed> {
        let (link, route) = (placed.link, ticket.route);
        let mut opener = self.links[link].opener();
        let is_kept = ticket.kind == kind::SEND && opener.keeps_one_way();
        if !is_kept && !opener.cancel(placed.position) {
            return Ok(placed);
        }
        self.routes[route].drop_recipients(|instance| instance.link == link);
        if is_kept {
            return Ok(placed);
        }
        if self.links[link].opener().is_gone() {
            self.links.reported(link, true);
            // An instance that closed its link for a reason would close the next for the same.
            let cause = self.links[link].cause();
            if cause.kind() != ErrorKind::PeerDied && self.routes[route].recipients.is_empty() {
                return Err(cause.into());
            }
        }
        self.bind_and_submit(ticket, message, own)
    }

    /// Succeeds if a request of this kind could be sent on the route now.
    pub fn check_room(&mut self, route: RouteId, kind: u8) -> Attempt<()> {
        let Binding { link, .. } = self.bind(route, kind, &Message::default(), &|_| true)?;
        match self.links[link].holds_up_headers() {
            true => Err(Backpressure::Unaccepted.into()),
            false => Ok(()),
        }
    }

    /// A buffer in the pool of the instance that a request would go to now.
    pub fn borrow(&mut self, route: RouteId, len: usize) -> Attempt<Buffer> {
        let Binding { link, .. } =
            self.bind(route, kind::SEND, &Message::of_length(len), &|_| true)?;
        let link = self.links.activate(link);
        let lent = link.send(|sender| sender.borrow(len));
        lent.map_err(|error| link.opener().shortage(error, &mut self.recheck_at))
    }

    /// A window that is a share of the service's `queue_depth` would not grow with `window`.
    fn blame(&self, id: RouteId, why: Backpressure) -> Backpressure {
        let policy = &self.control.policy;
        if let Backpressure::Setting("window", share) = why
            && let Some(own) = policy.service(self.routes[id].name())
            && let Some(depth) = own.queue_depth
            && share < own.window.unwrap_or(policy.limits().window)
        {
            return Backpressure::Setting("queue_depth", depth);
        }
        why
    }
}

/// Takes a result out of the memory in which a function has returned it. The usual path would
/// otherwise put its own result there too, and reading that back would have to wait for the store of
/// the request to reach the peer's cache line.
#[inline(always)]
fn by_fields(placed: Attempt<Placed>) -> Attempt<Placed> {
    let Placed { link, position, has_alternatives } = placed?;
    Ok(Placed { link: black_box(link), position: black_box(position), has_alternatives })
}

/// Whether choosing again would give the same instance.
#[inline(always)]
fn is_usable(binding: &Binding, link: &mut Link, control: &Control) -> bool {
    !control.has_unread()
        && match binding.has_alternatives {
            true => link.opener().is_idle(),
            false => room(link, binding.window, control.policy.limits().max_calls).is_ok(),
        }
}

/// An instance holds `max_calls` only if some were cancelled, and it has yet to end those.
#[inline(always)]
fn room(link: &mut Link, window: usize, max_calls: usize) -> Result<(), Backpressure> {
    link.opener().room(window)?;
    match (link.calls as usize) < max_calls {
        true => Ok(()),
        false => Err(Backpressure::Setting("max_calls", max_calls)),
    }
}
