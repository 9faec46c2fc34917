//! `tpbegin` and its family.

use std::ffi::{c_int, c_long, c_ulong};
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use super::demarcation::{self, RETURNS_EARLY};
use crate::abi::*;
use crate::args::{Out, allow};
use crate::error::{entry, fault, require, tidy};
use crate::session;
use crate::session::transactions::Part;

const TP_CMT_LOGGED: c_long = 1;
const TP_CMT_COMPLETE: c_long = 2;

/// `TPTRANID`: the process, a number, and nothing.
type Suspension = [c_long; 6];

fn suspension(number: c_long) -> Suspension {
    [std::process::id() as c_long, number, 0, 0, 0, 0]
}

#[unsafe(no_mangle)]
extern "C" fn tpopen() -> c_int {
    entry(-1, || demarcation::open().map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn tpclose() -> c_int {
    tidy(|| entry(-1, || demarcation::close().map(|()| 0)))
}

#[unsafe(no_mangle)]
extern "C" fn tpbegin(seconds: c_ulong, flags: c_long) -> c_int {
    entry(-1, || {
        allow(flags, 0)?;
        demarcation::begin(&*session::attached()?, seconds as _, Part::Initiator).map(|()| 0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpcommit(flags: c_long) -> c_int {
    entry(-1, || allow(flags, 0).and_then(|()| demarcation::end(true)).map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn tpabort(flags: c_long) -> c_int {
    tidy(|| entry(-1, || allow(flags, 0).and_then(|()| demarcation::end(false)).map(|()| 0)))
}

#[unsafe(no_mangle)]
extern "C" fn tpgetlev() -> c_int {
    demarcation::is_inside().into()
}

#[unsafe(no_mangle)]
extern "C" fn tpscmt(flags: c_long) -> c_int {
    entry(-1, || {
        let is_valid = matches!(flags, TP_CMT_LOGGED | TP_CMT_COMPLETE);
        require(is_valid, TPEINVAL, "the flags must be TP_CMT_LOGGED or TP_CMT_COMPLETE")?;
        let was_early = RETURNS_EARLY.replace(flags == TP_CMT_LOGGED);
        Ok(if was_early { TP_CMT_LOGGED } else { TP_CMT_COMPLETE } as c_int)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpsuspend(id: Out<Suspension>, flags: c_long) -> c_int {
    /// One count for the process, so that another thread's number matches nothing.
    static LAST: AtomicIsize = AtomicIsize::new(0);
    entry(-1, || {
        allow(flags, 0).and(id.check())?;
        let none = || fault(TPEPROTO, "the thread is in no transaction");
        let session = session::current().ok_or_else(none)?;
        let is_busy =
            session.descriptors.has_any_in(&session.transactions.context().ok_or_else(none)?);
        require(!is_busy, TPEPROTO, "the transaction has replies outstanding, or a conversation")?;
        let part = session.transactions.leave(&session.endpoint).ok_or_else(none)?;
        let number = LAST.fetch_add(1, Relaxed) as c_long + 1;
        session.transactions.suspended.borrow_mut().insert(number, part);
        id.set(suspension(number));
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpresume(id: Out<Suspension>, flags: c_long) -> c_int {
    entry(-1, || {
        let (id, session) = (allow(flags, 0).and(id.get())?, session::attached()?);
        demarcation::require_outside(&session)?;
        let take = || session.transactions.suspended.borrow_mut().remove(&id[1]);
        let part = (id == suspension(id[1])).then(take).flatten();
        let part = part.ok_or_else(|| fault(TPEINVAL, "this thread has not suspended that"))?;
        session.transactions.reenter(&session.endpoint, part);
        Ok(0)
    })
}
