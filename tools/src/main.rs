//! The `ringbus` command.
#![forbid(unsafe_code)]

mod bench;
mod bridge;
mod client;
mod config;
mod database;
mod demo;
mod exit;
mod json;
mod log;
mod manual;
mod observe;
mod operate;
mod queue;
mod recording;
mod retain;
mod stdio;
mod text;
mod transactions;
mod values;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// A message broker for the processes of one Linux host.
///
/// The bus is the one in RINGBUS_DIR, else $TUXCONFIG.bus, else /run/ringbus, else
/// $XDG_RUNTIME_DIR/ringbus, else a folder of this user's in the temporary directory.
#[derive(Debug, Parser)]
#[command(name = "ringbus", version, after_help = exit::HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Show the main job on a private bus, with nothing to set up
    Demo(demo::Demo),
    #[command(flatten)]
    Client(client::Command),
    #[command(flatten)]
    Recording(recording::Command),
    #[command(flatten)]
    Operate(operate::Command),
    #[command(flatten)]
    Observe(observe::Command),
    #[command(flatten)]
    Queue(queue::Command),
    /// Look after retained events
    #[command(subcommand)]
    Retain(retain::Command),
    /// List the transactions that are under way, or settle one by hand
    Transactions(transactions::Options),
    /// Join this bus to those of other hosts, through NATS
    Bridge(Box<bridge::Options>),
    /// Measure this host
    Bench(ringbus_bench::Options),
    /// Print a shell's completions for this command
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page, in roff
    Man,
}

fn main() -> ExitCode {
    ringbus_ipc::process::normalize();
    exit::report(parse().and_then(run))
}

fn parse() -> ringbus::Result<Command> {
    let mut definition = Arguments::command();
    let matches = definition.get_matches_mut();
    values::check_flags(&definition, &matches)?;
    let arguments = Arguments::from_arg_matches(&matches);
    Ok(arguments.unwrap_or_else(|error| error.format(&mut definition).exit()).command)
}

fn run(command: Command) -> ringbus::Result<()> {
    match command {
        Command::Demo(demo) => demo.run(),
        Command::Client(command) => command.run(),
        Command::Recording(command) => command.run(),
        Command::Operate(command) => command.run(),
        Command::Observe(command) => command.run(),
        Command::Queue(command) => command.run(),
        Command::Retain(command) => command.run(),
        Command::Transactions(transactions::Options { command: Some(it), .. }) => it.run(),
        Command::Transactions(options) => observe::transactions::list(&options),
        Command::Bridge(options) => bridge::run(*options),
        Command::Bench(options) => bench::run(&options),
        Command::Completions { shell } => manual::completions(Arguments::command(), shell),
        Command::Man => manual::page(Arguments::command()),
    }
}
