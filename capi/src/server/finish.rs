//! The ways in which a service routine ends. `c/service.c` makes the jump that follows.

use std::ffi::{c_char, c_int, c_long};

use ringbus::{ErrorKind, Message};

use super::frame::{self, Duty, Frame};
use super::{context, forwarding, process, schedule, tokens, transaction};
use crate::abi::*;
use crate::args::{Text, allow};
use crate::buffer::Buffer;
use crate::error::{Result, entry, fault, require};
use crate::session::serving::Server;
use crate::typed::{Outgoing, Usual};

const MAX_REASON: usize = 4096;

/// Ends the routine's part with `answer`, unless it has left something open.
#[inline(always)]
fn conclude(frame: &Frame<'_>, answer: impl FnOnce(Duty) -> Result<()>) {
    let duty = frame.duty.replace(Duty::Done);
    let left_open = frame.session.is_some_and(|session| {
        let Some(Server { scheduler, .. }) = &session.server else { return false };
        let left_open = session.descriptors.end_run(&session.endpoint, scheduler.takes_replies());
        schedule::book_replies(session, scheduler);
        left_open
    });
    let cause = "it ended with replies outstanding, or a conversation or a stream open";
    let is_passed = matches!(duty, Duty::Passed(_));
    let answered = require(is_passed || !left_open, TPESVCERR, cause).and_then(|()| answer(duty));
    if let Err(fault) = answered.and(transaction::settle(frame, false)) {
        frame.error.set(Some(fault));
        if let Duty::Own(token) = duty {
            _ = tokens::take(token);
        }
    }
}

/// A caller that has gone or given up is no fault of the service's.
#[inline(always)]
fn unless_unwanted(sent: ringbus::Result<()>) -> Result<()> {
    use ErrorKind::{Cancelled, PeerDied, TimedOut};
    match sent {
        Err(error) if !matches!(error.kind(), Cancelled | PeerDied | TimedOut) => Err(error.into()),
        _ => Ok(()),
    }
}

#[inline(never)]
fn reply(frame: &Frame<'_>, duty: Duty, success: bool, reply: Message<'_>) -> Result<()> {
    transaction::settle(frame, success)?;
    let reason = frame.reason.borrow();
    let reply = reply.reason(&reason);
    match (duty, frame.request) {
        (Duty::Direct, Some(request)) => {
            unless_unwanted(if success { request.reply(reply) } else { request.fail(reply) })
        }
        // The routine may have answered through the token already.
        (Duty::Own(token), _) => reply_through(token, success, reply),
        _ => Ok(()),
    }
}

fn reply_through(token: u64, success: bool, reply: Message<'_>) -> Result<()> {
    tokens::take(token).map_or(Ok(()), |held| unless_unwanted(held.answer(success, reply)))
}

/// The routine has come back, by a jump or not.
#[inline(always)]
pub fn returned(frame: &Frame<'_>) {
    if frame.duty.get() != Duty::Done {
        conclude(frame, |duty| match duty {
            _ if frame.may_return.get() => reply(frame, duty, true, Message::default()),
            Duty::Passed(_) => Ok(()),
            Duty::Own(token) if tokens::take(token).is_err() => Ok(()),
            _ => Err(fault(TPESVCERR, "it ended without tpreturn")),
        });
    }
}

