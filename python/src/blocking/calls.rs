//! Calls that are in flight, whose replies are collected later.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use pyo3::prelude::*;
use ringbus::{Endpoint, Error, ErrorKind, Outcome};

use super::owned::Owned;
use super::session::Session;
use crate::arguments::Timeout;
use crate::errors::{self, Fault, Result};
use crate::interpreter::{Gil, imported};
use crate::received::Reply;

/// What the calls of one endpoint share.
#[derive(Default)]
pub struct Outcomes {
    /// Those that a wait for any call has taken from the library, and that nobody has asked for yet.
    kept: RefCell<HashMap<ringbus::Call, ringbus::Result<ringbus::Reply>>>,
    /// Counts the calls that have been seen to end.
    ended: Cell<u64>,
}

/// Dropping this cancels the call.
struct Open {
    endpoint: Rc<Endpoint>,
    outcomes: Rc<Outcomes>,
    id: ringbus::Call,
    has_ended: Cell<bool>,
}

impl Open {
    fn wait(&self, timeout: Duration) -> Result<Option<ringbus::Result<ringbus::Reply>>> {
        let waited = match timeout {
            Duration::ZERO => self.endpoint.try_wait(self.id),
            _ => self.endpoint.wait_timeout(self.id, timeout),
        };
        let outcome = match waited {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Err(error.into()),
            Err(error) => Some(self.take_kept().unwrap_or(Err(error))),
            Ok(reply) => reply.map(Ok),
        };
        Ok(outcome.inspect(|_| self.end()))
    }

    fn take_kept(&self) -> Option<ringbus::Result<ringbus::Reply>> {
        self.outcomes.kept.borrow_mut().remove(&self.id)
    }

    fn end(&self) {
        self.has_ended.set(true);
        self.outcomes.ended.update(|count| count + 1);
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if !self.has_ended.get() && self.take_kept().is_none() {
            _ = self.endpoint.cancel(self.id);
        }
    }
}

/// A call that has been begun. Dropping it before it has ended cancels it.
#[pyclass(frozen, module = "ringbus")]
pub struct Call {
    open: Owned<Open>,
    id: ringbus::Call,
    outcome: Gil<OnceCell<ringbus::Result<Py<Reply>>>>,
}

impl Call {
    pub fn new(
        py: Python<'_>,
        (session, endpoint): (&Arc<Session>, &Rc<Endpoint>),
        outcomes: &Rc<Outcomes>,
        id: ringbus::Call,
    ) -> Self {
        let (endpoint, outcomes) = (endpoint.clone(), outcomes.clone());
        let open = Open { endpoint, outcomes, id, has_ended: false.into() };
        Self { open: Owned::new(py, session, "call", open), id, outcome: Gil::default() }
    }

    fn settle(&self, py: Python<'_>, outcome: ringbus::Result<ringbus::Reply>) -> PyResult<()> {
        let outcome = match outcome {
            Ok(reply) => Ok(Reply::wrap(reply)?),
            Err(error) => Err(error),
        };
        _ = self.outcome.get(py).set(outcome);
        Ok(())
    }

    fn wait(
        &self,
        py: Python<'_>,
        timeout: Duration,
    ) -> Result<Option<&ringbus::Result<Py<Reply>>>> {
        if self.outcome.get(py).get().is_none() {
            self.open.with(py, |open| {
                let outcome = match open.take_kept() {
                    Some(kept) => Some(kept).inspect(|_| open.end()),
                    None => open.wait(timeout)?,
                };
                Ok(outcome.map_or(Ok(()), |outcome| self.settle(py, outcome))?)
            })?;
        }
        Ok(self.outcome.get(py).get())
    }
}

