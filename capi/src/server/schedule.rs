//! A server's main loop, be it the library's or a UCS program's own, and the way out of it.

use std::ffi::c_int;
use std::os::fd::{BorrowedFd, RawFd};
use std::time::{Duration, Instant};

use ringbus::{Body, ErrorKind, Interest, Reply};

use super::{context, frame, process, tokens};
use crate::abi::*;
use crate::error::{Result, entry, fault, log, require};
use crate::outcome::answer;
use crate::session::Session;
use crate::session::serving::{Scheduler, Server, Stage};
use crate::typed;

const UCS_TMAX_MSG: c_int = 1;
const UCS_USER_MSG: c_int = 2;
/// How often a server that is draining looks whether other threads have answered its last calls.
const DRAIN_STEP: Duration = Duration::from_millis(50);
/// The replies that one pass hands over, so that a callback that calls again starves no service.
const REPLY_BUDGET: usize = 64;

/// Gives the callback the replies that have come, and says whether there were any.
fn hand_over(session: &Session, scheduler: &Scheduler) -> Result<bool> {
    for count in 0..REPLY_BUDGET {
        let callback = scheduler.callback.get().filter(|_| session.descriptors.has_calls());
        let Some(callback) = callback else { return Ok(count > 0) };
        let Some((call, outcome)) = session.endpoint.try_wait_any()? else {
            return Ok(count > 0);
        };
        give(callback, session.descriptors.remove_call(call).0, outcome);
    }
    Ok(true)
}

/// The engine's loop makes no passes, so there each reply for the callback is booked ahead.
#[inline(always)]
pub fn book_replies(session: &Session, scheduler: &Scheduler) {
    if scheduler.takes_replies() && scheduler.is_plain.get() {
        book(session);
    }
}

#[inline(never)]
fn book(session: &Session) {
    for (call, cd) in session.descriptors.take_calls() {
        _ = session.endpoint.on_reply(call, move |_, outcome| booked(cd, outcome));
    }
}

fn booked(cd: c_int, outcome: ringbus::Result<Reply>) {
    _ = process::with(|session, server| {
        if let Some(callback) = server.scheduler.callback.get() {
            give(callback, cd, outcome);
        }
        book_replies(session, &server.scheduler);
        Ok(())
    });
}

fn give(callback: ReplyHandler, cd: c_int, outcome: ringbus::Result<Reply>) {
    let run = |body: Option<&Body>, errcode, data, len| {
        let urcode = body.map_or(0, Body::code) as _;
        let mut info = ReplyInfo { urcode, errcode, msgtype: 0, cd, len: len as c_int, data };
        // SAFETY: the program gave this function for this argument.
        frame::call_back(body, || unsafe { callback(&mut info) });
    };
    let handed = answer(outcome).and_then(|(reply, verdict)| {
        let errcode = verdict.err().map_or(0, |fault| fault.code());
        typed::lend(reply.body(), |data, len| run(Some(reply.body()), errcode, data, len))
    });
    handed.unwrap_or_else(|fault| run(None, fault.code(), std::ptr::null_mut(), 0));
}

/// Whether the code that is running is a server's main loop.
pub fn is_possible(session: &Session) -> bool {
    let serving = session.server.as_ref().is_some_and(|own| own.stage.get() == Stage::Serving);
    serving && frame::current().is_err() && !frame::is_in_callback()
}

/// Finishes the calls that have been accepted, runs `tpsvrdone`, and gives the exit status.
pub fn end(session: &Session, server: &Server) -> c_int {
    // Only the main loop would have relayed these.
    context::cancel_all();
    // A branch of its own transaction would keep the drain waiting.
    session.transactions.abandon(&session.endpoint);
    server.scheduler.begin_draining();
    loop {
        match session.endpoint.drain(server.scheduler.time_to_drain()) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => log(error),
            Ok(()) => {}
        }
        break;
    }
    server.stage.set(Stage::Ending);
    // SAFETY: the program's function, which takes nothing.
    unsafe { (server.done)() };
    server.status.get()
}

/// Ends the server from within its main loop, which has no other way out.
pub fn exit(session: &Session, server: &Server) -> ! {
    let status = end(session, server);
    // SAFETY: the session is not borrowed, so the program's exit handlers can make calls.
    unsafe { libc::exit(status) }
}

