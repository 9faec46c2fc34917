//! Checks the records of transactions, once the queues have been emptied.
//!
//! Each transaction enqueues one message with its own id, unless it only removes one. Every message
//! that exists is dequeued in the end, so a transaction has taken effect exactly if its message was.

use foldhash::HashMap;

use crate::body::Id;
use crate::journal::Kind;
use crate::roles;

#[derive(Debug, Default)]
struct Facts {
    /// The message that it has dequeued.
    took: Option<Id>,
    /// `CommitAsked` or `RemovalAsked`.
    asked: Option<Kind>,
    /// `Committed` or `RolledBack`, if its initiator has learnt which.
    outcome: Option<Kind>,
    /// Whether its own message has been dequeued.
    is_seen: bool,
}

#[derive(Debug, Default)]
pub struct TransactionChecker {
    transactions: HashMap<Id, Facts>,
    /// The transaction that each actor has begun last.
    current: HashMap<u32, Id>,
}

impl TransactionChecker {
    pub fn take(&mut self, actor: u32, kind: Kind, id: Id) {
        let facts = self.transactions.entry(id).or_default();
        match kind {
            Kind::Transacting => _ = self.current.insert(actor, id),
            Kind::Took => {
                facts.is_seen = true;
                self.transactions.entry(self.current[&actor]).or_default().took = Some(id);
            }
            Kind::CommitAsked | Kind::RemovalAsked => facts.asked = Some(kind),
            _ => facts.outcome = Some(kind),
        }
    }

    pub fn violations(&self) -> Vec<String> {
        // For each message, the transactions that have removed it, and those that may have.
        let mut removals = HashMap::<Id, (u32, u32)>::default();
        for facts in self.transactions.values() {
            let Some(message) = facts.took else { continue };
            let (certain, possible) = removals.entry(message).or_default();
            match (facts.asked, facts.outcome) {
                (Some(Kind::RemovalAsked), Some(Kind::Committed)) => *certain += 1,
                (Some(Kind::RemovalAsked), None) => *possible += 1,
                _ => *certain += u32::from(facts.is_seen),
            }
        }
        let check = |(id, facts): (&Id, &Facts)| {
            let is_rolled_back = facts.asked.is_none() || facts.outcome == Some(Kind::RolledBack);
            let has_stored =
                facts.asked == Some(Kind::CommitAsked) && facts.outcome == Some(Kind::Committed);
            let what = match removals.get(id) {
                None if has_stored => "a committed message was lost",
                Some(_) if is_rolled_back => "a message that was rolled back was dequeued",
                Some((2.., _)) => "a message was moved twice",
                Some((0, 0)) => "a message left with no transaction that took effect",
                _ => return None,
            };
            Some(format!("{what}: {} of {}", id.number, roles::name(id.sender)))
        };
        self.transactions.iter().filter_map(check).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Kind::*;
    use super::*;

    /// Each transaction has its place as its number, and gives what it took and its other records.
    fn verdict(transactions: &[(Option<u64>, &[Kind])]) -> String {
        let (mut checker, id) = (TransactionChecker::default(), |number| Id { sender: 1, number });
        for (number, (took, records)) in (0..).zip(transactions) {
            checker.take(1, Transacting, id(number));
            took.iter().for_each(|&took| checker.take(1, Took, id(took)));
            records.iter().for_each(|&kind| checker.take(1, kind, id(number)));
        }
        checker.violations().join("\n")
    }

    const STORED: &[Kind] = &[CommitAsked, Committed];
    const IN_DOUBT: &[Kind] = &[CommitAsked];
    const REMOVED: &[Kind] = &[RemovalAsked, Committed];

    #[test]
    fn each_broken_promise_is_named() {
        for (transactions, what) in [
            (&[(None, STORED)][..], "committed message was lost"),
            (&[(None, &[]), (Some(0), REMOVED)], "rolled back was dequeued"),
            (&[(None, &[CommitAsked, RolledBack]), (Some(0), REMOVED)], "rolled back was dequeued"),
            // The enqueue of a transaction in doubt has taken effect and its dequeue has not,
            (
                &[(None, STORED), (Some(0), IN_DOUBT), (Some(0), REMOVED), (Some(1), REMOVED)],
                "twice",
            ),
            // or the other way round.
            (&[(None, STORED), (Some(0), IN_DOUBT)], "no transaction that took effect"),
        ] {
            assert!(verdict(transactions).contains(what), "{transactions:?}");
        }
    }

    #[test]
    fn a_transaction_in_doubt_may_go_either_way() {
        for last in [0, 1] {
            assert_eq!(verdict(&[(None, STORED), (Some(0), IN_DOUBT), (Some(last), REMOVED)]), "");
        }
    }
}
