//! The driver's errors, in a form that a handler can return.

use std::error::Error as _;
use std::fmt;
use std::ops::Deref;

use ringbus::{Error, ErrorKind};
use tokio_postgres::error::Severity;

/// The error of a statement. It derefs to the driver's error, which has the SQLSTATE in `code`.
///
/// `?` turns it into a [`ringbus::Error`]: [`Aborted`](ErrorKind::Aborted) if the statement was
/// refused, and [`System`](ErrorKind::System) if the connection was lost. Its text leaves out the
/// server's `DETAIL`, since that can quote rows and the text goes to the service's caller.
#[derive(Debug)]
pub struct SqlError(tokio_postgres::Error);

impl SqlError {
    /// Whether the server refused the statement, and kept the connection.
    pub(crate) fn is_refusal(&self) -> bool {
        self.as_db_error().is_some_and(|error| error.parsed_severity() == Some(Severity::Error))
    }

    fn is_loss(&self) -> bool {
        match self.as_db_error() {
            Some(_) => !self.is_refusal(),
            None => self.is_closed() || self.0.source().is_some_and(|it| it.is::<std::io::Error>()),
        }
    }
}

impl From<tokio_postgres::Error> for SqlError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self(error)
    }
}

impl Deref for SqlError {
    type Target = tokio_postgres::Error;

    fn deref(&self) -> &tokio_postgres::Error {
        &self.0
    }
}

impl fmt::Display for SqlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.as_db_error(), self.0.source()) {
            (Some(it), _) => write!(f, "PostgreSQL: {} ({})", it.message(), it.code().code()),
            (None, Some(cause)) => write!(f, "PostgreSQL: {}: {cause}", self.0),
            (None, None) => write!(f, "PostgreSQL: {}", self.0),
        }
    }
}

impl std::error::Error for SqlError {}

impl From<SqlError> for Error {
    fn from(error: SqlError) -> Self {
        let kind = if error.is_loss() { ErrorKind::System } else { ErrorKind::Aborted };
        Self::new(kind, error.to_string())
    }
}

pub(crate) fn invalid(fault: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, fault)
}
