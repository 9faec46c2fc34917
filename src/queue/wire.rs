//! What a [`Queue`](super::Queue) and the queue service say to each other.
//!
//! A queue is three services, so that the bus's rules can tell its uses apart:
//!
//! | [`Operation`] | Request | Then |
//! |---|---|---|
//! | `Enqueue` | The message itself | The reply is its id. In a conversation, a [`Target`] comes first |
//! | `Dequeue` | An [`Ask`] | For `Take`: an [`Offer`], the body, a [`Verdict`] back, and an empty reply |
//! | `Status` | Nothing | The reply is a [`QueueStatus`] |
//!
//! A request that is [rejected](crate::Request::reject) has changed nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Envelope, QueueStatus, Source};
use crate::Typed;
pub use crate::queue_operation::{Operation, PREFIX};

/// The service to which a message is to be fed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Target {
    /// Its name.
    pub service: String,
    /// Whether its reply is stored.
    pub keep_reply: bool,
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

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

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
}
