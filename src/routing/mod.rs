//! The bus as one endpoint sees it: its supervisor, its links, and the routes that join the two.
//! The messaging patterns sit on this, and not on each other.

mod admission;
mod affinity;
pub(crate) mod control;
mod dispatch;
pub(crate) mod routes;
mod subscribers;

use foldhash::{HashMap, HashSet};
use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::fork::Fd;

use self::admission::Admission;
use self::control::Control;
pub(crate) use self::dispatch::Placed;
use self::routes::{Freshness, NO_LINK, Recipient, RouteId, Routes, To};
use self::subscribers::Subscribers;
use crate::error::{Error, ErrorKind, Refusal, Result};
use crate::hint::rarely;
use crate::identity::ClientId;
use crate::link::{Link, LinkId, Links};
use crate::name;
use crate::policy::Action;
use crate::protocol::{
    Address, Change, FromSupervisor, Grant, Role, Standing, Target, ToSupervisor,
};
use crate::stall::{Attempt, Backpressure, Stall};
use crate::wire::Capabilities;

/// How long calls wait for a slow supervisor before they use the route that it last gave.
const GRACE: u64 = 100_000_000;
/// How long a service's route is used although some of its instances could not be linked to.
const RELINK_AFTER: u64 = 1_000_000_000;
/// How long a reliable message waits for a supervisor to be replaced, if it needs one for a link.
pub(crate) const AWAIT_SUCCESSOR: u64 = 5_000_000_000;
/// How long after the end of a wait its timer may still wake the endpoint.
const LAST_RECHECK: u64 = 1_000_000_000;
/// How often in a row to ask again when the supervisor names only instances that have closed.
const MAX_DOUBTS: u8 = 16;
/// The supervisor's messages that are read before links get a turn.
const CONTROL_BUDGET: usize = 256;

#[derive(Debug)]
pub(crate) struct Router {
    // First, so that the supervisor hears of this endpoint's end before its peers ask again.
    pub control: Control,
    pub links: Links,
    pub routes: Routes,
    pub subscribers: Subscribers,
    pub admission: Admission,
    /// By flow, the drops that the supervisor has reported, and that the inbox has yet to count.
    pub reported_drops: Vec<(u32, u64)>,
    /// The opened links that the supervisor holds for their acceptors, and whose calls have yet to be moved.
    pub newly_held: Vec<ClientId>,
    /// When a stalled operation should be tried again although nothing has happened.
    pub recheck_at: u64,
    relink_at: u64,
    /// When the supervisor was first found to have said more than can be read yet.
    behind_since: Option<u64>,
    /// Why links that the next answer needs could not be made, and what their acceptors understand.
    failures: HashMap<ClientId, (Error, Capabilities)>,
    /// The supervisor has asked this endpoint to drain and leave.
    pub drain_requested: bool,
}

impl Router {
    pub fn new(control: Control, links: Links) -> Self {
        Self {
            control,
            links,
            routes: Routes::default(),
            subscribers: Subscribers::default(),
            admission: Admission::default(),
            reported_drops: Vec::new(),
            newly_held: Vec::new(),
            recheck_at: NEVER,
            relink_at: NEVER,
            behind_since: None,
            failures: HashMap::default(),
            drain_requested: false,
        }
    }

    /// The route to `to`, once it is fit to use.
    #[inline(always)]
    pub fn route(&mut self, to: To<'_>) -> Attempt<RouteId> {
        let id = self.find_route(to)?;
        self.ready(id).map(|()| id)
    }

    #[inline(always)]
    pub fn find_route(&mut self, to: To<'_>) -> Result<RouteId> {
        match self.routes.find(to) {
            Some(id) => Ok(id),
            None => rarely(move || self.add_route(to)),
        }
    }

    fn add_route(&mut self, to: To<'_>) -> Result<RouteId> {
        match to {
            To::Service(service) => name::check("service", service)?,
            To::Event(event) => name::check_event(event)?,
            To::Clients(Some(client)) => name::check("client", client)?,
            To::Client(_) | To::Clients(None) => {}
        }
        Ok(self.routes.add(to))
    }

