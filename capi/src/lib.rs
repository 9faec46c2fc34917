//! The Rust part of the C library. `include/` declares what it exports, and `c/` holds the rest:
//! whatever jumps, takes variable arguments, or can be replaced by the program.
//!
//! # Safety
//! Every exported function has the same contract. A pointer to a typed buffer may be anything,
//! since it is looked up before it is used. Any other pointer is null, or valid for what its header
//! says. No other thread frees or resizes a buffer while a call is using it.

mod abi;
mod args;
mod buffer;
mod calls;
mod client;
mod conversation;
mod environment;
mod error;
mod events;
mod fielded;
mod headers;
mod native;
mod notices;
mod outcome;
mod pattern;
mod queues;
mod relay;
mod selection;
mod server;
mod session;
mod settings;
mod thread_headers;
mod tools;
mod transactions;
mod typed;
mod unsolicited;
mod xa;
