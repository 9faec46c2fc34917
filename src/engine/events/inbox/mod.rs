//! The notices and events that have come and have not been taken.

mod arrival;
mod sources;

use std::collections::VecDeque;
use std::task::Waker;

use self::sources::{Amount, SourceId, Sources};
use crate::engine::map::HashMap;
use crate::error::{Error, Result};
use crate::link::LinkId;
use crate::message::{Filter, Notice, NoticeKind, Subscription};
use crate::name;
use crate::notices::{Group, Notices, Run};
use crate::protocol::{BROADCAST_FLOW, DIRECT_FLOW, FIRST_SUBSCRIPTION};
use crate::received::Body;
use crate::retained::{Seen, Snapshot};
use crate::routing::Router;

const NOTICE_FLOWS: [u32; 2] = [DIRECT_FLOW, BROADCAST_FLOW];

#[derive(Debug)]
enum Waiting {
    /// With its sequence number.
    One(Body, u64),
    Run(Run),
    /// A snapshot, and the older live events that it lacks. These have no source, and cost no credit.
    Retained(VecDeque<Notice>),
}

/// Notices of one flow that came together.
#[derive(Debug)]
struct Arrival {
    /// Its place in the order of arrival.
    serial: u64,
    source: SourceId,
    /// What has not been taken of it.
    left: Amount,
    waiting: Waiting,
}

/// One subscription, or one kind of notice.
#[derive(Debug, Default)]
struct Flow {
    pattern: String,
    /// Whether the pattern has no wildcard, and so is itself the name of an event.
    is_exact: bool,
    queue: VecDeque<Arrival>,
    /// The serial that is kept for its retained values.
    first_serial: u64,
    /// The live events that those have made repeats.
    seen: Seen,
    /// What senders have dropped, except those that count it on a link that is open.
    dropped: u64,
    waker: Option<Waker>,
}

#[derive(Debug)]
pub(in crate::engine) struct Inbox {
    flows: HashMap<u32, Flow>,
    /// The flow and the serial of each arrival of events, oldest first, among some that have been taken.
    events: VecDeque<(u32, u64)>,
    sources: Sources,
    /// How many arrivals the flows hold.
    arrivals: usize,
    last_serial: u64,
    /// The serial of the last notice that had come when a receiver found that it must leave.
    cutoff: Option<u64>,
    last_flow: u32,
    listens: bool,
}

impl Default for Inbox {
    fn default() -> Self {
        Self {
            flows: NOTICE_FLOWS.into_iter().map(|flow| (flow, Flow::default())).collect(),
            events: VecDeque::new(),
            sources: Sources::default(),
            arrivals: 0,
            last_serial: 0,
            cutoff: None,
            last_flow: FIRST_SUBSCRIPTION - 1,
            listens: false,
        }
    }
}

fn unsubscribed() -> Error {
    Error::invalid("the subscription has ended, or is another endpoint's")
}