#[pymethods]
impl Call {
    /// Waits for the reply. If `timeout` passes first, the call goes on, and this can be used again.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn result(&self, py: Python<'_>, timeout: Timeout) -> Result<Py<Reply>> {
        match self.wait(py, timeout.0)? {
            Some(Ok(reply)) => Ok(reply.clone_ref(py)),
            Some(Err(error)) => Err(error.clone().into()),
            None => Err(Fault::timed_out("the reply", Outcome::Unknown)),
        }
    }

    /// Whether it has ended, so that `result` would not wait.
    fn done(&self, py: Python<'_>) -> Result<bool> {
        self.wait(py, Duration::ZERO).map(|outcome| outcome.is_some())
    }

    /// Gives it up unless it has ended, and says whether a service had started it.
    fn cancel<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyAny>> {
        if self.outcome.get(py).get().is_none() {
            self.open.with(py, |open| {
                let outcome = match open.take_kept() {
                    Some(kept) => kept,
                    None => Err(Error::new(ErrorKind::Cancelled, "the call was cancelled")
                        .with_outcome(open.endpoint.cancel(self.id)?)),
                };
                open.end();
                Ok(self.settle(py, outcome)?)
            })?;
        }
        let error = self.outcome.get(py).get().and_then(|outcome| outcome.as_ref().err());
        Ok(errors::outcome(py, error.map_or(Outcome::Answered, Error::outcome))?)
    }
}

/// An iterator that gives calls as they end.
#[pyclass(module = "ringbus")]
pub struct Completions {
    session: Arc<Session>,
    outcomes: Gil<Rc<Outcomes>>,
    waiting: HashMap<ringbus::Call, Py<Call>>,
    ended: VecDeque<Py<Call>>,
    /// `Outcomes::ended` when no call in `waiting` was known to have ended.
    checked_at: Option<u64>,
    deadline: Option<Instant>,
}

impl Completions {
    pub fn new(
        session: &Arc<Session>,
        outcomes: &Rc<Outcomes>,
        calls: &Bound<'_, PyAny>,
        timeout: Timeout,
    ) -> Result<Self> {
        let mut waiting = HashMap::default();
        // It may be a generator, which runs Python code.
        let calls = imported!(calls.py(), "builtins", "list")?.call1((calls,))?;
        for call in calls.try_iter()? {
            let call = call?.cast_into::<Call>().map_err(PyErr::from)?;
            if !Arc::ptr_eq(call.get().open.session(), session) {
                return Err(Fault::invalid("a call was begun on another endpoint"));
            }
            waiting.insert(call.get().id, call.unbind());
        }
        let (session, outcomes) = (session.clone(), Gil::new(outcomes.clone()));
        let (ended, checked_at, deadline) = (VecDeque::new(), None, timeout.deadline());
        Ok(Self { session, outcomes, waiting, ended, checked_at, deadline })
    }

    /// Finds the calls whose outcomes something else has taken from the library.
    fn check_waiting(&mut self, py: Python<'_>, outcomes: &Outcomes) {
        if self.checked_at.replace(outcomes.ended.get()) != self.checked_at {
            let kept = outcomes.kept.borrow();
            let ended = self.waiting.extract_if(|id, call| {
                kept.contains_key(id) || call.get().outcome.get(py).get().is_some()
            });
            self.ended.extend(ended.map(|(_, call)| call));
        }
    }
}

#[pymethods]
impl Completions {
    fn __iter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __next__(&mut self, py: Python<'_>) -> Result<Option<Py<Call>>> {
        let outcomes = self.outcomes.get(py).clone();
        loop {
            self.check_waiting(py, &outcomes);
            if !self.ended.is_empty() || self.waiting.is_empty() {
                return Ok(self.ended.pop_front());
            }
            let left = |deadline: Instant| deadline.saturating_duration_since(Instant::now());
            let left = self.deadline.map_or(Duration::MAX, left);
            self.session.with(py, |endpoint| {
                let Some((id, outcome)) = endpoint.wait_any_timeout(left)? else {
                    let has_news = self.checked_at != Some(outcomes.ended.get());
                    return has_news
                        .then_some(())
                        .ok_or_else(|| Fault::timed_out("a reply", Outcome::Unknown));
                };
                outcomes.kept.borrow_mut().insert(id, outcome);
                outcomes.ended.update(|count| count + 1);
                self.checked_at = self.checked_at.map(|count| count + 1);
                if let Some(call) = self.waiting.remove(&id) {
                    call.get().wait(py, Duration::ZERO)?;
                    self.checked_at = self.checked_at.map(|count| count + 1);
                    self.ended.push_back(call);
                }
                Ok(())
            })?;
        }
    }
}
