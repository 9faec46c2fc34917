//! The class `ringbus.Endpoint`.

use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::calls::{Call, Completions, Outcomes};
use super::events::{Receivers, Subscription};
use super::owned::Owned;
use super::queue::Queue;
use super::request::serve;
use super::session::Session;
use super::streams::{Conversation, Stream};
use super::transaction;
use crate::arguments::{self, DRAIN_TIME, Timeout, check_callable};
use crate::errors::{Fault, Result};
use crate::interpreter::{Gil, wait_in_steps};
use crate::memory::Buffer;
use crate::outgoing::{Headers, Outgoing};
use crate::received::{Delivery, Reply};
use crate::transaction::TRANSACTION_TIME;

type Body<'a, 'py> = Option<&'a Bound<'py, PyAny>>;

/// Joins the bus in `directory`, or else the default one.
#[pyfunction]
#[pyo3(signature = (directory=None, *, name=None, wait_for_supervisor=Timeout::ZERO, wait_mode=None))]
pub fn connect(
    py: Python<'_>,
    directory: Option<PathBuf>,
    name: Option<String>,
    wait_for_supervisor: Timeout,
    wait_mode: Option<&str>,
) -> Result<Endpoint> {
    let builder = arguments::builder(directory, name, wait_for_supervisor, wait_mode)?;
    let (sender, receiver) = mpsc::channel();
    let thread = arguments::connect_aside(move || _ = sender.send(builder.connect()))?;
    let connected =
        wait_in_steps(py, Duration::MAX, move |step| match receiver.recv_timeout(step) {
            Err(mpsc::RecvTimeoutError::Timeout) => None,
            ended => Some(ended.ok()),
        })?;
    // So that a fork that follows finds the process with no other thread.
    _ = py.detach(|| thread.join());
    let endpoint = connected.flatten().ok_or_else(|| Fault::closed("endpoint"))??;
    let (id, session) = (endpoint.id().to_string(), Session::new(endpoint));
    Ok(Endpoint { id, session, outcomes: Gil::default(), receivers: Arc::default() })
}

/// A place on a bus, as a client, a server or both.
///
/// It has no thread of its own, and makes progress only inside its methods. Whenever it waits, it
/// runs its handlers. One thread can use it at a time.
#[pyclass(frozen, weakref, module = "ringbus")]
pub struct Endpoint {
    /// The id to which others can send notices.
    #[pyo3(get)]
    id: String,
    session: Arc<Session>,
    outcomes: Gil<Rc<Outcomes>>,
    receivers: Arc<Receivers>,
}

impl Endpoint {
    #[inline]
    fn with<T>(
        &self,
        py: Python<'_>,
        act: impl FnOnce(&Rc<ringbus::Endpoint>) -> ringbus::Result<T>,
    ) -> Result<T> {
        self.session.with(py, |endpoint| Ok(act(endpoint)?))
    }
}

#[pymethods]
impl Endpoint {
    /// Calls `service`, and waits for its reply. The timeout travels with the request.
    #[pyo3(signature = (service, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn call(
        &self,
        py: Python<'_>,
        service: &str,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Py<Reply>> {
        let request = Outgoing::new(body, headers)?;
        let reply = self.with(py, |endpoint| match timeout {
            Timeout::NONE => endpoint.call(service, request.message()),
            _ => endpoint.call_timeout(service, request.message(), timeout.0),
        })?;
        Ok(Reply::wrap(reply)?)
    }

    /// Begins a call, and leaves its reply to be collected later. The timeout is the call's.
    #[pyo3(signature = (service, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn begin(
        &self,
        py: Python<'_>,
        service: &str,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Call> {
        let request = Outgoing::new(body, headers)?;
        self.with(py, |endpoint| {
            let call = endpoint.begin(service, timeout.limit(request.message()))?;
            Ok(Call::new(py, (&self.session, endpoint), self.outcomes.get(py), call))
        })
    }

    /// Gives each of `calls` as it ends. The timeout is for all of them.
    #[pyo3(signature = (calls, timeout=Timeout::NONE))]
    fn as_completed(&self, calls: &Bound<'_, PyAny>, timeout: Timeout) -> Result<Completions> {
        Completions::new(&self.session, self.outcomes.get(calls.py()), calls, timeout)
    }

    /// Sends a one-way request, waiting for room. It then outlives this process.
    #[pyo3(signature = (service, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn send(
        &self,
        py: Python<'_>,
        service: &str,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<()> {
        let request = Outgoing::new(body, headers)?;
        self.with(py, |endpoint| match timeout {
            Timeout::ZERO => endpoint.try_send(service, request.message()),
            _ => endpoint.send_timeout(service, request.message(), timeout.0),
        })
    }