    #[inline(always)]
    pub fn ready(&mut self, id: RouteId) -> Attempt<()> {
        if self.is_ready(id) { Ok(()) } else { self.make_ready(id) }
    }

    #[inline(always)]
    fn is_ready(&self, id: RouteId) -> bool {
        let route = &self.routes[id];
        let usable =
            route.freshness == Freshness::Fresh && route.known && !route.recipients.is_empty();
        usable && !self.control.has_unread()
    }

    #[inline(never)]
    fn make_ready(&mut self, id: RouteId) -> Attempt<()> {
        self.dial_if_needed(id);
        let route = &self.routes[id];
        let is_service = matches!(route.address, Address::Service(_));
        let is_for_one = is_service || matches!(route.address, Address::Client(_));
        let has_recipients = !route.recipients.is_empty();
        if let Some(absence) = self.control.absence() {
            let usable = has_recipients || (route.known && !is_for_one && route.refusal.is_none());
            return if usable { Ok(()) } else { Err(absence.clone().into()) };
        }
        if route.freshness == Freshness::Stale {
            self.ask(id);
        }
        let route = &mut self.routes[id];
        let waiting_since = match route.freshness {
            Freshness::Asked(time) => Some(time),
            _ if self.control.has_unread() => {
                Some(*self.behind_since.get_or_insert_with(clock::now))
            }
            _ => None,
        };
        if let Some(since) = waiting_since {
            // An event cannot use an old route: a subscriber may have been promised it.
            if is_service && has_recipients {
                if clock::now() >= since + GRACE {
                    return Ok(());
                }
                self.recheck_at = self.recheck_at.min(since + GRACE);
            }
            return Err(Stall::Supervisor);
        }
        let settling = route.standing == Standing::Settling && route.refusal.is_none();
        if settling && if is_for_one { !has_recipients } else { !route.known } {
            return Err(Stall::Supervisor);
        }
        if route.standing == Standing::Starting && route.refusal.is_none() && !has_recipients {
            return Err(Backpressure::Starting.into());
        }
        let paused = route.standing == Standing::Paused;
        // A notice to a client that cannot be linked to may still be dropped and counted.
        let has_receiver = !is_service && !route.unreached.is_empty();
        if route.refusal.is_none() && (has_recipients || has_receiver || !is_for_one || paused) {
            return Ok(());
        }
        // The supervisor that said so may have been replaced while this endpoint was not looking.
        if self.control.has_hung_up() {
            return Err(Stall::Supervisor);
        }
        if !route.unreached.is_empty() {
            route.outdate();
        }
        Err(route.refusal.clone().unwrap_or_else(|| route.dead_end()).into())
    }

    fn dial_if_needed(&mut self, id: RouteId) {
        let route = &self.routes[id];
        let sends_to_none = route.known && route.is_event();
        if route.recipients.is_empty() && !sends_to_none && self.control.is_worth_dialling() {
            self.dial();
        }
    }

    fn ask(&mut self, id: RouteId) {
        let route = &self.routes[id];
        if route.is_event() && !route.known && route.recipients.is_empty() {
            self.routes[id].recipients = self.linked_recipients_of(route.name());
        }
        let route = &mut self.routes[id];
        route.freshness = Freshness::Asked(clock::now());
        self.control.send(&ToSupervisor::Resolve { route: id, address: route.address.clone() });
    }

    fn dial(&mut self) {
        let opened = self.links.opened().map(|(peer, _)| peer);
        if self.control.dial(opened, self.links.count_accepted()) {
            self.routes.iter_mut().for_each(|route| route.freshness = Freshness::Stale);
            self.subscribers.start_afresh();
        }
    }

    /// Makes a change to the registry, and returns the number of its answer.
    pub fn change(&mut self, change: Change) -> u32 {
        if self.control.is_worth_dialling() {
            self.dial();
        }
        self.control.change(change)
    }

    /// Makes a change whose answer does not matter.
    pub fn change_without_answer(&mut self, change: Change) {
        let number = self.control.change(change);
        self.control.forget(number);
    }

