//! The `-mark` file, which holds the highest id that the service has acknowledged.
//!
//! SQLite cannot tell a WAL that has lost its end from one whose last write never finished, and
//! drops the end silently. The mark can: it is written after each sync and before the replies. It is
//! not synced itself, so after a power failure it may be too low, but it is never too high.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::exit::say;

pub struct Mark {
    path: PathBuf,
    file: Option<File>,
    has_warned: bool,
}

impl Mark {
    pub fn new(path: PathBuf) -> Self {
        Self { path, file: None, has_warned: false }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// `None` if there is no mark, or a power failure has left it incomplete.
    pub fn read(&self) -> Option<u64> {
        let text = fs::read_to_string(&self.path).ok()?;
        let id = text.split(' ').next()?.parse().ok()?;
        (text == encode(id)).then_some(id)
    }

    /// A failure is only logged: the entries are on disk, and an older mark is still true.
    pub fn write(&mut self, id: u64) {
        if let Err(cause) = self.try_write(id)
            && !std::mem::replace(&mut self.has_warned, true)
        {
            say(format_args!("cannot write {:?}: {cause}", self.path));
        }
    }

    fn try_write(&mut self, id: u64) -> io::Result<()> {
        let mut options = File::options();
        options.write(true).create(true).truncate(false).mode(0o600);
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(options.open(&self.path)?),
        };
        file.write_all_at(encode(id).as_bytes(), 0)
    }

    pub fn remove(&self) -> io::Result<()> {
        match fs::remove_file(&self.path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}

/// The id and its CRC-32, at a fixed length so that each write replaces the last.
fn encode(id: u64) -> String {
    format!("{id:020} {:08x}\n", crc32fast::hash(&id.to_le_bytes()))
}
