//! A folder with a configuration file and a private bus, whose supervisor is of either version.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::process::{Process, signal, wait_for, wait_until};
use crate::version::{PEERS, Peer, Version};

pub struct Host {
    supervisor: Option<Process>,
    /// Of the last supervisor that was started.
    version: Version,
    folder: TempDir,
}

impl Host {
    /// Has no supervisor yet.
    pub fn new(config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let host = Self { supervisor: None, version: Version::Current, folder };
        fs::write(host.path("ringbus.toml"), config).unwrap();
        host
    }

    pub fn up(version: Version, config: &str) -> Self {
        let mut host = Self::new(config);
        host.start_supervisor(version);
        host
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn start_supervisor(&mut self, version: Version) {
        self.start_supervisor_from(version, &version.program("ringbus"));
    }

    pub fn start_supervisor_from(&mut self, version: Version, program: &Path) {
        eprintln!("starting the {version} supervisor");
        let mut supervisor =
            self.start(self.command(program).args(["up", "--config=ringbus.toml"]));
        wait_until(|| {
            assert!(supervisor.is_running(), "the supervisor has ended");
            self.ringbus(version, &["status"]).wait() == Some(0)
        });
        (self.supervisor, self.version) = (Some(supervisor), version);
    }

    pub fn kill_supervisor(&mut self) {
        self.supervisor = None;
    }

    /// Takes the bus down with the command of `version`.
    pub fn down(&mut self, version: Version) {
        self.order(version, &["down"]);
        self.supervisor.take().unwrap().succeeds();
    }

    pub fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.env("RINGBUS_DIR", self.path("bus")).current_dir(self.folder.path());
        command
    }

    pub fn start(&self, command: &mut Command) -> Process {
        Process::start(command, self.folder.path())
    }

    pub fn ringbus(&self, version: Version, arguments: &[&str]) -> Process {
        self.start(self.command(&version.program("ringbus")).args(arguments))
    }

    /// Runs a `ringbus` command that must succeed, and returns its output.
    #[track_caller]
    pub fn order(&self, version: Version, arguments: &[&str]) -> String {
        self.ringbus(version, arguments).succeeds()
    }

    pub fn peer(&self, peer: Peer, role: &[&str]) -> Process {
        self.start(self.command(&peer.version.program("compat-peer")).arg(peer.front).args(role))
    }

    /// Runs a peer with a role whose last arguments are the names of all the servers.
    pub fn client(&self, peer: Peer, role: &[&str]) -> Process {
        let names = PEERS.map(|server| server.to_string());
        self.peer(peer, &[role, &names.each_ref().map(String::as_str)].concat())
    }

    /// Starts one server of each kind, and waits until they offer their services.
    pub fn serve(&self) -> [Process; 4] {
        let mut servers = PEERS.map(|peer| self.peer(peer, &["serve", &peer.to_string()]));
        servers.iter_mut().for_each(|server| assert_eq!(server.read_line(), "ready"));
        servers
    }

    pub fn status(&self, version: Version) -> Value {
        serde_json::from_str(&self.order(version, &["status", "--json"])).unwrap()
    }

    /// The processes of a managed server, once it is running.
    #[track_caller]
    pub fn pids(&self, server: &str) -> Vec<u32> {
        wait_for(|| {
            let status = self.status(self.version);
            let server = named(&status["servers"], server).filter(|it| it["state"] == "running")?;
            let instances = server["by_instance"].as_array().unwrap();
            Some(instances.iter().map(|process| process["pid"].as_u64().unwrap() as u32).collect())
        })
    }
}

/// The item with this name in a list of the status.
pub fn named<'a>(list: &'a Value, name: &str) -> Option<&'a Value> {
    list.as_array().unwrap().iter().find(|item| item["name"] == name)
}

impl Drop for Host {
    /// Has a supervisor kill the managed servers, even if the test has killed the last one.
    fn drop(&mut self) {
        if !self.supervisor.as_mut().is_some_and(Process::is_running) {
            if !self.path("bus/ledger").exists() {
                return;
            }
            fs::write(self.path("ringbus.toml"), "").unwrap();
            self.start_supervisor(self.version);
        }
        let mut supervisor = self.supervisor.take().unwrap();
        wait_until(|| {
            signal(supervisor.pid(), Signal::SIGINT);
            !supervisor.is_running()
        });
    }
}
