//! Queues that feed a service in transactions.

use ringbus::queue::{OnReply, Source, dead_letter};
use ringbus::{Outcome, Workers};

use super::*;

const FEEDS: &str = "service = 'work'\ntransaction_timeout = '1m'\n";

/// Offers "work", which enqueues each body in "other", and then answers as the body says.
pub fn work(host: &Host) -> Workers {
    let workers = Workers::spawn(&host.builder(), 2, |endpoint| {
        endpoint.advertise("work", |request| {
            let transaction = request.transaction().expect("the queue feeds in a transaction");
            other(request.endpoint()).enqueue(request.body())?;
            match &*request.body().to_text()? {
                "fails" => return request.fail(Message::default().reason("cannot do that")),
                "hopeless" => return request.fail(dead_letter("can never do that")),
                "spoils" => transaction.set_rollback_only("the account is frozen"),
                "hangs" => wait_until(|| transaction.has_timed_out()),
                _ => {}
            }
            request.reply([b"re: ", &request.body()[..]].concat())
        })
    });
    workers.unwrap()
}

#[test]
fn the_message_the_services_work_and_the_kept_reply_commit_together() {
    let host = up(&format!("{FEEDS}max_tries = 2"));
    let endpoint = host.connect();
    let ids = ["a", "fails", "hopeless", "spoils", "b"]
        .map(|body| queue(&endpoint).enqueue_call("work", body, OnReply::Keep).unwrap());
    let _workers = work(&host);
    for (id, body) in [(ids[0], "re: a"), (ids[4], "re: b")] {
        let replies = Source::Replies("work".into());
        let reply = queue(&endpoint).dequeue_from(&replies, LONG).unwrap().unwrap();
        assert!(reply.envelope().answers == Some(id) && reply.body() == body, "{reply:?}");
        reply.acknowledge().unwrap();
    }
    wait_until(|| listing(&endpoint).transactions.is_empty());
    assert_eq!((counts(&endpoint), status(&endpoint).held), ([0, 0, 0], 0));
    assert_eq!(empty_of(other(&endpoint)), ["a", "b"]);
    let dead = queue(&endpoint).dead_letters(0).unwrap();
    assert_eq!(dead.iter().map(|it| it.tries).collect::<Vec<_>>(), [2, 1, 2]);
    for (letter, reason) in dead.iter().zip(["cannot do that", "can never", "account is frozen"]) {
        assert!(letter.failure.as_ref().unwrap().contains(reason), "{letter:?}");
    }
}

#[test]
fn a_call_that_outlasts_the_timeout_uses_a_try_and_leaves_no_work() {
    let host = up("service = 'work'\ntransaction_timeout = '300ms'\nmax_tries = 1");
    let (endpoint, _workers) = (host.connect(), work(&host));
    queue(&endpoint).enqueue("hangs").unwrap();
    wait_until(|| status(&endpoint).dead == 1 && other(&endpoint).status(LONG).unwrap().size == 0);
}

#[test]
fn concurrent_calls_are_each_done_once_through_restarts_of_the_queue_and_the_coordinator() {
    let host = up(&format!("{FEEDS}concurrency = 8\nmax_tries = 1000"));
    let (endpoint, _workers) = (host.connect(), work(&host));
    let mut stored = Vec::new();
    for number in 100..300 {
        stored.push(number.to_string());
        queue(&endpoint).enqueue(number.to_string()).unwrap();
        if let Some(server) = ["queue.q", "ringbus.transactions"].get(number % 50) {
            host.order(&["restart", server]);
        }
    }
    wait_until(|| status(&endpoint).depth == 0 && listing(&endpoint).transactions.is_empty());
    let mut done = empty_of(other(&endpoint));
    done.sort();
    assert_eq!(done, stored);
}

#[test]
fn messages_wait_for_a_coordinator_at_no_cost_in_tries() {
    let host = up(&format!("{FEEDS}max_tries = 1"));
    let (endpoint, _workers) = (host.connect(), work(&host));
    host.order(&["scale", "ringbus.transactions", "0"]);
    wait_until(|| {
        let refused = Transaction::begin(&endpoint, LONG).err();
        refused.is_some_and(|error| error.outcome() == Outcome::NotStarted)
    });
    queue(&endpoint).enqueue("a").unwrap();
    host.wait_for_log("messages wait to be fed: cannot begin a transaction");
    host.order(&["scale", "ringbus.transactions", "1"]);
    assert_eq!(other(&endpoint).dequeue_timeout(LONG).unwrap().unwrap().body(), "a");
}

#[test]
fn the_setting_is_refused_without_a_coordinator_or_a_time() {
    for (config, fault) in [
        (format!("{QUEUE}{FEEDS}"), "needs a coordinator; add a table [transactions]"),
        (format!("{OTHERS}{QUEUE}transaction_timeout = '0s'"), "must be more than zero"),
    ] {
        let host = Host::new(&config);
        let checked = host.run(&["check", host.path("ringbus.toml").to_str().unwrap()]);
        let said = stderr(&checked);
        assert!(!checked.status.success() && said.contains(fault), "{said}");
        assert!(said.contains("transaction_timeout"), "{said}");
    }
}
