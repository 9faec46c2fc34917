//! Tuxedo's /Q. A bus has one space of queues, so the name of the space is not used.

use std::ffi::{c_char, c_int, c_long};
use std::time::{Duration, Instant};

use ringbus::queue::Source;
use ringbus::{ErrorKind, Message};

use super::control::*;
use super::taking::{NAME, queue_for, take};
use crate::abi::*;
use crate::args::{Out, Text, allow};
use crate::error::{Fault, Result, entry, fault, require};
use crate::outcome::refused;
use crate::session;
use crate::thread_headers;
use crate::transactions::demarcation;
use crate::typed::{Incoming, Outgoing};

fn update(control: Out<Control>, change: impl FnOnce(&mut Control)) {
    if let Some(mut changed) = control.get_optional() {
        change(&mut changed);
        control.set(changed);
    }
}

fn diagnose(control: Out<Control>, diagnostic: c_long, cause: impl ToString) -> Fault {
    update(control, |control| control.diagnostic = diagnostic);
    fault(TPEDIAGNOSTIC, cause.to_string())
}

/// The error for what the queue, or the bus on its behalf, has refused.
fn refusal(control: Out<Control>, error: ringbus::Error) -> Fault {
    let diagnostic = match error.kind() {
        ErrorKind::NoService => QMEBADQUEUE,
        ErrorKind::Limit => QMENOSPACE,
        ErrorKind::System => QMEOS,
        ErrorKind::Invalid => QMEINVAL,
        ErrorKind::Aborted if demarcation::is_inside() && !session::is_too_late() => QMEABORTED,
        // Its service is too old for the request.
        ErrorKind::Protocol | ErrorKind::WrongType => QMERELEASE,
        _ => return refused(error),
    };
    diagnose(control, diagnostic, error)
}

fn queue_name<'a>(space: Text<'_>, queue: Text<'a>) -> Result<&'a str> {
    require(space.prefix(0).is_some(), TPEINVAL, "the queue space is NULL")?;
    queue.name("queue", NAME)
}

#[unsafe(no_mangle)]
extern "C" fn tpenqueue(
    space: Text<'_>,
    queue: Text<'_>,
    control: Out<Control>,
    data: *mut c_char,
    len: c_long,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOTRAN)?;
        let (name, outgoing) = (queue_name(space, queue)?, Outgoing::of(data, len)?);
        let given = control.get_optional();
        let storing = given.as_ref().map(Control::storing).transpose();
        let Storing { headers, delay } =
            storing.map_err(|cause| diagnose(control, QMEINVAL, cause))?.unwrap_or_default();
        let session = session::attached()?;
        // A signal would leave it unknown whether the message is stored.
        let deadline = Instant::now().checked_add(session.exchange(flags | TPSIGRSTRT)?.timeout);
        let message = outgoing.message().code(given.map_or(0, |it| it.urcode));
        let message = headers.iter().fold(message, |all, (name, value)| all.header(name, value));
        let message = deadline.into_iter().fold(message, Message::deadline);
        let queue = queue_for(&session, name, flags);
        let id = match delay {
            Duration::ZERO => queue.enqueue(message),
            delay => queue.enqueue_after(delay, message),
        };
        let id = id.map_err(|error| refusal(control, error))?;
        update(control, |control| (control.msgid, control.diagnostic) = (message_id(name, id), 0));
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpdequeue(
    space: Text<'_>,
    queue: Text<'_>,
    control: Out<Control>,
    data: Out<*mut c_char>,
    len: Out<c_long>,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOTRAN | TPNOCHANGE)?;
        let (name, into) = (queue_name(space, queue)?, Incoming::to(data, len, flags)?);
        let given = control.get_optional();
        let source = given.map_or(Ok(Source::Messages), |given| given.source(name));
        let source = source.map_err(|(diagnostic, cause)| diagnose(control, diagnostic, cause))?;
        let has = |flag| given.is_some_and(|given| given.flags & flag != 0);
        let (session, flags) =
            (session::attached()?, flags | if has(TPQPEEK) { TPNOTRAN } else { 0 });
        let timeout = Some(session.exchange(flags)?.timeout).filter(|_| has(TPQWAIT));
        let held =
            queue_for(&session, name, flags).dequeue_from(&source, timeout.unwrap_or_default());
        let held = held.map_err(|error| refusal(control, error))?.ok_or_else(|| match timeout {
            Some(_) => session::timed_out(),
            None => diagnose(control, QMENOMSG, "the queue has no such message"),
        })?;
        session.endpoint.set_interruptible(false);
        let (msgid, body) = (message_id(name, held.envelope().id), held.body().clone());
        if has(TPQPEEK) {
            let delivered = into.deliver(&body);
            _ = held.release();
            delivered?;
            thread_headers::note(&body);
        } else {
            take(held, into, session.joined(flags))?;
        }
        update(control, |control| {
            control.describe(msgid, &body);
            control.diagnostic = 0;
        });
        Ok(0)
    })
}
