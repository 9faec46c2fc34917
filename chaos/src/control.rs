//! The layout of the control page: shared memory that the driver writes and every actor reads.

use ringbus_ipc::layout::CONTENTS;

pub const SIZE: usize = 4096;
/// When the run began, on the monotonic clock.
pub const START: usize = CONTENTS;
/// Counts the phases, which go round in the order of [`Phase`].
pub const PHASE: usize = START + 8;

/// The actor in a slot.
pub fn current_actor(slot: usize) -> usize {
    PHASE + 8 + 16 * slot
}

/// How many records of that actor's journal have been read.
pub fn cursor(slot: usize) -> usize {
    current_actor(slot) + 8
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Work,
    /// Senders finish what they have begun, and record that they are done.
    StopSending,
    /// Receivers take all that is left, and record that they are done.
    Drain,
}

impl Phase {
    pub fn of(count: u64) -> Self {
        [Self::Work, Self::StopSending, Self::Drain][count as usize % 3]
    }
}
