//! X/Open's TX.

use std::cell::Cell;
use std::ffi::{c_int, c_long};

use super::demarcation::{self, RETURNS_EARLY};
use crate::abi::*;
use crate::args::Out;
use crate::error::{Result, entry, require, tidy};
use crate::session::transactions::Part;
use crate::session::{self, Session};
use crate::xa::association::OUTSIDE;
use crate::xa::switch::RawXid;

const TX_OK: c_int = 0;
const TX_OUTSIDE: c_int = -1;
const TX_ROLLBACK: c_int = -2;
const TX_MIXED: c_int = -3;
const TX_HAZARD: c_int = -4;
const TX_PROTOCOL_ERROR: c_int = -5;
const TX_ERROR: c_int = -6;
const TX_FAIL: c_int = -7;
const TX_EINVAL: c_int = -8;
const TX_NO_BEGIN: c_int = -100;

const TX_ACTIVE: c_long = 0;
const TX_TIMEOUT_ROLLBACK_ONLY: c_long = 1;
const TX_ROLLBACK_ONLY: c_long = 2;

thread_local! {
    static IS_CHAINED: Cell<bool> = const { Cell::new(false) };
    static SECONDS: Cell<c_long> = const { Cell::new(0) };
}

/// `TXINFO`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Info {
    xid: RawXid,
    when_return: c_long,
    control: c_long,
    timeout: c_long,
    state: c_long,
}

/// Runs `call`, and gives its result in TX's terms as well as in `tperrno`.
fn verdict(call: impl FnOnce() -> Result<()>) -> c_int {
    let mut code = TX_FAIL;
    entry((), || {
        let result = call();
        code = result.as_ref().map_or_else(
            |fault| match fault.code() {
                TPEABORT => TX_ROLLBACK,
                TPEHEURISTIC => TX_MIXED,
                TPEHAZARD => TX_HAZARD,
                TPEPROTO if fault.cause() == OUTSIDE => TX_OUTSIDE,
                TPEPROTO => TX_PROTOCOL_ERROR,
                TPEINVAL => TX_EINVAL,
                _ => TX_ERROR,
            },
            |()| TX_OK,
        );
        result
    });
    code
}

fn begin() -> Result<()> {
    demarcation::begin(&*session::attached()?, SECONDS.get() as u64, Part::Initiator)
}

fn end(commits: bool) -> c_int {
    let ended = verdict(|| demarcation::end(commits));
    let goes_on = IS_CHAINED.get() && ended != TX_PROTOCOL_ERROR;
    if goes_on && tidy(|| verdict(begin)) != TX_OK { ended + TX_NO_BEGIN } else { ended }
}

#[unsafe(no_mangle)]
extern "C" fn tx_open() -> c_int {
    verdict(demarcation::open)
}

#[unsafe(no_mangle)]
extern "C" fn tx_close() -> c_int {
    tidy(|| verdict(demarcation::close))
}

#[unsafe(no_mangle)]
extern "C" fn tx_begin() -> c_int {
    verdict(begin)
}

#[unsafe(no_mangle)]
extern "C" fn tx_commit() -> c_int {
    end(true)
}

#[unsafe(no_mangle)]
extern "C" fn tx_rollback() -> c_int {
    tidy(|| end(false))
}

/// The name and the state of the current transaction.
fn describe(session: &Session) -> Option<(RawXid, c_long)> {
    let context = session.transactions.context()?;
    let state = match context.rollback_only().is_some() {
        true if context.has_timed_out() => TX_TIMEOUT_ROLLBACK_ONLY,
        true => TX_ROLLBACK_ONLY,
        false => TX_ACTIVE,
    };
    let branch = session.transactions.association.borrow().as_ref().map(|it| RawXid::of(it.xid()));
    Some((branch.unwrap_or(RawXid::of_transaction(context.id())), state))
}

#[unsafe(no_mangle)]
extern "C" fn tx_info(info: Out<Info>) -> c_int {
    let tell = || {
        let current = session::current().and_then(|session| describe(&session));
        let (xid, state) = current.unwrap_or((RawXid::NULL, TX_ACTIVE));
        let (when_return, control) = (RETURNS_EARLY.get().into(), IS_CHAINED.get().into());
        info.set(Info { xid, when_return, control, timeout: SECONDS.get(), state });
        Ok(current.is_some().into())
    };
    tidy(|| entry(TX_FAIL, tell))
}

fn switch(value: c_long, set: impl FnOnce(bool)) -> c_int {
    let is_known = matches!(value, 0 | 1);
    verdict(|| require(is_known, TPEINVAL, "the setting is not valid").map(|()| set(value == 1)))
}

#[unsafe(no_mangle)]
extern "C" fn tx_set_commit_return(when: c_long) -> c_int {
    switch(when, |is_early| RETURNS_EARLY.set(is_early))
}

#[unsafe(no_mangle)]
extern "C" fn tx_set_transaction_control(control: c_long) -> c_int {
    switch(control, |is_chained| IS_CHAINED.set(is_chained))
}

#[unsafe(no_mangle)]
extern "C" fn tx_set_transaction_timeout(seconds: c_long) -> c_int {
    verdict(|| {
        require(seconds >= 0, TPEINVAL, "the time is negative").map(|()| SECONDS.set(seconds))
    })
}
