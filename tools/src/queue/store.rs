//! The messages of one queue on disk. Only their counts are kept in memory.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use nix::sys::statvfs::statvfs;
use ringbus::queue::{Envelope, Source};
use ringbus::{Error, ErrorKind, Message, Result};
use rusqlite::{Connection, ErrorCode, Row, ffi, params};

use super::file::{self, Unfit};
use super::settings::Settings;

/// What a message counts for besides its body, so that empty ones fill a queue too.
const OVERHEAD: u64 = 64;
/// The services for which one queue can hold calls, or from which it can hold replies.
const MAX_LINES: usize = 1024;
/// SQLite's limit on a row, less room for the other columns.
const MAX_BODY: u64 = 1_000_000_000 - 4096;
const MAX_FAILURE: usize = 512;
const PAGE_OF_DEAD_LETTERS: i64 = 256;

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT id, kind, service, keep_reply, dead, tries, failure, stored, uid, event, \
             length(body), answers",
            $rest
        )
    };
}

/// The column after those of `select!`.
const MORE: usize = 12;

/// A message to be stored.
#[derive(Clone)]
pub struct Record {
    pub line: Source,
    pub keep_reply: bool,
    pub uid: u32,
    pub event: Option<String>,
    pub label: String,
    pub code: i64,
    pub body: Rc<dyn AsRef<[u8]>>,
}

impl Record {
    pub fn of(line: Source, uid: u32, body: ringbus::Body) -> Self {
        let (label, code) = (body.label().into(), body.code());
        Self { line, keep_reply: false, uid, event: None, label, code, body: Rc::new(body) }
    }

    pub fn bytes(&self) -> &[u8] {
        (*self.body).as_ref()
    }
}

/// What is known of a stored message without reading its body.
pub struct Facts {
    pub envelope: Envelope,
    /// Where it stands while it is not a dead letter.
    pub line: Source,
    pub keep_reply: bool,
    dead: bool,
}

pub struct Stored {
    pub facts: Facts,
    label: String,
    code: i64,
    body: Vec<u8>,
}

impl Stored {
    pub fn message(&self) -> Message<'_> {
        Message::new(&self.body).label(&self.label).code(self.code).id(self.facts.envelope.id)
    }
}

/// Each results in a number.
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

#[derive(Debug, Clone, Default)]
pub struct Tally {
    /// The messages in each line that has any.
    pub lines: BTreeMap<Source, u64>,
    pub dead: u64,
    pub size: u64,
}

impl Tally {
    pub fn depth(&self) -> u64 {
        self.lines.values().sum()
    }

    fn add(&mut self, line: &Source, dead: bool, size: u64) {
        *if dead { &mut self.dead } else { self.lines.entry(line.clone()).or_default() } += 1;
        self.size += size + OVERHEAD;
    }

    fn remove(&mut self, facts: &Facts) {
        match self.lines.get_mut(&facts.line) {
            _ if facts.dead => self.dead -= 1,
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.lines.remove(&facts.line),
        }
        self.size -= facts.envelope.size + OVERHEAD;
    }
}

/// # Errors
/// One that a method returns means that the file cannot be trusted: the service must end, and
/// leave it to its successor to recover the file or refuse it.
pub struct Store {
    connection: Connection,
    settings: Settings,
    tally: Tally,
}

impl Store {
    pub fn open(settings: &Settings) -> Result<Self> {
        let (connection, tally) = file::open(&settings.path, |connection| {
            let mut tally = Tally::default();
            let mut all =
                connection.prepare(select!(", label, code, checksum, body FROM messages"))?;
            let mut rows = all.query([])?;
            while let Some(row) = rows.next()? {
                let Facts { line, dead, envelope, .. } = stored(row)?.facts;
                tally.add(&line, dead, envelope.size);
            }
            Ok(tally)
        })?;
        Ok(Self { connection, settings: settings.clone(), tally })
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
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
            for line in self.tally.lines.keys() {
                if let Some(id) = self.first(line, &HashSet::new())? {
                    age = age.max(Some(self.facts(id)?.envelope.age()));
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
            let envelopes = list.query_map(page, |row| Ok(facts(row)?.envelope))?;
            Ok(envelopes.collect::<Result<_, _>>()?)
        })
    }

    fn read<T>(&self, read: impl FnOnce() -> Result<T, Unfit>) -> Result<T> {
        read().map_err(|unfit| unfit.about(&self.settings.path))
    }

