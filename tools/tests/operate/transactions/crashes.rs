//! Each party dies, at each step.

use nix::sys::signal::Signal;
use ringbus_transactions::crash::{Point, VARIABLE};
use ringbus_transactions::wire::BEGIN_SERVICE;

use super::*;

fn doomed(mut command: Command, point: Point) -> Command {
    command.env(VARIABLE, format!("{point:?}"));
    command
}

/// A coordinator that nothing restarts.
fn coordinator(rig: &Rig, point: Option<Point>) -> Running {
    let mut command =
        rig.host.command(&["transactions", "serve", "--max-open=100", "--recovery-interval=50ms"]);
    command.arg("--path").arg(rig.host.path("transactions.db"));
    let running = Running::start(&rig.host, "coordinator", point.into_iter().fold(command, doomed));
    wait_until(|| offers(&rig.host, running.0.id(), BEGIN_SERVICE));
    running
}

#[track_caller]
fn dies(process: &mut Running) {
    assert_eq!(std::os::unix::process::ExitStatusExt::signal(&process.wait()), Some(9));
}

fn lines(commits: bool) -> [Vec<String>; 2] {
    [(); 2].map(|()| if commits { vec!["line".into()] } else { vec![] })
}

impl Rig {
    /// Replaces the server of "b".
    fn restart(&mut self, point: Option<Point>) {
        _ = self.servers[1].0.kill();
        self.servers[1].wait();
        let command = point.into_iter().fold(server_command(&self.host, "b"), doomed);
        self.servers[1] = Running::start(&self.host, "b.out", command);
    }

    fn await_server(&self) {
        let pid = self.servers[1].0.id().to_string();
        wait_until(|| {
            let _transaction = self.begin();
            self.client.call("b", "pid").is_ok_and(|reply| reply.body() == pid.as_str())
        });
    }
}

#[test]
fn a_coordinator_that_dies_at_any_step_is_followed_by_one_that_finishes_its_work() {
    for (point, commits) in [
        (Point::Polled, false),
        (Point::Deciding, false),
        (Point::Decided, true),
        (Point::Announced, true),
    ] {
        let rig = Rig::with("");
        let mut first = coordinator(&rig, Some(point));
        assert_eq!(rig.write_both().commit().unwrap_err().fate(), Fate::Unknown, "{point:?}");
        dies(&mut first);
        let _second = coordinator(&rig, None);
        // A branch may still be on its way to being prepared.
        wait_until(|| {
            [&rig.a, &rig.b].iter().all(|it| std::fs::read_dir(&it.0).unwrap().count() > 1)
        });
        assert_eq!(rig.settled(), lines(commits), "{point:?}");
    }
    let rig = Rig::with("");
    let mut first = coordinator(&rig, Some(Point::Finished));
    rig.write_both().commit().unwrap();
    dies(&mut first);
    let _second = coordinator(&rig, None);
    assert!(rig.host.read("coordinator.err").contains("1 transactions in the log"));
    assert_eq!(rig.settled(), lines(true));
}

#[test]
fn an_open_transaction_ends_with_its_coordinator() {
    let rig = Rig::with("");
    let mut first = coordinator(&rig, None);
    let transaction = rig.write_both();
    first.end(Signal::SIGKILL);
    wait_until(|| rig.a.has("aborted") && rig.b.has("aborted"));
    let _second = coordinator(&rig, None);
    assert!(rig.client.call("a", "put more").unwrap_err().message().contains("cannot join"));
    rolled_back(transaction.commit(), "");
    assert_eq!(rig.settled(), lines(false));
}

#[test]
fn a_participant_that_dies_at_any_step_is_recovered_by_its_successor() {
    for point in [Point::Joined, Point::Prepared, Point::Voted, Point::Ordered, Point::Completed] {
        let mut rig = Rig::new();
        rig.restart(Some(point));
        rig.await_server();
        let transaction = rig.begin();
        ["a", "b"].iter().for_each(|store| _ = rig.client.call(store, "put line"));
        let outcome = transaction.commit().map_err(|failure| failure.fate());
        match point {
            Point::Joined | Point::Prepared => assert_eq!(outcome, Err(Fate::RolledBack)),
            // The coordinator may notice the death before it has the other vote.
            Point::Voted => assert!(matches!(outcome, Ok(()) | Err(Fate::RolledBack))),
            _ => assert_eq!(outcome, Ok(())),
        }
        dies(&mut rig.servers[1]);
        // Recovery is interrupted too, if it has anything to do.
        if point != Point::Joined {
            for step in [Point::Scanned, Point::Recovered] {
                rig.restart(Some(step));
                dies(&mut rig.servers[1]);
            }
        }
        rig.restart(None);
        assert_eq!(rig.settled(), lines(outcome.is_ok()), "{point:?}");
    }
}

