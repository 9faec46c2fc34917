//! Subscriptions in Tmax's form, each for one event.

use std::ffi::{c_int, c_long};

use ringbus::queue::Queue;
use ringbus::{Subscribe, Subscription};

use super::posting::event_name;
use crate::abi::*;
use crate::args::{self, Text, allow, field};
use crate::error::{Result, entry, fault, require};
use crate::outcome::refused;
use crate::server::services;
use crate::session::{self, Session};

/// A server's subscription, which has `event` passed on to a service or a queue.
fn pass_on(session: &Session, event: &str, control: &EventControl) -> Result<Subscription> {
    require(control.ctl_flags | control.post_flags == 0, TPEINVAL, "TPEVCTL's flags must be 0")?;
    let (service, queue) = (field(&control.svc), field(&control.qname));
    require(service.is_empty() != queue.is_empty(), TPEINVAL, "give one of svc and qname")?;
    session.endpoint.set_interruptible(false);
    if !queue.is_empty() {
        let queue = Queue::new(&session.endpoint, args::name("queue", queue, QUEUE_NAME)?);
        return queue.store_events(event).map_err(refused);
    }
    let service = args::name("service", service, SERVICE_NAME)?;
    services::expect(session, service)?;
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
        allow(flags, TPNOTIME | TPSIGRSTRT)?;
        require(filter.prefix(0).is_none(), TPEINVAL, "the filter must be NULL")?;
        let (event, session) = (event_name(event, EVENT_NAME)?, session::attached()?);
        let active = match (control, &session.server) {
            (None, None) if session.unsolicited.is_ignoring() => None,
            (None, None) => Some(session.endpoint.subscribe(Subscribe::to(event))?),
            (Some(control), Some(_)) => Some(pass_on(&session, event, control)?),
            _ => {
                return Err(fault(TPEPROTO, "a server must give a TPEVCTL, and a client must not"));
            }
        };
        Ok(session.subscriptions.add(Subscribe::to(event), active, None))
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpunsubscribe(number: c_long, flags: c_long) -> c_int {
    entry(-1, || {
        allow(flags, TPNOTIME | TPSIGRSTRT)?;
        let session = session::attached()?;
        session.subscriptions.remove(&session.endpoint, number).map(|()| 1)
    })
}
