//! The rules of transactions, in C and between C and Rust.

use std::fs;

use ringbus::ErrorKind;
use ringbus_transactions::{Fate, Transaction};

use crate::host::{BRIEF, LONG, run_with, stderr};
use crate::kit::{Bus, run};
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
        let files = fs::read_dir(bus.host.path(store)).unwrap();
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

#[test]
fn enqueues_and_dequeues_take_effect_at_the_commit_unless_they_opt_out() {
    let queue = |name| format!("[queues.{name}]\npath = \"{name}.db\"\nretry_delay = \"0s\"\n");
    check_on(coordinated(&(queue("jobs") + &queue("audit"))), "MOCK", "queues");
}

#[test]
fn the_services_of_a_main_loop_stay_out_of_its_transaction() {
    let Some(bus) = coordinated("") else { return };
    let server = bus.spawn(&mut bus.with_store("servers/ledger_loop", "MOCK", "A", &["A"]));
    bus.wait_for("A");
    assert_eq!(bus.host.connect().call("A", "level has main put 1").unwrap().body(), "0n");
    assert_eq!(bus.transfer(&["commit", "A", "level has main put 2"]), "1n,0/0");
    server.stop();
    assert_eq!(bus.stored("A/committed"), ["1", "2"]);
    assert!(bus.stored("A/calls").contains(&"rollback".into()));
}

#[test]
fn rust_and_c_share_a_transaction_whichever_begins_it() {
    let Some(bus) = coordinated("") else { return };
    let (_servers, rust) = (["A", "B"].map(|name| bus.ledger("MOCK", name)), bus.host.connect());
    for (steps, fate) in [("put 1", None), ("put 2 fail", Some(Fate::RolledBack))] {
        let transaction = Transaction::begin(&rust, LONG).unwrap();
        assert_eq!(rust.call("A", format!("{} level", &steps[..5])).unwrap().body(), "1");
        assert_eq!(rust.call("B", steps).is_ok(), fate.is_none());
        assert_eq!(transaction.commit().err().map(|failure| failure.fate()), fate);
    }

    let between = |request: &ringbus::Request<'_>| {
        request.endpoint().call("B", request.body())?;
        if request.body() == "put 4" {
            request.transaction().unwrap().set_rollback_only("four is refused");
        }
        request.reply(b"")
    };
    rust.advertise("rust", between).unwrap();
    for (steps, said) in [("put 3", ",,0/0"), ("put 4", ",,-2/1")] {
        let mut client = bus.start("clients/transfer", &["commit", "A", steps, "rust", steps]);
        while client.is_running() {
            rust.turn_timeout(BRIEF).unwrap();
        }
        assert_eq!(client.succeeds(), said);
    }
    assert_eq!([bus.stored("A/committed"), bus.stored("B/committed")], [["1", "3"]; 2]);
}

#[test]
fn tpsvctimeout_can_tell_that_a_commit_is_stuck() {
    let Some(bus) = coordinated("[services.LIMITED]\ntime_limit = \"2s\"\n") else { return };
    let _server = bus.spawn(bus.ledger_command("MOCK", "A").arg("LIMITED"));
    bus.wait_for("A");
    let client = bus.host.connect();
    client.call("A", "begin put 1 commit").unwrap();
    // The switch waits for ever to read its script.
    run(std::process::Command::new("mkfifo").arg(bus.host.path("A/script.commit.0")));
    let error = client.call("LIMITED", "begin put 2 commit").unwrap_err();
    assert_eq!((error.kind(), error.reply().unwrap().code()), (ErrorKind::Failed, 14));
}

#[test]
fn a_bad_list_of_automatic_services_keeps_a_server_from_starting() {
    let Some(bus) = Bus::up("") else { return };
    let mut server = bus.command(&bus.kit.program("servers/plain"), &[]);
    let mut server = bus.spawn(server.env("RINGBUS_AUTOTRAN", "A=soon"));
    crate::host::wait_until(|| !server.is_running());
    assert!(server.said().contains("\"A=soon\" is not NAME, NAME=SECONDS or NAME=no"));
}

#[test]
fn ud32_gives_each_request_a_transaction() {
    let Some(bus) = coordinated("") else { return };
    let (_ledger, server) = (bus.ledger("MOCK", "A"), bus.host.connect());
    let work = |request: &ringbus::Request<'_>| {
        request.endpoint().call("A", format!("put {}", request.service()))?;
        if request.service() == "GOOD" { request.reply(b"") } else { request.fail(b"") }
    };
    for name in ["GOOD", "BAD"] {
        server.advertise(name, work).unwrap();
    }
    let ud = bus.command(&bus.kit.prefix.join("bin/ud32"), &["-n", "-t", "100"]);
    let ud = std::thread::spawn(|| run_with(ud, b"SRVCNM\tBAD\n\nSRVCNM\tGOOD\n"));
    while !ud.is_finished() {
        server.turn_timeout(BRIEF).unwrap();
    }
    assert!(stderr(&ud.join().unwrap()).ends_with("1 of the packets failed\n"));
    assert_eq!(bus.stored("A/committed"), ["GOOD"]);
}
