//! The commands that show what a bus is doing.

mod json;
mod sections;
mod table;
mod text;

use clap::Subcommand;
use ringbus::status::Status;
use ringbus::{Admin, Result};

use crate::exit;

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Show the services, subscriptions and clients, and who is holding up whom
    Status {
        /// Print JSON in place of tables
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Status { json: true } => exit::print(json::status(&status()?)).map(drop),
            Self::Status { json: false } => exit::print(sections::report(&status()?)).map(drop),
        }
    }
}

fn status() -> Result<Status> {
    Admin::connect(ringbus::default_directory())?.status()
}
