//! Whether an outgoing message is part of a transaction.

use std::sync::Arc;

use super::Message;
use super::data::{Data, Membership};
use super::headers;
use crate::transaction::header::Carried;
use crate::transaction::{Context, Work};

impl Membership {
    /// The transaction to be enlisted in, if any, given the one that is current.
    pub(crate) fn resolve(&self, current: Option<Context>) -> Option<Context> {
        match self {
            Self::Current => current,
            Self::Wanted(context) => Some(context.clone()),
            Self::Outside | Self::Enlisted(_) => None,
        }
    }
}

impl<'a> Message<'a> {
    /// Makes a call, a stream or a conversation part of `transaction`, whichever is current. That
    /// is for work that goes on after a handler has returned. No other message can be part of one.
    pub fn in_transaction(self, transaction: &Context) -> Self {
        self.with_membership(Membership::Wanted(transaction.clone()))
    }

    /// Keeps a call, a stream or a conversation out of the current transaction. Its work is not
    /// rolled back, and its failure does not affect the transaction. A forward cannot leave.
    pub fn outside_transaction(self) -> Self {
        self.with_membership(Membership::Outside)
    }

    fn with_membership(mut self, membership: Membership) -> Self {
        self.change_headers(|it| it.membership = membership);
        self
    }

    /// Gives it `membership`, unless it has chosen its own.
    pub(crate) fn or_membership(self, membership: &Membership) -> Self {
        match (self.data.membership(), membership) {
            (Membership::Current, Membership::Outside | Membership::Wanted(_)) => {
                self.with_membership(membership.clone())
            }
            _ => self,
        }
    }

    /// Whether it may want a transaction that is not the current one.
    #[inline(always)]
    pub(crate) fn has_membership(&self) -> bool {
        matches!(self.data, Data::WithHeaders(_))
    }

    /// The request as it is sent in its transaction, unless it is in none.
    pub(crate) fn enlist(&self, current: Option<Context>) -> Option<Message<'_>> {
        let context = self.data.membership().resolve(current)?;
        let deadline = self.deadline.min(context.pass().deadline);
        let mut request = self.stating(&context).expiring_at(deadline);
        request.change_headers(|it| {
            it.membership = context.start_work().map_or_else(
                |error| {
                    it.fault = Some(error);
                    Membership::Outside
                },
                |work| Membership::Enlisted(work.into()),
            )
        });
        Some(request)
    }

    /// The same message, with what `context` has to say in place of the bus's own headers.
    pub(crate) fn stating(&self, context: &Context) -> Message<'_> {
        let mut message = self.borrowed();
        message.change_headers(|it| match headers::replace_own(&it.text, &context.headers()) {
            Ok(text) => it.text = text.into(),
            Err(error) => _ = it.fault.get_or_insert(error),
        });
        message
    }

    /// Whether its headers name a transaction.
    #[inline(always)]
    pub(crate) fn is_in_transaction(&self) -> bool {
        self.has_membership() && Carried::is_in(self.all_headers())
    }

    pub(crate) fn work(&self) -> Option<&Arc<Work>> {
        if let Membership::Enlisted(work) = self.data.membership() { Some(work) } else { None }
    }
}
