//! What a store keeps in memory: the message counts, and a cursor over the plain messages.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use ringbus::queue::Source;

use super::rows::Metadata;

/// What a message counts for besides its body, so that empty ones fill a queue too.
pub const OVERHEAD: u64 = 64;

/// Plain messages are in no index, whose upkeep would slow enqueues by a fifth. They are found by
/// scanning the table in id order, and this cursor saves scanning any row twice.
#[derive(Debug, Clone, Default)]
struct Cursor {
    read_to: u64,
    /// Every plain message up to there that is not a dead letter. All but the last have been held.
    ids: BTreeSet<u64>,
}

#[derive(Debug, Clone, Default)]
pub struct Counts {
    /// The messages in each subqueue that is not empty.
    pub subqueues: BTreeMap<Source, u64>,
    pub dead: u64,
    pub size: u64,
    cursor: RefCell<Cursor>,
}

impl Counts {
    pub fn depth(&self) -> u64 {
        self.subqueues.values().sum()
    }

    pub fn add(&mut self, subqueue: &Source, dead: bool, size: u64) {
        *if dead { &mut self.dead } else { self.subqueues.entry(subqueue.clone()).or_default() } +=
            1;
        self.size += size + OVERHEAD;
    }

    pub fn remove(&mut self, metadata: &Metadata) {
        match self.subqueues.get_mut(&metadata.subqueue) {
            _ if metadata.dead => self.dead -= 1,
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.subqueues.remove(&metadata.subqueue),
        }
        self.size -= metadata.envelope.size + OVERHEAD;
        self.cursor.get_mut().ids.remove(&metadata.envelope.id);
    }

    pub fn mark_dead(&mut self, metadata: &Metadata) {
        self.remove(metadata);
        self.add(&metadata.subqueue, true, metadata.envelope.size);
    }

    pub fn revive(&mut self, metadata: &Metadata) {
        self.remove(metadata);
        self.add(&metadata.subqueue, false, metadata.envelope.size);
        // Rewind the cursor instead of adding the id, so that reviving a million takes no memory.
        let (cursor, id) = (self.cursor.get_mut(), metadata.envelope.id);
        if metadata.subqueue == Source::Messages && id <= cursor.read_to {
            cursor.read_to = id.saturating_sub(1);
            cursor.ids.split_off(&id);
        }
    }

    /// The oldest plain message that is not `held`. `next_after` is asked only if there is one.
    pub fn first_plain<E>(
        &self,
        held: &HashSet<u64>,
        mut next_after: impl FnMut(u64) -> Result<u64, E>,
    ) -> Result<Option<u64>, E> {
        let Cursor { read_to, ids } = &mut *self.cursor.borrow_mut();
        let count = self.subqueues.get(&Source::Messages).copied().unwrap_or(0);
        let mut first = ids.iter().copied().find(|id| !held.contains(id));
        while first.is_none() && (ids.len() as u64) < count {
            *read_to = next_after(*read_to)?;
            ids.insert(*read_to);
            first = Some(*read_to).filter(|id| !held.contains(id));
        }
        Ok(first)
    }
}