    /// Waits until an instance has taken every one-way request.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn flush(&self, py: Python<'_>, timeout: Timeout) -> Result<()> {
        self.with(py, |endpoint| endpoint.flush(timeout.0))
    }

    /// Begins a call whose reply is read piece by piece. The timeout is for the whole call.
    #[pyo3(signature = (service, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn stream(
        &self,
        py: Python<'_>,
        service: &str,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Stream> {
        let request = Outgoing::new(body, headers)?;
        self.with(py, |endpoint| {
            let stream = endpoint.stream(service, timeout.limit(request.message()))?;
            Ok(Stream(Owned::new(py, &self.session, "stream", stream.into_owned(endpoint)?)))
        })
    }

    /// Opens a conversation with one instance of `service`. The timeout is for all of it.
    #[pyo3(signature = (service, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn converse(
        &self,
        py: Python<'_>,
        service: &str,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Conversation> {
        let request = Outgoing::new(body, headers)?;
        self.with(py, |endpoint| {
            let opened = endpoint.converse(service, timeout.limit(request.message()))?;
            let opened = opened.into_owned(endpoint)?;
            Ok(Conversation(Owned::new(py, &self.session, "conversation", opened)))
        })
    }

    /// Borrows `size` bytes of shared memory in which to write a request to `service`.
    fn borrow(&self, py: Python<'_>, service: &str, size: usize) -> Result<Buffer> {
        self.with(py, |endpoint| endpoint.borrow(service, size)).map(Buffer::from)
    }

    /// Whether some instance offers `service` now.
    fn is_offered(&self, py: Python<'_>, service: &str) -> Result<bool> {
        self.with(py, |endpoint| endpoint.is_offered(service))
    }

    /// Waits until some instance offers `service`. Raises `NoService` if none does in time.
    #[pyo3(signature = (service, timeout=Timeout::NONE))]
    fn wait_for_service(&self, py: Python<'_>, service: &str, timeout: Timeout) -> Result<()> {
        self.with(py, |endpoint| endpoint.wait_for_service(service, timeout.0))
    }

    /// Offers `service`. What `handler` returns is the reply, and a generator streams it.
    fn advertise(&self, service: &str, handler: Bound<'_, PyAny>) -> Result<()> {
        check_callable(&handler)?;
        let (py, session, handler) =
            (handler.py(), Arc::downgrade(&self.session), handler.unbind());
        self.with(py, |endpoint| {
            endpoint.advertise(service, move |request| {
                let Some(session) = session.upgrade() else { return Ok(()) };
                Python::attach(|py| serve(session, handler.bind(py), request))
            })
        })
    }

    /// Stops offering `service`.
    fn withdraw(&self, py: Python<'_>, service: &str) -> Result<()> {
        self.with(py, |endpoint| endpoint.withdraw(service))
    }

    /// Serves until the supervisor or `stop` asks it to leave, and then drains.
    fn run(&self, py: Python<'_>) -> Result<()> {
        let was_open = !self.session.is_closed(py);
        match self.with(py, |endpoint| endpoint.run()) {
            Err(Fault::Closed(..)) if was_open => Ok(()),
            ran => ran,
        }
    }

    /// One pass of a loop of your own: waits for something to do, and runs the handlers that are
    /// due. Returns `False` once the endpoint has been asked to leave, and should drain.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn turn(&self, py: Python<'_>, timeout: Timeout) -> Result<bool> {
        let turn = self.with(py, |endpoint| match timeout {
            Timeout::ZERO => endpoint.try_turn(),
            _ => endpoint.turn_timeout(timeout.0),
        });
        Ok(!turn?.is_stopping())
    }

    /// A descriptor that is readable whenever `turn` would not wait, for `select` and the like.
    fn fileno(&self, py: Python<'_>) -> Result<RawFd> {
        self.with(py, |endpoint| Ok(endpoint.descriptor()?.as_raw_fd()))
    }

    /// Asks the endpoint to leave, which ends `run`. Any thread or signal handler can call this.
    fn stop(&self) {
        self.session.stop();
    }

    /// Withdraws every service, and finishes the calls that had been sent to them.
    #[pyo3(signature = (timeout=DRAIN_TIME))]
    fn drain(&self, py: Python<'_>, timeout: Timeout) -> Result<()> {
        self.with(py, |endpoint| endpoint.drain(timeout.0))
    }

    /// Posts an event, waiting for subscribers that are full and not lossy.
    #[pyo3(signature = (event, body=None, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn post(
        &self,
        py: Python<'_>,
        event: &str,
        body: Body<'_, '_>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Delivery> {
        let body = Outgoing::new(body, headers)?;
        let posted = self.with(py, |endpoint| match timeout {
            Timeout::ZERO => endpoint.try_post(event, body.message()),
            _ => endpoint.post_timeout(event, body.message(), timeout.0),
        });
        posted.map(Delivery::from)
    }

    /// Borrows `size` bytes of shared memory in which to write `event`.
    fn borrow_event(&self, py: Python<'_>, event: &str, size: usize) -> Result<Buffer> {
        self.with(py, |endpoint| endpoint.borrow_event(event, size)).map(Buffer::from)
    }

    /// Subscribes to the events that `pattern` matches. They go to `handler`, or to the service
    /// `deliver_to`, or else wait to be received.
    #[pyo3(signature = (pattern, handler=None, *, lossy=false, retained=false, deliver_to=None))]
    fn subscribe(
        &self,
        py: Python<'_>,
        pattern: &str,
        handler: Option<Bound<'_, PyAny>>,
        lossy: bool,
        retained: bool,
        deliver_to: Option<&str>,
    ) -> Result<Subscription> {
        let terms = arguments::terms(pattern, lossy, retained, deliver_to);
        match (deliver_to, handler) {
            (None, handler) => self.receivers.open(py, &self.session, Some(terms), handler),
            (Some(_), Some(_)) => Err(Fault::invalid("give either `handler` or `deliver_to`")),
            (Some(_), None) => self.with(py, |endpoint| {
                let subscription = endpoint.subscribe(terms)?;
                Ok(Subscription::delivering(py, (&self.session, endpoint), subscription))
            }),
        }
    }

    /// Forgets the retained values of the events that `pattern` matches, and returns how many.
    fn clear_retained(&self, py: Python<'_>, pattern: &str) -> Result<u64> {
        self.with(py, |endpoint| endpoint.clear_retained(pattern))
    }

    /// Takes notices from now on. They go to `handler`, or else wait to be received.
    #[pyo3(signature = (handler=None))]
    fn notices(&self, py: Python<'_>, handler: Option<Bound<'_, PyAny>>) -> Result<Subscription> {
        self.receivers.open(py, &self.session, None, handler)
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
    ) -> Result<Delivery> {
        let (client, body) = (client.parse()?, Outgoing::new(body, headers)?);
        let sent = self.with(py, |endpoint| match timeout.mode_without_wait(lossy) {
            Some(mode) => endpoint.notify(client, body.message(), mode),
            None => endpoint.notify_timeout(client, body.message(), timeout.0),
        });
        sent.map(Delivery::from)
    }

    /// Sends a notice to every client that takes them, or to those whose names match `name`.
    #[pyo3(signature = (body=None, *, name=None, headers=Headers::NONE, lossy=false, timeout=Timeout::NONE))]
    fn broadcast(
        &self,
        py: Python<'_>,
        body: Body<'_, '_>,
        name: Option<&str>,
        headers: Headers,
        lossy: bool,
        timeout: Timeout,
    ) -> Result<Delivery> {
        let body = Outgoing::new(body, headers)?;
        let sent = self.with(py, |endpoint| match timeout.mode_without_wait(lossy) {
            Some(mode) => endpoint.broadcast(name, body.message(), mode),
            None => endpoint.broadcast_timeout(name, body.message(), timeout.0),
        });
        sent.map(Delivery::from)
    }

    /// Whether the client with this id is still on the bus.
    fn is_connected(&self, py: Python<'_>, client: &str) -> Result<bool> {
        self.with(py, |endpoint| endpoint.is_connected(client.parse()?))
    }

    /// The durable queue that the bus's configuration declares as `name`.
    fn queue(&self, name: String) -> Queue {
        Queue { session: self.session.clone(), name }
    }

    /// A transaction, for `with`. The block's calls and queue operations are part of it. It
    /// is committed at the block's end, or rolled back if the block raises an exception. With `join`,
    /// a block that has a current transaction uses that one.
    #[pyo3(signature = (timeout=TRANSACTION_TIME, *, join=false))]
    fn transaction<'py>(
        &self,
        py: Python<'py>,
        timeout: Timeout,
        join: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        transaction::block(py, self.session.clone(), timeout, join)
    }

    /// The largest body that the bus allows.
    #[getter]
    fn max_message(&self, py: Python<'_>) -> Result<usize> {
        self.with(py, |endpoint| Ok(endpoint.max_message()))
    }

    /// Whether `close` has been called.
    #[getter]
    fn closed(&self, py: Python<'_>) -> bool {
        self.session.is_closed(py)
    }

    /// Leaves the bus without draining. From a handler or another thread, it ends the wait that is
    /// under way, and the endpoint closes then.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.session.close(py)
    }

    fn __enter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    #[pyo3(signature = (*_details))]
    fn __exit__(&self, _details: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.close(_details.py())
    }

    fn __repr__(&self) -> String {
        format!("<ringbus.Endpoint {}>", self.id)
    }
}
