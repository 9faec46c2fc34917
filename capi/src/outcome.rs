//! What the engine's replies and errors mean in XATMI, which depends on the kind of call.

use ringbus::Reply;

use crate::abi::*;
use crate::error::{Fault, Result, note_reply};

/// The error for a client or a caller that could not be reached.
pub fn unreached(error: ringbus::Error) -> Fault {
    Fault::from(error).recode(TPESVCERR, TPENOENT)
}

/// The error of a queue or a subscriber, which is no service that the program has called.
pub fn refused(error: ringbus::Error) -> Fault {
    Fault::from(error).recode(TPESVCERR, TPESYSTEM)
}

/// The error for a request that could not be sent.
pub fn unsent(error: ringbus::Error) -> Fault {
    // XATMI has no other word for a service that the caller may not use.
    Fault::from(error).recode(TPEPERM, TPENOENT)
}

/// The error for a call that has ended without a reply. A timeout is then the service's own limit.
fn ended(error: ringbus::Error) -> Fault {
    unsent(error).recode(TPETIME, TPESVCERR)
}

/// A reply, and for a failure the error to give once its data has been delivered.
pub type Answer = (Reply, Result<()>);

#[inline(always)]
pub fn answer(outcome: ringbus::Result<Reply>) -> Result<Answer> {
    let reply = match outcome {
        Ok(reply) => reply,
        Err(error) => return failure(error),
    };
    note_reply(&reply);
    Ok((reply, Ok(())))
}

#[cold]
fn failure(error: ringbus::Error) -> Result<Answer> {
    let Some(reply) = error.reply().cloned() else { return Err(ended(error)) };
    note_reply(&reply);
    Ok((reply, Err(error.into())))
}
