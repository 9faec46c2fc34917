//! The threads that open branches, and carry out the coordinator's orders for them.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use ringbus::{Conversation, Endpoint, Error, ErrorKind, Message, Piece, Result};

use super::shared::{Job, Shared, spawn};
use super::slot::{Slot, lock};
use crate::crash::{self, Point};
use crate::initiator::{PATIENCE, decode};
use crate::wire::{Ask, Order, PARTICIPANT_SERVICE, Report, clipped};
use crate::{Completion, Context, Failure, Fate, Heuristic, Resource, Vote, Xid};

/// How long an agent without a branch waits for another.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// How often an agent that waits for a session to end looks for orders, or interrupts it.
const RECHECK: Duration = Duration::from_millis(100);

/// The place of this process's branch of `transaction`. If there is none, an agent starts to fill one.
pub fn slot_for<R: Resource>(
    shared: &Arc<Shared<R>>,
    transaction: &Context,
) -> Result<Arc<Slot<R::Branch>>> {
    if shared.pid != std::process::id() {
        let fault = "this participant belongs to the parent process; start another";
        return Err(Error::new(ErrorKind::Forked, fault));
    }
    let (pass, mut state) = (transaction.pass(), lock(&shared.state));
    if let Some(slot) = state.slots.get(&(pass.id, pass.key)) {
        return Ok(slot.clone());
    }
    let slot = Arc::new(Slot::new());
    let (deadline, _hold) = (transaction.deadline(), Box::new(transaction.hold_endpoint()));
    let job = Job { pass, deadline, slot: slot.clone(), _hold };
    match state.idle.pop() {
        // An idle agent does not leave without taking itself off that list.
        Some((_, agent)) => _ = agent.send(job),
        None => {
            let shared = shared.clone();
            spawn("ringbus-branch", move || run(&shared, job))?;
        }
    }
    state.slots.insert((pass.id, pass.key), slot.clone());
    Ok(slot)
}

fn run<R: Resource>(shared: &Shared<R>, first: Job<R::Branch>) {
    let mut agent = Agent { shared, job: first };
    let endpoint = match shared.bus.connect() {
        Ok(endpoint) => endpoint,
        Err(error) => return agent.job.slot.close(not_joined(&error)),
    };
    loop {
        // The coordinator's reply ends the conversation. Waiting for that would cost a wake-up.
        let conversation = agent.see_to_branch(&endpoint);
        drop(agent);
        let next = next_job(shared);
        conversation.into_iter().for_each(|it| _ = it.try_receive());
        let Some(job) = next else { return };
        agent = Agent { shared, job };
    }
}

fn next_job<R: Resource>(shared: &Shared<R>) -> Option<Job<R::Branch>> {
    let (me, (sender, jobs)) = (thread::current().id(), mpsc::channel());
    let mut state = lock(&shared.state);
    if state.is_stopped {
        return None;
    }
    state.idle.push((me, sender));
    drop(state);
    match jobs.recv_timeout(IDLE_TIME) {
        Err(RecvTimeoutError::Timeout) => {
            lock(&shared.state).idle.retain(|(agent, _)| *agent != me);
            jobs.try_recv().ok()
        }
        job => job.ok(),
    }
}

fn not_joined(error: &Error) -> Error {
    Error::new(error.kind(), format!("cannot join the transaction: {}", error.message()))
}

fn has_ended() -> Error {
    Error::new(ErrorKind::Aborted, "the transaction has ended, or is being committed")
}

fn failed(fate: Fate, error: &Error) -> Report {
    Report::Failed(Failure::new(fate, clipped(error.message())))
}

/// `None` if the coordinator has gone.
fn next_order(conversation: &Conversation<'_>) -> Option<Order> {
    decode(conversation.receive().map(Some)).ok()
}

/// If this fails, the next attempt to receive does too.
fn tell(conversation: &Conversation<'_>, report: &Report) {
    _ = Message::encode(report).and_then(|report| conversation.send(report));
}

/// One branch, from its start to its end. That includes a panic of the resource's.
struct Agent<'a, R: Resource> {
    shared: &'a Shared<R>,
    job: Job<R::Branch>,
}

impl<R: Resource> Drop for Agent<'_, R> {
    fn drop(&mut self) {
        let Job { pass, slot, .. } = &self.job;
        slot.close(has_ended());
        lock(&self.shared.state).slots.remove(&(pass.id, pass.key));
        if thread::panicking() {
            self.shared.want_scan();
        }
    }
}

