//! A queue's client in transactions.
//!
//! An enqueue carries its transaction as any call does. A dequeue does not, because a wait that
//! ends without a message must leave the transaction as it was, however it ends. Only the
//! acknowledgement names the transaction, and a [`Part`] accounts for the message until then.

use super::wire::Verdict;
use super::{Held, Queue};
use crate::Result;
use crate::message::data::Membership;
use crate::transaction::{Context, Work};

impl Queue<'_> {
    /// The same queue, whose enqueues and dequeues stay out of the current transaction. They take
    /// effect at once, and are not rolled back.
    ///
    /// ```
    /// # fn example(audit: ringbus::queue::Queue<'_>) -> ringbus::Result<()> {
    /// audit.outside_transaction().enqueue("a transfer was tried")?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn outside_transaction(&self) -> Self {
        Self { membership: Membership::Outside, ..self.clone() }
    }

    /// The same queue, whose enqueues and dequeues are part of `transaction`, whichever is current.
    #[must_use]
    pub fn in_transaction(&self, transaction: &Context) -> Self {
        Self { membership: Membership::Wanted(transaction.clone()), ..self.clone() }
    }
}

impl Held<'_> {
    /// Has it removed when `transaction` commits, as if it had been dequeued in that. So a consumer
    /// can wait for a message first, and then begin a transaction.
    ///
    /// # Errors
    /// As for [`acknowledge`](Self::acknowledge). A queue's service that is too old for
    /// transactions counts a failed try.
    pub fn acknowledge_in(mut self, transaction: &Context) -> Result<()> {
        Part::replace(&mut self.part, transaction)?;
        self.acknowledge()
    }
}

/// A held message's part in a transaction. The transaction cannot commit while this lasts, nor
/// afterwards if this is dropped without a verdict, since the message is then offered again.
#[derive(Debug)]
pub(crate) struct Part {
    transaction: Context,
    is_settled: bool,
    _work: Work,
}

impl Part {
    pub fn new(transaction: &Context) -> Result<Self> {
        let _work = transaction.start_work()?;
        Ok(Self { transaction: transaction.clone(), is_settled: false, _work })
    }

    /// Moves a message to `transaction`, from the one that it is in, if any.
    pub fn replace(part: &mut Option<Self>, transaction: &Context) -> Result<()> {
        let former = part.replace(Self::new(transaction)?);
        former.into_iter().for_each(|mut former| former.is_settled = true);
        Ok(())
    }

    /// What to tell the queue in place of `verdict`. Only an acknowledgement is part of the
    /// transaction.
    pub fn word(part: &mut Option<Self>, verdict: Verdict) -> Verdict {
        match (part, verdict) {
            (Some(part), Verdict::Acknowledge) => {
                part.transaction.note_work();
                Verdict::AcknowledgeIn(part.transaction.pass())
            }
            (Some(part), verdict) => {
                part.is_settled = true;
                verdict
            }
            (None, verdict) => verdict,
        }
    }

    /// Takes in the queue's answer to that.
    pub fn answered(part: Option<Self>, answer: Result<()>) -> Result<()> {
        let Some(mut part) = part.filter(|part| !part.is_settled) else { return answer };
        part.is_settled = true;
        answer.inspect_err(|error| part.transaction.set_rollback_only(error.message()))
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        if !self.is_settled {
            self.transaction.set_rollback_only("a message that it had dequeued was dropped");
        }
    }
}