    /// Reads what the supervisor has said. Returns whether there was anything.
    pub fn read_control(&mut self) -> bool {
        for count in 0..CONTROL_BUDGET {
            match self.control.receive() {
                Ok(Some((message, fd))) => self.obey(message, fd),
                Ok(None) => {
                    self.publish_shortage();
                    return count > 0;
                }
                Err(why) => {
                    self.control.lose(why);
                    self.admission.forget_held();
                    if self.control.is_worth_dialling() {
                        self.dial();
                    }
                }
            }
            if !self.control.has_unread() {
                self.behind_since = None;
            }
        }
        true
    }

    fn obey(&mut self, message: FromSupervisor, fd: Option<Fd>) {
        match message {
            FromSupervisor::Link { peer, role, terms } => self.link(fd, peer, role, terms),
            FromSupervisor::NoLink(peer, refusal, capabilities) => match self.links.to(peer) {
                Some(link) => {
                    self.links[link].mark_held(refusal.into());
                    self.newly_held.push(peer);
                }
                None => _ = self.failures.insert(peer, (refusal.into(), capabilities)),
            },
            FromSupervisor::NoneHeld { returned } => self.admission.none_held(returned),
            FromSupervisor::Route { route, answer } => self.answered(route, answer),
            FromSupervisor::Stale { route } => self.outdated(route),
            FromSupervisor::Drain => self.drain_requested = true,
            FromSupervisor::Subscriptions { subscribers, settling } => {
                self.listed(subscribers, settling)
            }
            FromSupervisor::Subscribed(subscriber) => self.subscribed(subscriber),
            FromSupervisor::Unsubscribed(peer, flow) => self.subscribers.unsubscribed((peer, flow)),
            FromSupervisor::SubscriptionsStale => self.subscribers.outdate(),
            FromSupervisor::Reached(peer, present) => self.reached(peer, present),
            FromSupervisor::Dropped(counts) => {
                self.reported_drops.extend(counts);
                self.control.send(&ToSupervisor::DropsSeen);
            }
            _ => {}
        }
    }

    fn answered(&mut self, id: RouteId, answer: Result<Grant, Refusal>) {
        let failures = std::mem::take(&mut self.failures);
        let Some(route) = self.routes.get_mut(id) else { return };
        let earlier = std::mem::take(&mut route.recipients);
        route.freshness = Freshness::Fresh;
        route.unreached.clear();
        route.refusal = answer.as_ref().err().cloned().map(Into::into);
        let Ok(Grant { targets, standing, window, max_message }) = answer else { return };
        (route.standing, route.window, route.max_message) = (standing, window, max_message);
        route.known |= standing != Standing::Settling;
        let (supervisor, is_service) =
            (self.control.supervisor, matches!(route.address, Address::Service(_)));
        let mut closed = false;
        for Target { peer, id, lossy, service } in targets {
            let (link, service) = (self.links.to(peer), service.map(Into::into));
            let failure = failures.get(&peer).cloned();
            let capabilities = failure.as_ref().map_or_else(Capabilities::default, |it| it.1);
            let recipient = Recipient {
                link: link.unwrap_or(NO_LINK),
                peer,
                id,
                lossy,
                service,
                supervisor,
                capabilities,
            };
            match (link, failure) {
                (Some(link), _) if is_service && self.links[link].opener().is_closed() => {
                    closed = true;
                    // If it was closed for a reason, that says more than that no instance is left.
                    let cause = Some(self.links[link].cause());
                    let cause = cause.filter(|it| it.kind() != ErrorKind::PeerDied);
                    route.unreached.extend(cause.map(|it| (recipient, it)));
                }
                (Some(link), _) if is_service && self.links[link].why_held().is_some() => {
                    route.unreached.extend(self.links[link].why_held().map(|it| (recipient, it)))
                }
                (Some(_), _) => route.recipients.push(recipient),
                (None, Some((error, _))) => route.unreached.push((recipient, error)),
                // The link ended while the question was on its way.
                (None, None) => route.freshness = Freshness::Stale,
            }
        }
        // The supervisor has yet to hear of that end, and may then know of a successor.
        route.doubts = if closed && route.recipients.is_empty() { route.doubts + 1 } else { 0 };
        if route.doubts > MAX_DOUBTS {
            route.doubts = 0;
        } else if route.doubts > 0 {
            route.freshness = Freshness::Stale;
        }
        // A peer that is busy or stopped may not have come back to a new supervisor yet.
        let named: HashSet<_> = route.recipients.iter().map(|recipient| recipient.peer).collect();
        let policy = &self.control.policy;
        let allowed = |recipient: &Recipient| match &route.address {
            Address::Service(name) => {
                policy.may(&self.links[recipient.link].peer, Action::Advertise, name)
            }
            Address::Event(name) => {
                let service = recipient.service.as_deref();
                policy.may_receive(&self.links[recipient.link].peer, name, service)
            }
            _ => policy.may_connect(&self.links[recipient.link].peer),
        };
        let absent = |recipient: &&Recipient| {
            recipient.supervisor != supervisor
                && !named.contains(&recipient.peer)
                && allowed(recipient).is_ok()
        };
        route.recipients.extend(earlier.iter().filter(absent).cloned().collect::<Vec<_>>());
        // Callers start at different instances, and each then stays with its own.
        let stay = earlier.get(route.favourite).and_then(|old| {
            route.recipients.iter().position(|recipient| recipient.peer == old.peer)
        });
        route.favourite =
            stay.unwrap_or(scatter(self.control.me.id) % route.recipients.len().max(1));
        if !route.unreached.is_empty() {
            self.relink_at = self.relink_at.min(clock::now() + RELINK_AFTER);
        }
    }

