//! A poster's copy of the bus's subscriptions, in which it matches the names of events itself.
//!
//! The supervisor sends the whole table once, and then each change. The poster goes back to it only
//! for a link to a subscriber. Entries outlive the supervisor that sent them, so a subscriber that has
//! yet to come back to a new one loses nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use ringbus_ipc::clock;

use super::routes::{Freshness, NO_LINK, Recipient, To};
use super::{AWAIT_SUCCESSOR, Router};
use crate::error::{Error, ErrorKind};
use crate::identity::{ClientId, Peer};
use crate::link::{Link, LinkId};
use crate::pattern_index::{PatternId, PatternIndex};
use crate::protocol::{CHANGES_PER_RENEWAL, Subscriber, ToSupervisor};
use crate::queue_operation::once_for_each_queue;
use crate::stall::{Attempt, Stall};
use crate::wire::Capabilities;

/// How long a lossy subscriber's events are dropped after no link to it could be made.
const RELINK_AFTER: u64 = 100_000_000;

/// How often an endpoint that is closing looks whether its counts of drops have gone out.
const RECHECK_DROPS: u64 = 10_000_000;

/// A subscriber, and its number for the subscription.
type Key = (ClientId, u32);

#[derive(Debug)]
struct Entry {
    peer: Arc<Peer>,
    lossy: bool,
    service: Option<Arc<str>>,
    /// Its pattern. One that is known only from routes has the names that it was seen to match.
    patterns: Vec<String>,
    /// Which of the endpoint's successive supervisors named it.
    supervisor: u32,
}

/// How far a missing link to a subscriber has got.
#[derive(Debug)]
enum Linking {
    Asked,
    /// The supervisor does not know the subscriber, which may yet come back to it.
    Awaited,
    Failed {
        error: Error,
        until: u64,
    },
}

#[derive(Debug)]
pub(crate) struct Subscribers {
    entries: BTreeMap<Key, Entry>,
    index: PatternIndex<Key>,
    /// Changes with anything that could send an event elsewhere.
    pub version: u64,
    freshness: Freshness,
    /// Whether a supervisor that knew the whole bus has ever sent the table.
    known: bool,
    settling: bool,
    /// The changes that have come since the supervisor was last asked to go on sending them.
    changes: u32,
    linking: HashMap<ClientId, Linking>,
    /// The number of the last supervisor, and when a link was first needed after it had gone.
    needed_since: (u32, u64),
    /// Drops that no supervisor could be told of yet.
    uncounted: BTreeMap<Key, u64>,
    /// Whether a count of drops may be among the messages that wait to go to the supervisor.
    has_queued_drops: bool,
}

impl Default for Subscribers {
    fn default() -> Self {
        let (entries, index, linking, needed_since, uncounted) = Default::default();
        let (version, freshness, known, settling) = (1, Freshness::Stale, false, false);
        Self {
            entries,
            index,
            version,
            freshness,
            known,
            settling,
            changes: 0,
            linking,
            needed_since,
            uncounted,
            has_queued_drops: false,
        }
    }
}

impl Subscribers {
    #[inline]
    pub fn find(&self, event: &str, patterns: &mut Vec<PatternId>) {
        self.index.find(event, patterns);
    }

    pub fn remove(&mut self, key: Key) {
        self.uncounted.remove(&key);
        for pattern in self.entries.remove(&key).into_iter().flat_map(|entry| entry.patterns) {
            self.index.remove(&pattern, &key);
        }
        self.version += 1;
    }

    fn remove_of(&mut self, peer: ClientId, picks: impl Fn(&Entry) -> bool) {
        let own = self.entries.range((peer, 0)..=(peer, u32::MAX));
        let keys: Vec<_> = own.filter(|(_, entry)| picks(entry)).map(|(&key, _)| key).collect();
        keys.into_iter().for_each(|key| self.remove(key));
    }

    pub(super) fn outdate(&mut self) {
        self.version += 1;
        if self.freshness == Freshness::Fresh {
            self.freshness = Freshness::Stale;
        }
    }

    pub(super) fn unsubscribed(&mut self, key: Key) {
        self.changes += 1;
        self.remove(key);
    }

    /// A supervisor has been dialled, which knows nothing of what its predecessor was asked.
    pub(super) fn start_afresh(&mut self) {
        (self.freshness, self.version) = (Freshness::Stale, self.version + 1);
        self.linking.clear();
    }

    /// An opened link has ended. Unless its acceptor has gone, the next event makes another.
    pub(super) fn link_ended(&mut self, link: &Link, supervisor: u32) {
        self.version += 1;
        let has_gone = link.is_greeted() && link.cause().kind() == ErrorKind::PeerDied;
        self.remove_of(link.peer.id, |entry| has_gone || entry.supervisor != supervisor);
    }
}

