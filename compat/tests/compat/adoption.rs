//! A supervisor of one version takes over a running bus from one of the other.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::host::{Host, named};
use crate::process::{Process, is_alive, signal, wait_until};
use crate::queues;
use crate::version::Version::{Current, Released};
use crate::version::{PEERS, Peer, VERSIONS, Version};

fn await_progress(clients: &mut [Process]) {
    clients.iter_mut().for_each(|client| _ = client.write("\n"));
    clients.iter_mut().for_each(|client| assert_eq!(client.read_line(), "progress"));
}

#[test]
fn traffic_loses_nothing_while_the_supervisor_changes_version() {
    let mut host = Host::up(Released, "");
    let _servers = host.serve();
    let mut subscribers = PEERS.map(|peer| host.peer(peer, &["receive", "traffic", "4"]));
    subscribers.iter_mut().for_each(|subscriber| _ = subscriber.read_line());
    let mut clients = PEERS.map(|peer| host.client(peer, &["traffic"]));
    await_progress(&mut clients);

    for successor in [Current, Released, Current] {
        host.kill_supervisor();
        await_progress(&mut clients);
        host.start_supervisor(successor);
        wait_until(|| {
            let status = host.status(successor);
            status["clients"].as_array().unwrap().len() == 3 * PEERS.len()
                && named(&status["events"], "news.*").is_some_and(|it| it["subscribers"] == 4)
                && named(&status["services"], "pool").is_some_and(|it| it["instances"] == 4)
        });
        await_progress(&mut clients);
        // New links are made through the successor.
        for peer in PEERS {
            host.client(peer, &["call", "metadata"]).succeeds();
        }
    }
    clients.iter_mut().chain(&mut subscribers).for_each(|process| _ = process.succeeds());
}

#[test]
fn a_post_that_waits_for_a_new_supervisor_reaches_its_subscriber_under_either_version() {
    post_without_a_link(Current, &["listen", "news", "--count=1"]);
}

#[test]
fn a_post_waits_too_for_a_lossy_subscriber_that_could_not_be_told_of_a_drop() {
    post_without_a_link(Released, &["listen", "news", "--count=1", "--lossy"]);
}

fn post_without_a_link(subscriber: Version, arguments: &[&str]) {
    for successor in VERSIONS {
        let mut host = Host::up(Current, "");
        let mut listener = host.ringbus(subscriber, arguments);
        wait_until(|| listener.diagnostics().contains("listening"));
        let poster = ringbus::Builder::new().directory(host.path("bus")).connect().unwrap();
        // Now the poster knows of the subscriber, and has no link to it.
        assert_eq!(poster.post("other", "").unwrap().reached(), 0);
        host.kill_supervisor();
        std::thread::scope(|scope| {
            scope.spawn(|| host.start_supervisor(successor));
            assert_eq!(poster.post("news", "x").unwrap().reached(), 1);
        });
        assert_eq!(listener.succeeds(), "x\n");
    }
}

fn adopts_servers_pauses_and_scales(first: Version) {
    let table = |name, version| Peer::blocking(version).table(name);
    let config = [
        table("old", Released) + "env = { LEVEL = 'debug' }\ndirectory = '/'\n",
        table("new", Current),
        table("stopped", Released),
    ];
    let mut host = Host::up(first, &config.concat());
    host.pids("new");
    for order in [&["scale", "old", "3"][..], &["scale", "stopped", "0"], &["pause", "old.echo"]] {
        host.order(first, order);
    }
    let before = [host.pids("old"), host.pids("new")];
    assert_eq!(before.each_ref().map(Vec::len), [3, 1]);

    host.kill_supervisor();
    let second = first.other();
    host.start_supervisor(second);
    assert_eq!([host.pids("old"), host.pids("new")], before);
    wait_until(|| {
        let status = host.status(second);
        named(&status["services"], "old.echo").is_some_and(|echo| echo["instances"] == 3)
    });
    let status = host.status(second);
    assert_eq!(named(&status["services"], "old.echo").unwrap()["paused"], true);
    assert_eq!(named(&status["servers"], "stopped").unwrap()["state"], "stopped");
    host.ringbus(second, &["call", "old.echo", "--timeout=50ms"]).exits(4);
    host.order(second, &["resume", "old.echo"]);
    assert_eq!(host.ringbus(second, &["call", "old.echo"]).write("back").succeeds(), "back");
    assert_eq!([host.pids("old"), host.pids("new")], before);

    // They are its own now: it replaces one that dies, and drains them all.
    let victim = before[0][0];
    signal(victim, Signal::SIGKILL);
    wait_until(|| !host.pids("old").contains(&victim));
    assert_eq!(host.pids("old").len(), 3);
    host.down(second);
    assert!(!before.concat().into_iter().any(is_alive));
}

#[test]
fn the_current_supervisor_adopts_what_the_released_one_left() {
    adopts_servers_pauses_and_scales(Released);
}

#[test]
fn the_released_supervisor_adopts_what_the_current_one_left() {
    adopts_servers_pauses_and_scales(Current);
}

/// The command is replaced at its path, as a package manager would, while its queue service runs.
#[test]
fn an_upgrade_in_place_keeps_a_queue() {
    let mut host = Host::new(&(queues::ORDERS.to_owned() + &Peer::blocking(Released).table("app")));
    let installed = host.path("ringbus");
    for version in VERSIONS {
        host.kill_supervisor();
        // By another process, so that no child that a test is forking holds it open for writing.
        let mut install = Command::new("install");
        host.start(install.arg(version.program("ringbus")).arg(&installed)).succeeds();
        host.start_supervisor_from(version, &installed);
        if version == Released {
            queues::fill(&host, Released).succeeds();
        }
    }
    host.pids("queue.orders");
    host.order(Current, &["restart", "queue.orders"]);
    let service = host.pids("queue.orders")[0];
    assert_eq!(fs::read_link(format!("/proc/{service}/exe")).unwrap(), installed);
    queues::empty(&host, Released);
}
