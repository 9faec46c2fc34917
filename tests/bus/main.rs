//! The library, between real processes.

mod access;
mod api;
mod asynchronous;
mod asynchronous_forms;
mod bodies;
mod bounds;
mod calls;
mod deprecated;
mod forwards;
mod fronts;
mod headers;
mod hooks;
mod instances;
mod loops;
mod notices;
mod outcomes;
mod posters;
mod readiness;
mod relays;
mod rig;
mod shared_logs;
mod streams;
mod time_limits;
mod tokens;
mod tower;
mod typed;
