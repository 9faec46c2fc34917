//! Writes a batch of changes in one transaction, and isolates those that cannot be written.

use std::time::SystemTime;

use ringbus::{ErrorKind, Result};

use super::Store;
use super::branches::Step;
use super::counts::Counts;
use super::rows::{self, Metadata, Record, State, columns, micros};
use crate::database::{FileError, WriteFailure};

/// A write to the queue. Committing one gives a number, whose meaning depends on the variant.
#[derive(Clone)]
pub enum Change {
    /// Gives the id. A kept reply is stored whatever the limits.
    Insert(Record),
    /// Removes a message, and stores this reply to it, whatever the limits.
    Remove(u64, Option<Record>),
    /// Records a failed try and its reason. Gives the tries that have failed, or 0 if it is now a
    /// dead letter.
    Fail(u64, String, Retry),
    /// Puts back one dead letter or all, except these. Gives how many.
    Revive(Option<u64>, Vec<u64>),
    /// Takes a step for the branch that has enqueued or acknowledged these messages.
    Branch(Step, Vec<u64>),
}

/// What happens to a message that has failed, and has tries left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    /// It is offered again after the retry delay. Later messages go ahead meanwhile.
    Later,
    /// It stays first in its subqueue, and the feeder waits for the retry delay.
    InOrder,
    /// It becomes a dead letter.
    Never,
}

/// What a transaction has done.
struct Written {
    counts: Counts,
    results: Vec<Result<u64>>,
    last_id: Option<u64>,
    /// Why the disk has no room for one of its messages.
    shortage: Option<String>,
}

impl Store {
    /// Makes the changes with one sync. Those that are refused have changed nothing.
    pub fn commit(&mut self, changes: &[Change]) -> Result<Vec<Result<u64>>> {
        self.commit_or_split(changes).map_err(|error| error.about(&self.settings.path))
    }

    fn commit_or_split(&mut self, changes: &[Change]) -> Result<Vec<Result<u64>>, FileError> {
        let mut written = self.prepare().and_then(|()| self.transact(changes));
        // It may be the WAL that is out of room, and a checkpoint empties that.
        if let Err(FileError::Write(failure, _)) = &written
            && (*failure == WriteFailure::FileSizeLimit || self.file.has_snapshot())
        {
            let emptied = self.file.checkpoint().and_then(|()| self.prepare());
            written = emptied.and_then(|()| self.transact(changes));
        }
        match written {
            Ok(written) => self.finish(written),
            Err(FileError::Write(failure, why)) if changes.len() == 1 => {
                let is_device = failure == WriteFailure::Device;
                let kind = if is_device { ErrorKind::System } else { ErrorKind::Limit };
                let refusal = self.refusal(kind, &why);
                self.write_errors.note(why);
                Ok(vec![Err(refusal)])
            }
            // A message that does not fit must not take the others down with it.
            Err(FileError::Write(..)) => {
                let (first, second) = changes.split_at(changes.len() / 2);
                let mut results = self.commit_or_split(first)?;
                results.extend(self.commit_or_split(second)?);
                Ok(results)
            }
            Err(error) => Err(error),
        }
    }

    fn prepare(&mut self) -> Result<(), FileError> {
        self.follow_size_limit()?;
        self.file.enter_wal_mode()
    }

    fn finish(&mut self, written: Written) -> Result<Vec<Result<u64>>, FileError> {
        self.counts = written.counts;
        if let Some(id) = written.last_id {
            self.file.mark(id);
            self.write_errors.current = None;
        }
        written.shortage.into_iter().for_each(|why| self.write_errors.note(why));
        match self.file.trim_wal() {
            Err(FileError::Write(_, why)) => self.write_errors.note(why),
            trimmed => trimmed?,
        }
        Ok(written.results)
    }

