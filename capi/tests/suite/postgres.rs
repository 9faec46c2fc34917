//! PostgreSQL's switch, in servers that use libpq and servers that use embedded SQL.

use std::path::{Path, PathBuf};
use std::process::Command;

use ringbus::{Endpoint, Message};
use ringbus_test_cluster::{Cluster, wait_until};
use ringbus_transactions::{Transaction, crash};

use crate::host::{LONG, RINGBUS, skip};
use crate::kit::{Bus, CAPI, Process, has, run};
use crate::ledgers::coordinated;

/// A bus, and a server with the databases `a` and `b`.
struct Rig {
    bus: Bus,
    cluster: Cluster,
}

impl Rig {
    fn new(settings: &str) -> Option<Self> {
        let found = Command::new("pkg-config").args(["--exists", "libpq"]).status();
        if !found.is_ok_and(|status| status.success()) {
            skip("libpq's headers");
            return None;
        }
        let cluster = Cluster::new(settings)?;
        for name in ["a", "b"] {
            cluster.sql("postgres", &format!("CREATE DATABASE {name}"));
            cluster.sql(name, "CREATE TABLE keys (key text UNIQUE DEFERRABLE INITIALLY DEFERRED)");
        }
        Some(Self { bus: coordinated("")?, cluster })
    }

    fn ledger(&self, flags: &[&str]) -> PathBuf {
        let first = ["-r", "PostgreSQL", "-f", "-I. servers/ledger.c"];
        self.bus.build("buildserver", "ledger", &[&first, flags].concat())
    }

    fn with_libpq(&self) -> PathBuf {
        self.ledger(&["-f", "stores/libpq.c"])
    }

    /// The server that offers `name`, and uses the database of that name.
    fn command(&self, program: &Path, name: &str) -> Command {
        let mut command = self.bus.command(program, &[name]);
        let open = format!("PostgreSQL:{} password='a&b?c'", self.cluster.connection(name));
        command.env("RINGBUS_OPENINFO", open);
        command
    }

    fn serve(&self, command: &mut Command, name: &str) -> Process {
        let server = self.bus.spawn(command);
        self.bus.wait_for(name);
        server
    }

    fn keys(&self) -> [String; 2] {
        let sql = "SELECT string_agg(key, ' ' ORDER BY key) FROM keys";
        ["a", "b"].map(|name| self.cluster.sql(name, sql))
    }

    fn exercise(mut self, program: &Path) {
        let servers = ["a", "b"].map(|name| self.serve(&mut self.command(program, name), name));
        let (bus, endpoint) = (&self.bus, self.bus.host.connect());
        assert_eq!(bus.transfer(&["commit", "a", "put 1", "b", "put 2", "a", "has 1"]), ",,y,0/0");
        assert_eq!(bus.transfer(&["commit", "a", "put 3"]), ",0/0");
        assert_eq!(bus.transfer(&["commit", "a", "has 3", "b", "put 4"]), "y,,0/0");
        assert_eq!(bus.transfer(&["rollback", "a", "put x", "b", "put x"]), ",,0/0");
        assert_eq!(bus.transfer(&["commit", "a", "put x", "b", "put 2"]), ",,-2/1");
        assert_eq!(self.keys(), ["1 3", "2 4"]);

        // Two transactions and a request outside both take turns on one thread.
        let others = [(); 2].map(|()| bus.host.connect());
        let open = others.each_ref().map(|it| Transaction::begin(it, LONG).unwrap());
        let ask = |endpoint: &Endpoint, steps: &str| {
            let reply = endpoint.call("a", Message::from(steps).label("STRING"));
            reply.unwrap().body().to_text().unwrap().to_owned()
        };
        ask(&others[0], "put 5");
        assert_eq!(ask(&others[1], "put x has 5 has x"), "ny");
        assert_eq!(ask(&endpoint, "put 6 has 5 has x"), "nn");
        assert_eq!(self.keys()[0], "1 3 6");
        assert_eq!(ask(&others[0], "has 5 has x"), "yn");
        let [kept, lost] = open;
        kept.commit().unwrap();
        self.cluster.kill();
        assert_eq!(bus.transfer(&["commit", "b", "put x"]), "10,-2/1");
        self.cluster.start();
        lost.commit().unwrap_err();
        assert_eq!(bus.transfer(&["commit", "a", "put 7", "b", "put 8"]), ",,0/0");
        assert_eq!(ask(&endpoint, "has 7"), "y");

        let [a, b] = servers;
        assert!(!a.stop().contains("a&b"));
        for (point, steps, verdict) in [("Prepared", "put x", "-2/1"), ("Ordered", "put 9", "0/0")]
        {
            let dying = self.serve(self.command(program, "a").env(crash::VARIABLE, point), "a");
            assert_eq!(bus.transfer(&["commit", "a", steps, "b", steps]), format!(",,{verdict}"));
            drop(dying);
            wait_until(|| self.cluster.prepared().len() == 1);
            let successor = self.serve(&mut self.command(program, "a"), "a");
            wait_until(|| self.cluster.prepared().is_empty());
            successor.stop();
        }
        assert_eq!(self.keys(), ["1 3 5 6 7 9", "2 4 8 9"]);
        b.stop();
    }
}

