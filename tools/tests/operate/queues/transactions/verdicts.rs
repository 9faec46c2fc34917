//! What each verdict, and each way of getting no message, does to a transaction.

use ringbus::ErrorKind;
use ringbus::queue::Source;

use super::*;
use crate::host::BRIEF;

#[test]
fn all_but_an_acknowledgement_takes_effect_at_once_and_spoils_nothing() {
    let host = up("");
    let endpoint = host.connect();
    let id = queue(&endpoint).enqueue("m").unwrap();
    for commits in [false, true] {
        let transaction = begin(&endpoint);
        queue(&endpoint).dequeue().unwrap().release().unwrap();
        queue(&endpoint).dequeue().unwrap().fail("no").unwrap();
        assert_eq!(peek(&endpoint).tries, 1);
        queue(&endpoint).dequeue().unwrap().dead_letter("never").unwrap();
        assert!(queue(&endpoint).try_dequeue().unwrap().is_none());
        assert!(queue(&endpoint).dequeue_timeout(BRIEF).unwrap().is_none());
        assert_eq!(queue(&endpoint).dead_letters(0).unwrap().len(), 1);
        assert!(queue(&endpoint).revive(id).unwrap());
        Queue::new(&endpoint, "mistyped").try_dequeue().unwrap_err();
        assert_eq!((counts(&endpoint), transaction.rollback_only()), ([1, 0, 0], None));
        if commits {
            transaction.commit().unwrap()
        } else {
            transaction.rollback()
        }
        assert_eq!((counts(&endpoint), peek(&endpoint).tries), ([1, 0, 0], 0));
    }
}

#[test]
fn a_wait_that_outlasts_the_queues_service_spoils_nothing() {
    let host = up("");
    let (endpoint, pid) = (host.connect(), service_pid(&host, 0));
    let transaction = begin(&endpoint);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let endpoint = host.connect();
            wait_until(|| status(&endpoint).waiting == 1);
            signal(pid, Signal::SIGKILL);
            service_pid(&host, pid);
            queue(&endpoint).enqueue("m").unwrap();
        });
        queue(&endpoint).dequeue().unwrap().acknowledge().unwrap();
    });
    transaction.commit().unwrap();
    assert_eq!(counts(&endpoint), [0, 0, 0]);
}

#[test]
fn a_message_without_a_verdict_keeps_its_transaction_from_committing() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("m").unwrap();
    let transaction = begin(&endpoint);
    drop(queue(&endpoint).dequeue().unwrap());
    assert_rolled_back(transaction.commit(), "was dropped");
    assert_eq!(peek(&endpoint).tries, 1);

    let transaction = begin(&endpoint);
    let held = queue(&endpoint).dequeue().unwrap();
    assert_eq!(transaction.commit().unwrap_err().fate(), Fate::RolledBack);
    assert_eq!(held.acknowledge().unwrap_err().kind(), ErrorKind::Aborted);
    assert_eq!(peek(&endpoint).tries, 2);
}

#[test]
fn a_message_that_was_dequeued_outside_joins_only_when_it_is_told_to() {
    let host = up("");
    let endpoint = host.connect();
    let [first, second] = ["first", "second"].map(|body| {
        queue(&endpoint).enqueue(body).unwrap();
        queue(&endpoint).dequeue().unwrap()
    });
    let transaction = begin(&endpoint);
    first.acknowledge().unwrap();
    second.acknowledge_in(&transaction).unwrap();
    assert_eq!(counts(&endpoint), [1, 0, 1]);
    transaction.rollback();
    assert_eq!(empty(&endpoint), ["second"]);
}

#[test]
fn a_dead_letter_that_a_transaction_has_taken_is_not_put_back_meanwhile() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("m").unwrap();
    queue(&endpoint).dequeue().unwrap().dead_letter("no").unwrap();
    for commits in [false, true] {
        let transaction = begin(&endpoint);
        let held = queue(&endpoint).dequeue_from(&Source::DeadLetters, LONG).unwrap().unwrap();
        held.acknowledge().unwrap();
        assert_eq!(queue(&endpoint).revive_all().unwrap(), 0);
        if commits {
            transaction.commit().unwrap()
        } else {
            transaction.rollback()
        }
        assert_eq!((status(&endpoint).dead, counts(&endpoint)), ((!commits).into(), [0, 0, 0]));
    }
}

#[test]
fn a_lost_coordinator_costs_an_acknowledged_message_no_try() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("m").unwrap();
    let transaction = begin(&endpoint);
    queue(&endpoint).dequeue().unwrap().acknowledge().unwrap();
    signal(server_pid(&host, "ringbus.transactions", 0), Signal::SIGKILL);
    assert_eq!(peek(&endpoint).tries, 0);
    transaction.commit().unwrap_err();
}
