//! What a store keeps in memory: the message counts, and a cursor over the fresh messages.
//!
//! A *fresh* message has no row in `states`: it is plain, was not delayed, and has never failed.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use ringbus::queue::Source;
use rusqlite::Connection;

use super::rows::{Metadata, State, Totals, metadata, select};
use crate::database::FileError;

/// What a message counts for besides its body, so that empty ones fill a queue too.
pub const OVERHEAD: u64 = 64;

/// Fresh messages are in no index, whose upkeep would slow enqueues by a fifth. They are found by
/// scanning the table in id order, and this cursor saves scanning any row twice.
#[derive(Debug, Clone, Default)]
struct Cursor {
    read_to: u64,
    /// Every fresh message up to there. All but the last have been held.
    ids: BTreeSet<u64>,
}

#[derive(Debug, Clone, Default)]
pub struct Counts {
    /// The messages in each subqueue that is not empty.
    pub subqueues: BTreeMap<Source, u64>,
    /// The same for those that transactions have enqueued, and not committed.
    pending: BTreeMap<Source, u64>,
    pub dead: u64,
    pub size: u64,
    fresh: u64,
    cursor: RefCell<Cursor>,
}

impl Counts {
    /// Counts the rows of `states`. The rest of the `totals` are fresh.
    pub fn load(connection: &Connection, totals: Totals) -> Result<Self, FileError> {
        let (mut counts, mut plain) = (Self::default(), 0);
        let mut all = connection
            .prepare(select!(" FROM states LEFT JOIN messages USING (id, kind, service)"))?;
        for metadata in all.query_map([], metadata)? {
            let Metadata { subqueue, state, .. } = metadata?;
            plain += u64::from(subqueue == Source::Messages);
            counts.add(&subqueue, state, 0);
        }
        counts.fresh = totals.plain - plain;
        if counts.messages() + counts.fresh != totals.messages {
            return Err(FileError::damaged("a call or a reply has no row in the table `states`"));
        }
        if counts.fresh > 0 {
            *counts.subqueues.entry(Source::Messages).or_default() += counts.fresh;
        }
        counts.size = totals.bytes + totals.messages * OVERHEAD;
        Ok(counts)
    }

    pub fn depth(&self) -> u64 {
        self.subqueues.values().sum()
    }

    pub fn uncommitted(&self) -> u64 {
        self.pending.values().sum()
    }

    /// All that count towards `max_messages`.
    pub fn messages(&self) -> u64 {
        self.depth() + self.dead + self.uncommitted()
    }

    /// How many subqueues have a message, committed or not, unless `subqueue` is among them.
    pub fn subqueues_besides(&self, subqueue: &Source) -> Option<usize> {
        let is_new = |it: &Source| !self.subqueues.contains_key(it);
        (is_new(subqueue) && !self.pending.contains_key(subqueue))
            .then(|| self.subqueues.len() + self.pending.keys().filter(|it| is_new(it)).count())
    }

    /// Whether any message of `subqueue` has a row in `states`.
    pub fn has_states(&self, subqueue: &Source) -> bool {
        let fresh = if *subqueue == Source::Messages { self.fresh } else { 0 };
        self.subqueues.get(subqueue).is_some_and(|&count| count > fresh)
    }

    pub fn add(&mut self, subqueue: &Source, state: Option<State>, size: u64) {
        match state {
            Some(State::Dead) => self.dead += 1,
            Some(State::Uncommitted) => *self.pending.entry(subqueue.clone()).or_default() += 1,
            _ => *self.subqueues.entry(subqueue.clone()).or_default() += 1,
        }
        self.fresh += u64::from(state.is_none());
        self.size += size + OVERHEAD;
    }

    pub fn remove(&mut self, metadata: &Metadata) {
        let is_uncommitted = metadata.state == Some(State::Uncommitted);
        let subqueues = if is_uncommitted { &mut self.pending } else { &mut self.subqueues };
        match subqueues.get_mut(&metadata.subqueue) {
            _ if metadata.state == Some(State::Dead) => self.dead -= 1,
            Some(count @ 2..) => *count -= 1,
            _ => _ = subqueues.remove(&metadata.subqueue),
        }
        self.fresh -= u64::from(metadata.state.is_none());
        self.size -= metadata.size + OVERHEAD;
        self.cursor.get_mut().ids.remove(&metadata.envelope.id);
    }

    pub fn change(&mut self, metadata: &Metadata, state: State) {
        self.remove(metadata);
        self.add(&metadata.subqueue, Some(state), metadata.size);
    }

    /// The oldest fresh message that is not `held`. `next_after` is asked only if there is one.
    pub fn first_fresh<E>(
        &self,
        held: &HashSet<u64>,
        mut next_after: impl FnMut(u64) -> Result<u64, E>,
    ) -> Result<Option<u64>, E> {
        let Cursor { read_to, ids } = &mut *self.cursor.borrow_mut();
        let mut first = ids.iter().copied().find(|id| !held.contains(id));
        while first.is_none() && (ids.len() as u64) < self.fresh {
            *read_to = next_after(*read_to)?;
            ids.insert(*read_to);
            first = Some(*read_to).filter(|id| !held.contains(id));
        }
        Ok(first)
    }
}
