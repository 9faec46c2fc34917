//! The changes that share the next sync, and who waits for each.

use ringbus::{Error, Token};

use super::store::Change;

/// A transaction and its secret, so that a request with no more than the id cannot reach the
/// branch. A branch that was found in the file has its number in place of the secret.
pub type Key = (ringbus_transactions::TransactionId, u128);

/// Who waits for a change to be written.
pub enum Requester {
    /// A one-way request has no token.
    Producer(Option<Token>),
    Consumer(u64, Option<Token>),
    Feeder(u64),
    Reviver(Token),
    /// A producer in this branch.
    Enlisted(Key, Token),
    /// The feeder, for the reply to this message that it keeps in this branch.
    Replier(Key, u64),
    /// A consumer whose acknowledgement of this message could not join its transaction, and why.
    Unjoined(u64, Token, Error),
    Branch(Key),
}

#[derive(Default)]
pub struct Batch {
    pub changes: Vec<Change>,
    pub requesters: Vec<Requester>,
    pub bytes: usize,
}

impl Batch {
    pub fn push(&mut self, change: Change, requester: Requester) {
        if let Change::Insert(record) = &change {
            self.bytes += record.size();
        }
        self.changes.push(change);
        self.requesters.push(requester);
    }
}
