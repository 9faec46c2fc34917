//! The commands that show what a bus is doing.

mod bridges;
mod http;
mod json;
mod metrics;
mod reading;
mod retained;
mod sections;
mod shorten;
mod table;
mod top;
mod trace;
pub mod transactions;

use std::io::{self, IsTerminal};
use std::net::SocketAddr;

use clap::Subcommand;
use ringbus::Result;

pub use self::http::Listener;
use self::reading::read;
use crate::{exit, text};

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Show the services, queues, subscriptions and clients, and who is holding up whom
    Status {
        /// Print JSON in place of tables
        #[arg(long)]
        json: bool,
    },
    /// Show the bus live, with rates and latency percentiles
    Top(top::Top),
    /// Print metrics in Prometheus's text format
    Metrics {
        /// Serve them over HTTP at an address such as 127.0.0.1:9464, to anyone who can reach it
        #[arg(long, value_name = "ADDR")]
        listen: Option<SocketAddr>,
    },
    /// Print a line for each call of a service: caller, sizes, duration and outcome
    Trace(trace::Trace),
}

impl Command {
    pub fn run(self) -> Result<()> {
        let output = match self {
            Self::Status { json: true } => json::status(&read()?),
            Self::Status { json: false } => sections::report(&read()?),
            // The format has no escape for what a terminal would obey.
            Self::Metrics { listen: None } if io::stdout().is_terminal() => {
                text::reveal(&metrics::encode(read()?), |c| c.escape_default().collect())
            }
            Self::Metrics { listen: None } => metrics::encode(read()?),
            Self::Metrics { listen: Some(address) } => {
                let listener = Listener::bind(address)?;
                exit::say(format_args!("serving metrics at {}", listener.url()));
                loop {
                    std::thread::park();
                }
            }
            Self::Top(top) => return top.run(),
            Self::Trace(trace) => return trace.run(),
        };
        exit::print(output).map(drop)
    }
}
