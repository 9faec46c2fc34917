//! Two-phase commit with presumed abort, as a state machine. It is handed inputs and the time, and
//! gives [`Effect`]s for the service to carry out. It does no I/O.
//!
//! A decision to commit is logged before any branch hears of it, and stays until every branch has
//! committed. Nothing else needs logging: a prepared branch with no decision is rolled back.

mod foreign;
mod operator;
mod recovery;
#[cfg(test)]
mod tests;
mod transaction;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use ringbus::{Error, ErrorKind, Result};
use ringbus_ipc::clock::{self, NEVER};
use ringbus_transactions::wire::{End, Order, Pass, Report, Totals, clipped};
use ringbus_transactions::{Failure, Fate, TransactionId};

use self::foreign::Foreign;
use self::transaction::{Branch, Phase, Transaction};
use super::record::{BranchState, Incarnation, Record, Write};

/// How long an initiator waits for the branches to carry out a decision, before it is told anyway.
const BRANCH_PATIENCE: u64 = 10_000_000_000;
const MAX_BRANCHES: usize = 256;

/// One call to the coordinator that it has yet to end.
pub type Party = u64;

#[derive(Debug, Clone, Copy)]
pub struct Caller {
    pub uid: u32,
    pub pid: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Effect {
    Order(Party, Order),
    /// Tells an initiator the outcome, and ends its call.
    Ended(Party, Result<(), Failure>),
    /// Ends a participant's call.
    Release(Party),
    /// Writes are made in order. [`Machine::synced`] says how many of the `Put`s are on disk.
    Write(Write),
}

/// What waits for a record to be synced.
#[derive(Debug)]
enum Then {
    Commit(TransactionId),
    Release(Party),
}

#[derive(Debug)]
pub struct Machine {
    incarnation: Incarnation,
    max_open: usize,
    recovery_interval: Duration,
    /// On the monotonic clock.
    now: u64,
    transactions: BTreeMap<TransactionId, Transaction>,
    /// Each one's transaction, and its branch unless it is the initiator.
    parties: HashMap<Party, (TransactionId, Option<usize>)>,
    /// One for each `Put` that has not been synced.
    unsynced: VecDeque<Then>,
    foreign: Foreign,
    totals: Totals,
    effects: Vec<Effect>,
}

impl Machine {
    /// Takes over the `records` that are in the log, each with its age.
    pub fn new(
        incarnation: Incarnation,
        records: impl IntoIterator<Item = (Record, Duration)>,
        max_open: usize,
        recovery_interval: Duration,
        now: u64,
    ) -> Self {
        let restore =
            |(record, age): (Record, _)| (record.id, Transaction::restore(record, age, now));
        let transactions = records.into_iter().map(restore).collect();
        let (parties, unsynced, foreign, totals, effects) = Default::default();
        Self {
            incarnation,
            max_open,
            recovery_interval,
            now,
            transactions,
            parties,
            unsynced,
            foreign,
            totals,
            effects,
        }
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    /// Whether any call or write is under way.
    pub fn is_busy(&self) -> bool {
        !self.parties.is_empty() || !self.unsynced.is_empty()
    }

    /// Moves the clock, and acts on what has come due.
    pub fn tick(&mut self, now: u64) {
        self.now = now;
        let is_due = |(id, it): (&TransactionId, &Transaction)| (it.due <= now).then_some(*id);
        for id in self.transactions.iter().filter_map(is_due).collect::<Vec<_>>() {
            if self.get(id).is_undecided() {
                self.totals.timed_out += 1;
                self.roll_back(id, "it timed out");
            } else {
                self.answer(id);
            }
        }
    }

    pub fn next_due(&self) -> u64 {
        self.transactions.values().map(|it| it.due).min().unwrap_or(NEVER)
    }

    /// Has every transaction that is still undecided at `deadline` time out then.
    pub fn hurry(&mut self, deadline: u64) {
        let undecided = self.transactions.values_mut().filter(|it| it.is_undecided());
        undecided.for_each(|it| it.due = it.due.min(deadline));
    }

    /// `key` is a new secret.
    pub fn begin(
        &mut self,
        party: Party,
        by: Caller,
        timeout: Duration,
        key: u128,
    ) -> Result<Pass> {
        if self.transactions.len() >= self.max_open {
            let message = format!(
                "too many transactions are open: `max_open` is {}; raise it in the bus's configuration",
                self.max_open
            );
            return Err(Error::new(ErrorKind::Limit, message));
        }
        self.totals.begun += 1;
        let id = self.incarnation.id(self.totals.begun);
        let deadline = self.now.saturating_add(clock::nanos(timeout));
        self.transactions.insert(id, Transaction::open(party, by.pid, key, self.now, deadline));
        self.parties.insert(party, (id, None));
        Ok(Pass { id, key, deadline })
    }

    pub fn join(&mut self, party: Party, by: Caller, pass: Pass, resource: String) -> Result<()> {
        let known = self.transactions.get_mut(&pass.id).filter(|it| it.key == Some(pass.key));
        let (kind, refusal) = match known {
            Some(open) if open.phase == Phase::Open && open.branches.len() < MAX_BRANCHES => {
                let number = open.branches.len();
                let state = BranchState::Active;
                open.branches.push(Branch { resource, uid: by.uid, state, party: Some(party) });
                self.parties.insert(party, (pass.id, Some(number)));
                self.effects.push(Effect::Order(party, Order::Begin(number as u32)));
                return Ok(());
            }
            Some(open) if open.phase == Phase::Open => {
                (ErrorKind::Limit, format!("it has {MAX_BRANCHES} branches, which is the most"))
            }
            _ if pass.deadline <= self.now => (ErrorKind::TimedOut, "it has timed out".into()),
            _ => (ErrorKind::Aborted, "it has ended, or is not this coordinator's".into()),
        };
        Err(Error::new(kind, refusal))
    }

    /// An initiator's last word.
    pub fn end(&mut self, party: Party, word: End) {
        let Some(&(id, None)) = self.parties.get(&party) else { return };
        let transaction = self.get(id);
        if transaction.phase != Phase::Open {
            return;
        }
        transaction.awaits_branches = word != End::Decide;
        match (word, transaction.branches.len()) {
            (End::Rollback(reason), _) => return self.roll_back(id, &clipped(&reason)),
            (_, 1) => {
                (transaction.phase, transaction.due) = (Phase::Delegated, NEVER);
                self.order(id, Order::CommitOnePhase);
            }
            _ => {
                transaction.phase = Phase::Preparing;
                self.order(id, Order::Prepare);
            }
        }
        self.advance(id);
    }

    /// What a branch has done.
    pub fn report(&mut self, party: Party, report: Report) {
        let Some(&(id, Some(number))) = self.parties.get(&party) else { return };
        let transaction = self.get(id);
        let state = &mut transaction.branches[number].state;
        match (report, &transaction.phase) {
            (Report::Prepared, Phase::Preparing | Phase::RollingBack(_)) => {
                *state = BranchState::Prepared;
            }
            // Only a branch that has not voted can be read-only.
            (Report::Done, Phase::Preparing) if *state == BranchState::Active => {
                self.complete(party)
            }
            (Report::Done, Phase::Committing | Phase::RollingBack(_)) => self.complete(party),
            (Report::Done, Phase::Delegated) => {
                self.complete(party);
                self.decide(id, Phase::Committing);
            }
            (Report::Heuristic(heuristic), Phase::Committing | Phase::RollingBack(_)) => {
                self.detach(party);
                self.settle_branch(party, id, number, Some(heuristic));
            }
            (Report::Failed(failure), _) => return self.lose(party, failure),
            _ => return self.lose(party, Failure::new(Fate::Unknown, "it spoke out of turn")),
        }
        self.advance(id);
    }

    /// A party has died, or dropped its call.
    pub fn gone(&mut self, party: Party) {
        match self.parties.get(&party) {
            Some(&(id, None)) => {
                self.detach(party);
                // Once it has asked for a commit, the transaction does not need it.
                if self.get(id).phase == Phase::Open {
                    self.roll_back(id, "its initiator has gone");
                }
            }
            Some(_) => self.lose(party, Failure::new(Fate::Unknown, "its process has gone")),
            None => {}
        }
    }

    /// The next `count` records have reached the disk, with one sync.
    pub fn synced(&mut self, count: usize) {
        self.totals.syncs += 1;
        for then in self.unsynced.drain(..count).collect::<Vec<_>>() {
            match then {
                Then::Release(party) => self.effects.push(Effect::Release(party)),
                Then::Commit(id) => {
                    self.decide(id, Phase::Committing);
                    self.order(id, Order::Commit);
                    self.advance(id);
                }
            }
        }
    }

    fn get(&mut self, id: TransactionId) -> &mut Transaction {
        self.transactions.get_mut(&id).expect("a transaction outlives its parties and its decision")
    }

    /// Gives every branch that is connected the same order.
    fn order(&mut self, id: TransactionId, order: Order) {
        let parties = self.transactions[&id].branches.iter().filter_map(|branch| branch.party);
        self.effects.extend(parties.map(|party| Effect::Order(party, order)));
    }

    fn detach(&mut self, party: Party) -> Option<&mut Branch> {
        let (id, number) = self.parties.remove(&party)?;
        let transaction = self.get(id);
        let Some(number) = number else {
            transaction.initiator = None;
            return None;
        };
        transaction.branches[number].party = None;
        Some(&mut transaction.branches[number])
    }

    fn complete(&mut self, party: Party) {
        self.detach(party).into_iter().for_each(|branch| branch.state = BranchState::Done);
        self.effects.push(Effect::Release(party));
    }

    /// A branch takes no more orders. If it is prepared, recovery settles it.
    fn lose(&mut self, party: Party, failure: Failure) {
        let (id, _) = self.parties[&party];
        let resource = self.detach(party).map(|it| it.resource.clone()).unwrap_or_default();
        self.effects.push(Effect::Release(party));
        let reason = format!("the branch at {resource:?} failed: {}", clipped(failure.reason()));
        match self.get(id).phase {
            Phase::Delegated if failure.fate() != Fate::RolledBack => {
                self.totals.unknown += 1;
                self.tell(id, Err(Failure::new(failure.fate(), reason)));
                self.transactions.remove(&id);
            }
            Phase::Open | Phase::Preparing | Phase::Delegated => self.roll_back(id, &reason),
            Phase::Logging | Phase::Committing | Phase::RollingBack(_) => self.advance(id),
        }
    }

    fn decide(&mut self, id: TransactionId, phase: Phase) {
        let commits = phase == Phase::Committing;
        *if commits { &mut self.totals.committed } else { &mut self.totals.rolled_back } += 1;
        let due = self.now + BRANCH_PATIENCE;
        let transaction = self.get(id);
        (transaction.phase, transaction.due) = (phase, due);
    }

    fn roll_back(&mut self, id: TransactionId, reason: &str) {
        self.decide(id, Phase::RollingBack(reason.into()));
        self.order(id, Order::Rollback);
        self.advance(id);
    }

    fn log(&mut self, id: TransactionId, then: Then) {
        let transaction = self.get(id);
        transaction.is_logged = true;
        let record = transaction.record(id);
        self.effects.push(Effect::Write(Write::Put(record)));
        self.unsynced.push_back(then);
    }

    /// Takes whatever step the state of its branches now allows.
    fn advance(&mut self, id: TransactionId) {
        let transaction = self.get(id);
        if transaction.phase == Phase::Preparing && !transaction.has(BranchState::Active) {
            if transaction.has(BranchState::Prepared) {
                (transaction.phase, transaction.due) = (Phase::Logging, NEVER);
                return self.log(id, Then::Commit(id));
            }
            self.decide(id, Phase::Committing);
        }
        let transaction = self.get(id);
        if !matches!(transaction.phase, Phase::Committing | Phase::RollingBack(_)) {
            return;
        }
        let is_waiting = transaction.branches.iter().any(|branch| branch.party.is_some());
        let is_over = !is_waiting && !transaction.must_be_kept();
        if !is_waiting || !transaction.awaits_branches {
            self.answer(id);
        }
        if is_over {
            self.remove(id);
        }
    }

    fn remove(&mut self, id: TransactionId) {
        if self.transactions.remove(&id).is_some_and(|it| it.is_logged) {
            self.effects.push(Effect::Write(Write::Erase(id)));
        }
    }

    /// Tells the initiator of a transaction that has been decided, if it is still waiting.
    fn answer(&mut self, id: TransactionId) {
        let outcome = self.get(id).outcome();
        self.tell(id, outcome);
    }

    fn tell(&mut self, id: TransactionId, outcome: Result<(), Failure>) {
        let transaction = self.get(id);
        transaction.due = NEVER;
        if let Some(party) = transaction.initiator {
            self.detach(party);
            self.effects.push(Effect::Ended(party, outcome));
        }
    }
}
