//! The benchmarks of `ringbus bench`, with iceoryx2 and Aeron as further contenders.
#![forbid(unsafe_code)]

#[cfg(feature = "aeron")]
mod aeron;
mod iceoryx;
mod shm;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use ringbus_bench::{Options, Suite};

/// Measures ringbus beside its peers. With no options, it runs every case.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: Options,
}

fn main() -> ExitCode {
    let Err(error) = run() else { return ExitCode::SUCCESS };
    eprintln!("ringbus-peers: {error:#}");
    ExitCode::FAILURE
}

fn run() -> Result<()> {
    let suite = Suite::new(&[]).with(&iceoryx::Iceoryx);
    #[cfg(feature = "aeron")]
    let suite = suite.with(&aeron::Ipc);
    let outcome = suite.run(&Arguments::parse().options)?;
    Ok(std::io::stdout().write_all(outcome.text().as_bytes())?)
}
