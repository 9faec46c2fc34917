//! The queue's branches of transactions, each with its conversation with the coordinator.
//!
//! An order becomes a change in the loop's batch, and is reported when that has been synced. So
//! branches share syncs with each other and with all other writes, and the loop waits for nobody.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use ringbus::transaction::Pass;
use ringbus::{Conversation, Endpoint, Error, ErrorKind, Message, Result};
use ringbus_transactions::crash::{self, Point};
use ringbus_transactions::initiator::PATIENCE;
use ringbus_transactions::wire::{Ask, Order, PARTICIPANT_SERVICE, Report, clipped};
use ringbus_transactions::{Failure, Fate, TransactionId, Xid};

use super::batch::{Batch, Key, Requester};
use super::coordinator::{self, RETRY, decode, is_busy};
use super::recovery::{Decision, Recovery};
use super::store::{Change, Leftovers, Step};

/// How soon a rollback that could not be written is tried again.
const WRITE_RETRY: Duration = Duration::from_secs(1);

enum Stage {
    /// The coordinator has until this time to accept it.
    Joining(Instant),
    /// It lasts for one step, so that all that waited for the branch learns why there is none.
    Refused(Error),
    Open,
    /// A step is in the batch. If that cannot be written, this says whether the branch is prepared.
    Writing {
        was_prepared: bool,
        recovered: Option<Decision>,
    },
    Prepared,
    /// It is prepared and has no conversation, so it is left to recovery.
    InDoubt,
    /// It is not prepared and has no conversation, so it is rolled back at this time.
    Abandoned(Instant),
}

/// The messages that a branch changes.
#[derive(Default)]
pub struct Messages {
    pub enqueued: Vec<u64>,
    /// Consumers have acknowledged these.
    pub consumed: Vec<u64>,
    /// A service has replied to these. The feeder counts their tries itself.
    pub fed: Vec<u64>,
}

impl Messages {
    fn all(&self) -> Vec<u64> {
        [&self.enqueued[..], &self.consumed, &self.fed].concat()
    }
}

struct Branch {
    stage: Stage,
    xid: Xid,
    /// The identity under which the queue has joined.
    resource: String,
    /// Present until the coordinator has been asked to add the branch.
    pass: Option<Pass>,
    conversation: Option<Conversation<'static>>,
    messages: Messages,
    /// Whether a rollback is the transaction's own doing, and not that of a lost coordinator.
    costs_tries: bool,
}

/// A branch that has ended.
pub struct Ended {
    pub messages: Messages,
    pub is_committed: bool,
}

pub struct Branches {
    /// The queue's identity. It has the file's tag, so that a new file does not answer for the one
    /// that it has replaced, and the queue's name, so that a copy under another name does not either.
    resource: String,
    branches: HashMap<Key, Branch>,
    /// The conversations that have had their last report, until the coordinator ends them.
    closing: Vec<Conversation<'static>>,
    /// When to ask again for the branches that could not be asked for.
    next_ask: Option<Instant>,
    recovery: Recovery,
}

impl Branches {
    /// `adopt` is given each message that a prepared branch has acknowledged, and says whether the
    /// feeder has it.
    pub fn new(
        queue: &str,
        leftovers: Leftovers,
        mut adopt: impl FnMut(u64) -> Result<bool>,
    ) -> Result<Self> {
        let resource = format!("queue {queue} ({})", leftovers.tag);
        let mut branches = HashMap::new();
        for (xid, prepared) in leftovers.prepared {
            let mut branch = Branch::new(Stage::InDoubt, xid, prepared.resource);
            let Messages { enqueued, consumed, fed } = &mut branch.messages;
            *enqueued = prepared.enqueued;
            for id in prepared.acknowledged {
                if adopt(id)? { &mut *fed } else { &mut *consumed }.push(id);
            }
            branches.insert((xid.transaction, xid.branch.into()), branch);
        }
        if !leftovers.orphans.is_empty() {
            let nobody = Xid { transaction: TransactionId::from_bits(0), branch: 0 };
            let mut branch = Branch::new(Stage::Abandoned(Instant::now()), nobody, String::new());
            branch.messages.enqueued = leftovers.orphans;
            branches.insert((nobody.transaction, 0), branch);
        }
        let recovery = Recovery::new(resource.clone(), leftovers.has_prepared);
        Ok(Self { resource, branches, closing: Vec::new(), next_ask: None, recovery })
    }

