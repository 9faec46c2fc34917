//! What the bank's programs agree on.

use ringbus::Typed;
use ringbus::typed::Service;
use serde::{Deserialize, Serialize};

/// The services of one database.
pub struct Office {
    /// Adds an entry to an account.
    pub book: Service<Entry, ()>,
    /// Gives the sum of the balances, and holds off every entry until the transaction ends.
    pub total: Service<(), i64>,
}

pub const EAST: Office =
    Office { book: Service::new("east.book"), total: Service::new("east.total") };
pub const WEST: Office =
    Office { book: Service::new("west.book"), total: Service::new("west.total") };

/// The queue that has one message for each transfer: its name.
pub const RECEIPTS: &str = "receipts";

/// One side of a transfer.
#[derive(Serialize, Deserialize, Typed)]
#[typed(name = "bank.Entry/1")]
pub struct Entry {
    pub transfer: String,
    pub account: i32,
    /// Negative if it is taken from the account.
    pub cents: i64,
}

/// Fails if it would overdraw the account.
pub const ADJUST: &str = "UPDATE accounts SET cents = cents + $2 WHERE number = $1";
/// Fails if there is no such account.
pub const RECORD: &str = "INSERT INTO entries VALUES ($1, $2, $3)";
pub const LOCK: &str = "LOCK TABLE accounts IN SHARE MODE";
pub const SUM: &str = "SELECT sum(cents)::bigint FROM accounts";
