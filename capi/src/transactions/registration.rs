//! What a resource manager with `TMREGISTER` calls, so that it has a branch only when it has work.

use std::ffi::{c_int, c_long};
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::demarcation::WORKS_OUTSIDE;
use crate::args::Out;
use crate::session;
use crate::xa::association::Association;
use crate::xa::manager;
use crate::xa::switch::{RMID, RawXid};

const TM_JOIN: c_int = 2;
const TM_OK: c_int = 0;
const TMER_TMERR: c_int = -1;
const TMER_INVAL: c_int = -2;
const TMER_PROTO: c_int = -3;

fn register(xid: Out<RawXid>) -> c_int {
    let session = session::current();
    let current = session.as_ref().and_then(|it| Some((it, it.transactions.context()?)));
    let Some((session, transaction)) = current else {
        xid.set(RawXid::NULL);
        return if WORKS_OUTSIDE.replace(true) { TMER_PROTO } else { TM_OK };
    };
    if session.transactions.association.borrow().is_some() {
        return TMER_PROTO;
    }
    match Association::register(&transaction) {
        Ok((association, joins)) => {
            xid.set(RawXid::of(association.xid()));
            session.transactions.association.replace(Some(association));
            if joins { TM_JOIN } else { TM_OK }
        }
        Err(fault) => {
            transaction.set_rollback_only(fault.cause());
            TMER_TMERR
        }
    }
}

/// It runs inside one of the program's calls to its database, so it leaves `tperrno` alone.
#[unsafe(no_mangle)]
extern "C" fn ax_reg(rmid: c_int, xid: Out<RawXid>, flags: c_long) -> c_int {
    match (rmid, flags, xid.check()) {
        _ if manager::needs_start() => TMER_TMERR,
        (RMID, 0, Ok(xid)) => {
            catch_unwind(AssertUnwindSafe(|| register(xid))).unwrap_or(TMER_TMERR)
        }
        _ => TMER_INVAL,
    }
}

#[unsafe(no_mangle)]
extern "C" fn ax_unreg(rmid: c_int, flags: c_long) -> c_int {
    match (rmid, flags) {
        _ if manager::needs_start() => TMER_TMERR,
        (RMID, 0) if WORKS_OUTSIDE.replace(false) => TM_OK,
        (RMID, 0) => TMER_PROTO,
        _ => TMER_INVAL,
    }
}
