//! What the queues of both fronts share: their arguments, their records, and the end of a `with`.

use std::time::{Duration, SystemTime};

use pyo3::exceptions::{PyBaseException, PyException};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use ringbus::queue::{Envelope, OnReply, QueueStatus, Source};

use crate::arguments::Timeout;
use crate::errors::{Fault, Result};
use crate::interpreter::imported;
use crate::request::describe;

/// How long `status` waits by default.
pub const STATUS_TIME: Timeout = Timeout(Duration::from_secs(10));

/// How a message is to be stored.
pub struct Storing {
    pub delay: Option<Duration>,
    pub call: Option<(String, OnReply)>,
}

impl Storing {
    pub fn new(delay: Option<Timeout>, service: Option<String>, keep_reply: bool) -> Result<Self> {
        if keep_reply && service.is_none() {
            return Err(Fault::invalid("`keep_reply` needs a `service` to call"));
        }
        let on_reply = if keep_reply { OnReply::Keep } else { OnReply::Discard };
        let delay = delay.map(|delay| delay.0).filter(|delay| !delay.is_zero());
        Ok(Self { delay, call: service.map(|service| (service, on_reply)) })
    }
}

pub fn source(
    id: Option<u64>,
    correlation_id: Option<String>,
    calls_to: Option<String>,
    replies_from: Option<String>,
    dead: bool,
) -> Result<Source> {
    let mut given = [
        id.map(Source::Id),
        correlation_id.map(Source::Correlated),
        calls_to.map(Source::Calls),
        replies_from.map(Source::Replies),
        dead.then_some(Source::DeadLetters),
    ]
    .into_iter()
    .flatten();
    match (given.next(), given.next()) {
        (source, None) => Ok(source.unwrap_or_default()),
        _ => Err(Fault::invalid(
            "give only one of `id`, `correlation_id`, `calls_to`, `replies_from` and `dead`",
        )),
    }
}

/// What becomes of a message that is held.
pub enum Verdict {
    Acknowledge,
    Fail(String),
    Release,
    DeadLetter(String),
}

impl Verdict {
    /// For a `with` block that has ended, with this exception if any. One that interrupts the
    /// program, such as `KeyboardInterrupt`, is not the message's fault.
    pub fn after(exception: Option<&Bound<'_, PyBaseException>>) -> PyResult<Self> {
        let Some(exception) = exception else { return Ok(Self::Acknowledge) };
        let dead_letter = imported!(exception.py(), "ringbus._errors", "DeadLetter")?;
        Ok(if exception.is_instance(dead_letter)? {
            Self::DeadLetter(exception.str()?.to_string_lossy().into_owned())
        } else if exception.is_instance_of::<PyException>() {
            Self::Fail(describe(exception))
        } else {
            Self::Release
        })
    }
}

/// The result of a `with` block, given that of its verdict. If the block has raised an exception,
/// a failure of the bus must not hide that. The message is offered again in any case.
pub fn after_block(has_raised: bool, settled: Result<()>) -> Result<()> {
    match settled {
        Err(Fault::Bus(_) | Fault::Closed(..)) if has_raised => Ok(()),
        settled => settled,
    }
}

/// Adds one page of dead letters to `all`, and returns the id of its last.
pub fn add_envelopes(all: &mut Vec<Py<PyAny>>, page: Vec<Envelope>) -> PyResult<Option<u64>> {
    for letter in &page {
        all.push(envelope(letter)?);
    }
    Ok(page.last().map(|letter| letter.id))
}

/// A `ringbus.Envelope`.
pub fn envelope(envelope: &Envelope) -> PyResult<Py<PyAny>> {
    let Envelope { id, size, stored, uid, tries, failure, event, service, answers, .. } = envelope;
    let stored = stored.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    let fields = (id, size, stored, uid, tries, failure, event, service, answers);
    Python::attach(|py| Ok(imported!(py, "ringbus._records", "Envelope")?.call1(fields)?.unbind()))
}

/// A `ringbus.QueueStatus`.
pub fn status(status: QueueStatus) -> PyResult<Py<PyAny>> {
    let QueueStatus { name, depth, age, held, dead, size, waiting, refused, dropped, .. } = status;
    let age = age.map(|age| age.as_secs_f64());
    let first = (name, depth, age, held, dead, size, waiting, refused, dropped, status.delayed);
    let rest = (status.uncommitted_enqueues, status.uncommitted_dequeues, status.write_error);
    Python::attach(|py| {
        // PyO3 converts tuples of at most 12.
        let fields = first.into_pyobject(py)?.add(rest)?.cast_into::<PyTuple>()?;
        Ok(imported!(py, "ringbus._records", "QueueStatus")?.call1(fields)?.unbind())
    })
}
