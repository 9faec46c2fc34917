//! The messages of one queue on disk. Only their counts are kept in memory.

use std::collections::HashSet;
use std::time::Duration;

use nix::sys::statvfs::statvfs;
use ringbus::queue::{Envelope, Source};
use ringbus::{Error, ErrorKind, Result};
use rusqlite::{Connection, ErrorCode, ffi};

use super::counts::{Counts, OVERHEAD};
use super::file::{self, FileError};
use super::rows::{self, Metadata, Record, Stored, columns, metadata, select, stored, unsigned};
use super::settings::Settings;

/// The services for which one queue can hold calls, or from which it can hold replies.
const MAX_SUBQUEUES: usize = 1024;
/// SQLite's limit on a row, less room for the other columns.
pub const MAX_BODY: u64 = 1_000_000_000 - 4096;
const MAX_FAILURE: usize = 512;
const PAGE_OF_DEAD_LETTERS: i64 = 256;

/// A write to the queue. Committing one gives a number, whose meaning depends on the variant.
#[derive(Clone)]
pub enum Change {
    /// Gives the id.
    Insert(Record),
    /// Removes a message, and stores this reply to it, whatever the limits.
    Remove(u64, Option<Record>),
    /// Gives the tries that have failed, or 0 if it is now a dead letter.
    Fail(u64, String),
    /// Puts back one dead letter or all, except these. Gives how many.
    Revive(Option<u64>, Vec<u64>),
}

/// # Errors
/// An error from any method means that the file cannot be trusted. The service must exit, and the
/// next instance recovers the file or refuses it.
pub struct Store {
    connection: Connection,
    settings: Settings,
    counts: Counts,
}