impl Inbox {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.arrivals == 0
    }

    pub fn arrivals(&self) -> usize {
        self.arrivals
    }

    /// Starts or stops keeping notices. Returns whether that is a change.
    pub fn listen(&mut self, router: &mut Router, listens: bool) -> bool {
        if !listens {
            NOTICE_FLOWS.into_iter().for_each(|flow| self.discard(router, flow));
        }
        std::mem::replace(&mut self.listens, listens) != listens
    }

    /// Numbers are never reused, so that a late event cannot reach a later subscription.
    pub fn subscribe(&mut self, pattern: &str) -> Result<u32> {
        name::check_pattern(pattern)?;
        let flow = self.last_flow.checked_add(1);
        self.last_flow =
            flow.ok_or_else(|| Error::system("subscribe", "the endpoint has run out of numbers"))?;
        self.last_serial += 1;
        let (is_exact, first_serial) = (!name::has_wildcard(pattern), self.last_serial);
        let flow = Flow { pattern: pattern.into(), is_exact, first_serial, ..Flow::default() };
        self.flows.insert(self.last_flow, flow);
        Ok(self.last_flow)
    }

    /// Discards what is waiting, and releases the posters.
    pub fn unsubscribe(&mut self, router: &mut Router, flow: u32) -> Result<()> {
        self.discard(router, flow);
        self.flows.remove(&flow).ok_or_else(unsubscribed)?;
        self.sources.end_flow(router, flow);
        Ok(())
    }

    fn discard(&mut self, router: &mut Router, flow: u32) {
        while self.take_arrival(router, flow, &mut Notices::default()) {}
    }

    #[inline]
    fn push(&mut self, number: u32, source: SourceId, left: Amount, waiting: Waiting) {
        let Some(flow) = self.flows.get_mut(&number) else { return };
        self.last_serial += 1;
        self.arrivals += 1;
        flow.queue.push_back(Arrival { serial: self.last_serial, source, left, waiting });
        if let Some(waker) = flow.waker.take() {
            waker.wake();
        }
        if number >= FIRST_SUBSCRIPTION {
            self.events.push_back((number, self.last_serial));
        }
    }

    /// Puts retained values in front of a new subscription's live events, and discards those of the
    /// live events that the snapshot covers.
    pub fn put_retained(&mut self, router: &mut Router, number: u32, snapshot: Snapshot) {
        let Some(flow) = self.flows.get_mut(&number) else { return };
        let Snapshot { mut values, seen } = snapshot;
        let (live, mut kept) = (std::mem::take(&mut flow.queue), VecDeque::new());
        self.arrivals -= live.len();
        for mut arrival in live {
            let sender = self.sources.sender(arrival.source);
            while arrival.left.count > 0 && seen.may_cover(sender, arrival.first_sequence()) {
                let event = arrival.pop(router, &mut self.sources, number);
                values.extend(
                    event.filter(|it| !seen.covers(sender, it.sequence(), it.body.text_bytes())),
                );
            }
            kept.extend(Some(arrival).filter(|arrival| arrival.left.count > 0));
        }
        if !values.is_empty() {
            let (serial, left) = (flow.first_serial, Amount { count: values.len(), cost: 0 });
            let waiting = Waiting::Retained(values.into());
            kept.push_front(Arrival { serial, source: 0, left, waiting });
            self.events.insert(self.events.partition_point(|it| it.1 < serial), (number, serial));
        }
        self.arrivals += kept.len();
        (flow.queue, flow.seen) = (kept, seen);
        self.tidy();
    }

    /// The flow of the oldest notice that `filter` picks out, if there may be one.
    #[inline(always)]
    fn choose(&self, filter: Filter) -> Option<u32> {
        let oldest_event = || self.events.front().copied();
        match filter {
            Filter::Subscription(Subscription(flow)) => Some(flow),
            Filter::Kind(NoticeKind::Direct) => Some(DIRECT_FLOW),
            Filter::Kind(NoticeKind::Broadcast) => Some(BROADCAST_FLOW),
            Filter::Kind(NoticeKind::Event) => oldest_event().map(|(flow, _)| flow),
            Filter::Any if !self.listens => oldest_event().map(|(flow, _)| flow),
            Filter::Any => self.oldest(oldest_event()),
            Filter::Notices => self.oldest(None),
        }
    }

    fn oldest(&self, event: Option<(u32, u64)>) -> Option<u32> {
        let fronts = NOTICE_FLOWS
            .into_iter()
            .filter_map(|flow| Some((flow, self.flows[&flow].queue.front()?.serial)));
        fronts.chain(event).min_by_key(|&(_, serial)| serial).map(|(flow, _)| flow)
    }

    #[inline(always)]
    pub fn take(&mut self, router: &mut Router, filter: Filter) -> Result<Option<Notice>> {
        self.choose(filter).map_or(Ok(None), |flow| self.take_from(router, flow))
    }

    #[inline(always)]
    fn take_from(&mut self, router: &mut Router, number: u32) -> Result<Option<Notice>> {
        let queue = &mut self.flows.get_mut(&number).ok_or_else(unsubscribed)?.queue;
        let Some(arrival) = queue.front_mut() else { return Ok(None) };
        let (notice, serial) = (arrival.pop(router, &mut self.sources, number), arrival.serial);
        if arrival.left.count == 0 {
            queue.pop_front();
            self.removed(serial);
        }
        Ok(notice)
    }

    /// Takes all that `filter` picks out.
    pub fn take_all(&mut self, router: &mut Router, filter: Filter) -> Result<Notices> {
        if let Filter::Subscription(Subscription(flow)) = filter {
            self.flows.get(&flow).ok_or_else(unsubscribed)?;
        }
        let mut all = Notices::default();
        while self.choose(filter).is_some_and(|flow| self.take_arrival(router, flow, &mut all)) {}
        Ok(all)
    }

    /// Moves the oldest arrival of a flow to `all`. Returns whether there was one.
    fn take_arrival(&mut self, router: &mut Router, flow: u32, all: &mut Notices) -> bool {
        let arrival = self.flows.get_mut(&flow).and_then(|flow| flow.queue.pop_front());
        let Some(mut arrival) = arrival else { return false };
        self.removed(arrival.serial);
        if let Waiting::Run(run) = arrival.waiting {
            let sender = self.sources.get(arrival.source).peer.clone();
            all.add(Group::Run { run, flow, sender }, arrival.left.count);
            self.sources.taken(router, (arrival.source, flow), arrival.left);
            return true;
        }
        while arrival.left.count > 0
            && let Some(notice) = arrival.pop(router, &mut self.sources, flow)
        {
            all.add(Group::One(notice), 1);
        }
        true
    }

    /// The arrival with this serial has left its flow.
    #[inline]
    fn removed(&mut self, serial: u64) {
        self.arrivals -= 1;
        let was_oldest = self.events.pop_front_if(|oldest| oldest.1 == serial).is_some();
        // Only a filter leaves events here that have been taken.
        if !was_oldest || self.events.len() > self.arrivals || self.listens {
            self.tidy();
        }
    }

    /// Keeps a waiting event at the front of `events`, and taken ones from piling up behind it.
    fn tidy(&mut self) {
        let is_waiting = |&(flow, serial): &(u32, u64)| {
            let queue = self.flows.get(&flow).map(|flow| &flow.queue);
            queue.is_some_and(|it| it.binary_search_by_key(&serial, |it| it.serial).is_ok())
        };
        while self.events.pop_front_if(|event| !is_waiting(event)).is_some() {}
        if self.events.len() > 2 * self.arrivals + 64 {
            self.events.retain(is_waiting);
        }
    }

    pub fn has_cutoff(&self) -> bool {
        self.cutoff.is_some()
    }

    /// Whether a flow that it `picks` holds a notice from before the cutoff, which the first call sets.
    pub(super) fn owes(&mut self, picks: impl Fn(u32) -> bool) -> bool {
        let last = *self.cutoff.get_or_insert(self.last_serial);
        let is_owed = |flow: &Flow| flow.queue.front().is_some_and(|it| it.serial <= last);
        self.flows.iter().any(|(&number, flow)| picks(number) && is_owed(flow))
    }

    /// How many of the notices that `filter` picks out their senders have dropped.
    pub fn dropped(&self, router: &Router, filter: Filter) -> u64 {
        let picked = |flow| filter.picks(flow) && self.flows.contains_key(&flow);
        let past = self.flows.iter().map(|(&number, flow)| (number, flow.dropped));
        let present = router.links.iter().flat_map(|(_, link)| link.drops());
        past.chain(present)
            .filter(|&(flow, _)| picked(flow))
            .fold(0, |sum, (_, count)| sum.saturating_add(count))
    }

    /// Adds counts of dropped notices, each with its flow.
    pub fn count_drops(&mut self, counts: impl IntoIterator<Item = (u32, u64)>) {
        for (flow, count) in counts {
            self.flows.entry(flow).and_modify(|it| it.dropped = it.dropped.saturating_add(count));
        }
    }

    pub fn wake_all(&mut self) {
        self.flows.values_mut().filter_map(|flow| flow.waker.take()).for_each(Waker::wake);
    }

    /// An accepted link is about to be removed.
    pub fn link_ended(&mut self, router: &Router, id: LinkId) {
        self.count_drops(router.links[id].drops());
        self.sources.link_ended(router, id);
    }
}

