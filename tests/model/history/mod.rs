//! The model: a record of what every endpoint has done and seen, and the checks on it.
//!
//! It predicts no schedule. Each thing that an endpoint observes is checked against the record as it
//! is reported, and [`progress`] checks what must have happened whenever all are asleep. This file
//! has the members of the bus and their services.

mod fairness;
mod one_way;
mod outcomes;
mod pieces;
mod posts;
mod progress;
mod requests;
mod transactions;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Arguments;
use std::sync::{Mutex, MutexGuard, OnceLock};

use ringbus::supervisor::Limits;
use ringbus::{Body, ClientId, ErrorKind, Result};

pub use self::fairness::Work;
pub use self::pieces::Direction;
use self::posts::{Inbox, Post};
pub use self::posts::{InboxId, Terms};
use self::requests::Request;
pub use self::requests::{Collection, Kind};
use crate::body::Label;
use crate::scheduler::{self, MILLISECOND};
use crate::steps::{Front, SERVICES, Service, Slot, Wait};
use crate::verdict::{self, require};

/// How many received bodies are kept, to see that they never change.
const KEPT: usize = 12;

/// An index into the members. One that leaves and one that takes its slot have different ones.
pub type Who = usize;
/// An index into the requests, or the posts.
pub type Id = usize;
/// A place in the order of everything that is recorded.
type Stamp = u64;
const NOT_YET: Stamp = Stamp::MAX;

/// The life of something that takes a while to begin and to end, during which others may or may
/// not see it.
#[derive(Debug, Clone, Copy)]
struct Span {
    opening: Stamp,
    open: Stamp,
    closing: Stamp,
    /// Set once all are asleep, and so the supervisor has told everyone.
    closed: Stamp,
    has_ended: bool,
}

impl Span {
    fn new(opening: Stamp) -> Self {
        Self { opening, open: NOT_YET, closing: NOT_YET, closed: NOT_YET, has_ended: false }
    }

    /// Whether it has certainly held from `since` until now.
    fn has_held(&self, since: Stamp) -> bool {
        self.open < since && self.closing == NOT_YET
    }

    /// Whether it may have held at some moment between the two.
    fn may_have_held(&self, since: Stamp, until: Stamp) -> bool {
        self.opening < until && self.closed > since
    }

    /// Whether its end may have affected something that began at `since`.
    fn may_have_ended(&self, since: Stamp) -> bool {
        self.closing != NOT_YET && self.closed > since
    }

    fn close(&mut self, stamp: Stamp) {
        self.closing = self.closing.min(stamp);
    }

    fn end(&mut self, stamp: Stamp) {
        self.close(stamp);
        self.has_ended = true;
    }
}

/// An operation that a blocking endpoint is in.
#[derive(Debug, Clone, Copy, Default)]
pub struct Doing {
    /// When it must have given up.
    pub until: Option<u64>,
    /// The call that it waits for.
    pub awaits: Option<Id>,
}

#[derive(Debug)]
pub struct Member {
    pub slot: Slot,
    pub front: Front,
    pub serves_while_waiting: bool,
    pub client: Option<ClientId>,
    pub frozen: bool,
    pub doing: Option<Doing>,
    /// The handlers and callbacks that it is in.
    pub handlers: usize,
    /// When each of the earlier ones returned.
    returned_at: Vec<Stamp>,
    /// How much it has served or collected that came from others.
    pub obtained: u64,
    pub asked_to_stop: bool,
    /// Whether a drain is under way, and whether one ever was.
    pub draining: bool,
    pub has_drained: bool,
    /// Whether it has received something from itself.
    has_own_link: bool,
    span: Span,
    losses: one_way::Losses,
    turns: fairness::Turns,
}

impl Member {
    pub fn is_present(&self) -> bool {
        self.span.open != NOT_YET && self.span.closing == NOT_YET
    }

    pub fn is_tokio(&self) -> bool {
        matches!(self.front, Front::Tokio { .. })
    }

    /// Whether it is in its loop, with nothing to keep it from whatever comes.
    pub fn is_attentive(&self) -> bool {
        let is_free = self.doing.is_none() && (self.handlers == 0 || self.is_tokio());
        self.is_present() && !self.frozen && is_free
    }
}

#[derive(Debug)]
struct Offer {
    who: Who,
    service: Service,
    /// Whether its handlers start in the order of their requests.
    is_serial: bool,
    span: Span,
}

