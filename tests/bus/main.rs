//! The library, between real processes.

mod access;
mod api;
mod asynchronous;
mod bodies;
mod calls;
mod instances;
mod loops;
mod notices;
mod relays;
mod rig;
mod streams;
mod tokens;
