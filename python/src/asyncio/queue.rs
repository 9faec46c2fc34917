//! Durable queues on an asynchronous endpoint.

use std::rc::Rc;
use std::sync::Arc;

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;
use ringbus::Outcome;
use ringbus::queue::Source;

use super::host::Host;
use super::operation::Operation;
use super::receivers::Subscription;
use super::slot::Slot;
use crate::arguments::Timeout;
use crate::errors::{Fault, Result};
use crate::interpreter::Gil;
use crate::outgoing::{Headers, Outgoing};
use crate::queue::{self, STATUS_TIME, Storing, Verdict};
use crate::received::Received;

type Inner = ringbus::tokio::Queue;

/// A durable queue. Iterating dequeues its messages until the endpoint is asked to leave.
#[pyclass(frozen, module = "ringbus.asyncio")]
pub struct Queue {
    pub host: Arc<Host>,
    /// The name under which the bus's configuration declares it.
    #[pyo3(get)]
    pub name: String,
}

impl Queue {
    fn inner(&self, py: Python<'_>) -> Result<Inner> {
        Ok(Inner::new(&self.host.endpoint(py)?, &self.name))
    }

    fn take(
        &self,
        py: Python<'_>,
        source: Source,
        timeout: Timeout,
    ) -> impl Future<Output = Result<Py<Held>>> + use<> {
        let (host, queue) = (self.host.clone(), self.inner(py));
        async move {
            let held = queue?.dequeue_from(&source, timeout.0).await;
            Python::attach(|py| {
                let held = held.map_err(|error| host.explain(py, error.into()))?;
                let held =
                    held.ok_or_else(|| Fault::timed_out("a message", Outcome::NotStarted))?;
                let (base, envelope) =
                    (Received::base(held.body().clone()), queue::envelope(held.envelope())?);
                let slot = Gil::new(Slot::new(host, "held message", held));
                Ok(Py::new(py, base.add_subclass(Held { slot, envelope }))?)
            })
        }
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
    ) -> Result<Operation> {
        let Storing { delay, call } = Storing::new(delay, service, keep_reply)?;
        let (queue, outgoing) = (self.inner(body.py())?, Outgoing::new(Some(body), headers)?);
        Ok(Operation::new(&self.host, async move {
            let message = timeout.limit(outgoing.message());
            Ok(match (delay, call) {
                (None, None) => queue.enqueue(message).await,
                (Some(delay), None) => queue.enqueue_after(delay, message).await,
                (None, Some((service, on_reply))) => {
                    queue.enqueue_call(&service, message, on_reply).await
                }
                (Some(delay), Some((service, on_reply))) => {
                    queue.enqueue_call_after(delay, &service, message, on_reply).await
                }
            }?)
        }))
    }

    /// Waits for the oldest message that is due, or for one that a keyword picks, and holds it.
    /// If the task is cancelled, no message loses a try.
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
    ) -> Result<Operation> {
        let source = queue::source(id, correlation_id, calls_to, replies_from, dead)?;
        Ok(Operation::new(&slf.get().host, slf.get().take(slf.py(), source, timeout)))
    }

    /// Has the events that `pattern` matches stored, until the result or the endpoint is closed.
    fn store_events(&self, py: Python<'_>, pattern: String) -> Result<Operation> {
        let (host, queue) = (self.host.clone(), self.inner(py)?);
        Ok(Operation::new(&self.host, async move {
            Ok(Subscription::new(host, queue.store_events(&pattern).await?, true))
        }))
    }

    /// The envelopes of the dead letters, which stay where they are.
    fn dead_letters(&self, py: Python<'_>) -> Result<Operation> {
        let queue = self.inner(py)?;
        Ok(Operation::new(&self.host, async move {
            let (mut all, mut after) = (Vec::new(), 0);
            while let Some(last) = queue::add_envelopes(&mut all, queue.dead_letters(after).await?)?
            {
                after = last;
            }
            Ok(all)
        }))
    }

    /// Puts a dead letter back, with all its tries. Returns whether there was one with this id.
    fn revive(&self, py: Python<'_>, id: u64) -> Result<Operation> {
        let queue = self.inner(py)?;
        Ok(Operation::new(&self.host, async move { Ok(queue.revive(id).await?) }))
    }

    /// Puts every dead letter back, and returns how many there were.
    fn revive_all(&self, py: Python<'_>) -> Result<Operation> {
        let queue = self.inner(py)?;
        Ok(Operation::new(&self.host, async move { Ok(queue.revive_all().await?) }))
    }

    /// The queue as it is now.
    #[pyo3(signature = (timeout=STATUS_TIME))]
    fn status(&self, py: Python<'_>, timeout: Timeout) -> Result<Operation> {
        let queue = self.inner(py)?;
        Ok(Operation::new(
            &self.host,
            async move { Ok(queue::status(queue.status(timeout.0).await?)?) },
        ))
    }

    fn __aiter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __anext__(&self, py: Python<'_>) -> Operation {
        let held = self.take(py, Source::Messages, Timeout::NONE);
        Operation::next(&self.host, async { Fault::unless_loop_ends(held.await) })
    }
}

