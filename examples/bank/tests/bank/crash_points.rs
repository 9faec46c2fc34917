//! A death at each step of commit and recovery, in each process that takes that step.
#![cfg(debug_assertions)]

use ringbus_test_cluster::wait_until;
use ringbus_transactions::crash::Point::{self, *};
use ringbus_transactions::crash::UNMANAGED;
use ringbus_transactions::wire::SERVER as COORDINATOR;

use crate::checker::{Checker, Reported};
use crate::teller::Teller;
use crate::{NONE, arm, order, start};

/// The deaths of one transfer, and whether it must take effect. `None` allows either.
type Case<'a> = (&'a [(&'a str, Point)], Option<bool>);

fn run(cases: &[Case<'_>]) {
    let Some(system) = start("10ms") else { return };
    let (mut teller, mut checker) = (Teller::new(&system.place), Checker::default());
    for (number, (deaths, takes_effect)) in cases.iter().enumerate() {
        let files: Vec<_> = deaths.iter().map(|(who, point)| arm(&system, who, *point)).collect();
        let transfer = order(&format!("case-{number}"), 1 << number);
        let reported = teller.transfer(&transfer);
        checker.note(transfer.clone(), reported);
        wait_until(|| files.iter().all(|file| !file.exists()));
        // The supervisor may not have seen the last death yet, so wait for the bank to work again.
        let mut tries = 0..;
        wait_until(|| {
            let next = order(&format!("after-{number}-{}", tries.next().unwrap()), 1);
            let reported = teller.transfer(&next);
            checker.note(next, reported);
            reported == Reported::Committed
        });
        assert_eq!(checker.check_at_rest(&system), NONE, "{deaths:?}");
        let took_effect = checker.receipts.contains_key(&transfer.name);
        assert!(takes_effect.is_none_or(|it| it == took_effect), "{deaths:?}: {reported:?}");
    }
}

fn run_for_participant(who: &str) {
    run(&[
        (&[(who, Joined)], Some(false)),
        (&[(who, Prepared)], Some(false)),
        (&[(who, Voted)], None),
        (&[(who, Ordered)], Some(true)),
        (&[(who, Completed)], Some(true)),
        // Recovery has to roll back, and then to commit.
        (&[(who, Prepared), (who, Scanned)], Some(false)),
        (&[(who, Prepared), (who, Recovered)], Some(false)),
        (&[(who, Ordered), (who, Scanned)], Some(true)),
        (&[(who, Ordered), (who, Recovered)], Some(true)),
        (&[(COORDINATOR, Decided), (who, Scanned), (who, Recovered)], Some(true)),
    ]);
}

#[test]
fn of_a_blocking_server() {
    run_for_participant("east");
}

#[test]
fn of_a_tokio_server() {
    run_for_participant("west");
}

#[test]
fn of_the_queue() {
    run_for_participant("queue.receipts");
}

#[test]
fn of_the_client_and_the_coordinator() {
    run(&[
        (&[(UNMANAGED, CommitAsked)], None),
        (&[(COORDINATOR, Polled)], Some(false)),
        (&[(COORDINATOR, Deciding)], Some(false)),
        (&[(COORDINATOR, Decided)], Some(true)),
        (&[(COORDINATOR, Announced)], Some(true)),
        (&[(COORDINATOR, Finished)], Some(true)),
    ]);
}
