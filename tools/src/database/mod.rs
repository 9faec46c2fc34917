//! The SQLite file of a queue or of the coordinator: opens it, or refuses it without changing a
//! byte, and manages its WAL.
//!
//! The file is in WAL mode only while its service runs. At rest, and as a backup, it is in rollback
//! mode, which shows in the header. That tells a restored copy from a file that has lost its WAL,
//! and shows that a WAL beside the copy is not its own.

mod error;
mod mark;
mod schema;
mod wal;

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};
use rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
use rusqlite::{Connection, OpenFlags};

pub use self::error::{FileError, WriteFailure, file_size_limit, past_file_size_limit};
use self::mark::Mark;
pub use self::schema::Format;
use crate::exit::say;

const MAGIC: &[u8] = b"SQLite format 3\0";
/// Fields of SQLite's header.
const JOURNAL_MODE: Range<usize> = 18..20;
const USER_VERSION: Range<usize> = 60..64;
const APPLICATION_ID: Range<usize> = 68..72;
const ROLLBACK_MODE: [u8; 2] = [1, 1];
/// How long to wait for the lock, which a killed instance holds until it has exited.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
/// SQLite's default: it checkpoints when the WAL has this many pages.
const CHECKPOINT_PAGES: i64 = 1000;
/// The size past which the WAL is checkpointed and truncated.
const WAL_SIZE_LIMIT: u64 = 8 << 20;

pub struct Database {
    pub connection: Connection,
    format: &'static Format,
    /// For snapshots. It must close after the connection, because closing any descriptor of a file
    /// releases the process's locks on it.
    raw: File,
    wal: PathBuf,
    mark: Mark,
    in_wal_mode: bool,
    has_snapshot: bool,
}

/// What is learnt of a file before SQLite sees it.
struct Found {
    raw: File,
    is_empty: bool,
    /// Whether no service of this version was running on it when it was last written or copied.
    is_at_rest: bool,
}

impl Database {
    /// Opens the file, which is made if there is none, and locks it until it is dropped.
    /// `check_entries` must work on every version, and nothing is written before it accepts the
    /// file. `load` gets its result and the current version, and can still refuse a file of that.
    pub fn open<M, T>(
        path: &Path,
        format: &'static Format,
        check_entries: impl FnOnce(&Connection) -> Result<M, FileError>,
        load: impl FnOnce(&Connection, M) -> Result<T, FileError>,
    ) -> Result<(Self, T), FileError> {
        let companions = || (beside(path, "-wal"), Mark::new(beside(path, "-mark")));
        let (wal, mark) = companions();
        let (had_wal, acknowledged) = (wal.exists(), mark.read());
        let Found { raw, is_empty, is_at_rest } = inspect(path, format, &wal, &mark, acknowledged)?;
        // Again, since a link that was dangling can now be followed.
        let (wal, mark) = companions();
        let (connection, acknowledged) = (connect(path)?, acknowledged.unwrap_or(0));
        let mut file =
            Self { connection, format, raw, wal, mark, in_wal_mode: false, has_snapshot: false };

        let may_be_older = is_at_rest && format.is_restorable;
        let checked = (file.check(if may_be_older { 0 } else { acknowledged }))
            .and_then(|version| Ok((version, check_entries(&file.connection)?)));
        let loaded = checked.and_then(|(version, entries)| {
            if version < format.version() {
                // A rollback journal need not hold new pages, so this takes less room than a WAL.
                file.set_journal_mode("DELETE")?;
                format.migrate(&file.connection, version)?;
                say(format_args!("migrated {path:?} to schema version {}", format.version()));
            }
            load(&file.connection, entries)
        });
        // Reading creates an empty WAL. The lock is held, so no other process is using it.
        if loaded.is_err() && !had_wal && fs::metadata(&file.wal).is_ok_and(|wal| wal.len() == 0) {
            _ = fs::remove_file(&file.wal);
        }
        let loaded = loaded?;

        let last_id = format.last_id(&file.connection)?;
        if last_id < acknowledged {
            format.set_last_id(&file.connection, acknowledged)?;
            say(format_args!(
                "{path:?} is {}: it lacks the {}s after id {last_id}, and ids go on from \
                 {acknowledged}",
                if is_empty { "new" } else { "an older copy" },
                format.entry
            ));
        }
        file.mark.write(last_id.max(acknowledged));
        file.connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        // On a full disk the service still starts, and the first write that fits makes the switch.
        if let Err(error @ FileError::Unusable(_)) = file.enter_wal_mode() {
            return Err(error);
        }
        Ok((file, loaded))
    }

