//! The name of a branch.

use std::fmt;
use std::str::FromStr;

use ringbus::transaction::TransactionId;
use ringbus::{Error, ErrorKind};
use serde::{Deserialize, Serialize};

const PREFIX: &str = "ringbus-";

/// Names one branch of one transaction. A resource stores it with the work that it prepares.
///
/// It prints and parses as at most 51 bytes of lower-case letters, digits and `-`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Xid {
    /// The transaction.
    pub transaction: TransactionId,
    /// The branch's number within it.
    pub branch: u32,
}

impl fmt::Display for Xid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}-{}", self.transaction, self.branch)
    }
}

impl FromStr for Xid {
    type Err = Error;

    /// Accepts only what an `Xid` prints, so that no other program's name passes for one.
    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (transaction, branch) = text.strip_prefix(PREFIX)?.split_once('-')?;
            Some(Self { transaction: transaction.parse().ok()?, branch: branch.parse().ok()? })
        };
        let fault = || Error::new(ErrorKind::Invalid, format!("{text:?} does not name a branch"));
        parse().filter(|xid| xid.to_string() == text).ok_or_else(fault)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_printed_form_parses() {
        let xid = Xid { transaction: TransactionId::from_bits(0xab), branch: u32::MAX };
        let text = "ringbus-000000000000000000000000000000ab-4294967295";
        assert_eq!((xid.to_string(), text.len(), text.parse().ok()), (text.into(), 51, Some(xid)));
        for other in
            [&text.replace("ab", "AB"), &text.replace("-4294967295", "-+1"), "ringbus-ab-1"]
        {
            assert!(other.parse::<Xid>().is_err(), "{other}");
        }
    }
}
