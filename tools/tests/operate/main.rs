//! `ringbus up` and the operator's commands, with real processes.

mod control;
mod host;
mod servers;
