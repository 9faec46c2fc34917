//! Whether there is room for a message: the queue's own limits, its disk, and `ulimit -f`.

use std::time::{Duration, Instant};

use nix::sys::statvfs::statvfs;
use ringbus::queue::Source;
use ringbus::{Error, ErrorKind};

use super::Store;
use super::counts::{Counts, OVERHEAD};
use super::rows::{Record, unsigned};
use crate::database::{FileError, file_size_limit, past_file_size_limit};
use crate::exit::say;
use crate::queue::settings::Settings;

/// The services for which one queue can hold calls, or from which it can hold replies.
const MAX_SUBQUEUES: usize = 1024;
/// SQLite's limit on a row, less room for the other columns.
pub const MAX_BODY: u64 = 1_000_000_000 - 4096;
/// The highest `max_page_count`, and SQLite's default.
const MAX_PAGES: u64 = u32::MAX as u64 - 1;
/// Under a file size limit, new messages leave one part in this many for recording failed tries.
const RESERVE_SHARE: u64 = 8;
/// How often one cause of failing writes is logged. The log may be on the same disk.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// The bytes that new messages may take. What lies beyond lets consumers empty a queue that has
/// run out of room, since an acknowledgement and a failed try are writes too.
pub struct FreeSpace {
    on_disk: u64,
    min_free: usize,
    /// Under a file size limit, the bytes left in the file and that limit.
    in_file: Option<(u64, u64)>,
}

impl FreeSpace {
    pub fn take(&mut self, record: &Record) -> Result<(), String> {
        let size = record.size() as u64 + OVERHEAD;
        // It is written to the WAL, and from there to the file.
        let on_disk = self.on_disk.checked_sub(2 * size).ok_or_else(|| {
            format!("its disk is nearly full: `min_free` is {}; make room there", self.min_free)
        })?;
        if let Some((left, limit)) = &mut self.in_file {
            *left = left.checked_sub(size).ok_or_else(|| past_file_size_limit(*limit))?;
        }
        self.on_disk = on_disk;
        Ok(())
    }
}

/// Logs why writes fail, and keeps the cause for the queue's status.
#[derive(Default)]
pub struct WriteErrors {
    /// Cleared when a message is stored again.
    pub current: Option<String>,
    logged: Option<(String, Instant)>,
}

impl WriteErrors {
    pub fn note(&mut self, why: String) {
        let is_repeat =
            |(last, at): &(String, Instant)| *last == why && at.elapsed() < LOG_INTERVAL;
        if !self.logged.as_ref().is_some_and(is_repeat) {
            say(format_args!("cannot write to the queue: {why}"));
            self.logged = Some((why.clone(), Instant::now()));
        }
        self.current = Some(why);
    }
}

impl Store {
    /// Keeps the file within the process's file size limit. A page past it could be committed to the
    /// WAL but never checkpointed, and then the WAL would fill and refuse acknowledgements too.
    pub(super) fn follow_size_limit(&mut self) -> Result<(), FileError> {
        let limit = file_size_limit();
        if limit != self.size_limit {
            let page_size = self.file.number("page_size")?;
            let pages = limit.map_or(MAX_PAGES, |limit| (limit / page_size).clamp(1, MAX_PAGES));
            self.file.connection.pragma_update(None, "max_page_count", pages as i64)?;
            self.size_limit = limit;
        }
        Ok(())
    }

    pub(super) fn free_space(&self) -> rusqlite::Result<FreeSpace> {
        let bytes = |sql| self.statement(sql)?.query_row([], |row| unsigned(row, 0));
        let reusable = bytes(
            "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size",
        )?;
        // Some file systems give no figures. A write that does not fit still fails cleanly.
        let disk = statvfs(&self.settings.path).ok().filter(|disk| disk.blocks() > 0);
        let free = disk.map_or(u64::MAX, |disk| disk.blocks_available() * disk.fragment_size());
        // What a backup holds back in the WAL has yet to find room in the file.
        let pending = if self.file.has_snapshot() { self.file.wal_size() } else { 0 };
        let min_free = self.settings.min_free;
        let on_disk = free.saturating_add(reusable).saturating_sub(min_free as u64);
        let mut in_file = None;
        if let Some(limit) = self.size_limit {
            let all =
                bytes("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")?;
            in_file = Some(((limit - limit / RESERVE_SHARE).saturating_sub(all - reusable), limit));
        }
        Ok(FreeSpace { on_disk: on_disk.saturating_sub(pending), min_free, in_file })
    }

    pub(super) fn check_limits(&self, record: &Record, counts: &Counts) -> Result<(), String> {
        let Settings { max_size, max_messages, .. } = self.settings;
        let (size, used) = (record.size() as u64 + OVERHEAD, counts.size);
        if used + size > max_size as u64 {
            return Err(format!("it is full: `max_size` is {max_size}, and {used} is used"));
        }
        if let Some(most) = max_messages.filter(|&most| counts.messages() >= most as u64) {
            return Err(format!("it is full: `max_messages` is {most}"));
        }
        if size > MAX_BODY {
            return Err(format!("no body of more than {MAX_BODY} bytes can be stored"));
        }
        if record.subqueue != Source::Messages
            && counts.subqueues_besides(&record.subqueue).is_some_and(|it| it >= MAX_SUBQUEUES)
        {
            return Err(format!("it holds calls and replies for {MAX_SUBQUEUES} services already"));
        }
        Ok(())
    }

    pub(super) fn refusal(&self, kind: ErrorKind, why: &str) -> Error {
        Error::new(kind, format!("cannot write to queue {:?}: {why}", self.settings.name))
    }
}
