//! What a store keeps in memory: how many messages there are, and where the oldest plain ones stand.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use ringbus::queue::Source;

use super::rows::Facts;

/// What a message counts for besides its body, so that empty ones fill a queue too.
pub const OVERHEAD: u64 = 64;

/// Plain messages are in no index, whose upkeep would slow enqueues by a fifth. They are found by
/// reading on through the table, and this saves passing over any row twice.
#[derive(Debug, Clone, Default)]
struct Front {
    read_to: u64,
    /// Every plain message up to there that is not a dead letter. All but the last have been held.
    ids: BTreeSet<u64>,
}

#[derive(Debug, Clone, Default)]
pub struct Tally {
    /// The messages in each line that has any.
    pub lines: BTreeMap<Source, u64>,
    pub dead: u64,
    pub size: u64,
    front: RefCell<Front>,
}

impl Tally {
    pub fn depth(&self) -> u64 {
        self.lines.values().sum()
    }

    pub fn add(&mut self, line: &Source, dead: bool, size: u64) {
        *if dead { &mut self.dead } else { self.lines.entry(line.clone()).or_default() } += 1;
        self.size += size + OVERHEAD;
    }

    pub fn remove(&mut self, facts: &Facts) {
        match self.lines.get_mut(&facts.line) {
            _ if facts.dead => self.dead -= 1,
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.lines.remove(&facts.line),
        }
        self.size -= facts.envelope.size + OVERHEAD;
        self.front.get_mut().ids.remove(&facts.envelope.id);
    }

    pub fn bury(&mut self, facts: &Facts) {
        self.remove(facts);
        self.add(&facts.line, true, facts.envelope.size);
    }

    pub fn revive(&mut self, facts: &Facts) {
        self.remove(facts);
        self.add(&facts.line, false, facts.envelope.size);
        // It is found by reading again, so that a million that come back take no memory.
        let (front, id) = (self.front.get_mut(), facts.envelope.id);
        if facts.line == Source::Messages && id <= front.read_to {
            front.read_to = id.saturating_sub(1);
            front.ids.split_off(&id);
        }
    }

    /// The oldest plain message that is not `held`. `next_after` is asked only if there is one.
    pub fn first_plain<E>(
        &self,
        held: &HashSet<u64>,
        mut next_after: impl FnMut(u64) -> Result<u64, E>,
    ) -> Result<Option<u64>, E> {
        let Front { read_to, ids } = &mut *self.front.borrow_mut();
        let count = self.lines.get(&Source::Messages).copied().unwrap_or(0);
        let mut first = ids.iter().copied().find(|id| !held.contains(id));
        while first.is_none() && (ids.len() as u64) < count {
            *read_to = next_after(*read_to)?;
            ids.insert(*read_to);
            first = Some(*read_to).filter(|id| !held.contains(id));
        }
        Ok(first)
    }
}