#[derive(Debug, Default)]
pub struct History {
    limits: Limits,
    stamp: Stamp,
    /// How many handlers have been started.
    pub started: u64,
    pub members: Vec<Member>,
    offers: Vec<Offer>,
    requests: Vec<Request>,
    /// The requests of which something is still expected.
    open: BTreeSet<Id>,
    posts: Vec<Post>,
    inboxes: Vec<Inbox>,
    /// The times without a supervisor that knows the whole bus.
    outages: Vec<Span>,
    /// Since when each service has been paused.
    paused: BTreeMap<Service, Stamp>,
    resumed_at: Stamp,
    kept: VecDeque<(Body, Vec<Label>)>,
}

static HISTORY: OnceLock<Mutex<History>> = OnceLock::new();

pub fn begin(limits: Limits) {
    HISTORY.set(Mutex::new(History { limits, ..History::default() })).unwrap();
}

/// The lock must not be held while an endpoint is used, since another thread may then run.
pub fn history() -> MutexGuard<'static, History> {
    HISTORY.get().unwrap().try_lock().expect("only one thread runs, and it holds no lock")
}

/// When a wait that begins now gives up.
pub fn end_of(wait: Wait) -> Option<u64> {
    match wait {
        Wait::For(millis) => Some(scheduler::now() + millis * MILLISECOND),
        Wait::Try | Wait::Forever => None,
    }
}

fn has_passed(time: Option<u64>) -> bool {
    time.is_some_and(|time| scheduler::now() >= time)
}

impl History {
    /// Puts an event in the order, and in the trace.
    pub fn note(&mut self, who: Option<Who>, what: Arguments<'_>) -> Stamp {
        scheduler::note_progress();
        match who {
            Some(who) => verdict::trace(scheduler::now(), format_args!("  e{who} {what}")),
            None => verdict::trace(scheduler::now(), what),
        }
        self.stamp += 1;
        self.stamp
    }

    pub fn joining(&mut self, slot: Slot, front: Front, serves_while_waiting: bool) -> Who {
        let who = self.members.len();
        let span = Span::new(self.note(Some(who), format_args!("joins in slot {slot}")));
        self.members.push(Member {
            slot,
            front,
            serves_while_waiting,
            client: None,
            frozen: false,
            doing: None,
            handlers: 0,
            returned_at: Vec::new(),
            obtained: 0,
            asked_to_stop: false,
            draining: false,
            has_drained: false,
            has_own_link: false,
            span,
            losses: Default::default(),
            turns: Default::default(),
        });
        who
    }

    pub fn joined(&mut self, who: Who, client: ClientId) {
        self.members[who].span.open = self.note(Some(who), format_args!("is {client}"));
        self.members[who].client = Some(client);
    }

    fn spans_of(&mut self, who: Who) -> impl Iterator<Item = &mut Span> {
        let offers = self.offers.iter_mut().filter(move |offer| offer.who == who);
        let inboxes = self.inboxes.iter_mut().filter(move |inbox| inbox.who == who);
        let names = offers.map(|offer| &mut offer.span).chain(inboxes.map(|inbox| &mut inbox.span));
        names.chain([&mut self.members[who].span])
    }

    pub fn leaving(&mut self, who: Who) {
        let stamp = self.note(Some(who), format_args!("is leaving"));
        self.spans_of(who).for_each(|span| span.close(stamp));
    }

    pub fn left(&mut self, who: Who) {
        let stamp = self.note(Some(who), format_args!("has left"));
        self.spans_of(who).for_each(|span| span.end(stamp));
    }

    /// Everyone is asleep, so whatever has ended is known to have.
    pub fn settled(&mut self) {
        self.stamp += 1;
        let stamp = self.stamp;
        for who in 0..self.members.len() {
            let ended = self.spans_of(who).filter(|span| span.has_ended);
            ended.for_each(|span| span.closed = span.closed.min(stamp));
        }
    }

    pub fn offers(&self, who: Who, service: Service) -> bool {
        self.offers_of(service).any(|offer| offer.who == who && offer.span.closing == NOT_YET)
    }

    fn offers_of(&self, service: Service) -> impl Iterator<Item = &Offer> {
        self.offers.iter().filter(move |offer| offer.service == service)
    }

    /// Whether one instance has certainly offered `service` from `since` until now.
    fn has_been_offered(&self, service: Service, since: Stamp) -> bool {
        !self.had_outage(since) && self.offers_of(service).any(|offer| offer.span.has_held(since))
    }

