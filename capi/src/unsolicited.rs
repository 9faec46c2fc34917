//! How a client takes notices and events.

use std::ffi::{c_char, c_int, c_long};
use std::time::{Duration, Instant};

use ringbus::{Filter, Notice, NoticeKind};

use crate::abi::*;
use crate::args::{Out, allow};
use crate::error::{Result, entry, fault, log, require};
use crate::server::{frame, schedule};
use crate::session::listening::{Mode, Unsolicited};
use crate::session::{self, Session};
use crate::thread_headers;
use crate::typed::{self, Incoming};

/// The turns that one dip takes at most, so that a flood cannot keep a call from returning.
const MAX_TURNS: usize = 256;
const NAP: Duration = Duration::from_millis(5);
const TPUNSOLERR: usize = usize::MAX;

pub fn choose(session: &Session, mode: Option<Mode>) -> Result<()> {
    session.unsolicited.mode.set(mode);
    apply(session)?;
    session.subscriptions.set_paused(&session.endpoint, session.unsolicited.is_ignoring())
}

fn apply(Session { unsolicited, endpoint, .. }: &Session) -> Result<()> {
    let has_asked = unsolicited.mode.get().is_some() || unsolicited.polled.get();
    if unsolicited.is_handling() && unsolicited.in_seen.get() {
        // The endpoint does not know that the handler is running, and must not run it again.
        endpoint.accept_notices()?;
    } else if unsolicited.is_handling() {
        endpoint.handle_notices(|_, notice| {
            if let Some(Session { unsolicited, subscriptions, .. }) = session::current().as_deref()
                && subscriptions.want(&notice)
            {
                let older = unsolicited.seen.take();
                older.iter().chain([&notice]).for_each(|notice| handle(unsolicited, notice));
            }
        })?;
    } else if has_asked && !unsolicited.is_ignoring() {
        endpoint.accept_notices()?;
    } else {
        unsolicited.seen.take();
        endpoint.ignore_notices()?;
    }
    Ok(())
}

fn handle(unsolicited: &Unsolicited, notice: &Notice) {
    let Some(handler) = unsolicited.handler.get() else { return };
    unsolicited.was_retained.set(notice.is_retained());
    // SAFETY: the program gave this function for these arguments.
    let run =
        |data, len| frame::call_back(Some(notice.body()), || unsafe { handler(data, len, 0) });
    if let Err(fault) = typed::lend(notice.body(), run) {
        log(format_args!("an unsolicited message has lost its data: {}", fault.cause()));
        run(std::ptr::null_mut(), 0);
    }
    unsolicited.handled.update(|count| count.wrapping_add(1));
}

/// Runs the handler for whatever has come.
#[inline(always)]
pub fn dip_in(session: &Session) {
    if session.unsolicited.is_handling() {
        handle_all(session);
    }
}

#[inline(never)]
fn handle_all(session: &Session) {
    let Session { unsolicited, endpoint, .. } = session;
    if !frame::is_in_callback() {
        if let Some(notice) = unsolicited.seen.take() {
            unsolicited.in_seen.set(true);
            _ = apply(session);
            handle(unsolicited, &notice);
            unsolicited.in_seen.set(false);
            _ = apply(session);
        }
        (0..MAX_TURNS).all(|_| endpoint.try_turn().is_ok_and(|turn| turn.served() > 0));
    }
}

/// Waits for a notice that `filter` picks out, and keeps the handler from taking it first.
fn take(session: &Session, filter: Filter, limit: Duration) -> Result<Option<Notice>> {
    let picked = |notice: &mut Notice| [Filter::Any, notice.kind().into()].contains(&filter);
    if let Some(seen) = session.unsolicited.seen.borrow_mut().take_if(picked) {
        return Ok(Some(seen));
    }
    session.unsolicited.polled.set(true);
    session.endpoint.accept_notices()?;
    let start = Instant::now();
    let notice = loop {
        match session.endpoint.receive_timeout(filter, limit.saturating_sub(start.elapsed())) {
            Ok(Some(notice)) if !session.subscriptions.want(&notice) => {}
            other => break other,
        }
    };
    apply(session)?;
    Ok(notice?)
}

