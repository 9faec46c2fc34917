//! What a commit, a rollback and a timeout do with enqueues and dequeues.

use std::time::Duration;

use ringbus::queue::{CORRELATION_ID, OnReply, Source};
use ringbus::{ErrorKind, Outcome, Workers};

use super::*;
use crate::host::BRIEF;
use crate::observe::{json, lint_metrics, output};

#[test]
fn an_enqueue_is_invisible_until_the_commit_and_then_has_its_place_by_its_id() {
    let host = up("");
    let (endpoint, reader) = (host.connect(), host.connect());
    let transaction = begin(&endpoint);
    let id = queue(&endpoint).enqueue(Message::new("first").header(CORRELATION_ID, "c")).unwrap();
    queue(&endpoint).enqueue_call("absent", "call", OnReply::Keep).unwrap();
    queue(&endpoint).enqueue_after(Duration::from_secs(3600), "late").unwrap();
    queue(&endpoint).enqueue_after(BRIEF, "soon").unwrap();
    let (correlated, calls) = (Source::Correlated("c".into()), Source::Calls("absent".into()));
    for source in [&Source::Messages, &Source::Id(id), &correlated, &calls] {
        for endpoint in [&endpoint, &reader] {
            assert!(queue(endpoint).dequeue_from(source, BRIEF).unwrap().is_none(), "{source:?}");
        }
    }
    assert_eq!((counts(&endpoint), status(&endpoint).age), ([0, 4, 0], None));
    queue(&endpoint).outside_transaction().enqueue("outside").unwrap();
    assert_eq!(counts(&endpoint), [1, 4, 0]);

    transaction.commit().unwrap();
    assert_eq!(counts(&reader), [5, 0, 0]);
    let held = queue(&reader).dequeue_from(&correlated, LONG).unwrap().unwrap();
    assert_eq!(held.envelope().id, id);
    assert_eq!(held.body().headers().iter().collect::<Vec<_>>(), [(CORRELATION_ID, "c")]);
    held.release().unwrap();
    queue(&reader).dequeue_from(&calls, LONG).unwrap().unwrap().acknowledge().unwrap();
    wait_until(|| status(&reader).delayed == 1);
    assert_eq!(empty(&reader), ["first", "soon", "outside"]);
}

#[test]
fn a_rollback_leaves_nothing_of_an_enqueue_but_its_used_id() {
    let host = up("");
    let endpoint = host.connect();
    let transaction = begin(&endpoint);
    let id = queue(&endpoint).enqueue("never").unwrap();
    transaction.rollback();
    assert_eq!((counts(&endpoint), status(&endpoint).size), ([0, 0, 0], 0));

    let transaction = begin(&endpoint);
    let next = queue(&endpoint).enqueue("killed").unwrap();
    let pid = service_pid(&host, 0);
    signal(pid, Signal::SIGKILL);
    service_pid(&host, pid);
    transaction.commit().unwrap_err();
    let last = queue(&endpoint).enqueue("kept").unwrap();
    assert!(id < next && next < last);
    assert_eq!((counts(&endpoint), empty(&endpoint)), ([1, 0, 0], vec!["kept".into()]));
}

#[test]
fn a_message_moves_between_two_queues_at_the_commit_or_not_at_all() {
    let host = up("max_tries = 2");
    let (endpoint, reader) = (host.connect(), host.connect());
    let move_one = || {
        let transaction = begin(&endpoint);
        let held = queue(&endpoint).dequeue().unwrap();
        other(&endpoint).enqueue(held.body()).unwrap();
        held.acknowledge().unwrap();
        assert!(queue(&reader).try_dequeue().unwrap().is_none());
        assert!(other(&reader).try_dequeue().unwrap().is_none());
        assert_eq!((counts(&reader), status(&reader).held), ([1, 0, 1], 1));
        transaction
    };
    queue(&endpoint).enqueue("poison").unwrap();
    move_one().rollback();
    let Envelope { tries, failure, .. } = peek(&reader);
    assert_eq!((tries, failure.as_deref()), (1, Some("its transaction was rolled back")));
    drop(move_one());
    host.wait_for_log("message 1 is a dead letter: its transaction was rolled back");

    queue(&endpoint).enqueue("sound").unwrap();
    move_one().commit().unwrap();
    assert_eq!((counts(&reader), status(&reader).held, status(&reader).dead), ([0, 0, 0], 0, 1));
    assert_eq!(other(&reader).try_dequeue().unwrap().unwrap().body(), "sound");
    assert_eq!(other(&reader).status(LONG).unwrap().depth, 1);
}

