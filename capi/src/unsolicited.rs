//! How a client takes notices and events.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int, c_long};
use std::time::{Duration, Instant};

use ringbus::{Endpoint, Filter, Notice, NoticeKind};

use crate::abi::*;
use crate::args::{Out, allow};
use crate::error::{Result, entry, fault, log, require};
use crate::server::{frame, schedule};
use crate::session::{self, Session};
use crate::typed::{self, Incoming};

/// The turns that one dip takes at most, so that a flood cannot keep a call from returning.
const MAX_TURNS: usize = 256;
const TPUNSOLERR: usize = usize::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Handle,
    Poll,
    Ignore,
    /// TPU_IGN, under which not even a handler can be set.
    Refuse,
}

impl Mode {
    pub fn of_flag(flag: c_int) -> Option<Self> {
        match flag {
            1 => Some(Self::Handle),
            2 => Some(Self::Ignore),
            4 => Some(Self::Poll),
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct Unsolicited {
    /// Until the program chooses, notices are taken while it has a handler, or once it has polled.
    mode: Cell<Option<Mode>>,
    polled: Cell<bool>,
    handler: Cell<Option<NoticeHandler>>,
    /// The one that ended a sleep, and has yet to be taken.
    seen: RefCell<Option<Notice>>,
    handled: Cell<c_int>,
}

impl Unsolicited {
    pub fn is_ignoring(&self) -> bool {
        matches!(self.mode.get(), Some(Mode::Ignore | Mode::Refuse))
    }

    #[inline(always)]
    pub fn is_handling(&self) -> bool {
        self.handler.get().is_some() && matches!(self.mode.get(), None | Some(Mode::Handle))
    }

    pub fn choose(&self, session: &Session, mode: Option<Mode>) -> Result<()> {
        self.mode.set(mode);
        self.apply(session)?;
        session.subscriptions.set_paused(&session.endpoint, self.is_ignoring())
    }

    fn apply(&self, session: &Session) -> Result<()> {
        let endpoint = &session.endpoint;
        let listens = !self.is_ignoring() && (self.mode.get().is_some() || self.polled.get());
        if self.is_handling() {
            endpoint.handle_notices(|_, notice| {
                if let Some(Session { unsolicited, .. }) = session::current().as_deref() {
                    let older = unsolicited.seen.take();
                    older.iter().chain([&notice]).for_each(|notice| unsolicited.handle(notice));
                }
            })?;
        } else if listens {
            endpoint.poll_notices()?;
        } else {
            self.seen.take();
            endpoint.ignore_notices()?;
        }
        Ok(())
    }

    fn handle(&self, notice: &Notice) {
        let Some(handler) = self.handler.get() else { return };
        // SAFETY: the program gave this function for these arguments.
        let run = |data, len| frame::call_back(|| unsafe { handler(data, len, 0) });
        if let Err(fault) = typed::lend(notice.body(), run) {
            log(format_args!("an unsolicited message has lost its data: {}", fault.cause()));
            run(std::ptr::null_mut(), 0);
        }
        self.handled.set(self.handled.get().wrapping_add(1));
    }

    /// Runs the handler for whatever has come.
    #[inline(always)]
    pub fn dip_in(&self, endpoint: &Endpoint) {
        if self.is_handling() {
            self.handle_all(endpoint);
        }
    }

    #[inline(never)]
    fn handle_all(&self, endpoint: &Endpoint) {
        if !frame::is_in_callback() {
            self.seen.take().inspect(|notice| self.handle(notice));
            (0..MAX_TURNS).all(|_| endpoint.try_turn().is_ok_and(|turn| turn.served() > 0));
        }
    }

    /// Waits for a notice that `filter` picks out, and keeps the handler from taking it first.
    fn take(&self, session: &Session, filter: Filter, limit: Duration) -> Result<Option<Notice>> {
        let picked = |notice: &mut Notice| [Filter::Any, notice.kind().into()].contains(&filter);
        if let Some(seen) = self.seen.borrow_mut().take_if(picked) {
            return Ok(Some(seen));
        }
        self.polled.set(true);
        session.endpoint.poll_notices()?;
        let notice = session.endpoint.receive_timeout(filter, limit);
        self.apply(session)?;
        Ok(notice?)
    }
}

#[unsafe(no_mangle)]
extern "C" fn tpsetunsol(handler: Option<NoticeHandler>) -> usize {
    entry(TPUNSOLERR, || {
        let session = session::attached()?;
        let unsolicited = &session.as_client()?.unsolicited;
        let refused = unsolicited.mode.get() == Some(Mode::Refuse);
        require(!refused, TPEPROTO, "the client joined with TPU_IGN")?;
        let earlier = unsolicited.handler.replace(handler);
        unsolicited.apply(&session)?;
        Ok(earlier.map_or(0, |earlier| earlier as usize))
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpsetunsol_flag(flag: c_int) -> c_int {
    entry(-1, || {
        // Tmax sets no `tperrno` for this.
        let Some(mode) = Mode::of_flag(flag) else { return Ok(-1) };
        let session = session::attached()?;
        session.as_client()?.unsolicited.choose(&session, Some(mode)).map(|()| 1)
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
        let applied = unsolicited.apply(&session);
        unsolicited.dip_in(&session.endpoint);
        if mode == Some(Mode::Poll) {
            unsolicited.choose(&session, mode)?;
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
            unsolicited.choose(&session, Some(Mode::Poll))?;
        }
        let wait = session.wait(if flags & TPBLOCK == 0 { flags | TPNOBLOCK } else { flags });
        let notice = unsolicited.take(&session, filter, wait.limit())?;
        into.deliver(notice.ok_or_else(|| wait.in_vain())?.body()).map(|()| 1)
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
            let seen = unsolicited.take(&session, Filter::Any, Duration::ZERO)?;
            if seen.is_some() {
                unsolicited.seen.replace(seen);
                unsolicited.dip_in(endpoint);
                return Ok(true);
            }
        }
        if left.is_zero() {
            return Ok(false);
        }
        if endpoint.turn_timeout(left)?.served() > 0 {
            return Ok(true);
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
