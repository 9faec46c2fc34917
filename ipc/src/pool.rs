//! Buffers in shared memory, for bodies that are large or that are filled in place.
//!
//! A [`Slab`] is one segment cut into equal slots. A slot is written through one [`Loan`], then
//! frozen into a [`Lease`] for each reader, and is free again when the last of those is dropped.

#[cfg(not(loom))]
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::layout::{CONTENTS, LINE};
use crate::segment::{AtomicU32, Segment};

/// One segment's worth of equal buffers.
#[derive(Debug)]
pub struct Slab<T> {
    segment: Segment,
    slot_size: usize,
    holders: Box<[AtomicU32]>,
    /// Whatever the owner wants to keep for exactly as long as the slab.
    pub tag: T,
}

/// The size of slot that holds `len` bytes: within a factor of two, or a quarter when large.
pub fn slot_size(len: usize) -> usize {
    let power = len.max(LINE).next_power_of_two();
    if power <= 1 << 20 { power } else { len.next_multiple_of(power / 8) }
}

/// The size of segment that holds `slots` slots of `slot_size`.
pub fn segment_size(slot_size: usize, slots: usize) -> usize {
    CONTENTS + slot_size * slots
}

impl<T> Slab<T> {
    /// Cuts up `segment`, which no one else may write.
    pub fn new(segment: Segment, slot_size: usize, tag: T) -> Arc<Self> {
        assert!(slot_size.is_multiple_of(LINE) && segment.is_sole_handle());
        let slots = (segment.size() - CONTENTS) / slot_size;
        let holders = (0..slots).map(|_| AtomicU32::new(0)).collect();
        Arc::new(Self { segment, slot_size, holders, tag })
    }

    /// The size of each slot.
    pub fn slot_size(&self) -> usize {
        self.slot_size
    }

    /// The number of slots.
    pub fn slots(&self) -> usize {
        self.holders.len()
    }

    /// The size of the segment.
    pub fn size(&self) -> usize {
        self.segment.size()
    }

    /// Lends the first free slot, which is the likeliest to be in cache, for `len` bytes.
    pub fn lend(self: &Arc<Self>, len: usize) -> Option<Loan<T>> {
        assert!(len <= self.slot_size);
        // Acquire: pair "slot", with `Lease::drop`. The first load only skips hopeless attempts.
        let slot = self.holders.iter().position(|holders| {
            holders.load(Ordering::Relaxed) == 0
                && holders.compare_exchange(0, 1, Ordering::Acquire, Ordering::Relaxed).is_ok()
        })?;
        Some(Loan(Lease { slab: self.clone(), slot, len }))
    }
}

/// A share in a slot that no longer changes.
#[derive(Debug)]
pub struct Lease<T> {
    slab: Arc<Slab<T>>,
    slot: usize,
    len: usize,
}

impl<T> Lease<T> {
    /// The slab that it is in.
    pub fn slab(&self) -> &Arc<Slab<T>> {
        &self.slab
    }

    /// Where it starts in the slab's segment.
    pub fn offset(&self) -> usize {
        CONTENTS + self.slot * self.slab.slot_size
    }
}

#[cfg(not(loom))]
impl<T> Deref for Lease<T> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let start = self.slab.segment.pointer(self.offset(), self.len);
        // SAFETY: in bounds and initialised. Only this process can write the segment, only
        // through a `Loan`, and a slot has either one loan or some leases.
        unsafe { std::slice::from_raw_parts(start.as_ptr(), self.len) }
    }
}

impl<T> Clone for Lease<T> {
    fn clone(&self) -> Self {
        // Relaxed: `self` already keeps the slot from being lent.
        self.slab.holders[self.slot].fetch_add(1, Ordering::Relaxed);
        Self { slab: self.slab.clone(), slot: self.slot, len: self.len }
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        // Release: pair "slot", with `Slab::lend`.
        self.slab.holders[self.slot].fetch_sub(1, Ordering::Release);
    }
}

/// The right to fill a slot. It holds whatever was last written there.
#[derive(Debug)]
pub struct Loan<T>(Lease<T>);

impl<T> Loan<T> {
    /// Shortens it to at most `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.0.len = self.0.len.min(len);
    }

    /// Ends the writing.
    pub fn freeze(self) -> Lease<T> {
        self.0
    }
}

#[cfg(not(loom))]
impl<T> Deref for Loan<T> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(not(loom))]
impl<T> DerefMut for Loan<T> {
    fn deref_mut(&mut self) -> &mut [u8] {
        let start = self.0.slab.segment.pointer(self.0.offset(), self.0.len);
        // SAFETY: in bounds, and this loan is the slot's only holder: the lease inside it is
        // never handed out, so it cannot have been cloned.
        unsafe { std::slice::from_raw_parts_mut(start.as_ptr(), self.0.len) }
    }
}
