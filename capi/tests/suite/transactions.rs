//! The rules of transactions, in C and between C and Rust.

use crate::kit::Bus;
use crate::ledgers::coordinated;

/// Runs a part of `clients/transactions.c`.
fn check_on(bus: Option<Bus>, manager: &str, part: &str) {
    let Some(bus) = bus else { return };
    let mut first = bus.ledger_command(manager, "A");
    let first = bus.spawn(first.arg("AUTO").env("RINGBUS_AUTOTRAN", "OTHER, %41UTO=100"));
    let second = bus.ledger(manager, "B");
    bus.wait_for("A");
    bus.spawn(&mut bus.with_store("clients/transactions", manager, "own", &[part])).succeeds();
    first.stop();
    second.stop();
    for store in ["A", "B", "own"] {
        let calls = bus.stored(&format!("{store}/calls"));
        let count = |name| calls.iter().filter(|call| *call == name).count();
        assert_eq!(count("open"), count("close"), "{store}");
        let files = std::fs::read_dir(bus.host.path(store)).unwrap();
        let files: Vec<_> =
            files.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
        assert!(files.iter().all(|name| !name.contains("ringbus-")), "{store} has {files:?}");
    }
}

fn check(part: &str) {
    for manager in ["MOCK", "DYNAMIC"] {
        check_on(coordinated(""), manager, part);
    }
}

#[test]
fn both_families_of_calls_begin_and_end_transactions() {
    check("demarcation");
}

#[test]
fn a_failure_dooms_the_transaction_only_if_its_call_was_part_of_it() {
    check("failures");
}

#[test]
fn the_transactions_timeout_ends_every_wait_and_forbids_more_calls() {
    check_on(coordinated(""), "MOCK", "timeouts");
}

#[test]
fn conversations_are_part_of_the_transaction() {
    check("conversations");
}

#[test]
fn forwards_relays_and_tokens_keep_the_transaction_unless_they_opt_out() {
    check("forwards");
}

#[test]
fn an_automatic_transaction_ends_with_the_last_service_of_its_chain() {
    check("automatic");
}

#[test]
fn a_suspended_transaction_and_that_of_a_waiting_call_take_in_no_other_work() {
    check("suspension");
}

#[test]
fn without_a_coordinator_beginning_says_what_to_add() {
    check_on(Bus::up(""), "MOCK", "uncoordinated");
}
