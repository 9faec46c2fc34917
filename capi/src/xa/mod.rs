//! The process's resource manager, which takes part in transactions through its XA switch.
//!
//! The program's threads start and end their associations with a branch. The participant's own
//! threads prepare, commit, roll back and recover. Each thread opens the switch for itself.

pub mod association;
pub mod manager;
pub mod opening;
pub mod resource;
pub mod switch;
pub mod threads;
