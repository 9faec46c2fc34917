//! What a [`Queue`](super::Queue) and the queue service say to each other.
//!
//! A queue is three services, so that the bus's rules can tell its uses apart:
//!
//! | [`Operation`] | Request | Then |
//! |---|---|---|
//! | `Enqueue` | The message itself | The reply is its id. In a conversation, a [`Target`] or [`Options`] comes first |
//! | `Dequeue` | An [`Ask`] | For `Take`: an [`Offer`], the body, a [`Verdict`] back, and an empty reply |
//! | `Status` | Nothing, or a [`Query`] | The reply is a [`QueueStatus`], or as the query says |
//!
//! A request that is [rejected](crate::Request::reject) has changed nothing.
//!
//! Version 2 adds [`Options`], [`Query`] and [`Verdict::DeadLetter`]. A service of version 1
//! refuses the first, answers the second as if it were empty, and takes the third for a failed try.
//! It also refuses [`Source::Id`], [`Source::Correlated`] and [`Ask::TakeFor`], and takes
//! [`Verdict::AcknowledgeIn`] for a failed try.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Envelope, QueueStatus, Source};
pub use crate::queue_operation::{Operation, PREFIX, SERVER_PREFIX};
use crate::transaction::Pass;
use crate::{Body, Error, ErrorKind, Result, Typed};

/// The label of a failure with which a service says that a message can never succeed.
pub const DEAD_LETTER: &str = "ringbus.queue.DeadLetter/1";

/// The service to which a message is to be fed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Target {
    /// Its name.
    pub service: String,
    /// Whether its reply is stored.
    pub keep_reply: bool,
}

/// How a message is to be stored.
#[derive(Debug, Serialize, Deserialize)]
pub struct Options {
    /// The service to feed it to, if it names its own.
    pub target: Option<Target>,
    /// How long after it is stored it is first offered.
    pub delay: Duration,
}

/// A request at [`Operation::Status`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Query {
    /// The reply is a [`FullStatus`].
    Status,
    /// Opens a conversation whose first piece is a [`BackupSize`]. Each empty piece from the client
    /// then gets the next part of the file, and the one after the last part gets an empty reply.
    Backup,
}

/// The bytes in a backup.
#[derive(Debug, Serialize, Deserialize)]
pub struct BackupSize(pub u64);

/// A [`QueueStatus`], and the fields that its own encoding leaves out.
#[derive(Debug, Serialize, Deserialize)]
pub struct FullStatus {
    status: QueueStatus,
    delayed: u64,
    write_error: Option<String>,
    uncommitted_enqueues: u64,
    uncommitted_dequeues: u64,
}

impl From<QueueStatus> for FullStatus {
    fn from(status: QueueStatus) -> Self {
        let QueueStatus { delayed, uncommitted_enqueues, uncommitted_dequeues, .. } = status;
        let write_error = status.write_error.clone();
        Self { status, delayed, write_error, uncommitted_enqueues, uncommitted_dequeues }
    }
}

/// Reads the reply to [`Query::Status`] from a service of any version.
pub fn decode_status(reply: &Body) -> Result<QueueStatus> {
    if reply.label() != FullStatus::NAME {
        return reply.decode();
    }
    let FullStatus { status, delayed, write_error, uncommitted_enqueues, uncommitted_dequeues } =
        reply.decode()?;
    Ok(QueueStatus { delayed, write_error, uncommitted_enqueues, uncommitted_dequeues, ..status })
}

/// The error for asking the service of `queue` to do `what`, which its version cannot.
pub fn too_old(queue: &str, what: &str) -> Error {
    let message = format!(
        "the service of queue {queue:?} is too old to {what}; restart it with a newer ringbus"
    );
    Error::new(ErrorKind::Protocol, message)
}

/// A request at [`Operation::Dequeue`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Ask {
    /// Opens a conversation in which one message is held. The service keeps the time, so that a
    /// message is never handed to a consumer that has just given up. A [`Verdict::Release`] that is
    /// sent before any offer ends the wait.
    Take(Source, Duration),
    /// Asks for [`Envelopes`] of the dead letters after this id.
    ListDead(u64),
    /// Puts back one dead letter, or all. The reply is how many.
    Revive(Option<u64>),
    /// As `Take`, for a transaction that times out after the second of these times. A message that
    /// is still held then has failed a try.
    TakeFor(Source, Duration, Duration),
}