#[test]
fn a_services_work_on_queues_is_part_of_its_callers_transaction() {
    let host = up("");
    let serve = |endpoint: &Endpoint| {
        endpoint.advertise("ship", |request| {
            other(request.endpoint()).enqueue(request.body())?;
            if request.body() == "bad" { request.fail("") } else { request.reply("") }
        })?;
        endpoint.advertise("take", |request| {
            queue(request.endpoint()).dequeue()?.acknowledge()?;
            request.reject(&ringbus::Error::new(ErrorKind::Full, "too late to say so"))
        })
    };
    let (_workers, endpoint) = (Workers::spawn(&host.builder(), 1, serve).unwrap(), host.connect());
    for (body, commits) in [("bad", false), ("good", true)] {
        let transaction = begin(&endpoint);
        queue(&endpoint).enqueue(body).unwrap();
        assert_eq!(endpoint.call("ship", body).is_ok(), commits);
        assert_eq!(transaction.commit().is_ok(), commits);
    }
    let transaction = begin(&endpoint);
    assert_eq!(endpoint.call("take", "").unwrap_err().outcome(), Outcome::Unknown);
    assert_rolled_back(transaction.commit(), "too late");
    assert_eq!(empty(&endpoint), ["good"]);
    assert_eq!(other(&endpoint).status(LONG).unwrap().depth, 1);
    assert_eq!(other(&endpoint).dequeue().unwrap().body(), "good");
}

