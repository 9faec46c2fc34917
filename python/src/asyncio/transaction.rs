//! Beginning and ending a transaction on an asynchronous endpoint, for `ringbus/_transactions.py`.

use std::rc::Rc;
use std::sync::Arc;

use pyo3::prelude::*;
use ringbus_transactions::tokio::Transaction as Open;

use super::host::Host;
use super::operation::Operation;
use super::slot::Slot;
use crate::arguments::Timeout;
use crate::errors::Result;
use crate::interpreter::{Gil, imported};
use crate::transaction::Transaction;

/// The context manager of `Endpoint.transaction`.
pub fn block(
    py: Python<'_>,
    host: Arc<Host>,
    timeout: Timeout,
    join: bool,
) -> PyResult<Bound<'_, PyAny>> {
    imported!(py, "ringbus._transactions", "async_block")?.call1((Begin(host, timeout), join))
}

#[pyclass(frozen, module = "ringbus.asyncio")]
struct Begin(Arc<Host>, Timeout);

#[pymethods]
impl Begin {
    fn __call__(&self, py: Python<'_>) -> Result<Operation> {
        let (host, endpoint, timeout) = (self.0.clone(), self.0.endpoint(py)?, self.1);
        Ok(Operation::new(&self.0, async move {
            let open = Open::begin(&endpoint, timeout.0).await?;
            let transaction = Python::attach(|py| Py::new(py, Transaction::new(&open)))?;
            Ok(Initiator { transaction, open: Gil::new(Slot::new(host, "transaction", open)) })
        }))
    }
}

#[pyclass(frozen, module = "ringbus.asyncio")]
struct Initiator {
    #[pyo3(get)]
    transaction: Py<Transaction>,
    open: Gil<Rc<Slot<Open>>>,
}

#[pymethods]
impl Initiator {
    fn commit(&self, py: Python<'_>) -> Result<Operation> {
        let slot = self.open.get(py);
        slot.host.endpoint(py)?;
        let open = slot.take()?;
        Ok(Operation::unit(&slot.host, async { Ok(open.commit().await?) }))
    }

    fn rollback(&self, py: Python<'_>) -> Result<Operation> {
        let slot = self.open.get(py);
        let open = slot.take()?;
        Ok(Operation::unit(&slot.host, async {
            open.rollback().await;
            Ok(())
        }))
    }

    /// Rolls it back without waiting, unless it has ended.
    fn close(&self, py: Python<'_>) {
        self.open.get(py).close();
    }
}
