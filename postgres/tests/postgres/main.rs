//! The crate against a real PostgreSQL server and a real coordinator. The bank example has the kills.

mod commits;
mod connecting;
mod recovery;
mod tasks;

use std::fs::{self, File};
use std::process::{Child, Command};

use ringbus::{Admin, Builder, Endpoint};
use ringbus_postgres::{Database, Options};
use ringbus_test_cluster::{Cluster, LONG, wait_until};
use ringbus_transactions::wire::BEGIN_SERVICE;
use ringbus_transactions::{Fate, Transaction};
use tempfile::TempDir;

const TABLE: &str = "CREATE TABLE notes (text text UNIQUE DEFERRABLE INITIALLY DEFERRED)";
const INSERT: &str = "INSERT INTO notes VALUES ($1)";

/// A server with the databases `one` and `two`, and a bus with a coordinator.
struct Rig {
    cluster: Cluster,
    bus: Builder,
    supervisor: Child,
    folder: TempDir,
}

impl Rig {
    fn new() -> Option<Self> {
        let (cluster, folder) =
            (Cluster::new("log_statement = all")?, tempfile::tempdir().unwrap());
        for name in ["one", "two"] {
            cluster.sql("postgres", &format!("CREATE DATABASE {name}"));
            cluster.sql(name, TABLE);
        }
        let config = "[transactions]\npath = 'log.db'\nrecovery_interval = '100ms'";
        fs::write(folder.path().join("ringbus.toml"), config).unwrap();
        let mut up = Command::new(std::env::current_exe().unwrap().with_file_name("../ringbus"));
        up.args(["up", "--config", "ringbus.toml"])
            .current_dir(&folder)
            .env("RINGBUS_DIR", folder.path().join("bus"));
        up.stderr(File::create(folder.path().join("log")).unwrap());
        let supervisor = up.spawn().expect("`cargo test --workspace` builds the ringbus command");
        let bus = Builder::new().directory(folder.path().join("bus")).wait_for_supervisor(LONG);
        let rig = Self { cluster, bus: bus.answer_timeout(LONG), supervisor, folder };
        rig.connect().wait_for_service(BEGIN_SERVICE, LONG).unwrap();
        Some(rig)
    }

    fn connect(&self) -> Endpoint {
        self.bus.connect().unwrap()
    }

    fn options(&self, database: &str) -> Options {
        Options::new(&self.cluster.connection(database)).unwrap().bus(&self.bus)
    }

    fn open(&self) -> [Database; 2] {
        ["one", "two"].map(|name| Database::open(self.options(name)).unwrap())
    }

    /// What has been committed in each database.
    fn notes(&self) -> [String; 2] {
        let sql = "SELECT string_agg(text, ' ' ORDER BY text) FROM notes";
        ["one", "two"].map(|name| self.cluster.sql(name, sql))
    }

    fn prepares(&self) -> usize {
        self.cluster.log().matches("PREPARE TRANSACTION 'ringbus-").count()
    }

    /// Waits until this many connections meet a condition on `pg_stat_activity`.
    #[track_caller]
    fn await_connections(&self, count: usize, condition: &str) {
        let sql = format!(
            "SELECT count(*) FROM pg_stat_activity WHERE datname <> 'postgres' \
             AND backend_type = 'client backend' AND {condition}"
        );
        wait_until(|| self.cluster.sql("postgres", &sql) == count.to_string());
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if Admin::connect(self.folder.path().join("bus")).and_then(Admin::down).is_err() {
            _ = self.supervisor.kill();
        }
        _ = self.supervisor.wait();
    }
}

/// Begins a transaction, and adds a note to each of `databases` in it.
fn note<'e>(endpoint: &'e Endpoint, databases: &[Database], text: &str) -> Transaction<'e> {
    let transaction = Transaction::begin(endpoint, LONG).unwrap();
    for database in databases {
        database.session(&*transaction).unwrap().execute(INSERT, &[&text]).unwrap();
    }
    transaction
}

#[track_caller]
fn assert_rolled_back(transaction: Transaction<'_>, reason: &str) {
    let failure = transaction.commit().unwrap_err();
    assert!(failure.fate() == Fate::RolledBack && failure.reason().contains(reason), "{failure}");
}
