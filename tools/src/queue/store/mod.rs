//! The messages of one queue on disk, and which of them is next. Only counts are kept in memory.

mod branches;
mod commit;
mod counts;
mod format;
mod rows;
mod space;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use ringbus::Result;
use ringbus::queue::{Envelope, Source};
use rusqlite::{CachedStatement, Connection, OptionalExtension};

pub use self::branches::{Leftovers, ROLLED_BACK, Step};
pub use self::commit::{Change, Retry};
use self::counts::Counts;
pub use self::counts::OVERHEAD;
pub use self::format::FORMAT;
pub use self::rows::{Metadata, Record, Stored};
use self::rows::{State, Totals, columns, metadata, micros, select, stored, unsigned};
pub use self::space::MAX_BODY;
use self::space::WriteErrors;
use super::settings::Settings;
use crate::database::{self, Database, FileError};

const PAGE_OF_DEAD_LETTERS: i64 = 256;
/// Due times are on the wall clock and timers are not, so a long wait is cut into steps, in case
/// the clock is set forward or the host is suspended.
const CLOCK_CHECK: Duration = Duration::from_secs(60);

/// # Errors
/// An error from any method means that the file cannot be trusted. The service must exit, and the
/// next instance recovers the file or refuses it.
pub struct Store {
    pub file: Database,
    /// What transactions had left in the file when it was opened, for the service to take.
    pub leftovers: Leftovers,
    settings: Settings,
    counts: Counts,
    /// The time by which messages are due. It is fixed between ticks, so that every message is
    /// either due or counted in [`next_due`](Self::next_due).
    now: SystemTime,
    write_errors: WriteErrors,
    /// The file size limit that `max_page_count` was last set for.
    size_limit: Option<u64>,
}

/// Checks a backup as a start would, and returns how many messages it has.
pub fn check_copy(path: &Path) -> Result<u64, FileError> {
    database::check_copy(path, &FORMAT, |connection| {
        let (counts, _) = load(connection, rows::check_messages(connection)?)?;
        Ok(counts.depth() + counts.dead)
    })
}

fn load(connection: &Connection, totals: Totals) -> Result<(Counts, Leftovers), FileError> {
    Ok((Counts::load(connection, totals)?, Leftovers::load(connection)?))
}

impl Store {
    pub fn open(settings: &Settings) -> Result<Self> {
        let (file, (counts, leftovers)) =
            Database::open(&settings.path, &FORMAT, rows::check_messages, load)
                .map_err(|error| error.about(&settings.path))?;
        // Room for every statement of the store.
        file.connection.set_prepared_statement_cache_capacity(48);
        let (now, write_errors) = (SystemTime::now(), WriteErrors::default());
        Ok(Self {
            file,
            leftovers,
            settings: settings.clone(),
            counts,
            now,
            write_errors,
            size_limit: None,
        })
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    /// Why writes are failing, if they are.
    pub fn write_error(&self) -> Option<String> {
        self.write_errors.current.clone()
    }

    /// Reads the clock, which makes the messages available whose time has come.
    pub fn tick(&mut self) {
        self.now = SystemTime::now();
    }

    /// The oldest message of `source` that is due and not `held`.
    pub fn next(&self, source: &Source, held: &HashSet<u64>) -> Result<Option<Stored>> {
        self.first(source, held)?.map(|id| self.load(id)).transpose()
    }

    /// The id of the message that [`next`](Self::next) would give.
    pub fn first(&self, source: &Source, held: &HashSet<u64>) -> Result<Option<u64>> {
        self.read(|| match source {
            Source::Id(id) => Ok(self.first_where("id = ?", id.cast_signed(), held)?),
            Source::Correlated(value) => Ok(self.first_where("correlation = ?", value, held)?),
            _ => Ok(self.heads(source, held, micros(self.now))?.into_iter().flatten().min()),
        })
    }

    pub fn load(&self, id: u64) -> Result<Stored> {
        self.read(|| {
            let mut one = self.statement(select!(
                ", label, code, checksum, body, headers FROM messages \
                 LEFT JOIN states USING (id) WHERE id = ?"
            ))?;
            let mut rows = one.query([id as i64])?;
            stored(rows.next()?.ok_or(rusqlite::Error::QueryReturnedNoRows)?)
        })
    }

    /// The subqueue of a message, unless it is a dead letter.
    pub fn subqueue_of(&self, id: u64) -> Result<Option<Source>> {
        let Metadata { state, subqueue, .. } = self.read(|| Ok(self.metadata(id)?))?;
        Ok((state != Some(State::Dead)).then_some(subqueue))
    }

    /// When to look again for a message of `source` that is not due yet.
    pub fn next_due(&self, source: &Source) -> Result<Option<Instant>> {
        let is_search = matches!(source, Source::Id(_) | Source::Correlated(_));
        let source = if is_search { &Source::Messages } else { source };
        if !self.counts.has_states(source) {
            return Ok(None);
        }
        self.read(|| {
            let sql = "SELECT due FROM states INDEXED BY live WHERE state <> 3 \
                       AND kind = ? AND service = ? AND state = ? AND due > ? ORDER BY due LIMIT 1";
            let ((kind, service), mut times) = (columns(source), Vec::new());
            for state in [State::Delayed, State::Retrying] {
                let values = (kind, service, state as i64, micros(self.now));
                let due = self.statement(sql)?.query_row(values, |row| rows::time(row, 0));
                times.extend(due.optional()?);
            }
            let wait = |due: SystemTime| due.duration_since(SystemTime::now()).unwrap_or_default();
            Ok(times.into_iter().min().map(|due| Instant::now() + wait(due).min(CLOCK_CHECK)))
        })
    }

    /// How many messages are not due yet.
    pub fn delayed(&self) -> Result<u64> {
        self.read(|| {
            let sql = "SELECT count(*) FROM states INDEXED BY live WHERE state <> 3 \
                       AND kind = ? AND service = ? AND state IN (1, 2) AND due > ?";
            let mut delayed = 0;
            for (kind, service) in self.counts.subqueues.keys().map(columns) {
                let values = (kind, service, micros(self.now));
                delayed += self.statement(sql)?.query_row(values, |row| unsigned(row, 0))?;
            }
            Ok(delayed)
        })
    }

    /// How long the oldest message has waited. One that was enqueued with a delay waits from when
    /// it is due.
    pub fn age(&self) -> Result<Option<Duration>> {
        self.read(|| {
            let mut age = None;
            for subqueue in self.counts.subqueues.keys() {
                for id in self.heads(subqueue, &HashSet::new(), i64::MAX)?.into_iter().flatten() {
                    let Metadata { state, due, envelope, .. } = self.metadata(id)?;
                    age = age.max(match state {
                        Some(State::Delayed) => due.elapsed().ok(),
                        _ => Some(envelope.age()),
                    });
                }
            }
            Ok(age)
        })
    }

    pub fn dead_letters(&self, after: u64) -> Result<Vec<Envelope>> {
        self.read(|| {
            let page = self.dead_after(after, PAGE_OF_DEAD_LETTERS)?;
            Ok(page.into_iter().map(|metadata| metadata.envelope).collect())
        })
    }

    fn dead_after(&self, after: u64, most: i64) -> rusqlite::Result<Vec<Metadata>> {
        let mut list = self.statement(select!(
            " FROM states INDEXED BY dead_letters CROSS JOIN messages USING (id) \
             WHERE state = 3 AND id > ? ORDER BY id LIMIT ?"
        ))?;
        list.query_map([after.try_into().unwrap_or(i64::MAX), most], metadata)?.collect()
    }

    fn read<T>(&self, read: impl FnOnce() -> Result<T, FileError>) -> Result<T> {
        read().map_err(|error| error.about(&self.settings.path))
    }

    fn statement(&self, sql: &str) -> rusqlite::Result<CachedStatement<'_>> {
        self.file.connection.prepare_cached(sql)
    }

