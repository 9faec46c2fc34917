//! A transaction reaches exactly the handlers of its call, and learns of exactly its failures.
//!
//! One call in five is the only one of a transaction of its own. There is no coordinator, whose
//! protocol has a model of its own.

use ringbus::Outcome;
use ringbus::transaction::{Context, Pass, TransactionId};

use super::{History, Id, Kind};
use crate::verdict::require;

impl History {
    /// The transaction of a new request, if it is to have one.
    pub fn transaction_for(
        &mut self,
        id: Id,
        initiate: impl FnOnce(Pass) -> Context,
    ) -> Option<Context> {
        let request = &mut self.requests[id];
        let pass = Pass { id: TransactionId::from_bits(id as u128), key: 1, deadline: u64::MAX };
        request.transaction = (request.kind != Kind::OneWay && id % 5 == 2).then(|| initiate(pass));
        request.transaction.clone()
    }

    /// `carried` is what the request says, and `current` what its handler's calls would join.
    pub fn check_transaction(&self, id: Id, carried: Option<&Context>, current: Option<Context>) {
        let sent = self.requests[self.requests[id].root].transaction.as_ref().map(Context::id);
        let is_right = carried.map(Context::id) == sent && carried == current.as_ref();
        require!(
            is_right,
            "transactions",
            "#{id} of {sent:?} has {carried:?}, and runs in {current:?}"
        );
    }

    /// The caller has collected the call. `failure` is the outcome of its error, if it has one.
    pub(super) fn check_rollback_only(&self, id: Id, failure: Option<Outcome>) {
        let request = &self.requests[id];
        let Some(transaction) = &request.transaction else { return };
        transaction.end();
        let (marked, may_have_run) =
            (transaction.rollback_only(), failure.is_some_and(|it| it != Outcome::NotStarted));
        require!(
            marked.is_some() == may_have_run,
            "transactions",
            "#{id} ends in {failure:?}, and leaves {marked:?}"
        );
    }
}
