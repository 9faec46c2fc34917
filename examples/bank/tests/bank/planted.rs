//! Faults that are put in on purpose, to show that the checker finds each kind.

use bank::api::RECEIPTS;
use ringbus::queue::Queue;

use crate::checker::{Checker, Reported};
use crate::system::DATABASE;
use crate::teller::Teller;
use crate::{NONE, order, start};

#[test]
#[cfg(debug_assertions)]
fn a_partial_commit_is_found() {
    let Some(system) = start("1h") else { return };
    let (mut teller, mut checker) = (Teller::new(&system.place), Checker::default());
    // The western server dies with its order to commit, and stays down.
    crate::arm(&system, "west", ringbus_transactions::crash::Point::Ordered);
    let transfer = order("rent", 700);
    assert_eq!(teller.transfer(&transfer), Reported::Committed);
    checker.note(transfer, Reported::Committed);
    let [name] = &system.clusters[1].prepared()[..] else { panic!("one branch is prepared") };
    assert!(checker.check(&system).contains(&format!("{name} is still prepared")));

    system.clusters[1].sql(DATABASE, &format!("ROLLBACK PREPARED '{name}'"));
    ringbus::Admin::connect(system.place.bus()).unwrap().restart("west").unwrap();
    let faults = [
        "the total has changed by -700",
        "rent is Committed, with 1:-700 in the east, nothing in the west and 1 receipts",
    ];
    assert_eq!(checker.check_at_rest(&system), faults);
}

#[test]
fn a_receipt_too_many_or_too_few_is_found() {
    let Some(system) = start("10ms") else { return };
    let (mut teller, mut checker) = (Teller::new(&system.place), Checker::default());
    let endpoint = system.place.connect();
    let receipts = Queue::new(&endpoint, RECEIPTS);
    assert_eq!(checker.check_at_rest(&system), NONE);
    for transfer in [order("lost", 1), order("doubled", 2), order("refused", 999_999)] {
        let reported = teller.transfer(&transfer);
        checker.note(transfer, reported);
    }
    receipts.dequeue().unwrap().acknowledge().unwrap();
    for name in ["doubled", "refused", "stray"] {
        receipts.enqueue(name).unwrap();
    }
    let faults = [
        "doubled is Committed, with 1:-2 in the east, 2:2 in the west and 2 receipts",
        "lost is Committed, with 1:-1 in the east, 2:1 in the west and 0 receipts",
        "refused is RolledBack, with nothing in the east, nothing in the west and 1 receipts",
        "nobody ordered stray",
    ];
    assert_eq!(checker.check_at_rest(&system), faults);
}
