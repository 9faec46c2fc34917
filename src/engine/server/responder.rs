//! The serving side of one call, from its start to its one answer. A running handler's call and a
//! deferred one are both answered through this.

use super::errors;
use super::meter::{Meter, Sample};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::identity::Peer;
use crate::link::Sender;
use crate::message::Message;
use crate::message::outgoing::Plain;
use crate::trace::Ending;
use crate::wire::{self, kind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Status {
    Open,
    Ended(Ending),
    /// A deferred call has taken it over.
    Moved,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Responder {
    pub call: u32,
    /// The kind of its request's frame.
    pub kind: u8,
    status: Status,
    /// The bytes of the answer so far.
    pub reply_len: usize,
    /// Present if the call is timed.
    sample: Option<Sample>,
}

impl Responder {
    /// For a batch that has yet to start a request.
    pub const NONE: Self =
        Self { call: 0, kind: 0, status: Status::Moved, reply_len: 0, sample: None };

    #[inline(always)]
    pub fn new(call: u32, kind: u8, sample: Option<Sample>) -> Self {
        Self { call, kind, status: Status::Open, reply_len: 0, sample }
    }

    #[inline(always)]
    pub fn is_open(&self) -> bool {
        self.status == Status::Open
    }

    #[inline(always)]
    pub fn is_one_way(&self) -> bool {
        self.kind == kind::SEND
    }

    /// Fails, saying why, if the call can no longer be answered.
    #[inline(always)]
    pub fn check(&self) -> Result<()> {
        match self.status {
            Status::Open => Ok(()),
            Status::Ended(Ending::Cancelled) => Err(errors::cancelled()),
            Status::Ended(Ending::Expired) => Err(errors::expired()),
            Status::Ended(Ending::Disconnected) => Err(errors::caller_gone()),
            Status::Ended(_) | Status::Moved => Err(errors::answered_already()),
        }
    }

    /// The responder for a deferred call. If the caller no longer wants an answer, that one has
    /// ended too, and this one still accounts for the call.
    pub fn hand_over(&mut self) -> Result<Self> {
        match self.status {
            Status::Open => Ok(std::mem::replace(self, Self { status: Status::Moved, ..*self })),
            Status::Ended(Ending::Cancelled | Ending::Expired | Ending::Disconnected) => Ok(*self),
            Status::Ended(_) | Status::Moved => Err(errors::answered_already()),
        }
    }

    /// Ends an open call with a reply, a failure or a forward. `sender` is `None` if the link has
    /// closed. If the answer cannot be sent, the caller is told why instead.
    #[inline(always)]
    pub fn answer(
        &mut self,
        sender: Option<&mut Sender>,
        kind: u8,
        message: &Message<'_>,
        max_message: usize,
    ) -> Result<()> {
        if !self.is_one_way() {
            let Some(sender) = sender else { return self.end_with(errors::caller_gone()) };
            if let Err(error) = message.check(max_message) {
                self.abort(Some(sender), &error, Outcome::Unknown);
                return Err(error);
            }
            match sender.answer(wire::head(kind, self.call, 0), message) {
                Ok(()) if sender.is_gone() => return self.end_with(errors::caller_gone()),
                Ok(()) => {}
                Err(error) => return self.end_with(error),
            }
        }
        self.reply_len += message.len;
        self.end(match kind {
            kind::FAILURE => Ending::Failed,
            kind::FORWARD => Ending::Forwarded,
            _ if self.is_one_way() => Ending::Done,
            _ => Ending::Replied,
        });
        Ok(())
    }

    /// As [`answer`](Self::answer), unless the reply would have to wait or its ring to grow.
    #[inline(always)]
    pub fn reply_plain(&mut self, sender: &mut Sender, plain: Plain<'_>) -> Option<Result<()>> {
        sender.answer_plain(wire::head(kind::REPLY, self.call, 0), plain)?;
        if sender.is_gone() {
            return Some(self.end_with(errors::caller_gone()));
        }
        self.reply_len += plain.bytes.len();
        self.end(Ending::Replied);
        Some(Ok(()))
    }

    /// Ends an open call with an error.
    #[cold]
    pub fn abort(&mut self, sender: Option<&mut Sender>, error: &Error, outcome: Outcome) {
        if let Some(sender) = sender.filter(|_| !self.is_one_way()) {
            sender.fault(self.call, error, outcome);
        }
        self.end(ending_of(error));
    }

    /// Ends the call without a word to its caller.
    #[inline(always)]
    pub fn end(&mut self, ending: Ending) {
        self.status = Status::Ended(ending);
    }

    #[cold]
    fn end_with(&mut self, error: Error) -> Result<()> {
        self.end(ending_of(&error));
        Err(error)
    }

    /// Adds a call that has ended to its service's counters. Call this once.
    #[inline(always)]
    pub fn account(&self, meter: &Meter, caller: &Peer) {
        let Status::Ended(ending) = self.status else { return };
        if !matches!(ending, Ending::Replied | Ending::Done | Ending::Forwarded) {
            meter.count_failure();
        }
        if let Some(sample) = self.sample {
            meter.stop(sample, caller, ending, self.reply_len);
        }
    }
}

fn ending_of(error: &Error) -> Ending {
    match error.kind() {
        ErrorKind::TimedOut => Ending::Expired,
        ErrorKind::Cancelled => Ending::Cancelled,
        ErrorKind::PeerDied => Ending::Disconnected,
        _ => Ending::Aborted,
    }
}
