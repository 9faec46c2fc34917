//! A kill of the queue or of the coordinator at each step of commit and recovery.

use std::os::unix::process::ExitStatusExt;

use ringbus_transactions::crash::{Point, VARIABLE};
use ringbus_transactions::wire::BEGIN_SERVICE;

use super::*;
use crate::host::Running;

/// A bus whose queue "q" and whose coordinator the test runs itself.
struct Rig {
    queue: Option<Running>,
    coordinator: Option<Running>,
    endpoint: Endpoint,
    host: Host,
}

impl Rig {
    fn new() -> Self {
        let host = Host::up("[queues.other]\npath = 'other.db'");
        Self { queue: None, coordinator: None, endpoint: host.connect(), host }
    }

    fn start(&self, name: &str, mut command: Command, point: Option<Point>) -> Option<Running> {
        command.envs(point.map(|point| (VARIABLE, format!("{point:?}"))));
        Some(Running::start(&self.host, name, command))
    }

    fn start_queue(&mut self, point: Option<Point>, flags: &[&str]) {
        let mut command = service_command(&self.host);
        command.args(flags);
        self.queue = self.start("queue", command, point);
    }

    fn start_coordinator(&mut self, point: Option<Point>) {
        let flags = ["transactions", "serve", "--max-open=9", "--recovery-interval=50ms", "--path"];
        let mut command = self.host.command(&flags);
        command.arg(self.host.path("t.db"));
        self.coordinator = self.start("coordinator", command, point);
    }

    fn await_services(&self) {
        for service in [BEGIN_SERVICE, "ringbus.queue.status.q", "ringbus.queue.status.other"] {
            self.endpoint.wait_for_service(service, LONG).unwrap();
        }
    }

    /// Replaces "old" with "new" in one transaction, which also enqueues in "other" if it is to
    /// have two phases. Returns the commit's outcome.
    fn replace(&self, has_two_phases: bool) -> Result<(), Fate> {
        self.await_services();
        let endpoint = &self.endpoint;
        queue(endpoint).enqueue("old").unwrap();
        let transaction = begin(endpoint);
        if has_two_phases {
            other(endpoint).enqueue("new").unwrap();
        }
        // A kill as the queue joins fails these, and the commit then says so.
        _ = queue(endpoint).dequeue().unwrap().acknowledge();
        _ = queue(endpoint).enqueue("new");
        transaction.commit().map_err(|failure| failure.fate())
    }

    /// Waits until no branch and no decision is left, and returns what "q" and "other" hold.
    fn settle(&self) -> (Vec<String>, u64) {
        let is_settled = |queue: Queue<'_>| {
            queue.status(LONG).is_ok_and(|it| it.uncommitted_enqueues + it.held == 0)
        };
        let endpoint = &self.endpoint;
        wait_until(|| is_settled(queue(endpoint)) && is_settled(other(endpoint)));
        wait_until(|| listing(endpoint).transactions.is_empty());
        wait_until(|| status(endpoint).delayed == 0);
        (empty(endpoint), other(endpoint).status(LONG).unwrap().depth)
    }
}

#[track_caller]
fn await_kill(process: &mut Option<Running>) {
    assert_eq!(process.take().unwrap().wait().signal(), Some(9));
}

fn expected(commits: bool, has_two_phases: bool) -> (Vec<String>, u64) {
    (vec![if commits { "new" } else { "old" }.into()], (commits && has_two_phases).into())
}

#[test]
fn a_queue_that_is_killed_at_any_step_does_all_of_its_part_or_none() {
    use Fate::{RolledBack, Unknown};
    for (point, has_two_phases, outcome, commits) in [
        (Point::Joined, true, Err(RolledBack), false),
        (Point::Prepared, true, Err(RolledBack), false),
        (Point::Ordered, true, Ok(()), true),
        (Point::Completed, true, Ok(()), true),
        (Point::Ordered, false, Err(Unknown), false),
        (Point::Completed, false, Err(Unknown), true),
    ] {
        let mut rig = Rig::new();
        rig.start_queue(Some(point), &[]);
        rig.start_coordinator(None);
        assert_eq!(rig.replace(has_two_phases), outcome, "{point:?}");
        await_kill(&mut rig.queue);
        rig.start_queue(None, &[]);
        assert_eq!(rig.settle(), expected(commits, has_two_phases), "{point:?}");
    }
}

#[test]
fn a_queue_that_is_killed_after_its_vote_and_again_in_recovery_follows_the_decision() {
    for first in [Point::Prepared, Point::Voted, Point::Ordered] {
        for second in [Point::Scanned, Point::Recovered] {
            let mut rig = Rig::new();
            rig.start_queue(Some(first), &[]);
            rig.start_coordinator(None);
            let outcome = rig.replace(true);
            assert_ne!(outcome, Err(Fate::Unknown));
            await_kill(&mut rig.queue);
            rig.start_queue(Some(second), &[]);
            await_kill(&mut rig.queue);
            rig.start_queue(None, &[]);
            assert_eq!(rig.settle(), expected(outcome.is_ok(), true), "{first:?}, {second:?}");
        }
    }
}

#[test]
fn queues_follow_the_log_of_a_coordinator_that_is_killed_at_any_step() {
    for (point, commits) in [
        (Point::Polled, false),
        (Point::Deciding, false),
        (Point::Decided, true),
        (Point::Announced, true),
        (Point::Finished, true),
    ] {
        let mut rig = Rig::new();
        rig.start_queue(None, &[]);
        rig.start_coordinator(Some(point));
        let outcome = rig.replace(true);
        assert!(outcome == Err(Fate::Unknown) || outcome.is_ok() && commits, "{point:?}");
        await_kill(&mut rig.coordinator);
        rig.start_coordinator(None);
        assert_eq!(rig.settle(), expected(commits, true), "{point:?}");
    }
}

#[test]
fn a_queue_that_is_killed_at_any_step_of_feeding_has_the_work_done_exactly_once() {
    let flags = ["--service=work", "--transaction-timeout=1m"];
    use Point::{CommitAsked, Completed, Joined, Ordered, Prepared, Voted};
    for point in [Joined, CommitAsked, Prepared, Voted, Ordered, Completed] {
        let mut rig = Rig::new();
        rig.start_queue(Some(point), &flags);
        rig.start_coordinator(None);
        rig.await_services();
        ["a", "b"].iter().for_each(|body| _ = queue(&rig.endpoint).enqueue(*body).unwrap());
        let _workers = feeding::work(&rig.host);
        await_kill(&mut rig.queue);
        rig.start_queue(None, &flags);
        wait_until(|| queue(&rig.endpoint).status(LONG).is_ok_and(|it| it.depth == 0));
        assert_eq!(rig.settle(), (vec![], 2), "{point:?}");
        assert_eq!(empty_of(other(&rig.endpoint)), ["a", "b"], "{point:?}");
    }
}
