//! Finds another instance for requests that were not started: because theirs died or withdrew, or
//! because it is busy while another is idle.

use foldhash::HashMap;
use ringbus_ipc::Corrupt;
use ringbus_ipc::clock::{self, NEVER};

use super::calls::{Blocks, Calls, Place};
use super::server::Server;
use crate::error::{Error, ErrorKind, Outcome};
use crate::link::wire::kind;
use crate::link::{LinkId, Unstarted};
use crate::net::Net;
use crate::net::dispatch::{self, Placed};
use crate::net::routes::{RouteId, Stranded};
use crate::net::stall::Stall;

/// A request that has come back this often is failed, rather than passed round for ever.
const MAX_MOVES: u8 = 48;
/// What a move counts for when the link was never accepted, which is likely to happen again.
const REFUSED_MOVE: u8 = 8;
const MIN_INTERVAL: u64 = 1_000_000;
const MAX_INTERVAL: u64 = 32_000_000;

#[derive(Debug)]
pub(crate) struct Resender {
    /// The routes that have a backlog.
    backlogged: Vec<RouteId>,
    /// The one-way requests that found no instance, and why the last of them did not.
    pub lost: Option<(u64, Error)>,
    pub rebalance_at: u64,
    interval: u64,
    /// The oldest request that each link held at the last rebalancing.
    oldest: HashMap<LinkId, u64>,
}

impl Default for Resender {
    fn default() -> Self {
        let (backlogged, oldest) = Default::default();
        Self { backlogged, lost: None, rebalance_at: NEVER, interval: MIN_INTERVAL, oldest }
    }
}

impl Resender {
    /// Notes that a call has been sent.
    #[inline]
    pub fn placed(&mut self, net: &mut Net, route: RouteId, placed: Placed) {
        net.links[placed.link].users += 1;
        if net.routes[route].hops.len() > 1 {
            self.watch_balance();
        }
    }

    #[inline]
    pub fn watch_balance(&mut self) {
        if self.rebalance_at == NEVER {
            (self.rebalance_at, self.interval) = (clock::now() + MIN_INTERVAL, MIN_INTERVAL);
        }
    }

    #[inline]
    pub fn has_backlog(&self) -> bool {
        !self.backlogged.is_empty()
    }

    pub fn holds_one_way(&self, net: &Net) -> bool {
        let mut backlogs = self.backlogged.iter().flat_map(|&route| &net.routes[route].backlog);
        backlogs.any(|stranded| stranded.request.ticket.kind == kind::SEND)
    }

    pub fn enqueue(&mut self, net: &mut Net, request: Unstarted, cause: Option<Error>) {
        let route = request.ticket.route;
        net.routes[route].backlog.push_back(Stranded { request, cause });
        if !self.backlogged.contains(&route) {
            self.backlogged.push(route);
        }
    }

    /// Takes over a request that has come off `link`.
    fn strand(
        &mut self,
        net: &mut Net,
        calls: &mut Calls,
        link: LinkId,
        request: Unstarted,
        cause: Option<&Error>,
    ) {
        let ticket = request.ticket;
        if ticket.kind != kind::SEND {
            let is_here = |place| matches!(place, Place::Link(placed) if placed.link == link);
            let Some(slot) = calls.by_id(ticket.call).filter(|slot| is_here(slot.place)) else {
                return;
            };
            net.links[link].users -= 1;
            if !slot.is_waiting() {
                return calls.landed(ticket.call);
            }
            slot.place = Place::Backlog;
        }
        self.enqueue(net, request, cause.cloned());
    }

    /// The acceptor has sent a request back.
    pub fn returned(
        &mut self,
        net: &mut Net,
        calls: &mut Calls,
        link: LinkId,
        position: u64,
    ) -> Result<(), Corrupt> {
        if let Some(mut request) = net.links[link].opener().returned(position)? {
            request.ticket.moves += 1;
            net.routes[request.ticket.route].drop_hops(|hop| hop.link == link);
            self.strand(net, calls, link, request, None);
        }
        Ok(())
    }

    /// Takes every request that has not been started off a link that takes no more.
    pub fn evacuate(
        &mut self,
        net: &mut Net,
        calls: &mut Calls,
        link: LinkId,
        cause: Option<&Error>,
    ) {
        let requests = net.links[link].opener().take_back_all();
        let moves = if net.links[link].is_greeted() { 1 } else { REFUSED_MOVE };
        for mut request in requests {
            request.ticket.moves += moves;
            net.routes[request.ticket.route].drop_hops(|hop| hop.link == link);
            self.strand(net, calls, link, request, cause);
        }
    }

