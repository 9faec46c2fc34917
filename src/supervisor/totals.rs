//! Adds up what each service's instances have done while this supervisor has known them.
//!
//! A plain sum over the instances would fall whenever one left. Prometheus takes a counter that
//! falls for one that began again at zero, and would report all that is left of it as new calls.
//! So only growth is added here, and a new supervisor really does begin at zero.

use std::collections::HashMap;

use super::connections::Connections;
use super::registry::{InstanceChange, Registry};
use crate::identity::ClientId;
use crate::protocol::counters::{Kept, Kind, Place, service};

/// The services without an instance whose totals are kept, in case one comes back.
const MAX_ABSENT: usize = 4096;

/// The words of a service's record.
pub(super) type Words = [u64; service::BUCKETS + service::BUCKET_COUNT];
pub(super) const ZERO: Words = [0; _];

#[derive(Debug)]
struct Source {
    name: String,
    id: u32,
    record: Kept,
    /// The values that are already included in the totals.
    seen: Words,
}

impl Source {
    /// Gives `None` once the endpoint has reused the record for another service.
    fn read(&self) -> Option<Words> {
        let words = std::array::from_fn(|word| self.record.get(word));
        self.is_current().then_some(words)
    }

    fn is_current(&self) -> bool {
        self.record.get(service::ID) == u64::from(self.id)
    }

    fn collect(&mut self, totals: &mut HashMap<String, Words>) {
        let Some(words) = self.read() else { return };
        let totals = totals.entry(self.name.clone()).or_insert(ZERO);
        for ((total, seen), now) in totals.iter_mut().zip(&mut self.seen).zip(words) {
            *total = total.saturating_add(now.saturating_sub(*seen));
            *seen = now.max(*seen);
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Totals {
    by_name: HashMap<String, Words>,
    offered: HashMap<(ClientId, u32), Source>,
    /// Instances that have withdrawn, and may still be finishing calls.
    withdrawn: HashMap<(ClientId, u32), Source>,
}

impl Totals {
    /// Starts and stops following the instances that were advertised and withdrawn.
    pub fn follow(
        &mut self,
        instance_changes: Vec<InstanceChange>,
        registry: &Registry,
        connections: &Connections,
    ) {
        for change in instance_changes {
            match change {
                InstanceChange::Added(holder, place) => {
                    _ = self.open(holder, place, registry, connections)
                }
                InstanceChange::Removed(holder) => {
                    let Some(mut source) = self.offered.remove(&holder) else { continue };
                    source.collect(&mut self.by_name);
                    self.withdrawn.insert(holder, source);
                }
            }
        }
        let finished = self.withdrawn.extract_if(|&(client, _), source| {
            !(source.record.is_in_use() && source.is_current() && registry.member(client).is_some())
        });
        finished.for_each(|(_, mut source)| source.collect(&mut self.by_name));
        if self.by_name.len() > MAX_ABSENT + 2 * self.offered.len() {
            self.by_name.retain(|name, _| registry.instances(name).next().is_some());
        }
    }

    fn open(
        &mut self,
        holder: (ClientId, u32),
        place: Place,
        registry: &Registry,
        connections: &Connections,
    ) -> Option<()> {
        let (member, id) = (registry.member(holder.0)?, holder.1);
        let entry = place
            .entry(connections.counter_pages(member.conn))
            .filter(|e| e.kind == Kind::Service)?;
        let name = member.services.get(&id)?.clone();
        let mut source = Source { name, id, record: entry.keep(), seen: ZERO };
        source.seen = source.read()?;
        self.withdrawn.remove(&holder);
        self.offered.insert(holder, source);
        Some(())
    }

    /// The totals as they are now, by service. Only the words that count up mean anything.
    pub fn read(&mut self) -> &HashMap<String, Words> {
        for source in self.offered.values_mut().chain(self.withdrawn.values_mut()) {
            source.collect(&mut self.by_name);
        }
        &self.by_name
    }
}
