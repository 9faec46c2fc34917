//! The notices and events that have come and have not been taken.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use ringbus_ipc::Corrupt;

use crate::engine::credit::{Account, Window};
use crate::engine::map::HashMap;
use crate::error::{Error, Result};
use crate::identity::Peer;
use crate::link::{Link, LinkId};
use crate::message::{Filter, Notice, NoticeKind, Subscription};
use crate::name;
use crate::policy::Action;
use crate::protocol::counters::link::NOTICES;
use crate::protocol::{BROADCAST_FLOW, DIRECT_FLOW, FIRST_SUBSCRIPTION, ToSupervisor};
use crate::received::Body;
use crate::routing::Router;
use crate::wire::{self, kind};

const NOTICE_FLOWS: [u32; 2] = [DIRECT_FLOW, BROADCAST_FLOW];

#[derive(Debug)]
struct Entry {
    /// Its place in the order of arrival.
    serial: u64,
    source: usize,
    body: Body,
}

/// One subscription, or one kind of notice.
#[derive(Debug, Default)]
struct Flow {
    pattern: String,
    queue: VecDeque<Entry>,
    /// What senders whose links have ended had dropped.
    dropped: u64,
    waker: Option<Waker>,
}

/// One sender. It outlives its link until its notices have been taken, and counts against this
/// endpoint's links until then, so that senders who come and go cannot fill memory.
#[derive(Debug)]
struct Source {
    link: Option<LinkId>,
    peer: Arc<Peer>,
    window: Window,
    accounts: HashMap<u32, Account>,
    unread: usize,
}