    /// For each state, the first message of `source` that is due by `time` and not `held`. Within a
    /// state, messages are in order of due time and then of id. So a message becomes available
    /// without a write, and those that are not due are never scanned.
    fn heads(
        &self,
        source: &Source,
        held: &HashSet<u64>,
        time: i64,
    ) -> rusqlite::Result<[Option<u64>; 4]> {
        let mut heads = [None; 4];
        if *source == Source::DeadLetters {
            let sql = "SELECT id FROM states INDEXED BY dead_letters WHERE state = 3 ORDER BY id";
            heads[0] = first_free(self.statement(sql)?.query([])?, held)?;
        } else if *source == Source::Messages {
            heads[0] = self.counts.first_fresh(held, |id| self.fresh_after(id))?;
        }
        if self.counts.has_states(source) {
            let sql = "SELECT id FROM states INDEXED BY live WHERE state <> 3 \
                       AND kind = ? AND service = ? AND state = ? AND due <= ? ORDER BY due, id";
            let ((kind, service), mut ids) = (columns(source), self.statement(sql)?);
            let states = [State::Ready, State::Delayed, State::Retrying];
            for (head, state) in heads[1..].iter_mut().zip(states) {
                *head = first_free(ids.query((kind, service, state as i64, time))?, held)?;
            }
        }
        Ok(heads)
    }

    /// The oldest plain message that meets an indexed `condition`, is due and is not `held`.
    fn first_where(
        &self,
        condition: &'static str,
        value: impl rusqlite::ToSql,
        held: &HashSet<u64>,
    ) -> rusqlite::Result<Option<u64>> {
        let sql = format!(
            "SELECT id FROM messages LEFT JOIN states USING (id) WHERE {condition} \
             AND messages.kind = 0 AND ifnull(state, 0) < 3 AND ifnull(due, 0) <= ? ORDER BY id"
        );
        first_free(self.statement(&sql)?.query((value, micros(self.now)))?, held)
    }

    fn fresh_after(&self, id: u64) -> rusqlite::Result<u64> {
        let sql = "SELECT id FROM messages WHERE id > ? AND kind = 0 \
                   AND NOT EXISTS (SELECT 1 FROM states WHERE states.id = messages.id) ORDER BY id";
        self.statement(sql)?.query_row([id as i64], |row| unsigned(row, 0))
    }

    fn metadata(&self, id: u64) -> rusqlite::Result<Metadata> {
        let sql = select!(" FROM messages LEFT JOIN states USING (id) WHERE id = ?");
        self.statement(sql)?.query_row([id as i64], metadata)
    }
}

/// The first of these ids that is not `held`.
fn first_free(rows: rusqlite::Rows<'_>, held: &HashSet<u64>) -> rusqlite::Result<Option<u64>> {
    let mut ids = rows.mapped(|row| unsigned(row, 0));
    ids.find(|id| !id.as_ref().is_ok_and(|id| held.contains(id))).transpose()
}
