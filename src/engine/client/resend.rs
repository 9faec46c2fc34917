//! Finds an instance for requests that are in no ring: because theirs died or withdrew, because it
//! is busy while another is idle, or because they have been forwarded.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use ringbus_ipc::Corrupt;
use ringbus_ipc::clock::{self, NEVER};

use super::calls::{Blocks, Place};
use super::can_serve;
use super::delay::{Delay, may_be_shortage};
use super::turns::Turns;
use crate::engine::Engine;
use crate::engine::forward::{self, Backlog, Reservation};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::identity::Peer;
use crate::link::{Link, LinkId, Ticket, Unstarted};
use crate::message::outgoing::OwnedMessage;
use crate::policy::Action;
use crate::protocol::{Address, Role, ToSupervisor};
use crate::routing::Router;
use crate::routing::control::Control;
use crate::routing::routes::{RouteId, Routes, To};
use crate::stall::Stall;
use crate::wire::kind;

/// A request that has come back this often is failed, unless it is one-way and may have met a shortage.
const MAX_MOVES: u8 = 48;
/// What a move counts for when the link was never accepted, which is likely to happen again.
const REFUSED_MOVE: u8 = 8;
const MIN_INTERVAL: u64 = 1_000_000;
const MAX_INTERVAL: u64 = 32_000_000;

/// A request that waits to be sent.
#[derive(Debug)]
struct Queued {
    /// How many were queued before it.
    number: u64,
    request: Unstarted,
    /// What became of the link that it was on, if that ended.
    cause: Option<Error>,
    reservation: Option<Reservation>,
    delay: Delay,
}

impl Queued {
    /// Which of two backlogs gets room first. A forward that has come further goes before one that
    /// is just starting, so a pipeline that passes this endpoint twice empties before it fills.
    /// Calls and returned requests go first of all: their number is limited, so they starve nothing.
    fn priority(&self) -> usize {
        let hops = forward::users(&self.request.message.message().via).count();
        if self.reservation.is_some() { hops } else { usize::MAX }
    }
}

/// A backlog holds what came out of the windows, open calls, and forwards that have a
/// [`Reservation`]. Each of those has a limit, and other new requests wait for their turn.
#[derive(Debug)]
pub(in crate::engine) struct Resender {
    /// One for each route that has any, in the order of their turns.
    backlogs: Vec<(RouteId, VecDeque<Queued>)>,
    /// How many requests have ever been put in them.
    pub(super) queued: u64,
    /// What that was when a refused request was last delayed.
    delayed_before: u64,
    pub(super) turns: Turns,
    /// How many one-way requests they hold.
    one_way: usize,
    /// The one-way requests that found no instance, and why the last of them did not.
    lost: Option<(u64, Error)>,
    /// Whether a drain has sent a forward to the endpoint itself, by no route.
    pub(super) loops_back: bool,
    rebalance_at: u64,
    interval: u64,
    /// The oldest request that each link held at the last rebalancing.
    oldest: HashMap<LinkId, u64>,
}

impl Default for Resender {
    fn default() -> Self {
        Self {
            backlogs: Vec::new(),
            queued: 0,
            delayed_before: 0,
            turns: Turns::default(),
            one_way: 0,
            lost: None,
            loops_back: false,
            rebalance_at: NEVER,
            interval: MIN_INTERVAL,
            oldest: HashMap::default(),
        }
    }
}

impl Resender {
    #[inline(always)]
    pub fn watch_balance(&mut self) {
        if self.rebalance_at == NEVER {
            (self.rebalance_at, self.interval) = (clock::now() + MIN_INTERVAL, MIN_INTERVAL);
        }
    }

    #[inline]
    pub fn rebalance_at(&self) -> u64 {
        self.rebalance_at
    }

    #[inline(always)]
    pub fn has_backlog(&self) -> bool {
        !self.backlogs.is_empty()
    }

    pub fn one_way_count(&self) -> usize {
        self.one_way
    }

