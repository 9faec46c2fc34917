//! One wait for a message, apart from how a front waits.

use std::time::{Duration, Instant};

use ringbus_ipc::clock;

use super::transaction::Part;
use super::wire::{Ask, Operation, too_old};
use super::{GRACE, PROMPT, Source, explain};
use crate::transaction::Context;
use crate::{Body, Error, ErrorKind, Message, Piece, Result};

pub(crate) struct Taking<'a> {
    queue: &'a str,
    pub service: String,
    source: &'a Source,
    timeout: Duration,
    began: Instant,
    transaction: Option<Context>,
}

/// How one conversation with the queue's service has ended.
pub(crate) enum Taken<H> {
    Held(H),
    Nothing,
    AskAgain,
}

impl<'a> Taking<'a> {
    /// The wait also ends when `transaction` times out.
    pub fn new(
        queue: &'a str,
        source: &'a Source,
        timeout: Duration,
        transaction: Option<Context>,
    ) -> Self {
        let service = Operation::Dequeue.service(queue);
        let timeout = transaction.as_ref().map_or(timeout, |it| timeout.min(time_left(it)));
        Self { queue, service, source, timeout, began: Instant::now(), transaction }
    }

    /// The request that opens a conversation.
    pub fn ask(&self) -> Result<Message<'static>> {
        let left = self.timeout.saturating_sub(self.began.elapsed());
        let Some(transaction) = &self.transaction else {
            return Message::encode(&Ask::Take(self.source.clone(), left));
        };
        // A transaction that cannot have the message must not cost it a try.
        self.check_time()?;
        drop(transaction.start_work()?);
        Message::encode(&Ask::TakeFor(self.source.clone(), left, time_left(transaction)))
    }

    fn check_time(&self) -> Result<()> {
        if !self.transaction.as_ref().is_some_and(Context::has_timed_out) {
            return Ok(());
        }
        let message = format!("cannot dequeue from {:?}: the transaction timed out", self.queue);
        Err(Error::new(ErrorKind::TimedOut, message))
    }

    /// The part that a message which has come has in the transaction. Fails if the transaction has
    /// ended during the wait, and the message must then be released.
    pub fn part(&self) -> Result<Option<Part>> {
        self.transaction.as_ref().map(Part::new).transpose()
    }

    /// How much longer the service may take to answer.
    pub fn left(&self) -> Duration {
        let limit =
            if self.timeout.is_zero() { PROMPT } else { self.timeout.saturating_add(GRACE) };
        limit.saturating_sub(self.began.elapsed())
    }

    /// The body of a piece that the service owes. `None` is a wait that has timed out.
    pub fn body(&self, piece: Option<Piece>) -> Result<Body> {
        match piece.ok_or_else(|| self.silent())? {
            Piece::Data(body) => Ok(body),
            Piece::End => Err(Error::new(ErrorKind::Protocol, "the queue gave no offer")),
        }
    }

    pub fn silent(&self) -> Error {
        Error::new(ErrorKind::TimedOut, format!("queue {:?} is silent", self.queue))
    }

    /// The result of the wait, or `None` if it needs another conversation.
    pub fn conclude<H>(&self, taken: Result<Taken<H>>) -> Option<Result<Option<H>>> {
        match taken {
            Ok(Taken::Held(held)) => Some(Ok(Some(held))),
            Ok(Taken::Nothing) => Some(self.check_time().map(|()| None)),
            Ok(Taken::AskAgain) => None,
            // Taking changes nothing on disk, so it is safe to ask the service's successor.
            Err(error) if error.kind() == ErrorKind::PeerDied => None,
            Err(error) if error.kind() == ErrorKind::WrongType && self.transaction.is_some() => {
                Some(Err(too_old(self.queue, "take part in a transaction")))
            }
            Err(error) => Some(Err(explain(self.queue, error))),
        }
    }
}

fn time_left(transaction: &Context) -> Duration {
    clock::until(transaction.pass().deadline).unwrap_or(Duration::MAX)
}
