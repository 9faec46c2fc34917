//! The frames with which a service ends its part in a call.

use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::link::Sender;
use crate::link::wire::{self, kind};
use crate::message::outgoing::MAX_REASON;
use crate::message::{Message, Typed};

/// Sends a reply, a failure or a forward. If that cannot be done, the caller is told why instead.
#[inline]
pub(super) fn send(
    sender: &mut Sender,
    call: u32,
    kind: u8,
    message: &Message<'_>,
    max_message: usize,
) -> Result<()> {
    let sent =
        message.check(max_message).and_then(|()| sender.post(wire::head(kind, call, 0), message));
    match &sent {
        Ok(()) => sender.wake(),
        Err(error) => fault(sender, call, error, Outcome::Unknown),
    }
    sent
}

#[cold]
pub(super) fn fault(sender: &mut Sender, call: u32, error: &Error, outcome: Outcome) {
    let head = wire::head(kind::FAULT, call, wire::pack_fault(error.kind(), outcome));
    let text = &error.message()[..error.message().floor_char_boundary(MAX_REASON)];
    if let Err(error) = sender.post(head, &Message::default().reason(text)) {
        sender.fail(error);
    }
    sender.wake();
}

/// Has `send` give the kind of answer that a typed handler's result stands for.
pub(crate) fn typed(
    result: Result<impl Typed>,
    send: impl FnOnce(u8, Message<'_>) -> Result<()>,
) -> Result<()> {
    match result {
        Ok(reply) => send(kind::REPLY, Message::encode(&reply)?),
        Err(error) if error.kind() == ErrorKind::Failed => {
            send(kind::FAILURE, Message::default().reason(error.message()))
        }
        Err(error) => Err(error),
    }
}