    /// Whether `link` is the endpoint's link to itself, and any of the forwards in `backlog` waits
    /// for room in it. Holding that link back would then hold it for ever.
    #[cold]
    pub fn waits_for(
        &self,
        routes: &Routes,
        backlog: &Arc<Backlog>,
        link: &Link,
        control: &Control,
    ) -> bool {
        let is_in = |it: &Queued| it.reservation.as_ref().is_some_and(|it| it.is_in(backlog));
        let leads_here =
            |route: RouteId| routes[route].recipients.iter().any(|it| it.peer == control.me.id);
        let waits =
            |(route, queue): &(_, VecDeque<_>)| leads_here(*route) && queue.iter().any(is_in);
        link.peer.id == control.me.id && (self.loops_back || self.backlogs.iter().any(waits))
    }

    pub(super) fn enqueue(
        &mut self,
        router: &mut Router,
        request: Unstarted,
        cause: Option<Error>,
        reservation: Option<Reservation>,
    ) {
        let route = request.ticket.route;
        router.routes[route].backlogged = true;
        self.one_way += usize::from(request.ticket.kind == kind::SEND);
        let queued =
            Queued { number: self.queued, request, cause, reservation, delay: Delay::default() };
        self.queued += 1;
        match self.backlogs.iter_mut().find(|(it, _)| *it == route) {
            Some((_, backlog)) => backlog.push_back(queued),
            None => self.backlogs.push((route, [queued].into())),
        }
    }

    /// The number of the oldest request that waits on `route`.
    pub(super) fn first_on(&self, route: RouteId) -> Option<u64> {
        Some(self.backlogs.iter().find(|(it, _)| *it == route)?.1.front()?.number)
    }

    pub(super) fn holds_forwards(&self, route: RouteId) -> bool {
        let is_forward = |it: &Queued| it.reservation.is_some();
        self.backlogs.iter().any(|(it, queue)| *it == route && queue.iter().any(is_forward))
    }

    pub(super) fn remove_call(&mut self, router: &mut Router, route: RouteId, call: u32) {
        let Some(index) = self.backlogs.iter().position(|(it, _)| *it == route) else { return };
        let (_, mut backlog) = self.backlogs.remove(index);
        backlog.retain(|it| it.request.ticket.kind == kind::SEND || it.request.ticket.call != call);
        self.put_back(router, route, backlog);
    }

    fn put_back(&mut self, router: &mut Router, route: RouteId, backlog: VecDeque<Queued>) {
        router.routes[route].backlogged = !backlog.is_empty();
        if !backlog.is_empty() {
            self.backlogs.push((route, backlog));
        }
    }

    /// A one-way request that links keep refusing goes on trying, at intervals.
    fn slow_down_if_refused(&mut self, queued: &mut Queued) {
        let Ticket { kind, moves, .. } = &mut queued.request.ticket;
        let is_refused = *moves >= MAX_MOVES && queued.cause.as_ref().is_some_and(may_be_shortage);
        if is_refused && *kind == kind::SEND {
            *moves = MAX_MOVES - REFUSED_MOVE;
            // Those that came back together wait once, behind the first.
            if queued.number >= self.delayed_before {
                self.delayed_before = self.queued;
                queued.delay.begin();
            }
        }
    }

    /// Counts a one-way request that will never be started.
    pub fn lose(&mut self, error: Error) {
        let (count, earlier) = self.lost.take().map_or((1, None), |(n, it)| (n + 1, Some(it)));
        if count.is_power_of_two() {
            tracing::warn!("one-way requests are being lost, {count} so far: {error}");
        }
        // If one may have been started, the report must not say that none was.
        let doubt = earlier.filter(|it| it.outcome() == Outcome::Unknown);
        self.lost = Some((count, doubt.unwrap_or(error)));
    }

    /// Fails if one-way requests have been lost since this was last asked.
    pub(super) fn report_losses(&mut self) -> Result<()> {
        let Some((count, last)) = self.lost.take() else { return Ok(()) };
        let were =
            if last.outcome() == Outcome::Unknown { "may never have been" } else { "were never" };
        let message = format!("{count} one-way requests {were} started: {}", last.message());
        Err(Error::new(last.kind(), message).with_outcome(last.outcome()))
    }
}

