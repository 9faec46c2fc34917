//! Servers with a resource manager each, on a bus with a coordinator.

use std::fs;
use std::process::Command;

use crate::kit::{Bus, Process};

pub const COORDINATOR: &str =
    "[transactions]\npath = \"transactions.db\"\nrecovery_interval = \"100ms\"\n";

/// A bus whose coordinator is ready.
pub fn coordinated(more: &str) -> Option<Bus> {
    let bus = Bus::up(&format!("{COORDINATOR}{more}"))?;
    bus.wait_for(ringbus_transactions::wire::BEGIN_SERVICE);
    Some(bus)
}

impl Bus {
    /// A program that is linked with `manager`, whose store is the folder `store`.
    pub fn with_store(&self, name: &str, manager: &str, store: &str, words: &[&str]) -> Command {
        fs::create_dir_all(self.host.path(store)).unwrap();
        let mut command = self.command(&self.kit.program_with(name, manager), words);
        command.env("RINGBUS_OPENINFO", format!("{manager}:{store}"));
        command
    }

    /// The server that offers `name`, and has a store of that name.
    pub fn ledger_command(&self, manager: &str, name: &str) -> Command {
        self.with_store("servers/ledger", manager, name, &[name])
    }

    pub fn ledger(&self, manager: &str, name: &str) -> Process {
        let server = self.spawn(&mut self.ledger_command(manager, name));
        self.wait_for(name);
        server
    }

    /// Runs `clients/transfer.c`, and gives what it has printed.
    #[track_caller]
    pub fn transfer(&self, words: &[&str]) -> String {
        self.start("clients/transfer", words).succeeds()
    }

    /// The words in a file of a mock's store.
    pub fn stored(&self, path: &str) -> Vec<String> {
        let text = fs::read_to_string(self.host.path(path)).unwrap_or_default();
        text.split_whitespace().map(String::from).collect()
    }
}