    fn outdated(&mut self, id: RouteId) {
        let Some(route) = self.routes.get_mut(id) else { return };
        route.outdate();
        if route.freshness != Freshness::Stale {
            return;
        }
        match route.address {
            // The client has probably gone, and its id will never be used again.
            Address::Client(_) => self.control.send(&ToSupervisor::Forget(self.routes.remove(id))),
            // Requests that are waiting could go to an instance that has just come.
            Address::Service(_)
                if route
                    .recipients
                    .iter()
                    .any(|recipient| self.links[recipient.link].calls > 0) =>
            {
                self.ask(id)
            }
            _ => {}
        }
    }

    /// Removes a link that has ended, and every recipient on it.
    pub fn remove_link(&mut self, id: LinkId) -> Link {
        let link = self.links.remove(id);
        self.admission.retry_now();
        if link.role == Role::Opener {
            self.control.send(&ToSupervisor::Closed(link.peer.id));
            self.subscribers.link_ended(&link, self.control.supervisor);
            self.routes
                .iter_mut()
                .for_each(|route| route.drop_recipients(|recipient| recipient.link == id));
        }
        link
    }

    /// Something has happened that may end a wait. A long wait sets its next recheck far ahead, which
    /// would then wake an endpoint that has long been idle. A wait that goes on sets it again.
    pub fn hasten_recheck(&mut self) {
        if self.recheck_at != NEVER {
            self.recheck_at = self.recheck_at.min(clock::coarse() + LAST_RECHECK);
        }
    }

    pub fn next_timer(&self) -> u64 {
        let Self { control, links, admission, .. } = self;
        let retries = control.retry_at.min(control.unblock_at).min(admission.retry_at);
        retries.min(self.recheck_at).min(self.relink_at).min(links.trim_at).min(links.resume_at)
    }

    pub fn run_timers(&mut self, now: u64) {
        if now >= self.recheck_at {
            self.recheck_at = NEVER;
        }
        if now >= self.relink_at {
            self.relink_at = NEVER;
            self.routes
                .iter_mut()
                .filter(|route| !route.unreached.is_empty())
                .for_each(|route| route.outdate());
        }
        if now >= self.admission.retry_at {
            self.retry_held_link(now);
        }
        if now >= self.links.resume_at {
            self.links.resume();
        }
        if now >= self.control.unblock_at {
            self.control.unblock();
        }
        self.publish_shortage();
        if now >= self.control.retry_at {
            self.dial();
        }
    }
}

/// Ids follow the clock, so their low bits alone would be a poor spread.
fn scatter(client: ClientId) -> usize {
    (client.serial.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as usize
}