impl Engine {
    /// Takes over a one-way request that a token has forwarded.
    pub(in crate::engine) fn queue_forward(
        &mut self,
        service: &str,
        message: OwnedMessage,
        caller: &Peer,
        reservation: Reservation,
    ) {
        let allowed = self.check_access(caller, Action::Call, service);
        match allowed.and_then(|()| self.router.find_route(To::Service(service))) {
            Ok(route) => {
                let ticket = Ticket { kind: kind::SEND, moves: 0, call: 0, route };
                let request = Unstarted { ticket, message };
                self.resender.enqueue(&mut self.router, request, None, Some(reservation));
            }
            Err(error) => self.resender.lose(error),
        }
    }

    /// Takes over a request that has come off `link`.
    fn requeue(&mut self, link: LinkId, request: Unstarted, cause: Option<&Error>) {
        let ticket = request.ticket;
        if ticket.kind != kind::SEND {
            let Some((slot, _)) = self.calls.on_link(link, ticket.call) else { return };
            self.router.links[link].calls -= 1;
            if !slot.is_waiting() {
                return self.calls.left_service(ticket.call);
            }
            slot.place = Place::Backlog;
        }
        self.resender.enqueue(&mut self.router, request, cause.cloned(), None);
    }

    /// As `requeue`, for a link that will take no more requests for that service.
    fn move_away(
        &mut self,
        link: LinkId,
        mut request: Unstarted,
        moves: u8,
        cause: Option<&Error>,
    ) {
        request.ticket.moves += moves;
        self.router.routes[request.ticket.route].drop_recipients(|it| it.link == link);
        self.requeue(link, request, cause);
    }

    /// The acceptor has sent a request back.
    pub(in crate::engine) fn returned(
        &mut self,
        link: LinkId,
        position: u64,
    ) -> Result<(), Corrupt> {
        if let Some(request) = self.router.links[link].opener().returned(position)? {
            self.move_away(link, request, 1, None);
        }
        Ok(())
    }

    /// Takes the requests that have not been started, `from` a position on, off a link that takes
    /// no more. Returns whether the one-way ones have been left for its acceptor.
    pub(super) fn evacuate(&mut self, link: LinkId, from: u64, cause: Option<&Error>) -> bool {
        let mut opener = self.router.links[link].opener();
        let is_kept = opener.keeps_one_way();
        // Those that have been taken are forgotten first: a recalled call would hold that up.
        opener.waiting();
        let requests = opener.take_back_from(from, is_kept);
        let moves = if self.router.links[link].is_greeted() { 1 } else { REFUSED_MOVE };
        requests.into_iter().for_each(|request| self.move_away(link, request, moves, cause));
        is_kept
    }

    /// Takes the calls off the links that the supervisor holds for their acceptors, to go elsewhere or fail.
    /// One-way requests stay, and are served when the link is accepted.
    pub(in crate::engine) fn move_calls_off_held_links(&mut self) {
        while let Some(peer) = self.router.newly_held.pop() {
            let Router { links, routes, .. } = &mut self.router;
            let Some(id) = links.to(peer).filter(|&id| links[id].why_held().is_some()) else {
                continue;
            };
            let services = routes.iter_mut().filter(|it| matches!(it.address, Address::Service(_)));
            services.for_each(|route| route.drop_recipients(|it| it.link == id));
            let mut opener = links.activate(id).opener();
            let calls: Vec<_> = opener.tickets().filter(|(_, it)| it.kind != kind::SEND).collect();
            let taken: Vec<_> = calls.iter().filter_map(|&(at, _)| opener.take_back(at)).collect();
            // An empty link is closed, so that the next call finds out afresh whether one can be had.
            let cause = self.router.links[id].why_held().filter(|_| {
                taken.len() == self.router.links[id].calls as usize
                    && self.router.links[id].opener().is_empty()
            });
            let moves = if cause.is_some() { REFUSED_MOVE } else { 0 };
            taken.into_iter().for_each(|it| self.move_away(id, it, moves, cause.as_ref()));
            if cause.is_some() {
                self.router.control.send(&ToSupervisor::Abandon(peer));
                self.publisher.link_ended(&mut self.router, id);
                self.router.remove_link(id);
            }
        }
    }