    /// Takes the lock, and returns the version of a sound file that has reached the id `at_least`.
    fn check(&self, at_least: u64) -> Result<i32, FileError> {
        self.connection.pragma_update(None, "synchronous", "FULL")?;
        // Also if this read has rolled back a creation that a kill interrupted.
        if self.number("page_count")? == 0 {
            self.format.create(&self.connection)?;
        } else {
            self.connection.execute_batch("BEGIN EXCLUSIVE; COMMIT")?;
        }
        wal::check(&self.wal, self.number("page_size")? as usize)?;
        let (version, last_id) =
            (self.format.check(&self.connection)?, self.format.last_id(&self.connection)?);
        if last_id < at_least {
            return Err(FileError::damaged(format_args!(
                "it ends at {} {last_id}, but {:?} says that {at_least} was acknowledged, so \
                 {:?} is damaged, cut short or missing",
                self.format.entry,
                self.mark.path(),
                self.wal
            )));
        }
        Ok(version)
    }

    pub fn number(&self, pragma: &str) -> Result<u64, FileError> {
        Ok(self.connection.pragma_query_value(None, pragma, |row| row.get::<_, i64>(0))? as u64)
    }

    fn set_journal_mode(&self, mode: &str) -> Result<(), FileError> {
        // To the statement's end, which is where it commits and can fail.
        let mut statement = self.connection.prepare(&format!("PRAGMA journal_mode = {mode}"))?;
        let mut rows = statement.query([])?;
        while rows.next()?.is_some() {}
        Ok(())
    }

    /// Must have succeeded before any entry is written.
    pub fn enter_wal_mode(&mut self) -> Result<(), FileError> {
        Errno::clear();
        if !self.in_wal_mode {
            self.set_journal_mode("WAL")?;
            // SQLite can report success without a change, as it does after a failed switch.
            let mut mode = ROLLBACK_MODE;
            self.raw.read_exact_at(&mut mode, JOURNAL_MODE.start as u64)?;
            if mode == ROLLBACK_MODE {
                return Err(FileError::Unusable("cannot be put in WAL mode".into()));
            }
            self.in_wal_mode = true;
        }
        Ok(())
    }

    /// Records that the entries up to `id` are synced, before anyone is told.
    pub fn mark(&mut self, id: u64) {
        self.mark.write(id);
    }

    pub fn wal_size(&self) -> u64 {
        fs::metadata(&self.wal).map_or(0, |wal| wal.len())
    }

    /// Moves the WAL's pages into the file, and empties it. This ends a snapshot.
    pub fn checkpoint(&mut self) -> Result<(), FileError> {
        self.end_snapshot()?;
        Errno::clear();
        Ok(self.connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?)
    }

    /// Checkpoints a WAL that has grown large. Either a large entry did that, or SQLite's own
    /// checkpoints are failing, which it does not report.
    pub fn trim_wal(&mut self) -> Result<(), FileError> {
        if self.has_snapshot || self.wal_size() <= WAL_SIZE_LIMIT {
            return Ok(());
        }
        self.checkpoint()
    }

    /// Makes the main file a consistent copy of the database as it is now, and returns its size. It
    /// stays so until the snapshot ends, because new commits go only to the WAL.
    pub fn begin_snapshot(&mut self) -> Result<u64, FileError> {
        self.enter_wal_mode()?;
        self.checkpoint()?;
        self.connection.pragma_update(None, "wal_autocheckpoint", 0)?;
        self.has_snapshot = true;
        Ok(self.number("page_count")? * self.number("page_size")?)
    }

    pub fn has_snapshot(&self) -> bool {
        self.has_snapshot
    }

    /// Reads part of the snapshot, with the header of a file at rest.
    pub fn read_snapshot(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.raw.read_exact_at(buffer, offset)?;
        for (at, byte) in JOURNAL_MODE.zip(ROLLBACK_MODE) {
            let index = (at as u64).checked_sub(offset);
            if let Some(place) = index.and_then(|index| buffer.get_mut(index as usize)) {
                *place = byte;
            }
        }
        Ok(())
    }

    pub fn end_snapshot(&mut self) -> Result<(), FileError> {
        if std::mem::take(&mut self.has_snapshot) {
            self.connection.pragma_update(None, "wal_autocheckpoint", CHECKPOINT_PAGES)?;
        }
        Ok(())
    }

