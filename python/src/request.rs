//! What the requests of both fronts share: the ways to answer, and what a handler's result means.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::time::Instant;

use pyo3::exceptions::{PyBaseException, PyException};
use pyo3::prelude::*;
use ringbus::{Error, ErrorKind, Message, Outcome};

use crate::arguments::seconds_until;
use crate::errors::{self, Fault, Result};
use crate::interpreter::{Gil, imported};
use crate::memory::Buffer;
use crate::outgoing::{Headers, Outgoing};
use crate::received::{self, Received};
use crate::transaction::Transaction;

/// The longest reason that the bus carries.
const MAX_REASON: usize = 4096;

pub enum Answer<'a> {
    Reply(Message<'a>),
    Failure(Message<'a>),
    Forward(&'a str, Message<'a>),
    Rejection(&'a Error),
}

/// Gives an [`Answer`] through any of the library's requests, or a token.
macro_rules! give_answer {
    ($request:expr, $answer:expr) => {
        match $answer {
            Answer::Reply(message) => $request.reply(message),
            Answer::Failure(message) => $request.fail(message),
            Answer::Forward(service, message) => $request.forward(service, message),
            Answer::Rejection(error) => $request.reject(error),
        }
    };
}
pub(crate) use give_answer;

pub struct Details {
    pub service: String,
    pub event: Option<String>,
    pub caller: ringbus::Peer,
    pub forwarders: Vec<u32>,
    pub deadline: Option<Instant>,
    pub transaction: Option<Transaction>,
    pub is_one_way: bool,
    pub is_conversation: bool,
}

/// The [`Details`] of either of the library's requests.
macro_rules! details_of {
    ($request:expr) => {
        Details {
            service: $request.service().into(),
            event: $request.event().map(String::from),
            caller: $request.caller().clone(),
            forwarders: $request.forwarders().collect(),
            deadline: $request.deadline(),
            transaction: $request.transaction().map($crate::transaction::Transaction::new),
            is_one_way: $request.is_one_way(),
            is_conversation: $request.is_conversation(),
        }
    };
}
pub(crate) use details_of;

/// A front's handle on one call.
pub trait Responder {
    fn answer(&self, py: Python<'_>, answer: Answer<'_>) -> Result<()>;

    fn borrow(&self, py: Python<'_>, size: usize) -> Result<ringbus::Buffer>;

    fn check_wanted(&self, py: Python<'_>) -> Result<()>;

    fn details(&self, py: Python<'_>) -> Result<Details>;

    /// Keeps the call open after its handler has returned.
    fn defer(&self, py: Python<'_>) -> Result<()>;
}

struct State {
    responder: Rc<dyn Responder>,
    details: OnceCell<Box<Details>>,
    is_one_way: bool,
    is_answered: Cell<bool>,
    is_deferred: Cell<bool>,
}

/// A request that a handler has been given. It gets one answer, which is usually what the handler
/// returns or raises. No method here waits for the caller.
#[pyclass(frozen, subclass, extends = Received, module = "ringbus")]
pub struct BaseRequest(Gil<State>);

/// A handler has raised an exception that is not a `Failed`.
pub struct HandlerError {
    /// For the caller.
    pub description: String,
    /// The exception, if it is one that should end the program, such as `KeyboardInterrupt`.
    pub fatal: Option<PyErr>,
}

impl BaseRequest {
    /// The base of a new object.
    #[inline]
    pub fn base(
        body: &ringbus::Body,
        is_one_way: bool,
        responder: Rc<dyn Responder>,
    ) -> PyClassInitializer<Self> {
        let (details, is_answered, is_deferred) = Default::default();
        let state = State { responder, details, is_one_way, is_answered, is_deferred };
        Received::base(body.clone()).add_subclass(Self(Gil::new(state)))
    }

    pub fn details(&self, py: Python<'_>) -> Result<&Details> {
        let state = self.0.get(py);
        if let Some(details) = state.details.get() {
            return Ok(details);
        }
        let details = state.responder.details(py)?;
        Ok(state.details.get_or_init(|| Box::new(details)))
    }

    #[inline]
    fn answer(&self, py: Python<'_>, answer: Answer<'_>) -> Result<()> {
        let state = self.0.get(py);
        state.responder.answer(py, answer).inspect(|()| state.is_answered.set(true))
    }

    /// Acts on what the handler has returned or raised.
    #[inline]
    pub fn conclude<'py>(
        &self,
        py: Python<'py>,
        result: PyResult<Bound<'py, PyAny>>,
    ) -> Result<(), HandlerError> {
        let state = self.0.get(py);
        let concluded = result.and_then(|value| {
            if state.is_answered.get() || state.is_deferred.get() || state.is_one_way {
                return Ok(());
            }
            match self.reply(py, Some(&value), Headers::NONE) {
                Err(fault) if is_unwanted(&fault) => Ok(()),
                replied => Ok(replied?),
            }
        });
        concluded.or_else(|error| self.fail_handler(py, error))
    }

    #[cold]
    fn fail_handler(&self, py: Python<'_>, mut error: PyErr) -> Result<(), HandlerError> {
        match self.send_failure(error.value(py)) {
            Ok(true) => return Ok(()),
            Err(fault) if is_unwanted(&fault) => return Ok(()),
            Ok(false) => {}
            Err(fault) => {
                let cause = std::mem::replace(&mut error, fault.into());
                error.set_cause(py, Some(cause));
            }
        }
        let is_unwanted = self.check_wanted(py).is_err_and(|fault| is_unwanted(&fault));
        let service = self.details(py).map_or("", |details| &details.service);
        let logged = imported!(py, "ringbus._handlers", "log_failure")
            .and_then(|log| log.call1((service, error.clone_ref(py), is_unwanted)));
        let description = describe(error.value(py));
        if self.0.get(py).is_deferred.get() {
            _ = self.abort(py, &description);
        }
        let fatal = [Some(error), logged.err()].into_iter().flatten();
        let fatal = fatal.into_iter().find(|error| !error.is_instance_of::<PyException>(py));
        Err(HandlerError { description, fatal })
    }

    /// Answers with `exception` if that is a `Failed`, and returns whether it is.
    fn send_failure(&self, exception: &Bound<'_, PyBaseException>) -> Result<bool> {
        let py = exception.py();
        if !exception.is_instance(imported!(py, "ringbus._errors", "Failed")?)? {
            return Ok(false);
        }
        let reason = exception.getattr("reason")?.str()?;
        let reason = reason.to_string_lossy();
        let reason = &reason[..reason.floor_char_boundary(MAX_REASON)];
        let reply = exception.getattr("reply")?;
        let body = if reply.is_none() { exception.getattr("body")? } else { reply };
        let body = Outgoing::new(Some(&body), Headers::NONE)?;
        let failure =
            match exception.is_instance(imported!(py, "ringbus._errors", "DeadLetter")?)? {
                true => ringbus::queue::dead_letter(reason),
                false => body.message().reason(reason),
            };
        let failure = match exception.getattr("code")?.extract()? {
            0 => failure,
            code => failure.code(code),
        };
        self.answer(py, Answer::Failure(failure)).map(|()| true)
    }

    /// Fails the call because of an exception with this description.
    pub fn abort(&self, py: Python<'_>, description: &str) -> Result<()> {
        let error = Error::new(ErrorKind::Aborted, format!("the handler failed: {description}"));
        self.answer(py, Answer::Rejection(&error.with_outcome(Outcome::Unknown)))
    }
}

impl From<HandlerError> for Error {
    fn from(error: HandlerError) -> Self {
        Self::new(ErrorKind::Aborted, error.description)
    }
}

/// Whether an answer has failed because nobody waits for it any more.
fn is_unwanted(fault: &Fault) -> bool {
    use ErrorKind::{Cancelled, PeerDied, TimedOut};
    matches!(fault, Fault::Bus(error) if matches!(error.kind(), Cancelled | PeerDied | TimedOut))
}

/// An exception's class and text.
pub fn describe(exception: &Bound<'_, PyBaseException>) -> String {
    let class = exception.get_type().name().map_or_else(|_| "?".into(), |name| name.to_string());
    match exception.str().map(|text| text.to_string_lossy().into_owned()) {
        Ok(text) if !text.is_empty() => format!("{class}: {text}"),
        _ => class,
    }
}

#[pymethods]
impl BaseRequest {
    /// The service that was called.
    #[getter]
    fn service(&self, py: Python<'_>) -> Result<&str> {
        Ok(&self.details(py)?.service)
    }

    /// Who called, as the kernel identified them.
    #[getter]
    fn caller<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyAny>> {
        Ok(received::peer(py, &self.details(py)?.caller)?)
    }

    /// The users of the services that have forwarded it, in order.
    #[getter]
    fn forwarders(&self, py: Python<'_>) -> Result<Vec<u32>> {
        Ok(self.details(py)?.forwarders.clone())
    }

    /// The event that it carries, if a subscription has delivered it.
    #[getter]
    fn event(&self, py: Python<'_>) -> Result<Option<&str>> {
        Ok(self.details(py)?.event.as_deref())
    }

    /// The seconds until it expires, or `None` if it never does.
    #[getter]
    fn time_left(&self, py: Python<'_>) -> Result<Option<f64>> {
        Ok(self.details(py)?.deadline.map(seconds_until))
    }

    /// The transaction that it is part of, or `None`. That is the current one in its handler.
    #[getter]
    fn transaction(&self, py: Python<'_>) -> Result<Option<Transaction>> {
        Ok(self.details(py)?.transaction.clone())
    }

    /// Whether it was sent with no reply expected.
    #[getter]
    fn is_one_way(&self, py: Python<'_>) -> Result<bool> {
        Ok(self.details(py)?.is_one_way)
    }

    /// Whether its caller opened a conversation.
    #[getter]
    fn is_conversation(&self, py: Python<'_>) -> Result<bool> {
        Ok(self.details(py)?.is_conversation)
    }

    /// Answers with success.
    #[pyo3(signature = (body=None, *, headers=Headers::NONE))]
    fn reply(
        &self,
        py: Python<'_>,
        body: Option<&Bound<'_, PyAny>>,
        headers: Headers,
    ) -> Result<()> {
        self.answer(py, Answer::Reply(Outgoing::new(body, headers)?.message()))
    }

    /// Answers as if the handler had raised `error`, and logs nothing.
    fn fail(&self, py: Python<'_>, error: &Bound<'_, PyBaseException>) -> Result<()> {
        if self.send_failure(error)? { Ok(()) } else { self.abort(py, &describe(error)) }
    }

    /// Ends the call with the class, the text and the outcome of `error`, as if the bus had.
    fn reject(&self, py: Python<'_>, error: &Bound<'_, PyAny>) -> Result<()> {
        self.answer(py, Answer::Rejection(&errors::rejection(error)?))
    }

    /// Has `service` answer the caller, with `body` as its request. The headers go with it.
    #[pyo3(signature = (service, body, *, headers=Headers::NONE))]
    fn forward(&self, service: &str, body: &Bound<'_, PyAny>, headers: Headers) -> Result<()> {
        let request = Outgoing::new(Some(body), headers)?;
        self.answer(body.py(), Answer::Forward(service, request.message()))
    }

    /// Keeps the call open after the handler returns, to be answered later from any thread.
    /// Returns the request itself. If that is dropped without an answer, the call fails.
    fn defer<'py>(slf: Bound<'py, Self>) -> Result<Bound<'py, Self>> {
        let (py, this) = (slf.py(), slf.get());
        let state = this.0.get(py);
        if !state.is_deferred.get() {
            this.details(py)?;
            state.responder.defer(py)?;
            state.is_deferred.set(true);
        }
        Ok(slf)
    }

    /// Raises `PeerDied`, `Cancelled` or `TimedOut` if nobody waits for the answer any more.
    fn check_wanted(&self, py: Python<'_>) -> Result<()> {
        self.0.get(py).responder.check_wanted(py)
    }

    /// Borrows `size` bytes of shared memory in which to write the reply, or a piece.
    fn borrow(&self, py: Python<'_>, size: usize) -> Result<Buffer> {
        self.0.get(py).responder.borrow(py, size).map(Buffer::from)
    }
}
