//! The system calls behind managed processes: starting, adopting, signalling and logging them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::fchown;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::poll::{Interest, Poller};
use ringbus_ipc::process::{Process, Search, Setup, Signal, SpawnError};

use super::config::Server;
use super::ledger::Ledger;
use super::manager::{Exit, ProcessRecord, Serial, label};
use super::output::Output;
use crate::protocol::{BADGE_VARIABLE, Badge};

/// Set in the poll key of a process, beside its serial. On its own, it stands for their output.
pub(super) const PROCESS_KEY: u64 = 1 << 63;
/// How often to check whether an unreachable process has ended.
const SEARCH_PERIOD: Duration = Duration::from_millis(500);
/// What a server that runs as another user keeps of the supervisor's environment.
const KEPT_VARIABLES: [&str; 4] = ["PATH", "LANG", "LC_ALL", "TZ"];
/// Variables that systemd sets for the supervisor alone, and that servers must not act on.
const SERVICE_MANAGER_VARIABLES: [&str; 9] = [
    "FDSTORE",
    "JOURNAL_STREAM",
    "LISTEN_FDNAMES",
    "LISTEN_FDS",
    "LISTEN_PID",
    "NOTIFY_SOCKET",
    "SYSTEMD_EXEC_PID",
    "WATCHDOG_PID",
    "WATCHDOG_USEC",
];
const MAX_LAST_OUTPUT: usize = 200;

#[derive(Debug)]
struct Entry {
    label: String,
    /// None if it is unreachable, as in another PID namespace. The lock that it holds on its output
    /// then shows whether it still runs.
    process: Option<Process>,
    output: Output,
    last_output: Option<String>,
}

impl Entry {
    fn new(of: &ProcessRecord, process: Option<Process>, output: File) -> Self {
        let label = label(&of.server, process.as_ref().map_or(0, Process::pid));
        Self { label, process, output: Output::new(output), last_output: None }
    }

    fn is_missing(&self) -> bool {
        self.process.is_none() && self.output.file.try_lock().is_ok()
    }

    /// Returns whether more may be waiting.
    fn log(&mut self, ended: bool) -> bool {
        let read = self.output.read(ended, |line| {
            tracing::info!("{}: {line}", self.label);
            if !line.is_empty() {
                self.last_output = Some(line);
            }
        });
        read.inspect_err(|cause| {
            tracing::warn!("cannot read the output of {}: {cause}", self.label)
        })
        .unwrap_or(false)
    }

    /// Logs the rest. Bounded, in case a process that has left the group keeps writing.
    fn log_to_end(&mut self) {
        _ = (0..2048).all(|_| self.log(true));
    }
}

#[derive(Debug)]
pub(super) struct Processes {
    bus: PathBuf,
    ledger: Ledger,
    entries: BTreeMap<Serial, Entry>,
    /// Created with the first process, because the kernel allows each user few inotify instances.
    inotify: Option<Inotify>,
    /// The processes that may have output to log.
    with_output: BTreeSet<Serial>,
    search_at: u64,
}

impl Processes {
    pub fn new(bus: PathBuf, ledger: Ledger) -> Self {
        let (entries, with_output) = Default::default();
        Self { bus, ledger, entries, inotify: None, with_output, search_at: NEVER }
    }

    pub fn next_timer(&self) -> u64 {
        if self.with_output.is_empty() { self.search_at } else { 0 }
    }