/// The first answer to [`Ask::Take`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Offer {
    /// The next piece is this message's body.
    Message(Envelope),
    /// The time has passed.
    Nothing,
    /// This instance is leaving. Ask the next.
    AskAgain,
}

/// What a consumer has made of a message.
#[derive(Debug, Serialize, Deserialize)]
pub enum Verdict {
    /// It is done with.
    Acknowledge,
    /// This try has failed, for this reason.
    Fail(String),
    /// It was not tried.
    Release,
    /// It can never succeed, for this reason.
    DeadLetter(String),
    /// It is done with if this transaction commits, and has failed a try if that is rolled back.
    AcknowledgeIn(Pass),
}

/// The most bytes that a queue keeps of the reason for a failed try.
const MAX_FAILURE: usize = 512;

/// The part of `reason` that a queue keeps. A [`Verdict`] with all of it might be too large to send.
pub fn kept_reason(reason: &str) -> &str {
    &reason[..reason.floor_char_boundary(MAX_FAILURE)]
}

/// Some dead letters, in order.
#[derive(Debug, Serialize, Deserialize)]
pub struct Envelopes(pub Vec<Envelope>);

macro_rules! typed {
    ($($type:ident),*) => {$(
        impl Typed for $type {
            const NAME: &str = concat!("ringbus.queue.", stringify!($type), "/1");
        }
    )*};
}

typed!(Target, Ask, Offer, Verdict, Envelopes, QueueStatus);
typed!(Options, Query, BackupSize, FullStatus);

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;
    use crate::transaction::TransactionId;

    fn line<T: Typed>(value: T) -> String {
        let bytes = postcard::to_allocvec(&value).unwrap();
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        format!("{} {hex}\n", T::NAME)
    }

    #[test]
    fn every_body_has_the_label_and_the_bytes_that_it_had_in_version_1() {
        let (name, time) = (|| "n".to_owned(), Duration::from_millis(1500));
        let envelope = Envelope {
            id: 1,
            size: 2,
            stored: UNIX_EPOCH + time,
            uid: 3,
            tries: 4,
            failure: Some("f".into()),
            event: Some("e".into()),
            service: Some("s".into()),
            answers: Some(5),
        };
        let status = QueueStatus {
            name: name(),
            depth: 1,
            age: Some(time),
            held: 2,
            dead: 3,
            size: 4,
            waiting: 5,
            refused: 6,
            dropped: 7,
            delayed: 8,
            write_error: Some(name()),
            uncommitted_enqueues: 9,
            uncommitted_dequeues: 10,
        };
        let sources =
            [Source::Messages, Source::Calls(name()), Source::Replies(name()), Source::DeadLetters];
        let now = [
            line(Target { service: name(), keep_reply: true }),
            sources.map(|source| line(Ask::Take(source, time))).concat(),
            [Ask::ListDead(1), Ask::Revive(Some(2))].map(line).concat(),
            [Offer::Message(envelope.clone()), Offer::Nothing, Offer::AskAgain].map(line).concat(),
            [Verdict::Acknowledge, Verdict::Fail(name()), Verdict::Release].map(line).concat(),
            line(Envelopes(vec![envelope])),
            line(status),
        ];
        let now = now.concat();
        assert!(now == include_str!("version-1.hex"), "they are now:\n{now}");
    }

    #[test]
    fn every_body_that_version_2_added_has_its_label_and_bytes() {
        let (name, delay) = (|| "n".to_owned(), Duration::from_millis(1500));
        let status = QueueStatus {
            delayed: 8,
            write_error: Some(name()),
            uncommitted_enqueues: 9,
            uncommitted_dequeues: 10,
            ..Default::default()
        };
        let pass = Pass { id: TransactionId::from_bits(1), key: 2, deadline: 3 };
        let now = [
            line(Options { target: Some(Target { service: name(), keep_reply: true }), delay }),
            [Query::Status, Query::Backup].map(line).concat(),
            line(BackupSize(1)),
            line(FullStatus::from(status)),
            line(Verdict::DeadLetter(name())),
            format!("{DEAD_LETTER}\n"),
            [Source::Id(1), Source::Correlated(name())]
                .map(|of| line(Ask::Take(of, delay)))
                .concat(),
            line(Ask::TakeFor(Source::Messages, delay, 2 * delay)),
            line(Verdict::AcknowledgeIn(pass)),
        ];
        let now = now.concat();
        assert!(now == include_str!("version-2.hex"), "they are now:\n{now}");
    }
}
