//! A request on an asynchronous endpoint, and running its handler.

use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use pyo3::intern;
use pyo3::prelude::*;
use tokio::sync::oneshot;

use super::host::Host;
use super::operation::Operation;
use super::receivers::{NEXT_MESSAGE, ROOM};
use super::timers::within;
use crate::arguments::Timeout;
use crate::errors::{Fault, Result};
use crate::interpreter::{Gil, imported, in_destructor};
use crate::outgoing::{Headers, Outgoing, is_reply};
use crate::received::Received;
use crate::request::{Answer, BaseRequest, Details, Responder, details_of, give_answer};
use crate::transaction;

type Inner = ringbus::tokio::Request;

impl Responder for Inner {
    fn answer(&self, _: Python<'_>, answer: Answer<'_>) -> Result<()> {
        Ok(give_answer!(self, answer)?)
    }

    fn borrow(&self, _: Python<'_>, size: usize) -> Result<ringbus::Buffer> {
        Ok(self.borrow(size)?)
    }

    fn check_wanted(&self, _: Python<'_>) -> Result<()> {
        Ok(self.check_wanted()?)
    }

    fn details(&self, _: Python<'_>) -> Result<Details> {
        Ok(details_of!(self))
    }

    /// The library's request outlives its handler in any case.
    fn defer(&self, _: Python<'_>) -> Result<()> {
        Ok(())
    }
}

/// A handler that is running as an asyncio task. Dropping this before its end cancels the task,
/// which is how a service's `time_limit` is enforced.
struct Running {
    task: Option<Py<PyAny>>,
    ended: oneshot::Receiver<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(task) = self.task.take() {
            in_destructor(|py| imported!(py, "ringbus._loop", "cancel")?.call1((task,)).map(drop));
        }
    }
}

/// The callback for the end of a handler's task.
#[pyclass(frozen, module = "ringbus.asyncio")]
struct Conclusion {
    request: Py<Request>,
    ended: Mutex<Option<oneshot::Sender<()>>>,
}

#[pymethods]
impl Conclusion {
    fn __call__(&self, task: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, request) = (task.py(), self.request.bind(task.py()));
        let ended = self.ended.lock().unwrap_or_else(PoisonError::into_inner).take();
        request.get().host.attend(py, || {
            // The task has passed on any exception that should end the loop.
            conclude(request, task.getattr(intern!(py, "result")).and_then(|it| it.call0()));
            drop(ended);
        })
    }
}

/// Returns the exception that the handler has raised, if that should end the loop.
fn conclude<'py>(
    request: &Bound<'py, Request>,
    result: PyResult<Bound<'py, PyAny>>,
) -> Option<PyErr> {
    let (py, base) = (request.py(), request.as_super().get());
    let error = base.conclude(py, result).err()?;
    _ = base.abort(py, &error.description);
    error.fatal
}

/// Calls `handler`, and starts a task if it has given a coroutine or a generator.
fn start(host: Arc<Host>, handler: &Bound<'_, PyAny>, inner: Inner) -> PyResult<Option<Running>> {
    let (py, inner) = (handler.py(), Rc::new(inner));
    let base = BaseRequest::base(inner.body(), inner.is_one_way(), inner.clone());
    let request = Bound::new(py, base.add_subclass(Request { host, inner: Gil::new(inner) }))?;
    let host = &request.get().host;
    let start_task = |value: &Bound<'_, PyAny>| -> PyResult<_> {
        if is_reply(value) {
            return Ok(None);
        }
        let (sender, ended) = oneshot::channel();
        let conclusion =
            Conclusion { request: request.clone().unbind(), ended: Some(sender).into() };
        let arguments = (host.event_loop(py), &request, value, conclusion);
        let task = imported!(py, "ringbus._handlers", "start_task")?.call1(arguments)?;
        Ok((!task.is_none()).then(|| Running { task: Some(task.unbind()), ended }))
    };
    // The task inherits the current transaction.
    let started = transaction::handle_in(py, request.get().inner.get(py).transaction(), || {
        let value = handler.call1((&request,))?;
        Ok((start_task(&value)?, value))
    });
    let result = match started {
        Ok((Some(running), _)) => return Ok(Some(running)),
        ended => ended.map(|(_, value)| value),
    };
    conclude(&request, result).into_iter().for_each(|fatal| host.interrupt(py, fatal));
    Ok(None)
}

/// Runs `handler` for one request. The host calls this, and polls the result, with the GIL held.
pub fn serve(
    host: &Weak<Host>,
    handler: &Py<PyAny>,
    request: Inner,
) -> impl Future<Output = ringbus::Result<()>> + Send + use<> {
    let started = Python::attach(|py| {
        let started =
            host.upgrade().map_or(Ok(None), |host| start(host, handler.bind(py), request));
        started.map_err(|error| ringbus::Error::new(ringbus::ErrorKind::System, error.to_string()))
    });
    async {
        if let Some(mut running) = started? {
            _ = (&mut running.ended).await;
            running.task = None;
        }
        Ok(())
    }
}

/// A request on an asynchronous endpoint. In a conversation, iterating gives the caller's messages.
#[pyclass(frozen, extends = BaseRequest, module = "ringbus.asyncio")]
pub struct Request {
    host: Arc<Host>,
    inner: Gil<Rc<Inner>>,
}

impl Request {
    fn piece(
        &self,
        py: Python<'_>,
        timeout: Timeout,
    ) -> impl Future<Output = Result<Option<Py<Received>>>> + use<> {
        let request = self.inner.get(py).clone();
        async move { Ok(Received::of_piece(within(timeout, NEXT_MESSAGE, request.receive()).await?)?) }
    }
}

#[pymethods]
impl Request {
    /// Sends one piece of a streamed reply, or one message of a conversation, waiting for room.
    #[pyo3(signature = (body, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn send(
        &self,
        body: &Bound<'_, PyAny>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Operation> {
        let (request, piece) =
            (self.inner.get(body.py()).clone(), Outgoing::new(Some(body), headers)?);
        Ok(Operation::unit(&self.host, async move {
            match timeout {
                Timeout::ZERO => Ok(request.try_send(piece.message())?),
                _ => within(timeout, ROOM, request.send(piece.message())).await,
            }
        }))
    }

    /// Waits for the caller's next message in a conversation. Returns `None` at the end.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn receive(&self, py: Python<'_>, timeout: Timeout) -> Operation {
        Operation::new(&self.host, self.piece(py, timeout))
    }

    /// Waits until the call can no longer be answered, and returns the error that says why.
    fn unwanted(&self, py: Python<'_>) -> Operation {
        let request = self.inner.get(py).clone();
        Operation::new(&self.host, async move {
            let why = PyErr::from(Fault::from(request.unwanted().await));
            Ok(Python::attach(|py| why.into_value(py)))
        })
    }

    fn __aiter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __anext__(&self, py: Python<'_>) -> Operation {
        Operation::next(&self.host, self.piece(py, Timeout::NONE))
    }
}
