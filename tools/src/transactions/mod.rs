//! Transactions: the coordinator that `ringbus up` runs, and the command that looks after it.

mod log;
mod machine;
mod record;
mod service;
mod settings;

use std::time::Duration;

use clap::{Args, Subcommand};
use ringbus::{Error, ErrorKind, Message, Reply, Result};
use ringbus_transactions::TransactionId;
use ringbus_transactions::wire::{ADMIN_SERVICE, Admin, Listing, Settlement};

pub use self::log::FORMAT;
pub use self::settings::Settings;
use crate::client::connect;
use crate::exit;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Options {
    /// Print JSON in place of a table
    #[arg(long)]
    pub json: bool,
    /// List no more than this many, oldest first
    #[arg(long, default_value_t = 1000, value_name = "COUNT")]
    pub limit: usize,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Roll back a transaction that has not been decided, or a foreign one
    Rollback {
        /// Its id, as the list shows it
        id: TransactionId,
    },
    /// Commit a foreign transaction, whose own coordinator's log is lost
    Commit {
        /// Its id, as the list shows it
        id: TransactionId,
    },
    /// Drop the record of a heuristic result, or of a commit whose resource will never be back
    Forget {
        /// Its id, as the list shows it
        id: TransactionId,
    },
    #[command(hide = true)]
    Serve(Settings),
}

impl Command {
    pub fn run(self) -> Result<()> {
        let (id, settlement) = match self {
            Self::Rollback { id } => (id, Settlement::Rollback),
            Self::Commit { id } => (id, Settlement::Commit),
            Self::Forget { id } => (id, Settlement::Forget),
            Self::Serve(settings) => return service::run(&settings),
        };
        let done = ask(&Admin::Settle(id, settlement), ANSWER_TIMEOUT)?;
        exit::say(format_args!("{}", done.body().to_text()?));
        Ok(())
    }
}

/// The coordinator's state, with up to `most` transactions.
pub fn list(most: usize, timeout: Option<Duration>) -> Result<Listing> {
    ask(&Admin::List(most), timeout.unwrap_or(ANSWER_TIMEOUT))?.body().decode()
}

fn ask(request: &Admin, timeout: Duration) -> Result<Reply> {
    let endpoint = connect("ringbus status", Duration::ZERO, Some(timeout))?;
    endpoint.call_timeout(ADMIN_SERVICE, Message::encode(request)?, timeout).map_err(|error| {
        let absent = "no coordinator is running; see `[transactions]` in the bus's configuration";
        if error.kind() == ErrorKind::NoService { Error::new(error.kind(), absent) } else { error }
    })
}