    /// Returns the offer's number.
    pub fn advertising(&mut self, who: Who, service: Service, is_serial: bool) -> usize {
        let stamp = self.note(Some(who), format_args!("advertises {}", SERVICES[service]));
        let mut span = Span::new(stamp);
        match self.members[who] {
            // `run` drains only after its handler has returned, and until then a service can be added.
            Member { draining: true, .. } => span.close(stamp),
            Member { has_drained: true, .. } => span.end(stamp),
            _ => {}
        }
        self.offers.push(Offer { who, service, is_serial, span });
        self.offers.len() - 1
    }

    pub fn advertised(&mut self, offer: usize, result: &Result<()>) {
        let Offer { who, span, .. } = self.offers[offer];
        let stamp = self.registered(who, span.opening, result);
        let span = &mut self.offers[offer].span;
        if result.is_ok() { span.open = stamp } else { span.end(stamp) }
    }

    /// Checks the result of adding a name, which began at `since`.
    pub fn registered(&mut self, who: Who, since: Stamp, result: &Result<()>) -> Stamp {
        let stamp = self.note(Some(who), format_args!("has added a name: {result:?}"));
        let Err(error) = result else { return stamp };
        let has_cause = match error.kind() {
            ErrorKind::Invalid => self.members[who].has_drained || !self.members[who].is_present(),
            ErrorKind::NoSupervisor | ErrorKind::TimedOut => {
                self.had_outage(since) || self.was_held_up(who, since)
            }
            // A withdrawn service stays while a link that may hold requests for it cannot be read.
            ErrorKind::Limit if scheduler::injected() > 0 => true,
            ErrorKind::Limit => self.names_of(who, since) >= self.limits.max_names,
            ErrorKind::System => scheduler::injected() > 0,
            _ => false,
        };
        require!(has_cause, "names", "e{who} cannot add a name, for no reason: {error:?}");
        stamp
    }

    /// The most names that can count against `max_names`. A withdrawn service may still, for the
    /// requests that wait for it. Nothing ever waits for those that a handler adds and withdraws.
    fn names_of(&self, who: Who, since: Stamp) -> usize {
        let offers = self.offers.iter().filter(|offer| offer.who == who).count();
        let inboxes = self.inboxes.iter().filter(|it| it.who == who && it.span.closed == NOT_YET);
        // Its service for operations, and one name for each handler that has run meanwhile.
        let Member { handlers, returned_at, .. } = &self.members[who];
        let returned = returned_at.iter().rev().take_while(|&&stamp| stamp >= since).count();
        offers + inboxes.count() + 1 + handlers + returned
    }

    /// Returns the offer's number.
    pub fn withdrawing(&mut self, who: Who, service: Service) -> Option<usize> {
        let is_it =
            |it: &Offer| (it.who, it.service) == (who, service) && it.span.has_held(NOT_YET);
        let offer = self.offers.iter().position(is_it)?;
        let stamp = self.note(Some(who), format_args!("withdraws {}", SERVICES[service]));
        self.offers[offer].span.close(stamp);
        Some(offer)
    }

    pub fn withdrawn(&mut self, offer: usize, result: &Result<()>) {
        let who = self.offers[offer].who;
        let stamp = self.note(Some(who), format_args!("has withdrawn: {result:?}"));
        let may_fail = self.members[who].has_drained || !self.members[who].is_present();
        require!(result.is_ok() || may_fail, "names", "e{who} cannot withdraw: {result:?}");
        self.offers[offer].span.end(stamp);
    }

    /// It is about to be asked to stop, on which `run` drains by itself.
    pub fn stopping(&mut self, who: Who) {
        let member = &mut self.members[who];
        let is_news = !std::mem::replace(&mut member.asked_to_stop, true);
        if is_news && (member.front == Front::Run || member.is_tokio()) {
            self.draining(who);
        }
    }

    /// Whether it is free, and none of its own requests or posts can be on a new link to itself.
    pub fn only_sends(&self, who: Who) -> bool {
        let receives = self.offers.iter().any(|it| it.who == who && it.span.closed == NOT_YET)
            || self.inboxes.iter().any(|it| it.who == who && it.span.closed == NOT_YET);
        self.members[who].is_attentive() && (!receives || self.members[who].has_own_link)
    }

    /// Whether it is a blocking endpoint that has nothing in hand.
    pub fn sleeps_in_its_loop(&self, who: Who) -> bool {
        let member = &self.members[who];
        member.is_attentive() && !member.is_tokio() && !member.draining
    }

