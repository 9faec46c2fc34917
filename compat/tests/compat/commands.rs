//! The `ringbus` command and the `Admin` interface of each version, against the other's bus.

use std::mem::discriminant;

use serde_json::Value;

use crate::host::{Host, named};
use crate::process::wait_until;
use crate::queues::ORDERS;
use crate::version::Version::{Current, Released};
use crate::version::{PEERS, Peer, VERSIONS};

#[test]
fn the_admin_interface_controls_either_supervisor_and_either_server() {
    for supervisor in VERSIONS {
        for server in VERSIONS {
            let host = Host::up(supervisor, &Peer::blocking(server).table("app"));
            for admin in VERSIONS {
                host.peer(Peer::blocking(admin), &["admin", "app"]).succeeds();
            }
        }
    }
}

#[test]
fn each_command_works_on_the_bus_of_the_other_version() {
    for command in VERSIONS {
        let config = ORDERS.to_owned() + &Peer::blocking(command.other()).table("app");
        let mut host = Host::up(command.other(), &config);
        let run = |arguments: &[&str]| host.ringbus(command, arguments);
        let first = host.pids("app");
        host.pids("queue.orders");

        assert_eq!(run(&["call", "app.echo"]).write("hello").succeeds(), "hello");
        run(&["call", "app.fail"]).exits(1);
        run(&["call", "absent"]).exits(3);
        run(&["pause", "app.echo"]).succeeds();
        run(&["call", "app.echo", "--timeout=50ms"]).exits(4);
        run(&["resume", "app.echo"]).succeeds();

        let mut listener = host.ringbus(command.other(), &["listen", "news.*", "--count=1"]);
        wait_until(|| named(&host.status(command)["events"], "news.*").is_some());
        run(&["post", "news.today"]).write("extra").succeeds();
        assert_eq!(listener.succeeds(), "extra\n");

        run(&["enqueue", "orders"]).write("two teas").succeeds();
        assert_eq!(named(&host.status(command)["queues"], "orders").unwrap()["depth"], 1);
        assert_eq!(run(&["queue", "dead", "orders"]).succeeds(), "");
        assert_eq!(run(&["dequeue", "orders"]).succeeds(), "two teas");
        run(&["dequeue", "orders", "--timeout=0s"]).exits(4);

        for view in ["status", "metrics"] {
            let shown = run(&[view]).succeeds();
            assert!(shown.contains("app.echo") && shown.contains("orders"), "{shown}");
        }
        run(&["scale", "app", "2"]).succeeds();
        run(&["restart", "app"]).succeeds();
        let second = host.pids("app");
        assert!(second.len() == 2 && !second.contains(&first[0]), "{first:?}, then {second:?}");
        run(&["reload"]).succeeds();
        assert_eq!(host.pids("app").len(), 1);
        run(&["scale", "absent", "1"]).exits(3);
        host.down(command);
    }
}

/// Fails unless `current` has each key of `released`, with a value of the same type.
fn assert_has_keys(current: &Value, released: &Value, path: &str) {
    match (current, released) {
        (Value::Object(current), Value::Object(released)) => {
            for (key, value) in released {
                let found = current.get(key).unwrap_or_else(|| panic!("{path}.{key} is missing"));
                assert_has_keys(found, value, &format!("{path}.{key}"));
            }
        }
        (Value::Array(current), Value::Array(released)) => {
            for (current, released) in current.iter().zip(released) {
                assert_has_keys(current, released, path);
            }
        }
        // Optional values come and go between two readings.
        (Value::Null, _) | (_, Value::Null) => {}
        _ => assert_eq!(discriminant(current), discriminant(released), "{path}"),
    }
}

#[test]
fn status_has_the_counts_of_endpoints_of_both_versions() {
    for supervisor in VERSIONS {
        let host = Host::up(supervisor, &(ORDERS.to_owned() + &PEERS[0].table("app")));
        host.pids("app");
        host.pids("queue.orders");
        let _servers = host.serve();
        let mut subscribers = PEERS.map(|peer| host.peer(peer, &["receive", "lossy-events", "4"]));
        subscribers.iter_mut().for_each(|subscriber| _ = subscriber.read_line());
        for client in PEERS {
            host.client(client, &["call", "errors"]).succeeds();
        }
        for command in VERSIONS {
            wait_until(|| {
                let status = host.status(command);
                PEERS.iter().all(|server| {
                    let counts = |operation| {
                        let service = format!("{server}.{operation}");
                        let service = named(&status["services"], &service).unwrap();
                        ["instances", "calls", "failures"].map(|key| service[key].as_u64().unwrap())
                    };
                    counts("echo") == [1, 4, 0] && counts("fail") == [1, 4, 4]
                })
            });
            let status = host.status(command);
            assert_eq!(named(&status["events"], "news.>").unwrap()["subscribers"], 4);
        }
        assert_has_keys(&host.status(Current), &host.status(Released), "");
    }
}