    fn first(&self, source: &Source, held: &HashSet<u64>) -> rusqlite::Result<Option<u64>> {
        let (mut ids, (kind, service)) = match source {
            Source::DeadLetters => {
                let sql = "SELECT id FROM messages WHERE dead = 1 ORDER BY id";
                (self.connection.prepare_cached(sql)?, (0, ""))
            }
            _ if !self.tally.lines.contains_key(source) => return Ok(None),
            _ => {
                let sql = "SELECT id FROM messages INDEXED BY live \
                           WHERE dead = 0 AND kind = ? AND service = ? ORDER BY id";
                (self.connection.prepare_cached(sql)?, columns(source))
            }
        };
        let rows =
            if *source == Source::DeadLetters { ids.query([]) } else { ids.query((kind, service)) };
        let mut ids = rows?.mapped(|row| unsigned(row, 0));
        ids.find(|id| !id.as_ref().is_ok_and(|id| held.contains(id))).transpose()
    }

    fn facts(&self, id: u64) -> rusqlite::Result<Facts> {
        let mut one = self.connection.prepare_cached(select!(" FROM messages WHERE id = ?"))?;
        one.query_row([id as i64], facts)
    }

    /// Makes the changes with one sync. Those that are refused have changed nothing.
    pub fn commit(&mut self, changes: &[Change]) -> Result<Vec<Result<u64>>> {
        match self.transact(changes) {
            Ok((tally, results)) => {
                self.tally = tally;
                Ok(results)
            }
            Err(cause) if !is_full(&cause) => Err(Unfit::from(cause).about(&self.settings.path)),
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

    fn transact(&self, changes: &[Change]) -> rusqlite::Result<(Tally, Vec<Result<u64>>)> {
        let transaction = self.connection.unchecked_transaction()?;
        let (mut tally, mut room) = (self.tally.clone(), None);
        let apply = |change: &Change| match change {
            Change::Insert(record) => {
                let room = match &mut room {
                    Some(room) => room,
                    None => room.insert(self.room()?),
                };
                match self.admit(record, &tally, room) {
                    Ok(()) => self.insert(record, None, &mut tally).map(Ok),
                    Err(why) => Ok(Err(self.refusal(&why))),
                }
            }
            Change::Remove(id, reply) => {
                tally.remove(&self.facts(*id)?);
                self.execute("DELETE FROM messages WHERE id = ?", [*id as i64])?;
                reply
                    .as_ref()
                    .map_or(Ok(0), |reply| self.insert(reply, Some(*id), &mut tally))
                    .map(Ok)
            }
            Change::Fail(id, reason) => self.fail(*id, reason, &mut tally).map(Ok),
            Change::Revive(id, except) => self.revive(*id, except, &mut tally).map(Ok),
        };
        let results = changes.iter().map(apply).collect::<Result<_, _>>()?;
        transaction.commit()?;
        Ok((tally, results))
    }

    fn execute(&self, sql: &str, values: impl rusqlite::Params) -> rusqlite::Result<()> {
        self.connection.prepare_cached(sql)?.execute(values).map(drop)
    }

    /// The bytes that may be written before `min_free` is reached. That reserve lets consumers
    /// empty a queue that has filled its disk, since an acknowledgement is a write too.
    fn room(&self) -> rusqlite::Result<u64> {
        let sql = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size";
        let reusable =
            self.connection.prepare_cached(sql)?.query_row([], |row| unsigned(row, 0))?;
        // Some file systems give no figures. A write that does not fit still fails cleanly.
        let disk = statvfs(&self.settings.path).ok().filter(|disk| disk.blocks() > 0);
        let free = disk.map_or(u64::MAX, |disk| disk.blocks_available() * disk.fragment_size());
        Ok(free.saturating_add(reusable).saturating_sub(self.settings.min_free as u64))
    }

    fn admit(&self, record: &Record, tally: &Tally, room: &mut u64) -> Result<(), String> {
        let Settings { max_size, max_messages, min_free, .. } = self.settings;
        let size = record.bytes().len() as u64 + OVERHEAD;
        if tally.size + size > max_size as u64 {
            return Err(format!(
                "it is full: `max_size` is {max_size}, and {} is used",
                tally.size
            ));
        }
        if let Some(most) = max_messages.filter(|&most| tally.depth() + tally.dead >= most as u64) {
            return Err(format!("it is full: `max_messages` is {most}"));
        }
        if size > MAX_BODY {
            return Err(format!("no body of more than {MAX_BODY} bytes can be stored"));
        }
        let is_new = record.line != Source::Messages && !tally.lines.contains_key(&record.line);
        if is_new && tally.lines.len() >= MAX_LINES {
            return Err(format!("it holds calls and replies for {MAX_LINES} services already"));
        }
        // It is written to the log, and from there to the file.
        *room = room.checked_sub(2 * size).ok_or_else(|| {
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

    fn insert(
        &self,
        record: &Record,
        answers: Option<u64>,
        tally: &mut Tally,
    ) -> rusqlite::Result<u64> {
        let Record { line, keep_reply, uid, event, label, code, .. } = record;
        // A sender can change a body that is read in place, and the checksum must match it.
        let body = record.bytes().to_vec();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64;
        let answers = answers.map(|id| id as i64);
        let ((kind, service), sum) = (columns(line), checksum(*code, label, &body));
        self.execute(
            "INSERT INTO messages \
             (kind, service, keep_reply, answers, stored, uid, event, label, code, checksum, body) \
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![kind, service, keep_reply, answers, now, uid, event, label, code, sum, body],
        )?;
        tally.add(line, false, body.len() as u64);
        Ok(self.connection.last_insert_rowid() as u64)
    }

    fn fail(&self, id: u64, reason: &str, tally: &mut Tally) -> rusqlite::Result<u64> {
        let facts = self.facts(id)?;
        let tries = facts.envelope.tries.saturating_add(1);
        let dead = facts.dead || tries as usize >= self.settings.max_tries;
        let reason = &reason[..reason.floor_char_boundary(MAX_FAILURE)];
        let sql = "UPDATE messages SET tries = ?, dead = ?, failure = ? WHERE id = ?";
        self.execute(sql, (tries, dead, reason, id as i64))?;
        tally.remove(&facts);
        tally.add(&facts.line, dead, facts.envelope.size);
        Ok(if dead { 0 } else { tries.into() })
    }

    fn revive(&self, id: Option<u64>, except: &[u64], tally: &mut Tally) -> rusqlite::Result<u64> {
        let (mut after, last) = id.map_or((0, u64::MAX), |id| (id.saturating_sub(1), id));
        let sql = select!(" FROM messages WHERE dead = 1 AND id > ? ORDER BY id LIMIT 1");
        let mut count = 0;
        loop {
            let from = [after.try_into().unwrap_or(i64::MAX)];
            let next = self.connection.prepare_cached(sql)?.query_map(from, facts)?.next();
            let Some(facts) = next.transpose()?.filter(|facts| facts.envelope.id <= last) else {
                return Ok(count);
            };
            after = facts.envelope.id;
            if !except.contains(&after) {
                let sql = "UPDATE messages SET tries = 0, dead = 0, failure = NULL WHERE id = ?";
                self.execute(sql, [after as i64])?;
                tally.remove(&facts);
                tally.add(&facts.line, false, facts.envelope.size);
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

fn columns(line: &Source) -> (i64, &str) {
    match line {
        Source::Calls(service) => (1, service),
        Source::Replies(service) => (2, service),
        _ => (0, ""),
    }
}

fn unsigned(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    let number: i64 = row.get(column)?;
    number.try_into().map_err(|_| rusqlite::Error::IntegralValueOutOfRange(column, number))
}

fn facts(row: &Row<'_>) -> rusqlite::Result<Facts> {
    let service: String = row.get(2)?;
    let mut envelope = Envelope::default();
    envelope.service = Some(service.clone()).filter(|service| !service.is_empty());
    (envelope.id, envelope.size) = (unsigned(row, 0)?, unsigned(row, 10)?);
    (envelope.tries, envelope.failure) = (row.get(5)?, row.get(6)?);
    envelope.stored = std::time::UNIX_EPOCH + Duration::from_micros(unsigned(row, 7)?);
    (envelope.uid, envelope.event) = (row.get(8)?, row.get(9)?);
    envelope.answers = row.get::<_, Option<i64>>(11)?.map(|id| id as u64);
    let line = match row.get(1)? {
        0 => Source::Messages,
        1 => Source::Calls(service),
        2 => Source::Replies(service),
        other => return Err(rusqlite::Error::IntegralValueOutOfRange(1, other)),
    };
    Ok(Facts { envelope, line, keep_reply: row.get(3)?, dead: row.get(4)? })
}

fn stored(row: &Row<'_>) -> Result<Stored, Unfit> {
    let (label, code, body) = (row.get(MORE)?, row.get(MORE + 1)?, row.get(MORE + 3)?);
    let stored = Stored { facts: facts(row)?, label, code, body };
    if checksum(code, &stored.label, &stored.body) != row.get::<_, u32>(MORE + 2)? {
        let id = stored.facts.envelope.id;
        return Err(Unfit::damaged(format_args!("message {id} does not match its checksum")));
    }
    Ok(stored)
}

/// SQLite checks its own structures, and not what is in them.
fn checksum(code: i64, label: &str, body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [&code.to_le_bytes(), label.as_bytes(), body].iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_finds_no_room_fails_alone_and_loses_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let settings = Settings::new("q", folder.path().join("q.db"));
        let insert = |len| {
            let record = Record::of(Source::Messages, 0, ringbus::Body::default());
            Change::Insert(Record { body: Rc::new(vec![7; len]), ..record })
        };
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

        let counted = (store.tally.depth(), store.tally.size);
        drop(store);
        let store = Store::open(&settings).unwrap();
        assert_eq!(counted, (2, 5 + 2 * OVERHEAD));
        assert_eq!(counted, (store.tally.depth(), store.tally.size));
    }
}
