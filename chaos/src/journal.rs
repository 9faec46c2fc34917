//! What an actor has done, one word to a record, in memory that can be read after it is killed.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use ringbus_ipc::layout::CONTENTS;
use ringbus_ipc::segment::{Segment, View};

use crate::body::Id;

const RECORDS: u64 = 1 << 15;
const WRITTEN: usize = CONTENTS;
const FIRST: usize = 2 * CONTENTS;
pub const SIZE: usize = FIRST + 8 * RECORDS as usize;
const NUMBER_BITS: u32 = 37;
const SENDER_BITS: u32 = 21;

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident,)*) => {
        /// What a record says about its [`Id`]. Some use only the number.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Kind { $($(#[$doc])* $kind,)* }
        const KINDS: &[Kind] = &[$(Kind::$kind,)*];
    };
}

kinds! {
    /// A call is about to be made.
    Begun,
    Forwarded,
    Ran,
    Replied,
    NotStarted,
    Unknown,
    /// A one-way request to the pool has been accepted.
    Sent,
    /// All one-way requests so far have been taken, but for this number that were reported lost.
    Flushed,
    /// As `Flushed`, but the report's outcome was unknown, so any of those may have run.
    FlushedInDoubt,
    /// A stream or a conversation that should have this number of pieces has been opened.
    Opened,
    /// The piece with this number has come.
    Piece,
    /// The stream or conversation has ended cleanly.
    Ended,
    /// An event, a notice or a one-way sender's request has been accepted.
    Posted,
    Received,
    /// The event that is received next is a retained one.
    Retained,
    /// The bus says that this number of events have been dropped for the subscriber in all.
    Dropped,
    /// A post or a broadcast has reported that it missed someone, so its sender sends no more.
    Missed,
    /// An enqueue has succeeded.
    Stored,
    /// An enqueue has failed, with an outcome that says that the message is not stored.
    NotStored,
    Dequeued,
    /// A consumer is about to acknowledge the message.
    Acknowledging,
    Acknowledged,
    /// A transaction with this id has begun.
    Transacting,
    /// That transaction has dequeued this message.
    Took,
    /// It has enqueued its own message, and is about to be committed.
    CommitAsked,
    /// It has enqueued nothing, and is about to be committed.
    RemovalAsked,
    Committed,
    /// Its commit has failed, with the fate that none of its work takes effect.
    RolledBack,
    /// The holder has taken the prober's call.
    Holding,
    /// The prober learnt of this holder's death, this number of microseconds into the run.
    DeathReported,
    /// The actor has done what the phase with this number asks.
    PhaseDone,
}

fn place(index: u64) -> usize {
    FIRST + 8 * (index % RECORDS) as usize
}

/// How many records this actor has written.
pub fn len(journal: &Segment) -> u64 {
    // Relaxed: only this thread writes the journal.
    journal.word(WRITTEN).load(Relaxed)
}

/// Appends a record, once `read` shows that there is room.
pub fn write(journal: &Segment, read: impl Fn() -> u64, kind: Kind, id: Id) {
    let written = len(journal);
    while written - read() >= RECORDS {
        std::thread::sleep(Duration::from_micros(200));
    }
    let record = ((kind as u64) << SENDER_BITS | u64::from(id.sender)) << NUMBER_BITS | id.number;
    journal.word(place(written)).store(record, Relaxed);
    // Release: pair "written", with `read`.
    journal.word(WRITTEN).store(written + 1, Release);
}

/// Hands over the records after the first `from`, and returns how many there are in all.
pub fn read(journal: &View, from: u64, mut each: impl FnMut(Kind, Id)) -> u64 {
    // Acquire: pair "written", with `write`.
    let written = journal.acquire(WRITTEN);
    for record in (from..written).map(|index| journal.load(place(index))) {
        let sender = (record >> NUMBER_BITS) as u32 & ((1 << SENDER_BITS) - 1);
        let id = Id { sender, number: record & ((1 << NUMBER_BITS) - 1) };
        each(KINDS[(record >> (NUMBER_BITS + SENDER_BITS)) as usize], id);
    }
    written
}
