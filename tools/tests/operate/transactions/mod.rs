//! Transactions, with the coordinator and two stores in processes of their own.

mod asynchronous;
mod calls;
mod crashes;
mod log;
mod operating;
mod store;

use std::process::Command;

use ringbus::{Endpoint, ErrorKind, Outcome};
use ringbus_transactions::{Failure, Fate, Transaction};
use serde_json::Value;

use self::store::Folder;
use crate::host::*;

const COORDINATOR: &str = "[transactions]\npath = 'transactions.db'\nrecovery_interval = '50ms'\n";
const NONE: [&str; 0] = [];

/// The test binary, as one of the programs in `store`.
fn program(host: &Host, name: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--ignored", "--nocapture", "--exact", &format!("transactions::store::{name}")]);
    command.env("RINGBUS_DIR", host.path("bus"));
    command
}

fn server_command(host: &Host, store: &str) -> Command {
    let mut command = program(host, "server");
    command.env("STORE", host.path(store));
    command
}

fn offers(host: &Host, pid: u32, service: &str) -> bool {
    let status = host.status();
    let is_its = |id| status.clients.iter().any(|client| client.id == id && client.pid == pid);
    let mut named = status.services.iter().filter(|it| it.name == service);
    named.any(|it| it.instances.iter().any(|instance| is_its(instance.client)))
}

/// Starts an instance, and waits until it offers its services.
fn serve_with(host: &Host, store: &str, command: Command) -> Running {
    let server = Running::start(host, &format!("{store}.out"), command);
    wait_until(|| offers(host, server.0.id(), store));
    server
}

fn serve(host: &Host, store: &str) -> Running {
    serve_with(host, store, server_command(host, store))
}

/// A bus with a coordinator, and a server for each of the stores "a" and "b".
struct Rig {
    client: Endpoint,
    servers: [Running; 2],
    a: Folder,
    b: Folder,
    host: Host,
}

impl Rig {
    fn new() -> Self {
        Self::with(COORDINATOR)
    }

    fn with(config: &str) -> Self {
        let host = Host::up(config);
        let [a, b] = ["a", "b"].map(|name| Folder::new(host.path(name)));
        Self { client: host.connect(), servers: ["a", "b"].map(|it| serve(&host, it)), a, b, host }
    }

    fn begin(&self) -> Transaction<'_> {
        Transaction::begin(&self.client, LONG).unwrap()
    }

    #[track_caller]
    fn ask(&self, service: &str, request: &str) -> String {
        self.client.call(service, request).unwrap().body().to_text().unwrap()
    }

    /// Begins a transaction that has put a line in both stores.
    fn write_both(&self) -> Transaction<'_> {
        let transaction = self.begin();
        ["a", "b"].iter().for_each(|store| _ = self.ask(store, "put line"));
        transaction
    }

    fn listed(&self) -> Vec<Value> {
        let output = self.host.run(&["transactions", "--json"]);
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", stderr(&output)))
    }

    /// Waits until nothing is under way or prepared, and returns what each store has.
    fn settled(&self) -> [Vec<String>; 2] {
        wait_until(|| {
            self.listed().is_empty() && self.a.prepared().len() + self.b.prepared().len() == 0
        });
        [self.a.lines(), self.b.lines()]
    }

    fn figures(&self) -> Value {
        let status: Value =
            serde_json::from_slice(&self.host.run(&["status", "--json"]).stdout).unwrap();
        status["transactions"][0].clone()
    }
}

#[track_caller]
fn rolled_back(result: Result<(), Failure>, why: &str) {
    let failure = result.unwrap_err();
    assert!(failure.fate() == Fate::RolledBack && failure.reason().contains(why), "{failure}");
}
