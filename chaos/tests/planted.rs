//! The checker, against real processes that cheat and that do not.

use std::process::Command;

fn run(arguments: &[&str]) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ringbus-chaos"));
    let output = command.args(["--kills", "100"]).args(arguments).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn an_honest_run_passes() {
    let (passed, said) = run(&[]);
    assert!(passed && said.contains("100 kills"), "{said}");
}

#[test]
fn a_planted_loss_is_caught() {
    let (passed, said) = run(&["--plant", "loss"]);
    assert!(!passed && said.contains("a loss went uncounted"), "{said}");
}

#[test]
fn a_planted_duplicate_is_caught() {
    let (passed, said) = run(&["--plant", "duplicate"]);
    assert!(!passed && said.contains("a request ran twice"), "{said}");
}
