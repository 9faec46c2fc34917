//! Posting events, and subscribing to them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::{c_char, c_int, c_long};

use ringbus::queue::Queue;
use ringbus::{Endpoint, Subscribe, Subscription};

use crate::abi::*;
use crate::args::{self, Text, allow, field};
use crate::error::{Fault, Result, entry, fault, require};
use crate::queues;
use crate::session::{self, Session};
use crate::typed::Outgoing;

#[derive(Default)]
pub struct Subscriptions {
    /// The event of each, and the subscription itself unless it is paused.
    all: RefCell<BTreeMap<c_long, (String, Option<Subscription>)>>,
    last: Cell<c_long>,
}

impl Subscriptions {
    /// A client that ignores events is not subscribed meanwhile, so that no poster waits for it.
    pub fn set_paused(&self, endpoint: &Endpoint, paused: bool) -> Result<()> {
        for (event, active) in self.all.borrow_mut().values_mut() {
            if paused {
                active.take().map_or(Ok(()), |active| endpoint.unsubscribe(active))?;
            } else if active.is_none() {
                *active = Some(endpoint.subscribe(Subscribe::to(&*event))?);
            }
        }
        Ok(())
    }
}

fn event_name(name: Text<'_>) -> Result<&str> {
    let name = name.name("event", EVENT_NAME)?;
    let is_plain = !name.split('.').any(|part| matches!(part, "" | "*" | ">"));
    require(is_plain, TPEINVAL, "the event name has a wildcard or an empty part").map(|()| name)
}

#[unsafe(no_mangle)]
extern "C" fn tppost(event: Text<'_>, data: *mut c_char, len: c_long, flags: c_long) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOTRAN)?;
        let (event, body) = (event_name(event)?, Outgoing::with_length(data, len)?);
        let session = session::attached()?;
        let wait = session.wait(flags | TPSIGRSTRT);
        let posted = match wait.blocks {
            true => session.endpoint.post_timeout(event, body.message(), wait.timeout),
            false => session.endpoint.try_post(event, body.message()),
        };
        posted.map(|_| 1).map_err(|error| Fault::from(error).recode(TPESVCERR, TPESYSTEM))
    })
}

/// A server's subscription, which has `event` passed on to a service or a queue.
fn pass_on(session: &Session, event: &str, control: &EventControl) -> Result<Subscription> {
    require(control.ctl_flags | control.post_flags == 0, TPEINVAL, "TPEVCTL's flags must be 0")?;
    let (service, queue) = (field(&control.svc), field(&control.qname));
    require(service.is_empty() != queue.is_empty(), TPEINVAL, "give one of svc and qname")?;
    session.endpoint.set_interruptible(false);
    if !queue.is_empty() {
        let queue = Queue::new(&session.endpoint, args::name("queue", queue, QUEUE_NAME)?);
        return queue.subscribe(event).map_err(queues::refused);
    }
    let service = args::name("service", service, SERVICE_NAME)?;
    session.server.iter().try_for_each(|server| server.expect(&session.endpoint, service))?;
    require(session.endpoint.is_offered(service)?, TPENOENT, "nothing offers the service")?;
    Ok(session.endpoint.subscribe(Subscribe::to(event).deliver_to(service))?)
}

#[unsafe(no_mangle)]
extern "C" fn tpsubscribe(
    event: Text<'_>,
    filter: Text<'_>,
    control: Option<&EventControl>,
    flags: c_long,
) -> c_long {
    entry(-1, || {
        allow(flags, TPNOTIME)?;
        require(filter.prefix(0).is_none(), TPEINVAL, "the filter must be NULL")?;
        let (event, session) = (event_name(event)?, session::attached()?);
        let active = match (control, &session.server) {
            (None, None) if session.unsolicited.is_ignoring() => None,
            (None, None) => Some(session.endpoint.subscribe(Subscribe::to(event))?),
            (Some(control), Some(_)) => Some(pass_on(&session, event, control)?),
            _ => {
                return Err(fault(TPEPROTO, "a server must give a TPEVCTL, and a client must not"));
            }
        };
        let Subscriptions { all, last } = &session.subscriptions;
        last.set(last.get() + 1);
        all.borrow_mut().insert(last.get(), (event.into(), active));
        Ok(last.get())
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpunsubscribe(number: c_long, flags: c_long) -> c_int {
    entry(-1, || {
        allow(flags, TPNOTIME)?;
        let session = session::attached()?;
        let removed = session.subscriptions.all.borrow_mut().remove(&number);
        let (_, active) =
            removed.ok_or_else(|| fault(TPEINVAL, "there is no such subscription"))?;
        active.map_or(Ok(()), |active| session.endpoint.unsubscribe(active))?;
        Ok(1)
    })
}
