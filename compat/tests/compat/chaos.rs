//! The parts of the chaos run that need other programs: the command's services, and the release.

use std::process::Command;

use crate::version::Version::{Current, Released};

/// The run has a watchdog of its own.
fn run(arguments: &[&str], exit_code: i32) -> String {
    let mut chaos = Command::new(Current.program("ringbus-chaos"));
    chaos.args(["--kills=100", "--timed-kills=5", "--ringbus"]).arg(Current.program("ringbus"));
    let output = chaos.args(arguments).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(exit_code), "{said}");
    said
}

#[test]
fn a_bus_of_both_versions_keeps_its_promises_under_kills() {
    let said = run(&["--released", Released.path("").to_str().unwrap()], 0);
    assert!(said.contains("100 kills") && !said.contains("enqueues: 0 stored"), "{said}");
}

#[test]
fn retained_events_and_transactions_keep_their_promises_under_kills() {
    let said = run(&[], 0);
    assert!(said.contains("retained events: ") && !said.contains("retained events: 0"), "{said}");
    assert!(said.contains("commits: ") && !said.contains("commits: 0 done"), "{said}");
}

#[test]
fn a_planted_partial_commit_is_caught() {
    let said = run(&["--plant=partial-commit"], 1);
    assert!(said.contains("a message that was rolled back was dequeued"), "{said}");
}

#[test]
fn a_planted_loss_in_the_queue_is_caught() {
    let said = run(&["--plant=queue-loss"], 1);
    assert!(said.contains("a stored message was lost"), "{said}");
}