    /// Wakes the peers that a batch has written to.
    #[inline(always)]
    pub(in crate::engine) fn wake_batched(&mut self) {
        while let Some((id, first)) = self.router.links.next_unwoken() {
            self.wake_or_evacuate(id, first);
        }
    }

    /// An instance that is draining still serves what was sent before the batch's `first` request.
    #[inline(never)]
    fn wake_or_evacuate(&mut self, id: LinkId, first: u64) {
        let mut opener = self.router.links.activate(id).opener();
        if !opener.wake() {
            let from = if opener.is_gone() { 0 } else { first };
            self.evacuate(id, from, None);
            self.resend();
        }
    }

    /// Sends what can be sent of each backlog, unless it is a new request's turn.
    #[inline(never)]
    pub(in crate::engine) fn resend(&mut self) {
        if !self.leaves_room() {
            self.resend_now();
        }
    }

    pub(super) fn resend_now(&mut self) {
        // Each of these must know at once whether its instance is still open.
        let batching = self.router.links.set_batching(false);
        let (mut backlogs, mut served) = (std::mem::take(&mut self.resender.backlogs), Vec::new());
        backlogs.sort_by_key(|(_, backlog)| Reverse(backlog.front().map(Queued::priority)));
        for (route, mut backlog) in backlogs {
            self.router.routes[route].backlogged = false;
            let before = backlog.len();
            while let Some(queued) = backlog.pop_front_if(|queued| self.resend_one(queued)) {
                self.resender.one_way -= usize::from(queued.request.ticket.kind == kind::SEND);
                self.resender.turns.is_owed = true;
                self.revision += 1;
            }
            if let Some(shortage) = backlog.front().and_then(|it| it.delay.cause().cloned()) {
                self.fail_calls_in(&mut backlog, &shortage);
            }
            match backlog.len() < before {
                true => served.push((route, backlog)),
                false => self.resender.put_back(&mut self.router, route, backlog),
            }
        }
        // Those that got room go behind those that did not.
        for (route, backlog) in served {
            self.resender.put_back(&mut self.router, route, backlog);
        }
        if !self.resender.has_backlog() {
            self.resender.turns = Turns::default();
        }
        self.router.links.set_batching(batching);
    }

    /// Calls do not wait out a shortage, and must not overtake the one-way requests that do.
    #[cold]
    fn fail_calls_in(&mut self, backlog: &mut VecDeque<Queued>, shortage: &Error) {
        backlog.retain(|it| {
            let Ticket { kind, call, .. } = it.request.ticket;
            if kind != kind::SEND {
                self.calls.conclude(call, Err(shortage.clone()));
                self.calls.left_service(call);
                self.revision += 1;
            }
            kind == kind::SEND
        });
    }

    /// Returns false if the request must go on waiting.
    fn resend_one(&mut self, queued: &mut Queued) -> bool {
        self.resender.slow_down_if_refused(queued);
        if queued.delay.is_pending(&mut self.router.recheck_at) {
            return false;
        }
        self.router.routes[queued.request.ticket.route].shortage = None;
        let Unstarted { ticket, message } = &queued.request;
        let call = (ticket.kind != kind::SEND).then_some(ticket.call);
        let blocks = call.and_then(|id| self.calls.by_id(id)).map_or(Blocks::NONE, |it| it.blocks);
        let sent = match ticket.moves {
            MAX_MOVES.. => {
                Err(Error::new(ErrorKind::NoService, "every instance sent it back").into())
            }
            _ if queued.reservation.is_some() => {
                self.submit_forward(*ticket, &message.message()).map(|()| None)
            }
            _ => self.submit(*ticket, &message.message(), blocks).map(Some),
        };
        match (sent, call) {
            (Ok(Some(placed)), Some(id)) => {
                if let Some(slot) = self.calls.by_id(id) {
                    slot.place = Place::Link(placed.link, placed.position);
                }
                self.count_placed(placed);
            }
            (Ok(_), _) => {}
            (Err(Stall::Failed(error)), Some(id)) => {
                self.calls.conclude(id, Err(self.explain(queued, error)));
                self.calls.left_service(id);
            }
            (Err(Stall::Failed(error)), None) => {
                let was_refused = ticket.moves >= REFUSED_MOVE;
                if queued.delay.waits_out(&error, was_refused, &mut self.router.recheck_at) {
                    let route = &mut self.router.routes[ticket.route];
                    route.shortage = Some(error).filter(|_| !route.recipients.is_empty());
                    return false;
                }
                let error = self.explain(queued, error);
                self.resender.lose(error);
            }
            (Err(_), _) => return false,
        }
        true
    }