#[test]
fn a_server_with_libpq_commits_rolls_back_and_recovers() {
    let Some(rig) = Rig::new("") else { return };
    let program = rig.with_libpq();
    rig.exercise(&program);
}

#[test]
fn a_server_with_embedded_sql_commits_rolls_back_and_recovers() {
    let Some(rig) = has("ecpg").then(|| Rig::new("")).flatten() else { return };
    let source = rig.bus.host.path("embedded.c");
    run(Command::new("ecpg")
        .arg("-o")
        .arg(&source)
        .arg(format!("{CAPI}/tests/c/stores/embedded.pgc")));
    let program = rig.ledger(&["-f", source.to_str().unwrap(), "-l", "-lecpg"]);
    rig.exercise(&program);
}

#[test]
fn the_switch_gives_each_result_that_xa_prescribes() {
    let Some(rig) = Rig::new("") else { return };
    let flags = ["-r", "PostgreSQL", "-f", "-I. clients/postgres_switch.c"];
    let program = rig.bus.build("buildclient", "manager", &flags);
    rig.bus.spawn(&mut rig.bus.command(&program, &[&rig.cluster.connection("a")])).succeeds();
    assert_eq!(rig.cluster.prepared(), [""; 0]);
}

#[test]
fn a_server_that_cannot_open_says_why_and_quotes_no_password() {
    let Some(rig) = Rig::new("max_prepared_transactions = 0") else { return };
    let (program, good) = (rig.with_libpq(), rig.cluster.connection("a"));
    for (open, reason) in [
        (format!("{good} password=sesame"), "max_prepared_transactions is 0"),
        (format!("{good} password=open sesame"), "not a connection string"),
        ("postgresql://user:sesame/x@/db".into(), "not a connection string"),
    ] {
        let said = rig.bus.spawn(rig.command(&program, "a").env("RINGBUS_OPENINFO", open)).exits(1);
        assert!(said.contains(reason) && !said.contains("sesame"), "{said}");
    }
}

#[test]
fn the_store_is_named_by_its_server_and_another_is_refused() {
    let Some(mut rig) = Rig::new("") else { return };
    let server = rig.serve(&mut rig.command(&rig.with_libpq(), "a"), "a");
    let endpoint = rig.bus.host.connect();
    let transaction = Transaction::begin(&endpoint, LONG).unwrap();
    endpoint.call("a", Message::from("put 1").label("STRING")).unwrap();
    let id = rig.cluster.sql("a", "SELECT system_identifier FROM pg_control_system()");
    let listed = run(Command::new(RINGBUS)
        .args(["transactions", "--json"])
        .env("RINGBUS_DIR", rig.bus.host.path("bus")));
    assert!(listed.contains(&format!("PostgreSQL:{id}/a/postgres")), "{listed}");
    transaction.rollback();
    rig.cluster.initialise("");
    rig.cluster.sql("postgres", "CREATE DATABASE a");
    assert_eq!(rig.bus.transfer(&["commit", "a", "put 2"]), "10,-2/1");
    assert!(server.said().contains("another"), "{}", server.said());
}