/// A queued message that no other consumer is offered. Dropping it counts as a failed try.
///
/// An `async with` block acknowledges it at its end, or counts a failed try if it raises an exception.
#[pyclass(frozen, extends = Received, module = "ringbus.asyncio")]
pub struct Held {
    slot: Gil<Rc<Slot<ringbus::tokio::Held>>>,
    /// What the queue knows of it.
    #[pyo3(get)]
    envelope: Py<PyAny>,
}

async fn settle(slot: Rc<Slot<ringbus::tokio::Held>>, verdict: Verdict) -> Result<()> {
    let held = slot.take()?;
    Ok(match verdict {
        Verdict::Acknowledge => match ringbus::tokio::current_transaction() {
            Some(current) => held.acknowledge_in(&current).await,
            None => held.acknowledge().await,
        },
        Verdict::Fail(reason) => held.fail(&reason).await,
        Verdict::Release => held.release().await,
        Verdict::DeadLetter(reason) => held.dead_letter(&reason).await,
    }?)
}

impl Held {
    fn settling(&self, py: Python<'_>, verdict: Verdict) -> Operation {
        let slot = self.slot.get(py);
        Operation::unit(&slot.host, settle(slot.clone(), verdict))
    }
}

#[pymethods]
impl Held {
    /// Removes it from the queue: at once, or when the current transaction commits.
    fn acknowledge(&self, py: Python<'_>) -> Operation {
        self.settling(py, Verdict::Acknowledge)
    }

    /// Counts a failed try. It is offered again later, or after its last try becomes a dead letter.
    fn fail(&self, py: Python<'_>, reason: String) -> Operation {
        self.settling(py, Verdict::Fail(reason))
    }

    /// Gives it back without counting a try.
    fn release(&self, py: Python<'_>) -> Operation {
        self.settling(py, Verdict::Release)
    }

    /// Makes it a dead letter at once.
    fn dead_letter(&self, py: Python<'_>, reason: String) -> Operation {
        self.settling(py, Verdict::DeadLetter(reason))
    }

    fn __aenter__(slf: &Bound<'_, Self>) -> Operation {
        Operation::ready(&slf.get().slot.get(slf.py()).host, slf)
    }

    #[pyo3(signature = (_class, exception, _traceback, /))]
    fn __aexit__(
        &self,
        _class: &Bound<'_, PyAny>,
        exception: Option<&Bound<'_, PyBaseException>>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<Operation> {
        let slot = self.slot.get(_class.py()).clone();
        let (has_raised, verdict) = (exception.is_some(), Verdict::after(exception)?);
        if has_raised && slot.host.has_forked() {
            return Ok(Operation::done(_class.py(), &slot.host));
        }
        Ok(Operation::unit(&slot.host.clone(), async move {
            if slot.get().is_err() {
                return Ok(());
            }
            queue::after_block(has_raised, settle(slot, verdict).await)
        }))
    }
}
