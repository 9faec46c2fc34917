//! Runs every messaging pattern on a private bus, while killing, stopping and resuming its
//! processes and its supervisor at random.
//!
//! Each [`actor`] writes what it sent and saw in a [`journal`] that outlives it. The [`driver`]
//! injects the faults, and hands the journals to the [`checker`]. The journals do not use the bus.
#![allow(deprecated, reason = "it is also compiled against the released library")]

mod actor;
mod body;
mod checker;
mod control;
mod driver;
mod headers;
mod journal;
mod processes;
mod roles;
mod runs;
mod transaction_checker;
mod usage;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Kills, stops and resumes the processes of a busy bus at random, and checks every message.
/// It runs until all of --seconds, --kills and --messages have been reached.
#[derive(Debug, Clone, Parser)]
struct Options {
    /// Chooses the faults and the traffic, though not how the kernel interleaves them
    #[arg(long, default_value_t = fastrand::u64(..), hide_default_value = true)]
    seed: u64,
    /// The least time to run
    #[arg(long, default_value_t = 0)]
    seconds: u64,
    /// The least number of processes to kill
    #[arg(long, default_value_t = 1000)]
    kills: u64,
    /// The least number of messages to deliver
    #[arg(long, default_value_t = 0)]
    messages: u64,
    /// The further kills that are timed afterwards, with the bus at rest
    #[arg(long, default_value_t = 100)]
    timed_kills: u64,
    /// Adds a durable queue and, without --released, retained events and transactions, which this ringbus command serves
    #[arg(long, value_name = "PROGRAM")]
    ringbus: Option<PathBuf>,
    /// Runs every other process from this folder, which .ci/build-released makes
    #[arg(long, value_name = "DIR")]
    released: Option<PathBuf>,
    /// Lowers each actor's limit on open descriptors to this number, for moments at a time
    #[arg(long, value_name = "N")]
    descriptors: Option<u64>,
    /// Has one process cheat, to show that the checker notices
    #[arg(long, requires_ifs([("queue-loss", "ringbus"), ("partial-commit", "ringbus")]))]
    plant: Option<Plant>,
    /// Runs as the actor with this number
    #[arg(long, hide = true)]
    actor: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Plant {
    /// A publisher leaves out one event in a thousand
    Loss,
    /// A client makes one call twice
    Duplicate,
    /// A producer says that it has enqueued a message, and has not
    QueueLoss,
    /// A mover of messages keeps its enqueues out of its transactions
    PartialCommit,
}

impl Options {
    fn is_released(&self, actor: u32) -> bool {
        self.released.is_some() && roles::is_released(actor)
    }

    /// The released build of a program, if `actor` is of that version.
    fn released_program(&self, actor: u32, name: &str) -> Option<PathBuf> {
        let folder = self.released.as_ref().filter(|_| roles::is_released(actor))?;
        Some(folder.join("bin").join(name))
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    roles::HAS_RELEASED.get_or_init(|| options.released.is_some());
    let done = match options.actor {
        Some(number) => actor::run(number, &options)
            .map_err(|error| format!("{}: {error}", roles::name(number)).into()),
        None => driver::run(&options),
    };
    if let Err(error) = &done {
        eprintln!("error: {error}");
    }
    ExitCode::from(u8::from(done.is_err()))
}
