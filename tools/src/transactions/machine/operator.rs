//! Lists transactions for an operator, and settles one by hand.

use std::cmp::Reverse;

use ringbus::{Error, ErrorKind, Result};
use ringbus_transactions::TransactionId;
use ringbus_transactions::wire::{Listed, Listing, Settlement, Stage};

use super::Machine;
use super::transaction::{Branch, Phase};
use crate::transactions::record::BranchState;

impl Machine {
    pub fn list(&mut self, most: usize) -> Listing {
        self.foreign.expire(self.now);
        let branch = |it: &Branch| {
            let awaits_recovery = it.state == BranchState::Prepared && it.party.is_none();
            let state = if awaits_recovery { "awaiting recovery" } else { it.state.name() };
            (it.resource.clone(), state.into())
        };
        let own = self.transactions.iter().map(|(&id, it)| {
            let branches = it.branches.iter().map(branch).collect();
            Listed { id, stage: it.stage(), age: it.age(self.now), pid: it.pid, branches }
        });
        let mut transactions: Vec<_> = own.chain(self.foreign.list(self.now)).collect();
        transactions.sort_by_key(|it| Reverse(it.age));
        let stages = Stage::ALL.map(|stage| {
            let ages = transactions.iter().filter(|it| it.stage == stage).map(|it| it.age);
            (stage, ages.clone().count() as u64, ages.max().unwrap_or_default())
        });
        transactions.truncate(most);
        Listing { stages: stages.into(), totals: self.totals, transactions }
    }

    /// Returns what has been done, in words.
    pub fn settle(&mut self, id: TransactionId, settlement: Settlement) -> Result<String> {
        let refused =
            |why: &str| Err(Error::new(ErrorKind::Invalid, format!("transaction {id} {why}")));
        let done = |what: &str| Ok(format!("transaction {id} {what}"));
        let Some(transaction) = self.transactions.get(&id) else {
            let commits = settlement == Settlement::Commit;
            let count = match settlement {
                Settlement::Forget => Some(self.foreign.forget(id).into()),
                _ => self.foreign.decide(id, commits),
            };
            return match (count, settlement) {
                (None, _) => refused("has been settled the other way already"),
                (Some(0), _) => {
                    refused("is not known; `ringbus transactions` lists those that are")
                }
                (_, Settlement::Forget) => done("is forgotten, until a scan finds it again"),
                _ if commits => done("will be committed by the next recovery of each resource"),
                _ => done("will be rolled back by the next recovery of each resource"),
            };
        };
        let is_live = transaction.branches.iter().any(|branch| branch.party.is_some());
        match (settlement, &transaction.phase) {
            (Settlement::Rollback, Phase::Open | Phase::Preparing) => {
                self.roll_back(id, "an operator rolled it back");
                done("is rolled back")
            }
            (Settlement::Rollback, Phase::RollingBack(_)) => done("is rolled back already"),
            (Settlement::Commit, Phase::Committing) => done("is committed already"),
            (Settlement::Rollback, _) => refused("is being committed, and cannot be rolled back"),
            (Settlement::Commit, Phase::RollingBack(_)) => refused("has been rolled back"),
            (Settlement::Commit, _) => refused("can be committed only by its initiator"),
            (Settlement::Forget, Phase::Committing | Phase::RollingBack(_)) if !is_live => {
                let is_pending = transaction.has(BranchState::Prepared);
                self.remove(id);
                done(match is_pending {
                    true => {
                        "is forgotten; recovery will roll back any branch that is still prepared"
                    }
                    false => "is forgotten",
                })
            }
            (Settlement::Forget, _) => refused("is still under way"),
        }
    }
}
