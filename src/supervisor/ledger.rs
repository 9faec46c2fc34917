//! The private folder in which a supervisor leaves what its successor will need.
//!
//! For each managed process it has a record and the output, named by the serial. The record's first
//! line is written before the process starts, and the second by the process itself. Nothing is
//! synced: no process survives what would lose these files.
//!
//! The file `version` holds the number of the format, which covers the records and the encoding of
//! [`SavedState`] in `memo`. The first release wrote version 1 without that file, and ignores it.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::bus_directory;
use super::manager::{ProcessRecord, Serial};
use super::state::SavedState;

const VERSION: u32 = 1;
const VERSION_FILE: &str = "version";
const RECORD: &str = "process";
const OUTPUT: &str = "output";

#[derive(Debug, Clone)]
pub(super) struct Ledger {
    pub folder: PathBuf,
}

impl Ledger {
    /// Makes the folder if there is none. Refuses one of another version, and leaves it untouched.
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
        let ledger = Self { folder };
        ledger.check_version()?;
        Ok(ledger)
    }

    fn check_version(&self) -> io::Result<()> {
        let path = self.folder.join(VERSION_FILE);
        let mark = match fs::read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            mark => mark?,
        };
        let mark = String::from_utf8_lossy(mark.trim_ascii());
        // An empty file is what a kill during this write leaves.
        if mark.is_empty() {
            return fs::write(path, format!("{VERSION}\n"));
        }
        if mark.parse() == Ok(VERSION) {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "the ledger {:?} has version {mark:.20}, and this ringbus reads only version \
             {VERSION}; start the newer ringbus that wrote it, or stop its servers and remove \
             the folder",
            self.folder,
            mark = mark.escape_debug().to_string(),
        )))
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
        // The version must outlast every record.
        if fs::read_dir(&self.folder).is_ok_and(|files| files.count() == 1) {
            _ = fs::remove_file(self.folder.join(VERSION_FILE));
        }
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::supervisor::{Policy, Server, Supervisor};

    /// What the first release left after `scale app 2` and `pause echo`. Never regenerate it.
    const VERSION_1: [(&str, &[u8]); 3] = [
        ("1.process", include_bytes!("ledger-version-1/1.process")),
        ("2.process", include_bytes!("ledger-version-1/2.process")),
        ("memo", include_bytes!("ledger-version-1/memo")),
    ];

    fn bus_with(mark: Option<&str>) -> tempfile::TempDir {
        let bus = tempfile::tempdir().unwrap();
        let folder = bus.path().join("ledger");
        DirBuilder::new().mode(0o700).create(&folder).unwrap();
        let mark = mark.map(|mark| (VERSION_FILE, mark.as_bytes()));
        for (name, bytes) in VERSION_1.into_iter().chain(mark) {
            fs::write(folder.join(name), bytes).unwrap();
        }
        bus
    }

    fn contents(bus: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
        let paths = fs::read_dir(bus.join("ledger")).unwrap().map(|file| file.unwrap().path());
        paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
    }

    #[test]
    fn version_1_is_read_with_or_without_its_mark() {
        let mut app = Server::new("app", ["ringbus", "serve", "echo", "--echo"]);
        app.env.insert("LEVEL".into(), "debug".into());
        app.directory = Some("/".into());

        for mark in [None, Some(""), Some("1\n")] {
            let bus = bus_with(mark);
            let ledger = Ledger::open(bus.path()).unwrap();
            assert_eq!(fs::read_to_string(ledger.folder.join(VERSION_FILE)).unwrap(), "1\n");

            let entries = ledger.entries().unwrap();
            let [(first, description), (second, _)] = &entries[..] else { panic!("{entries:?}") };
            assert_eq!((first.serial, second.serial, &*first.server), (1, 2, "app"));
            assert_eq!(first.badge, 315_102_569_169_941_997_600_233_992_191_540_301_135);
            assert_eq!((first.fingerprint, first.started), (app.fingerprint(), 1_627_431_795_744));
            assert!(description.ends_with(" 11312 162743\n"), "{description}");

            // A memo that cannot be decoded reads as empty, and would be written back as such.
            ledger.remember(&ledger.memo()).unwrap();
            assert_eq!(fs::read(ledger.folder.join("memo")).unwrap(), VERSION_1[2].1);
        }
    }

    #[test]
    fn another_version_is_refused_and_left_untouched() {
        for mark in ["2", "10", "later"] {
            let bus = bus_with(Some(mark));
            let before = contents(bus.path());
            let error = Supervisor::bind(bus.path(), Policy::default()).unwrap_err();
            assert!(error.message().contains(&format!("has version {mark},")), "{error}");
            assert_eq!(contents(bus.path()), before);
        }
    }

    #[test]
    fn the_mark_is_removed_only_with_the_folder() {
        let bus = bus_with(None);
        let ledger = Ledger::open(bus.path()).unwrap();
        ledger.remove(1);
        ledger.close();
        assert!(ledger.folder.join(VERSION_FILE).exists());
        ledger.remove(2);
        ledger.close();
        assert!(!ledger.folder.exists());
    }
}
