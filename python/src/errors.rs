//! The library's errors as exceptions, whose classes are in `ringbus/_errors.py`, and back.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use ringbus::{Error, ErrorKind, Outcome};
use ringbus_transactions::{Failure, Fate};

use crate::interpreter::imported;
use crate::received::{Delivery, Reply};

const OUTCOMES: [(Outcome, &str); 3] = [
    (Outcome::NotStarted, "not started"),
    (Outcome::Unknown, "unknown"),
    (Outcome::Answered, "answered"),
];

/// The kinds with which a service can reject a call. Any other goes as `Aborted`.
const REJECTIONS: [ErrorKind; 13] = [
    ErrorKind::NoSupervisor,
    ErrorKind::NoService,
    ErrorKind::NoClient,
    ErrorKind::TimedOut,
    ErrorKind::Full,
    ErrorKind::PeerDied,
    ErrorKind::Cancelled,
    ErrorKind::Denied,
    ErrorKind::Limit,
    ErrorKind::Invalid,
    ErrorKind::WrongType,
    ErrorKind::Protocol,
    ErrorKind::System,
];

pub type Result<T, E = Fault> = std::result::Result<T, E>;

/// Whatever can end an operation. It becomes an exception when it reaches Python.
pub enum Fault {
    Bus(Error),
    Python(PyErr),
    Commit(Failure),
    /// The thing with this name has been closed.
    Closed(&'static str, Outcome),
}

impl Fault {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::Bus(Error::new(ErrorKind::Invalid, message))
    }

    pub fn closed(what: &'static str) -> Self {
        Self::Closed(what, Outcome::NotStarted)
    }

    pub fn forked() -> Self {
        let message = "this object belongs to the parent process; connect again";
        Self::Bus(Error::new(ErrorKind::Forked, message))
    }

    /// For a wait that has ended without `what`.
    pub fn timed_out(what: &str, outcome: Outcome) -> Self {
        let error = Error::new(ErrorKind::TimedOut, format!("timed out waiting for {what}"));
        Self::Bus(error.with_outcome(outcome))
    }

    /// Gives `None` for the ordinary ends of a loop that receives or dequeues.
    pub fn unless_loop_ends<T>(next: Result<T>) -> Result<Option<T>> {
        match next {
            Err(Self::Closed(..)) => Ok(None),
            Err(Self::Bus(error)) if error.kind() == ErrorKind::Stopping => Ok(None),
            next => next.map(Some),
        }
    }

    fn into_exception(self, py: Python<'_>) -> PyResult<PyErr> {
        let (kind, message, outcome, reply, delivery) = match self {
            Self::Python(error) => return Ok(error),
            Self::Closed(what, outcome) => {
                ("Closed".into(), format!("the {what} is closed"), outcome, None, None)
            }
            Self::Commit(failure) => {
                let class = match failure.fate() {
                    Fate::RolledBack => "RolledBack",
                    Fate::Mixed => "PartlyCommitted",
                    _ => "InDoubt",
                };
                (class.into(), failure.to_string(), Error::from(failure).outcome(), None, None)
            }
            Self::Bus(error) => (
                format!("{:?}", error.kind()),
                error.to_string(),
                error.outcome(),
                error.reply().cloned().map(Reply::wrap).transpose()?,
                error.delivery().cloned().map(Delivery::from),
            ),
        };
        let arguments = (kind, message, self::outcome(py, outcome)?, reply, delivery);
        imported!(py, "ringbus._errors", "make")?.call1(arguments).map(PyErr::from_value)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Bus(error)
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::Commit(failure)
    }
}

impl From<PyErr> for Fault {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

impl From<Fault> for PyErr {
    fn from(fault: Fault) -> Self {
        Python::attach(|py| fault.into_exception(py).unwrap_or_else(|error| error))
    }
}

/// The member of `ringbus.Outcome`.
pub fn outcome(py: Python<'_>, outcome: Outcome) -> PyResult<Bound<'_, PyAny>> {
    let name = OUTCOMES.iter().find(|it| it.0 == outcome).map_or("unknown", |it| it.1);
    imported!(py, "ringbus._errors", "Outcome")?.call1((name,))
}

/// The library's error for a `ringbus.Error`.
pub fn rejection(exception: &Bound<'_, PyAny>) -> PyResult<Error> {
    if !exception.is_instance(imported!(exception.py(), "ringbus._errors", "Error")?)? {
        return Err(PyTypeError::new_err("a call can be rejected only with a ringbus.Error"));
    }
    let name: String = exception.getattr("_kind")?.extract()?;
    let kind = REJECTIONS.into_iter().find(|kind| format!("{kind:?}") == name);
    let name: String = exception.getattr("outcome")?.getattr("value")?.extract()?;
    let outcome = OUTCOMES.iter().find(|it| it.1 == name).map_or(Outcome::Unknown, |it| it.0);
    let message = exception.str()?;
    let error = Error::new(kind.unwrap_or(ErrorKind::Aborted), message.to_string_lossy());
    Ok(error.with_outcome(outcome))
}