    /// Leaves the file at rest. If this fails, the next start recovers it as after a kill.
    pub fn close(&mut self) -> Result<(), FileError> {
        self.in_wal_mode = false;
        self.set_journal_mode("DELETE")
    }
}

/// Checks a copy that nothing else has open, without writing to it or beside it.
pub fn check_copy<M>(
    path: &Path,
    format: &Format,
    check_entries: impl FnOnce(&Connection) -> Result<M, FileError>,
) -> Result<M, FileError> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    format.check(&connection)?;
    check_entries(&connection)
}

/// Checks that this user could use what is at `path` in this format, as far as its header shows. A
/// service in another process may be running on it.
pub fn check_path(path: &Path, format: &Format) -> ringbus::Result<()> {
    let Ok(found) = fs::metadata(path) else { return Ok(()) };
    let foreign =
        || FileError::Unusable(format!("is not a ringbus {}; choose another `path`", format.name));
    let check = || {
        if !found.is_file() {
            return Err(foreign());
        }
        access(path, AccessFlags::W_OK).map_err(io::Error::from)?;
        let header = read_header(&File::open(path)?)?;
        if header.is_empty() || is_header_of(format, &header) { Ok(()) } else { Err(foreign()) }
    };
    check().map_err(|error| error.about(path))
}

/// SQLite follows a link, and keeps its other files beside the real one.
fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.canonicalize().unwrap_or_else(|_| path.into()).into_os_string();
    name.push(suffix);
    name.into()
}

/// Checks the header without SQLite, which would run recovery on another program's database, or
/// apply the wrong WAL to a copy, just by reading it.
fn inspect(
    path: &Path,
    format: &Format,
    wal: &Path,
    mark: &Mark,
    acknowledged: Option<u64>,
) -> Result<Found, FileError> {
    let found = fs::metadata(path).ok();
    if found.as_ref().is_some_and(|found| !found.is_file()) {
        return Err(FileError::foreign(format.name));
    }
    let has_wal = || fs::metadata(wal).is_ok_and(|wal| wal.len() > 0);
    match (found.map(|found| found.len()), acknowledged) {
        // SQLite would delete such a WAL, and the entries in it.
        (None | Some(0), _) if has_wal() => {
            let how = format_args!("it is missing or empty, and {wal:?} is not");
            return Err(FileError::damaged(how));
        }
        (Some(0), Some(id @ 1..)) => {
            let how = format_args!(
                "it is empty, but {:?} says that it held {} {id}",
                mark.path(),
                format.entry
            );
            return Err(FileError::damaged(how));
        }
        (None, Some(1..)) if !format.is_restorable => {
            return Err(FileError::Unusable(format!(
                "is missing, but {:?} says that it has been used; put it back, or remove that file \
                 too to start afresh",
                mark.path()
            )));
        }
        // Removing the file is how to start afresh. Without this, a kill during the creation would
        // leave the case above.
        (None, _) => mark.remove()?,
        _ => {}
    }
    // Owner only: reading the file directly would bypass the access rules.
    let mut options = File::options();
    let raw = options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    let header = read_header(&raw)?;
    if header.is_empty() {
        return Ok(Found { raw, is_empty: true, is_at_rest: true });
    }
    if !is_header_of(format, &header) {
        return Err(FileError::foreign(format.name));
    }
    // Earlier versions are always in WAL mode, but have no mark: one beside them is a later file's.
    let is_unmarked = (1..format.marked_since).any(|it| header[USER_VERSION] == it.to_be_bytes());
    let is_at_rest = header[JOURNAL_MODE] == ROLLBACK_MODE || acknowledged.is_some() && is_unmarked;
    if is_at_rest && has_wal() {
        return Err(FileError::Unusable(format!(
            "is a restored copy, and was left as it is: {wal:?} belongs to the file that it \
             replaced, so move that away"
        )));
    }
    Ok(Found { raw, is_empty: false, is_at_rest })
}

fn read_header(file: &File) -> io::Result<Vec<u8>> {
    let mut header = Vec::new();
    file.take(APPLICATION_ID.end as u64).read_to_end(&mut header).map(|_| header)
}

fn is_header_of(format: &Format, header: &[u8]) -> bool {
    header.starts_with(MAGIC) && header.get(APPLICATION_ID) == Some(&format.application_id)
}

fn connect(path: &Path) -> Result<Connection, FileError> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(LOCK_TIMEOUT)?;
    connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    Ok(connection)
}
