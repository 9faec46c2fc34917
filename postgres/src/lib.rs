//! PostgreSQL 13 or later, as a resource in ringbus transactions.
//!
//! ```no_run
//! # fn main() -> ringbus::Result<()> {
//! let server = ringbus::connect()?;
//! let database = ringbus_postgres::Database::from_env("DATABASE_URL")?;
//! server.advertise("note", move |request| {
//!     let mut session = database.session(request.transaction())?;
//!     session.execute("INSERT INTO notes VALUES ($1)", &[&request.body().to_text()?])?;
//!     request.reply("noted")
//! })?;
//! server.run()
//! # }
//! ```
//!
//! The row is committed with the caller's transaction, or at once if the caller has none. The
//! server's `max_prepared_transactions` must allow one for each transaction that is being committed.
//!
//! | To | Start at |
//! |---|---|
//! | Use a database | [`Database`], or `tokio::Database` with the feature `tokio` |
//! | Use TLS, or size the pool | [`Options`] |
#![forbid(unsafe_code)]

mod blocking;
mod connection;
mod error;
mod options;
mod pool;
mod session;
mod store;
#[cfg(feature = "tokio")]
pub mod tokio;

pub use {postgres, tokio_postgres};

pub use self::blocking::{Database, Session};
pub use self::connection::Parameters;
pub use self::error::SqlError;
pub use self::options::Options;

/// Has the tests compile the code in the manual.
#[cfg(all(doctest, feature = "tokio"))]
#[doc = include_str!("../../docs/transactions.md")]
struct Manual;