/// Ends the current routine, frees `data`, and says where to jump to, if there is a routine.
#[inline(always)]
fn end(data: *mut c_char, answer: impl FnOnce(&Frame<'_>, Duty) -> Result<()>) -> Landing {
    entry(frame::current().ok().and_then(|frame| frame.landing.get()), || {
        let frame = frame::current()?;
        conclude(frame, |duty| answer(frame, duty));
        if let Some(buffer) = Buffer::at(data) {
            buffer.free();
        }
        Ok(frame.landing.get())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rb_return(
    result: c_int,
    code: c_long,
    data: *mut c_char,
    len: c_long,
    flags: c_long,
) -> Landing {
    end(data, |frame, duty| {
        if result == TPEXIT {
            process::rb_server_stop();
            _ = process::with(|_, server| Ok(server.status.replace(1)));
        }
        if matches!(duty, Duty::Passed(_)) {
            return Ok(());
        }
        allow(flags, 0)?;
        let success = result == TPSUCCESS;
        let in_turn = frame.cd.get() == 0 || frame.turn.is_mine.get() || !success && data.is_null();
        require(in_turn, TPESVCERR, "out of turn, it can only fail, and with no data")?;
        if let (Duty::Direct, Some(request), true) = (duty, frame.request, success && code == 0)
            && frame.reason.borrow().is_empty()
            && !transaction::is_involved(frame)
            && let Some(usual) = Usual::of(data, len)
        {
            return unless_unwanted(usual.send(
                #[inline(always)]
                |reply| request.reply(reply),
            ));
        }
        reply(frame, duty, success, Outgoing::of(data, len)?.message().code(code as _))
    })
}

/// Takes the routine out of its transaction. If the target is to run in another than the request
/// came with, this also makes the forward, and says so.
#[cold]
fn forward_across(
    frame: &Frame<'_>,
    duty: Duty,
    target: (&str, &Outgoing<'_>),
    leaves: bool,
) -> Result<bool> {
    let (Some(request), Some(session)) = (frame.request, frame.session) else { return Ok(false) };
    let is_called = request.transaction().is_some();
    if leaves && !is_called {
        return transaction::settle(frame, true).map(|()| false);
    }
    let automatic = transaction::leave(frame)?;
    if !leaves && automatic.is_none() {
        return Ok(false);
    }
    let token = match duty {
        Duty::Own(token) | Duty::Passed(token) => token,
        _ => frame::defer(request, true)?,
    };
    context::forget(token);
    forwarding::by_call(session, tokens::take(token)?, target, automatic).map(|()| true)
}

#[unsafe(no_mangle)]
extern "C" fn rb_forward(
    service: Text<'_>,
    data: *mut c_char,
    len: c_long,
    flags: c_long,
) -> Landing {
    end(data, |frame, duty| {
        allow(flags, TPNOREPLY | TPNOTRAN)?;
        let (service, request) = (service.service()?, Outgoing::of(data, len)?);
        if transaction::is_involved(frame)
            && forward_across(frame, duty, (service, &request), flags & TPNOTRAN != 0)?
        {
            return Ok(());
        }
        unless_unwanted(match (duty, frame.request) {
            (Duty::Direct, Some(own)) => {
                own.endpoint().set_interruptible(false);
                own.forward(service, request.message())
            }
            (Duty::Own(token) | Duty::Passed(token), _) => {
                context::forget(token);
                tokens::take(token)?.forward(service, request.message())
            }
            _ => Ok(()),
        })
    })
}

/// Has a plain return from the current routine count as a success.
#[unsafe(no_mangle)]
extern "C" fn rb_may_return() -> c_int {
    entry(-1, || frame::current().map(|frame| frame.may_return.set(true)).map(|()| 0))
}

/// Where a jump out of the code that is running would land, if that is a service routine.
#[unsafe(no_mangle)]
extern "C" fn rb_landing() -> Landing {
    frame::current().ok().filter(|_| process::is_server())?.landing.get()
}

/// A reason must be UTF-8, so other text is taken as ISO 8859-1, which loses no byte.
pub fn reason(text: Text<'_>) -> String {
    let bytes = text.prefix(MAX_REASON + 4).unwrap_or_default();
    let mut reason = match str::from_utf8(bytes) {
        Err(error) if error.valid_up_to() < MAX_REASON => {
            bytes.iter().map(|&b| b as char).collect()
        }
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    reason.truncate(reason.floor_char_boundary(MAX_REASON));
    reason
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_set_reason(text: Text<'_>) -> c_int {
    entry(-1, || frame::current().map(|frame| frame.reason.replace(reason(text))).map(|_| 0))
}
