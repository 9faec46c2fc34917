//! The client. It reads one order from each line of its input, and prints one line for each.

use std::io::{self, Write};
use std::time::Duration;

use ringbus::queue::Queue;
use ringbus::{Endpoint, Error, ErrorKind, Outcome, Result};
use ringbus_transactions::{Fate, Transaction};

use crate::api::{EAST, Entry, RECEIPTS, WEST};

pub const TIMEOUT: Duration = Duration::from_secs(10);

/// Moves `cents` from an eastern account to a western one, or back if that is negative.
pub struct Transfer {
    pub name: String,
    pub east: i32,
    pub west: i32,
    pub cents: i64,
}

impl Transfer {
    /// Reads `NAME east:1 west:2 CENTS`, with the payer's account first.
    fn parse(line: &str) -> Option<Self> {
        let [name, from, to, cents] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let cents = i64::from(cents.parse::<u32>().ok()?);
        let (east, west, cents) =
            if from.starts_with("east:") { (from, to, cents) } else { (to, from, -cents) };
        let number = |account: &str, office| account.strip_prefix(office)?.parse().ok();
        let (east, west) = (number(east, "east:")?, number(west, "west:")?);
        Some(Self { name: name.into(), east, west, cents })
    }

    /// Books both sides. East always comes first: neither database could see a deadlock between them.
    pub fn book(&self, endpoint: &Endpoint) -> Result<()> {
        let entry = |account, cents| Entry { transfer: self.name.clone(), account, cents };
        endpoint.client(EAST.book).call(&entry(self.east, -self.cents))?;
        endpoint.client(WEST.book).call(&entry(self.west, self.cents))?;
        Ok(())
    }
}

fn transfer(endpoint: &Endpoint, order: &Transfer) -> String {
    let work = || -> Result<Transaction> {
        let transaction = Transaction::begin(endpoint, TIMEOUT)?;
        order.book(endpoint)?;
        Queue::new(endpoint, RECEIPTS).enqueue(order.name.as_str())?;
        Ok(transaction)
    };
    match work().map(Transaction::commit) {
        Ok(Ok(())) => "committed".into(),
        // The transaction was dropped, so it is rolled back whatever became of the call.
        Err(error) => format!("rolled back: {}", error.with_outcome(Outcome::Answered)),
        Ok(Err(failure)) if failure.fate() == Fate::RolledBack => format!("rolled back: {failure}"),
        Ok(Err(failure)) => format!("in doubt: {failure}"),
    }
}

/// The money in both databases at one moment. The commit confirms that neither lock was lost.
fn audit(endpoint: &Endpoint) -> Result<i64> {
    let transaction = Transaction::begin(endpoint, TIMEOUT)?;
    let total = endpoint.client(EAST.total).call(&())? + endpoint.client(WEST.total).call(&())?;
    transaction.commit()?;
    Ok(total)
}

pub fn run() -> Result<()> {
    let endpoint = ringbus::connect()?;
    for line in io::stdin().lines() {
        let answer = match line?.trim() {
            "" => continue,
            "audit" => match audit(&endpoint) {
                Ok(total) => format!("total {total}"),
                Err(error) => format!("no total: {error}"),
            },
            order => {
                let fault =
                    || format!("{order:?} is neither `audit` nor `NAME east:1 west:2 CENTS`");
                let order = Transfer::parse(order)
                    .ok_or_else(|| Error::new(ErrorKind::Invalid, fault()))?;
                transfer(&endpoint, &order)
            }
        };
        writeln!(io::stdout(), "{answer}")?;
    }
    Ok(())
}
