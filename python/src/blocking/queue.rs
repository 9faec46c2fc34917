//! Durable queues on a blocking endpoint.

use std::sync::Arc;

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;
use ringbus::Outcome;
use ringbus::queue::Source;

use super::events::Subscription;
use super::owned::Owned;
use super::session::Session;
use crate::arguments::Timeout;
use crate::errors::{Fault, Result};
use crate::outgoing::{Headers, Outgoing};
use crate::queue::{self, STATUS_TIME, Storing, Verdict};
use crate::received::Received;
use crate::transaction;

type Inner = ringbus::queue::Queue<'static>;

/// A durable queue. Iterating dequeues its messages until the endpoint is asked to leave.
#[pyclass(frozen, module = "ringbus")]
pub struct Queue {
    pub session: Arc<Session>,
    /// The name under which the bus's configuration declares it.
    #[pyo3(get)]
    pub name: String,
}

impl Queue {
    fn with<T>(&self, py: Python<'_>, act: impl FnOnce(Inner) -> Result<T>) -> Result<T> {
        self.session.with(py, |endpoint| act(Inner::owned(endpoint.clone(), &self.name)))
    }

    fn take(&self, py: Python<'_>, source: &Source, timeout: Timeout) -> Result<Py<Held>> {
        self.with(py, |queue| {
            let held = queue.dequeue_from(source, timeout.0)?;
            let held = held.ok_or_else(|| Fault::timed_out("a message", Outcome::NotStarted))?;
            let (base, envelope) =
                (Received::base(held.body().clone()), queue::envelope(held.envelope())?);
            let held = Owned::new(py, &self.session, "held message", held);
            Ok(Py::new(py, base.add_subclass(Held { held, envelope }))?)
        })
    }
}

#[pymethods]
impl Queue {
    /// Stores a message, and returns its id once it is on disk.
    #[pyo3(signature = (
        body, *, headers=Headers::NONE, delay=None, service=None, keep_reply=false, timeout=Timeout::NONE,
    ))]
    fn enqueue(
        &self,
        body: &Bound<'_, PyAny>,
        headers: Headers,
        delay: Option<Timeout>,
        service: Option<String>,
        keep_reply: bool,
        timeout: Timeout,
    ) -> Result<u64> {
        let Storing { delay, call } = Storing::new(delay, service, keep_reply)?;
        let outgoing = Outgoing::new(Some(body), headers)?;
        let message = timeout.limit(outgoing.message());
        self.with(body.py(), |queue| {
            Ok(match (delay, call) {
                (None, None) => queue.enqueue(message),
                (Some(delay), None) => queue.enqueue_after(delay, message),
                (None, Some((service, on_reply))) => {
                    queue.enqueue_call(&service, message, on_reply)
                }
                (Some(delay), Some((service, on_reply))) => {
                    queue.enqueue_call_after(delay, &service, message, on_reply)
                }
            }?)
        })
    }

    /// Waits for the oldest message that is due, or for one that a keyword picks, and holds it.
    #[pyo3(signature = (
        timeout=Timeout::NONE, *, id=None, correlation_id=None, calls_to=None, replies_from=None, dead=false,
    ))]
    fn dequeue(
        slf: &Bound<'_, Self>,
        timeout: Timeout,
        id: Option<u64>,
        correlation_id: Option<String>,
        calls_to: Option<String>,
        replies_from: Option<String>,
        dead: bool,
    ) -> Result<Py<Held>> {
        let source = queue::source(id, correlation_id, calls_to, replies_from, dead)?;
        slf.get().take(slf.py(), &source, timeout)
    }

    /// Has the events that `pattern` matches stored, until the result or the endpoint is closed.
    fn store_events(&self, py: Python<'_>, pattern: &str) -> Result<Subscription> {
        self.session.with(py, |endpoint| {
            let subscription = Inner::owned(endpoint.clone(), &self.name).store_events(pattern)?;
            Ok(Subscription::delivering(py, (&self.session, endpoint), subscription))
        })
    }

    /// The envelopes of the dead letters, which stay where they are.
    fn dead_letters(&self, py: Python<'_>) -> Result<Vec<Py<PyAny>>> {
        self.with(py, |queue| {
            let (mut all, mut after) = (Vec::new(), 0);
            while let Some(last) = queue::add_envelopes(&mut all, queue.dead_letters(after)?)? {
                after = last;
            }
            Ok(all)
        })
    }

    /// Puts a dead letter back, with all its tries. Returns whether there was one with this id.
    fn revive(&self, py: Python<'_>, id: u64) -> Result<bool> {
        self.with(py, |queue| Ok(queue.revive(id)?))
    }

    /// Puts every dead letter back, and returns how many there were.
    fn revive_all(&self, py: Python<'_>) -> Result<u64> {
        self.with(py, |queue| Ok(queue.revive_all()?))
    }

    /// The queue as it is now.
    #[pyo3(signature = (timeout=STATUS_TIME))]
    fn status(&self, py: Python<'_>, timeout: Timeout) -> Result<Py<PyAny>> {
        self.with(py, |queue| Ok(queue::status(queue.status(timeout.0)?)?))
    }

    fn __iter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __next__(&self, py: Python<'_>) -> Result<Option<Py<Held>>> {
        Fault::unless_loop_ends(self.take(py, &Source::Messages, Timeout::NONE))
    }
}

/// A queued message that no other consumer is offered. Dropping it counts as a failed try.
///
/// A `with` block acknowledges it at its end, or counts a failed try if it raises an exception.
#[pyclass(frozen, extends = Received, module = "ringbus")]
pub struct Held {
    held: Owned<ringbus::queue::Held<'static>>,
    /// What the queue knows of it.
    #[pyo3(get)]
    envelope: Py<PyAny>,
}

impl Held {
    fn settle(&self, py: Python<'_>, verdict: Verdict) -> Result<()> {
        self.held.take(py, |held| {
            Ok(match verdict {
                Verdict::Acknowledge => match transaction::current(py)? {
                    Some(current) => held.acknowledge_in(&current),
                    None => held.acknowledge(),
                },
                Verdict::Fail(reason) => held.fail(&reason),
                Verdict::Release => held.release(),
                Verdict::DeadLetter(reason) => held.dead_letter(&reason),
            }?)
        })
    }
}

#[pymethods]
impl Held {
    /// Removes it from the queue: at once, or when the current transaction commits.
    fn acknowledge(&self, py: Python<'_>) -> Result<()> {
        self.settle(py, Verdict::Acknowledge)
    }

    /// Counts a failed try. It is offered again later, or after its last try becomes a dead letter.
    fn fail(&self, py: Python<'_>, reason: String) -> Result<()> {
        self.settle(py, Verdict::Fail(reason))
    }

    /// Gives it back without counting a try.
    fn release(&self, py: Python<'_>) -> Result<()> {
        self.settle(py, Verdict::Release)
    }

    /// Makes it a dead letter at once.
    fn dead_letter(&self, py: Python<'_>, reason: String) -> Result<()> {
        self.settle(py, Verdict::DeadLetter(reason))
    }

    fn __enter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    #[pyo3(signature = (_class, exception, _traceback, /))]
    fn __exit__(
        &self,
        _class: &Bound<'_, PyAny>,
        exception: Option<&Bound<'_, PyBaseException>>,
        _traceback: &Bound<'_, PyAny>,
    ) -> Result<()> {
        let py = _class.py();
        if self.held.is_used_up(py) {
            return Ok(());
        }
        queue::after_block(exception.is_some(), self.settle(py, Verdict::after(exception)?))
    }
}
