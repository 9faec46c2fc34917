//! Shared memory as Python sees it: bodies that are read in place, and buffers to fill.
//!
//! Every view holds a reference to the object that exports it, and that object holds the memory.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;

use pyo3::exceptions::{PyBufferError, PyValueError};
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;

use crate::forking::Reachable;
use crate::interpreter::Gil;

/// # Safety
/// `view` is what Python passed to `__getbuffer__`, and `bytes` stay valid until it is released.
unsafe fn export(
    owner: &Bound<'_, PyAny>,
    (view, flags): (*mut ffi::Py_buffer, c_int),
    bytes: *mut [u8],
    is_read_only: bool,
) -> PyResult<()> {
    let (start, len) = (bytes.cast(), bytes.len() as ffi::Py_ssize_t);
    // SAFETY: the caller's promise. The call adds the view's reference to `owner`.
    match unsafe {
        ffi::PyBuffer_FillInfo(view, owner.as_ptr(), start, len, is_read_only.into(), flags)
    } {
        0 => Ok(()),
        _ => Err(PyErr::fetch(owner.py())),
    }
}

/// A received body that Python code can reach.
pub struct Body {
    /// First, so that it is dropped while the memory is still mapped.
    _reachable: Option<Reachable>,
    body: ringbus::Body,
}

impl Body {
    #[inline]
    pub fn new(body: ringbus::Body) -> Self {
        // SAFETY: a body that is in place keeps its sender's segment mapped.
        let _reachable = body.is_in_place().then(|| unsafe { Reachable::new(&body) });
        Self { _reachable, body }
    }

    #[inline]
    pub fn get(&self) -> &ringbus::Body {
        &self.body
    }

    /// A view that keeps the bytes, and not the request or the message that they came in.
    pub fn view<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyMemoryView>> {
        PyMemoryView::from(Bound::new(py, Memory(Self::new(self.body.clone())))?.as_any())
    }
}

#[pyclass(frozen, module = "ringbus")]
struct Memory(Body);

#[pymethods]
impl Memory {
    unsafe fn __getbuffer__(
        slf: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let bytes = std::ptr::from_ref::<[u8]>(slf.get().0.get()).cast_mut();
        // SAFETY: the body never changes, and lasts as long as `slf`. The view is read-only.
        unsafe { export(slf.as_any(), (view, flags), bytes, true) }
    }
}

struct Lent {
    /// First, so that it is dropped while the memory is still mapped.
    _reachable: Option<Reachable>,
    /// Taken once, because in a forked child the buffer would move when it is next written.
    bytes: *mut [u8],
    buffer: ringbus::Buffer,
}

/// Shared memory to fill in place through `view`, and then to send without a copy.
///
/// It starts with whatever was last sent in it. Sending it ends its use, and needs every view of it
/// to have been released.
#[pyclass(frozen, module = "ringbus")]
pub struct Buffer {
    lent: Gil<RefCell<Option<Lent>>>,
    /// How many [`WritableMemory`] objects it has.
    views: Gil<Cell<usize>>,
}

fn sent_already() -> PyErr {
    PyValueError::new_err("the buffer has been sent; borrow another")
}

impl From<ringbus::Buffer> for Buffer {
    fn from(mut buffer: ringbus::Buffer) -> Self {
        // SAFETY: a shared buffer keeps its segment mapped.
        let _reachable = buffer.is_shared().then(|| unsafe { Reachable::new(&buffer) });
        let lent = Lent { _reachable, bytes: &raw mut *buffer, buffer };
        Self { lent: Gil::new(Some(lent).into()), views: Gil::default() }
    }
}

impl Buffer {
    fn check_unviewed(&self, py: Python<'_>, doing: &str) -> PyResult<()> {
        match self.views.get(py).get() {
            0 => Ok(()),
            _ => Err(PyBufferError::new_err(format!(
                "cannot {doing} a buffer while a memoryview or an array can still write to it; \
                 release or delete those first"
            ))),
        }
    }

    /// Ends its use from Python, so that it can be sent.
    pub fn take(&self, py: Python<'_>) -> PyResult<ringbus::Buffer> {
        self.check_unviewed(py, "send")?;
        self.lent.get(py).take().map(|lent| lent.buffer).ok_or_else(sent_already)
    }

    fn bytes(&self, py: Python<'_>) -> PyResult<*mut [u8]> {
        self.lent.get(py).borrow().as_ref().map(|lent| lent.bytes).ok_or_else(sent_already)
    }
}

#[pymethods]
impl Buffer {
    /// A writable view of the bytes.
    #[getter]
    fn view<'py>(slf: &Bound<'py, Self>) -> PyResult<Bound<'py, PyMemoryView>> {
        PyMemoryView::from(Bound::new(slf.py(), WritableMemory::new(slf))?.as_any())
    }

    /// Shortens it to at most `size` bytes.
    fn truncate(&self, py: Python<'_>, size: usize) -> PyResult<()> {
        self.check_unviewed(py, "shorten")?;
        let mut lent = self.lent.get(py).borrow_mut();
        let lent = lent.as_mut().ok_or_else(sent_already)?;
        lent.buffer.truncate(size);
        lent.bytes = std::ptr::slice_from_raw_parts_mut(lent.bytes.cast(), lent.buffer.len());
        Ok(())
    }

    fn __len__(&self, py: Python<'_>) -> PyResult<usize> {
        self.bytes(py).map(|bytes| bytes.len())
    }
}

/// Exports a buffer, and keeps it from being sent or shortened for as long as this object lasts.
///
/// Counting exports would not do. `numpy.ndarray(buffer=…)` releases its export at once, and keeps
/// only the pointer and a reference to the exporter. For the same reason, a buffer is not an
/// exporter itself.
#[pyclass(frozen, module = "ringbus")]
struct WritableMemory(Py<Buffer>);

impl WritableMemory {
    fn new(buffer: &Bound<'_, Buffer>) -> Self {
        buffer.get().views.get(buffer.py()).update(|count| count + 1);
        Self(buffer.clone().unbind())
    }
}

impl Drop for WritableMemory {
    fn drop(&mut self) {
        Python::attach(|py| self.0.get().views.get(py).update(|count| count - 1));
    }
}

#[pymethods]
impl WritableMemory {
    unsafe fn __getbuffer__(
        slf: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let bytes = slf.get().0.get().bytes(slf.py())?;
        // SAFETY: the buffer is not dropped, sent or shortened while `slf` lasts.
        unsafe { export(slf.as_any(), (view, flags), bytes, false) }
    }
}
