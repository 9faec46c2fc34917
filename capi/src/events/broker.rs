//! `TMUSREVT`, a server that keeps subscriptions for services and queues after their makers have
//! gone. A failure's code is the `tperrno` for it.

use std::collections::BTreeMap;
use std::ffi::c_long;

use ringbus::{ClientId, Endpoint, Message, Request, Typed};

use crate::abi::*;
use crate::error::{Fault, Result, fault, require};
use crate::outcome::refused;
use crate::relay::{self, Relay, Terms};
use crate::session::{Session, Wait};

const SERVICE: &str = "TMUSREVT";
/// Its numbers start here, above any that a thread gives to its own subscriptions.
pub const FIRST_NUMBER: c_long = 1 << 30;
const MAX_SUBSCRIPTIONS: usize = 1024;

#[derive(Default)]
struct Broker {
    /// Each with its maker and that one's user.
    relays: BTreeMap<c_long, (Relay, ClientId, u32)>,
    made: c_long,
}

impl Broker {
    fn subscribe(&mut self, request: &Request<'_>) -> Result<c_long> {
        let (terms, caller) = (request.body().decode::<Terms>()?, request.caller());
        relay::check_target(request.endpoint(), caller, &terms.target)?;
        terms.check_unique(self.relays.values().map(|(relay, ..)| relay))?;
        require(self.relays.len() < MAX_SUBSCRIPTIONS, TPELIMIT, "there are 1,024 subscriptions")?;
        let (relay, number) =
            (Relay::start(terms, Some(caller.clone()))?, FIRST_NUMBER + self.made);
        self.relays.insert(number, (relay, caller.id(), caller.uid()));
        self.made += 1;
        Ok(number)
    }

    /// Gives how many have ended.
    fn unsubscribe(&mut self, request: &Request<'_>) -> Result<c_long> {
        let (wanted, caller) = (request.body().decode::<i64>()?, request.caller());
        let before = self.relays.len();
        self.relays.retain(|&number, (relay, maker, uid)| match wanted {
            -1 => *maker != caller.id() || relay.terms.is_persistent,
            _ => number != wanted || ![*uid, 0].contains(&caller.uid()),
        });
        let ended = before - self.relays.len();
        require(ended > 0 || wanted == -1, TPEINVAL, "this user has no such subscription")?;
        Ok(ended as c_long)
    }
}

pub fn serve(endpoint: &Endpoint) -> ringbus::Result<()> {
    let mut broker = Broker::default();
    endpoint.advertise(SERVICE, move |request| {
        broker.relays.retain(|_, (relay, ..)| relay.is_running());
        let result = match request.body().label() {
            Terms::NAME => broker.subscribe(request),
            _ => broker.unsubscribe(request),
        };
        match result {
            Ok(number) => request.reply(Message::default().code(number)),
            Err(fault) => {
                request.fail(Message::default().code(fault.code().into()).reason(fault.cause()))
            }
        }
    })?;
    endpoint.run()
}

/// Asks the broker, and gives `None` if the bus has none.
pub fn ask(session: &Session, request: &impl Typed, wait: Wait) -> Result<Option<c_long>> {
    if !session.endpoint.is_offered(SERVICE)? {
        return Ok(None);
    }
    let failure = |error: ringbus::Error| -> Fault {
        match error.reply() {
            Some(reply) => fault(reply.code() as _, reply.reason().unwrap_or_default().to_owned()),
            None => refused(error),
        }
    };
    let request = Message::encode(request)?.outside_transaction();
    let reply = session.endpoint.call_timeout(SERVICE, request, wait.timeout);
    reply.map(|reply| Some(reply.code())).map_err(failure)
}
