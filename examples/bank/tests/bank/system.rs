//! The whole bank: two PostgreSQL servers, and a private bus that runs its configuration file.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use ringbus::status::ServerState;
use ringbus::{Admin, Builder, Endpoint};
use ringbus_test_cluster::{Cluster, LONG, wait_until};
use ringbus_transactions::crash;
use tempfile::TempDir;

pub const DATABASE: &str = "postgres";
pub const BANK: &str = env!("CARGO_BIN_EXE_bank");

/// The bus's files. They also say where its programs are to crash.
#[derive(Clone)]
pub struct Place(pub PathBuf);

impl Place {
    pub fn bus(&self) -> PathBuf {
        self.0.join("bus")
    }

    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let log = File::options().create(true).append(true).open(self.0.join("log")).unwrap();
        let mut command = Command::new(program.as_ref());
        command.current_dir(&self.0).env("RINGBUS_DIR", self.bus()).stderr(log);
        command.env(crash::FOLDER, &self.0);
        command
    }

    pub fn connect(&self) -> Endpoint {
        let builder = Builder::new().directory(self.bus()).wait_for_supervisor(LONG);
        builder.answer_timeout(LONG).connect().unwrap()
    }
}

pub struct System {
    /// East and west.
    pub clusters: [Cluster; 2],
    pub place: Place,
    pub supervisor: Child,
    _folder: TempDir,
}

impl System {
    /// `settings` are for PostgreSQL, and `edit` changes the bus's file. `None` if the test is skipped.
    pub fn start(settings: &str, edit: impl FnOnce(&str) -> String) -> Option<Self> {
        let clusters = [Cluster::new(settings)?, Cluster::new(settings)?];
        clusters.iter().for_each(|it| _ = it.sql(DATABASE, include_str!("../../schema.sql")));
        let folder = tempfile::tempdir().unwrap();
        let place = Place(folder.path().into());
        fs::write(place.0.join("ringbus.toml"), edit(include_str!("../../ringbus.toml"))).unwrap();
        let supervisor = up(&place, &clusters);
        let system = Self { clusters, place, supervisor, _folder: folder };
        system.await_servers();
        Some(system)
    }

    pub fn await_servers(&self) {
        wait_until(|| {
            let status = Admin::connect(self.place.bus()).and_then(|mut admin| admin.status());
            status.is_ok_and(|it| it.servers.iter().all(|it| it.state == ServerState::Running))
        });
    }
}

/// Starts a supervisor.
pub fn up(place: &Place, [east, west]: &[Cluster; 2]) -> Child {
    let programs = Path::new(BANK).parent().unwrap();
    let mut up = place.command(programs.join("ringbus"));
    up.args(["up", "--config", "ringbus.toml"]).env("PATH", programs);
    up.env("BANK_EAST", east.connection(DATABASE)).env("BANK_WEST", west.connection(DATABASE));
    up.spawn().expect("the ringbus command is built with the same profile")
}

impl Drop for System {
    fn drop(&mut self) {
        if Admin::connect(self.place.bus()).and_then(|admin| admin.down()).is_err() {
            _ = self.supervisor.kill();
        }
        _ = self.supervisor.wait();
        if std::thread::panicking() {
            let log = fs::read_to_string(self.place.0.join("log")).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("{}", lines[lines.len().saturating_sub(100)..].join("\n"));
        }
    }
}
