//! Durable queues: their clients of either version, and the files that the release wrote.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;
use ringbus::Outcome;
use ringbus::queue::{OnReply, Queue};
use ringbus::transaction::{Pass, TransactionId};

use crate::host::Host;
use crate::process::{Process, is_alive, signal, wait_until};
use crate::version::Version::{Current, Released};
use crate::version::{Peer, VERSIONS, Version};

pub const ORDERS: &str = "[queues.orders]\npath = 'orders.db'\nmax_tries = 2\n";

fn up(version: Version) -> Host {
    // `fill` expects a failed message back at once. The release always does that, and refuses "0s".
    let retry = if version == Current { "retry_delay = '0s'\n" } else { "" };
    Host::up(version, &format!("{ORDERS}{retry}{}", Peer::blocking(version).table("app")))
}

/// Returns the client, which holds one message until its input is closed.
pub fn fill(host: &Host, client: Version) -> Process {
    let mut client = host.peer(Peer::blocking(client), &["fill-queue"]);
    assert_eq!(client.read_line(), "filled");
    client
}

pub fn empty(host: &Host, client: Version) {
    host.peer(Peer::blocking(client), &["empty-queue"]).succeeds();
}

#[test]
fn each_client_uses_each_queue_service() {
    for service in VERSIONS {
        for producer in VERSIONS {
            let host = up(service);
            fill(&host, producer).succeeds();
            empty(&host, producer.other());
            host.peer(Peer { version: producer, front: "tokio" }, &["enqueue-async"]).succeeds();
        }
    }
}

#[test]
fn a_released_service_refuses_work_in_a_transaction_as_not_started() {
    let host = up(Released);
    host.pids("queue.orders");
    let endpoint = ringbus::Builder::new().directory(host.path("bus")).connect().unwrap();
    let queue = Queue::new(&endpoint, "orders");
    queue.enqueue("old").unwrap();
    // No request gets far enough to need a coordinator.
    let pass = Pass { id: TransactionId::from_bits(1), key: 2, deadline: u64::MAX };
    let transaction = endpoint.initiate(pass);
    endpoint.set_transaction(Some(transaction.clone()));
    for refusal in [
        queue.enqueue("new").unwrap_err(),
        queue.enqueue_call("app.echo", "new", OnReply::Discard).unwrap_err(),
        queue.try_dequeue().unwrap_err(),
    ] {
        assert_eq!(refusal.outcome(), Outcome::NotStarted, "{refusal}");
        assert!(refusal.message().contains("too old"), "{refusal}");
    }
    queue.outside_transaction().enqueue("outside").unwrap();
    assert_eq!(queue.status(Duration::from_secs(60)).unwrap().depth, 2);
    assert_eq!(queue.outside_transaction().dequeue().unwrap().envelope().tries, 0);
    assert_eq!(transaction.rollback_only(), None);
}

#[test]
fn a_file_that_the_release_closed_opens_whole() {
    let mut host = up(Released);
    fill(&host, Released).succeeds();
    host.down(Released);
    host.start_supervisor(Current);
    empty(&host, Current);
}

#[test]
fn a_file_that_the_release_was_killed_over_opens_whole() {
    let mut host = up(Released);
    let mut holder = fill(&host, Released);
    let service = host.pids("queue.orders")[0];
    // The supervisor goes first, or it would restart the service, which would recover the file.
    host.kill_supervisor();
    signal(service, Signal::SIGKILL);
    wait_until(|| !is_alive(service));
    holder.succeeds();
    assert!(fs::metadata(host.path("orders.db-wal")).unwrap().len() > 0);

    host.start_supervisor(Current);
    empty(&host, Current);
}
