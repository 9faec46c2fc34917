//! What goes out: Python objects as the library's messages.

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::{PyBackedBytes, PyBackedStr};
use pyo3::types::{PyBytes, PyMapping, PyMemoryView, PyString};

use crate::interpreter::imported;
use crate::memory::Buffer;
use crate::received::Received;

/// The label from which a Rust service reads any of its JSON types.
const JSON: &str = "application/json";

/// A mapping of text to text, or `None`.
#[derive(Clone, Default)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    pub const NONE: Self = Self(Vec::new());
}

impl FromPyObject<'_, '_> for Headers {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if value.is_none() {
            return Ok(Self::NONE);
        }
        value.cast::<PyMapping>()?.items()?.extract().map(Self)
    }
}

/// A body with what travels beside it.
#[pyclass(frozen, module = "ringbus")]
pub struct Message {
    body: Option<Py<PyAny>>,
    label: Option<String>,
    code: Option<i64>,
    id: Option<u64>,
    reason: Option<String>,
    headers: Headers,
}

#[pymethods]
impl Message {
    #[new]
    #[pyo3(signature = (body=None, *, label=None, code=None, id=None, reason=None, headers=Headers::NONE))]
    fn new(
        body: Option<Bound<'_, PyAny>>,
        label: Option<String>,
        code: Option<i64>,
        id: Option<u64>,
        reason: Option<String>,
        headers: Headers,
    ) -> PyResult<Self> {
        if body.as_ref().is_some_and(|body| body.is_instance_of::<Self>()) {
            return Err(PyTypeError::new_err("the body of a Message cannot be another Message"));
        }
        Ok(Self { body: body.map(Bound::unbind), label, code, id, reason, headers })
    }

    /// A message whose body is `value` as JSON, which typed Rust services can read.
    #[staticmethod]
    #[pyo3(signature = (value, *, label=JSON.into(), code=None, id=None, reason=None, headers=Headers::NONE))]
    fn json(
        value: &Bound<'_, PyAny>,
        label: String,
        code: Option<i64>,
        id: Option<u64>,
        reason: Option<String>,
        headers: Headers,
    ) -> PyResult<Self> {
        let body = imported!(value.py(), "ringbus._json", "encode")?.call1((value,))?;
        Self::new(Some(body), Some(label), code, id, reason, headers)
    }
}

impl Message {
    fn add_to<'a>(&'a self, mut message: ringbus::Message<'a>) -> ringbus::Message<'a> {
        message = self.label.iter().fold(message, |it, label| it.label(label));
        message = self.code.into_iter().fold(message, ringbus::Message::code);
        message = self.id.into_iter().fold(message, ringbus::Message::id);
        message = self.reason.iter().fold(message, |it, reason| it.reason(reason));
        message.headers(self.headers.0.iter().map(|(name, value)| (name, value)))
    }
}

enum Content {
    Empty,
    Bytes(PyBackedBytes),
    Text(PyBackedStr),
    /// Contiguous, in C's order.
    Exported(PyUntypedBuffer),
    Received(Py<Received>),
    Shared(Box<ringbus::Message<'static>>),
}

impl Content {
    #[inline]
    fn of(body: Option<&Bound<'_, PyAny>>) -> PyResult<Self> {
        let Some(body) = body.filter(|body| !body.is_none()) else { return Ok(Self::Empty) };
        if let Ok(bytes) = body.cast_exact::<PyBytes>() {
            Ok(Self::Bytes(bytes.clone().into()))
        } else if let Ok(text) = body.cast::<PyString>() {
            text.clone().try_into().map(Self::Text)
        } else if let Ok(buffer) = body.cast_exact::<Buffer>() {
            Ok(Self::Shared(Box::new(buffer.get().take(body.py())?.into())))
        } else if let Ok(received) = body.cast::<Received>() {
            Ok(Self::Received(received.clone().unbind()))
        } else {
            Self::exported_by(body)
        }
    }

    fn exported_by(body: &Bound<'_, PyAny>) -> PyResult<Self> {
        let py = body.py();
        let view = PyMemoryView::from(body).map_err(|error| {
            let (true, Ok(name)) =
                (error.is_instance_of::<PyTypeError>(py), body.get_type().name())
            else {
                return error;
            };
            PyTypeError::new_err(format!(
                "a body must be bytes, str or an object with the buffer protocol, not {name}; \
                 to send a value as JSON, use ringbus.Message.json"
            ))
        })?;
        if holds_objects(view.getattr("format")?.extract()?) {
            return Err(PyTypeError::new_err("an array of Python objects cannot be a body"));
        }
        match PyUntypedBuffer::get(&view) {
            Ok(buffer) if buffer.is_c_contiguous() => Ok(Self::Exported(buffer)),
            _ => Ok(Self::Bytes(view.call_method0("tobytes")?.extract()?)),
        }
    }
}

/// Whether a handler's result is certainly its reply, and not work that is still to be done.
#[inline]
pub fn is_reply(value: &Bound<'_, PyAny>) -> bool {
    value.is_exact_instance_of::<PyBytes>()
        || value.is_none()
        || value.is_exact_instance_of::<PyString>()
        || value.is_exact_instance_of::<Message>()
        || value.is_exact_instance_of::<Buffer>()
        // A request is an iterator too, but a handler that returns it means its body.
        || value.is_instance_of::<Received>()
}

/// Whether a format in the syntax of `struct` has pointers to objects. Names stand between colons.
fn holds_objects(format: &str) -> bool {
    format.split(':').step_by(2).any(|codes| codes.contains('O'))
}

/// A message that is about to be sent, with the objects that hold its bytes.
pub struct Outgoing {
    content: Content,
    extras: Option<Py<Message>>,
    headers: Headers,
}

impl Outgoing {
    #[inline]
    pub fn new(body: Option<&Bound<'_, PyAny>>, headers: Headers) -> PyResult<Self> {
        let Some(message) = body.and_then(|body| body.cast_exact::<Message>().ok()) else {
            return Ok(Self { content: Content::of(body)?, extras: None, headers });
        };
        let content = Content::of(message.get().body.as_ref().map(|it| it.bind(message.py())))?;
        Ok(Self { content, extras: Some(message.clone().unbind()), headers })
    }

    #[inline]
    pub fn message(&self) -> ringbus::Message<'_> {
        let mut message = match &self.content {
            Content::Empty => ringbus::Message::default(),
            Content::Bytes(bytes) => ringbus::Message::new(&**bytes),
            Content::Text(text) => ringbus::Message::new(&**text),
            Content::Exported(buffer) if buffer.len_bytes() == 0 => ringbus::Message::default(),
            Content::Exported(buffer) => {
                let (start, len) = (buffer.buf_ptr().cast::<u8>(), buffer.len_bytes());
                // SAFETY: the export is contiguous, and keeps the memory in place. Another thread
                // could write to it meanwhile, as during `socket.send`, but it is only ever copied.
                ringbus::Message::new(unsafe { std::slice::from_raw_parts(start, len) })
            }
            Content::Received(received) => ringbus::Message::like(received.get().inner()),
            Content::Shared(message) => (**message).clone(),
        };
        if let Some(extras) = &self.extras {
            message = extras.get().add_to(message);
        }
        for (name, value) in &self.headers.0 {
            message = message.header(name, value);
        }
        message
    }
}
