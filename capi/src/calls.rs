//! Requests and their replies.

use std::ffi::{c_char, c_int, c_long};

use ringbus::transaction::Context;
use ringbus::{Call, ErrorKind, Message, Reply};

use crate::abi::*;
use crate::args::{Out, Text, allow};
use crate::error::{Result, entry, fault, note_reply, require};
use crate::outcome::{Answer, answer, kept, unsent};
use crate::server::services;
use crate::session::descriptors::{self, Open};
use crate::session::{self, Session, Wait};
use crate::typed::{Incoming, Outgoing, Usual};
use crate::unsolicited;

#[inline(never)]
fn deliver((reply, verdict): Answer, into: Incoming, transaction: Option<Context>) -> Result<()> {
    kept(into.deliver(reply.body()), || transaction).and(verdict)
}

fn begin(session: &Session, service: &str, request: Message<'_>, wait: Wait) -> Result<Call> {
    match wait.blocks {
        true => session.endpoint.try_begin_for(service, request, wait.timeout),
        false => session.endpoint.try_begin(service, request),
    }
    .map_err(unsent)
}

#[inline(never)]
pub fn call(service: &str, request: Message<'_>, flags: c_long) -> Result<Answer> {
    let session = session::attached()?;
    let (wait, endpoint) = (session.exchange(flags)?, &session.endpoint);
    let request = session.request(request, flags);
    if wait.blocks {
        return conclude(&session, endpoint.call_or_cancel(service, request, wait.timeout));
    }
    let call = begin(&session, service, request, wait)?;
    let outcome = endpoint.wait_timeout(call, wait.timeout);
    _ = endpoint.cancel(call);
    conclude(&session, outcome)
}

#[inline(never)]
fn conclude(session: &Session, outcome: ringbus::Result<Option<Reply>>) -> Result<Answer> {
    let outcome = outcome.transpose().ok_or_else(session::timed_out)?;
    unsolicited::dip_in(session);
    answer(outcome)
}

/// `tpcall` with any buffer and any flags, in a transaction or not.
#[inline(never)]
fn call_any(
    service: &str,
    (data, len): (*mut c_char, c_long),
    into: Incoming,
    flags: c_long,
) -> Result<()> {
    let answer = call(service, Outgoing::of(data, len)?.message(), flags)?;
    deliver(answer, into, session::current().and_then(|session| session.joined(flags)))
}

#[unsafe(no_mangle)]
extern "C" fn tpcall(
    service: Text<'_>,
    data: *mut c_char,
    len: c_long,
    reply: Out<*mut c_char>,
    reply_len: Out<c_long>,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOTRAN | TPNOCHANGE)?;
        let (service, into) = (service.service()?, Incoming::to(reply, reply_len, flags)?);
        let session = session::current().filter(|session| !session.transactions.is_current());
        let (0, Some(request), Some(session)) = (flags & TPNOBLOCK, Usual::of(data, len), session)
        else {
            return call_any(service, (data, len), into, flags).map(|()| 0);
        };
        let timeout = session.wait(flags).timeout;
        let outcome = request.send(
            #[inline(always)]
            |request| session.endpoint.call_or_cancel(service, request, timeout),
        );
        match &outcome {
            Ok(Some(reply)) if !session.unsolicited.is_handling() => {
                note_reply(reply);
                into.deliver(reply.body()).map(|()| 0)
            }
            _ => deliver(conclude(&session, outcome)?, into, None).map(|()| 0),
        }
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpacall(service: Text<'_>, data: *mut c_char, len: c_long, flags: c_long) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOTRAN | TPNOREPLY)?;
        let (service, request) = (service.service()?, Outgoing::of(data, len)?);
        let session = session::attached()?;
        services::expect(&session, service)?;
        const DETACHED: c_long = TPNOTRAN | TPNOREPLY | TPNOBLOCK;
        let wait = match flags & DETACHED {
            DETACHED => session.wait(flags),
            _ => session.exchange(flags)?,
        };
        let transaction = session.joined(flags);
        if flags & TPNOREPLY == 0 {
            let call = begin(&session, service, session.request(request.message(), flags), wait)?;
            return Ok(session.descriptors.add(Open::Call(call), transaction));
        }
        require(transaction.is_none(), TPEINVAL, "in a transaction, TPNOREPLY needs TPNOTRAN")?;
        match wait.blocks {
            true => session.endpoint.send_timeout(service, request.message(), wait.timeout),
            false => session.endpoint.try_send(service, request.message()),
        }
        .map_or_else(|error| Err(unsent(error)), |()| Ok(0))
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpgetrply(
    cd: Out<c_int>,
    data: Out<*mut c_char>,
    len: Out<c_long>,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        let any = flags & TPGETANY != 0;
        if any {
            cd.set(0);
        }
        allow(flags, WAITING | TPGETANY | TPNOCHANGE)?;
        let (wanted, into) = (cd.get()?, Incoming::to(data, len, flags)?);
        let session = session::attached()?;
        let (wait, endpoint) = (session.wait(flags), &session.endpoint);
        let found = if any {
            session.exchange(flags)?;
            let can_come = session.descriptors.has_calls() || !wait.blocks;
            require(can_come, TPEBADDESC, "no reply is outstanding")?;
            endpoint.wait_any_timeout(wait.limit())?
        } else {
            let Open::Call(call) = session.descriptors.get(wanted)? else {
                return Err(descriptors::bad());
            };
            let is_late =
                || session.transactions.is_current() && session.transactions.has_timed_out();
            let outcome =
                if is_late() { Ok(None) } else { endpoint.wait_timeout(call, wait.limit()) };
            match outcome {
                Err(error) if error.kind() == ErrorKind::Interrupted => return Err(error.into()),
                Ok(None) if is_late() => {
                    session.descriptors.give_up(endpoint, wanted);
                    return Err(session::timed_out());
                }
                outcome => outcome.transpose().map(|outcome| (call, outcome)),
            }
        };
        let (call, outcome) = found.ok_or_else(|| wait.in_vain())?;
        let (replied, transaction) = session.descriptors.remove_call(call);
        unsolicited::dip_in(&session);
        cd.set(replied);
        deliver(answer(outcome)?, into, transaction).map(|()| 0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpcancel(cd: c_int) -> c_int {
    entry(-1, || {
        let session = session::current().ok_or_else(descriptors::bad)?;
        match session.descriptors.get(cd)? {
            Open::Talk(_) => return Err(descriptors::bad()),
            _ if session.descriptors.transaction(cd).is_some() => {
                return Err(fault(TPETRAN, "a call in a transaction cannot be cancelled"));
            }
            Open::Call(call) => _ = session.endpoint.cancel(call)?,
            Open::Stream(_) => {}
        }
        session.descriptors.remove(cd);
        Ok(0)
    })
}