#[unsafe(no_mangle)]
extern "C" fn tpsetunsol(handler: Option<NoticeHandler>) -> usize {
    entry(TPUNSOLERR, || {
        let session = session::attached()?;
        let unsolicited = &session.as_client()?.unsolicited;
        let refused = unsolicited.mode.get() == Some(Mode::Refuse);
        require(!refused, TPEPROTO, "the client joined with TPU_IGN")?;
        let earlier = unsolicited.handler.replace(handler);
        apply(&session)?;
        Ok(earlier.map_or(0, |earlier| earlier as usize))
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpsetunsol_flag(flag: c_int) -> c_int {
    entry(-1, || {
        // Tmax sets no `tperrno` for this.
        let Some(mode) = Mode::of_flag(flag) else { return Ok(-1) };
        let session = session::attached()?;
        choose(session.as_client()?, Some(mode)).map(|()| 1)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpchkunsol() -> c_int {
    entry(-1, || {
        require(!frame::is_in_callback(), TPEPROTO, "a handler cannot check for messages")?;
        let session = session::attached()?;
        let unsolicited = &session.as_client()?.unsolicited;
        let (before, mode) = (unsolicited.handled.get(), unsolicited.mode.get());
        // To ask is to poll, so the handler runs under TPUNSOL_POLL too.
        unsolicited.mode.set(mode.map(|mode| if mode == Mode::Poll { Mode::Handle } else { mode }));
        let applied = apply(&session);
        dip_in(&session);
        if mode == Some(Mode::Poll) {
            choose(&session, mode)?;
        }
        applied.map(|()| unsolicited.handled.get().wrapping_sub(before))
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpgetunsol(
    kind: c_int,
    data: Out<*mut c_char>,
    len: Out<c_long>,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOCHANGE | TPGETANY)?;
        let filter = match kind {
            1..=5 if flags & TPGETANY != 0 => Filter::Any,
            1 => NoticeKind::Event.into(),
            2 => NoticeKind::Broadcast.into(),
            3 | 4 => NoticeKind::Direct.into(),
            5 => Filter::Any,
            _ => return Err(fault(TPEINVAL, "the type must be one of the UNSOL_ values")),
        };
        let session = session::attached()?;
        let (unsolicited, into) =
            (&session.as_client()?.unsolicited, Incoming::to(data, len, flags)?);
        if unsolicited.is_ignoring() {
            choose(&session, Some(Mode::Poll))?;
        }
        let wait = session.wait(if flags & TPBLOCK == 0 { flags | TPNOBLOCK } else { flags });
        let notice = take(&session, filter, wait.limit())?.ok_or_else(|| wait.in_vain())?;
        unsolicited.was_retained.set(notice.is_retained());
        thread_headers::note(notice.body());
        into.deliver(notice.body()).map(|()| 1)
    })
}

/// Sleeps until something comes, and says whether it has.
fn sleep(time: Duration) -> Result<bool> {
    let session = session::attached()?;
    let Session { unsolicited, endpoint, descriptors, .. } = &*session;
    if schedule::is_possible(&session) {
        return schedule::wait(&session, time).map(|found| found.is_some());
    }
    endpoint.set_interruptible(true);
    let (start, mut left) = (Instant::now(), time);
    loop {
        if descriptors.has_calls() && endpoint.has_reply()? {
            return Ok(true);
        }
        if session.server.is_some() || frame::is_in_callback() {
            // No service may start inside another, so this cannot be a turn.
            std::thread::sleep(left);
            return Ok(false);
        }
        if !unsolicited.is_ignoring() {
            let seen = take(&session, Filter::Any, Duration::ZERO)?;
            if seen.is_some() {
                unsolicited.seen.replace(seen);
                dip_in(&session);
                return Ok(true);
            }
        }
        if left.is_zero() {
            return Ok(false);
        }
        let turn = endpoint.turn_for(descriptors.has_calls(), !unsolicited.is_ignoring(), left)?;
        if turn.served() > 0 {
            return Ok(true);
        }
        if turn.is_stopping() {
            // Turns no longer wait.
            std::thread::sleep(left.min(NAP));
        }
        left = time.saturating_sub(start.elapsed());
    }
}

fn sleep_for(time: c_int, unit: fn(u64) -> Duration) -> c_int {
    entry(-1, || {
        let time = time.try_into().map_err(|_| fault(TPEINVAL, "the time is negative"))?;
        sleep(unit(time)).map(c_int::from)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tp_sleep(seconds: c_int) -> c_int {
    sleep_for(seconds, Duration::from_secs)
}

#[unsafe(no_mangle)]
extern "C" fn tp_usleep(microseconds: c_int) -> c_int {
    sleep_for(microseconds, Duration::from_micros)
}