impl<R: Resource> Agent<'_, R> {
    fn see_to_branch<'e>(&self, endpoint: &'e Endpoint) -> Option<Conversation<'e>> {
        let (resource, slot) = (&self.shared.resource, &self.job.slot);
        let (conversation, xid) =
            self.join(endpoint).map_err(|it| slot.close(not_joined(&it))).ok()?;
        let report = match resource.begin(xid) {
            Ok(branch) => {
                crash::reached(Point::Joined);
                slot.put(xid, branch, false);
                self.end_branch(&conversation, xid)
            }
            Err(error) => {
                slot.close(error.clone());
                failed(Fate::RolledBack, &error)
            }
        };
        crash::reached(Point::Completed);
        tell(&conversation, &report);
        match report {
            Report::Failed(_) => self.shared.want_scan(),
            // The reply says that the result is in the log.
            Report::Heuristic(_) if matches!(conversation.receive(), Ok(Piece::End)) => {
                resource.forget(xid)
            }
            _ => {}
        }
        Some(conversation)
    }

    fn join<'e>(&self, endpoint: &'e Endpoint) -> Result<(Conversation<'e>, Xid)> {
        let (pass, resource) = (self.job.pass, self.shared.identity.clone());
        let request = Message::encode(&Ask::Join { pass, resource })?;
        let conversation = endpoint.try_converse_for(PARTICIPANT_SERVICE, request, PATIENCE)?;
        match decode(conversation.receive_timeout(PATIENCE))? {
            Order::Begin(branch) => Ok((conversation, Xid { transaction: pass.id, branch })),
            _ => Err(Error::new(ErrorKind::Protocol, "the coordinator spoke out of turn")),
        }
    }

    /// Waits until the open branch is to end, and ends it.
    fn end_branch(&self, conversation: &Conversation<'_>, xid: Xid) -> Report {
        let (resource, slot) = (&self.shared.resource, &self.job.slot);
        let mut order = next_order(conversation);
        slot.close(has_ended());
        // The coordinator cannot time out a commit in one phase, so the agent has to.
        let has_timed_out = || self.job.deadline.is_some_and(|at| at <= Instant::now());
        let (branch, is_spoilt) = loop {
            let commits = matches!(order, Some(Order::Prepare | Order::CommitOnePhase));
            if let Some(reclaimed) = slot.reclaim(if commits { RECHECK } else { Duration::ZERO }) {
                break reclaimed;
            }
            if !commits {
                resource.interrupt(xid);
                if let Some(reclaimed) = slot.reclaim(RECHECK) {
                    break reclaimed;
                }
            } else if has_timed_out() || !matches!(conversation.try_receive(), Ok(None)) {
                order = None;
            }
        };
        match order {
            Some(Order::CommitOnePhase) if !is_spoilt => {
                crash::reached(Point::Ordered);
                let failed =
                    |it: Failure| Report::Failed(Failure::new(it.fate(), clipped(it.reason())));
                resource.commit_one_phase(xid, branch).map_or_else(failed, |()| Report::Done)
            }
            Some(Order::Prepare) if !is_spoilt => match resource.prepare(xid, branch) {
                Ok(Vote::Prepared) => self.end_prepared(conversation, xid),
                Ok(Vote::ReadOnly) => Report::Done,
                Err(error) => failed(Fate::RolledBack, &error),
            },
            _ => {
                resource.abort(xid, branch);
                let why =
                    if is_spoilt { "its service panicked" } else { "it was not released in time" };
                match order {
                    Some(Order::Rollback) => Report::Done,
                    _ => Report::Failed(Failure::new(Fate::RolledBack, why)),
                }
            }
        }
    }

    fn end_prepared(&self, conversation: &Conversation<'_>, xid: Xid) -> Report {
        crash::reached(Point::Prepared);
        tell(conversation, &Report::Prepared);
        crash::reached(Point::Voted);
        let (completion, missing) = match next_order(conversation) {
            Some(Order::Commit) => {
                crash::reached(Point::Ordered);
                // It was there a moment ago, so someone has settled it by hand, one way or the other.
                (self.shared.resource.commit(xid), Report::Heuristic(Heuristic::Hazard))
            }
            Some(Order::Rollback) => (self.shared.resource.rollback(xid), Report::Done),
            _ => return Report::Failed(Failure::new(Fate::Unknown, "no order came")),
        };
        match completion {
            Ok(Completion::Done) => Report::Done,
            Ok(Completion::Missing) => missing,
            Ok(Completion::Heuristic(heuristic)) => Report::Heuristic(heuristic),
            Err(error) => failed(Fate::Unknown, &error),
        }
    }
}
