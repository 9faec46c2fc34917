//! Why a transaction is not known to have committed.

use std::fmt;

use ringbus::{Error, ErrorKind, Outcome};
use serde::{Deserialize, Serialize};

/// What has become of a transaction whose commit has failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Fate {
    /// None of its work takes effect. It is safe to run it again.
    RolledBack,
    /// It may have committed: the coordinator or a resource was lost at the deciding moment.
    Unknown,
    /// Some of its work took effect and some did not, because a resource decided by itself.
    Mixed,
}

/// The error of a commit. `?` turns it into a [`ringbus::Error`] of the kind
/// [`Aborted`](ErrorKind::Aborted).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    fate: Fate,
    reason: String,
}

impl Failure {
    /// A failure with this fate, for this reason.
    pub fn new(fate: Fate, reason: impl Into<String>) -> Self {
        Self { fate, reason: reason.into() }
    }

    /// What has become of the transaction.
    pub fn fate(&self) -> Fate {
        self.fate
    }

    /// What caused it.
    pub fn reason(&self) -> &str {
        &self.reason
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // An error escapes what a peer has put in the reason.
        Error::from(self.clone()).with_outcome(Outcome::Answered).fmt(f)
    }
}

impl std::error::Error for Failure {}

impl From<Failure> for Error {
    fn from(Failure { fate, reason }: Failure) -> Self {
        let (what, outcome) = match fate {
            Fate::RolledBack => ("was rolled back", Outcome::Answered),
            Fate::Unknown => ("may or may not have committed", Outcome::Unknown),
            Fate::Mixed => ("was committed only in part", Outcome::Answered),
        };
        let message = format!("the transaction {what}: {reason}");
        Self::new(ErrorKind::Aborted, message).with_outcome(outcome)
    }
}
