//! Backups of a running queue. The service streams a snapshot of its file, and the command writes
//! it, so the copy is made with the rights of whoever asked for it.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use ringbus::queue::Queue;
use ringbus::queue::wire::{BackupSize, Operation, Query, too_old};
use ringbus::{Endpoint, Error, ErrorKind, Message, Piece, Result, Token, Typed};

use super::{operations, store};
use crate::database::{Database, FileError};

/// The most that one step of the service's loop spends on a backup.
const CHUNK: usize = 256 << 10;
/// How long either side waits for the other. The WAL grows for as long as a snapshot lasts.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// The service's side of one backup. The command asks for each chunk with an empty piece.
pub struct Sender {
    token: Token,
    sent: u64,
    size: u64,
    idle_at: Instant,
}

impl Sender {
    /// `None` if the backup was refused.
    pub fn begin(token: Token, file: &mut Database) -> Result<Option<Self>, FileError> {
        let size = match file.begin_snapshot() {
            Err(FileError::Write(_, why)) => {
                let why = format!("its WAL must first be moved into its file, but {why}");
                operations::refuse(token, &Error::new(ErrorKind::System, why));
                return Ok(None);
            }
            size => size?,
        };
        let announced = Message::encode(&BackupSize(size)).and_then(|size| token.try_send(size));
        Self { token, sent: 0, size, idle_at: Instant::now() + IDLE_TIMEOUT }
            .unless(announced, file)
    }

    pub fn due(&self) -> Instant {
        self.idle_at
    }

    /// Sends a chunk if one has been asked for. `None` if the backup has ended.
    pub fn step(
        mut self,
        file: &mut Database,
        max_message: usize,
    ) -> Result<Option<Self>, FileError> {
        let stepped = match self.token.try_receive() {
            _ if !file.has_snapshot() => Err(Error::new(
                ErrorKind::Limit,
                "the queue needed the room that the backup was holding in its WAL",
            )),
            Ok(None) if Instant::now() < self.idle_at => Ok(()),
            Ok(None) => Err(Error::new(ErrorKind::TimedOut, "the backup was not being read")),
            Ok(Some(Piece::Data(_))) if self.sent < self.size => self.send(file, max_message),
            Ok(Some(_)) => {
                _ = self.token.reply(b"");
                return file.end_snapshot().map(|()| None);
            }
            Err(error) => Err(error),
        };
        self.unless(stepped, file)
    }

    fn send(&mut self, file: &Database, max_message: usize) -> Result<()> {
        let mut chunk =
            vec![0; (self.size - self.sent).min(CHUNK.min(max_message) as u64) as usize];
        file.read_snapshot(self.sent, &mut chunk)?;
        (self.sent, self.idle_at) = (self.sent + chunk.len() as u64, Instant::now() + IDLE_TIMEOUT);
        self.token.try_send(chunk)
    }

    /// Ends it because the service is stopping.
    pub fn abandon(self) {
        let why = "the queue's service stopped before the backup was complete";
        operations::refuse(self.token, &Error::new(ErrorKind::PeerDied, why));
    }

    /// Goes on, unless `result` is an error.
    fn unless(self, result: Result<()>, file: &mut Database) -> Result<Option<Self>, FileError> {
        let Err(error) = result else { return Ok(Some(self)) };
        operations::refuse(self.token, &error);
        file.end_snapshot().map(|()| None)
    }
}

/// Copies `queue` to the new file `path`, and returns how many messages the copy has. The file
/// appears only when it is complete, checked and synced.
pub fn save(endpoint: &Endpoint, queue: &str, path: &Path) -> Result<u64> {
    let cannot = |cause: std::io::Error| {
        Error::new(ErrorKind::System, format!("cannot write {path:?}: {cause}"))
    };
    // It might be a queue's own file, or the only good backup.
    if path.symlink_metadata().is_ok() {
        let message = format!("{path:?} exists; give the backup a new name");
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    // This gives the usual errors for a queue that is absent.
    Queue::new(endpoint, queue).status(IDLE_TIMEOUT)?;
    let absolute = std::path::absolute(path).map_err(cannot)?;
    let folder = absolute.parent().unwrap_or(&absolute);
    let mut partial = tempfile::Builder::new();
    let mut copy = partial.prefix(".ringbus-backup-").tempfile_in(folder).map_err(cannot)?;

    let request = Message::encode(&Query::Backup)?;
    let conversation = endpoint.converse(&Operation::Status.service(queue), request)?;
    let receive = || match conversation.receive_timeout(IDLE_TIMEOUT)? {
        Some(Piece::Data(body)) => Ok(Some(body)),
        Some(Piece::End) => Ok(None),
        None => Err(Error::new(ErrorKind::TimedOut, format!("queue {queue:?} is silent"))),
    };
    // A service of version 1 answers any query with its status.
    let size = receive()?.filter(|first| first.label() == BackupSize::NAME);
    let BackupSize(mut left) = size.ok_or_else(|| too_old(queue, "make a backup"))?.decode()?;
    while left > 0 {
        // This fails once the service has given up, and then the next receive has the reason.
        _ = conversation.send(b"");
        let chunk = receive()?
            .ok_or_else(|| Error::new(ErrorKind::Protocol, "the queue ended the backup early"))?;
        copy.as_file_mut().write_all(&chunk).map_err(cannot)?;
        left = left.saturating_sub(chunk.len() as u64);
    }
    // The copy is whole, whatever becomes of the service now.
    _ = conversation.send(b"").and_then(|()| conversation.receive_timeout(IDLE_TIMEOUT));

    let messages = store::check_copy(copy.path()).map_err(|error| {
        let why = error.about(copy.path());
        Error::new(ErrorKind::Failed, format!("no backup was made: the copy {}", why.message()))
    })?;
    copy.as_file().sync_all().map_err(cannot)?;
    copy.persist_noclobber(path).map_err(|failed| cannot(failed.error))?;
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(cannot)?;
    Ok(messages)
}
