//! Transactions across services, queues and databases: all of their work takes effect, or none.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use ringbus_transactions::Transaction;
//!
//! let endpoint = ringbus::connect()?;
//! let transaction = Transaction::begin(&endpoint, Duration::from_secs(30))?;
//! endpoint.call("debit", "alice 10")?;
//! endpoint.call("credit", "bob 10")?;
//! transaction.commit()?;
//! # Ok::<(), ringbus::Error>(())
//! ```
//!
//! The bus needs a coordinator, which the table `[transactions]` in its configuration provides.
//!
//! | To | Start at |
//! |---|---|
//! | Begin and end a transaction | [`Transaction`], or `tokio::Transaction` with the feature `tokio` |
//! | Have a service begin one for each request | [`automatic`] |
//! | Make a store take part | [`Resource`], and then [`Participant`] |
#![forbid(unsafe_code)]

mod blocking;
#[doc(hidden)]
pub mod crash;
mod failure;
#[doc(hidden)]
pub mod initiator;
mod participant;
mod resource;
#[cfg(feature = "tokio")]
pub mod tokio;
#[doc(hidden)]
pub mod wire;
mod xid;

pub use ringbus::transaction::{Context, TransactionId};

pub use self::blocking::{Transaction, automatic};
pub use self::failure::{Failure, Fate};
pub use self::initiator::Answer;
pub use self::participant::{Joining, Participant, Session};
pub use self::resource::{Completion, Heuristic, Resource, Vote};
pub use self::xid::Xid;

/// Has the tests compile the code in the manual.
#[cfg(all(doctest, feature = "tokio"))]
#[doc = include_str!("../../docs/queues.md")]
struct Manual;
