//! Arguments that both fronts take: timeouts, and the ways to connect and to subscribe.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use ringbus::{Builder, Message, Mode, Subscribe};

use crate::errors::{Fault, Result};

/// How long `drain` waits by default, as `run` does.
pub const DRAIN_TIME: Timeout = Timeout(Duration::from_secs(30));

/// A number of seconds, or `None` for no limit. A time that is negative has passed already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Timeout(pub Duration);

impl Timeout {
    pub const NONE: Self = Self(Duration::MAX);
    pub const ZERO: Self = Self(Duration::ZERO);

    /// When it runs out, if it starts now.
    pub fn deadline(self) -> Option<Instant> {
        (self != Self::NONE).then(Instant::now)?.checked_add(self.0)
    }

    /// Makes it the deadline of a request.
    #[inline]
    pub fn limit(self, request: Message<'_>) -> Message<'_> {
        match self.deadline() {
            Some(deadline) => request.deadline(deadline),
            None => request,
        }
    }

    /// The mode of a notice that is sent without waiting for room, if this one is.
    pub fn mode_without_wait(self, lossy: bool) -> Option<Mode> {
        if lossy { Some(Mode::Lossy) } else { (self == Self::ZERO).then_some(Mode::FailIfFull) }
    }
}

impl FromPyObject<'_, '_> for Timeout {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        match value.extract::<Option<f64>>()? {
            None => Ok(Self::NONE),
            Some(seconds) if seconds.is_nan() => Err(PyValueError::new_err("a time cannot be NaN")),
            Some(seconds) => {
                Ok(Duration::try_from_secs_f64(seconds.max(0.)).map_or(Self::NONE, Self))
            }
        }
    }
}

pub fn seconds_until(deadline: Instant) -> f64 {
    deadline.saturating_duration_since(Instant::now()).as_secs_f64()
}

pub fn builder(
    directory: Option<PathBuf>,
    name: Option<String>,
    wait_for_supervisor: Timeout,
    wait_mode: Option<&str>,
) -> Result<Builder> {
    let mut builder = Builder::new().wait_for_supervisor(wait_for_supervisor.0);
    if let Some(directory) = directory {
        builder = builder.directory(directory);
    }
    if let Some(name) = name {
        builder = builder.name(name);
    }
    if let Some(mode) = wait_mode {
        builder = builder.wait_mode(mode.parse()?);
    }
    Ok(builder)
}

/// Runs `connect` on a short-lived thread, so that a signal or a cancellation can end the wait for it.
pub fn connect_aside(
    connect: impl FnOnce() + Send + 'static,
) -> Result<std::thread::JoinHandle<()>> {
    let thread = std::thread::Builder::new().name("ringbus-connect".into()).spawn(connect);
    thread.map_err(|cause| Fault::Bus(cause.into()))
}

pub fn terms(pattern: &str, lossy: bool, retained: bool, deliver_to: Option<&str>) -> Subscribe {
    let terms = Subscribe::to(pattern);
    let terms = if lossy { terms.lossy() } else { terms };
    let terms = if retained { terms.retained() } else { terms };
    deliver_to.into_iter().fold(terms, Subscribe::deliver_to)
}

pub fn check_callable(handler: &Bound<'_, PyAny>) -> PyResult<()> {
    match handler.is_callable() {
        true => Ok(()),
        false => Err(pyo3::exceptions::PyTypeError::new_err("a handler must be callable")),
    }
}
