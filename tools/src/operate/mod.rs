//! The commands that run a bus and control it.

use clap::Subcommand;
use ringbus::Result;
use ringbus::supervisor::{Policy, Supervisor};

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run the supervisor in the foreground
    Up,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Up => Supervisor::bind(ringbus::default_directory(), Policy::default())?.run(),
        }
    }
}