    pub fn draining(&mut self, who: Who) {
        let stamp = self.note(Some(who), format_args!("drains"));
        (self.members[who].draining, self.members[who].has_drained) = (true, true);
        let offers = self.offers.iter_mut().filter(|offer| offer.who == who);
        offers.for_each(|offer| offer.span.close(stamp));
    }

    pub fn drained(&mut self, who: Who, result: &Result<()>) {
        let stamp = self.note(Some(who), format_args!("has drained: {result:?}"));
        self.members[who].draining = false;
        let offers = self.offers.iter_mut().filter(|offer| offer.who == who);
        offers.for_each(|offer| offer.span.end(stamp));
        match result {
            Ok(()) => self.check_nothing_is_owed(who),
            Err(error) => {
                let has_cause =
                    error.kind() == ErrorKind::TimedOut || !self.members[who].is_present();
                require!(has_cause, "outcomes", "e{who} cannot drain: {error:?}");
            }
        }
    }

    /// Checks the result of `wait_for_service`, which began at `since`.
    pub fn awaited(&mut self, who: Who, service: Service, since: Stamp, result: &Result<()>) {
        let stamp = self.note(Some(who), format_args!("looked for s{service}: {result:?}"));
        // The calls to a paused service wait, even while it has no instance.
        let may_exist = self.paused.contains_key(&service)
            || self.resumed_at > since
            || self.offers_of(service).any(|it| it.span.may_have_held(since, stamp));
        let may_lack = !self.has_been_offered(service, since)
            || !self.members[who].is_present()
            || result.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut)
            || scheduler::injected() > 0;
        let is_true = if result.is_ok() { may_exist || self.had_outage(0) } else { may_lack };
        require!(is_true, "outcomes", "e{who} is wrongly told of s{service}: {result:?}");
    }

    pub fn set_frozen(&mut self, who: Who, frozen: bool) {
        self.members[who].frozen = frozen;
        self.members[who].turns.held_up_at = self.stamp;
    }

    /// Whether it has been frozen since then, so that any of its timeouts may have passed.
    fn was_held_up(&self, who: Who, since: Stamp) -> bool {
        self.members[who].turns.held_up_at >= since
    }

    pub fn set_paused(&mut self, service: Service, paused: bool) {
        let stamp = self.note(None, format_args!("  s{service} is paused: {paused}"));
        if paused {
            self.paused.entry(service).or_insert(stamp);
        } else {
            self.paused.remove(&service);
            self.resumed_at = stamp;
        }
    }

    pub fn outage_begins(&mut self) {
        // Links that the supervisor holds for a receiver that is short end with it, as do counts of drops.
        if scheduler::injected() > 0 {
            self.inboxes.iter_mut().for_each(posts::Inbox::forgive);
        }
        let stamp = self.note(None, format_args!("  the supervisor stops"));
        self.outages.push(Span::new(stamp));
    }

    pub fn outage_ends(&mut self) {
        let stamp = self.note(None, format_args!("  the new supervisor knows the bus"));
        self.outages.iter_mut().for_each(|outage| outage.closed = outage.closed.min(stamp));
    }

    fn had_outage(&self, since: Stamp) -> bool {
        self.outages.iter().any(|outage| outage.closed > since)
    }

    pub fn count_outages(&self) -> usize {
        self.outages.len()
    }

    pub fn is_in_outage(&self) -> bool {
        self.had_outage(self.stamp)
    }

    /// Checks a body that has been received, keeps some, and returns its labels.
    fn take_body(&mut self, body: &Body) -> Vec<Label> {
        let labels = Label::all(body);
        // A stream that was collected whole has the headers of its end.
        let (sent, got) = (labels.last().and_then(|last| last.header()), body.headers());
        let is_right = got.iter().eq(sent.iter().map(|(name, value)| (*name, &**value)));
        require!(is_right, "bodies", "{labels:?} has the headers {got:?}");
        if body.is_in_place() || self.stamp.is_multiple_of(64) {
            self.kept.push_back((body.clone(), labels.clone()));
        }
        if self.kept.len() > KEPT {
            self.check_bodies();
            self.kept.pop_front();
        }
        labels
    }

    pub fn check_bodies(&self) {
        for (body, labels) in &self.kept {
            let now = Label::all(body);
            require!(now == *labels, "bodies", "a body that was {labels:?} has become {now:?}");
        }
    }

    pub fn drop_bodies(&mut self) {
        self.check_bodies();
        self.kept.clear();
    }
}
