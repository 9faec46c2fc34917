//! XA switches: a scripted one for each result that a switch can give, and Berkeley DB's.

use std::fs;

use crate::kit::{Bus, Process};
use crate::ledgers::coordinated;

const BOTH: [&str; 5] = ["commit", "A", "put a", "B", "put b"];

fn pair(manager: &str) -> Option<(Bus, [Process; 2])> {
    let bus = coordinated("")?;
    let servers = ["A", "B"].map(|name| bus.ledger(manager, name));
    Some((bus, servers))
}

/// Has the next calls of an entry of A's switch give these results.
fn script(bus: &Bus, entry: &str, results: &[i32]) {
    for (step, result) in results.iter().enumerate() {
        fs::write(bus.host.path(&format!("A/script.{entry}.{step}")), result.to_string()).unwrap();
    }
}

/// The calls on branches that A's switch has had since this was last asked.
fn calls(bus: &Bus) -> String {
    let mut calls = bus.stored("A/calls");
    fs::remove_file(bus.host.path("A/calls")).unwrap();
    calls.retain(|call| call != "open" && call != "close");
    calls.join(" ")
}

#[test]
fn a_switch_gets_the_calls_of_one_phase_two_phases_and_a_rollback() {
    let Some((bus, _servers)) = pair("MOCK") else { return };
    assert_eq!(bus.transfer(&["commit", "A", "put 1", "A", "has 1"]), ",y,0/0");
    assert_eq!(calls(&bus), "start end start/join end commit/one");
    assert_eq!(bus.transfer(&BOTH), ",,0/0");
    assert_eq!(calls(&bus), "start end prepare commit");
    assert_eq!(bus.transfer(&["rollback", "A", "put 2"]), ",0/0");
    assert_eq!(calls(&bus), "start end rollback");
    script(&bus, "prepare", &[3]);
    assert_eq!(bus.transfer(&["commit", "A", "has 2", "B", "put c"]), "n,,0/0");
    assert_eq!(calls(&bus), "start end prepare");
    assert_eq!([bus.stored("A/committed"), bus.stored("B/committed")], [["1", "a"], ["b", "c"]]);
}

#[test]
fn a_switch_that_registers_has_a_branch_only_when_it_has_work() {
    let Some((bus, _servers)) = pair("DYNAMIC") else { return };
    assert_eq!(
        bus.transfer(&["commit", "A", "put 1", "A", "level", "A", "has 1", "B", "level"]),
        ",1,y,1,0/0"
    );
    assert_eq!(calls(&bus), "register end register/join end commit/one");
}
