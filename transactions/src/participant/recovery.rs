//! Settles the branches that a crash has left prepared.
//!
//! The scan comes first, and then the coordinator says what to do with each branch. It leaves out
//! those of live transactions, so recovery cannot undo a commit that is under way. Scans repeat,
//! since a slow prepare can land after one.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use ringbus::{Endpoint, Error, ErrorKind, Message, Reply, Result};

use super::shared::Shared;
use crate::crash::{self, Point};
use crate::initiator::PATIENCE;
use crate::wire::{Ask, MAX_LISTED, PARTICIPANT_SERVICE, Recovery};
use crate::{Completion, Resource, Xid};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);

pub fn run<R: Resource>(shared: &Shared<R>) {
    let (mut endpoint, mut pause, mut retry) = (None, Duration::ZERO, FIRST_RETRY);
    let mut last_complaint = String::new();
    while shared.await_scan(pause) {
        let pass = || {
            let endpoint = match &mut endpoint {
                Some(endpoint) => endpoint,
                none => none.insert(shared.bus.connect()?),
            };
            // A bus without a coordinator costs the resource nothing.
            endpoint.wait_for_service(PARTICIPANT_SERVICE, LAST_RETRY)?;
            recover(shared, endpoint)
        };
        let panicked = |_| Err(Error::new(ErrorKind::Aborted, "the resource panicked"));
        match catch_unwind(AssertUnwindSafe(pass)).unwrap_or_else(panicked) {
            Ok(interval) => (pause, retry, last_complaint) = (interval, FIRST_RETRY, String::new()),
            Err(error) if error.kind() == ErrorKind::NoService => pause = FIRST_RETRY,
            Err(error) => {
                if last_complaint != error.message() {
                    tracing::warn!("recovery of {:?} has to wait: {error}", shared.identity);
                    last_complaint = error.message().into();
                }
                (pause, retry) = (retry, (2 * retry).min(LAST_RETRY));
            }
        }
    }
}

/// One pass. Returns when the next is due.
fn recover<R: Resource>(shared: &Shared<R>, endpoint: &Endpoint) -> Result<Duration> {
    let (resource, found) = (&shared.resource, shared.resource.recover()?);
    let (mut again, mut outcome) = (Duration::MAX, Ok(()));
    for found in found.chunks(MAX_LISTED).chain(found.is_empty().then_some(&[][..])) {
        let request = Ask::Recover { resource: shared.identity.clone(), found: found.into() };
        let orders: Recovery = ask(endpoint, &request)?.body().decode()?;
        let commits = orders.commit.iter().map(|&xid| (xid, true));
        for (xid, commits) in commits.chain(orders.rollback.iter().map(|&xid| (xid, false))) {
            crash::reached(Point::Scanned);
            let completion = if commits { resource.commit(xid) } else { resource.rollback(xid) };
            crash::reached(Point::Recovered);
            // A branch that cannot be settled holds up no other.
            outcome = outcome.and(completion.and_then(|it| report(shared, endpoint, xid, it)));
        }
        again = again.min(orders.again);
    }
    outcome.map(|()| again)
}

fn report<R: Resource>(
    shared: &Shared<R>,
    endpoint: &Endpoint,
    xid: Xid,
    completion: Completion,
) -> Result<()> {
    let heuristic = if let Completion::Heuristic(it) = completion { Some(it) } else { None };
    ask(endpoint, &Ask::Recovered { resource: shared.identity.clone(), xid, heuristic })?;
    heuristic.into_iter().for_each(|_| shared.resource.forget(xid));
    Ok(())
}

fn ask(endpoint: &Endpoint, request: &Ask) -> Result<Reply> {
    endpoint.call_timeout(PARTICIPANT_SERVICE, Message::encode(request)?, PATIENCE)
}