    /// Sends what can be sent of each backlog. Returns whether anything moved.
    pub fn resend(&mut self, net: &mut Net, calls: &mut Calls, server: &Server) -> bool {
        // Each of these must know at once whether its instance is still open.
        let batching = net.set_batching(false);
        let mut moved = false;
        for route in std::mem::take(&mut self.backlogged) {
            while let Some(stranded) = net.routes[route].backlog.pop_front() {
                if let Some(stranded) = self.resend_one(net, calls, server, stranded) {
                    net.routes[route].backlog.push_front(stranded);
                    self.backlogged.push(route);
                    break;
                }
                moved = true;
            }
        }
        net.set_batching(batching);
        moved
    }

    /// Gives the request back if it must wait.
    fn resend_one(
        &mut self,
        net: &mut Net,
        calls: &mut Calls,
        server: &Server,
        stranded: Stranded,
    ) -> Option<Stranded> {
        let Unstarted { ticket, parcel } = &stranded.request;
        let slot = calls.by_id(ticket.call).filter(|_| ticket.kind != kind::SEND);
        let blocks = slot.map_or(Blocks::NONE, |slot| slot.blocks);
        let own = |id| !server.is_blocked(id, blocks);
        let sent = if ticket.moves >= MAX_MOVES {
            Err(Error::new(ErrorKind::NoService, "every instance sent it back").into())
        } else {
            net.ready(ticket.route)
                .and_then(|()| dispatch::send(net, *ticket, &parcel.message(), &own))
        };
        match sent {
            Ok(placed) if ticket.kind != kind::SEND => {
                calls.by_id(ticket.call)?.place = Place::Link(placed);
                self.placed(net, ticket.route, placed);
            }
            Ok(_) => {}
            Err(Stall::Failed(error)) => self.fail(net, calls, &stranded, error),
            Err(_) => return Some(stranded),
        }
        None
    }

    fn fail(&mut self, net: &Net, calls: &mut Calls, stranded: &Stranded, mut error: Error) {
        let ticket = stranded.request.ticket;
        let service = net.routes[ticket.route].name();
        if let (Some(cause), ErrorKind::NoService | ErrorKind::NoSupervisor) =
            (&stranded.cause, error.kind())
        {
            let message =
                format!("no other instance of {service:?} took over: {}", cause.message());
            error = Error::new(cause.kind(), message);
        }
        if ticket.kind == kind::SEND {
            return self.lose(error);
        }
        if calls.by_id(ticket.call).is_some_and(|slot| slot.was_forwarded()) {
            error = error.with_outcome(Outcome::Unknown);
        }
        calls.conclude(ticket.call, Err(error));
        calls.landed(ticket.call);
    }

    /// Counts a one-way request that will never be started.
    pub fn lose(&mut self, error: Error) {
        self.lost = Some(match self.lost.take() {
            None => {
                tracing::warn!("one-way requests are being lost: {error}");
                (1, error)
            }
            // The doubt about one must not pass for certainty about all.
            Some((count, doubt)) if doubt.outcome() == Outcome::Unknown => (count + 1, doubt),
            Some((count, _)) => (count + 1, error),
        });
    }

    /// Moves calls that are stuck behind a slow one to instances that are idle. One-way requests
    /// stay, since nothing but their order tells a service how they relate.
    pub fn rebalance(&mut self, net: &mut Net, calls: &mut Calls, server: &Server, now: u64) {
        let earlier = std::mem::take(&mut self.oldest);
        let links = net.links.opened().map(|(_, id)| id).filter(|&id| net.links[id].users > 0);
        for id in links.collect::<Vec<_>>() {
            let mut opener = net.links.activate(id).opener();
            opener.waiting();
            let movable = |&(_, ticket): &(u64, crate::link::Ticket)| {
                ticket.kind != kind::SEND && net.routes[ticket.route].hops.len() > 1
            };
            let waiting: Vec<_> = opener.tickets().filter(movable).collect();
            let Some(&(oldest, _)) = waiting.first() else { continue };
            self.oldest.insert(id, oldest);
            if earlier.get(&id) != Some(&oldest) && !opener.is_busy() {
                continue;
            }
            let mut idle = HashMap::default();
            for &(position, ticket) in &waiting[..waiting.len().div_ceil(2)] {
                if *idle.entry(ticket.route).or_insert_with(|| has_idle_instance(net, ticket.route))
                    && let Some(request) = net.links[id].opener().take_back(position)
                {
                    self.strand(net, calls, id, request, None);
                    self.interval = MIN_INTERVAL / 2;
                }
            }
            self.resend(net, calls, server);
        }
        self.interval = (2 * self.interval).min(MAX_INTERVAL);
        self.rebalance_at = if self.oldest.is_empty() { NEVER } else { now + self.interval };
    }
}

fn has_idle_instance(net: &mut Net, route: RouteId) -> bool {
    net.routes[route].hops.iter().any(|hop| {
        let mut opener = net.links.activate(hop.link).opener();
        !opener.is_busy() && opener.waiting() == 0
    })
}
