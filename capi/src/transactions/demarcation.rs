//! Beginning and ending a thread's transaction, as both families of calls do.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringbus::ErrorKind;
use ringbus_transactions::{Fate, Transaction};

use crate::abi::*;
use crate::error::{Result, fault, require};
use crate::session::transactions::Part;
use crate::session::{self, Session};
use crate::xa::association::outside;
use crate::xa::manager;

/// Whether a server's main thread is committing or rolling back. Relaxed: it guards no data.
pub static IS_ENDING: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// Whether a commit returns once its decision is logged.
    pub static RETURNS_EARLY: Cell<bool> = const { Cell::new(false) };
    /// Whether the resource manager has registered this thread for work outside any transaction.
    pub static WORKS_OUTSIDE: Cell<bool> = const { Cell::new(false) };
}

pub fn is_inside() -> bool {
    session::current().is_some_and(|session| session.transactions.is_current())
}

pub fn open() -> Result<()> {
    manager::open().map(drop)
}

pub fn close() -> Result<()> {
    require(!is_inside(), TPEPROTO, "the thread is in a transaction")?;
    manager::close()
}

/// Checks that the thread can begin or resume a transaction.
pub fn require_outside(session: &Session) -> Result<()> {
    require(!session.transactions.is_current(), TPEPROTO, "transactions do not nest")?;
    if WORKS_OUTSIDE.get() { Err(outside()) } else { Ok(()) }
}

/// `role` says who is to end it. With 0 `seconds` it has no limit.
pub fn begin(
    session: &Session,
    seconds: u64,
    role: fn(Transaction<'static>) -> Part,
) -> Result<()> {
    require_outside(session)?;
    open()?;
    let timeout = if seconds == 0 { Duration::MAX } else { Duration::from_secs(seconds) };
    session.endpoint.set_interruptible(false);
    let own = Transaction::begin_owned(&session.endpoint, timeout).map_err(|error| {
        let code = if error.kind() == ErrorKind::Denied { TPEPERM } else { TPETRAN };
        fault(code, error.message().to_owned())
    })?;
    let entered = session.transactions.enter(&session.endpoint, role(own));
    entered.inspect_err(|_| drop(session.transactions.leave(&session.endpoint)))
}

/// Commits or rolls back a transaction that the thread has left, and voids its descriptors.
pub fn finish(session: &Session, own: Transaction<'_>, commits: bool) -> Result<()> {
    if session.descriptors.has_any_in(&own) {
        own.set_rollback_only("it had replies outstanding, or a conversation or a stream open");
        session.descriptors.void(&session.endpoint, &own);
    }
    session.endpoint.set_interruptible(false);
    let tell = |is_ending| session.server.iter().for_each(|_| IS_ENDING.store(is_ending, Relaxed));
    tell(true);
    let ended = match commits {
        true if RETURNS_EARLY.get() => own.decide(),
        true => own.commit(),
        false => {
            own.rollback();
            Ok(())
        }
    };
    tell(false);
    ended.map_err(|failure| {
        let code = match failure.fate() {
            Fate::RolledBack => TPEABORT,
            Fate::Mixed => TPEHEURISTIC,
            _ => TPEHAZARD,
        };
        fault(code, failure.to_string())
    })
}

/// Ends the current transaction, which the program must have begun.
pub fn end(commits: bool) -> Result<()> {
    let none = || fault(TPEPROTO, "the thread is in no transaction");
    let session = session::current().ok_or_else(none)?;
    let is_own = session.transactions.with(|part| matches!(part, Part::Initiator(_)));
    require(is_own.ok_or_else(none)?, TPEPROTO, "only a transaction's initiator can end it")?;
    match session.transactions.leave(&session.endpoint) {
        Some(Part::Initiator(own)) => finish(&session, own, commits),
        _ => Err(none()),
    }
}