    /// A request that found no other instance is better explained by what became of its first.
    fn explain(&self, queued: &Queued, error: Error) -> Error {
        match (&queued.cause, error.kind()) {
            (Some(cause), ErrorKind::NoService | ErrorKind::NoSupervisor) => {
                let service = self.router.routes[queued.request.ticket.route].name();
                let why = cause.message();
                Error::new(
                    cause.kind(),
                    format!("no other instance of {service:?} took over: {why}"),
                )
            }
            _ => error,
        }
    }

    /// Moves calls that are stuck behind a slow one to instances that are idle. One-way requests
    /// stay, since nothing but their order tells a service how they relate.
    pub(in crate::engine) fn rebalance(&mut self, now: u64) {
        let earlier = std::mem::take(&mut self.resender.oldest);
        for id in self.router.links.ids(Role::Opener) {
            if self.router.links[id].calls == 0 {
                continue;
            }
            let mut opener = self.router.links.activate(id).opener();
            opener.waiting();
            let is_busy = opener.is_busy();
            let mut waiting: Vec<_> =
                opener.tickets().filter(|(_, it)| it.kind != kind::SEND).collect();
            waiting.retain(|(_, ticket)| {
                // Its transaction's other calls may have followed it to this instance.
                self.calls.by_id(ticket.call).is_some_and(|slot| !slot.is_in_transaction())
                    && self.candidates(ticket).nth(1).is_some()
            });
            let Some(&(oldest, _)) = waiting.first() else { continue };
            self.resender.oldest.insert(id, oldest);
            if earlier.get(&id) != Some(&oldest) && !is_busy {
                continue;
            }
            let mut idle = HashMap::default();
            for (position, ticket) in &waiting[..waiting.len().div_ceil(2)] {
                let key = (ticket.route, self.blocks(ticket).0);
                if *idle.entry(key).or_insert_with(|| self.has_idle_candidate(ticket))
                    && let Some(request) = self.router.links[id].opener().take_back(*position)
                {
                    self.requeue(id, request, None);
                    self.resender.interval = MIN_INTERVAL / 2;
                }
            }
            self.resend();
        }
        let resender = &mut self.resender;
        resender.interval = (2 * resender.interval).min(MAX_INTERVAL);
        resender.rebalance_at =
            if resender.oldest.is_empty() { NEVER } else { now + resender.interval };
    }

    fn blocks(&mut self, call: &Ticket) -> Blocks {
        self.calls.by_id(call.call).map_or(Blocks::NONE, |slot| slot.blocks)
    }

    /// The links to the instances that could serve a call. The endpoint's own is not among them if
    /// its wait for that call keeps it from doing so.
    fn candidates(&mut self, call: &Ticket) -> impl Iterator<Item = LinkId> {
        let (blocks, me, running) = (self.blocks(call), self.id(), &self.running);
        let instances = self.router.routes[call.route].recipients.iter();
        instances
            .filter(move |it| it.peer != me || can_serve(running, blocks, it.id))
            .map(|it| it.link)
    }

    fn has_idle_candidate(&mut self, call: &Ticket) -> bool {
        self.candidates(call).collect::<Vec<_>>().into_iter().any(|link| {
            let mut opener = self.router.links.activate(link).opener();
            !opener.is_busy() && opener.waiting() == 0
        })
    }
}
