//! An endpoint as a server.

use std::sync::Arc;

use super::writer::Sink;
use super::{Endpoint, Request, Token, driver};
use crate::engine::exchange::Exchange;
use crate::engine::pump::Pump;
use crate::engine::{answer, services};
use crate::error::{Error, Result};
use crate::identity::Peer;
use crate::message::Typed;
use crate::name;
use crate::policy::Action;
use crate::protocol::Change;

impl Endpoint {
    /// Offers `service`. Once this returns, any client can call it, and `handler` runs for each
    /// request during [`run`](Self::run), a [turn](Self::turn) or any other wait.
    ///
    /// The handler must answer its [`Request`] or [defer](Request::defer) it. If it does neither,
    /// returns an error or panics, that call fails with [`Aborted`](crate::ErrorKind::Aborted).
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if this endpoint offers it already, or has drained.
    pub fn advertise(
        &self,
        service: &str,
        handler: impl FnMut(&Request<'_>) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        self.drop_withdrawn()?;
        let (id, advert) = self.driver.pump()?.engine.offer(service)?;
        let mut handlers = self.driver.handlers.borrow_mut();
        let len = handlers.services.len().max(services::index(id) + 1);
        handlers.services.resize_with(len, || None);
        handlers.services[services::index(id)] = Some(Box::new(handler));
        drop(handlers);
        driver::change(self, advert).inspect_err(|_| {
            self.driver.undo(|engine| engine.retract(id));
        })
    }

    /// As [`advertise`](Self::advertise), with values for bodies. A request of another type fails
    /// with [`WrongType`](crate::ErrorKind::WrongType), as [not started](crate::Outcome::NotStarted).
    ///
    /// To answer with a [failure](Request::fail), the handler returns an error of the kind
    /// [`Failed`](crate::ErrorKind::Failed), whose message becomes the reason.
    pub fn advertise_typed<Q: Typed, R: Typed>(
        &self,
        service: &str,
        mut handler: impl FnMut(Q) -> Result<R> + Send + 'static,
    ) -> Result<()> {
        self.advertise(service, move |request| match request.body().decode() {
            Ok(value) => answer::typed(handler(value), |kind, typed| request.answer(kind, typed)),
            Err(error) => request.reject(&error),
        })
    }

    /// Stops offering `service`. Calls that are waiting go to another instance, or fail unstarted.
    /// One-way requests that had been sent still run, since their senders may have gone.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if this endpoint does not offer it.
    pub fn withdraw(&self, service: &str) -> Result<()> {
        let id = self.driver.pump()?.engine.server.services.withdraw_by_name(service)?;
        // Without a supervisor, callers find out when their requests come back.
        _ = driver::change(self, Change::Withdraw { id });
        self.drop_withdrawn()
    }

    /// Drops the handlers of withdrawn services, once nothing can be waiting for them.
    pub(super) fn drop_withdrawn(&self) -> Result<()> {
        let withdrawn = Pump::remove_withdrawn(&mut *self.driver.pump()?);
        for id in withdrawn {
            let _handler = self.driver.handlers.borrow_mut().services[services::index(id)].take();
        }
        Ok(())
    }

    /// Turns a token of this endpoint's back into a request, with an empty body, whose methods can
    /// wait on the endpoint's own thread. Dropping that fails the call, unless it is deferred again.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) for another endpoint's token, whose call then fails.
    pub fn resume(&self, token: Token) -> Result<Request<'_>> {
        if !Arc::ptr_eq(&token.exchange().facts.hub, &self.driver.pump()?.engine.hub) {
            return Err(Error::invalid("the token is another endpoint's"));
        }
        Ok(Request::resumed(self, token))
    }

    /// Checks that the bus's rules, as they are now, let `peer` do `action` with `name`. This is
    /// for a service that acts on its callers' behalf.
    ///
    /// # Errors
    /// [`Denied`](crate::ErrorKind::Denied) if they do not, and
    /// [`Invalid`](crate::ErrorKind::Invalid) for a malformed name.
    pub fn check_access(&self, peer: &Peer, action: Action, name: &str) -> Result<()> {
        name::check("given", name)?;
        self.driver.read(|engine| engine.net.control.policy.may(peer, action, name))
    }

    /// Sets what runs when a handler passes its service's `time_limit`: on another thread, while
    /// the handler is still stuck, with the service's name and a token to answer in its place.
    ///
    /// If the hook returns without answering, or takes more than a second, the caller gets
    /// [`TimedOut`](crate::ErrorKind::TimedOut). The supervisor may then kill the process, if it
    /// manages it.
    pub fn on_time_limit(&self, hook: impl Fn(&str, Token) + Send + Sync + 'static) -> Result<()> {
        let hook = Arc::new(move |overdue: Arc<Exchange>| {
            hook(&overdue.facts.service, Token::spare(overdue.clone()));
        });
        self.driver.pump()?.engine.server.watchdog.set_hook(hook);
        Ok(())
    }
}
