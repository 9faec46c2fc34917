//! What a task reads from over time: streams, conversations and subscriptions.
//!
//! The library wakes only one reader of each, so readers take turns through a mutex.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use ringbus::Outcome;
use tokio::sync::Mutex;

use super::host::Host;
use super::operation::Operation;
use super::slot::Slot;
use super::timers::within;
use crate::arguments::Timeout;
use crate::errors::{Fault, Result};
use crate::interpreter::Gil;
use crate::outgoing::{Headers, Outgoing};
use crate::received::{Notice, Received, Reply};

pub const NEXT_MESSAGE: (&str, Outcome) = ("the next message", Outcome::Unknown);
pub const ROOM: (&str, Outcome) = ("room to send", Outcome::NotStarted);

/// For `__aexit__`.
fn closing<T: 'static>(py: Python<'_>, slot: &Rc<Slot<T>>) -> Operation {
    slot.close();
    Operation::done(py, &slot.host)
}

/// A reply that is read piece by piece. Closing or dropping it before its end cancels the call.
#[pyclass(frozen, module = "ringbus.asyncio")]
pub struct Stream(Gil<Rc<Slot<Mutex<ringbus::tokio::Stream>>>>);

impl Stream {
    pub fn new(host: Arc<Host>, stream: ringbus::tokio::Stream) -> Self {
        Self(Gil::new(Slot::new(host, "stream", stream.into())))
    }

    fn piece(
        &self,
        py: Python<'_>,
        timeout: Timeout,
    ) -> impl Future<Output = Result<Option<Py<Received>>>> + use<> {
        let slot = self.0.get(py).clone();
        async move {
            let piece = slot.with(async |stream| Ok(stream.lock().await.receive().await?));
            Ok(Received::of_piece(within(timeout, NEXT_MESSAGE, piece).await?)?)
        }
    }
}

#[pymethods]
impl Stream {
    /// Waits for the next piece. Returns `None` at the end.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn receive(&self, py: Python<'_>, timeout: Timeout) -> Operation {
        Operation::new(&self.0.get(py).host, self.piece(py, timeout))
    }

    /// Skips what has not been read, and returns the reply that ended the stream.
    fn finish(&self, py: Python<'_>) -> Operation {
        let slot = self.0.get(py).clone();
        Operation::new(&self.0.get(py).host, async move {
            Ok(Reply::wrap(slot.take()?.into_inner().finish().await?)?)
        })
    }

    /// Cancels the call, unless it has ended.
    fn close(&self, py: Python<'_>) {
        self.0.get(py).close();
    }

    fn __aiter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __anext__(&self, py: Python<'_>) -> Operation {
        Operation::next(&self.0.get(py).host, self.piece(py, Timeout::NONE))
    }

    fn __aenter__(slf: &Bound<'_, Self>) -> Operation {
        Operation::ready(&slf.get().0.get(slf.py()).host, slf)
    }

    #[pyo3(signature = (*_details))]
    fn __aexit__(&self, _details: &Bound<'_, PyTuple>) -> Operation {
        closing(_details.py(), self.0.get(_details.py()))
    }
}

struct Talk {
    conversation: ringbus::tokio::Conversation,
    reading: Mutex<()>,
}

/// A session with one instance of a service. Closing or dropping it before its end aborts it.
#[pyclass(frozen, module = "ringbus.asyncio")]
pub struct Conversation(Gil<Rc<Slot<Talk>>>);

impl Conversation {
    pub fn new(host: Arc<Host>, conversation: ringbus::tokio::Conversation) -> Self {
        Self(Gil::new(Slot::new(
            host,
            "conversation",
            Talk { conversation, reading: Mutex::new(()) },
        )))
    }

    fn piece(
        &self,
        py: Python<'_>,
        timeout: Timeout,
    ) -> impl Future<Output = Result<Option<Py<Received>>>> + use<> {
        let slot = self.0.get(py).clone();
        async move {
            let piece = slot.with(async |talk| {
                let _turn = talk.reading.lock().await;
                Ok(talk.conversation.receive().await?)
            });
            Ok(Received::of_piece(within(timeout, NEXT_MESSAGE, piece).await?)?)
        }
    }
}

