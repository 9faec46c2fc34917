//! Posting events and subscribing to them, in the form of each vendor.

pub mod broker;
mod posting;
mod retained;
mod tmax;
mod tuxedo;
