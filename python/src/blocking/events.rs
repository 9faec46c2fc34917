//! Receiving events and notices on a blocking endpoint, by iteration or through handlers.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use ringbus::{Endpoint, Filter, Outcome, Subscribe};

use super::owned::Owned;
use super::session::Session;
use crate::arguments::{Timeout, check_callable};
use crate::errors::{Fault, Result};
use crate::interpreter::{Gil, imported};
use crate::received::Notice;
use crate::transaction;

/// The subscriptions of one endpoint that receive anything, each with its handler if it has one.
///
/// The library either has a handler take every event, or keeps them all. So either all of these
/// have handlers, or none has.
#[derive(Default)]
pub struct Receivers(Gil<RefCell<HashMap<Filter, Option<Py<PyAny>>>>>);

impl Receivers {
    fn check(&self, py: Python<'_>, has_handler: bool) -> Result<()> {
        match self.0.get(py).borrow().values().next() {
            Some(other) if other.is_some() != has_handler => Err(Fault::invalid(
                "an endpoint has handlers for all its subscriptions or for none; connect another",
            )),
            _ => Ok(()),
        }
    }

    /// Tells the library whether to run handlers.
    fn update(self: &Arc<Self>, py: Python<'_>, session: &Weak<Session>, endpoint: &Endpoint) {
        let has_handlers = self.0.get(py).borrow().values().next().is_some_and(Option::is_some);
        let (receivers, session) = (Arc::downgrade(self), session.clone());
        let dispatch = move |_: &Endpoint, notice| {
            if let (Some(receivers), Some(session)) = (receivers.upgrade(), session.upgrade()) {
                Python::attach(|py| {
                    if let Err(fatal) =
                        transaction::handle_in(py, None, || receivers.dispatch(py, notice))
                    {
                        session.interrupt(py, fatal);
                    }
                });
            }
        };
        endpoint.dispatch_notices(has_handlers.then(|| Box::new(dispatch) as _));
    }

    fn dispatch(&self, py: Python<'_>, notice: ringbus::Notice) -> PyResult<()> {
        let filter = notice.subscription().map_or(Filter::Notices, Filter::from);
        let handler =
            self.0.get(py).borrow().get(&filter).and_then(|it| Some(it.as_ref()?.clone_ref(py)));
        let Some(handler) = handler else { return Ok(()) };
        imported!(py, "ringbus._handlers", "handle_notice")?
            .call1((handler, Notice::wrap(notice)?))
            .map(drop)
    }

    /// Opens a subscription to events, or with no `terms` to notices.
    pub fn open(
        self: &Arc<Self>,
        py: Python<'_>,
        session: &Arc<Session>,
        terms: Option<Subscribe>,
        handler: Option<Bound<'_, PyAny>>,
    ) -> Result<Subscription> {
        handler.iter().try_for_each(check_callable)?;
        let has_handler = handler.is_some();
        session.with(py, |endpoint| {
            self.check(py, has_handler)?;
            let weak = Arc::downgrade(session);
            let filter = match terms {
                Some(terms) => endpoint.subscribe(terms)?.into(),
                None if self.0.get(py).borrow().contains_key(&Filter::Notices) => {
                    return Err(Fault::invalid("the endpoint's notices are being taken already"));
                }
                None => {
                    let accepted = endpoint.accept_notices();
                    self.update(py, &weak, endpoint);
                    accepted.map(|()| Filter::Notices)?
                }
            };
            self.0.get(py).borrow_mut().insert(filter, handler.map(Bound::unbind));
            self.update(py, &weak, endpoint);
            let receivers = Some(self.clone());
            let open = Open { endpoint: endpoint.clone(), session: weak, receivers, filter };
            let open = Owned::new(py, session, "subscription", open).lasting(has_handler);
            Ok(Subscription { open, is_received: !has_handler })
        })
    }
}

/// Dropping this ends the subscription.
struct Open {
    endpoint: Rc<Endpoint>,
    session: Weak<Session>,
    /// `None` if the events go to a service or a queue.
    receivers: Option<Arc<Receivers>>,
    filter: Filter,
}

impl Drop for Open {
    fn drop(&mut self) {
        Python::attach(|py| {
            let _handler =
                self.receivers.as_ref().map(|it| it.0.get(py).borrow_mut().remove(&self.filter));
            // An endpoint that is closing need not wait for the supervisor to end each one.
            if self.session.upgrade().is_none_or(|session| session.is_closed(py)) {
                return;
            }
            _ = match self.filter {
                Filter::Subscription(subscription) => self.endpoint.unsubscribe(subscription),
                _ => self.endpoint.ignore_notices(),
            };
            self.receivers.iter().for_each(|it| it.update(py, &self.session, &self.endpoint));
        });
    }
}

/// A subscription to events or to notices. Iterating gives them until the endpoint is asked to leave.
///
/// It ends when it is closed. One that is read by iterating also ends when it is dropped.
#[pyclass(frozen, module = "ringbus")]
pub struct Subscription {
    open: Owned<Open>,
    /// Whether `receive` gives its events.
    is_received: bool,
}

impl Subscription {
    /// One whose events go to a service or a queue.
    pub fn delivering(
        py: Python<'_>,
        (session, endpoint): (&Arc<Session>, &Rc<Endpoint>),
        subscription: ringbus::Subscription,
    ) -> Self {
        let (endpoint, filter) = (endpoint.clone(), subscription.into());
        let open = Open { endpoint, session: Arc::downgrade(session), receivers: None, filter };
        Self {
            open: Owned::new(py, session, "subscription", open).lasting(true),
            is_received: false,
        }
    }
}

#[pymethods]
impl Subscription {
    /// Waits for the oldest event or notice.
    #[pyo3(signature = (timeout=Timeout::NONE))]
    fn receive(&self, py: Python<'_>, timeout: Timeout) -> Result<Py<Notice>> {
        if !self.is_received {
            return Err(Fault::invalid("this subscription's events go to a handler or a service"));
        }
        let notice =
            self.open.with(py, |it| Ok(it.endpoint.receive_timeout(it.filter, timeout.0)?))?;
        Ok(Notice::wrap(
            notice.ok_or_else(|| Fault::timed_out("an event or a notice", Outcome::NotStarted))?,
        )?)
    }

    /// How many were dropped for want of room, in a lossy mode.
    #[getter]
    fn dropped(&self, py: Python<'_>) -> Result<u64> {
        self.open.with(py, |open| Ok(open.endpoint.dropped(open.filter)?))
    }

    /// Ends it, and discards what has not been received.
    fn close(&self, py: Python<'_>) -> Result<()> {
        self.open.close(py)
    }

    fn __iter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __next__(&self, py: Python<'_>) -> Result<Option<Py<Notice>>> {
        Fault::unless_loop_ends(self.receive(py, Timeout::NONE))
    }

    fn __enter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    #[pyo3(signature = (*_details))]
    fn __exit__(&self, _details: &Bound<'_, PyTuple>) -> Result<()> {
        self.close(_details.py())
    }
}
