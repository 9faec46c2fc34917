//! What the branches of transactions write, and what a start finds of them.
//!
//! A message that a branch enqueues is written at once, in the state `Uncommitted`. So it has its
//! id and its room on the disk from the start, and each later step changes only small rows.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use ringbus_transactions::Xid;
use rusqlite::Connection;

use super::counts::Counts;
use super::rows::{State, micros, unsigned};
use super::{Retry, Store};
use crate::database::FileError;

/// The reason for the try that a rollback costs.
pub const ROLLED_BACK: &str = "its transaction was rolled back";

#[derive(Clone)]
pub enum Step {
    /// With the identity under which the queue has joined.
    Prepare(Xid, String),
    /// In one phase or in the second.
    Commit,
    /// Counts a failed try for each of these.
    Rollback(Vec<u64>),
}

/// A prepared branch.
#[derive(Default)]
pub struct Prepared {
    pub resource: String,
    pub enqueued: Vec<u64>,
    pub acknowledged: Vec<u64>,
}

/// What a file holds of transactions.
#[derive(Default)]
pub struct Leftovers {
    /// Tells this file and its copies from any other.
    pub tag: String,
    /// If not, no coordinator can be waiting for it.
    pub has_prepared: bool,
    pub prepared: BTreeMap<Xid, Prepared>,
    /// The messages of branches that were still open, and so have been rolled back.
    pub orphans: Vec<u64>,
}

impl Leftovers {
    pub(super) fn load(connection: &Connection) -> Result<Self, FileError> {
        let sql = "SELECT tag, has_prepared FROM file";
        let (tag, has_prepared) = connection.query_row(sql, [], |row| row.try_into())?;
        let mut found = Self { tag, has_prepared, ..Self::default() };

        let sql = "SELECT id, state, xid, resource FROM states WHERE state = 4 OR xid IS NOT NULL";
        let mut all = connection.prepare(sql)?;
        let mut rows = all.query([])?;
        while let Some(row) = rows.next()? {
            let (id, is_enqueued) =
                (unsigned(row, 0)?, row.get(1) == Ok(State::Uncommitted as i64));
            let Some(xid) = row.get::<_, Option<String>>(2)? else {
                found.orphans.push(id);
                continue;
            };
            let branch =
                found.prepared.entry(xid.parse().map_err(FileError::damaged)?).or_default();
            branch.resource = row.get(3)?;
            if is_enqueued { &mut branch.enqueued } else { &mut branch.acknowledged }.push(id);
        }
        Ok(found)
    }
}

impl Store {
    /// Returns whether losing this write could lose a message that the queue has promised to keep.
    pub(super) fn take_step(
        &self,
        step: &Step,
        ids: &[u64],
        counts: &mut Counts,
    ) -> rusqlite::Result<bool> {
        let (now, mut has_promise) = (SystemTime::now(), false);
        for &id in ids {
            let metadata = self.metadata(id)?;
            let is_enqueued = metadata.state == Some(State::Uncommitted);
            has_promise |= is_enqueued && !matches!(step, Step::Rollback(_));
            match (step, is_enqueued) {
                (Step::Prepare(xid, resource), _) => {
                    // Only a plain message can lack a row.
                    let sql = "INSERT INTO states (id, kind, service, state, due, xid, resource) \
                               VALUES (?1, 0, '', 0, 0, ?2, ?3) \
                               ON CONFLICT DO UPDATE SET xid = ?2, resource = ?3";
                    self.execute(sql, (id as i64, xid.to_string(), resource))?;
                    counts.change(&metadata, metadata.state.unwrap_or(State::Ready));
                }
                (Step::Commit, true) => {
                    let (state, due) = match metadata.due.duration_since(UNIX_EPOCH) {
                        Ok(delay) if !delay.is_zero() => (State::Delayed, micros(now + delay)),
                        _ => (State::Ready, 0),
                    };
                    let sql = "UPDATE states SET state = ?, due = ?, xid = NULL, resource = NULL \
                               WHERE id = ?";
                    self.execute(sql, (state as i64, due, id as i64))?;
                    counts.change(&metadata, state);
                }
                (Step::Commit, false) | (Step::Rollback(_), true) => {
                    self.remove(&metadata, counts)?
                }
                (Step::Rollback(_), false) => {
                    let sql = "UPDATE states SET xid = NULL, resource = NULL WHERE id = ?";
                    self.execute(sql, [id as i64])?
                }
            }
        }
        match step {
            Step::Prepare(..) => {
                self.execute("UPDATE file SET has_prepared = 1 WHERE NOT has_prepared", [])?
            }
            Step::Commit => {}
            Step::Rollback(failed) => {
                for &id in failed {
                    self.fail(id, ROLLED_BACK, Retry::Later, counts)?;
                }
            }
        }
        Ok(has_promise)
    }
}
