//! A message broker for the processes of one Linux host.
//!
//! Processes call each other's services by name, and push notices and events to each other, through
//! lock-free rings in shared memory. A [`supervisor`] introduces them and sets their limits.
//!
//! ```no_run
//! let server = ringbus::connect()?;
//! server.advertise("upper", |request| request.reply(request.body().to_ascii_uppercase()))?;
//! server.run()?;
//! # Ok::<(), ringbus::Error>(())
//! ```
//!
//! ```no_run
//! let client = ringbus::connect()?;
//! assert_eq!(client.call("upper", b"hello")?.body(), b"HELLO");
//! # Ok::<(), ringbus::Error>(())
//! ```
//!
//! Start at [`Endpoint`], or at [`typed`] to send Rust values in place of bytes.
//!
//! | Feature | Adds |
//! |---|---|
//! | `derive` | `#[derive(Typed)]` |
//! | `json` | JSON as a format for typed bodies |
//! | `tokio` | The asynchronous front, `ringbus::tokio` |
//! | `tower` | Clients and servers as tower services, in `ringbus::tokio::tower` |
#![forbid(unsafe_code)]

mod admin;
mod blocking;
mod crash;
mod directory;
mod engine;
mod error;
#[cfg(feature = "faults")]
#[doc(hidden)]
pub mod faults;
mod hint;
mod identity;
mod link;
mod memory;
mod message;
mod name;
mod notices;
mod pattern_index;
mod policy;
mod protocol;
pub mod queue;
mod queue_operation;
mod received;
#[doc(hidden)]
pub mod retained;
mod retained_services;
mod routing;
mod stall;
pub mod status;
pub mod supervisor;
mod sync;
#[cfg(feature = "tokio")]
pub mod tokio;
pub mod trace;
pub mod transaction;
pub mod typed;
mod wait_mode;
mod wildcard;
mod wire;

pub use admin::Admin;
#[doc(hidden)]
pub use blocking::WaitHook;
pub use blocking::{
    Builder, Conversation, Endpoint, Interest, Request, Stopper, Stream, StreamWriter, Token, Turn,
    Workers, connect,
};
pub use directory::default_directory;
pub use error::{Error, ErrorKind, Outcome, Result};
pub use identity::{ClientId, Peer};
pub use message::{
    Buffer, Filter, Headers, Message, Mode, Notice, NoticeKind, Subscribe, Subscription, Typed,
};
pub use name::check_service_name;
pub use notices::{NoticeRef, Notices, NoticesIter};
pub use received::{Body, Call, Delivery, HeadersIter, HeadersRef, Piece, Reply};
#[cfg(feature = "derive")]
pub use ringbus_derive::Typed;
pub use wait_mode::WaitMode;

/// Has the tests compile the code in the manual.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/guide.md")]
#[doc = include_str!("../docs/recipes.md")]
#[doc = include_str!("../docs/typed.md")]
struct Manual;
