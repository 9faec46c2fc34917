//! A request on a blocking endpoint, and running its handler.

use std::cell::RefCell;
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;
use ringbus::{ErrorKind, Token};

use super::session::Session;
use super::streams::data;
use crate::arguments::Timeout;
use crate::errors::{Fault, Result};
use crate::interpreter::{Gil, imported, this_thread, wait_in_steps};
use crate::outgoing::{Headers, Outgoing, is_reply};
use crate::received::Received;
use crate::request::{Answer, BaseRequest, Details, Responder, details_of, give_answer};
use crate::transaction;

#[derive(Clone)]
enum Stage {
    /// The library's request is on the stack of the thread that has the endpoint.
    Running(NonNull<ringbus::Request<'static>>),
    /// With the thread that ran its handler.
    Deferred(Rc<Token>, usize),
    Ended,
}

struct Served {
    session: Arc<Session>,
    stage: RefCell<Stage>,
}

/// Takes the pointer to a request out of its [`Stage`] before the request goes.
struct Running<'a>(&'a Served);

impl<'a> Running<'a> {
    fn new(served: &'a Served, request: &'a ringbus::Request<'_>) -> Self {
        served.stage.replace(Stage::Running(NonNull::from(request).cast()));
        Self(served)
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let mut stage = self.0.stage.borrow_mut();
        if matches!(*stage, Stage::Running(_)) {
            *stage = Stage::Ended;
        }
    }
}

fn ended() -> Fault {
    Fault::invalid("the call has ended; to answer after the handler returns, use request.defer()")
}

impl Served {
    fn token(&self) -> Option<(Rc<Token>, usize)> {
        let Stage::Deferred(token, home) = self.stage.borrow().clone() else { return None };
        Some((token, home))
    }

    fn take_token(&self) -> Result<Token> {
        let mut stage = self.stage.borrow_mut();
        let Stage::Deferred(token, home) = std::mem::replace(&mut *stage, Stage::Ended) else {
            return Err(ended());
        };
        Rc::try_unwrap(token).map_err(|token| {
            *stage = Stage::Deferred(token, home);
            Fault::invalid("another thread is waiting to send or receive in this call")
        })
    }

