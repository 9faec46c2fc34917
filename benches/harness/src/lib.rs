//! The harness behind `ringbus bench` and the comparison with other transports.
//!
//! A *case* sets several *contenders* to work: each is a [`Transport`] with a [`Job`]. The
//! *conductor* starts this same program again as *workers*, a *team* of them for each contender,
//! and gives the teams short *rounds* in turn. docs/performance.md explains why.
//!
//! Its interface changes with any release of `ringbus`.
#![forbid(unsafe_code)]

mod body;
mod cases;
mod command;
mod conductor;
mod goal;
mod job;
mod metric;
mod orders;
mod report;
mod suite;
mod transport;
mod worker;

pub use anyhow::Result;
pub use body::{SMALL, check};
pub use command::{BadInput, Glance, Latency, Options, Outcome};
pub use job::{Job, Load};
pub use suite::Suite;
pub use transport::Transport;
pub use worker::{Pipeline, Sink, Stage};
