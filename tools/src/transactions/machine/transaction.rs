//! What the coordinator knows of one transaction.

use std::time::Duration;

use ringbus_ipc::clock::NEVER;
use ringbus_transactions::wire::Stage;
use ringbus_transactions::{Failure, Fate, Heuristic, TransactionId};

use super::Party;
use crate::transactions::record::{BranchState, Record, StoredBranch};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Phase {
    Open,
    /// Its only branch has been told to commit in one phase, and so decides the outcome.
    Delegated,
    Preparing,
    /// The decision to commit may be on disk, so nothing can roll it back any more.
    Logging,
    Committing,
    RollingBack(String),
}

#[derive(Debug)]
pub(super) struct Branch {
    pub resource: String,
    /// Only this user's processes, and operators, are believed about it.
    pub uid: u32,
    pub state: BranchState,
    /// Its agent, for as long as that takes orders.
    pub party: Option<Party>,
}

#[derive(Debug)]
pub(super) struct Transaction {
    pub phase: Phase,
    /// These two are not logged.
    pub key: Option<u128>,
    pub pid: Option<u32>,
    pub initiator: Option<Party>,
    /// Whether the initiator has asked to hear the outcome only after the branches have acted on it.
    pub awaits_branches: bool,
    /// While it is undecided, its deadline. After that, when its initiator is told at the latest.
    pub due: u64,
    /// By their numbers.
    pub branches: Vec<Branch>,
    pub is_logged: bool,
    /// How old it was at some time, and that time.
    age: (Duration, u64),
}

impl Transaction {
    pub fn open(initiator: Party, pid: u32, key: u128, now: u64, deadline: u64) -> Self {
        Self {
            phase: Phase::Open,
            key: Some(key),
            pid: Some(pid),
            initiator: Some(initiator),
            awaits_branches: false,
            due: deadline,
            branches: Vec::new(),
            is_logged: false,
            age: (Duration::ZERO, now),
        }
    }

    pub fn restore(record: Record, age: Duration, now: u64) -> Self {
        let branch =
            |StoredBranch { resource, uid, state }| Branch { resource, uid, state, party: None };
        Self {
            phase: if record.commits {
                Phase::Committing
            } else {
                Phase::RollingBack(String::new())
            },
            key: None,
            pid: None,
            initiator: None,
            awaits_branches: false,
            due: NEVER,
            branches: record.branches.into_iter().map(branch).collect(),
            is_logged: true,
            age: (age, now),
        }
    }

    pub fn record(&self, id: TransactionId) -> Record {
        let stored = |it: &Branch| StoredBranch {
            resource: it.resource.clone(),
            uid: it.uid,
            state: it.state,
        };
        let commits = !matches!(self.phase, Phase::RollingBack(_));
        Record { id, commits, branches: self.branches.iter().map(stored).collect() }
    }

    pub fn age(&self, now: u64) -> Duration {
        self.age.0 + Duration::from_nanos(now - self.age.1)
    }

    /// Whether the coordinator is still free to roll it back.
    pub fn is_undecided(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Preparing)
    }

    pub fn has(&self, state: BranchState) -> bool {
        self.branches.iter().any(|branch| branch.state == state)
    }

    fn heuristics(&self) -> impl Iterator<Item = (&str, Heuristic)> {
        self.branches.iter().filter_map(|branch| match branch.state {
            BranchState::Heuristic(heuristic) => Some((&*branch.resource, heuristic)),
            _ => None,
        })
    }

    /// Whether recovery needs the decision, or an operator should see what went against it.
    pub fn must_be_kept(&self) -> bool {
        self.phase == Phase::Committing && self.has(BranchState::Prepared)
            || self.heuristics().next().is_some()
    }

    pub fn stage(&self) -> Stage {
        match self.phase {
            _ if self.heuristics().next().is_some() => Stage::Heuristic,
            Phase::Open => Stage::Open,
            Phase::Delegated | Phase::Preparing | Phase::Logging => Stage::Preparing,
            Phase::Committing => Stage::Committing,
            Phase::RollingBack(_) => Stage::RollingBack,
        }
    }

    /// What has become of it, once it has been decided.
    pub fn outcome(&self) -> Result<(), Failure> {
        let certain = self.heuristics().find(|&(_, heuristic)| heuristic != Heuristic::Hazard);
        match (certain.or(self.heuristics().next()), &self.phase) {
            (Some((resource, heuristic)), _) => {
                let fate = if certain.is_some() { Fate::Mixed } else { Fate::Unknown };
                let state = BranchState::Heuristic(heuristic).name();
                Err(Failure::new(fate, format!("the branch at {resource:?} is {state}")))
            }
            (None, Phase::RollingBack(reason)) => Err(Failure::new(Fate::RolledBack, reason)),
            (None, _) => Ok(()),
        }
    }
}