    #[inline]
    fn with_running<T>(
        &self,
        py: Python<'_>,
        act: impl FnOnce(&ringbus::Request<'_>) -> ringbus::Result<T>,
    ) -> Result<T> {
        let Stage::Running(request) = *self.stage.borrow() else { return Err(ended()) };
        // SAFETY: a `Running` is alive on the thread that has the endpoint, and `with` admits only
        // that thread. So the request is further up this stack, and outlives `act`.
        self.session.with(py, |_| Ok(act(unsafe { request.as_ref() })?))
    }

    /// Runs an operation that can wait. On the endpoint's thread it must keep the endpoint going,
    /// which only the library's request does. On any other, the token sleeps.
    fn wait<T>(
        &self,
        py: Python<'_>,
        on_request: impl FnOnce(&ringbus::Request<'_>) -> ringbus::Result<T>,
        on_token: impl FnOnce(&Token) -> Result<T>,
    ) -> Result<T> {
        match self.token().map(|(token, home)| (home != this_thread()).then_some(token)) {
            None => self.with_running(py, on_request),
            Some(Some(token)) => on_token(&token),
            Some(None) => self.session.with(py, |endpoint| {
                let request = endpoint.resume(self.take_token()?)?;
                let _running = Running::new(self, &request);
                let result = on_request(&request);
                self.stage.replace(Stage::Deferred(Rc::new(request.defer()?), this_thread()));
                Ok(result?)
            }),
        }
    }
}

impl Responder for Served {
    fn answer(&self, py: Python<'_>, answer: Answer<'_>) -> Result<()> {
        if matches!(*self.stage.borrow(), Stage::Deferred(..)) {
            let token = self.take_token()?;
            return Ok(give_answer!(token, answer)?);
        }
        self.with_running(py, |request| give_answer!(request, answer))
    }

    fn borrow(&self, py: Python<'_>, size: usize) -> Result<ringbus::Buffer> {
        match self.token() {
            Some((token, _)) => Ok(Token::borrow(&token, size)?),
            None => self.with_running(py, |request| request.borrow(size)),
        }
    }

    fn check_wanted(&self, py: Python<'_>) -> Result<()> {
        match self.token() {
            Some((token, _)) => Ok(token.check_wanted()?),
            None => self.with_running(py, |request| request.check_wanted()),
        }
    }

    fn details(&self, py: Python<'_>) -> Result<Details> {
        self.with_running(py, |request| Ok(details_of!(request)))
    }

    fn defer(&self, py: Python<'_>) -> Result<()> {
        let token = self.with_running(py, |request| request.defer())?;
        self.stage.replace(Stage::Deferred(Rc::new(token), this_thread()));
        Ok(())
    }
}

/// Runs `handler` for one request.
pub fn serve(
    session: Arc<Session>,
    handler: &Bound<'_, PyAny>,
    request: &ringbus::Request<'_>,
) -> ringbus::Result<()> {
    let py = handler.py();
    let served = Rc::new(Served { session, stage: Stage::Ended.into() });
    let _running = Running::new(&served, request);
    let base = BaseRequest::base(request.body(), request.is_one_way(), served.clone());
    let object = Bound::new(py, base.add_subclass(Request(Gil::new(served.clone()))));
    let object =
        object.map_err(|error| ringbus::Error::new(ErrorKind::System, error.to_string()))?;
    let result = transaction::handle_in(py, request.transaction(), || {
        let value = handler.call1((&object,))?;
        if is_reply(&value) {
            return Ok(value);
        }
        imported!(py, "ringbus._handlers", "reply_of")?.call1((&object, value))
    });
    let base = object.as_super().get();
    let concluded = base.conclude(py, result);
    // SAFETY: the GIL is held, and the object is alive.
    if unsafe { pyo3::ffi::Py_REFCNT(object.as_ptr()) } > 1 {
        // It has been kept, and the library's request will not be there to ask.
        _ = base.details(py);
    }
    served.session.after_handler(py);
    concluded.map_err(|mut error| {
        error.fatal.take().into_iter().for_each(|fatal| served.session.interrupt(py, fatal));
        error.into()
    })
}

/// A request on a blocking endpoint. In a conversation, iterating gives the caller's messages.
#[pyclass(frozen, extends = BaseRequest, module = "ringbus")]
pub struct Request(Gil<Rc<Served>>);

#[pymethods]
impl Request {
    /// Sends one piece of a streamed reply, or one message of a conversation, waiting for room.
    #[pyo3(signature = (body, *, headers=Headers::NONE, timeout=Timeout::NONE))]
    fn send(&self, body: &Bound<'_, PyAny>, headers: Headers, timeout: Timeout) -> Result<()> {
        let (py, piece) = (body.py(), Outgoing::new(Some(body), headers)?);
        let on_request = |request: &ringbus::Request<'_>| match timeout {
            Timeout::ZERO => request.try_send(piece.message()),
            _ => request.send_timeout(piece.message(), timeout.0),
        };
        self.0.get(py).wait(py, on_request, |token| {
            let mut last = token.try_send(piece.message());
            if timeout != Timeout::ZERO
                && last.as_ref().is_err_and(|it| it.kind() == ErrorKind::Full)
            {
                wait_in_steps(py, timeout.0, |step| {
                    last = token.send_timeout(piece.message(), step);
                    let is_full = last.as_ref().is_err_and(|it| it.kind() == ErrorKind::TimedOut);
                    (!is_full || token.check_wanted().is_err()).then_some(())
                })?;
            }
            Ok(last?)
        })
    }

    /// Waits for the caller's next message in a conversation. Returns `None` at the end.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn receive(&self, py: Python<'_>, timeout: Timeout) -> Result<Option<Py<Received>>> {
        let on_token = |token: &Token| {
            let step = |step: Duration| token.receive_timeout(step).transpose();
            Ok(wait_in_steps(py, timeout.0, step)?.transpose()?)
        };
        data(self.0.get(py).wait(py, |request| request.receive_timeout(timeout.0), on_token)?)
    }

    fn __iter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __next__(&self, py: Python<'_>) -> Result<Option<Py<Received>>> {
        self.receive(py, Timeout::NONE)
    }
}
