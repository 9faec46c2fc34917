//! Tmax's RQ.

use std::ffi::{c_char, c_int, c_long};
use std::time::Instant;

use ringbus::ErrorKind;
use ringbus::queue::{OnReply, Source};

use super::taking::{NAME, queue_for, take};
use crate::abi::*;
use crate::args::{Out, Text, allow};
use crate::error::{Result, entry, fault};
use crate::outcome::refused;
use crate::session;
use crate::typed::{Incoming, Outgoing};

/// The service that `svc` names, unless it is NULL or empty.
fn target(service: Text<'_>) -> Result<Option<&str>> {
    service.prefix(1).filter(|first| !first.is_empty()).map(|_| service.service()).transpose()
}

#[unsafe(no_mangle)]
extern "C" fn tpenq(
    queue: Text<'_>,
    service: Text<'_>,
    data: *mut c_char,
    len: c_long,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING & !TPNOBLOCK | TPNOTRAN | TPNOREPLY)?;
        let (name, service) = (queue.name("queue", NAME)?, target(service)?);
        let (outgoing, session) = (Outgoing::with_length(data, len)?, session::attached()?);
        // A signal would leave it unknown whether the message is stored.
        let deadline = Instant::now().checked_add(session.exchange(flags | TPSIGRSTRT)?.timeout);
        let message = deadline.into_iter().fold(outgoing.message(), ringbus::Message::deadline);
        let queue = queue_for(&session, name, flags);
        let on_reply = if flags & TPNOREPLY == 0 { OnReply::Keep } else { OnReply::Discard };
        let stored = match service {
            Some(service) => queue.enqueue_call(service, message, on_reply),
            None => queue.enqueue(message),
        };
        stored.map(|_| 1).map_err(|error| match error.kind() {
            ErrorKind::Limit => fault(TPEQFULL, error.to_string()),
            _ => refused(error),
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpdeq(
    queue: Text<'_>,
    service: Text<'_>,
    data: Out<*mut c_char>,
    len: Out<c_long>,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOTRAN | TPNOCHANGE)?;
        let (name, service) = (queue.name("queue", NAME)?, target(service)?);
        let source = service.map_or(Source::Messages, |service| Source::Replies(service.into()));
        let (into, session) = (Incoming::to(data, len, flags)?, session::attached()?);
        let wait =
            session.exchange(if flags & TPBLOCK == 0 { flags | TPNOBLOCK } else { flags })?;
        let held = queue_for(&session, name, flags).dequeue_from(&source, wait.limit());
        let held = held.map_err(refused)?.ok_or_else(|| match flags & (TPBLOCK | TPNOBLOCK) {
            0 => fault(TPEMATCH, "the queue has no such message"),
            _ => wait.in_vain(),
        })?;
        session.endpoint.set_interruptible(false);
        take(held, into, session.joined(flags)).map(|()| 1)
    })
}