impl Router {
    /// Whether events are matched here. Under a supervisor of the first release, each name has a route.
    #[inline(always)]
    pub fn matches_events(&self) -> bool {
        self.control.capabilities.contains(Capabilities::SUBSCRIPTION_TABLE)
    }

    /// Succeeds once the table is fit to use.
    pub fn follow_subscriptions(&mut self) -> Attempt<()> {
        if !self.subscribers.known && self.control.is_worth_dialling() {
            self.dial();
        }
        let (table, control) = (&mut self.subscribers, &self.control);
        if let Some(absence) = control.absence() {
            return if table.known { Ok(()) } else { Err(absence.clone().into()) };
        }
        if !control.is_welcomed() {
            return Err(Stall::Supervisor);
        }
        if table.freshness == Freshness::Stale {
            (table.freshness, table.changes) = (Freshness::Asked(0), 0);
            control.send(&ToSupervisor::Follow);
        } else if table.changes >= CHANGES_PER_RENEWAL / 8 {
            table.changes = 0;
            control.send(&ToSupervisor::Renew);
        }
        let is_current = table.freshness == Freshness::Fresh && !control.has_unread();
        if is_current && table.known { Ok(()) } else { Err(Stall::Supervisor) }
    }

    /// The subscriptions to `patterns` that may have `event`, in order of their subscribers.
    pub fn recipients_of(&self, event: &str, patterns: &[PatternId]) -> Vec<Recipient> {
        let table = &self.subscribers;
        let mut keys: Vec<_> = patterns.iter().flat_map(|&id| table.index.holders(id)).collect();
        keys.sort_unstable();
        keys.dedup();
        let allowed = keys.into_iter().filter_map(|key @ &(peer, id)| {
            let entry = &table.entries[key];
            self.control.policy.may_receive(&entry.peer, event, entry.service.as_deref()).ok()?;
            Some(Recipient {
                link: self.links.to(peer).unwrap_or(NO_LINK),
                peer,
                id,
                lossy: entry.lossy,
                service: entry.service.clone(),
                supervisor: entry.supervisor,
                capabilities: entry.peer.capabilities,
            })
        });
        once_for_each_queue(allowed.collect(), |it| (it.service.as_deref(), it.lossy, it.peer))
    }

    /// The link for a subscription from the table, or `None` if that has ended.
    pub fn reach(&mut self, event: To<'_>, to: &Recipient, lossy: bool) -> Attempt<Option<LinkId>> {
        if !self.subscribers.entries.contains_key(&(to.peer, to.id)) {
            return Ok(None);
        }
        if let Some(link) = self.links.to(to.peer) {
            return Ok(Some(link));
        }
        // Dropping an event that cannot be counted would fail its post.
        let lossy = lossy && self.can_count_drop(to);
        if !lossy && self.control.is_worth_dialling() {
            self.dial();
        }
        if let Some(absence) = self.control.absence() {
            let needed = &mut self.subscribers.needed_since;
            if needed.0 != self.control.supervisor {
                *needed = (self.control.supervisor, clock::now());
            }
            let until = needed.1 + AWAIT_SUCCESSOR;
            if lossy || clock::now() >= until {
                return Err(absence.clone().into());
            }
            self.recheck_at = self.recheck_at.min(until);
            return Err(Stall::Supervisor);
        }
        if !self.matches_events() {
            // A supervisor of the first release has taken over. It makes links only for a route.
            let route = self.route(event)?;
            return match self.routes[route].unreached.iter().find(|(it, _)| it.peer == to.peer) {
                Some((_, error)) => Err(error.clone().into()),
                None => Ok(self.links.to(to.peer)),
            };
        }
        self.follow_subscriptions()?;
        let linking = &mut self.subscribers.linking;
        match linking.get(&to.peer) {
            Some(Linking::Failed { error, until }) if clock::now() < *until => {
                let error = error.clone();
                if !lossy {
                    linking.remove(&to.peer);
                }
                return Err(error.into());
            }
            Some(Linking::Asked | Linking::Awaited) => {}
            _ => {
                linking.insert(to.peer, Linking::Asked);
                self.control.send(&ToSupervisor::Reach(to.peer));
            }
        }
        Err(Stall::Supervisor)
    }

    fn can_count_drop(&self, to: &Recipient) -> bool {
        to.capabilities.contains(Capabilities::SUBSCRIPTION_TABLE) && self.matches_events()
    }

    /// Has the supervisor count a notice that was dropped for want of a link. Returns false if its
    /// receiver would never hear of that.
    pub fn count_drop_without_link(&mut self, to: &Recipient) -> bool {
        if !self.can_count_drop(to) {
            return false;
        }
        if self.control.is_welcomed() && to.supervisor == self.control.supervisor {
            self.control.send(&ToSupervisor::Dropped { peer: to.peer, flow: to.id, count: 1 });
            self.subscribers.has_queued_drops = true;
        } else {
            *self.subscribers.uncounted.entry((to.peer, to.id)).or_default() += 1;
        }
        true
    }

