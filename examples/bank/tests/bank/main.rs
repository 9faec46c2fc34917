//! Runs the bank, and shows that no crash makes it lose money or a receipt.

mod checker;
mod crash_points;
mod planted;
mod random_kills;
mod system;
mod teller;

use std::fs;
use std::path::PathBuf;

use ringbus_transactions::crash::Point;

use self::checker::{Checker, Order, Reported, TOTAL};
use self::system::System;
use self::teller::Teller;

const NONE: [&str; 0] = [];

/// The bank, with servers that are restarted after `backoff` and with frequent recovery.
fn start(backoff: &str) -> Option<System> {
    let restarts = format!("backoff = \"{backoff}\"\nmax_backoff = \"{backoff}\"\nmax_restarts");
    System::start("", |file| {
        let file = file.replace("max_restarts", &restarts);
        file.replace("[transactions]", "[transactions]\nrecovery_interval = \"1s\"")
    })
}

fn order(name: &str, cents: i64) -> Order {
    Order { name: name.into(), east: 1, west: 2, cents }
}

/// Has the next process of `server` that reaches `point` die there, and remove the returned file.
fn arm(system: &System, server: &str, point: Point) -> PathBuf {
    let file = system.place.0.join(format!("{server}.{point:?}"));
    fs::write(&file, "").unwrap();
    file
}

#[test]
fn a_transfer_is_whole_and_an_overdraft_leaves_nothing() {
    let Some(system) = System::start("", str::to_owned) else { return };
    let (mut teller, mut checker) = (Teller::new(&system.place), Checker::default());
    assert_eq!(teller.ask("rent east:1 west:2 700").unwrap(), "committed");
    checker.note(order("rent", 700), Reported::Committed);
    // The eastern side has been booked by the time that the western one is refused.
    let answer = teller.ask("yacht west:2 east:1 999999").unwrap();
    assert!(answer.starts_with("rolled back: ") && answer.contains("no_overdraft"), "{answer}");
    checker.note(order("yacht", -999_999), Reported::RolledBack);
    assert_eq!(teller.audit(), Some(TOTAL));
    assert_eq!(checker.check_at_rest(&system), NONE);
}