#[test]
fn the_loss_of_an_only_branch_during_its_commit_leaves_the_outcome_unknown() {
    for (point, lines) in [(Point::Ordered, &NONE[..]), (Point::Completed, &["line"])] {
        let mut rig = Rig::new();
        rig.restart(Some(point));
        rig.await_server();
        let transaction = rig.begin();
        rig.ask("b", "put line");
        assert_eq!(transaction.commit().unwrap_err().fate(), Fate::Unknown);
        assert_eq!(rig.settled()[1], lines);
    }
}

#[test]
fn a_dead_participant_rolls_back_the_others_at_once_and_no_other_instance_takes_its_place() {
    let rig = Rig::new();
    let transaction = rig.write_both();
    let _spare = serve(&rig.host, "b");
    signal(rig.servers[1].0.id(), Signal::SIGKILL);
    wait_until(|| rig.a.has("aborted") && transaction.rollback_only().is_some());
    assert_eq!(rig.client.call("b", "get").unwrap_err().outcome(), Outcome::NotStarted);
    rolled_back(transaction.commit(), "\"b\" failed: its process has gone");
    assert_eq!(rig.settled(), lines(false));
}

#[test]
fn a_dead_initiator_rolls_back_unless_it_had_asked_for_a_commit() {
    let rig = Rig::new();
    let client = |commits: &str| {
        let mut command = doomed(program(&rig.host, "client"), Point::CommitAsked);
        command.env("COMMIT", commits);
        Running::start(&rig.host, "client", command)
    };
    let mut waiting = client("no");
    wait_until(|| rig.host.read("client").contains("written"));
    waiting.end(Signal::SIGKILL);
    assert_eq!(rig.settled(), lines(false));
    dies(&mut client("yes"));
    assert_eq!(rig.settled(), lines(true));
}

#[test]
fn recovery_leaves_a_live_branch_alone_and_finds_one_that_is_prepared_late() {
    let rig = Rig::new();
    rig.b.set("stall");
    std::thread::scope(|scope| {
        let (a, b) = (&rig.a, &rig.b);
        scope.spawn(move || {
            wait_until(|| !a.prepared().is_empty());
            for _ in 0..3 {
                wait_until(|| a.has("scanned"));
                a.clear("scanned");
            }
            b.clear("stall");
        });
        rig.write_both().commit().unwrap();
    });
    assert_eq!(rig.settled(), lines(true));

    // Its coordinator has gone by the time that it lands, and the next has had its first scan.
    rig.b.set("stall");
    std::thread::scope(|scope| {
        let (a, host) = (&rig.a, &rig.host);
        scope.spawn(move || {
            wait_until(|| !a.prepared().is_empty());
            signal(host.pids()[0], Signal::SIGKILL);
        });
        assert_eq!(rig.write_both().commit().unwrap_err().fate(), Fate::Unknown);
    });
    wait_until(|| rig.a.prepared().is_empty());
    rig.b.clear("stall");
    let is_discarded =
        |it: std::fs::DirEntry| it.path().extension().is_some_and(|it| it == "discarded");
    wait_until(|| std::fs::read_dir(&rig.b.0).unwrap().flatten().any(is_discarded));
    assert_eq!(rig.settled(), lines(true));
}

#[test]
fn transactions_go_on_while_the_supervisor_is_replaced() {
    let mut rig = Rig::new();
    let client = rig.host.connect();
    let transaction = Transaction::begin(&client, LONG).unwrap();
    ["a", "b"].iter().for_each(|store| _ = client.call(store, "put line").unwrap());
    rig.host.crash();
    transaction.commit().unwrap();
    rig.host.start();
    rig.write_both().commit().unwrap();
    assert_eq!(rig.settled(), [["line", "line"], ["line", "line"]]);
}
