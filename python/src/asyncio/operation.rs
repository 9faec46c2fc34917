//! A Rust future as a Python coroutine.
//!
//! The future is polled by the task that awaits it. So nothing is taken from the bus until that task
//! runs, and cancelling the task drops the future.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyRuntimeError, PyRuntimeWarning, PyStopAsyncIteration, PyStopIteration};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use ringbus::Outcome;

use super::host::Host;
use crate::errors::{Fault, Result};
use crate::interpreter::{Gil, in_destructor};
use crate::transaction;

struct Work {
    future: Pin<Box<dyn Future<Output = Result<Py<PyAny>>>>>,
    is_awaited: bool,
    /// If not, its result is `None`, on any loop and in any process.
    needs_loop: bool,
    /// From its first poll.
    waker: Option<(usize, Waker)>,
}

enum Step {
    /// With what its task is to wait for.
    Waits(Py<PyAny>),
    Ends(Py<PyAny>),
}

/// An operation on the bus, which starts when it is awaited.
#[pyclass(frozen, module = "ringbus.asyncio")]
pub struct Operation {
    host: Arc<Host>,
    /// `None` once it has ended, and while it is being polled.
    work: Gil<RefCell<Option<Work>>>,
}

impl Operation {
    pub fn new<T: for<'py> IntoPyObject<'py>>(
        host: &Arc<Host>,
        future: impl Future<Output = Result<T>> + 'static,
    ) -> Self {
        let future = Box::pin(async {
            let value = future.await?;
            Ok(Python::attach(|py| value.into_py_any(py))?)
        });
        let work = Work { future, is_awaited: false, needs_loop: true, waker: None };
        Self { host: host.clone(), work: Gil::new(Some(work).into()) }
    }

    /// One whose result is `None`.
    pub fn unit(host: &Arc<Host>, future: impl Future<Output = Result<()>> + 'static) -> Self {
        Self::new(host, async { future.await.map(|()| None::<bool>) })
    }

    /// For `__anext__`. With no value, it ends the iteration.
    pub fn next<T: for<'py> IntoPyObject<'py>>(
        host: &Arc<Host>,
        future: impl Future<Output = Result<Option<T>>> + 'static,
    ) -> Self {
        Self::new(host, async {
            Ok(future.await?.ok_or_else(|| PyStopAsyncIteration::new_err(()))?)
        })
    }

    /// For `__aenter__`.
    pub fn ready<T>(host: &Arc<Host>, value: &Bound<'_, T>) -> Self {
        Self::new(host, std::future::ready(Ok(value.as_any().clone().unbind())))
    }

    /// For an `__aexit__` with nothing left to do, which must not hide the block's exception.
    pub fn done(py: Python<'_>, host: &Arc<Host>) -> Self {
        let operation = Self::unit(host, async { Ok(()) });
        operation.work.get(py).borrow_mut().iter_mut().for_each(|work| work.needs_loop = false);
        operation
    }

    fn advance(&self, py: Python<'_>, work: &mut Work) -> Result<Step> {
        let (host, is_first) = (&self.host, !std::mem::replace(&mut work.is_awaited, true));
        if !work.needs_loop {
            return Ok(Step::Ends(py.None()));
        }
        if is_first || host.has_forked() {
            host.check_loop(py)?;
        }
        if is_first && let Some(current) = transaction::current(py)? {
            let future = std::mem::replace(&mut work.future, Box::pin(std::future::pending()));
            work.future = Box::pin(ringbus::tokio::scope(current, future));
        }
        // A task whose every operation ends at once must still let the others run.
        if is_first && host.must_yield(py) {
            return Ok(Step::Waits(py.None()));
        }
        let (key, waker) = work.waker.get_or_insert_with(|| host.add_operation(py));
        match host.attend(py, || work.future.as_mut().poll(&mut Context::from_waker(waker)))? {
            Poll::Ready(result) => result.map(Step::Ends),
            // Nothing would wake it.
            Poll::Pending if host.is_closed(py) => Err(Fault::Closed("endpoint", Outcome::Unknown)),
            Poll::Pending => Ok(Step::Waits(host.suspend(py, *key)?.unbind())),
        }
    }

    fn end(&self, py: Python<'_>, work: Option<Work>) {
        if let Some((key, _)) = work.as_ref().and_then(|work| work.waker.as_ref()) {
            self.host.remove_operation(py, *key);
        }
        self.host.discard(work);
    }
}

#[pymethods]
impl Operation {
    fn __await__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __iter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let place = self.work.get(py);
        let mut work =
            place.take().ok_or_else(|| PyRuntimeError::new_err("cannot reuse an operation"))?;
        match self.advance(py, &mut work) {
            Ok(Step::Waits(awaited)) => {
                place.replace(Some(work));
                Ok(awaited)
            }
            Ok(Step::Ends(value)) => {
                self.end(py, Some(work));
                Err(PyStopIteration::new_err((value,)))
            }
            Err(fault) => {
                self.end(py, Some(work));
                Err(self.host.explain(py, fault).into())
            }
        }
    }

    fn send(&self, _value: &Bound<'_, PyAny>) -> PyResult<Py<PyAny>> {
        self.__next__(_value.py())
    }

    #[pyo3(signature = (exception, *details))]
    fn throw(&self, exception: Bound<'_, PyAny>, details: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.close(exception.py());
        // The older form gives a class, and then its instance.
        let instance =
            details.get_item(0).ok().filter(|it| it.is_instance(&exception).unwrap_or(false));
        Err(PyErr::from_value(instance.unwrap_or(exception)))
    }

    fn close(&self, py: Python<'_>) {
        self.end(py, self.work.get(py).take());
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        if Python::attach(|py| self.work.get(py).borrow().is_none()) {
            return;
        }
        in_destructor(|py| {
            let work = self.work.get(py).take();
            let was_forgotten = work.as_ref().is_some_and(|work| !work.is_awaited);
            self.end(py, work);
            let text =
                c"an operation of ringbus.asyncio was never awaited, and so has done nothing";
            if was_forgotten {
                PyErr::warn(py, &py.get_type::<PyRuntimeWarning>(), text, 1)
            } else {
                Ok(())
            }
        });
    }
}
