//! Opens a queue's file, or refuses it without changing a byte of it.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ringbus::{Error, ErrorKind, Result};
use rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
use rusqlite::{Connection, ErrorCode, OpenFlags};

const APPLICATION_ID: [u8; 4] = *b"RBUS";
const VERSION: i32 = 1;
const MAGIC: &[u8] = b"SQLite format 3\0";
/// Where the application's id ends in SQLite's header.
const HEADER: usize = 72;
/// How long a predecessor that has been killed may take to lose its lock.
const LOCK_TIME: Duration = Duration::from_secs(2);
/// The size to which the log is cut back after a large message has swollen it.
const LOG_SIZE: i64 = 8 << 20;

/// Why a file is not used.
pub struct Unfit(String);

impl Unfit {
    pub fn damaged(how: impl Display) -> Self {
        Self(format!("is damaged, and was left as it is: {how}"))
    }

    fn foreign() -> Self {
        Self("is not a ringbus queue, and was left as it is; choose another `path`".into())
    }

    pub fn about(self, path: &Path) -> Error {
        Error::new(ErrorKind::Invalid, format!("{path:?} {}", self.0))
    }
}

impl From<std::io::Error> for Unfit {
    fn from(cause: std::io::Error) -> Self {
        Self(format!("cannot be used: {cause}"))
    }
}

impl From<rusqlite::Error> for Unfit {
    fn from(cause: rusqlite::Error) -> Self {
        match cause.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => Self("is in use by another process".into()),
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
            | None => Self::damaged(cause),
            Some(_) => Self(format!("cannot be used: {cause}")),
        }
    }
}

/// Opens the file, which is made if there is none, and locks it until the connection is closed.
/// Nothing is written to one that exists until `survey` has accepted it.
pub fn open<T>(
    path: &Path,
    survey: impl FnOnce(&Connection) -> Result<T, Unfit>,
) -> Result<(Connection, T)> {
    // SQLite follows a link, and keeps its log beside the real file.
    let mut log = path.canonicalize().unwrap_or_else(|_| path.into()).into_os_string();
    log.push("-wal");
    let log = PathBuf::from(log);
    let had_log = log.exists();
    let opened = check_header(path, &log).and_then(|()| connect(path)).and_then(|connection| {
        let surveyed = check_content(&connection).and_then(|()| survey(&connection));
        // Reading makes an empty log. While the lock is held, it can be nobody else's.
        if surveyed.is_err() && !had_log && fs::metadata(&log).is_ok_and(|log| log.len() == 0) {
            _ = fs::remove_file(&log);
        }
        let surveyed = surveyed?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.pragma_update(None, "journal_size_limit", LOG_SIZE)?;
        connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        Ok((connection, surveyed))
    });
    opened.map_err(|unfit| unfit.about(path))
}

/// SQLite would recover another program's database just by reading it, so it never sees one.
fn check_header(path: &Path, log: &Path) -> Result<(), Unfit> {
    let found = fs::metadata(path).ok();
    if found.as_ref().is_some_and(|found| !found.is_file()) {
        return Err(Unfit::foreign());
    }
    // SQLite would delete such a log, and the messages in it.
    if found.is_none_or(|found| found.len() == 0)
        && fs::metadata(log).is_ok_and(|log| log.len() > 0)
    {
        return Err(Unfit::damaged(format_args!("it is missing or empty, and {log:?} is not")));
    }
    // The rules would count for nothing if others could read the file.
    let mut options = File::options();
    let file =
        options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    let mut header = Vec::new();
    file.take(HEADER as u64).read_to_end(&mut header)?;
    let ours = header.starts_with(MAGIC) && header.get(HEADER - 4..) == Some(&APPLICATION_ID);
    if ours || header.is_empty() { Ok(()) } else { Err(Unfit::foreign()) }
}

fn connect(path: &Path) -> Result<Connection, Unfit> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(LOCK_TIME)?;
    connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    Ok(connection)
}

fn check_content(connection: &Connection) -> Result<(), Unfit> {
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
    connection.pragma_update(None, "synchronous", "FULL")?;
    if number("page_count")? == 0 {
        // Before the switch to a log, so that the header never lacks the id.
        let (id, schema) = (i32::from_be_bytes(APPLICATION_ID), include_str!("schema.sql"));
        connection.execute_batch(&format!(
            "BEGIN; PRAGMA application_id = {id}; PRAGMA user_version = {VERSION}; {schema} COMMIT"
        ))?;
    }
    match number("user_version")? {
        VERSION => {}
        ..VERSION => return Err(Unfit::damaged("it has no schema version")),
        newer => {
            return Err(Unfit(format!(
                "has schema version {newer}, and was left as it is: this ringbus knows version \
                 {VERSION}, so use a newer one"
            )));
        }
    }
    match connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? {
        verdict if verdict == "ok" => Ok(()),
        verdict => Err(Unfit::damaged(verdict.replace('\n', " "))),
    }
}
