//! A private bus, so that each example runs with nothing else started. A real program calls
//! `ringbus::connect()`, and its servers are other processes.

use ringbus::supervisor::{Policy, Supervisor};
use ringbus::{Builder, Result};

/// Runs `example` with a builder for a bus that lasts as long as it does.
pub fn on_private_bus(example: impl FnOnce(&Builder) -> Result<()>) -> Result<()> {
    let directory = tempfile::tempdir()?;
    let _supervisor = Supervisor::bind(directory.path(), Policy::default())?.spawn()?;
    example(&Builder::new().directory(directory.path()))
}

#[test]
fn the_example_runs() {
    super::main().unwrap();
}