impl Store {
    pub fn open(settings: &Settings) -> Result<Self> {
        let (connection, counts) = file::open(&settings.path, |connection| {
            let mut counts = Counts::default();
            let mut all =
                connection.prepare(select!(", label, code, checksum, body FROM messages"))?;
            let mut rows = all.query([])?;
            while let Some(row) = rows.next()? {
                let Metadata { subqueue, dead, envelope, .. } = stored(row)?.metadata;
                counts.add(&subqueue, dead, envelope.size);
            }
            Ok(counts)
        })?;
        Ok(Self { connection, settings: settings.clone(), counts })
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    /// The oldest message of `source` that is not `held`.
    pub fn next(&self, source: &Source, held: &HashSet<u64>) -> Result<Option<Stored>> {
        self.read(|| {
            let Some(id) = self.first(source, held)? else { return Ok(None) };
            let mut one = (self.connection).prepare_cached(select!(
                ", label, code, checksum, body FROM messages WHERE id = ?"
            ))?;
            one.query([id as i64])?.next()?.map(stored).transpose()
        })
    }

    /// Whether [`next`](Self::next) would give something.
    pub fn has_next(&self, source: &Source, held: &HashSet<u64>) -> Result<bool> {
        self.read(|| Ok(self.first(source, held)?.is_some()))
    }

    /// How long ago the oldest message that is not a dead letter was stored.
    pub fn age(&self) -> Result<Option<Duration>> {
        self.read(|| {
            let mut age = None;
            for subqueue in self.counts.subqueues.keys() {
                if let Some(id) = self.first(subqueue, &HashSet::new())? {
                    age = age.max(Some(self.metadata(id)?.envelope.age()));
                }
            }
            Ok(age)
        })
    }

    pub fn dead_letters(&self, after: u64) -> Result<Vec<Envelope>> {
        self.read(|| {
            let sql = select!(" FROM messages WHERE dead = 1 AND id > ? ORDER BY id LIMIT ?");
            let page = [after.try_into().unwrap_or(i64::MAX), PAGE_OF_DEAD_LETTERS];
            let mut list = self.connection.prepare_cached(sql)?;
            let envelopes = list.query_map(page, |row| Ok(metadata(row)?.envelope))?;
            Ok(envelopes.collect::<Result<_, _>>()?)
        })
    }

    fn read<T>(&self, read: impl FnOnce() -> Result<T, FileError>) -> Result<T> {
        read().map_err(|error| error.about(&self.settings.path))
    }

    fn first(&self, source: &Source, held: &HashSet<u64>) -> rusqlite::Result<Option<u64>> {
        let (mut ids, (kind, service)) = match source {
            Source::DeadLetters => {
                let sql = "SELECT id FROM messages WHERE dead = 1 ORDER BY id";
                (self.connection.prepare_cached(sql)?, (0, ""))
            }
            _ if !self.counts.subqueues.contains_key(source) => return Ok(None),
            Source::Messages => return self.counts.first_plain(held, |id| self.plain_after(id)),
            _ => {
                let sql = "SELECT id FROM messages INDEXED BY live \
                           WHERE dead = 0 AND kind > 0 AND kind = ? AND service = ? ORDER BY id";
                (self.connection.prepare_cached(sql)?, columns(source))
            }
        };
        let rows =
            if *source == Source::DeadLetters { ids.query([]) } else { ids.query((kind, service)) };
        let mut ids = rows?.mapped(|row| unsigned(row, 0));
        ids.find(|id| !id.as_ref().is_ok_and(|id| held.contains(id))).transpose()
    }

    fn plain_after(&self, id: u64) -> rusqlite::Result<u64> {
        let sql = "SELECT id FROM messages NOT INDEXED \
                   WHERE id > ? AND kind = 0 AND dead = 0 ORDER BY id";
        self.connection.prepare_cached(sql)?.query_row([id as i64], |row| unsigned(row, 0))
    }

    fn metadata(&self, id: u64) -> rusqlite::Result<Metadata> {
        let mut one = self.connection.prepare_cached(select!(" FROM messages WHERE id = ?"))?;
        one.query_row([id as i64], metadata)
    }

    /// Makes the changes with one sync. Those that are refused have changed nothing.
    pub fn commit(&mut self, changes: &[Change]) -> Result<Vec<Result<u64>>> {
        match self.transact(changes) {
            Ok((counts, results)) => {
                self.counts = counts;
                Ok(results)
            }
            Err(cause) if !is_full(&cause) => {
                Err(FileError::from(cause).about(&self.settings.path))
            }
            Err(cause) if changes.len() == 1 => {
                let why = format!("its disk is full ({cause}); make room there");
                Ok(vec![Err(self.refusal(&why))])
            }
            // A message that does not fit must not take the others down with it.
            Err(_) => {
                let (first, second) = changes.split_at(changes.len() / 2);
                let mut results = self.commit(first)?;
                results.extend(self.commit(second)?);
                Ok(results)
            }
        }
    }

    fn transact(&self, changes: &[Change]) -> rusqlite::Result<(Counts, Vec<Result<u64>>)> {
        let transaction = self.connection.unchecked_transaction()?;
        let (mut counts, mut free_space) = (self.counts.clone(), None);
        // The new rows are written last, together. `awaited` says which result gets each id.
        let (mut results, mut records, mut awaited) = (Vec::new(), Vec::new(), Vec::new());
        for change in changes {
            let (result, new) = match change {
                Change::Insert(record) => {
                    let free_space = match &mut free_space {
                        Some(free_space) => free_space,
                        None => free_space.insert(self.free_space()?),
                    };
                    match self.admit(record, &counts, free_space) {
                        Ok(()) => (Ok(0), Some((record, Some(results.len())))),
                        Err(why) => (Err(self.refusal(&why)), None),
                    }
                }
                Change::Remove(id, reply) => {
                    counts.remove(&self.metadata(*id)?);
                    self.execute("DELETE FROM messages WHERE id = ?", [*id as i64])?;
                    (Ok(0), reply.as_ref().map(|reply| (reply, None)))
                }
                Change::Fail(id, reason) => (Ok(self.fail(*id, reason, &mut counts)?), None),
                Change::Revive(id, except) => (Ok(self.revive(*id, except, &mut counts)?), None),
            };
            results.push(result);
            if let Some((record, result)) = new {
                counts.add(&record.subqueue, false, record.bytes().len() as u64);
                records.push(record);
                awaited.push(result);
            }
        }
        for (id, result) in rows::insert(&self.connection, &records)?.into_iter().zip(awaited) {
            result.into_iter().for_each(|result| results[result] = Ok(id));
        }
        transaction.commit()?;
        Ok((counts, results))
    }

    fn execute(&self, sql: &str, values: impl rusqlite::Params) -> rusqlite::Result<()> {
        self.connection.prepare_cached(sql)?.execute(values).map(drop)
    }

    /// The bytes that may be written before `min_free` is reached. That reserve lets consumers
    /// empty a queue that has filled its disk, since an acknowledgement is a write too.
    fn free_space(&self) -> rusqlite::Result<u64> {
        let sql = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size";
        let reusable =
            self.connection.prepare_cached(sql)?.query_row([], |row| unsigned(row, 0))?;
        // Some file systems give no figures. A write that does not fit still fails cleanly.
        let disk = statvfs(&self.settings.path).ok().filter(|disk| disk.blocks() > 0);
        let free = disk.map_or(u64::MAX, |disk| disk.blocks_available() * disk.fragment_size());
        Ok(free.saturating_add(reusable).saturating_sub(self.settings.min_free as u64))
    }

    fn admit(&self, record: &Record, counts: &Counts, free_space: &mut u64) -> Result<(), String> {
        let Settings { max_size, max_messages, min_free, .. } = self.settings;
        let size = record.bytes().len() as u64 + OVERHEAD;
        if counts.size + size > max_size as u64 {
            return Err(format!(
                "it is full: `max_size` is {max_size}, and {} is used",
                counts.size
            ));
        }
        if let Some(most) = max_messages.filter(|&most| counts.depth() + counts.dead >= most as u64)
        {
            return Err(format!("it is full: `max_messages` is {most}"));
        }
        if size > MAX_BODY {
            return Err(format!("no body of more than {MAX_BODY} bytes can be stored"));
        }
        let is_new =
            record.subqueue != Source::Messages && !counts.subqueues.contains_key(&record.subqueue);
        if is_new && counts.subqueues.len() >= MAX_SUBQUEUES {
            return Err(format!("it holds calls and replies for {MAX_SUBQUEUES} services already"));
        }
        // It is written to the log, and from there to the file.
        *free_space = free_space.checked_sub(2 * size).ok_or_else(|| {
            format!("its disk is nearly full: `min_free` is {min_free}; make room there")
        })?;
        Ok(())
    }

    fn refusal(&self, why: &str) -> Error {
        Error::new(
            ErrorKind::Limit,
            format!("cannot write to queue {:?}: {why}", self.settings.name),
        )
    }

    fn fail(&self, id: u64, reason: &str, counts: &mut Counts) -> rusqlite::Result<u64> {
        let metadata = self.metadata(id)?;
        let tries = metadata.envelope.tries.saturating_add(1);
        let dead = metadata.dead || tries as usize >= self.settings.max_tries;
        let reason = &reason[..reason.floor_char_boundary(MAX_FAILURE)];
        let sql = "UPDATE messages SET tries = ?, dead = ?, failure = ? WHERE id = ?";
        self.execute(sql, (tries, dead, reason, id as i64))?;
        if dead {
            counts.mark_dead(&metadata);
        }
        Ok(if dead { 0 } else { tries.into() })
    }

    fn revive(
        &self,
        id: Option<u64>,
        except: &[u64],
        counts: &mut Counts,
    ) -> rusqlite::Result<u64> {
        let (mut after, last) = id.map_or((0, u64::MAX), |id| (id.saturating_sub(1), id));
        let sql = select!(" FROM messages WHERE dead = 1 AND id > ? ORDER BY id LIMIT 1");
        let mut count = 0;
        loop {
            let from = [after.try_into().unwrap_or(i64::MAX)];
            let next = self.connection.prepare_cached(sql)?.query_map(from, metadata)?.next();
            let Some(metadata) = next.transpose()?.filter(|metadata| metadata.envelope.id <= last)
            else {
                return Ok(count);
            };
            after = metadata.envelope.id;
            if !except.contains(&after) {
                let sql = "UPDATE messages SET tries = 0, dead = 0, failure = NULL WHERE id = ?";
                self.execute(sql, [after as i64])?;
                counts.revive(&metadata);
                count += 1;
            }
        }
    }
}

/// Whether a write found no room. A quota or a limit on file size shows as a failed write. The
/// commit record comes last, so either way nothing was committed.
fn is_full(cause: &rusqlite::Error) -> bool {
    cause.sqlite_error().is_some_and(|error| {
        error.code == ErrorCode::DiskFull || error.extended_code.get() == ffi::SQLITE_IOERR_WRITE
    })
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    fn insert(len: usize) -> Change {
        let record = Record::of(Source::Messages, 0, ringbus::Body::default());
        Change::Insert(Record { body: Rc::new(vec![7; len]), ..record })
    }

    #[test]
    fn each_message_of_a_batch_is_given_the_id_of_its_own_row() {
        let folder = tempfile::tempdir().unwrap();
        let settings =
            Settings { max_size: 1 << 16, ..Settings::new("q", folder.path().join("q.db")) };
        let mut store = Store::open(&settings).unwrap();
        store.commit(&[insert(0)]).unwrap();

        let reply = Record::of(Source::Replies("s".into()), 0, ringbus::Body::default());
        let mut batch: Vec<_> = (0..40).map(insert).collect();
        (batch[5], batch[20]) = (Change::Remove(1, Some(reply)), insert(1 << 16));
        let mut last = 1;
        for (len, result) in store.commit(&batch).unwrap().into_iter().enumerate() {
            match len {
                5 => assert_eq!(result.unwrap(), 0),
                20 => assert_eq!(result.unwrap_err().kind(), ErrorKind::Limit),
                _ => {
                    let id = result.unwrap();
                    assert!(std::mem::replace(&mut last, id) < id);
                    assert_eq!(store.metadata(id).unwrap().envelope.size, len as u64);
                }
            }
        }
        assert_eq!((last, store.counts.depth()), (40, 39));
    }

    proptest::proptest! {
        #[test]
        fn the_next_plain_message_is_the_one_that_a_full_scan_finds(
            steps in proptest::collection::vec((0..8, 0..64usize), 0..60),
        ) {
            let folder = tempfile::tempdir().unwrap();
            let settings = Settings { max_tries: 2, ..Settings::new("q", folder.path().join("q.db")) };
            let (mut store, mut held) = (Store::open(&settings).unwrap(), HashSet::new());
            store.connection.pragma_update(None, "synchronous", "OFF").unwrap();
            for (step, pick) in steps {
                let sql = "SELECT id FROM messages WHERE kind = 0 AND dead = 0 ORDER BY id";
                let live: Vec<u64> = {
                    let mut all = store.connection.prepare(sql).unwrap();
                    all.query_map([], |row| unsigned(row, 0)).unwrap().flatten().collect()
                };
                let next = store.first(&Source::Messages, &held).unwrap();
                assert_eq!(next, live.iter().copied().find(|id| !held.contains(id)));
                let settled = live.get(pick % 4).copied();
                let call = Record::of(Source::Calls("s".into()), 0, ringbus::Body::default());
                let change = match (step, settled) {
                    (0, _) => Change::Insert(call),
                    (1, _) => Change::Revive(Some(pick as u64 / 4).filter(|&id| id < 8), Vec::new()),
                    (2, Some(id)) => Change::Remove(id, None),
                    (3 | 4, Some(id)) => Change::Fail(id, String::new()),
                    _ => insert(1),
                };
                held.extend(next.filter(|_| pick % 3 > 0));
                if let Change::Remove(id, _) | Change::Fail(id, _) = &change {
                    held.remove(id);
                }
                store.commit(&[change]).unwrap().remove(0).unwrap();
            }
        }
    }

    #[test]
    fn a_write_that_finds_no_room_fails_alone_and_loses_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let settings = Settings::new("q", folder.path().join("q.db"));
        let mut store = Store::open(&settings).unwrap();
        store.commit(&[insert(1)]).unwrap();
        store.connection.pragma_update(None, "max_page_count", 16).unwrap();

        let batch = [insert(2), insert(1 << 20), Change::Remove(1, None), insert(3)];
        let results = store.commit(&batch).unwrap();
        assert_eq!(
            results.iter().map(Result::is_ok).collect::<Vec<_>>(),
            [true, false, true, true]
        );
        let refusal = results[1].as_ref().unwrap_err();
        assert!(refusal.message().contains("its disk is full"), "{refusal}");

        let counted = (store.counts.depth(), store.counts.size);
        drop(store);
        let store = Store::open(&settings).unwrap();
        assert_eq!(counted, (2, 5 + 2 * OVERHEAD));
        assert_eq!(counted, (store.counts.depth(), store.counts.size));
    }
}
