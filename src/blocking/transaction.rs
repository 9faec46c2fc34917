//! The transaction that a blocking endpoint's calls are part of.

use std::cell::Cell;

use super::Endpoint;
use crate::message::Message;
use crate::transaction::{Context, Pass};

#[derive(Default)]
pub(super) struct Current {
    /// Spares the calls that are in no transaction a look at `context`.
    is_set: Cell<bool>,
    context: Cell<Option<Context>>,
}

impl Current {
    fn get(&self) -> Option<Context> {
        let context = self.context.take();
        self.context.set(context.clone());
        context
    }

    #[cold]
    pub fn replace(&self, context: Option<Context>) -> Option<Context> {
        self.is_set.set(context.is_some());
        self.context.replace(context)
    }

    #[inline(always)]
    pub fn take(&self) -> Option<Context> {
        if self.is_set.get() { self.replace(None) } else { None }
    }

    /// Runs handlers or a callback, whose work is no part of the transaction of the wait that runs them.
    #[inline(always)]
    pub fn set_aside<T>(&self, run: impl FnOnce() -> T) -> T {
        let outer = self.take();
        let result = run();
        if outer.is_some() || self.is_set.get() {
            self.replace(outer);
        }
        result
    }

    #[inline(always)]
    pub fn is_set(&self) -> bool {
        self.is_set.get()
    }

    /// If not, the request is in no transaction.
    #[inline(always)]
    pub fn may_enlist(&self, request: &Message<'_>) -> bool {
        self.is_set.get() || request.has_membership()
    }
}

impl Endpoint {
    /// The current transaction, which its calls, streams and conversations are part of. In a handler
    /// that is the request's. One-way requests, events and notices are never part of one.
    pub fn transaction(&self) -> Option<Context> {
        self.current.get()
    }

    /// Changes the [current transaction](Self::transaction), and returns what it was. A change that
    /// a handler or a callback makes ends when that returns.
    pub fn set_transaction(&self, transaction: Option<Context>) -> Option<Context> {
        self.current.replace(transaction)
    }

    /// This endpoint's part in a transaction that it has begun.
    #[doc(hidden)]
    pub fn initiate(&self, pass: Pass) -> Context {
        self.driver.read(|it| Context::of_initiator(pass, it.id(), it.remote()))
    }
}
