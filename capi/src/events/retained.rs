//! Subscriptions that begin with the last values that the bus has kept.

use std::ffi::{c_int, c_long};

use ringbus::Subscribe;

use crate::abi::*;
use crate::args::{Text, allow};
use crate::error::entry;
use crate::outcome::refused;
use crate::session;

#[unsafe(no_mangle)]
extern "C" fn ringbus_subscribe_retained(pattern: Text<'_>, flags: c_long) -> c_long {
    entry(-1, || {
        allow(flags, TPNOTIME | TPSIGRSTRT)?;
        let terms = Subscribe::to(pattern.name("event", EXPRESSION)?).retained();
        let session = session::attached()?;
        let is_ignoring = session.as_client()?.unsolicited.is_ignoring();
        session.endpoint.set_interruptible(false);
        let subscribe = || session.endpoint.subscribe(terms.clone()).map_err(refused);
        let active = (!is_ignoring).then(subscribe).transpose()?;
        Ok(session.subscriptions.add(terms, active, None))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_is_retained() -> c_int {
    entry(-1, || Ok(session::attached()?.unsolicited.was_retained.get().into()))
}