impl Arrival {
    fn first_sequence(&self) -> u64 {
        match &self.waiting {
            Waiting::One(_, sequence) => *sequence,
            Waiting::Run(run) => run.entries().next().map_or(0, |it| it.sequence(run.epoch)),
            Waiting::Retained(_) => 0,
        }
    }

    /// Takes its first notice, and credits the sender.
    #[inline(always)]
    fn pop(&mut self, router: &mut Router, sources: &mut Sources, flow: u32) -> Option<Notice> {
        self.left.count -= 1;
        let (body, sequence) = match &mut self.waiting {
            Waiting::One(body, sequence) => (std::mem::take(body), *sequence),
            Waiting::Run(run) => {
                let epoch = run.epoch;
                run.pop().map(|entry| (entry.to_body(), entry.sequence(epoch)))?
            }
            Waiting::Retained(values) => return values.pop_front(),
        };
        let source = sources.get(self.source);
        let cost = source.window.cost(body.len());
        let notice = Notice::live(body, flow, &source.peer, sequence);
        self.left.cost -= cost;
        sources.taken(router, (self.source, flow), Amount { count: 1, cost });
        Some(notice)
    }
}

#[cfg(feature = "tokio")]
impl Inbox {
    /// Whether anything can come.
    pub fn is_open(&self) -> bool {
        self.listens || self.flows.len() > NOTICE_FLOWS.len()
    }

    /// The oldest event of a subscription, or with `None` the oldest notice.
    pub fn take_of(&mut self, router: &mut Router, flow: Option<u32>) -> Option<Notice> {
        self.take_from(router, flow.or_else(|| self.oldest(None))?).ok()?
    }

    /// All the events of a subscription, or with `None` all notices.
    pub fn take_all_of(&mut self, router: &mut Router, flow: Option<u32>) -> Notices {
        let mut all = Notices::default();
        while (flow.or_else(|| self.oldest(None)))
            .is_some_and(|flow| self.take_arrival(router, flow, &mut all))
        {}
        all
    }

    /// Has `waker` woken by the next event of a subscription, or with `None` by the next notice.
    pub fn wake_on_arrival(&mut self, flow: Option<u32>, waker: &Waker) {
        for number in flow.map_or(NOTICE_FLOWS, |flow| [flow; 2]) {
            self.flows.entry(number).and_modify(|flow| flow.waker = Some(waker.clone()));
        }
    }
}
