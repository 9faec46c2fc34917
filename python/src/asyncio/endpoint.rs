//! The class `ringbus.asyncio.Endpoint`.

use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::PyTuple;
use ringbus::tokio::hosted;
use tokio::sync::oneshot;

use super::host::Host;
use super::operation::Operation;
use super::queue::Queue;
use super::receivers::{Conversation, Stream, Subscription};
use super::request::serve;
use super::transaction;
use crate::arguments::{self, DRAIN_TIME, Timeout, check_callable};
use crate::errors::{Fault, Result};
use crate::interpreter::imported;
use crate::memory::Buffer;
use crate::outgoing::{Headers, Outgoing};
use crate::received::{Delivery, Reply};
use crate::transaction::TRANSACTION_TIME;

type Body<'a, 'py> = Option<&'a Bound<'py, PyAny>>;
type Inner = ringbus::tokio::Endpoint;

/// For `ringbus.asyncio.connect`, which calls it on the running loop.
#[pyfunction]
pub fn connect_async(
    py: Python<'_>,
    directory: Option<PathBuf>,
    name: Option<String>,
    wait_for_supervisor: Timeout,
    wait_mode: Option<&str>,
) -> Result<Operation> {
    let builder = arguments::builder(directory, name, wait_for_supervisor, wait_mode)?;
    let host = Host::new(py)?;
    Ok(Operation::new(&host.clone(), async move {
        let (sender, connected) = oneshot::channel();
        arguments::connect_aside(move || _ = sender.send(hosted::connect(&builder)))?;
        let (endpoint, driver) = connected.await.map_err(|_| Fault::closed("endpoint"))??;
        let (id, stopper) = (endpoint.id().to_string(), endpoint.stopper());
        Python::attach(|py| host.drive(py, endpoint, driver))?;
        Ok(Endpoint { id, host, stopper })
    }))
}

/// A place on a bus that the tasks of one event loop share, as clients, servers or both.
///
/// Its methods are those of `ringbus.Endpoint`, to be awaited. Its handlers run concurrently, for as
/// long as the loop does.
#[pyclass(frozen, weakref, module = "ringbus.asyncio")]
pub struct Endpoint {
    /// The id to which others can send notices.
    #[pyo3(get)]
    id: String,
    host: Arc<Host>,
    stopper: ringbus::Stopper,
}

impl Endpoint {
    fn operation<T: for<'py> IntoPyObject<'py>, F: Future<Output = Result<T>> + 'static>(
        &self,
        py: Python<'_>,
        act: impl FnOnce(Inner) -> F,
    ) -> Result<Operation> {
        Ok(Operation::new(&self.host, act(self.host.endpoint(py)?)))
    }

    /// One whose result is `None`.
    fn action<F: Future<Output = ringbus::Result<()>> + 'static>(
        &self,
        py: Python<'_>,
        act: impl FnOnce(Inner) -> F,
    ) -> Result<Operation> {
        let action = act(self.host.endpoint(py)?);
        Ok(Operation::unit(&self.host, async { Ok(action.await?) }))
    }
}

#[pymethods]
impl Endpoint {
    /// Calls `service`, and waits for its reply. Cancelling the task cancels the call.
    #[pyo3(signature = (service, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn call(
        &self,
        py: Python<'_>,
        service: PyBackedStr,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Operation> {
        let request = Outgoing::new(body, headers)?;
        self.operation(py, async move |endpoint| {
            Ok(Reply::wrap(endpoint.call(&service, timeout.limit(request.message())).await?)?)
        })
    }

    /// Sends a one-way request, waiting for room. It then outlives this process.
    #[pyo3(signature = (service, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn send(
        &self,
        py: Python<'_>,
        service: PyBackedStr,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Operation> {
        let request = Outgoing::new(body, headers)?;
        self.action(py, async move |endpoint| match timeout {
            Timeout::ZERO => endpoint.try_send(&service, request.message()).await,
            _ => endpoint.send_timeout(&service, request.message(), timeout.0).await,
        })
    }