    fn watch_output(&mut self, poller: &Poller) -> io::Result<()> {
        if self.inotify.is_none() {
            let inotify = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK)
                .map_err(|cause| io::Error::other(format!("no inotify for its output: {cause}")))?;
            inotify.add_watch(&self.ledger.folder, AddWatchFlags::IN_MODIFY)?;
            poller.add(inotify.as_fd(), PROCESS_KEY, Interest::READ)?;
            self.inotify = Some(inotify);
        }
        Ok(())
    }

    /// Takes over the processes of an earlier supervisor that still run.
    pub fn adopt(&mut self, poller: &Poller) -> io::Result<Vec<ProcessRecord>> {
        let mut adopted = Vec::new();
        for (mut record, description) in self.ledger.entries()? {
            let serial = record.serial;
            let Ok(output) = self.ledger.open_output(serial) else {
                self.ledger.remove(serial);
                continue;
            };
            let (process, gone) = match Process::find(&description) {
                Search::Found(process) => (Some(process), false),
                Search::Gone => (None, true),
                Search::Unreachable => (None, false),
            };
            let mut entry = Entry::new(&record, process, output);
            if gone || entry.is_missing() {
                entry.log_to_end();
                self.ledger.remove(serial);
                continue;
            }
            self.watch_output(poller)?;
            if let Some(process) = &entry.process {
                poller.add(process.as_fd(), PROCESS_KEY | serial, Interest::READ)?;
                record.pid = process.pid();
                tracing::info!("{} is adopted", entry.label);
            } else {
                self.search_at = 0;
                tracing::warn!("{} is adopted, but cannot be signalled from here", entry.label);
            }
            self.entries.insert(serial, entry);
            self.with_output.insert(serial);
            adopted.push(record);
        }
        Ok(adopted)
    }

    pub fn start(
        &mut self,
        poller: &Poller,
        serial: Serial,
        server: &Server,
    ) -> Result<ProcessRecord, Exit> {
        self.try_start(poller, serial, &server.resolved()).map_err(|cause| {
            self.ledger.remove(serial);
            Exit { clean: false, how: format!("could not be started: {cause}"), last_output: None }
        })
    }

    /// An error names the step that failed.
    fn try_start(
        &mut self,
        poller: &Poller,
        serial: Serial,
        server: &Server,
    ) -> Result<ProcessRecord, String> {
        let watching = |cause| format!("the supervisor cannot watch it: {cause}");
        self.watch_output(poller).map_err(watching)?;
        let mut random = [0; size_of::<Badge>()];
        (File::open("/dev/urandom").and_then(|mut source| source.read_exact(&mut random)))
            .map_err(|cause| format!("the supervisor cannot read /dev/urandom: {cause}"))?;
        let (badge, fingerprint) = (Badge::from_ne_bytes(random), server.fingerprint());
        let (name, started) = (server.name.clone(), clock::now());
        let record = ProcessRecord { serial, server: name, pid: 0, badge, fingerprint, started };

        let mut command = command(server, &self.bus, badge);
        let (record_file, output) = self.create_files(&record, &mut command).map_err(|cause| {
            format!("the supervisor cannot write to {:?}: {cause}", self.ledger.folder)
        })?;
        let own = nix::unistd::geteuid().as_raw();
        let user = server.user.as_ref().filter(|user| user.uid() != own);
        if let Some(user) = user {
            // So that it can open /dev/stderr by name. If this fails, the start is about to as well.
            _ = fchown(&output, Some(user.uid()), None);
        }
        let setup = Setup {
            credentials: user.map(|user| user.credentials.clone()),
            open_files: server.open_files.map(|count| count as u64),
            umask: server.umask,
        };
        let process =
            Process::spawn(command, setup, record_file).map_err(|cause| explain(server, &cause))?;
        if let Err(cause) = poller.add(process.as_fd(), PROCESS_KEY | serial, Interest::READ) {
            process.finish();
            return Err(watching(cause));
        }
        let record = ProcessRecord { pid: process.pid(), ..record };
        let entry = Entry::new(&record, Some(process), output);
        tracing::info!("{} is started", entry.label);
        self.entries.insert(serial, entry);
        Ok(record)
    }

    /// Creates a process's files in the ledger, and directs the output of `command` there. Returns
    /// the file of its record, and the reading side of its output.
    fn create_files(
        &self,
        record: &ProcessRecord,
        command: &mut Command,
    ) -> io::Result<(File, File)> {
        let (record_file, writer) = self.ledger.enter(record)?;
        // The lock goes with the descriptor, and so is held for as long as the process lives.
        writer.try_lock()?;
        command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
        Ok((record_file, self.ledger.open_output(record.serial)?))
    }

    pub fn signal(&self, serial: Serial, signal: Signal) {
        if let Some(process) = self.entries.get(&serial).and_then(|entry| entry.process.as_ref()) {
            process.signal(signal);
        }
    }

    /// Handles a poll key that has `PROCESS_KEY` set. Returns the process that has ended, if any.
    pub fn ready(&mut self, poller: &Poller, key: u64) -> Option<(Serial, Exit)> {
        if key != PROCESS_KEY {
            return self.reap(poller, key & !PROCESS_KEY);
        }
        for event in self.inotify.as_ref()?.read_events().unwrap_or_default() {
            match event.name {
                Some(name) => self.with_output.extend(Ledger::serial_of(Path::new(&name))),
                // Events have been lost.
                None => self.with_output.extend(self.entries.keys()),
            }
        }
        None
    }

    /// Logs some output, and returns the unreachable processes that have ended.
    pub fn poll(&mut self, poller: &Poller, now: u64) -> Vec<(Serial, Exit)> {
        self.with_output
            .retain(|serial| self.entries.get_mut(serial).is_some_and(|e| e.log(false)));
        if now < self.search_at {
            return Vec::new();
        }
        let any = self.entries.values().any(|entry| entry.process.is_none());
        self.search_at = if any { clock::after(SEARCH_PERIOD) } else { NEVER };
        let missing = self.entries.iter().filter(|(_, entry)| entry.is_missing());
        let missing: Vec<Serial> = missing.map(|(&serial, _)| serial).collect();
        missing.into_iter().filter_map(|serial| self.reap(poller, serial)).collect()
    }

    fn reap(&mut self, poller: &Poller, serial: Serial) -> Option<(Serial, Exit)> {
        let mut entry = self.entries.remove(&serial)?;
        let status = entry.process.take().and_then(|process| {
            poller.remove(process.as_fd());
            process.finish()
        });
        entry.log_to_end();
        self.ledger.remove(serial);
        let last_output =
            entry.last_output.map(|line| line.chars().take(MAX_LAST_OUTPUT).collect());
        let clean = status.is_some_and(|status| status.success());
        Some((serial, Exit { clean, how: ending(status), last_output }))
    }
}

