//! The library, between real processes.

mod access;
mod asynchronous;
mod bodies;
mod calls;
mod instances;
mod loops;
mod notices;
mod rig;
mod streams;
mod tokens;