/// One pass, which says what it found, or ends the process if it is time to.
fn pass(session: &Session, server: &Server, mut limit: Duration) -> Result<Option<c_int>> {
    let (scheduler, endpoint) = (&server.scheduler, &session.endpoint);
    let handed = hand_over(session, scheduler)?;
    if scheduler.draining_since.get().is_some() {
        // Only now, so that the program has had a turn to act on what the last pass found.
        if !tokens::any_wanted() || scheduler.time_to_drain().is_zero() {
            exit(session, server);
        }
        limit = limit.min(DRAIN_STEP);
    }
    endpoint.set_interruptible(false);
    let limit = if handed { Duration::ZERO } else { limit };
    let turn = endpoint.turn_for(scheduler.takes_replies(), false, limit)?;
    let handed = handed | hand_over(session, scheduler)?;
    if turn.is_stopping() && scheduler.draining_since.get().is_none() {
        scheduler.begin_draining();
        if !tokens::any_wanted() {
            exit(session, server);
        }
        // Saved contexts need the program's loop, so this takes no more requests and carries on.
        _ = endpoint.drain(Duration::ZERO);
    }
    turn.ready().clone_into(&mut scheduler.ready.borrow_mut());
    Ok(match turn.ready() {
        [] => (handed || turn.served() > 0).then_some(UCS_TMAX_MSG),
        _ => Some(UCS_USER_MSG),
    })
}

/// Runs passes until one finds something, or for `time`.
pub fn wait(session: &Session, time: Duration) -> Result<Option<c_int>> {
    let server = session.server.as_ref().filter(|_| is_possible(session));
    let server = server.ok_or_else(|| fault(TPEPROTO, "this call is for usermain only"))?;
    let (due, mut left) = (Instant::now().checked_add(time), time);
    loop {
        let found = pass(session, server, left)?;
        left = due.map_or(left, |due| due.saturating_duration_since(Instant::now()));
        if found.is_some() || left.is_zero() {
            return Ok(found);
        }
    }
}

/// The `usermain` of a program that has none.
#[unsafe(no_mangle)]
extern "C" fn rb_server_serve() -> c_int {
    entry(-1, || {
        process::with(|session, server| {
            server.scheduler.is_plain.set(true);
            book_replies(session, &server.scheduler);
            match session.endpoint.run() {
                // Calls that are left after the drain are reported as the server ends.
                Err(error) if error.kind() != ErrorKind::TimedOut => {
                    log(format_args!("cannot serve: {error}"));
                    server.status.set(1);
                }
                _ => {}
            }
            Ok(0)
        })
    })
}

fn schedule(time: c_int, unit: fn(u64) -> Duration) -> c_int {
    entry(-1, || {
        let time = match time {
            -1 => Duration::ZERO,
            0 => Duration::MAX,
            1.. => unit(time as u64),
            _ => return Err(fault(TPEINVAL, "the timeout must be -1 or more")),
        };
        let found = process::with(|session, _| wait(session, time))?;
        found.ok_or_else(|| fault(TPETIME, "nothing came in that time"))
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpschedule(seconds: c_int) -> c_int {
    schedule(seconds, Duration::from_secs)
}

#[unsafe(no_mangle)]
extern "C" fn tpuschedule(microseconds: c_int) -> c_int {
    schedule(microseconds, Duration::from_micros)
}

fn borrow<'a>(fd: RawFd) -> Result<BorrowedFd<'a>> {
    require(fd >= 0, TPEOS, "the descriptor is negative")?;
    // SAFETY: it is only handed to epoll, which refuses one that is not open.
    Ok(unsafe { BorrowedFd::borrow_raw(fd) })
}

#[unsafe(no_mangle)]
extern "C" fn tpsetfd(fd: c_int) -> c_int {
    entry(-1, || {
        process::with(|session, _| {
            let watched = session.endpoint.watch(borrow(fd)?, Interest::Read);
            watched.map(|()| 1).map_err(|error| fault(TPEOS, error.to_string()))
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpclrfd(fd: c_int) -> c_int {
    entry(-1, || {
        process::with(|session, server| {
            // As with FD_CLR, it need not have been set.
            _ = session.endpoint.unwatch(borrow(fd)?);
            server.scheduler.ready.borrow_mut().retain(|&ready| ready != fd);
            Ok(1)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpissetfd(fd: c_int) -> c_int {
    entry(-1, || {
        process::with(|_, server| {
            borrow(fd).map(|_| server.scheduler.ready.borrow().contains(&fd).into())
        })
    })
}

fn set_callback(callback: Option<ReplyHandler>) -> Result<c_int> {
    process::with(|_, server| Ok(server.scheduler.callback.replace(callback))).map(|_| 1)
}

#[unsafe(no_mangle)]
extern "C" fn tpregcb(callback: Option<ReplyHandler>) -> c_int {
    entry(-1, || {
        require(callback.is_some(), TPEINVAL, "the callback is NULL")?;
        set_callback(callback)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpunregcb() -> c_int {
    entry(-1, || set_callback(None))
}
