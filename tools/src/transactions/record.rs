//! What the log holds, and how transactions get their ids from it.

use ringbus_transactions::{Heuristic, TransactionId};

const NUMBER_BITS: u32 = 48;
const EPOCH_BITS: u32 = 32;
pub const LOG_BITS: u32 = u128::BITS - EPOCH_BITS - NUMBER_BITS;

/// One run of the coordinator. An id is its log's identity, its epoch, and a number from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Incarnation {
    /// Chosen at random when the log is made.
    pub log: u64,
    /// Higher at each start.
    pub epoch: u32,
}

impl Incarnation {
    pub fn id(self, number: u64) -> TransactionId {
        let run = u128::from(self.log) << EPOCH_BITS | u128::from(self.epoch);
        TransactionId::from_bits(run << NUMBER_BITS | u128::from(number))
    }

    pub fn is_of_this_log(self, id: TransactionId) -> bool {
        id.to_bits() >> (EPOCH_BITS + NUMBER_BITS) == self.log.into()
    }

    /// Whether `id` can have been given out, if this run has `begun` so many.
    pub fn has_given(self, id: TransactionId, begun: u64) -> bool {
        self.is_of_this_log(id) && id <= self.id(begun)
    }
}

/// A decision to commit, or a rollback that a resource went against.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record {
    pub id: TransactionId,
    pub commits: bool,
    /// By their numbers.
    pub branches: Vec<StoredBranch>,
}

impl Record {
    /// The resource and the state of each branch that went against the decision.
    pub fn heuristics(&self) -> impl Iterator<Item = (&str, &str)> {
        let against =
            self.branches.iter().filter(|it| matches!(it.state, BranchState::Heuristic(_)));
        against.map(|branch| (&*branch.resource, branch.state.name()))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoredBranch {
    pub resource: String,
    pub uid: u32,
    pub state: BranchState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BranchState {
    Active,
    Prepared,
    Done,
    /// It went against the decision, or may have.
    Heuristic(Heuristic),
}

impl BranchState {
    const NAMES: [(Self, &str); 7] = [
        (Self::Active, "active"),
        (Self::Prepared, "prepared"),
        (Self::Done, "done"),
        (Self::Heuristic(Heuristic::Committed), "heuristically committed"),
        (Self::Heuristic(Heuristic::RolledBack), "heuristically rolled back"),
        (Self::Heuristic(Heuristic::Mixed), "heuristically mixed"),
        (Self::Heuristic(Heuristic::Hazard), "heuristically completed"),
    ];

    /// For operators, and for the log, whose format these words are part of.
    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(state, _)| *state == self).map_or("", |(_, name)| name)
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(_, known)| *known == name).map(|(state, _)| *state)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Write {
    /// Stores a record, in place of any for the same transaction. It is synced at once.
    Put(Record),
    /// This can wait: a record that outlives a crash only has recovery ask again.
    Erase(TransactionId),
}