#[derive(Debug)]
pub(in crate::engine) struct Inbox {
    flows: HashMap<u32, Flow>,
    /// The flow and the serial of each event, oldest first, among some that have been taken.
    events: VecDeque<(u32, u64)>,
    sources: slab::Slab<Source>,
    /// The source of each link that has sent anything.
    by_link: Vec<Option<usize>>,
    unread: usize,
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
            sources: slab::Slab::new(),
            by_link: Vec::new(),
            unread: 0,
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
        self.unread == 0
    }

    /// Starts or stops keeping notices. Returns whether that is a change.
    pub fn listen(&mut self, router: &mut Router, listens: bool) -> bool {
        for flow in NOTICE_FLOWS {
            while !listens && self.take_from(router, flow).is_some() {}
        }
        std::mem::replace(&mut self.listens, listens) != listens
    }

    /// Numbers are never reused, so that a late event cannot reach a later subscription.
    pub fn subscribe(&mut self, pattern: &str) -> Result<u32> {
        name::check_pattern(pattern)?;
        let flow = self.last_flow.checked_add(1);
        self.last_flow =
            flow.ok_or_else(|| Error::system("subscribe", "the endpoint has run out of numbers"))?;
        self.flows.insert(self.last_flow, Flow { pattern: pattern.into(), ..Flow::default() });
        Ok(self.last_flow)
    }

    /// Discards what is waiting, and releases the posters.
    pub fn unsubscribe(&mut self, router: &mut Router, flow: u32) -> Result<()> {
        while self.take_from(router, flow).is_some() {}
        self.flows.remove(&flow).ok_or_else(unsubscribed)?;
        for (_, source) in &mut self.sources {
            if let (Some(_), Some(link)) = (source.accounts.remove(&flow), source.link) {
                router.links.activate(link).signal(wire::head(kind::NO_FLOW, flow, 0));
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn arrived(
        &mut self,
        router: &mut Router,
        id: LinkId,
        number: u32,
        body: Body,
    ) -> Result<(), Corrupt> {
        let source = self.admit(router, id, number, &body)?;
        let (Some(source), Some(flow)) = (source, self.flows.get_mut(&number)) else {
            return Ok(());
        };
        self.last_serial += 1;
        self.unread += 1;
        flow.queue.push_back(Entry { serial: self.last_serial, source, body });
        if let Some(waker) = flow.waker.take() {
            waker.wake();
        }
        if number >= FIRST_SUBSCRIPTION {
            self.events.push_back((number, self.last_serial));
        }
        Ok(())
    }

    /// Accounts for a notice, and returns its source unless it is to be discarded.
    #[inline(always)]
    fn admit(
        &mut self,
        router: &mut Router,
        id: LinkId,
        number: u32,
        body: &Body,
    ) -> Result<Option<usize>, Corrupt> {
        let (link, policy) = (&mut router.links[id], &router.control.policy);
        let Some(flow) = self.flows.get(&number) else {
            link.record.add(NOTICES, 1);
            link.signal(wire::head(kind::NO_FLOW, number, 0));
            return Ok(None);
        };
        let is_event = number >= FIRST_SUBSCRIPTION;
        if is_event && !name::same(body.text_bytes(), flow.pattern.as_bytes()) {
            let event = body.text();
            if !name::matches(&flow.pattern, event) || event.contains(char::is_control) {
                return Err(Corrupt("it sent an event that the subscription does not match"));
            }
        }
        let source = match self.by_link.get(id) {
            Some(&Some(source)) => source,
            _ => self.add_source(id, link),
        };
        let sender = &mut self.sources[source];
        sender.accounts.entry(number).or_default().arrived(sender.window, body.len())?;
        sender.unread += 1;
        // A link can reach every flow of this endpoint, so the rules are applied here as well.
        let allowed = policy.is_privileged(link.peer.uid())
            || if is_event {
                policy.may(&link.peer, Action::Post, body.text())
            } else {
                policy.may_connect(&link.peer)
            }
            .is_ok();
        if !allowed || !(is_event || self.listens) {
            self.credit(router, source, number, body.len());
            return Ok(None);
        }
        Ok(Some(source))
    }

    #[cold]
    fn add_source(&mut self, id: LinkId, link: &Link) -> usize {
        let source = self.sources.insert(Source {
            link: Some(id),
            peer: link.peer.clone(),
            window: Window::for_notices(&link.terms),
            accounts: HashMap::default(),
            unread: 0,
        });
        self.by_link.resize(self.by_link.len().max(id + 1), None);
        *self.by_link[id].insert(source)
    }

    #[inline]
    fn credit(&mut self, router: &mut Router, index: usize, flow: u32, len: usize) {
        let source = &mut self.sources[index];
        source.unread -= 1;
        let Some(link) = source.link else {
            if source.unread == 0 {
                self.sources.remove(index);
                router.control.send(&ToSupervisor::Released);
            }
            return;
        };
        router.links[link].record.add(NOTICES, 1);
        if let Some(credit) =
            source.accounts.get_mut(&flow).and_then(|account| account.taken(source.window, len))
        {
            router.links.activate(link).signal(wire::head(kind::NOTICE_CREDIT, flow, credit));
        }
    }

    #[inline]
    pub fn take(&mut self, router: &mut Router, filter: Filter) -> Result<Option<Notice>> {
        let oldest_event = self.events.front().copied();
        let flow = match filter {
            Filter::Subscription(Subscription(flow)) if !self.flows.contains_key(&flow) => {
                return Err(unsubscribed());
            }
            _ if self.unread == 0 => None,
            Filter::Subscription(Subscription(flow)) => Some(flow),
            Filter::Kind(NoticeKind::Direct) => Some(DIRECT_FLOW),
            Filter::Kind(NoticeKind::Broadcast) => Some(BROADCAST_FLOW),
            Filter::Kind(NoticeKind::Event) => oldest_event.map(|(flow, _)| flow),
            Filter::Any if !self.listens => oldest_event.map(|(flow, _)| flow),
            Filter::Any => self.oldest(oldest_event),
        };
        Ok(flow.and_then(|flow| self.take_from(router, flow)))
    }

    pub fn has_cutoff(&self) -> bool {
        self.cutoff.is_some()
    }

    /// Whether a flow that it `picks` holds a notice from before the cutoff, which the first call sets.
    pub(super) fn owes(&mut self, picks: impl Fn(u32) -> bool) -> bool {
        let last = *self.cutoff.get_or_insert(self.last_serial);
        let is_owed = |flow: &Flow| flow.queue.front().is_some_and(|entry| entry.serial <= last);
        self.flows.iter().any(|(&number, flow)| picks(number) && is_owed(flow))
    }

    fn oldest(&self, event: Option<(u32, u64)>) -> Option<u32> {
        let fronts = NOTICE_FLOWS
            .into_iter()
            .filter_map(|flow| Some((flow, self.flows[&flow].queue.front()?.serial)));
        fronts.chain(event).min_by_key(|&(_, serial)| serial).map(|(flow, _)| flow)
    }

    #[inline]
    fn take_from(&mut self, router: &mut Router, flow: u32) -> Option<Notice> {
        let Entry { serial, source, body } = self.flows.get_mut(&flow)?.queue.pop_front()?;
        self.unread -= 1;
        let was_oldest = self.events.pop_front_if(|oldest| oldest.1 == serial).is_some();
        // Only a filter leaves events here that have been taken.
        if !was_oldest || self.events.len() > self.unread || self.listens {
            self.tidy();
        }
        let sender = self.sources[source].peer.clone();
        self.credit(router, source, flow, body.len());
        Some(Notice { body, flow, sender })
    }

    /// Keeps a waiting event at the front of `events`, and taken ones from piling up behind it.
    fn tidy(&mut self) {
        let is_waiting = |&(flow, serial): &(u32, u64)| {
            self.flows
                .get(&flow)
                .and_then(|flow| flow.queue.front())
                .is_some_and(|front| front.serial <= serial)
        };
        while self.events.pop_front_if(|event| !is_waiting(event)).is_some() {}
        if self.events.len() > 2 * self.unread + 64 {
            self.events.retain(is_waiting);
        }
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

    pub fn wake_all(&mut self) {
        self.flows.values_mut().filter_map(|flow| flow.waker.take()).for_each(Waker::wake);
    }

    /// An accepted link is about to be removed.
    pub fn link_ended(&mut self, router: &Router, id: LinkId) {
        for (flow, count) in router.links[id].drops() {
            self.flows
                .entry(flow)
                .and_modify(|flow| flow.dropped = flow.dropped.saturating_add(count));
        }
        match self.by_link.get_mut(id).and_then(Option::take) {
            Some(source) if self.sources[source].unread > 0 => self.sources[source].link = None,
            source => {
                source.into_iter().for_each(|source| _ = self.sources.remove(source));
                router.control.send(&ToSupervisor::Released);
            }
        }
    }
}

#[cfg(feature = "tokio")]
impl Inbox {
    /// Whether anything can come.
    pub fn is_open(&self) -> bool {
        self.listens || self.flows.len() > NOTICE_FLOWS.len()
    }

    /// The oldest event of a subscription, or with `None` the oldest notice. If there is none, has
    /// `waker` woken by the next.
    pub fn take_or_wake(
        &mut self,
        router: &mut Router,
        flow: Option<u32>,
        waker: &Waker,
    ) -> Option<Notice> {
        let notice =
            flow.or_else(|| self.oldest(None)).and_then(|flow| self.take_from(router, flow));
        if notice.is_none() {
            for number in flow.map_or(NOTICE_FLOWS, |flow| [flow; 2]) {
                self.flows.entry(number).and_modify(|flow| flow.waker = Some(waker.clone()));
            }
        }
        notice
    }
}
