//! Judges the journals. Those of different actors may be read in any order.

use foldhash::HashMap;

use crate::body::Id;
use crate::cast::{self, Role};
use crate::journal::Deed;

/// The deeds that have been recorded of one request, a bit for each.
type Facts = u8;

const fn bit(deed: Deed) -> Facts {
    1 << deed as u8
}

const OUTCOMES: Facts = bit(Deed::Replied) | bit(Deed::NotStarted) | bit(Deed::Unknown);
const STARTED: Facts = bit(Deed::Ran) | bit(Deed::Forwarded);

/// What is known of one actor.
#[derive(Debug, Default)]
struct Account {
    killed: bool,
    /// By their numbers.
    requests: Vec<Facts>,
    /// The number after that of its last one-way request, and the same at its last flush.
    sent: usize,
    flushed: usize,
    reported_lost: u64,
    /// The pieces that have come of its present stream or conversation, and that should come.
    pieces: (u64, u64),
    posted: u64,
    /// The number that it should hear next from each sender.
    heard: HashMap<u32, u64>,
    skipped: u64,
    dropped: u64,
}

#[derive(Debug, Default)]
pub struct Checker {
    accounts: Vec<Account>,
    /// How often each deed has been recorded.
    counts: [u64; 32],
    pub violations: Vec<String>,
}

impl Checker {
    fn account(&mut self, actor: u32) -> &mut Account {
        if self.accounts.len() <= actor as usize {
            self.accounts.resize_with(actor as usize + 1, Account::default);
        }
        &mut self.accounts[actor as usize]
    }

    pub fn count(&self, deed: Deed) -> u64 {
        self.counts[deed as usize]
    }

    /// The messages that have arrived and been found whole.
    pub fn messages(&self) -> u64 {
        let arrivals = [Deed::Forwarded, Deed::Ran, Deed::Replied, Deed::Piece, Deed::Heard];
        arrivals.into_iter().map(|deed| self.count(deed)).sum()
    }

    pub fn killed(&mut self, actor: u32) {
        let account = self.account(actor);
        (account.killed, account.heard) = (true, HashMap::default());
    }

    pub fn take(&mut self, actor: u32, deed: Deed, id: Id) {
        self.counts[deed as usize] += 1;
        if let Err(what) = self.judge(actor, deed, id) {
            let (actor, sender) = (cast::name(actor), cast::name(id.sender));
            self.violations.push(format!("{what}: {deed:?} {} of {sender}, at {actor}", id.number));
        }
    }

    fn judge(&mut self, actor: u32, deed: Deed, id: Id) -> Result<(), &'static str> {
        let account = self.account(actor);
        match deed {
            Deed::Flushed => {
                account.flushed = account.sent;
                account.reported_lost += id.number;
            }
            Deed::Opened => account.pieces = (0, id.number),
            Deed::Piece if id.number == account.pieces.0 => account.pieces.0 += 1,
            Deed::Piece => return Err("a piece is out of order"),
            Deed::Ended if account.pieces.0 != account.pieces.1 => {
                return Err("a clean end came with pieces missing");
            }
            Deed::Posted => account.posted = id.number + 1,
            Deed::Heard => {
                let due = account.heard.insert(id.sender, id.number + 1).unwrap_or(id.number);
                let gap = id.number.checked_sub(due).ok_or("a message came twice or late")?;
                account.skip(gap)?;
            }
            Deed::Dropped => account.dropped = id.number,
            Deed::Ended | Deed::Holding | Deed::Noticed | Deed::Settled => {}
            _ => return self.account(id.sender).learn(deed, id.number as usize),
        }
        Ok(())
    }

    /// With the bus at rest, each receiver must have had the last that its senders sent, even if
    /// they were killed straight afterwards.
    pub fn at_rest(&mut self) {
        for receiver in 0..self.accounts.len() {
            for (sender, due) in std::mem::take(&mut self.accounts[receiver].heard) {
                let Account { posted, killed, .. } = *self.account(sender);
                let account = &mut self.accounts[receiver];
                if let Err(what) = account.skip(posted.saturating_sub(due)) {
                    let (receiver, sender) = (cast::name(receiver as u32), cast::name(sender));
                    self.violations
                        .push(format!("{what}: {due} to {posted} of {sender}, at {receiver}"));
                }
                account.heard.extend((!killed).then_some((sender, posted)));
            }
        }
    }

    /// Judges what could not be judged until all was in. Returns the one-way requests that were
    /// reported lost, and those that died with the instance that had just taken them.
    pub fn finish(&mut self) -> (u64, u64) {
        let (mut reported, mut swallowed, mut servers_killed) = (0, 0, 0);
        for (actor, account) in (0..).zip(&self.accounts) {
            let name = cast::name(actor);
            let mut never_ran = 0u64;
            for (number, &facts) in account.requests.iter().enumerate() {
                let has = |deed| facts & bit(deed) != 0;
                never_ran += u64::from(number < account.flushed && facts == bit(Deed::Sent));
                if has(Deed::Replied) && !has(Deed::Ran) {
                    self.violations.push(format!("a reply came from nowhere: {number} of {name}"));
                } else if has(Deed::Begun) && facts & OUTCOMES == 0 && !account.killed {
                    self.violations.push(format!("a call had no outcome: {number} of {name}"));
                }
            }
            match never_ran.checked_sub(account.reported_lost) {
                Some(unreported) => swallowed += unreported,
                None => self.violations.push(format!("requests reported lost ran: {name}")),
            }
            reported += account.reported_lost;
            servers_killed += u64::from(account.killed && cast::role(actor) == Role::Server);
        }
        if swallowed > servers_killed {
            self.violations.push(format!(
                "a loss went uncounted: {swallowed} one-way requests, and only {servers_killed} \
                 servers were killed"
            ));
        }
        (reported, swallowed)
    }
}