    /// The next time at which the loop must run, even if nothing arrives.
    pub fn due(&self) -> Option<Instant> {
        let timers = self.branches.values().filter_map(|branch| match branch.stage {
            Stage::Joining(at) | Stage::Abandoned(at) => Some(at),
            _ => None,
        });
        timers.chain(self.next_ask).chain(self.recovery.due()).min()
    }

    /// Whether any branch is still talking to the coordinator.
    pub fn any_live(&self) -> bool {
        !self.closing.is_empty() || self.branches.values().any(|it| it.conversation.is_some())
    }

    /// How many messages have been acknowledged in transactions that have not ended.
    pub fn acknowledged(&self) -> usize {
        self.branches.values().map(|it| it.messages.consumed.len() + it.messages.fed.len()).sum()
    }

    /// The branch of this transaction, which is asked for if there is none. Gives `None` until the
    /// coordinator has answered. Work that is added to it must be in the same step's batch.
    pub fn join(&mut self, endpoint: &Rc<Endpoint>, pass: Pass) -> Option<Result<Key>> {
        let key = (pass.id, pass.key);
        let branch = self.branches.entry(key).or_insert_with(|| {
            let left = ringbus_ipc::clock::until(pass.deadline).unwrap_or(PATIENCE).min(PATIENCE);
            let xid = Xid { transaction: pass.id, branch: 0 };
            let joining = Stage::Joining(Instant::now() + left);
            Branch { pass: Some(pass), ..Branch::new(joining, xid, self.resource.clone()) }
        });
        if self.next_ask.is_none() && !branch.ask(endpoint) {
            self.next_ask = Some(Instant::now() + RETRY);
        }
        match &branch.stage {
            Stage::Joining(_) => None,
            Stage::Open => Some(Ok(key)),
            Stage::Refused(error) => Some(Err(error.clone())),
            _ => Some(Err(not_joined("it has ended, or is being committed"))),
        }
    }

    /// The messages of a branch that [`join`](Self::join) has given in this step.
    pub fn messages(&mut self, key: Key) -> &mut Messages {
        &mut self.branches.get_mut(&key).expect("a branch outlives its step").messages
    }

    /// Reads the coordinator's orders, and adds the writes that they need to `batch`.
    pub fn poll(&mut self, endpoint: &Rc<Endpoint>, batch: &mut Batch) {
        self.closing.retain(|conversation| matches!(conversation.try_receive(), Ok(None)));
        self.next_ask.take_if(|at| *at <= Instant::now());
        self.branches.retain(|&key, branch| {
            if matches!(branch.stage, Stage::Refused(_)) {
                return false;
            }
            let Some(step) = branch.poll(&mut self.recovery) else { return true };
            let ids = branch.messages.all();
            if ids.is_empty() {
                self.closing.extend(branch.close(&Report::Done));
                return false;
            }
            let was_prepared = matches!(branch.stage, Stage::Prepared);
            branch.stage = Stage::Writing { was_prepared, recovered: None };
            batch.push(Change::Branch(step, ids), Requester::Branch(key));
            true
        });
        let in_doubt = self.branches.values().filter(|it| matches!(it.stage, Stage::InDoubt));
        for decision in self.recovery.poll(endpoint, in_doubt.map(|it| (&*it.resource, it.xid))) {
            self.recover(decision, batch);
        }
    }

    fn recover(&mut self, decision: Decision, batch: &mut Batch) {
        match self.branches.iter_mut().find(|(_, branch)| branch.xid == decision.xid) {
            Some((&key, branch @ Branch { stage: Stage::InDoubt, .. })) => {
                crash::reached(Point::Scanned);
                let step = if decision.commits { Step::Commit } else { branch.rollback() };
                branch.stage = Stage::Writing { was_prepared: true, recovered: Some(decision) };
                batch.push(Change::Branch(step, branch.messages.all()), Requester::Branch(key));
            }
            // Its conversation has yet to bring an order, or to end.
            Some(_) => self.recovery.scan_soon(),
            None if decision.is_own => self.recovery.report(decision.xid),
            None => {}
        }
    }

