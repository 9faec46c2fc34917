//! The caller's end of a streamed reply, and of a conversation.

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use ringbus::{Outcome, Piece};

use super::owned::Owned;
use crate::arguments::Timeout;
use crate::errors::{Fault, Result};
use crate::outgoing::{Headers, Outgoing};
use crate::received::{Received, Reply};

/// What a wait for a piece has given: its data, or `None` for the end.
pub fn data(piece: Option<Piece>) -> Result<Option<Py<Received>>> {
    let piece = piece.ok_or_else(|| Fault::timed_out("the next message", Outcome::Unknown))?;
    Ok(Received::of_piece(piece)?)
}

/// A reply that is read piece by piece. Closing or dropping it before its end cancels the call.
#[pyclass(frozen, module = "ringbus")]
pub struct Stream(pub Owned<ringbus::Stream<'static>>);

#[pymethods]
impl Stream {
    /// Waits for the next piece. Returns `None` at the end.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn receive(&self, py: Python<'_>, timeout: Timeout) -> Result<Option<Py<Received>>> {
        self.0.with_mut(py, |stream| data(stream.receive_timeout(timeout.0)?))
    }

    /// Skips what has not been read, and returns the reply that ended the stream.
    fn finish(&self, py: Python<'_>) -> Result<Py<Reply>> {
        self.0.take(py, |stream| Ok(Reply::wrap(stream.finish()?)?))
    }

    /// Cancels the call, unless it has ended.
    fn close(&self, py: Python<'_>) -> Result<()> {
        self.0.close(py)
    }

    fn __iter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __next__(&self, py: Python<'_>) -> Result<Option<Py<Received>>> {
        self.receive(py, Timeout::NONE)
    }

    fn __enter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    #[pyo3(signature = (*_details))]
    fn __exit__(&self, _details: &Bound<'_, PyTuple>) -> Result<()> {
        self.close(_details.py())
    }
}

/// A session with one instance of a service. Closing or dropping it before its end aborts it.
#[pyclass(frozen, module = "ringbus")]
pub struct Conversation(pub Owned<ringbus::Conversation<'static>>);

#[pymethods]
impl Conversation {
    /// Sends a message, waiting for room.
    #[pyo3(signature = (body, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn send(&self, body: &Bound<'_, PyAny>, headers: Headers, timeout: Timeout) -> Result<()> {
        let piece = Outgoing::new(Some(body), headers)?;
        self.0.with(body.py(), |conversation| match timeout {
            Timeout::ZERO => Ok(conversation.try_send(piece.message())?),
            _ => Ok(conversation.send_timeout(piece.message(), timeout.0)?),
        })
    }

    /// Waits for the service's next message. Returns `None` once the service has replied.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn receive(&self, py: Python<'_>, timeout: Timeout) -> Result<Option<Py<Received>>> {
        self.0.with(py, |conversation| data(conversation.receive_timeout(timeout.0)?))
    }

    /// Tells the service that this side has no more to say. It can still receive.
    fn end(&self, py: Python<'_>) -> Result<()> {
        self.0.with(py, |conversation| Ok(conversation.end()?))
    }

    /// Ends this side, skips the messages that have not been received, and returns the reply.
    fn finish(&self, py: Python<'_>) -> Result<Py<Reply>> {
        self.0.take(py, |conversation| Ok(Reply::wrap(conversation.finish()?)?))
    }

    /// Aborts it, unless it has ended.
    fn close(&self, py: Python<'_>) -> Result<()> {
        self.0.close(py)
    }

    fn __iter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __next__(&self, py: Python<'_>) -> Result<Option<Py<Received>>> {
        self.receive(py, Timeout::NONE)
    }

    fn __enter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    #[pyo3(signature = (*_details))]
    fn __exit__(&self, _details: &Bound<'_, PyTuple>) -> Result<()> {
        self.close(_details.py())
    }
}
