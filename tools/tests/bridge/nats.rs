//! A nats-server of one's own, and the bridges that use it.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::{NamedTempFile, TempDir};

use crate::host::{Host, skip, wait_for, wait_until};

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

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    /// Starts a bridge, and waits until all that `flags` names is crossing.
    #[track_caller]
    pub fn bridge(&self, host: &Host, flags: &[&str]) -> Process {
        bridge_to(&self.url(), host, flags)
    }
}

#[track_caller]
pub fn bridge_to(urls: &str, host: &Host, flags: &[&str]) -> Process {
    let bridge = Process::spawn(host.command(&["bridge", "--nats", urls]).args(flags));
    let is_name = |flag: &&&str| flag.starts_with("--export") || flag.starts_with("--import");
    bridge.wait_for_log("porting ", flags.iter().filter(is_name).count());
    bridge
}

fn launch(program: &Path, folder: &Path, port: &str) -> (Process, u16) {
    let mut command = Command::new(program);
    command.args(["-c", "nats.conf", "-a", "127.0.0.1", "-p", port]).current_dir(folder);
    let server = Process::spawn(&mut command);
    server.wait_for_log("Server is ready", 1);
    let port = wait_for(|| {
        let log = server.log();
        log.split_once("client connections on 127.0.0.1:")?.1.split_once('\n')?.0.parse().ok()
    });
    (server, port)
}