    /// Whether counts of drops still wait for room in the supervisor's socket.
    pub fn holds_drops(&mut self) -> bool {
        self.subscribers.has_queued_drops &= self.control.has_backlog();
        if self.subscribers.has_queued_drops {
            self.recheck_at = self.recheck_at.min(clock::now() + RECHECK_DROPS);
        }
        self.subscribers.has_queued_drops
    }

    /// The supervisor has made a link to `peer`, or tried to, unless that is not `present`.
    pub(super) fn reached(&mut self, peer: ClientId, present: bool) {
        let table = &mut self.subscribers;
        table.linking.remove(&peer);
        match self.failures.remove(&peer) {
            Some((error, _)) => {
                let now = clock::now();
                table
                    .linking
                    .retain(|_, it| !matches!(it, Linking::Failed { until, .. } if *until < now));
                table.linking.insert(peer, Linking::Failed { error, until: now + RELINK_AFTER });
            }
            None if present => {}
            None if table.settling => _ = table.linking.insert(peer, Linking::Awaited),
            None => table.remove_of(peer, |_| true),
        }
    }

    pub(super) fn subscribed(&mut self, subscriber: Subscriber) {
        self.subscribers.changes += 1;
        self.add_subscriber(subscriber);
    }

    fn add_subscriber(&mut self, Subscriber { peer, capabilities, subscriptions }: Subscriber) {
        let (table, supervisor) = (&mut self.subscribers, self.control.supervisor);
        let peer = Arc::new(Peer { capabilities, ..peer });
        if matches!(table.linking.get(&peer.id), Some(Linking::Awaited)) {
            table.linking.remove(&peer.id);
        }
        for (flow, terms) in subscriptions {
            let key = (peer.id, flow);
            if let Some(&count) = table.uncounted.get(&key) {
                self.control.send(&ToSupervisor::Dropped { peer: peer.id, flow, count });
                table.has_queued_drops = true;
            }
            table.remove(key);
            table.index.insert(&terms.pattern, key);
            let (lossy, service) = (terms.lossy, terms.service.map(Into::into));
            let patterns = vec![terms.pattern];
            table
                .entries
                .insert(key, Entry { peer: peer.clone(), lossy, service, patterns, supervisor });
        }
    }

    /// Takes in the whole table.
    pub(super) fn listed(&mut self, subscribers: Vec<Subscriber>, settling: bool) {
        let (table, supervisor) = (&mut self.subscribers, self.control.supervisor);
        // This marks what the new table does not replace.
        let own = table.entries.values_mut().filter(|entry| entry.supervisor == supervisor);
        own.for_each(|entry| entry.supervisor = u32::MAX);
        subscribers.into_iter().for_each(|subscriber| self.add_subscriber(subscriber));
        self.adopt_event_routes();
        let table = &mut self.subscribers;
        // A subscriber that is not back by now can be reached only by a link that exists.
        let is_useless = |peer, entry: &Entry| {
            entry.supervisor == u32::MAX
                || entry.supervisor != supervisor && !settling && self.links.to(peer).is_none()
        };
        let useless = table.entries.iter().filter(|(key, entry)| is_useless(key.0, entry));
        let useless: Vec<_> = useless.map(|(&key, _)| key).collect();
        useless.into_iter().for_each(|key| table.remove(key));
        table.linking.retain(|_, linking| matches!(linking, Linking::Asked));
        (table.freshness, table.settling) = (Freshness::Fresh, settling);
        (table.known, table.version) = (table.known || !settling, table.version + 1);
    }

    /// Moves into the table what a supervisor of the first release had said of single names.
    fn adopt_event_routes(&mut self) {
        let (table, current) = (&mut self.subscribers, self.control.supervisor);
        for route in self.routes.iter_mut().filter(|route| route.is_event()) {
            route.known = false;
            route.outdate();
            for Recipient { link, peer, id, lossy, service, supervisor, .. } in
                std::mem::take(&mut route.recipients)
            {
                let key = (peer, id);
                let entry = table.entries.entry(key).or_insert_with(|| {
                    let peer = self.links[link].peer.clone();
                    Entry { peer, lossy, service, patterns: Vec::new(), supervisor }
                });
                if entry.supervisor != current && table.index.insert(route.name(), key) {
                    entry.patterns.push(route.name().into());
                }
            }
        }
    }

    /// The other way round: what the table has for a name, to start its route with.
    pub(super) fn linked_recipients_of(&self, event: &str) -> Vec<Recipient> {
        let mut patterns = Vec::new();
        self.subscribers.find(event, &mut patterns);
        let mut recipients = self.recipients_of(event, &patterns);
        recipients.retain(|recipient| recipient.link != NO_LINK);
        recipients
    }
}