fn command(server: &Server, bus: &Path, badge: Badge) -> Command {
    let mut command = Command::new(&server.command[0]);
    command.args(&server.command[1..]);
    if let Some(user) = &server.user {
        let kept = KEPT_VARIABLES.iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
        command.env_clear().envs(kept).env("HOME", &user.home);
        command.env("USER", &user.name).env("LOGNAME", &user.name);
    }
    for name in SERVICE_MANAGER_VARIABLES {
        command.env_remove(name);
    }
    command.envs(&server.env).env("RINGBUS_DIR", bus).env("RINGBUS_SERVER", &server.name);
    command.env(BADGE_VARIABLE, badge.to_string());
    if let Some(directory) = &server.directory {
        command.current_dir(directory);
    }
    command
}

/// The kernel's error alone is often misleading, so this prefers what a look at the host shows.
fn explain(server: &Server, error: &SpawnError) -> String {
    use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    match error {
        SpawnError::Watch(_) => error.to_string(),
        SpawnError::Limit(_) => format!("{error}; lower `open_files`, or raise the hard limit"),
        SpawnError::Credentials(_) if nix::unistd::geteuid().is_root() => error.to_string(),
        SpawnError::Credentials(_) => {
            format!("{error}; only a supervisor that is root can do that")
        }
        SpawnError::Exec(cause) => match (cause.kind(), server.check_host()) {
            (NotFound | NotADirectory | PermissionDenied, Err(problem)) => problem.to_string(),
            _ => format!("{:?}: {cause}", server.command[0]),
        },
    }
}

fn ending(status: Option<ExitStatus>) -> String {
    match status.map(|status| (status.code(), status.signal())) {
        Some((Some(code), _)) => format!("exited with status {code}"),
        Some((_, Some(number))) => match nix::sys::signal::Signal::try_from(number) {
            Ok(signal) => format!("was killed by {signal}"),
            Err(_) => format!("was killed by signal {number}"),
        },
        _ => "ended".into(),
    }
}
