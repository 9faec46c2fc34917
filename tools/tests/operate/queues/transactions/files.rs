//! Prepared branches in a queue's file: restarts, backups, copies, syncs and writes that fail.

use std::fs;

use ringbus::status::ServerState;

use super::*;
use crate::queues::backups::{backup, restore};

fn kill_and_restart(host: &Host) {
    let pid = service_pid(host, 0);
    signal(pid, Signal::SIGKILL);
    service_pid(host, pid);
}

/// A bus whose services all run with failing_disk.c, with this variable set to the file "flag".
fn up_with_disk(variable: &str) -> Host {
    let mut host = Host::new(&format!("{OTHERS}{QUEUE}retry_delay = '0s'"));
    let mut command = host.up_command();
    command.env("LD_PRELOAD", failing_disk(&host)).env(variable, host.path("flag"));
    host.start_with(&mut command);
    host
}

#[test]
fn a_prepared_branch_holds_its_messages_through_restarts_until_the_decision() {
    for (by, commits) in [(Signal::SIGCONT, true), (Signal::SIGKILL, false)] {
        let host = up("");
        let endpoint = host.connect();
        queue(&endpoint).enqueue("old").unwrap();
        let undecided = Undecided::new(&host);
        // The vote is in, so with the coordinator stopped the queue can only wait.
        let coordinator = server_pid(&host, "ringbus.transactions", 0);
        signal(coordinator, Signal::SIGSTOP);
        for _ in 0..2 {
            kill_and_restart(&host);
            assert!(queue(&endpoint).try_dequeue().unwrap().is_none());
            assert_eq!(counts(&endpoint), [1, 1, 1]);
        }
        signal(coordinator, Signal::SIGCONT);
        // The coordinator may hear of the queue's death before it has the last vote.
        let has_committed = undecided.decide(by).is_ok();
        assert!(commits || !has_committed);
        wait_until(|| counts(&endpoint) == [1, 0, 0]);
        assert_eq!(peek(&endpoint).tries, u32::from(!has_committed));
        assert_eq!(empty(&endpoint), [if has_committed { "new" } else { "old" }]);
    }
}

#[test]
fn a_restored_copy_is_the_queue_as_it_was_before_the_transactions_that_it_has_unfinished() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("old").unwrap();
    let (undecided, open) = (Undecided::new(&host), begin(&endpoint));
    let last = queue(&endpoint).enqueue("open").unwrap();
    let made = backup(&host, "copy.db");
    assert!(stderr(&made).contains("copied 1 message "), "{}", stderr(&made));
    undecided.decide(Signal::SIGCONT).unwrap();
    open.commit().unwrap();
    assert_eq!(empty(&endpoint), ["new", "open"]);

    restore(&host, "copy.db");
    wait_until(|| counts(&endpoint) == [1, 0, 0]);
    assert_eq!(empty(&endpoint), ["old"]);
    assert!(queue(&endpoint).enqueue("next").unwrap() > last);
}

#[test]
fn neither_a_copy_under_another_name_nor_a_new_file_answers_for_a_branch() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("old").unwrap();
    let undecided = Undecided::new(&host);
    assert!(backup(&host, "copy.db").status.success());
    // The queue misses the decision, which the coordinator must then keep for it.
    let pid = service_pid(&host, 0);
    signal(pid, Signal::SIGSTOP);
    signal(undecided.stopped, Signal::SIGCONT);
    wait_until(|| other(&endpoint).status(LONG).unwrap().depth == 1);
    let configure = |path: &str| {
        host.configure(&format!(
            "{OTHERS}[queues.copy]\npath = 'copy.db'\n[queues.q]\npath = '{path}'"
        ));
        host.order(&["reload"]);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| configure("new.db"));
        // Once the copy runs, a successor of the stopped service would get the new file.
        server_pid(&host, "queue.copy", 0);
        signal(pid, Signal::SIGKILL);
    });
    undecided.commit.join().unwrap().unwrap();

    let copy = Queue::new(&endpoint, "copy");
    wait_until(|| copy.status(LONG).unwrap().held == 0);
    // These make both of them scan under their own identities.
    for _ in 0..3 {
        let transaction = begin(&endpoint);
        copy.enqueue("more").and_then(|_| queue(&endpoint).enqueue("more")).unwrap();
        transaction.commit().unwrap();
    }
    assert_eq!(empty_of(copy), ["new", "more", "more", "more"]);
    assert_eq!(listing(&endpoint).transactions.len(), 1);

    configure("q.db");
    wait_until(|| listing(&endpoint).transactions.is_empty());
    assert_eq!(empty(&endpoint), ["new"]);
}

#[test]
fn a_file_that_has_lost_a_commit_is_refused() {
    let host = up(NO_RESTARTS);
    let endpoint = host.connect();
    let transaction = begin(&endpoint);
    queue(&endpoint).enqueue("promised").unwrap();
    let wal = fs::read(host.path("q.db-wal")).unwrap();
    transaction.commit().unwrap();
    signal(service_pid(&host, 0), Signal::SIGKILL);
    let has_failed = |it: &ringbus::status::ServerStatus| it.state == ServerState::Failed;
    wait_until(|| host.status().servers.iter().any(has_failed));
    fs::write(host.path("q.db-wal"), wal).unwrap();
    host.run(&["restart", "queue.q"]);
    host.wait_for_log("is damaged, cut short or missing");
}

#[test]
fn the_only_branch_commits_with_one_sync_and_an_acknowledgement_needs_no_other() {
    let host = up_with_disk("COUNT_SYNCS_IN");
    let endpoint = host.connect();
    let syncs = || fs::metadata(host.path("flag")).unwrap().len();
    for server in ["queue.other", "ringbus.transactions"] {
        server_pid(&host, server, 0);
    }
    (0..3).for_each(|_| _ = queue(&endpoint).enqueue("old").unwrap());
    let transaction = begin(&endpoint);
    queue(&endpoint).enqueue("new").unwrap();
    let before = syncs();
    (0..3).for_each(|_| queue(&endpoint).dequeue().unwrap().acknowledge().unwrap());
    transaction.commit().unwrap();
    assert_eq!(syncs() - before, 1);
}

#[test]
fn a_step_that_cannot_be_written_rolls_back_once_it_can() {
    let host = up_with_disk("EIO_WHILE");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("old").unwrap();
    for has_two_phases in [false, true] {
        let transaction = begin(&endpoint);
        queue(&endpoint).dequeue().unwrap().acknowledge().unwrap();
        queue(&endpoint).enqueue("new").unwrap();
        if has_two_phases {
            other(&endpoint).enqueue("new").unwrap();
        }
        fs::write(host.path("flag"), "").unwrap();
        assert_rolled_back(transaction.commit(), "EIO");
        fs::remove_file(host.path("flag")).unwrap();
        wait_until(|| counts(&endpoint) == [1, 0, 0]);
    }
    wait_until(|| other(&endpoint).status(LONG).unwrap().size == 0);
    assert_eq!(empty(&endpoint), ["old"]);
}
