//! The errors with which a started call can end, as its handler and its caller are told them.

use std::any::Any;
use std::time::Duration;

use crate::error::{Error, ErrorKind};

#[cold]
pub fn answered_already() -> Error {
    Error::invalid("the call has been answered or deferred already")
}

#[cold]
pub fn caller_gone() -> Error {
    Error::new(ErrorKind::PeerDied, "the caller has gone")
}

pub fn endpoint_closed() -> Error {
    Error::new(ErrorKind::PeerDied, "the endpoint that took the call has closed")
}

#[cold]
pub fn dropped() -> Error {
    Error::new(ErrorKind::Aborted, "the call was dropped without an answer")
}

#[cold]
pub fn expired() -> Error {
    Error::new(ErrorKind::TimedOut, "the call has expired")
}

#[cold]
pub fn cancelled() -> Error {
    Error::new(ErrorKind::Cancelled, "the caller has cancelled the call")
}

pub fn too_long(limit: Duration) -> Error {
    Error::new(ErrorKind::TimedOut, format!("the handler ran too long: `time_limit` is {limit:?}"))
}

/// What a caller is told of an error that its handler returned. The kind of that error is about
/// the handler's own work, and must not pass for a statement about this call.
#[cold]
pub fn handler_failed(error: &Error) -> Error {
    tracing::debug!("a handler failed: {error}");
    let kind = if error.kind() == ErrorKind::WrongType { error.kind() } else { ErrorKind::Aborted };
    Error::new(kind, format!("the handler failed: {}", error.message()))
}

#[cold]
pub fn panicked(panic: &(dyn Any + Send)) -> Error {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    let text = panic.downcast_ref::<&str>().copied().or(formatted).unwrap_or("no message");
    let error = Error::new(ErrorKind::Aborted, format!("the handler panicked: {text}"));
    tracing::error!("{error}");
    error
}

/// What a `CANCEL` frame with this argument means.
pub(super) fn given_up(expired_flag: u32) -> Error {
    if expired_flag == 0 { cancelled() } else { expired() }
}