    fn transact(&self, changes: &[Change]) -> Result<Written, FileError> {
        let transaction = self.file.connection.unchecked_transaction()?;
        let (mut counts, mut space, mut shortage) = (self.counts.clone(), None, None);
        // The new rows are written last, together. `awaited` says which result gets each id.
        let (mut results, mut records, mut awaited) = (Vec::new(), Vec::new(), Vec::new());
        let mut has_promise = false;
        for change in changes {
            let (result, new) = match change {
                Change::Insert(reply) if reply.answers.is_some() => {
                    (Ok(0), Some((reply, Some(results.len()))))
                }
                Change::Insert(record) => {
                    let space = match &mut space {
                        Some(space) => space,
                        None => space.insert(self.free_space()?),
                    };
                    let admitted = self.check_limits(record, &counts).and_then(|()| {
                        space.take(record).inspect_err(|why| shortage = Some(why.clone()))
                    });
                    match admitted {
                        Ok(()) => (Ok(0), Some((record, Some(results.len())))),
                        Err(why) => (Err(self.refusal(ErrorKind::Limit, &why)), None),
                    }
                }
                Change::Remove(id, reply) => {
                    self.remove(&self.metadata(*id)?, &mut counts)?;
                    (Ok(0), reply.as_ref().map(|reply| (reply, None)))
                }
                Change::Fail(id, reason, retry) => {
                    (Ok(self.fail(*id, reason, *retry, &mut counts)?), None)
                }
                Change::Revive(id, except) => (Ok(self.revive(*id, except, &mut counts)?), None),
                Change::Branch(step, ids) => {
                    has_promise |= self.take_step(step, ids, &mut counts)?;
                    (Ok(0), None)
                }
            };
            results.push(result);
            if let Some((record, result)) = new {
                counts.add(&record.subqueue, record.state(), record.size() as u64);
                records.push(record);
                awaited.push(result);
            }
        }
        let ids = rows::insert(&self.file.connection, &records)?;
        for (&id, result) in ids.iter().zip(awaited) {
            result.into_iter().for_each(|result| results[result] = Ok(id));
        }
        let last_id = match ids.last() {
            None if has_promise => Some(self.skip_id()?),
            last => last.copied(),
        };
        transaction.commit()?;
        Ok(Written { counts, results, last_id, shortage })
    }

    /// Uses up an id, so that the mark shows whether the file has lost a write that adds no row.
    fn skip_id(&self) -> rusqlite::Result<u64> {
        self.execute("UPDATE sqlite_sequence SET seq = seq + 1 WHERE name = 'messages'", [])?;
        let sql = "SELECT seq FROM sqlite_sequence WHERE name = 'messages'";
        self.statement(sql)?.query_row([], |row| rows::unsigned(row, 0))
    }

    pub(super) fn execute(&self, sql: &str, values: impl rusqlite::Params) -> rusqlite::Result<()> {
        self.statement(sql)?.execute(values).map(drop)
    }

    pub(super) fn remove(&self, metadata: &Metadata, counts: &mut Counts) -> rusqlite::Result<()> {
        let id = metadata.envelope.id;
        counts.remove(metadata);
        if metadata.state.is_some() {
            self.execute("DELETE FROM states WHERE id = ?", [id as i64])?;
        }
        self.execute("DELETE FROM messages WHERE id = ?", [id as i64])
    }

    pub(super) fn fail(
        &self,
        id: u64,
        reason: &str,
        retry: Retry,
        counts: &mut Counts,
    ) -> rusqlite::Result<u64> {
        let metadata = self.metadata(id)?;
        let tries = metadata.envelope.tries.saturating_add(1);
        let is_spent =
            metadata.state == Some(State::Dead) || tries as usize >= self.settings.max_tries;
        let delay = self.settings.delay_after(tries.into());
        let again = micros(SystemTime::now() + delay);
        let (state, due, call_at) = match retry {
            _ if is_spent => (State::Dead, 0, 0),
            Retry::Never => (State::Dead, 0, 0),
            _ if delay.is_zero() => (State::Ready, 0, 0),
            Retry::Later => (State::Retrying, again, 0),
            Retry::InOrder => (State::Ready, 0, again),
        };
        let reason = ringbus::queue::wire::kept_reason(reason);
        let (kind, service) = columns(&metadata.subqueue);
        let sql = "REPLACE INTO states (id, kind, service, state, due, call_at, tries, failure) \
                   VALUES (?, ?, ?, ?, ?, ?, ?, ?)";
        self.execute(sql, (id as i64, kind, service, state as i64, due, call_at, tries, reason))?;
        counts.change(&metadata, state);
        Ok(if state == State::Dead { 0 } else { tries.into() })
    }

    fn revive(
        &self,
        id: Option<u64>,
        except: &[u64],
        counts: &mut Counts,
    ) -> rusqlite::Result<u64> {
        let (mut after, last) = id.map_or((0, u64::MAX), |id| (id.saturating_sub(1), id));
        let mut count = 0;
        while let Some(next) = self.dead_after(after, 1)?.pop().filter(|it| it.envelope.id <= last)
        {
            after = next.envelope.id;
            if !except.contains(&after) {
                let sql = "UPDATE states SET state = 0, tries = 0, failure = NULL WHERE id = ?";
                self.execute(sql, [after as i64])?;
                counts.change(&next, State::Ready);
                count += 1;
            }
        }
        Ok(count)
    }
}
