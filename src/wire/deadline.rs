//! Deadlines cross a link on the host's own clock, from which a time namespace is offset.

use std::fs;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// How far this process's clock is ahead. Every thread finds the same, so accesses are relaxed.
static AHEAD: AtomicI64 = AtomicI64::new(0);

/// Reads the offset afresh, since a fork can have led into another namespace.
pub(crate) fn calibrate() {
    let namespace = |name| fs::read_link(format!("/proc/self/ns/{name}")).ok();
    let ahead = || {
        let offsets = fs::read_to_string("/proc/self/timens_offsets").ok()?;
        let line = offsets.lines().find_map(|line| line.strip_prefix("monotonic"))?;
        let mut fields = line.split_whitespace().map(|field| field.parse::<i64>().ok());
        fields.next()??.checked_mul(1_000_000_000)?.checked_add(fields.next()??)
    };
    // The file describes the namespace of this process's children.
    if let Some(ahead) = ahead().filter(|&ahead| ahead != AHEAD.load(Relaxed))
        && namespace("time") == namespace("time_for_children")
    {
        AHEAD.store(ahead, Relaxed);
    }
}

#[inline]
pub(super) fn to_wire(deadline: u64) -> u64 {
    deadline.saturating_sub_signed(AHEAD.load(Relaxed))
}

#[inline]
pub(super) fn from_wire(deadline: u64) -> u64 {
    deadline.saturating_add_signed(AHEAD.load(Relaxed))
}
