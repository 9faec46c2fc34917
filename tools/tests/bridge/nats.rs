//! A nats-server of one's own, and the bridges that use it.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::Signal;
use tempfile::{NamedTempFile, TempDir};

use crate::host::{Host, signal, skip, wait_for, wait_until};

/// A child that logs to a file, and is killed when dropped.
pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let file = File::options().append(true).open(&log).unwrap();
        Self { child: command.stdout(Stdio::null()).stderr(file).spawn().unwrap(), log }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str, times: usize) {
        wait_until(|| self.log().matches(text).count() >= times);
    }

    /// The port on which a NATS server says that it listens for `what`.
    pub fn port_of(&self, what: &str) -> u16 {
        let before = format!("{what} on 127.0.0.1:");
        wait_for(|| self.log().split_once(&before)?.1.split_once('\n')?.0.parse().ok())
    }

    /// How many TCP sockets it has open.
    pub fn connections(&self) -> usize {
        let table = fs::read_to_string(format!("/proc/{}/net/tcp", self.pid())).unwrap();
        let inodes = table.lines().filter_map(|line| line.split_whitespace().nth(9));
        let sockets: Vec<PathBuf> =
            inodes.map(|inode| format!("socket:[{inode}]").into()).collect();
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().flatten();
        descriptors
            .flat_map(|it| fs::read_link(it.path()))
            .filter(|it| sockets.contains(it))
            .count()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for(|| self.child.try_wait().unwrap())
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("the log of process {}:\n{}", self.pid(), self.log());
        }
    }
}

/// Where `program` is. If it is nowhere, says that the test is skipped.
pub fn find(program: &str) -> Option<PathBuf> {
    let search = std::env::var_os("PATH").unwrap_or_default();
    // Debian keeps servers off an ordinary user's PATH.
    let folders = std::env::split_paths(&search).chain(["/usr/sbin".into()]);
    let found = folders.map(|folder| folder.join(program)).find(|path| path.is_file());
    if found.is_none() {
        skip(program);
    }
    found
}

/// As [`skip`], for what even a complete test machine may lack.
pub fn skip_optional(need: &str) {
    _ = writeln!(std::io::stderr(), "skipped: a test that needs {need}");
}

/// Whether the nats-server on the `PATH` is 2.10 or later. If not, says that the test is skipped.
pub fn has_2_10() -> bool {
    let Some(program) = find("nats-server") else { return false };
    let said = String::from_utf8(Command::new(program).arg("-v").output().unwrap().stdout).unwrap();
    let numbers = said.rsplit_once('v').unwrap().1.split('.').take(2);
    let is_later = numbers.map(|number| number.parse::<u32>().unwrap()).ge([2, 10]);
    if !is_later {
        skip_optional("nats-server 2.10 or later, first on the PATH");
    }
    is_later
}

pub struct Nats {
    program: PathBuf,
    folder: TempDir,
    pub port: u16,
    pub server: Process,
    /// Keeps the port from others while the server is down.
    placeholder: Option<TcpListener>,
}

impl Nats {
    pub fn start(config: &str) -> Option<Self> {
        let (program, folder) = (find("nats-server")?, tempfile::tempdir().unwrap());
        fs::write(folder.path().join("nats.conf"), config).unwrap();
        let (server, port) = launch(&program, folder.path(), "-1");
        Some(Self { program, folder, port, server, placeholder: None })
    }

    pub fn kill(&mut self) {
        self.server.kill();
        self.placeholder = Some(wait_for(|| TcpListener::bind(("127.0.0.1", self.port)).ok()));
    }

    pub fn restart(&mut self) {
        self.placeholder = None;
        // A child that another thread has forked holds the placeholder until it has been loaded.
        wait_until(|| std::net::TcpStream::connect(("127.0.0.1", self.port)).is_err());
        (self.server, _) = launch(&self.program, self.folder.path(), &self.port.to_string());
    }

    /// Has the running server take a new configuration.
    pub fn reload(&self, config: &str) {
        const DONE: &str = "Reloaded server configuration";
        let before = self.server.log().matches(DONE).count();
        fs::write(self.folder.path().join("nats.conf"), config).unwrap();
        signal(self.server.pid(), Signal::SIGHUP);
        self.server.wait_for_log(DONE, before + 1);
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    /// Starts a bridge, and waits until all that `flags` names is crossing.
    #[track_caller]
    pub fn bridge(&self, host: &Host, flags: &[&str]) -> Process {
        bridge_to(&self.url(), host, flags)
    }
}

pub fn spawn_bridge(urls: &str, host: &Host, flags: &[&str]) -> Process {
    Process::spawn(host.command(&["bridge", "--nats", urls]).args(flags))
}

#[track_caller]
pub fn bridge_to(urls: &str, host: &Host, flags: &[&str]) -> Process {
    let bridge = spawn_bridge(urls, host, flags);
    let is_name = |flag: &&&str| flag.starts_with("--export") || flag.starts_with("--import");
    bridge.wait_for_log("porting ", flags.iter().filter(is_name).count());
    bridge
}

fn launch(program: &Path, folder: &Path, port: &str) -> (Process, u16) {
    let mut command = Command::new(program);
    command.args(["-c", "nats.conf", "-a", "127.0.0.1", "-p", port]).current_dir(folder);
    let server = Process::spawn(&mut command);
    server.wait_for_log("Server is ready", 1);
    let port = server.port_of("client connections");
    (server, port)
}
