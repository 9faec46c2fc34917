//! What a store must do to take part in transactions.

use ringbus::Result;
use serde::{Deserialize, Serialize};

use crate::{Failure, Fate, Xid};

/// A store whose work can be prepared, and later committed or rolled back. Give it to a
/// [`Participant`](crate::Participant), which calls these methods on threads of its own, several at
/// once. They may block.
///
/// A branch is begun, and then ends by one of [`abort`](Self::abort),
/// [`commit_one_phase`](Self::commit_one_phase) and [`prepare`](Self::prepare), all on one thread.
/// A prepared branch belongs to the store and not to the process: after a crash, another process
/// finds it through [`recover`](Self::recover), and commits it or rolls it back.
pub trait Resource: Send + Sync + 'static {
    /// What a service does its work through, such as a connection with an open transaction.
    type Branch: Send + 'static;

    /// Names the store, in at most 255 bytes and with no secret. Operators see it.
    ///
    /// It must stay the same across restarts, and no other store on the bus may have it: a process
    /// with this identity is believed when it says that a branch is no longer there.
    fn identity(&self) -> String;

    /// Starts a branch. An error rolls the transaction back.
    fn begin(&self, xid: Xid) -> Result<Self::Branch>;

    /// Discards the work of a branch that has not been prepared. The same must happen by itself if
    /// the process dies.
    fn abort(&self, xid: Xid, branch: Self::Branch);

    /// Makes sure that the work can be committed whatever happens next, a power failure included.
    /// An error rolls the transaction back. If the branch was prepared after all, recovery finds it.
    fn prepare(&self, xid: Xid, branch: Self::Branch) -> Result<Vote>;

    /// Commits a transaction's only branch. By default it is prepared and then committed.
    fn commit_one_phase(&self, xid: Xid, branch: Self::Branch) -> Result<(), Failure> {
        let failed = |fate| move |error: ringbus::Error| Failure::new(fate, error.message());
        if self.prepare(xid, branch).map_err(failed(Fate::RolledBack))? == Vote::ReadOnly {
            return Ok(());
        }
        match self.commit(xid).map_err(failed(Fate::Unknown))? {
            Completion::Done => Ok(()),
            _ => Err(Failure::new(Fate::Unknown, "the store settled the branch by itself")),
        }
    }

    /// Commits a prepared branch, durably. After an error it is tried again until it succeeds.
    fn commit(&self, xid: Xid) -> Result<Completion>;

    /// Rolls back a prepared branch. After an error it is tried again until it succeeds.
    fn rollback(&self, xid: Xid) -> Result<Completion>;

    /// Lists the branches that are prepared in the store, by any process.
    fn recover(&self) -> Result<Vec<Xid>>;

    /// Discards the store's record of a [`Heuristic`] result, which the coordinator has logged.
    fn forget(&self, _xid: Xid) {}

    /// Makes whatever a service is doing in this branch fail soon, because the branch has to be
    /// rolled back. It is called every 100 ms until the service lets go of its session.
    fn interrupt(&self, _xid: Xid) {}
}

/// The answer of a branch that could be prepared.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Vote {
    /// It waits to be committed or rolled back.
    Prepared,
    /// It changed nothing, and has ended.
    ReadOnly,
}

/// What has become of a prepared branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Completion {
    /// It has been committed or rolled back, as was asked.
    Done,
    /// The store does not have it, as when an earlier attempt succeeded.
    Missing,
    /// The store had settled it by itself.
    Heuristic(Heuristic),
}

/// How a store, or its operator, settled a prepared branch without waiting for the coordinator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Heuristic {
    /// It was committed.
    Committed,
    /// It was rolled back.
    RolledBack,
    /// Part of it was committed, and part rolled back.
    Mixed,
    /// The store cannot say which.
    Hazard,
}
