//! The coordinator's log: an SQLite file with its decisions.

mod writer;

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ringbus::Result;
use ringbus_transactions::TransactionId;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

pub use self::writer::Writer;
use super::record::{BranchState, Incarnation, LOG_BITS, Record, StoredBranch, Write};
use crate::database::{Database, FileError, Format};

pub const FORMAT: Format = Format {
    name: "transaction log",
    entry: "decision",
    application_id: *b"RBTX",
    versions: &[include_str!("version-1.sql")],
    table: "decisions",
    checks: &[],
    marked_since: 1,
    // Recovery would roll back the branches of the decisions that an older copy lacks.
    is_restorable: false,
};

/// A [`Record`] as it is stored.
#[derive(Serialize, Deserialize)]
struct Stored {
    transaction: String,
    commits: bool,
    /// The resource, the user and the state of each.
    branches: Vec<(String, u32, String)>,
}

fn encode(record: &Record) -> String {
    let branch = |it: &StoredBranch| (it.resource.clone(), it.uid, it.state.name().into());
    let branches = record.branches.iter().map(branch).collect();
    let stored = Stored { transaction: record.id.to_string(), commits: record.commits, branches };
    serde_json::to_string(&stored).expect("text and numbers are always JSON")
}

fn decode(text: &str) -> Option<Record> {
    let Stored { transaction, commits, branches } = serde_json::from_str(text).ok()?;
    let branch = |(resource, uid, state): (_, _, String)| {
        Some(StoredBranch { resource, uid, state: BranchState::named(&state)? })
    };
    let branches = branches.into_iter().map(branch).collect::<Option<_>>()?;
    Some(Record { id: transaction.parse().ok()?, commits, branches })
}

fn checksum(text: &str) -> u32 {
    crc32fast::hash(text.as_bytes())
}

fn since_1970() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// What a log held when it was opened.
#[derive(Debug, Default)]
struct Contents {
    last_run: Option<Incarnation>,
    /// Each with its row and its age.
    records: Vec<(i64, Record, Duration)>,
}

fn read(connection: &Connection) -> Result<Contents, FileError> {
    let mut contents = Contents::default();
    let mut runs = connection.prepare("SELECT identity, epoch, checksum FROM coordinator")?;
    for row in runs.query_map([], |row| <(i64, u32, u32)>::try_from(row))? {
        let (log, epoch, sum) = row?;
        let run = Incarnation { log: log as u64, epoch };
        if sum != checksum(&format!("{log} {epoch}")) || contents.last_run.replace(run).is_some() {
            return Err(FileError::damaged("its identity fails its checksum"));
        }
    }
    let mut decisions =
        connection.prepare("SELECT id, decided, record, checksum FROM decisions")?;
    for row in decisions.query_map([], |row| <(i64, i64, String, u32)>::try_from(row))? {
        let (row, decided, text, sum) = row?;
        let is_own = |it: &Record| contents.last_run.is_some_and(|run| run.is_of_this_log(it.id));
        let record = decode(&text).filter(|it| sum == checksum(&text) && is_own(it));
        let record = record
            .ok_or_else(|| FileError::damaged(format!("decision {row} fails its checksum")))?;
        let age = since_1970().saturating_sub(Duration::from_micros(decided as u64));
        contents.records.push((row, record, age));
    }
    Ok(contents)
}

pub type AgedRecords = Vec<(Record, Duration)>;

pub struct Log {
    database: Database,
    rows: HashMap<TransactionId, i64>,
}

impl Log {
    /// Opens the file, which is made if there is none, and starts a new epoch. Returns the records
    /// with their ages too. `random` becomes the identity of a new log.
    pub fn open(path: &Path, random: u64) -> Result<(Self, Incarnation, AgedRecords)> {
        let open = || {
            let (mut database, contents) = Database::open(path, &FORMAT, read, |_, it| Ok(it))?;
            let Contents { last_run, records } = contents;
            // The clock keeps ids from repeating even if the file's history does.
            let next = last_run.map_or(0, |it| it.epoch.saturating_add(1));
            let epoch = next.max(since_1970().as_secs() as u32);
            let log = last_run.map_or(random >> (u64::BITS - LOG_BITS), |it| it.log);
            database.enter_wal_mode()?;
            let transaction = database.connection.unchecked_transaction()?;
            transaction.execute("DELETE FROM coordinator", [])?;
            let row = (log as i64, epoch, checksum(&format!("{log} {epoch}")));
            transaction.execute("INSERT INTO coordinator VALUES (?, ?, ?)", row)?;
            transaction.commit()?;
            // The last run may have died before its last write was synced, and this one will act on it.
            database.checkpoint()?;
            let rows = records.iter().map(|(row, record, _)| (record.id, *row)).collect();
            let records = records.into_iter().map(|(_, record, age)| (record, age)).collect();
            Ok((Self { database, rows }, Incarnation { log, epoch }, records))
        };
        open().map_err(|error: FileError| error.about(path))
    }

    /// Makes all the writes, with one sync. After an error, only opening the file again can tell
    /// whether they were made.
    fn write(&mut self, writes: &[Write]) -> Result<(), FileError> {
        let (transaction, mut last) = (self.database.connection.unchecked_transaction()?, None);
        for write in writes {
            let (Write::Put(Record { id, .. }) | Write::Erase(id)) = write;
            if let Some(row) = self.rows.remove(id) {
                transaction.prepare_cached("DELETE FROM decisions WHERE id = ?")?.execute([row])?;
            }
            if let Write::Put(record) = write {
                let sql = "INSERT INTO decisions (decided, record, checksum) VALUES (?, ?, ?)";
                let (decided, text) = (since_1970().as_micros() as i64, encode(record));
                let row =
                    transaction.prepare_cached(sql)?.insert((decided, &text, checksum(&text)))?;
                self.rows.insert(record.id, row);
                last = Some(row);
            }
        }
        transaction.commit()?;
        last.into_iter().for_each(|row| self.database.mark(row as u64));
        self.database.trim_wal()
    }
}
