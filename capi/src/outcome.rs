//! What the engine's replies and errors mean in XATMI, which depends on the kind of call.

use ringbus::transaction::Context;
use ringbus::{ErrorKind, Outcome, Reply};

use crate::abi::*;
use crate::error::{Fault, Result, fault, note_reply};
use crate::session;

/// The error for a client or a caller that could not be reached.
pub fn unreached(error: ringbus::Error) -> Fault {
    Fault::from(error).recode(TPESVCERR, TPENOENT)
}

/// The error of a queue or a subscriber, which is no service that the program has called.
pub fn refused(error: ringbus::Error) -> Fault {
    if session::is_too_late() {
        session::timed_out()
    } else {
        Fault::from(error).recode(TPESVCERR, TPESYSTEM)
    }
}

/// The error for a request that could not be sent.
pub fn unsent(error: ringbus::Error) -> Fault {
    let is_too_old = (error.kind(), error.outcome()) == (ErrorKind::Protocol, Outcome::NotStarted);
    if is_too_old && session::current().is_some_and(|session| session.transactions.is_current()) {
        return fault(TPETRAN, error.to_string());
    }
    // XATMI has no other word for a service that the caller may not use.
    Fault::from(error).recode(TPEPERM, TPENOENT)
}

/// The error for a call that has ended without a reply. A timeout is then the service's own limit.
fn ended(error: ringbus::Error) -> Fault {
    if session::is_too_late() {
        session::timed_out()
    } else {
        unsent(error).recode(TPETIME, TPESVCERR)
    }
}

/// A reply that could not be given to the program is lost, so its transaction cannot be committed.
#[inline(always)]
pub fn kept(delivered: Result<()>, transaction: impl FnOnce() -> Option<Context>) -> Result<()> {
    delivered
        .inspect_err(|fault| _ = transaction().inspect(|it| it.set_rollback_only(fault.cause())))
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
