//! Tells a participant what to do with the branches that its resource has prepared.

use std::time::Duration;

use ringbus::{Error, ErrorKind, Result};
use ringbus_transactions::wire::{MAX_LISTED, Recovery};
use ringbus_transactions::{Heuristic, TransactionId, Xid};

use super::transaction::{Phase, Transaction};
use super::{Effect, Machine, Party, Then};
use crate::transactions::record::{BranchState, Record, StoredBranch};

/// When to scan again, if there is more to do than one answer can say now.
const SOON: Duration = Duration::from_millis(100);

impl Machine {
    /// `found` is what a scan has listed. A branch whose agent takes orders is left to that agent.
    pub fn recover(&mut self, resource: &str, found: &[Xid]) -> Recovery {
        let mut orders = Recovery { again: self.recovery_interval, ..Recovery::default() };
        for &xid in found {
            let commits = match self.transactions.get(&xid.transaction) {
                Some(it)
                    if it
                        .branches
                        .get(xid.branch as usize)
                        .is_some_and(|it| it.party.is_some()) =>
                {
                    None
                }
                Some(Transaction { phase: Phase::Committing, .. }) => Some(true),
                Some(Transaction { phase: Phase::RollingBack(_), .. }) => Some(false),
                Some(_) => {
                    orders.again = orders.again.min(SOON);
                    None
                }
                None if self.incarnation.is_of_this_log(xid.transaction) => Some(false),
                None => self.foreign.seen(xid, resource, self.now, self.recovery_interval),
            };
            if let Some(commits) = commits {
                if commits { &mut orders.commit } else { &mut orders.rollback }.push(xid);
            }
        }
        // One that has committed without saying so is in no scan, and would keep its decision for ever.
        let committing = self.transactions.iter().filter(|(_, it)| it.phase == Phase::Committing);
        let unconfirmed = committing.flat_map(|(&transaction, it)| {
            let waiting = (0..).zip(&it.branches).filter(|(_, it)| {
                it.state == BranchState::Prepared && it.party.is_none() && it.resource == resource
            });
            waiting.map(move |(branch, _)| Xid { transaction, branch })
        });
        orders.commit.extend(unconfirmed.filter(|xid| !found.contains(xid)).take(MAX_LISTED));
        orders
    }

    /// An order has been carried out, says a process of `uid`, which is `None` for an operator's.
    pub fn recovered(
        &mut self,
        party: Party,
        uid: Option<u32>,
        resource: String,
        xid: Xid,
        heuristic: Option<Heuristic>,
    ) -> Result<()> {
        let (id, number) = (xid.transaction, xid.branch as usize);
        let Some(transaction) = self.transactions.get(&id) else {
            return self.rolled_back_unknown(party, uid, resource, xid, heuristic);
        };
        let is_decided = matches!(transaction.phase, Phase::Committing | Phase::RollingBack(_));
        let branch = transaction.branches.get(number);
        match branch.filter(|it| is_decided && it.party.is_none() && it.resource == resource) {
            Some(branch) if uid.is_some_and(|uid| uid != branch.uid) => {
                let message = format!("the branch {xid} is user {}'s to settle", branch.uid);
                return Err(Error::new(ErrorKind::Denied, message));
            }
            Some(_) => self.settle_branch(party, id, number, heuristic),
            None => self.effects.push(Effect::Release(party)),
        }
        self.advance(id);
        Ok(())
    }

    /// A branch that had no decision has been rolled back, or has turned out to be settled already.
    fn rolled_back_unknown(
        &mut self,
        party: Party,
        uid: Option<u32>,
        resource: String,
        xid: Xid,
        heuristic: Option<Heuristic>,
    ) -> Result<()> {
        let id = xid.transaction;
        self.foreign.settled(xid);
        let is_damage = |it: &Heuristic| *it != Heuristic::RolledBack;
        let Some(heuristic) = heuristic
            .filter(is_damage)
            .filter(|_| self.incarnation.has_given(id, self.totals.begun))
        else {
            self.effects.push(Effect::Release(party));
            return Ok(());
        };
        // Anyone can claim this, so such records must leave room for transactions.
        if 2 * self.transactions.values().filter(|it| it.is_logged).count() >= self.max_open {
            return Err(Error::new(
                ErrorKind::Limit,
                "too many heuristic results await an operator",
            ));
        }
        let (uid, state) = (uid.unwrap_or(0), BranchState::Heuristic(heuristic));
        let record =
            Record { id, commits: false, branches: vec![StoredBranch { resource, uid, state }] };
        self.transactions.insert(id, Transaction::restore(record, Duration::ZERO, self.now));
        self.log(id, Then::Release(party));
        Ok(())
    }

    /// A prepared branch has ended. If that went against the decision, `party` is released only
    /// once this is on disk, because its resource then forgets it.
    pub(super) fn settle_branch(
        &mut self,
        party: Party,
        id: TransactionId,
        number: usize,
        heuristic: Option<Heuristic>,
    ) {
        let transaction = self.get(id);
        let commits = transaction.phase == Phase::Committing;
        let agreeing = if commits { Heuristic::Committed } else { Heuristic::RolledBack };
        let state = &mut transaction.branches[number].state;
        match heuristic.filter(|&it| it != agreeing) {
            Some(heuristic) => {
                *state = BranchState::Heuristic(heuristic);
                self.log(id, Then::Release(party));
            }
            None => {
                if !matches!(state, BranchState::Heuristic(_)) {
                    *state = BranchState::Done;
                }
                self.effects.push(Effect::Release(party));
            }
        }
    }
}
