//! The layout of the page in which the conductor tells the actors how things stand.

use ringbus_ipc::layout::CONTENTS;

pub const SIZE: usize = 4096;
/// When the run began, on the monotonic clock.
pub const START: usize = CONTENTS;
/// Counts the phases, which go round in the order of [`Phase`].
pub const PHASE: usize = START + 8;

/// The actor in a seat.
pub fn occupant(seat: usize) -> usize {
    PHASE + 8 + 16 * seat
}

/// How many records of that actor's journal have been read.
pub fn cursor(seat: usize) -> usize {
    occupant(seat) + 8
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Work,
    /// Senders finish what they have begun, and say so.
    Hush,
    /// Receivers take all that is left, and say so.
    Rest,
}

impl Phase {
    pub fn of(count: u64) -> Self {
        [Self::Work, Self::Hush, Self::Rest][count as usize % 3]
    }
}
