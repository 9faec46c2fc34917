//! Subscriptions in Tuxedo's form, which name their events by a regular expression.

use std::ffi::{c_int, c_long};

use ringbus::Subscribe;

use super::broker;
use crate::abi::*;
use crate::args::{self, Text, allow, field};
use crate::error::{Result, entry, fault, note_code, require};
use crate::queues::control::{Control, Storing};
use crate::relay::{Relay, Target, Terms};
use crate::selection::Selection;
use crate::server::services;
use crate::session;

const TPEVSERVICE: c_long = 1;
const TPEVQUEUE: c_long = 2;
const TPEVTRAN: c_long = 4;
const TPEVPERSIST: c_long = 8;

/// Tuxedo's `TPEVCTL`. Programs set only the members that its flags call for.
#[repr(C)]
struct Destination {
    flags: c_long,
    name1: [u8; SERVICE_NAME],
    name2: [u8; SERVICE_NAME],
    qctl: Control,
}

impl Destination {
    fn target(&self) -> Result<Target> {
        let cause = "TPEVTRAN: an event is never part of its poster's transaction";
        require(self.flags & TPEVTRAN == 0, TPEINVAL, cause)?;
        let name = |what, bytes| args::name(what, field(bytes), SERVICE_NAME).map(String::from);
        match self.flags & !TPEVPERSIST {
            TPEVSERVICE => name("service", &self.name1).map(Target::Service),
            TPEVQUEUE => {
                let Storing { headers, delay } =
                    self.qctl.storing().map_err(|cause| fault(TPEINVAL, cause))?;
                let headers = headers.view().as_str().into();
                Ok(Target::Queue { name: name("queue", &self.name2)?, headers, delay })
            }
            _ => Err(fault(TPEINVAL, "TPEVCTL's flags must have TPEVSERVICE or TPEVQUEUE")),
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_tuxedo_tpsubscribe(
    expression: Text<'_>,
    filter: Text<'_>,
    destination: Option<&Destination>,
    flags: c_long,
) -> c_long {
    entry(-1, || {
        allow(flags, WAITING)?;
        let expression = expression.name("event", EXPRESSION)?;
        let filter = str::from_utf8(filter.prefix(usize::MAX).unwrap_or_default())
            .map_err(|_| fault(TPEINVAL, "the filter is not UTF-8"))?;
        let (selection, session) = (Selection::new(expression, filter)?, session::attached()?);
        let (wait, subscriptions) = (session.wait(flags | TPSIGRSTRT), &session.subscriptions);
        let Some(destination) = destination else {
            require(session.server.is_none(), TPEPROTO, "a server must give a TPEVCTL")?;
            let key = (expression.to_owned(), filter.to_owned());
            require(!subscriptions.has(&key), TPEMATCH, "the same subscription exists already")?;
            let terms = Subscribe::to(&selection.pattern);
            let subscribe = || session.endpoint.subscribe(terms.clone());
            let active = (!session.unsolicited.is_ignoring()).then(subscribe).transpose()?;
            return Ok(subscriptions.add(terms, active, Some((key, selection))));
        };
        let terms = Terms {
            expression: expression.into(),
            filter: filter.into(),
            target: destination.target()?,
            is_persistent: destination.flags & TPEVPERSIST != 0,
        };
        if let Target::Service(service) = &terms.target {
            services::expect(&session, service)?;
        }
        if let Some(number) = broker::ask(&session, &terms, wait)? {
            return Ok(number);
        }
        terms.check_unique(subscriptions.relays.borrow().values())?;
        Ok(subscriptions.add_relay(Relay::start(terms, None)?))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_tuxedo_tpunsubscribe(number: c_long, flags: c_long) -> c_int {
    entry(-1, || {
        allow(flags, WAITING)?;
        let session = session::attached()?;
        let (wait, subscriptions) = (session.wait(flags | TPSIGRSTRT), &session.subscriptions);
        let remove = |number| subscriptions.remove(&session.endpoint, number).map(|()| 1);
        let ended = match number {
            -1 => {
                let own =
                    subscriptions.transient().into_iter().map(remove).sum::<Result<c_long>>()?;
                own + broker::ask(&session, &number, wait)?.unwrap_or(0)
            }
            broker::FIRST_NUMBER.. => broker::ask(&session, &number, wait)?
                .ok_or_else(|| fault(TPEINVAL, "the subscription has ended with TMUSREVT"))?,
            _ => remove(number)?,
        };
        note_code(ended);
        Ok(1)
    })
}
