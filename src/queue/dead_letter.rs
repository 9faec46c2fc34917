//! Giving up on a message that can never succeed, without using its remaining tries.

use super::Held;
use super::wire::{DEAD_LETTER, Verdict, kept_reason};
use crate::{Error, ErrorKind, Message, Outcome, Result};

/// The failure with which a service that is fed by a queue makes the message a dead letter at once.
/// Any other caller sees an ordinary failure.
///
/// ```no_run
/// # let endpoint = ringbus::connect()?;
/// endpoint.advertise("ship", |request| match request.body().to_text() {
///     Ok(order) => request.reply(order),
///     Err(_) => request.fail(ringbus::queue::dead_letter("an order must be text")),
/// })?;
/// # Ok::<(), ringbus::Error>(())
/// ```
pub fn dead_letter(reason: &str) -> Message<'_> {
    Message::default().label(DEAD_LETTER).reason(reason)
}

impl Held<'_> {
    /// Makes it a dead letter at once, however many tries it has left.
    ///
    /// # Errors
    /// As for [`acknowledge`](Self::acknowledge), and [`Protocol`](ErrorKind::Protocol) if the
    /// queue's service is too old for this. That one counts an ordinary failed try.
    pub fn dead_letter(self, reason: &str) -> Result<()> {
        self.settle(Verdict::DeadLetter(kept_reason(reason).into())).map_err(explain_refusal)
    }
}

/// Only a service that cannot decode the verdict drops the call.
pub(crate) fn explain_refusal(error: Error) -> Error {
    if error.kind() != ErrorKind::Aborted {
        return error;
    }
    let message = "the queue's service is too old to make a dead letter at once, and has counted \
                   a failed try; restart it with a newer ringbus";
    Error::new(ErrorKind::Protocol, message).with_outcome(Outcome::Answered)
}
