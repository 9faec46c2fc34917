//! What comes in: bodies with their headers, replies, notices, and reports of deliveries.

use std::sync::OnceLock;

use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyBytes, PyDict, PyMemoryView, PyString};
use ringbus::{NoticeKind, Piece};

use crate::interpreter::imported;
use crate::memory::Body;

/// A message that has been received.
#[pyclass(frozen, subclass, module = "ringbus")]
pub struct Received {
    body: Body,
    bytes: OnceLock<Py<PyBytes>>,
}

impl Received {
    /// The base of a new object.
    #[inline]
    pub fn base(body: ringbus::Body) -> PyClassInitializer<Self> {
        Self { body: Body::new(body), bytes: OnceLock::new() }.into()
    }

    /// The data of a piece, or `None` for the end.
    pub fn of_piece(piece: Piece) -> PyResult<Option<Py<Self>>> {
        let Piece::Data(body) = piece else { return Ok(None) };
        Python::attach(|py| Py::new(py, Self::base(body))).map(Some)
    }

    pub fn inner(&self) -> &ringbus::Body {
        self.body.get()
    }
}

#[pymethods]
impl Received {
    /// A copy of the body.
    #[getter]
    fn body<'py>(&self, py: Python<'py>) -> &Bound<'py, PyBytes> {
        self.bytes.get_or_init(|| PyBytes::new(py, self.inner()).unbind()).bind(py)
    }

    /// A read-only view of the body. A large one is not copied, and its sender gets the memory back
    /// once this message and all its views have gone.
    #[getter]
    fn view<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyMemoryView>> {
        self.body.view(py)
    }

    /// The body, decoded as UTF-8.
    #[getter]
    fn text<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyString>> {
        // From the copy, which its sender cannot change while it is being checked.
        PyString::from_encoded_object(self.body(py), None, None)
    }

    /// The body, parsed as JSON.
    fn json<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        imported!(py, "ringbus._json", "decode")?.call1((self.body(py), self.label()))
    }

    /// What the sender said the bytes are, or an empty string.
    #[getter]
    fn label(&self) -> &str {
        self.inner().label()
    }

    /// The sender's code, or 0.
    #[getter]
    fn code(&self) -> i64 {
        self.inner().code()
    }

    /// The sender's id for the message, or 0.
    #[getter]
    fn id(&self) -> u64 {
        self.inner().id()
    }

    /// A new dictionary of the headers, with their names as they were sent.
    #[getter]
    fn headers<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        self.inner().headers().into_py_dict(py)
    }

    /// The value of one header, whose name matches in any case, or `None`.
    fn header(&self, name: &str) -> Option<&str> {
        self.inner().header(name)
    }

    fn __repr__(slf: &Bound<'_, Self>) -> PyResult<String> {
        Ok(format!("<{} {:?}>", slf.get_type().name()?, slf.get().inner()))
    }
}

/// A service's answer.
#[pyclass(frozen, extends = Received, module = "ringbus")]
pub struct Reply {
    /// The service's explanation, or `None`.
    #[pyo3(get)]
    reason: Option<String>,
}

impl Reply {
    #[inline]
    pub fn wrap(reply: ringbus::Reply) -> PyResult<Py<Self>> {
        let reason = reply.reason().map(String::from);
        let reply = Received::base(reply.into_body()).add_subclass(Self { reason });
        Python::attach(|py| Py::new(py, reply))
    }
}

/// An event, or a notice.
#[pyclass(frozen, extends = Received, module = "ringbus")]
pub struct Notice(ringbus::Notice);

impl Notice {
    pub fn wrap(notice: ringbus::Notice) -> PyResult<Py<Self>> {
        let notice = Received::base(notice.body().clone()).add_subclass(Self(notice));
        Python::attach(|py| Py::new(py, notice))
    }
}

#[pymethods]
impl Notice {
    /// The name under which it was posted, or `None` if it is not an event.
    #[getter]
    fn event(&self) -> Option<&str> {
        self.0.event()
    }

    /// Whether it is a value that the bus had kept, and not a live event.
    #[getter]
    fn is_retained(&self) -> bool {
        self.0.is_retained()
    }

    /// Whether it is a notice to many clients.
    #[getter]
    fn is_broadcast(&self) -> bool {
        self.0.kind() == NoticeKind::Broadcast
    }

    /// Who sent it.
    #[getter]
    fn sender<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        peer(py, self.0.sender())
    }
}

/// A `ringbus.Peer`.
pub fn peer<'py>(py: Python<'py>, peer: &ringbus::Peer) -> PyResult<Bound<'py, PyAny>> {
    let fields = (peer.id().to_string(), peer.uid(), peer.gid(), peer.pid());
    imported!(py, "ringbus._records", "Peer")?.call1(fields)
}

/// What became of an event or a notice.
#[pyclass(frozen, get_all, module = "ringbus")]
pub struct Delivery {
    /// The subscriptions or clients for which it is now queued.
    reached: usize,
    /// The lossy ones that had no room for it.
    dropped: usize,
    /// The ids of the clients that should have had it and did not.
    missed: Vec<String>,
}

impl From<ringbus::Delivery> for Delivery {
    fn from(delivery: ringbus::Delivery) -> Self {
        let missed = delivery.missed().iter().map(ToString::to_string).collect();
        Self { reached: delivery.reached(), dropped: delivery.dropped(), missed }
    }
}

#[pymethods]
impl Delivery {
    fn __repr__(&self) -> String {
        let Self { reached, dropped, missed } = self;
        format!("Delivery(reached={reached}, dropped={dropped}, missed={missed:?})")
    }
}
