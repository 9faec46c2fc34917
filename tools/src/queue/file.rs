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
/// How long to wait for the lock, which a killed instance holds until it has exited.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
/// The size to which the WAL is truncated after a large transaction.
const WAL_SIZE_LIMIT: i64 = 8 << 20;

/// Why a file is not used.
pub struct FileError(String);

impl FileError {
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

impl From<std::io::Error> for FileError {
    fn from(cause: std::io::Error) -> Self {
        Self(format!("cannot be used: {cause}"))
    }
}

impl From<rusqlite::Error> for FileError {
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
/// Nothing is written to one that exists until `validate` has accepted it.
pub fn open<T>(
    path: &Path,
    validate: impl FnOnce(&Connection) -> Result<T, FileError>,
) -> Result<(Connection, T)> {
    // SQLite follows a link, and keeps its log beside the real file.
    let mut log = path.canonicalize().unwrap_or_else(|_| path.into()).into_os_string();
    log.push("-wal");
    let log = PathBuf::from(log);
    let had_wal = log.exists();
    let opened = check_header(path, &log).and_then(|()| connect(path)).and_then(|connection| {
        let validated = check_content(&connection).and_then(|()| validate(&connection));
        // Reading creates an empty WAL. The lock is held, so no other process is using it.
        if validated.is_err() && !had_wal && fs::metadata(&log).is_ok_and(|log| log.len() == 0) {
            _ = fs::remove_file(&log);
        }
        let validated = validated?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.pragma_update(None, "journal_size_limit", WAL_SIZE_LIMIT)?;
        connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        Ok((connection, validated))
    });
    opened.map_err(|error| error.about(path))
}

/// Checks the header without SQLite, which would run recovery on another program's database just
/// by reading it.
fn check_header(path: &Path, log: &Path) -> Result<(), FileError> {
    let found = fs::metadata(path).ok();
    if found.as_ref().is_some_and(|found| !found.is_file()) {
        return Err(FileError::foreign());
    }
    // SQLite would delete such a log, and the messages in it.
    if found.is_none_or(|found| found.len() == 0)
        && fs::metadata(log).is_ok_and(|log| log.len() > 0)
    {
        return Err(FileError::damaged(format_args!("it is missing or empty, and {log:?} is not")));
    }
    // Owner only: reading the file directly would bypass the access rules.
    let mut options = File::options();
    let file =
        options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    let mut header = Vec::new();
    file.take(HEADER as u64).read_to_end(&mut header)?;
    let ours = header.starts_with(MAGIC) && header.get(HEADER - 4..) == Some(&APPLICATION_ID);
    if ours || header.is_empty() { Ok(()) } else { Err(FileError::foreign()) }
}

fn connect(path: &Path) -> Result<Connection, FileError> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(LOCK_TIMEOUT)?;
    connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    Ok(connection)
}

fn check_content(connection: &Connection) -> Result<(), FileError> {
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
    connection.pragma_update(None, "synchronous", "FULL")?;
    if number("page_count")? == 0 {
        // Before the switch to WAL mode, so that the id is always in the main file's header.
        let (id, schema) = (i32::from_be_bytes(APPLICATION_ID), include_str!("schema.sql"));
        connection.execute_batch(&format!(
            "BEGIN; PRAGMA application_id = {id}; PRAGMA user_version = {VERSION}; {schema} COMMIT"
        ))?;
    }
    match number("user_version")? {
        VERSION => {}
        ..VERSION => return Err(FileError::damaged("it has no schema version")),
        newer => {
            return Err(FileError(format!(
                "has schema version {newer}, and was left as it is: this ringbus knows version \
                 {VERSION}, so use a newer one"
            )));
        }
    }
    match connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? {
        verdict if verdict == "ok" => Ok(()),
        verdict => Err(FileError::damaged(verdict.replace('\n', " "))),
    }
}
