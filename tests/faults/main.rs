//! The promises, under kills, pauses, exhaustion and peers that break the protocol.

#[cfg(debug_assertions)]
mod crashes;
mod deaths;
mod descriptors;
mod exhaustion;
mod hostile_clients;
mod hostile_peers;
mod neighbours;
mod open_files;
mod pace;
mod polling;
mod relinking;
mod restarts;
#[allow(dead_code, reason = "the other test binary uses the rest")]
#[path = "../bus/rig.rs"]
mod rig;
mod shortages;
mod support;
mod wait_modes;
