//! The transaction of a service routine: its caller's, or one that is begun for each request.

use std::ffi::c_long;

use percent_encoding::percent_decode_str;
use ringbus::Request;
use ringbus_transactions::Transaction;

use super::frame::Frame;
use super::overrun;
use crate::abi::*;
use crate::error::{Result, fault};
use crate::session::Session;
use crate::session::transactions::Part;
use crate::settings::AUTOTRAN;
use crate::transactions::demarcation;

/// The timeout of an automatic transaction, unless the setting gives another.
const DEFAULT_SECONDS: u64 = 30;

/// The timeout of the transactions that are begun for `service`, if any are.
pub fn automatic_seconds(service: &str) -> Result<Option<u64>> {
    let (list, mut own, mut any) = (std::env::var(AUTOTRAN).unwrap_or_default(), None, None);
    for item in list.split(',').map(str::trim).filter(|item| !item.is_empty()) {
        let (name, seconds) = match item.split_once('=') {
            None => (item, Ok(Some(DEFAULT_SECONDS))),
            Some((name, seconds)) if seconds.trim() == "no" => (name.trim(), Ok(None)),
            Some((name, seconds)) => (name.trim(), seconds.trim().parse().map(Some)),
        };
        let invalid = |_| {
            fault(TPEINVAL, format!("{AUTOTRAN}: {item:?} is not NAME, NAME=SECONDS or NAME=no"))
        };
        match (name, seconds.map_err(invalid)?) {
            ("*", seconds) => any = Some(seconds),
            (_, seconds) if percent_decode_str(name).eq(service.bytes()) => own = Some(seconds),
            _ => {}
        }
    }
    Ok(own.or(any).flatten())
}

/// Has `serve` run the routine in the transaction that is due, and gives it the flag for that.
#[cold]
#[inline(never)]
pub fn around(
    session: &Session,
    request: &Request<'_>,
    automatic: Option<u64>,
    serve: &dyn Fn(c_long) -> Result<()>,
) -> Result<()> {
    let (transactions, endpoint) = (&session.transactions, &session.endpoint);
    overrun::forget();
    transactions.set_aside(endpoint, || {
        match (request.transaction(), automatic) {
            (Some(callers), _) => transactions.enter(endpoint, Part::Called(callers.clone()))?,
            (None, Some(seconds)) => demarcation::begin(session, seconds, Part::Automatic)?,
            (None, None) => return serve(0),
        }
        serve(TPTRAN)
    })
}

/// Whether [`leave`] has anything to do.
#[inline(always)]
pub fn is_involved(frame: &Frame<'_>) -> bool {
    frame.has_transaction.get() || frame.session.is_some_and(|it| it.transactions.is_current())
}

/// Takes the routine out of its transaction, before it answers. Gives that if it is automatic, and
/// fails if the routine has not left things as it found them.
#[cold]
pub fn leave(frame: &Frame<'_>) -> Result<Option<Transaction<'static>>> {
    let Some(session) = frame.session else { return Ok(None) };
    let (transactions, had_one) = (&session.transactions, frame.has_transaction.take());
    let cause = match transactions.leave(&session.endpoint) {
        Some(Part::Automatic(own)) => return Ok(Some(own)),
        Some(Part::Called(_)) => return Ok(None),
        None if !had_one => return Ok(None),
        None => "it ended with its transaction suspended",
        Some(Part::Initiator(own)) => {
            demarcation::finish(session, own, false)?;
            "it ended inside a transaction that it had begun, which has been rolled back"
        }
    };
    let is_own = |_: &_, part: &mut Part| matches!(part, Part::Initiator(_));
    let mut suspended = transactions.suspended.take();
    suspended.retain(is_own);
    transactions.suspended.replace(suspended);
    frame.request.and_then(Request::transaction).inspect(|it| it.set_rollback_only(cause));
    Err(fault(TPESVCERR, cause))
}

/// As [`leave`], and commits an automatic transaction after a success, or else rolls it back.
#[inline(always)]
pub fn settle(frame: &Frame<'_>, success: bool) -> Result<()> {
    if is_involved(frame) { leave_and_finish(frame, success) } else { Ok(()) }
}

#[cold]
#[inline(never)]
fn leave_and_finish(frame: &Frame<'_>, success: bool) -> Result<()> {
    let (Some(own), Some(session)) = (leave(frame)?, frame.session) else { return Ok(()) };
    if overrun::has_happened() {
        own.set_rollback_only("its service ran past its `time_limit`");
    }
    demarcation::finish(session, own, success)
}
