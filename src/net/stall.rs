//! Why an operation cannot finish now. Every front waits on these in its own way.

use std::fmt;

use crate::error::{Error, ErrorKind, Result};
use crate::link::Jam;

pub(crate) type Attempt<T> = Result<T, Stall>;

#[derive(Debug)]
pub(crate) enum Stall {
    /// The supervisor has yet to answer. Even the `try` forms wait a while for that.
    Supervisor,
    /// There is no room.
    Room(Jam),
    /// Nothing has come yet.
    Pending,
    Failed(Error),
}

impl Stall {
    /// The error for giving up on `what`. `waited` tells a timeout from a `try` form.
    #[cold]
    pub fn into_error(self, what: impl fmt::Display, waited: bool) -> Error {
        let (kind, why) = match self {
            Self::Failed(error) => return error,
            Self::Supervisor => (ErrorKind::TimedOut, "the supervisor has not answered".into()),
            Self::Pending => (ErrorKind::TimedOut, "the other side has not answered".into()),
            Self::Room(Jam::Paused) => {
                (ErrorKind::Full, "an operator has paused the service".into())
            }
            Self::Room(Jam::Starting) => (ErrorKind::Full, "a server is still starting".into()),
            Self::Room(Jam::Unstarted) => {
                (ErrorKind::Full, "no instance has started it yet".into())
            }
            Self::Room(Jam::Setting(setting, value)) => {
                (ErrorKind::Full, format!("the queue is full (`{setting}` is {value})"))
            }
        };
        match kind {
            ErrorKind::Full if !waited => Error::new(kind, format!("cannot {what} now: {why}")),
            _ => Error::new(ErrorKind::TimedOut, format!("timed out trying to {what}: {why}")),
        }
    }
}

/// For operations in which nothing having come is no error.
#[inline]
pub(crate) fn optional<T>(attempt: Attempt<T>) -> Result<Option<T>> {
    match attempt {
        Ok(value) => Ok(Some(value)),
        Err(Stall::Failed(error)) => Err(error),
        Err(_) => Ok(None),
    }
}

impl From<Error> for Stall {
    #[inline]
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Jam> for Stall {
    fn from(jam: Jam) -> Self {
        Self::Room(jam)
    }
}
