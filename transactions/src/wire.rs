//! What initiators, participants and operators say to the coordinator.
//!
//! | Service | Request | Then |
//! |---|---|---|
//! | [`BEGIN_SERVICE`] | [`Begin`] opens a conversation | [`Begun`], an [`End`] back, and [`Ended`], which can also come unasked |
//! | [`PARTICIPANT_SERVICE`] | [`Ask::Join`] opens a conversation | [`Order`]s, with a [`Report`] back for each but the first. An empty reply ends it |
//! | [`PARTICIPANT_SERVICE`] | Another [`Ask`] | The reply |
//! | [`ADMIN_SERVICE`] | An [`Admin`] | The reply |
//!
//! Each side learns of the other's death from the end of their conversation.

use std::time::Duration;

use ringbus::Typed;
pub use ringbus::transaction::{ADMIN_SERVICE, PARTICIPANT_SERVICE, Pass};
use serde::{Deserialize, Serialize};

use crate::{Failure, Heuristic, TransactionId, Xid};

/// The coordinator's name among the managed servers.
pub const SERVER: &str = "ringbus.transactions";
/// The bus's `call` rules for this service say who may begin a transaction.
pub const BEGIN_SERVICE: &str = "ringbus.transactions.begin";
/// The most branches that one message lists.
pub const MAX_LISTED: usize = 500;
/// The most bytes in a resource's identity, or in a reason.
pub const MAX_TEXT: usize = 255;

/// The least `max_message` that every message but a [`Listing`] fits in. The largest is a
/// [`Recovery`], with up to twice [`MAX_LISTED`] branches of 24 bytes each.
pub const MIN_MAX_MESSAGE: usize = 32 << 10;

/// The part of `text` that is sent.
pub fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT)].into()
}

/// Begins a transaction that times out after this long.
#[derive(Debug, Serialize, Deserialize)]
pub struct Begin(pub Duration);

/// The new transaction.
#[derive(Debug, Serialize, Deserialize)]
pub struct Begun(pub Pass);

/// An initiator's last word.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    /// Commit, and answer when the branches have.
    Commit,
    /// Commit, and answer when the decision is logged.
    Decide,
    /// Roll back, for this reason.
    Rollback(String),
}

/// What has become of a transaction.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ended(pub Result<(), Failure>);

/// A participant's request. Each `resource` is an [identity](crate::Resource::identity).
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Ask {
    /// Adds a branch to a transaction.
    Join { pass: Pass, resource: String },
    /// Asks for a [`Recovery`], given the branches that the resource has prepared.
    Recover { resource: String, found: Vec<Xid> },
    /// An order of a recovery has been carried out. The reply is empty, and says that this is logged.
    Recovered { resource: String, xid: Xid, heuristic: Option<Heuristic> },
}

/// What a branch is to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Order {
    /// Begin, as the branch with this number.
    Begin(u32),
    Prepare,
    CommitOnePhase,
    Commit,
    Rollback,
}

/// What a branch has done.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Report {
    /// It can be committed.
    Prepared,
    /// It has ended: as it was told to, or by being read-only.
    Done,
    /// Its store had settled it by itself.
    Heuristic(Heuristic),
    /// It could not do as it was told. Whatever is left of it is for recovery.
    Failed(Failure),
}

/// What to do with a resource's prepared branches. Those that are not listed stay as they are.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    /// These may be gone already.
    pub commit: Vec<Xid>,
    /// So may these.
    pub rollback: Vec<Xid>,
    /// When to scan again.
    pub again: Duration,
}

/// An operator's request.
#[derive(Debug, Serialize, Deserialize)]
pub enum Admin {
    /// Asks for a [`Listing`] with at most this many transactions, oldest first.
    List(usize),
    /// The reply is a line of text that says what was done.
    Settle(TransactionId, Settlement),
}

/// What an operator can do with a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Settlement {
    Commit,
    Rollback,
    Forget,
}

/// How far a transaction has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stage {
    /// Its initiator has not ended it.
    Open,
    /// Its branches are voting, or its decision is being logged.
    Preparing,
    /// It is committed, and some branch is still prepared.
    Committing,
    /// It is rolled back, and some branch has yet to say so.
    RollingBack,
    /// A resource went against the decision, or may have.
    Heuristic,
    /// A resource has it prepared, and it is from another log, so this coordinator cannot decide it.
    Foreign,
}

impl Stage {
    /// All of them.
    pub const ALL: [Self; 6] = [
        Self::Open,
        Self::Preparing,
        Self::Committing,
        Self::RollingBack,
        Self::Heuristic,
        Self::Foreign,
    ];

    /// Its name in tables, JSON and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Preparing => "preparing",
            Self::Committing => "committing",
            Self::RollingBack => "rolling_back",
            Self::Heuristic => "heuristic",
            Self::Foreign => "foreign",
        }
    }
}

/// The coordinator at one moment.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Listing {
    /// For each stage: how many transactions are at it, and the age of the oldest.
    pub stages: Vec<(Stage, u64, Duration)>,
    /// What it has done since it started.
    pub totals: Totals,
    /// The oldest transactions.
    pub transactions: Vec<Listed>,
}

/// Counts of transactions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Totals {
    pub begun: u64,
    pub committed: u64,
    pub rolled_back: u64,
    /// These count as rolled back too.
    pub timed_out: u64,
    /// One-phase commits whose branch was lost.
    pub unknown: u64,
    /// Not transactions, but the syncs of the log that their decisions shared.
    pub syncs: u64,
}

/// One transaction.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Listed {
    pub id: TransactionId,
    pub stage: Stage,
    pub age: Duration,
    /// The process that began it, unless that was under an earlier coordinator.
    pub pid: Option<u32>,
    /// The resource of each branch, and its state in words.
    pub branches: Vec<(String, String)>,
}

macro_rules! typed {
    ($($type:ident),*) => {$(
        impl Typed for $type {
            const NAME: &str = concat!("ringbus.transactions.", stringify!($type), "/1");
        }
    )*};
}

typed!(Begin, Begun, End, Ended, Ask, Order, Report, Recovery, Admin, Listing);
