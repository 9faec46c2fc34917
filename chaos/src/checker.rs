//! Checks the journals. Those of different actors may be read in any order.

use foldhash::HashMap;

use crate::body::Id;
use crate::journal::Kind;
use crate::roles::{self, Front, Role};
use crate::runs::Runs;
use crate::transaction_checker::TransactionChecker;

/// The records that exist for one request, a bit for each kind.
type Facts = u8;

const fn bit(kind: Kind) -> Facts {
    1 << kind as u8
}

const OUTCOMES: Facts = bit(Kind::Replied) | bit(Kind::NotStarted) | bit(Kind::Unknown);
const STARTED: Facts = bit(Kind::Ran) | bit(Kind::Forwarded);

/// The records that exist for one message of the durable queue.
#[derive(Debug, Clone, Copy, Default)]
struct QueueFacts {
    stored: bool,
    not_stored: bool,
    dequeued: bool,
    acknowledging: bool,
    acknowledged: bool,
}

/// What is known of one actor.
#[derive(Debug, Default)]
struct ActorState {
    killed: bool,
    /// The facts about its requests, indexed by their numbers.
    requests: Vec<Facts>,
    /// The number after that of its last one-way request, and the same at its last flush.
    sent: usize,
    flushed: usize,
    reported_lost: u64,
    in_doubt: u64,
    /// The pieces that have come of its present stream or conversation, and that should come.
    pieces: (u64, u64),
    /// The facts about what it has enqueued, indexed by the messages' numbers.
    enqueued: Vec<QueueFacts>,
}

#[derive(Debug, Default)]
pub struct Checker {
    actors: Vec<ActorState>,
    /// How many records there are of each kind.
    counts: HashMap<Kind, u64>,
    transactions: TransactionChecker,
    pub runs: Runs,
    pub violations: Vec<String>,
}

impl Checker {
    fn state(&mut self, actor: u32) -> &mut ActorState {
        if self.actors.len() <= actor as usize {
            self.actors.resize_with(actor as usize + 1, ActorState::default);
        }
        &mut self.actors[actor as usize]
    }

    pub fn count(&self, kind: Kind) -> u64 {
        self.counts.get(&kind).copied().unwrap_or(0)
    }

    /// The messages that have arrived and been found whole.
    pub fn messages(&self) -> u64 {
        let arrivals = [
            Kind::Forwarded,
            Kind::Ran,
            Kind::Replied,
            Kind::Piece,
            Kind::Received,
            Kind::Dequeued,
            Kind::Took,
        ];
        arrivals.into_iter().map(|kind| self.count(kind)).sum()
    }

    pub fn killed(&mut self, actor: u32) {
        self.state(actor).killed = true;
        self.runs.killed(actor);
    }

    pub fn take(&mut self, actor: u32, kind: Kind, id: Id) {
        *self.counts.entry(kind).or_default() += 1;
        if let Err(what) = self.check(actor, kind, id) {
            let (actor, sender) = (roles::name(actor), roles::name(id.sender));
            self.violations.push(format!("{what}: {kind:?} {} of {sender}, at {actor}", id.number));
        }
    }

    fn check(&mut self, actor: u32, kind: Kind, id: Id) -> Result<(), &'static str> {
        let state = self.state(actor);
        match kind {
            Kind::Flushed => {
                state.flushed = state.sent;
                state.reported_lost += id.number;
            }
            Kind::FlushedInDoubt => {
                state.flushed = state.sent;
                state.in_doubt += id.number;
            }
            Kind::Opened => state.pieces = (0, id.number),
            Kind::Piece if id.number == state.pieces.0 => state.pieces.0 += 1,
            Kind::Piece => return Err("a piece is out of order"),
            Kind::Ended if state.pieces.0 != state.pieces.1 => {
                return Err("a clean end came with pieces missing");
            }
            Kind::Posted => self.runs.posted(actor, id.number),
            Kind::Received => return self.runs.received(actor, id),
            Kind::Dropped => self.runs.dropped(actor, id.number),
            Kind::Stored
            | Kind::NotStored
            | Kind::Dequeued
            | Kind::Acknowledging
            | Kind::Acknowledged => {
                return self.state(id.sender).add_queue_fact(kind, id.number as usize);
            }
            Kind::Transacting
            | Kind::Took
            | Kind::CommitAsked
            | Kind::RemovalAsked
            | Kind::Committed
            | Kind::RolledBack => self.transactions.take(actor, kind, id),
            Kind::Ended
            | Kind::Retained
            | Kind::Missed
            | Kind::Holding
            | Kind::DeathReported
            | Kind::PhaseDone => {}
            _ => return self.state(id.sender).add_fact(kind, id.number as usize),
        }
        Ok(())
    }

    pub fn at_rest(&mut self) {
        self.violations.extend(self.runs.at_rest());
    }

    /// Makes the checks that need every journal to be complete. Returns the one-way requests that
    /// were reported lost, and those that died with the instance that had just taken them.
    pub fn finish(&mut self) -> (u64, u64) {
        let (mut reported, mut died_with_server, mut may_have_died) = (0, 0, 0);
        for (actor, state) in (0..).zip(&self.actors) {
            let name = roles::name(actor);
            let mut never_ran = 0u64;
            for (number, &facts) in state.requests.iter().enumerate() {
                let has = |kind| facts & bit(kind) != 0;
                never_ran += u64::from(number < state.flushed && facts == bit(Kind::Sent));
                if has(Kind::Replied) && !has(Kind::Ran) {
                    self.violations.push(format!("a reply came from nowhere: {number} of {name}"));
                } else if has(Kind::Begun) && facts & OUTCOMES == 0 && !state.killed {
                    self.violations.push(format!("a call had no outcome: {number} of {name}"));
                }
            }
            // The queue is empty now, and only an acknowledgement may remove a message.
            for (number, facts) in state.enqueued.iter().enumerate() {
                if (facts.stored || facts.dequeued) && !facts.acknowledging {
                    self.violations.push(format!("a stored message was lost: {number} of {name}"));
                }
            }
            match never_ran.checked_sub(state.reported_lost) {
                Some(others) => died_with_server += others.saturating_sub(state.in_doubt),
                None => self.violations.push(format!("requests reported lost ran: {name}")),
            }
            reported += state.reported_lost + state.in_doubt;
            if state.killed && roles::role(actor) == Role::Server {
                // It may have taken this many requests, and recorded none of them yet.
                let is_concurrent = roles::front(actor) == Front::Tokio;
                may_have_died += if is_concurrent { roles::TOKIO_CONCURRENCY as u64 } else { 1 };
            }
        }
        if died_with_server > may_have_died {
            self.violations.push(format!(
                "a loss went uncounted: {died_with_server} one-way requests, of which killed \
                 servers explain at most {may_have_died}"
            ));
        }
        self.violations.extend(self.transactions.violations());
        (reported, died_with_server)
    }
}