#[pymethods]
impl Conversation {
    /// Sends a message, waiting for room.
    #[pyo3(signature = (body, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn send(
        &self,
        body: &Bound<'_, PyAny>,
        headers: Headers,
        timeout: Timeout,
    ) -> Result<Operation> {
        let (slot, piece) = (self.0.get(body.py()).clone(), Outgoing::new(Some(body), headers)?);
        Ok(Operation::unit(&slot.host.clone(), async move {
            let sent = slot.with(async |Talk { conversation, .. }| match timeout {
                Timeout::ZERO => Ok(conversation.try_send(piece.message())?),
                _ => within(timeout, ROOM, conversation.send(piece.message())).await,
            });
            sent.await
        }))
    }

    /// Waits for the service's next message. Returns `None` once the service has replied.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn receive(&self, py: Python<'_>, timeout: Timeout) -> Operation {
        Operation::new(&self.0.get(py).host, self.piece(py, timeout))
    }

    /// Tells the service that this side has no more to say. It can still receive.
    fn end(&self, py: Python<'_>) -> Operation {
        let slot = self.0.get(py).clone();
        Operation::unit(&self.0.get(py).host, async move {
            slot.with(async |talk| Ok(talk.conversation.end().await?)).await
        })
    }

    /// Ends this side, skips the messages that have not been received, and returns the reply.
    fn finish(&self, py: Python<'_>) -> Operation {
        let slot = self.0.get(py).clone();
        Operation::new(&self.0.get(py).host, async move {
            Ok(Reply::wrap(slot.take()?.conversation.finish().await?)?)
        })
    }

    /// Aborts it, unless it has ended.
    fn close(&self, py: Python<'_>) {
        self.0.get(py).close();
    }

    fn __aiter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __anext__(&self, py: Python<'_>) -> Operation {
        Operation::next(&self.0.get(py).host, self.piece(py, Timeout::NONE))
    }

    fn __aenter__(slf: &Bound<'_, Self>) -> Operation {
        Operation::ready(&slf.get().0.get(slf.py()).host, slf)
    }

    #[pyo3(signature = (*_details))]
    fn __aexit__(&self, _details: &Bound<'_, PyTuple>) -> Operation {
        closing(_details.py(), self.0.get(_details.py()))
    }
}

/// A subscription to events or to notices. Iterating gives them until the endpoint is asked to leave.
///
/// It ends when it is closed. One that is read by iterating also ends when it is dropped.
#[pyclass(frozen, module = "ringbus.asyncio")]
pub struct Subscription {
    slot: Gil<Rc<Slot<Reader>>>,
    /// Its key with the host, which keeps it if its events go to a service or a queue.
    kept: Option<usize>,
}

struct Reader {
    subscription: Rc<RefCell<ringbus::tokio::Subscription>>,
    reading: Mutex<()>,
}

impl Subscription {
    pub fn new(
        host: Arc<Host>,
        subscription: ringbus::tokio::Subscription,
        delivers: bool,
    ) -> Self {
        let subscription = Rc::new(RefCell::new(subscription));
        let kept = delivers.then(|| Python::attach(|py| host.keep(py, subscription.clone())));
        let reader = Reader { subscription, reading: Mutex::new(()) };
        Self { slot: Gil::new(Slot::new(host, "subscription", reader)), kept }
    }

    fn notice(
        &self,
        py: Python<'_>,
        timeout: Timeout,
    ) -> impl Future<Output = Result<Py<Notice>>> + use<> {
        let (slot, delivers) = (self.slot.get(py).clone(), self.kept.is_some());
        async move {
            if delivers {
                return Err(Fault::invalid("this subscription's events go to a service"));
            }
            let notice = slot.with(async |reader| {
                let _turn = reader.reading.lock().await;
                // A new future for each poll, so that `dropped` can be read during the wait.
                let next = std::future::poll_fn(|cx| {
                    std::pin::pin!(reader.subscription.borrow_mut().receive()).poll(cx)
                });
                Ok(next.await?)
            });
            let notice =
                within(timeout, ("an event or a notice", Outcome::NotStarted), notice).await;
            let notice = notice.map_err(|fault| Python::attach(|py| slot.host.explain(py, fault)));
            Ok(Notice::wrap(notice?)?)
        }
    }
}

#[pymethods]
impl Subscription {
    /// Waits for the oldest event or notice.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn receive(&self, py: Python<'_>, timeout: Timeout) -> Operation {
        Operation::new(&self.slot.get(py).host, self.notice(py, timeout))
    }

    /// How many were dropped for want of room, in a lossy mode.
    #[getter]
    fn dropped(&self, py: Python<'_>) -> Result<u64> {
        let slot = self.slot.get(py);
        let dropped = slot.get()?.subscription.borrow().dropped();
        dropped.map_err(|error| slot.host.explain(py, error.into()))
    }

    /// Ends it, and discards what has not been received.
    fn close(&self, py: Python<'_>) {
        let slot = self.slot.get(py);
        if let (Some(key), Ok(_)) = (self.kept, slot.get()) {
            slot.host.stop_keeping(py, key);
        }
        slot.close();
    }

    fn __aiter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __anext__(&self, py: Python<'_>) -> Operation {
        let notice = self.notice(py, Timeout::NONE);
        Operation::next(&self.slot.get(py).host, async { Fault::unless_loop_ends(notice.await) })
    }

    fn __aenter__(slf: &Bound<'_, Self>) -> Operation {
        Operation::ready(&slf.get().slot.get(slf.py()).host, slf)
    }

    #[pyo3(signature = (*_details))]
    fn __aexit__(&self, _details: &Bound<'_, PyTuple>) -> Operation {
        self.close(_details.py());
        closing(_details.py(), self.slot.get(_details.py()))
    }
}
