//! What the transactions of both fronts share.
//!
//! The current transaction is a context variable, so it follows threads and tasks as Python's users
//! expect. Each operation hands it to the library, and each handler gets its request's.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pyo3::intern;
use pyo3::prelude::*;
use ringbus::transaction::Context;
use ringbus_ipc::fork::Generation;

use crate::arguments::{Timeout, seconds_until};
use crate::errors::Fault;
use crate::interpreter::imported;

/// How long a transaction may take by default.
pub const TRANSACTION_TIME: Timeout = Timeout(std::time::Duration::from_secs(30));

/// Spares a process that has never seen a transaction a look at the variable. The GIL orders it.
static IS_USED: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn is_used() -> bool {
    IS_USED.load(Relaxed)
}

fn variable(py: Python<'_>) -> PyResult<&Bound<'_, PyAny>> {
    imported!(py, "ringbus._transactions", "CURRENT")
}

/// The transaction of this thread or task.
pub fn current(py: Python<'_>) -> PyResult<Option<Context>> {
    if !is_used() {
        return Ok(None);
    }
    let current = variable(py)?.call_method0(intern!(py, "get"))?;
    current.cast::<Transaction>().ok().map(|it| it.get().context().cloned()).transpose()
}

/// Runs a handler with `transaction` as the current one, in place of that of the wait which runs it.
#[inline]
pub fn handle_in<T>(
    py: Python<'_>,
    transaction: Option<&Context>,
    handle: impl FnOnce() -> PyResult<T>,
) -> PyResult<T> {
    if transaction.is_none() && !is_used() {
        return handle();
    }
    let variable = variable(py)?;
    let token = variable.call_method1(intern!(py, "set"), (transaction.map(Transaction::new),))?;
    let handled = handle();
    variable.call_method1(intern!(py, "reset"), (token,))?;
    handled
}

/// This process's part in a transaction: as its initiator, or as the handler of one request.
#[pyclass(frozen, module = "ringbus")]
#[derive(Clone)]
pub struct Transaction(Context, Generation);

impl Transaction {
    pub fn new(context: &Context) -> Self {
        IS_USED.store(true, Relaxed);
        Self(context.clone(), Generation::current())
    }

    /// Fails in a forked child, whose failures could not keep the parent from committing.
    fn context(&self) -> PyResult<&Context> {
        if self.1.has_forked() { Err(Fault::forked().into()) } else { Ok(&self.0) }
    }
}

#[pymethods]
impl Transaction {
    /// Its id, as `ringbus transactions` shows it.
    #[getter]
    fn id(&self) -> String {
        self.0.id().to_string()
    }

    /// The seconds until it times out, or `None` if it never does.
    #[getter]
    fn time_left(&self) -> Option<f64> {
        self.0.deadline().map(seconds_until)
    }

    /// Why it can only be rolled back, if that is known here. Otherwise `None`.
    #[getter]
    fn rollback_only(&self) -> Option<String> {
        self.0.rollback_only()
    }

    /// Keeps it from being committed. A handler must do this before it answers.
    fn set_rollback_only(&self, reason: &str) -> PyResult<()> {
        self.context().map(|context| context.set_rollback_only(reason))
    }

    /// A context manager that makes it the current transaction, as a deferred request's work needs.
    fn scope<'py>(slf: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        imported!(slf.py(), "ringbus._transactions", "scope")?.call1((slf,))
    }

    fn __repr__(&self) -> String {
        format!("<ringbus.Transaction {}>", self.0.id())
    }
}
