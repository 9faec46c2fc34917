//! Queues in transactions, and what their tests share.

mod crashes;
mod feeding;
mod files;
mod tasks;
mod verdicts;
mod work;

use std::thread::JoinHandle;

use ringbus::Message;
use ringbus::queue::Envelope;
use ringbus_transactions::wire::{ADMIN_SERVICE, Admin, Listing};
use ringbus_transactions::{Failure, Fate, Transaction};

use super::*;

/// A coordinator, and a second queue.
const OTHERS: &str = "[transactions]\npath = 't.db'\nrecovery_interval = '100ms'\n\
                      [queues.other]\npath = 'other.db'\n";

/// A bus with those, whose queue "q" has these keys too.
fn up(keys: &str) -> Host {
    Host::up(&format!("{OTHERS}{QUEUE}retry_delay = '0s'\n{keys}"))
}

fn begin(endpoint: &Endpoint) -> Transaction<'_> {
    Transaction::begin(endpoint, LONG).unwrap()
}

fn other(endpoint: &Endpoint) -> Queue<'_> {
    Queue::new(endpoint, "other")
}

/// The queue's messages: committed, enqueued in transactions, and acknowledged in transactions.
fn counts(endpoint: &Endpoint) -> [u64; 3] {
    let status = status(endpoint);
    [status.depth, status.uncommitted_enqueues, status.uncommitted_dequeues]
}

/// What the queue knows of its next message, once there is one. The message stays.
fn peek(endpoint: &Endpoint) -> Envelope {
    let held = queue(endpoint).outside_transaction().dequeue_timeout(LONG).unwrap().unwrap();
    let envelope = held.envelope().clone();
    held.release().unwrap();
    envelope
}

#[track_caller]
fn assert_rolled_back(outcome: Result<(), Failure>, reason: &str) {
    let failure = outcome.unwrap_err();
    assert!(failure.fate() == Fate::RolledBack && failure.reason().contains(reason), "{failure:?}");
}

fn listing(endpoint: &Endpoint) -> Listing {
    let request = Message::encode(&Admin::List(10)).unwrap().outside_transaction();
    wait_for(|| endpoint.call(ADMIN_SERVICE, request.clone()).ok()).body().decode().unwrap()
}

/// A transaction that has moved the oldest message of "q" to "other", and enqueued "new" in "q".
/// Its branch in "q" is prepared, and the decision waits for the service of "other", which is stopped.
struct Undecided {
    commit: JoinHandle<Result<(), Failure>>,
    stopped: u32,
}

impl Undecided {
    fn new(host: &Host) -> Self {
        let (builder, stopped) = (host.builder(), server_pid(host, "queue.other", 0));
        let commit = std::thread::spawn(move || {
            let endpoint = builder.connect().unwrap();
            let transaction = begin(&endpoint);
            let held = queue(&endpoint).dequeue().unwrap();
            other(&endpoint).enqueue(held.body()).unwrap();
            held.acknowledge().unwrap();
            queue(&endpoint).enqueue("new").unwrap();
            signal(stopped, Signal::SIGSTOP);
            transaction.commit()
        });
        let endpoint = host.connect();
        wait_until(|| {
            let mut branches =
                listing(&endpoint).transactions.into_iter().flat_map(|it| it.branches);
            branches
                .any(|(resource, state)| resource.starts_with("queue q ") && state == "prepared")
        });
        Self { commit, stopped }
    }

    /// Ends it with SIGCONT or SIGKILL for the stopped service.
    fn decide(self, by: Signal) -> Result<(), Failure> {
        signal(self.stopped, by);
        self.commit.join().unwrap()
    }
}