impl Account {
    fn learn(&mut self, deed: Deed, number: usize) -> Result<(), &'static str> {
        if self.requests.len() <= number {
            self.requests.resize(number + 1, 0);
        }
        if deed == Deed::Sent {
            self.sent = number + 1;
        }
        let before = self.requests[number];
        let after = before | bit(deed);
        self.requests[number] = after;
        if before & bit(deed) & STARTED != 0 {
            Err("a request ran twice")
        } else if bit(deed) & OUTCOMES != 0 && before & OUTCOMES != 0 {
            Err("a call had two outcomes")
        } else if after & bit(Deed::NotStarted) != 0 && after & STARTED != 0 {
            Err("a request that was not started ran")
        } else {
            Ok(())
        }
    }

    /// Notes messages that never came. Only a lossy subscriber is ever told of drops.
    fn skip(&mut self, count: u64) -> Result<(), &'static str> {
        self.skipped += count;
        if self.skipped > self.dropped {
            self.skipped = self.dropped;
            return Err("a loss went uncounted");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Deed::*;
    use super::*;

    fn verdict(records: &[(Deed, u64)]) -> String {
        let mut checker = Checker::default();
        records.iter().for_each(|&(deed, number)| checker.take(1, deed, Id { sender: 1, number }));
        checker.at_rest();
        checker.finish();
        checker.violations.join("\n")
    }

    #[test]
    fn each_broken_promise_is_named() {
        for (records, what) in [
            (&[(Ran, 0), (Ran, 0)][..], "ran twice"),
            (&[(Unknown, 0), (NotStarted, 0)], "two outcomes"),
            (&[(NotStarted, 0), (Forwarded, 0)], "not started ran"),
            (&[(Begun, 0)], "no outcome"),
            (&[(Replied, 0)], "from nowhere"),
            (&[(Sent, 0), (Flushed, 0)], "uncounted"),
            (&[(Sent, 0), (Ran, 0), (Flushed, 1)], "reported lost ran"),
            (&[(Opened, 2), (Piece, 1)], "out of order"),
            (&[(Opened, 2), (Piece, 0), (Ended, 0)], "pieces missing"),
            (&[(Heard, 4), (Heard, 4)], "twice or late"),
            (&[(Heard, 4), (Dropped, 1), (Heard, 7)], "uncounted"),
            (&[(Heard, 4), (Posted, 5)], "uncounted"),
        ] {
            assert!(verdict(records).contains(what), "{records:?}");
        }
    }

    #[test]
    fn counted_losses_break_no_promise() {
        assert_eq!(verdict(&[(Heard, 4), (Dropped, 2), (Heard, 7), (Sent, 0), (Flushed, 1)]), "");
    }
}
