//! An initiator's side of its conversation with the coordinator, without the waiting. Each front
//! sends what these give it, and hands them what it receives.

use std::time::{Duration, Instant};

use ringbus::{Error, ErrorKind, Message, Outcome, Piece, Result, Typed};

use crate::wire::{Begin, Begun, End, Ended, Pass, clipped};
use crate::{Context, Failure, Fate};

/// How long the coordinator may take over anything but a commit, and over that beyond its deadline.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// How often to try to begin, if the coordinator dies meanwhile.
pub const BEGIN_TRIES: usize = 3;

/// What a handler that runs in an [automatic](crate::automatic) transaction answers.
#[derive(Debug)]
#[non_exhaustive]
pub enum Answer {
    /// Commit, and then reply with this.
    Reply(Message<'static>),
    /// Roll back, and then fail with this.
    Fail(Message<'static>),
}

/// The request that opens the conversation, for a party whose transaction is `current`.
pub fn begin(current: Option<Context>, timeout: Duration) -> Result<Message<'static>> {
    let fault = match current {
        Some(_) => "a transaction is current already, and transactions do not nest",
        None if timeout.is_zero() => "a transaction's timeout must be more than zero",
        None => return Message::encode(&Begin(timeout)),
    };
    Err(Error::new(ErrorKind::Invalid, fault))
}

/// Reads the first piece.
pub fn begun(piece: Result<Option<Piece>>) -> Result<Pass> {
    decode(piece).map(|Begun(pass)| pass)
}

/// The error for a failure to begin, which has left nothing behind.
pub fn not_begun(error: Error) -> Error {
    let why = match error.kind() {
        ErrorKind::NoService => {
            "no coordinator is running; add a table [transactions] with path = \"transactions.db\" \
             to the bus's configuration, or if it has one, see `ringbus status`"
        }
        _ => error.message(),
    };
    Error::new(error.kind(), format!("cannot begin a transaction: {why}"))
}

/// Whether [`begin`] is worth another try after this error.
pub fn should_retry(error: &Error) -> bool {
    error.kind() == ErrorKind::PeerDied
}

/// Takes in what has come before the last word, which can only mean that it is rolled back.
pub fn heard(context: &Context, piece: Result<Option<Piece>>) {
    match piece {
        Ok(None) => {}
        Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::Forked) => {}
        piece => match decode(piece) {
            Ok(Ended(Err(failure))) => context.set_rollback_only(failure.reason()),
            Ok(Ended(Ok(()))) => context.set_rollback_only("the coordinator spoke out of turn"),
            Err(error) => context.set_rollback_only(&lost(&error)),
        },
    }
}

/// Ends the initiator's part. Returns `wish`, unless the transaction can only be rolled back.
pub fn last_word(context: &Context, wish: End) -> End {
    context.end();
    context.rollback_only().map_or(wish, |reason| End::Rollback(clipped(&reason)))
}

/// The last word of an initiator that wants a rollback.
pub fn rollback() -> End {
    End::Rollback("its initiator rolled it back".into())
}

/// How long to wait for the answer to the last word.
pub fn time_to_answer(context: &Context) -> Duration {
    let left = |at: Instant| at.saturating_duration_since(Instant::now()).saturating_add(PATIENCE);
    context.deadline().map_or(Duration::MAX, left)
}

/// Reads the answer to the last word.
pub fn outcome(word: End, piece: Result<Option<Piece>>) -> Result<(), Failure> {
    match (word, decode(piece)) {
        // The process from which this one was forked can still commit.
        (_, Err(error)) if error.kind() == ErrorKind::Forked => {
            Err(Failure::new(Fate::Unknown, error.message()))
        }
        // No coordinator commits without being asked to.
        (End::Rollback(reason), _) => Err(Failure::new(Fate::RolledBack, reason)),
        (_, Ok(Ended(outcome))) => outcome,
        (_, Err(error)) => Err(Failure::new(Fate::Unknown, lost(&error))),
    }
}

fn lost(error: &Error) -> String {
    format!("the coordinator did not answer: {}", error.message())
}

/// The body of a piece that had to come.
pub fn decode<T: Typed>(piece: Result<Option<Piece>>) -> Result<T> {
    let (kind, fault) = match piece? {
        Some(Piece::Data(body)) => return body.decode(),
        Some(Piece::End) => (ErrorKind::Protocol, "the coordinator has ended the conversation"),
        None => (ErrorKind::TimedOut, "timed out waiting for the coordinator"),
    };
    Err(Error::new(kind, fault).with_outcome(Outcome::Unknown))
}
