//! The library, between real processes.

mod access;
mod calls;
mod rig;
