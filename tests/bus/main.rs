//! The library, between real processes.

mod calls;
mod rig;
