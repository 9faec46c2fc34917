//! Counts what a hot call and an idle bus cost. It is a program of its own because it replaces the
//! allocator, which no timed case should pay for. It fails if a hot call allocates.

use std::alloc::System;
use std::io::Write;

use clap::Parser;
use ringbus_bench::{Options, Result, Suite};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: Options,
    /// Cargo passes this to every benchmark.
    #[arg(long, hide = true)]
    bench: bool,
}

fn allocations() -> u64 {
    let stats = ALLOCATOR.stats();
    (stats.allocations + stats.reallocations) as u64
}

fn main() -> Result<()> {
    let suite = Suite::new(&[]).counting_allocations(allocations).by_default(&[
        "allocations",
        "system-calls",
        "idle",
    ]);
    let outcome = suite.run(&Arguments::parse().options)?;
    std::io::stdout().write_all(outcome.text().as_bytes())?;
    anyhow::ensure!(!outcome.missed("allocations"), "a hot call allocates");
    Ok(())
}
