//! The transaction that a task's calls are part of.

use super::Endpoint;
use crate::message::Message;
use crate::transaction::{Context, Pass};

tokio::task_local!(static CURRENT: Context);

/// The transaction that this task's calls, streams and conversations are part of, on any endpoint.
/// In a handler that is the request's. A task that is spawned has none: give it a [`scope`].
pub fn current_transaction() -> Option<Context> {
    CURRENT.try_with(Context::clone).ok()
}

/// Runs `work` with `transaction` as its [current](current_transaction) one.
///
/// ```
/// # async fn example(endpoint: ringbus::tokio::Endpoint, transaction: ringbus::transaction::Context) {
/// let work = async move { endpoint.call("debit", "10").await };
/// tokio::spawn(ringbus::tokio::scope(transaction, work));
/// # }
/// ```
pub fn scope<F: Future>(transaction: Context, work: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(transaction, work)
}

/// As [`scope`], for one poll of a handler.
#[inline(always)]
pub(super) fn poll_in<T>(transaction: Option<&Context>, poll: impl FnOnce() -> T) -> T {
    match transaction {
        Some(transaction) => CURRENT.sync_scope(transaction.clone(), poll),
        None => poll(),
    }
}

/// The request as it is sent in its transaction, unless it is in none.
#[inline]
pub(super) fn enlist<'m>(request: &'m Message<'_>) -> Option<Box<Message<'m>>> {
    let current = current_transaction();
    let may_enlist = current.is_some() || request.has_membership();
    may_enlist.then(|| request.enlist(current).map(Box::new)).flatten()
}

/// An enlisted request, with its transaction's headers as they are now. While it waited to be sent,
/// another of the transaction's calls may have chosen the instance that both must go to.
#[inline(never)]
pub(super) fn refresh<'m>(enlisted: &'m Message<'_>) -> Option<Box<Message<'m>>> {
    enlisted.work().map(|work| Box::new(enlisted.stating(work.context())))
}

impl Endpoint {
    /// This endpoint's part in a transaction that it has begun.
    #[doc(hidden)]
    pub fn initiate(&self, pass: Pass) -> Context {
        Context::of_initiator(pass, self.id, &self.remote)
    }
}
