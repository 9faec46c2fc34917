//! Handing a dequeued message to the program.

use std::ffi::c_long;

use ringbus::ErrorKind;
use ringbus::queue::{Held, Queue};
use ringbus::transaction::Context;

use crate::abi::{TPEOS, TPNOTRAN};
use crate::error::{Result, fault, log, note_code};
use crate::outcome::{kept, refused};
use crate::session::Session;
use crate::thread_headers;
use crate::typed::{self, Incoming};

/// The size of a queue's name, with its NUL. Only Tmax's `TPEVCTL` is bound by `RQ_NAME_LENGTH`.
pub const NAME: usize = 201;

/// The queue, in the current transaction unless `flags` opt out.
pub fn queue_for<'s>(session: &'s Session, name: &str, flags: c_long) -> Queue<'s> {
    let queue = Queue::new(&session.endpoint, name);
    if flags & TPNOTRAN == 0 { queue } else { queue.outside_transaction() }
}

/// Delivers first and removes after, so that no error loses the message.
pub fn take(held: Held<'_>, into: Incoming, transaction: Option<Context>) -> Result<()> {
    if let Err(fault) = kept(into.deliver(held.body()), || transaction.clone()) {
        // One that no C program can read must not block the queue for ever, so that costs a try.
        _ = if typed::is_known(held.body()) { held.release() } else { held.fail(fault.cause()) };
        return Err(fault);
    }
    note_code(held.body().code());
    thread_headers::note(held.body());
    match held.acknowledge() {
        Ok(()) => Ok(()),
        // The message stays in the queue, so the program must not act on it yet.
        Err(error) if matches!(error.kind(), ErrorKind::Limit | ErrorKind::System) => {
            Err(fault(TPEOS, error.to_string()))
        }
        // The transaction is rollback-only, so the message stays too.
        Err(error) if transaction.is_some() => Err(refused(error)),
        // It may have been removed, and then the program has the only copy.
        Err(error) => {
            log(format_args!("a dequeued message may be offered again: {error}"));
            Ok(())
        }
    }
}