#[test]
fn a_timeout_takes_back_what_is_held_or_acknowledged_and_ends_a_wait() {
    let host = up("");
    let (endpoint, reader) = (host.connect(), host.connect());
    // On a slow host the time can run out before the work is done, so each try has more.
    let mut timeouts = (0..).map(|doublings| Duration::from_millis(200 << doublings));
    let (transaction, held) = wait_for(|| {
        wait_until(|| status(&reader).held == 0);
        empty(&reader);
        ["acknowledged", "held"].iter().for_each(|body| _ = queue(&reader).enqueue(*body).unwrap());
        let transaction = Transaction::begin(&endpoint, timeouts.next()?).unwrap();
        queue(&endpoint).enqueue("never").ok()?;
        queue(&endpoint).dequeue().ok()?.acknowledge().ok()?;
        Some((transaction, queue(&endpoint).dequeue().ok()?))
    });
    let waited = other(&endpoint).dequeue().unwrap_err();
    assert!(waited.kind() == ErrorKind::TimedOut && waited.message().contains("transaction"));
    wait_until(|| counts(&reader) == [2, 0, 0] && status(&reader).held == 0);
    assert_eq!(held.acknowledge().unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(queue(&endpoint).try_dequeue().unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(transaction.commit().unwrap_err().fate(), Fate::RolledBack);
    for reason in ["its transaction was rolled back", "its transaction timed out"] {
        let held = queue(&reader).dequeue().unwrap();
        assert_eq!((held.envelope().tries, held.envelope().failure.as_deref()), (1, Some(reason)));
        held.acknowledge().unwrap();
    }
}

#[test]
fn an_uncommitted_message_counts_towards_the_limits_and_a_refusal_spoils_nothing() {
    for limit in ["max_messages = 2", "max_size = 300"] {
        let host = up(limit);
        let (endpoint, body) = (host.connect(), [7; 64]);
        let transaction = begin(&endpoint);
        (0..2).for_each(|_| _ = queue(&endpoint).enqueue(&body).unwrap());
        for refused in [
            queue(&endpoint).enqueue(&body),
            queue(&endpoint).enqueue_call("absent", &body, OnReply::Discard),
            queue(&endpoint).outside_transaction().enqueue(&body),
        ] {
            let error = refused.unwrap_err();
            assert_eq!((error.kind(), error.outcome()), (ErrorKind::Limit, Outcome::NotStarted));
        }
        Queue::new(&endpoint, "mistyped").enqueue(&body).unwrap_err();
        transaction.commit().unwrap();

        // The room of an acknowledged message is not free before the commit. The branch is empty.
        let (transaction, producer) = (begin(&endpoint), host.connect());
        queue(&endpoint).dequeue().unwrap().acknowledge().unwrap();
        let empty_branch = begin(&producer);
        other(&producer).enqueue(&body).unwrap();
        queue(&producer).enqueue(&body).unwrap_err();
        empty_branch.commit().unwrap();
        transaction.commit().unwrap();
        queue(&producer).enqueue(&body).unwrap();
    }
}

#[test]
fn a_handle_can_name_its_transaction_and_a_message_overrides_its_handle() {
    let host = up("");
    let (initiator, endpoint) = (host.connect(), host.connect());
    let typed = ringbus::typed::Queue::<u32>::new(&endpoint, "q");
    typed.enqueue(&1).unwrap();
    let transaction = begin(&initiator);
    let inside = typed.in_transaction(&transaction);
    inside.enqueue(&2).unwrap();
    inside.dequeue().unwrap().1.acknowledge().unwrap();
    inside.outside_transaction().enqueue(&3).unwrap();
    inside.untyped().enqueue(Message::encode(&4u32).unwrap().outside_transaction()).unwrap();
    assert_eq!(counts(&endpoint), [3, 1, 1]);
    transaction.commit().unwrap();

    for late in [inside.enqueue(&5).unwrap_err(), inside.try_dequeue().unwrap_err()] {
        assert_eq!(late.kind(), ErrorKind::Invalid, "{late}");
    }
    let taken = [(); 3].map(|()| typed.dequeue().unwrap());
    assert_eq!(taken.map(|(value, held)| (value, held.envelope().tries)), [(2, 0), (3, 0), (4, 0)]);
}

#[test]
fn a_queue_serves_others_while_the_coordinator_is_stopped() {
    let host = up("");
    let (initiator, endpoint) = (host.connect(), host.connect());
    let (transaction, coordinator) =
        (begin(&initiator), server_pid(&host, "ringbus.transactions", 0));
    signal(coordinator, Signal::SIGSTOP);
    let call = initiator.begin("ringbus.queue.enqueue.q", "inside").unwrap();
    queue(&endpoint).enqueue("outside").unwrap();
    assert_eq!(empty(&endpoint), ["outside"]);
    assert!(initiator.try_wait(call).unwrap().is_none());
    signal(coordinator, Signal::SIGCONT);
    initiator.wait(call).unwrap();
    transaction.commit().unwrap();
    assert_eq!(empty(&endpoint), ["inside"]);
}

#[test]
fn a_draining_queue_lets_an_open_transaction_finish() {
    let host = up("");
    let (endpoint, pid) = (host.connect(), service_pid(&host, 0));
    let transaction = begin(&endpoint);
    queue(&endpoint).enqueue("before").unwrap();
    signal(pid, Signal::SIGTERM);
    queue(&endpoint).enqueue("during").unwrap();
    transaction.commit().unwrap();
    service_pid(&host, pid);
    assert_eq!(empty(&endpoint), ["before", "during"]);
}

#[test]
fn a_draining_queue_leaves_an_idle_transaction_to_be_rolled_back_at_no_cost_in_tries() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("old").unwrap();
    let transaction = begin(&endpoint);
    queue(&endpoint).dequeue().unwrap().acknowledge().unwrap();
    queue(&endpoint).enqueue("never").unwrap();
    host.order(&["restart", "queue.q"]);
    wait_until(|| transaction.rollback_only().is_some());
    assert_rolled_back(transaction.commit(), "queue q");
    assert_eq!((peek(&endpoint).tries, counts(&endpoint)), (0, [1, 0, 0]));
}

#[test]
fn what_transactions_hold_shows_in_the_table_the_json_and_the_metrics() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("a").unwrap();
    let _transaction = begin(&endpoint);
    queue(&endpoint).dequeue().unwrap().acknowledge().unwrap();
    (0..2).for_each(|_| _ = queue(&endpoint).enqueue("b").unwrap());

    let (shown, metrics) = (json(&host)["queues"][1].clone(), output(&host, &["metrics"]));
    for (name, count) in [("uncommitted_enqueues", 2), ("uncommitted_dequeues", 1)] {
        assert_eq!(shown[name], count, "{shown}");
        assert!(metrics.contains(&format!("ringbus_queue_{name}{{queue=\"q\"}} {count}\n")));
    }
    lint_metrics(&metrics);
    let text = output(&host, &["status"]);
    assert!(text.contains("up; uncommitted: 2 in, 1 out"), "{text}");
}
