//! Writes the log on a thread of its own. The coordinator goes on during a sync, and all the
//! decisions that it takes meanwhile share the next.

use std::io::{self, PipeReader, PipeWriter, Read, Write as _};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ringbus_transactions::crash::{self, Point};

use super::Log;
use crate::database::FileError;
use crate::transactions::record::Write;

/// How long erasures wait for a record whose sync they can share.
const ERASE_DELAY: Duration = Duration::from_secs(1);

pub struct Writer {
    writes: Sender<Vec<Write>>,
    /// Has eight bytes for each sync, which count its records. It closes when the thread ends.
    synced: PipeReader,
    thread: JoinHandle<Result<(), FileError>>,
}

impl Writer {
    pub fn start(log: Log) -> io::Result<Self> {
        let ((writes, wanted), (synced, counts)) = (mpsc::channel(), io::pipe()?);
        let thread =
            thread::Builder::new().name("log".into()).spawn(|| run(log, wanted, counts))?;
        Ok(Self { writes, synced, thread })
    }

    /// If the thread has failed, [`synced`](Self::synced) says so.
    pub fn write(&self, writes: Vec<Write>) {
        _ = self.writes.send(writes);
    }

    /// Waits for a sync, and returns how many records it covered. `None` means that it has failed.
    pub fn synced(&mut self) -> Option<usize> {
        let mut count = [0; _];
        self.synced.read_exact(&mut count).ok().map(|()| usize::from_ne_bytes(count))
    }

    /// Makes the last writes and leaves the file at rest, or says why that cannot be done.
    pub fn finish(self) -> Result<(), FileError> {
        drop(self.writes);
        let panicked =
            |_| Err(FileError::Unusable("cannot be written: its thread panicked".into()));
        self.thread.join().unwrap_or_else(panicked)
    }
}

impl AsFd for Writer {
    /// Readable when [`synced`](Self::synced) would not wait.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.synced.as_fd()
    }
}

fn run(
    mut log: Log,
    wanted: Receiver<Vec<Write>>,
    mut counts: PipeWriter,
) -> Result<(), FileError> {
    let mut writes = Vec::new();
    loop {
        let next = wanted.recv_timeout(if writes.is_empty() { Duration::MAX } else { ERASE_DELAY });
        let (is_quiet, is_over) = (next.is_err(), next == Err(RecvTimeoutError::Disconnected));
        writes.extend(next.into_iter().chain(wanted.try_iter()).flatten());
        let records = writes.iter().filter(|write| matches!(write, Write::Put(_))).count();
        if records > 0 {
            crash::reached(Point::Deciding);
            log.write(&std::mem::take(&mut writes))?;
            crash::reached(Point::Decided);
            counts.write_all(&records.to_ne_bytes())?;
        } else if is_quiet && !writes.is_empty() {
            log.write(&std::mem::take(&mut writes))?;
        }
        if is_over {
            return log.database.close();
        }
    }
}