    /// Takes in the result of writing a branch's step.
    pub fn written(&mut self, key: Key, step: &Step, result: Result<()>) -> Option<Ended> {
        let branch = self.branches.get_mut(&key)?;
        let Stage::Writing { was_prepared, recovered } = &mut branch.stage else { return None };
        let (was_prepared, recovered) = (*was_prepared, recovered.take());
        if let Err(error) = result {
            let (fate, stage) = if was_prepared {
                self.recovery.scan_soon();
                (Fate::Unknown, Stage::InDoubt)
            } else {
                (Fate::RolledBack, Stage::Abandoned(Instant::now() + WRITE_RETRY))
            };
            let failure = Failure::new(fate, clipped(error.message()));
            self.closing.extend(branch.close(&Report::Failed(failure)));
            branch.stage = stage;
            return None;
        }
        if let Step::Prepare(..) = step {
            crash::reached(Point::Prepared);
            branch.tell(&Report::Prepared);
            crash::reached(Point::Voted);
            branch.stage = Stage::Prepared;
            self.recovery.note_prepared();
            return None;
        }
        if let Some(Decision { xid, is_own, .. }) = recovered {
            crash::reached(Point::Recovered);
            is_own.then(|| self.recovery.report(xid));
        }
        self.closing.extend(branch.close(&Report::Done));
        let Branch { messages, .. } = self.branches.remove(&key)?;
        Some(Ended { messages, is_committed: matches!(step, Step::Commit) })
    }
}

impl Branch {
    fn new(stage: Stage, xid: Xid, resource: String) -> Self {
        let (pass, conversation, messages) = Default::default();
        Self { stage, xid, resource, pass, conversation, messages, costs_tries: true }
    }

    /// Asks the coordinator to add it, unless that is done. Returns false if it must ask later.
    fn ask(&mut self, endpoint: &Rc<Endpoint>) -> bool {
        let (Some(pass), Stage::Joining(_)) = (self.pass, &self.stage) else { return true };
        let request = Ask::Join { pass, resource: self.resource.clone() };
        match coordinator::converse(endpoint, PARTICIPANT_SERVICE, &request) {
            Ok(conversation) => (self.conversation, self.pass) = (Some(conversation), None),
            Err(error) if is_busy(&error) => return false,
            Err(error) => self.refuse(error.message()),
        }
        true
    }

    fn refuse(&mut self, why: &str) {
        (self.stage, self.conversation) = (Stage::Refused(not_joined(why)), None);
    }

    /// Reads its next order, and returns the step to be written for that.
    fn poll(&mut self, recovery: &mut Recovery) -> Option<Step> {
        let order = self.conversation.as_ref().and_then(|it| decode(it.try_receive()));
        match (&self.stage, order) {
            (Stage::Joining(_), Some(Ok(Order::Begin(number)))) => {
                crash::reached(Point::Joined);
                (self.xid.branch, self.stage) = (number, Stage::Open);
            }
            (Stage::Joining(_), Some(Ok(_))) => self.refuse("the coordinator spoke out of turn"),
            (Stage::Joining(_), Some(Err(error))) => self.refuse(error.message()),
            (Stage::Joining(until), None) if *until <= Instant::now() => {
                self.refuse("timed out waiting for the coordinator")
            }
            (Stage::Open, Some(Ok(Order::Prepare))) => {
                return Some(Step::Prepare(self.xid, self.resource.clone()));
            }
            (Stage::Open, Some(Ok(Order::CommitOnePhase)))
            | (Stage::Prepared, Some(Ok(Order::Commit))) => {
                crash::reached(Point::Ordered);
                return Some(Step::Commit);
            }
            (Stage::Open | Stage::Prepared, Some(Ok(Order::Rollback))) => {
                return Some(self.rollback());
            }
            (Stage::Open, Some(_)) => {
                (self.conversation, self.costs_tries) = (None, false);
                return Some(self.rollback());
            }
            (Stage::Prepared, Some(_)) => {
                (self.conversation, self.stage) = (None, Stage::InDoubt);
                recovery.scan_soon();
            }
            (Stage::Abandoned(at), _) if *at <= Instant::now() => return Some(self.rollback()),
            _ => {}
        }
        None
    }

    fn rollback(&self) -> Step {
        Step::Rollback(if self.costs_tries { self.messages.consumed.clone() } else { Vec::new() })
    }

    /// If this fails, the next attempt to receive does too.
    fn tell(&self, report: &Report) {
        if let Some(conversation) = &self.conversation {
            _ = Message::encode(report).and_then(|report| conversation.try_send(report));
        }
    }

    /// Makes its last report, and gives up its conversation.
    fn close(&mut self, report: &Report) -> Option<Conversation<'static>> {
        self.conversation.as_ref()?;
        crash::reached(Point::Completed);
        self.tell(report);
        self.conversation.take()
    }
}

fn not_joined(why: &str) -> Error {
    Error::new(ErrorKind::Aborted, format!("the queue cannot join the transaction: {why}"))
}
