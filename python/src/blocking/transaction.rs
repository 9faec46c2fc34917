//! Beginning and ending a transaction on a blocking endpoint, for `ringbus/_transactions.py`.

use std::sync::Arc;

use pyo3::prelude::*;

use super::owned::Owned;
use super::session::Session;
use crate::arguments::Timeout;
use crate::errors::Result;
use crate::interpreter::imported;
use crate::transaction::Transaction;

/// The context manager of `Endpoint.transaction`.
pub fn block(
    py: Python<'_>,
    session: Arc<Session>,
    timeout: Timeout,
    join: bool,
) -> PyResult<Bound<'_, PyAny>> {
    imported!(py, "ringbus._transactions", "block")?.call1((Begin(session, timeout), join))
}

#[pyclass(frozen, module = "ringbus")]
struct Begin(Arc<Session>, Timeout);

#[pymethods]
impl Begin {
    fn __call__(&self, py: Python<'_>) -> Result<Initiator> {
        let Self(session, timeout) = self;
        session.with(py, |endpoint| {
            let open = ringbus_transactions::Transaction::begin_owned(endpoint, timeout.0)?;
            // The context variable says from now on which is current.
            endpoint.set_transaction(None);
            let transaction = Py::new(py, Transaction::new(&open))?;
            Ok(Initiator { transaction, open: Owned::new(py, session, "transaction", open) })
        })
    }
}

#[pyclass(frozen, module = "ringbus")]
struct Initiator {
    #[pyo3(get)]
    transaction: Py<Transaction>,
    open: Owned<ringbus_transactions::Transaction<'static>>,
}

#[pymethods]
impl Initiator {
    fn commit(&self, py: Python<'_>) -> Result<()> {
        self.open.take(py, |open| Ok(open.commit()?))
    }

    fn rollback(&self, py: Python<'_>) -> Result<()> {
        self.open.take(py, |open| {
            open.rollback();
            Ok(())
        })
    }

    /// Rolls it back without waiting, unless it has ended.
    fn close(&self, py: Python<'_>) -> Result<()> {
        self.open.close(py)
    }
}