impl ActorState {
    fn add_fact(&mut self, kind: Kind, number: usize) -> Result<(), &'static str> {
        if self.requests.len() <= number {
            self.requests.resize(number + 1, 0);
        }
        if kind == Kind::Sent {
            self.sent = number + 1;
        }
        let before = self.requests[number];
        let after = before | bit(kind);
        self.requests[number] = after;
        if before & bit(kind) & STARTED != 0 {
            Err("a request ran twice")
        } else if bit(kind) & OUTCOMES != 0 && before & OUTCOMES != 0 {
            Err("a call had two outcomes")
        } else if after & bit(Kind::NotStarted) != 0 && after & STARTED != 0 {
            Err("a request that was not started ran")
        } else {
            Ok(())
        }
    }

    fn add_queue_fact(&mut self, kind: Kind, number: usize) -> Result<(), &'static str> {
        if self.enqueued.len() <= number {
            self.enqueued.resize(number + 1, QueueFacts::default());
        }
        let facts = &mut self.enqueued[number];
        let fact = match kind {
            Kind::Stored => &mut facts.stored,
            Kind::NotStored => &mut facts.not_stored,
            Kind::Dequeued => &mut facts.dequeued,
            Kind::Acknowledging => &mut facts.acknowledging,
            _ => &mut facts.acknowledged,
        };
        if std::mem::replace(fact, true) && kind == Kind::Acknowledged {
            Err("a message came back after its acknowledgement")
        } else if facts.not_stored && facts.dequeued {
            Err("a message that was not stored was dequeued")
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Kind::*;
    use super::*;

    fn verdict(records: &[(Kind, u64)]) -> String {
        let mut checker = Checker::default();
        records.iter().for_each(|&(kind, number)| checker.take(1, kind, Id { sender: 1, number }));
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
            (&[(Sent, 0), (Sent, 1), (FlushedInDoubt, 1)], "uncounted"),
            (&[(Sent, 0), (Ran, 0), (Flushed, 1)], "reported lost ran"),
            (&[(Opened, 2), (Piece, 1)], "out of order"),
            (&[(Opened, 2), (Piece, 0), (Ended, 0)], "pieces missing"),
            (&[(Received, 4), (Received, 4)], "twice or late"),
            (&[(Received, 4), (Dropped, 1), (Received, 7)], "uncounted"),
            (&[(Received, 4), (Posted, 5)], "uncounted"),
            (&[(Stored, 0)], "stored message was lost"),
            (&[(Dequeued, 0)], "stored message was lost"),
            (&[(Dequeued, 0), (NotStored, 0)], "not stored was dequeued"),
            (&[(Acknowledged, 0), (Acknowledged, 0)], "came back"),
        ] {
            assert!(verdict(records).contains(what), "{records:?}");
        }
    }

    #[test]
    fn a_message_may_come_back_until_its_acknowledgement_succeeds() {
        let tries = [(Dequeued, 0), (Dequeued, 0), (Acknowledging, 0), (Dequeued, 0)];
        assert_eq!(verdict(&[&tries[..], &[(Acknowledged, 0), (Stored, 0)]].concat()), "");
    }

    #[test]
    fn counted_losses_break_no_promise() {
        assert_eq!(
            verdict(&[(Received, 4), (Dropped, 2), (Received, 7), (Sent, 0), (Flushed, 1)]),
            ""
        );
        assert_eq!(verdict(&[(Sent, 0), (Sent, 1), (Ran, 0), (FlushedInDoubt, 2)]), "");
    }
}