    /// Waits until an instance has taken every one-way request.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn flush(&self, py: Python<'_>, timeout: Timeout) -> Result<Operation> {
        self.action(py, async move |endpoint| endpoint.flush(timeout.0).await)
    }

    /// Begins a call whose reply is read piece by piece. The timeout is for the whole call.
    #[pyo3(signature = (service, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn stream(
        &self,
        py: Python<'_>,
        service: PyBackedStr,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Operation> {
        let (host, request) = (self.host.clone(), Outgoing::new(body, headers)?);
        self.operation(py, async move |endpoint| {
            Ok(Stream::new(
                host,
                endpoint.stream(&service, timeout.limit(request.message())).await?,
            ))
        })
    }

    /// Opens a conversation with one instance of `service`. The timeout is for all of it.
    #[pyo3(signature = (service, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn converse(
        &self,
        py: Python<'_>,
        service: PyBackedStr,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Operation> {
        let (host, request) = (self.host.clone(), Outgoing::new(body, headers)?);
        self.operation(py, async move |endpoint| {
            let opened = endpoint.converse(&service, timeout.limit(request.message())).await?;
            Ok(Conversation::new(host, opened))
        })
    }

    /// Borrows `size` bytes of shared memory in which to write a request to `service`.
    fn borrow(&self, py: Python<'_>, service: String, size: usize) -> Result<Operation> {
        self.operation(py, async move |endpoint| {
            Ok(Buffer::from(endpoint.borrow(&service, size).await?))
        })
    }

    /// Whether some instance offers `service` now.
    fn is_offered(&self, py: Python<'_>, service: String) -> Result<Operation> {
        self.operation(py, async move |endpoint| Ok(endpoint.is_offered(&service).await?))
    }

    /// Waits until some instance offers `service`. Raises `NoService` if none does in time.
    #[pyo3(signature = (service, timeout=Timeout::NONE))]
    fn wait_for_service(
        &self,
        py: Python<'_>,
        service: String,
        timeout: Timeout,
    ) -> Result<Operation> {
        self.action(py, async move |endpoint| endpoint.wait_for_service(&service, timeout.0).await)
    }

    /// Offers `service`. What `handler` returns is the reply, and a generator streams it. Coroutines
    /// run as tasks, up to `limit` at once.
    #[pyo3(signature = (service, handler, *, limit=None))]
    fn advertise(
        &self,
        service: String,
        handler: Bound<'_, PyAny>,
        limit: Option<usize>,
    ) -> Result<Operation> {
        check_callable(&handler)?;
        let (py, host, handler) = (handler.py(), Arc::downgrade(&self.host), handler.unbind());
        let handler = move |request| serve(&host, &handler, request);
        self.action(py, async move |endpoint| match limit {
            Some(limit) => endpoint.advertise_limited(&service, limit, handler).await,
            None => endpoint.advertise(&service, handler).await,
        })
    }

    /// Stops offering `service`.
    fn withdraw(&self, py: Python<'_>, service: String) -> Result<Operation> {
        self.action(py, async move |endpoint| endpoint.withdraw(&service).await)
    }

    /// Waits until the supervisor or `stop` asks the endpoint to leave, and then drains.
    fn run(&self, py: Python<'_>) -> Result<Operation> {
        let host = self.host.clone();
        self.action(py, async move |endpoint| {
            let ran = endpoint.run().await;
            if Python::attach(|py| host.is_closed(py)) { Ok(()) } else { ran }
        })
    }

    /// Asks the endpoint to leave, which ends `run`. Any thread or signal handler can call this.
    fn stop(&self) {
        if !self.host.has_forked() {
            self.stopper.stop();
        }
    }

    /// Withdraws every service, and finishes the calls that had been sent to them.
    #[pyo3(signature = (timeout=DRAIN_TIME))]
    fn drain(&self, py: Python<'_>, timeout: Timeout) -> Result<Operation> {
        self.action(py, async move |endpoint| endpoint.drain(timeout.0).await)
    }

    /// Posts an event, waiting for subscribers that are full and not lossy.
    #[pyo3(signature = (event, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn post(
        &self,
        py: Python<'_>,
        event: PyBackedStr,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Operation> {
        let body = Outgoing::new(body, headers)?;
        self.operation(py, async move |endpoint| {
            Ok(Delivery::from(match timeout {
                Timeout::ZERO => endpoint.try_post(&event, body.message()).await,
                _ => endpoint.post_timeout(&event, body.message(), timeout.0).await,
            }?))
        })
    }

    /// Borrows `size` bytes of shared memory in which to write `event`.
    fn borrow_event(&self, py: Python<'_>, event: String, size: usize) -> Result<Operation> {
        self.operation(py, async move |endpoint| {
            Ok(Buffer::from(endpoint.borrow_event(&event, size).await?))
        })
    }

    /// Subscribes to the events that `pattern` matches. They go to the service `deliver_to`, or else
    /// wait to be received.
    #[pyo3(signature = (pattern, *, lossy=false, retained=false, deliver_to=None))]
    fn subscribe(
        &self,
        py: Python<'_>,
        pattern: &str,
        lossy: bool,
        retained: bool,
        deliver_to: Option<&str>,
    ) -> Result<Operation> {
        let terms = arguments::terms(pattern, lossy, retained, deliver_to);
        let (host, delivers) = (self.host.clone(), deliver_to.is_some());
        self.operation(py, async move |endpoint| {
            Ok(Subscription::new(host, endpoint.subscribe(terms).await?, delivers))
        })
    }

    /// Forgets the retained values of the events that `pattern` matches, and returns how many.
    fn clear_retained(&self, py: Python<'_>, pattern: String) -> Result<Operation> {
        self.operation(py, async move |endpoint| Ok(endpoint.clear_retained(&pattern).await?))
    }

    /// Takes notices for as long as the result is open.
    fn notices(&self, py: Python<'_>) -> Result<Operation> {
        let host = self.host.clone();
        self.operation(py, async move |endpoint| {
            Ok(Subscription::new(host, endpoint.notices().await?, false))
        })
    }

    /// Sends a notice to the client with this id.
    #[pyo3(signature = (client, body=None, *, headers=Headers::NONE, lossy=false, timeout=Timeout::NONE))]
    fn notify(
        &self,
        py: Python<'_>,
        client: &str,
        body: Body<'_, '_>,
        headers: Headers,
        lossy: bool,
        timeout: Timeout,
    ) -> Result<Operation> {
        let (client, body) = (client.parse()?, Outgoing::new(body, headers)?);
        self.operation(py, async move |endpoint| {
            Ok(Delivery::from(match timeout.mode_without_wait(lossy) {
                Some(mode) => endpoint.notify(client, body.message(), mode).await,
                None => endpoint.notify_timeout(client, body.message(), timeout.0).await,
            }?))
        })
    }

    /// Sends a notice to every client that takes them, or to those whose names match `name`.
    #[pyo3(signature = (body=None, *, name=None, headers=Headers::NONE, lossy=false, timeout=Timeout::NONE))]
    fn broadcast(
        &self,
        py: Python<'_>,
        body: Body<'_, '_>,
        name: Option<String>,
        headers: Headers,
        lossy: bool,
        timeout: Timeout,
    ) -> Result<Operation> {
        let body = Outgoing::new(body, headers)?;
        self.operation(py, async move |endpoint| {
            let name = name.as_deref();
            Ok(Delivery::from(match timeout.mode_without_wait(lossy) {
                Some(mode) => endpoint.broadcast(name, body.message(), mode).await,
                None => endpoint.broadcast_timeout(name, body.message(), timeout.0).await,
            }?))
        })
    }

    /// Whether the client with this id is still on the bus.
    fn is_connected(&self, py: Python<'_>, client: &str) -> Result<Operation> {
        let client = client.parse()?;
        self.operation(py, async move |endpoint| Ok(endpoint.is_connected(client).await?))
    }

    /// The durable queue that the bus's configuration declares as `name`.
    fn queue(&self, name: String) -> Queue {
        Queue { host: self.host.clone(), name }
    }

    /// A transaction, for `async with`. The block's calls and queue operations are part of it. It
    /// is committed at the block's end, or rolled back if the block raises an exception. With `join`,
    /// a block that has a current transaction uses that one.
    #[pyo3(signature = (timeout=TRANSACTION_TIME, *, join=false))]
    fn transaction<'py>(
        &self,
        py: Python<'py>,
        timeout: Timeout,
        join: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        transaction::block(py, self.host.clone(), timeout, join)
    }

    /// The largest body that the bus allows.
    #[getter]
    fn max_message(&self, py: Python<'_>) -> Result<usize> {
        Ok(self.host.endpoint(py)?.max_message()?)
    }

    /// Whether it has been closed.
    #[getter]
    fn closed(&self, py: Python<'_>) -> bool {
        self.host.is_closed(py)
    }

    /// Leaves the bus without draining. Operations that are waiting fail, and handlers are cancelled.
    fn close<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let event_loop = (!self.host.has_forked()).then(|| self.host.event_loop(py));
        imported!(py, "ringbus._loop", "close")?.call1((event_loop, Closer(self.host.clone())))
    }

    fn __aenter__(slf: &Bound<'_, Self>) -> Operation {
        Operation::ready(&slf.get().host, slf)
    }

    #[pyo3(signature = (*_details))]
    fn __aexit__<'py>(&self, _details: &Bound<'py, PyTuple>) -> PyResult<Bound<'py, PyAny>> {
        self.close(_details.py())
    }

    fn __repr__(&self) -> String {
        format!("<ringbus.asyncio.Endpoint {}>", self.id)
    }
}

/// The two ways to close an endpoint, between which `ringbus._loop.close` chooses.
#[pyclass(frozen, module = "ringbus.asyncio")]
struct Closer(Arc<Host>);

#[pymethods]
impl Closer {
    fn on_its_loop(&self, py: Python<'_>) -> Operation {
        let (host, endpoint) = (self.0.clone(), self.0.endpoint(py));
        Operation::unit(&self.0, async move {
            if let Ok(endpoint) = endpoint {
                hosted::send_the_rest(&endpoint).await;
            }
            Ok(Python::attach(|py| host.close(py))?)
        })
    }

    fn without_its_loop(&self, py: Python<'_>) -> PyResult<()> {
        self.0.close(py)
    }
}
