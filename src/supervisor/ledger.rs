//! The private folder in which a supervisor leaves what its successor will need.
//!
//! For each managed process it has a record and the output, named by the serial. The record's first
//! line is written before the process starts, and the second by the process itself. Nothing is
//! synced: no process survives what would lose these files.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::bus_directory;
use super::manager::{ProcessRecord, Serial};
use super::state::SavedState;

const RECORD: &str = "process";
const OUTPUT: &str = "output";

#[derive(Debug, Clone)]
pub(super) struct Ledger {
    pub folder: PathBuf,
}

impl Ledger {
    pub fn open(bus: &Path) -> io::Result<Self> {
        let folder = bus.join("ledger");
        match DirBuilder::new().mode(0o700).create(&folder) {
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => return Err(cause),
            _ => {}
        }
        // Whoever could write a record could have any process signalled.
        let found = fs::symlink_metadata(&folder)?;
        let own = found.uid() == nix::unistd::geteuid().as_raw();
        if !found.is_dir() || !own || found.mode() & 0o022 != 0 {
            let message = format!("{folder:?} is not a folder that only this user can write");
            return Err(io::Error::other(message));
        }
        Ok(Self { folder })
    }

    fn path(&self, serial: Serial, kind: &str) -> PathBuf {
        self.folder.join(format!("{serial}.{kind}"))
    }

    /// The process to which a file in the folder belongs.
    pub fn serial_of(file: &Path) -> Option<Serial> {
        file.file_stem()?.to_str()?.parse().ok()
    }

    /// Records a process that is about to start. Returns the record, and the file for its output.
    pub fn enter(&self, entry: &ProcessRecord) -> io::Result<(File, File)> {
        let ProcessRecord { serial, server, badge, fingerprint, started, .. } = entry;
        self.remove(*serial);
        let create = |kind| {
            OpenOptions::new()
                .append(true)
                .create_new(true)
                .mode(0o600)
                .open(self.path(*serial, kind))
        };
        let mut record = create(RECORD)?;
        // Held until the process has written its line, whatever becomes of this one.
        record.try_lock()?;
        record.write_all(format!("{badge} {fingerprint} {started} {server}\n").as_bytes())?;
        Ok((record, create(OUTPUT)?))
    }

    pub fn open_output(&self, serial: Serial) -> io::Result<File> {
        OpenOptions::new().read(true).write(true).open(self.path(serial, OUTPUT))
    }

    pub fn remove(&self, serial: Serial) {
        _ = [RECORD, OUTPUT].map(|kind| fs::remove_file(self.path(serial, kind)));
    }

    /// The recorded processes, oldest first, each with its description. Their numbers are left 0.
    pub fn entries(&self) -> io::Result<Vec<(ProcessRecord, String)>> {
        let mut entries = Vec::new();
        for file in fs::read_dir(&self.folder)? {
            let path = file?.path();
            let is_record = path.extension().is_some_and(|kind| kind == RECORD);
            let Some(serial) = Self::serial_of(&path).filter(|_| is_record) else { continue };
            _ = bus_directory::acquire(&File::open(&path)?);
            match parse(serial, &String::from_utf8_lossy(&fs::read(&path)?)) {
                Some(entry) => entries.push(entry),
                None => self.remove(serial),
            }
        }
        entries.sort_by_key(|(entry, _)| entry.serial);
        Ok(entries)
    }

    pub fn memo(&self) -> SavedState {
        let bytes = fs::read(self.folder.join("memo")).unwrap_or_default();
        postcard::from_bytes(&bytes).unwrap_or_default()
    }

    pub fn remember(&self, memo: &SavedState) -> io::Result<()> {
        let draft = self.folder.join("memo.new");
        fs::write(&draft, postcard::to_allocvec(memo).map_err(io::Error::other)?)?;
        fs::rename(draft, self.folder.join("memo"))
    }

    /// Removes what concerns only a bus that is up.
    pub fn close(&self) {
        _ = fs::remove_file(self.folder.join("memo"));
        _ = fs::remove_dir(&self.folder);
    }
}

fn parse(serial: Serial, record: &str) -> Option<(ProcessRecord, String)> {
    let (first, description) = record.split_once('\n')?;
    let mut fields = first.splitn(4, ' ');
    let badge = fields.next()?.parse().ok()?;
    let (fingerprint, started) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
    let server = fields.next()?.to_owned();
    let entry = ProcessRecord { serial, server, pid: 0, badge, fingerprint, started };
    Some((entry, description.to_owned()))
}
