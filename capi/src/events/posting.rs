//! Posting an event.

use std::ffi::{c_char, c_int, c_long};

use ringbus::Delivery;

use crate::abi::*;
use crate::args::{Text, allow};
use crate::error::{Result, entry, note_code, require};
use crate::outcome::refused;
use crate::session;
use crate::typed::Outgoing;

/// The name of one event, which fits a field of `size` bytes.
pub fn event_name(name: Text<'_>, size: usize) -> Result<&str> {
    let name = name.name("event", size)?;
    let is_plain = !name.split('.').any(|part| matches!(part, "" | "*" | ">"));
    require(is_plain, TPEINVAL, "the event name has a wildcard or an empty part").map(|()| name)
}

fn post(event: &str, data: *mut c_char, len: c_long, flags: c_long) -> Result<Delivery> {
    // A poster never waits for its subscribers to act, which is what TPNOREPLY asks.
    allow(flags, WAITING | TPNOTRAN | TPNOREPLY)?;
    let (body, session) = (Outgoing::with_length(data, len)?, session::attached()?);
    let wait = session.exchange(flags | TPSIGRSTRT)?;
    match wait.blocks {
        true => session.endpoint.post_timeout(event, body.message(), wait.timeout),
        false => session.endpoint.try_post(event, body.message()),
    }
    .map_err(refused)
}

#[unsafe(no_mangle)]
extern "C" fn tppost(event: Text<'_>, data: *mut c_char, len: c_long, flags: c_long) -> c_int {
    entry(-1, || post(event_name(event, EVENT_NAME)?, data, len, flags).map(|_| 1))
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_tuxedo_tppost(
    event: Text<'_>,
    data: *mut c_char,
    len: c_long,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        let delivery = post(event_name(event, EXPRESSION)?, data, len, flags)?;
        note_code(if flags & TPNOREPLY == 0 { delivery.reached() as i64 } else { 0 });
        Ok(1)
    })
}
