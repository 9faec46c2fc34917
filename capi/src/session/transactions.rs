//! The transaction that a thread is in, and those that it has put aside.

use std::cell::{Cell, RefCell};
use std::ffi::c_long;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use ringbus::{Call, Endpoint};
use ringbus_transactions::{Context, Transaction};

use crate::abi::TPETIME;
use crate::error::{Fault, Result, fault};
use crate::xa::association::Association;

/// How a thread has come to be in a transaction.
pub enum Part {
    /// The program has begun it.
    Initiator(Transaction<'static>),
    /// The library has begun it, for one request.
    Automatic(Transaction<'static>),
    /// A request has brought it.
    Called(Context),
}

impl Part {
    pub fn context(&self) -> &Context {
        match self {
            Self::Initiator(own) | Self::Automatic(own) => own,
            Self::Called(context) => context,
        }
    }
}

#[derive(Default)]
pub struct Transactions {
    /// Spares the calls that are in no transaction a look at `current`.
    is_current: Cell<bool>,
    /// It comes first, since it must end before the transaction does.
    pub association: RefCell<Option<Association>>,
    current: RefCell<Option<Part>>,
    /// By the number in their `TPTRANID`.
    pub suspended: RefCell<HashMap<c_long, Part>>,
    /// The automatic ones that wait for the answer to a forward.
    pub forwarded: RefCell<HashMap<Call, Transaction<'static>>>,
}

pub fn timed_out() -> Fault {
    fault(TPETIME, "the transaction has timed out, and can only be rolled back")
}

impl Transactions {
    #[inline(always)]
    pub fn is_current(&self) -> bool {
        self.is_current.get()
    }

    /// Looks at the current one, if there is one.
    pub fn with<T>(&self, look: impl FnOnce(&Part) -> T) -> Option<T> {
        self.current.borrow().as_ref().map(look)
    }

    pub fn context(&self) -> Option<Context> {
        self.with(|part| part.context().clone())
    }

    pub fn has_timed_out(&self) -> bool {
        self.with(|part| part.context().has_timed_out()) == Some(true)
    }

    /// How long the current one has left.
    #[cold]
    pub fn time_left(&self) -> Duration {
        let deadline = self.with(|part| part.context().deadline()).flatten();
        deadline.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()))
    }

    /// Makes `part` current, with the resource manager's work. After an error it is current all the
    /// same, and can only be rolled back.
    pub fn enter(&self, endpoint: &Endpoint, part: Part) -> Result<()> {
        let context = part.context().clone();
        endpoint.set_transaction(Some(context.clone()));
        self.current.replace(Some(part));
        self.is_current.set(true);
        let association = Association::start(&context)
            .inspect_err(|fault| context.set_rollback_only(fault.cause()))?;
        self.association.replace(association);
        Ok(())
    }

    /// As [`enter`](Self::enter), for code that goes on whatever has become of the transaction, and
    /// must still be able to end it. After a failure its work is discarded, and its commit tells.
    pub fn reenter(&self, endpoint: &Endpoint, part: Part) {
        if self.enter(endpoint, part).is_err() {
            self.association.replace(self.context().as_ref().and_then(Association::stand_in));
        }
    }

    /// Takes this thread out of the current one, which goes on.
    #[cold]
    pub fn leave(&self, endpoint: &Endpoint) -> Option<Part> {
        drop(self.association.take());
        endpoint.set_transaction(None);
        self.is_current.set(false);
        self.current.take()
    }

    /// Runs other code of the program's, which must find no transaction and leave none.
    #[cold]
    pub fn set_aside<T>(&self, endpoint: &Endpoint, run: impl FnOnce() -> T) -> T {
        let outer = self.leave(endpoint);
        let result = run();
        drop(self.leave(endpoint));
        outer.into_iter().for_each(|outer| self.reenter(endpoint, outer));
        result
    }

    /// Rolls back all that this thread has begun.
    pub fn abandon(&self, endpoint: &Endpoint) {
        let current = self.leave(endpoint);
        for part in current.into_iter().chain(self.suspended.take().into_values()) {
            if let Part::Initiator(own) = part {
                own.rollback();
            }
        }
    }
}
