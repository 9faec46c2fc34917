//! The loop's work for transactions: adding to their branches, and freeing what a branch held.

use std::mem::take;

use ringbus::{Result, Token};

use super::Service;
use crate::queue::batch::Key;
use crate::queue::batch::Requester;
use crate::queue::branches::Ended;
use crate::queue::feeder::Fed;
use crate::queue::operations;
use crate::queue::store::{Change, ROLLED_BACK, Record, Retry, Step};

/// Something that is to take effect when a transaction commits.
pub enum Work {
    Enqueue(Record, Token),
    /// A consumer has acknowledged this message.
    Acknowledge(u64, Token),
    /// A service has replied to this message, with this reply if that is kept.
    Remove(u64, Option<Record>),
}

impl Work {
    /// Fails if its caller has gone. This also reads the end of a conversation, which would
    /// otherwise keep the loop awake.
    fn check_wanted(&self) -> Result<()> {
        match self {
            Self::Enqueue(_, token) | Self::Acknowledge(_, token) => token.try_receive().map(drop),
            Self::Remove(..) => Ok(()),
        }
    }
}

fn uncommitted(record: Record) -> Change {
    Change::Insert(Record { is_uncommitted: true, ..record })
}

impl Service {
    /// Adds work to the branches that are open, in the order in which it came.
    pub(super) fn enlist(&mut self) {
        let fed = self.feeder.take_fed().into_iter();
        let fed = fed.map(|Fed { id, pass, reply }| (pass, Work::Remove(id, reply)));
        for (pass, work) in take(&mut self.enlisted).into_iter().chain(fed) {
            let joined = match work.check_wanted() {
                Ok(()) => self.branches.join(&self.endpoint, pass),
                Err(error) => Some(Err(error)),
            };
            match (joined, work) {
                (None, work) => self.enlisted.push((pass, work)),
                (Some(Ok(key)), work) => self.add(key, work),
                (Some(Err(error)), Work::Enqueue(_, token)) => operations::refuse(token, &error),
                (Some(Err(error)), Work::Acknowledge(id, token)) => {
                    let failed = Change::Fail(id, error.message().into(), Retry::Later);
                    self.batch.push(failed, Requester::Unjoined(id, token, error));
                }
                (Some(Err(error)), Work::Remove(id, _)) => {
                    self.feeder.end_transaction(id, Err(error));
                    self.feeder.settled(id, false, &mut self.held);
                }
            }
        }
    }

    fn add(&mut self, key: Key, work: Work) {
        match work {
            Work::Enqueue(record, token) => {
                self.batch.push(uncommitted(record), Requester::Enlisted(key, token))
            }
            // Nothing is written, since a crash before the branch is prepared rolls it back.
            Work::Acknowledge(id, token) => {
                self.branches.messages(key).consumed.push(id);
                operations::answer(token, Ok(()));
            }
            Work::Remove(id, reply) => {
                self.branches.messages(key).fed.push(id);
                match reply {
                    Some(reply) => self.batch.push(uncommitted(reply), Requester::Replier(key, id)),
                    None => self.feeder.end_transaction(id, Ok(())),
                }
            }
        }
    }

    /// Takes in the result of writing a branch's step.
    pub(super) fn step_written(
        &mut self,
        key: Key,
        change: &Change,
        result: Result<()>,
    ) -> Result<()> {
        let Change::Branch(step, _) = change else { return Ok(()) };
        let Some(Ended { messages, is_committed }) = self.branches.written(key, step, result)
        else {
            return Ok(());
        };
        messages.consumed.iter().for_each(|id| _ = self.held.remove(id));
        messages.fed.iter().for_each(|&id| self.feeder.settled(id, is_committed, &mut self.held));
        let Step::Rollback(failed) = step else {
            messages.consumed.iter().chain(&messages.fed).for_each(|&id| self.forget(id));
            return Ok(());
        };
        for &id in failed {
            if self.store.subqueue_of(id)?.is_none() {
                self.note_dead(id, ROLLED_BACK);
            }
        }
        Ok(())
    }
}
