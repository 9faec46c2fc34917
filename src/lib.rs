//! A message broker for the processes of one Linux host.
#![forbid(unsafe_code)]
mod admin;
mod directory;
mod error;
mod identity;
mod message;
mod name;
mod policy;
mod protocol;
pub mod status;
pub mod supervisor;
pub use admin::Admin;
pub use directory::default_directory;
pub use error::{Error, ErrorKind, Outcome, Result};
pub use identity::{ClientId, Peer};
