//! Each kind of sender reaches each kind of receiver, under each supervisor.

use crate::host::Host;
use crate::process::Process;
use crate::version::{PEERS, VERSIONS};

const SMALL_WINDOW: &str = "[limits]\nnotice_window = 64";

fn dropped(process: &mut Process) -> u64 {
    let line = process.read_line();
    process.succeeds();
    line.strip_prefix("dropped ").unwrap().parse().unwrap()
}

/// Runs one sender of each kind at once, and returns how many deliveries they say were dropped.
fn publish(host: &Host, how: &str, receivers: &mut [Process; 4]) -> u64 {
    let ids = receivers.each_mut().map(Process::read_line);
    let role = [&["publish", how][..], &ids.each_ref().map(String::as_str)].concat();
    PEERS.map(|peer| host.peer(peer, &role)).iter_mut().map(dropped).sum()
}

/// A lossy receiver reads nothing until the senders have ended, so it must lose messages.
fn in_every_mix(how: &str) {
    for supervisor in VERSIONS {
        let host = Host::up(supervisor, SMALL_WINDOW);
        let mut receivers = PEERS.map(|peer| host.peer(peer, &["receive", how, "4"]));
        let by_senders = publish(&host, how, &mut receivers);
        receivers.iter_mut().for_each(Process::close_input);
        let by_receivers = receivers.each_mut().map(dropped);
        assert_eq!(by_receivers.iter().sum::<u64>(), by_senders);
        assert_eq!(by_receivers.map(|count| count > 0), [how.starts_with("lossy-"); 4]);
    }
}

#[test]
fn reliable_events() {
    in_every_mix("events");
}

#[test]
fn lossy_events_are_counted_exactly() {
    in_every_mix("lossy-events");
}

#[test]
fn notices() {
    in_every_mix("notices");
}

#[test]
fn reliable_broadcasts() {
    in_every_mix("broadcasts");
}

#[test]
fn lossy_broadcasts_are_counted_exactly() {
    in_every_mix("lossy-broadcasts");
}

#[test]
fn events_are_delivered_to_services() {
    for supervisor in VERSIONS {
        // The subscriptions to a server are made by each version in turn.
        for shift in [0, 1] {
            let host = Host::up(supervisor, SMALL_WINDOW);
            let _servers = host.serve();
            let mut subscribers = std::array::from_fn(|at| {
                host.peer(PEERS[(at + shift) % 4], &["route-events", &PEERS[at].to_string()])
            });
            assert_eq!(publish(&host, "events", &mut subscribers), 0);
            for server in PEERS {
                host.peer(server, &["check-routed", &server.to_string(), "4"]).succeeds();
            }
        }
    }
}
