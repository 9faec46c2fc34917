//! Durable queues: their clients of either version, and the files that the release wrote.

use std::fs;

use nix::sys::signal::Signal;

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
