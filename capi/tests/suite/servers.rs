//! A C server's life: its start, its time limits, its end, and a UCS gateway's.

use std::io::{BufRead, BufReader, Lines, Write};
use std::net::{TcpListener, TcpStream};

use nix::sys::signal::Signal;
use ringbus::{ErrorKind, Message, Reply};

use crate::host::{signal, wait_for, wait_until};
use crate::kit::{Bus, Process};

const TPETIME: i64 = 13;

fn string(text: &str) -> Message<'_> {
    Message::new(text).label("STRING")
}

fn failure(outcome: ringbus::Result<Reply>) -> (i64, String) {
    let error = outcome.unwrap_err();
    let reply = error.reply().unwrap_or_else(|| panic!("{error}"));
    (reply.code(), String::from_utf8_lossy(reply.body()).into())
}

#[test]
fn arguments_after_two_dashes_reach_tpsvrinit() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.serve("plain", &["-A", "--", "-x", "two words"], "ready");
    assert_eq!(server.stop(), "argument -x\nargument two words\ndone\n");

    let server = bus.serve("plain", &["-s", "ECHO", "-o", "out", "--", "kept"], "ECHO");
    assert_eq!(bus.host.connect().call("FAIL", b"").unwrap_err().kind(), ErrorKind::NoService);
    assert_eq!(server.stop(), "");
    assert_eq!(bus.host.read("out"), "argument kept\ndone\n");
}

#[test]
fn a_server_that_cannot_start_says_why() {
    let Some(bus) = Bus::up("") else { return };
    let said = bus.start("servers/plain", &["--", "refuse"]).exits(1);
    assert!(said.contains("tpsvrinit has failed") && !said.contains("done"), "{said}");
    let said = bus.start("servers/plain", &["--", "fork"]).exits(1);
    assert!(said.contains("tpsvrinit has returned in a forked child"), "{said}");
    let said = bus.start("servers/plain", &["-s", "ABSENT", "--"]).exits(2);
    assert!(said.contains("ABSENT was not given to buildserver"), "{said}");
    let mut lost = bus.command(&bus.kit.program("servers/plain"), &[]);
    let said = bus.spawn(lost.env("RINGBUS_DIR", bus.host.path("no bus"))).exits(3);
    assert!(said.contains("cannot join the bus"), "{said}");
}

#[test]
fn tpsvrdown_in_a_service_ends_the_server_after_it() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.serve("plain", &[], "ready");
    assert_eq!(bus.host.connect().call("DOWN", b"").unwrap().body(), "still answered");
    assert_eq!(server.succeeds(), "done\n");
}

#[test]
fn the_supervisor_runs_replaces_and_stops_a_server() {
    let Some(mut bus) = Bus::up("") else { return };
    let command = bus.words(&bus.kit.program("servers/plain"));
    bus.host.configure(&format!("[servers.c]\ncommand = {command:?}\nprovides = ['ready']"));
    bus.host.order(&["reload"]);
    let (first, client) = (bus.host.pids(), bus.host.connect());
    assert_eq!(failure(client.call("EXIT", b"")), (3, "leaving".into()));
    wait_until(|| bus.host.pids() != first);
    assert_eq!(client.call("ECHO", "again").unwrap().body(), "again");
    bus.host.order(&["down"]);
    bus.host.wait();
    assert_eq!(bus.host.read("log").lines().filter(|line| line.ends_with(" done")).count(), 2);
}

#[test]
fn tpsvctimeout_answers_for_a_service_in_a_loop_or_a_sleep() {
    let Some(bus) = Bus::up("[services.'>']\ntime_limit = '300ms'") else { return };
    let (server, client) = (bus.serve("stuck", &[], "SLEEP"), bus.host.connect());
    assert_eq!(failure(client.call("LOOP", string("a"))), (TPETIME, "LOOP was stuck on a".into()));
    signal(server.id(), Signal::SIGUSR1);
    // The first routine's late tpreturn is no reply to this.
    wait_until(|| client.is_offered("SLEEP").unwrap());
    assert_eq!(
        failure(client.call("SLEEP", string("b"))),
        (TPETIME, "SLEEP was stuck on b".into())
    );
}

#[test]
fn the_default_tpsvctimeout_fails_the_call() {
    let Some(bus) = Bus::up("[services.BLOCK]\ntime_limit = '300ms'") else { return };
    let server = bus.serve("plain", &[], "ready");
    assert_eq!(failure(bus.host.connect().call("BLOCK", b"")), (TPETIME, String::new()));
    assert!(server.said().contains("service BLOCK has passed its time_limit"));
}

/// The gateway, and the far end of its channel.
fn gateway(bus: &Bus) -> (Process, TcpStream, Lines<BufReader<TcpStream>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    let server = bus.serve("gateway", &["--", &port], "WRAP_UP");
    listener.set_nonblocking(true).unwrap();
    let far = wait_for(|| listener.accept().ok()).0;
    far.set_read_timeout(Some(crate::host::LONG)).unwrap();
    let lines = BufReader::new(far.try_clone().unwrap()).lines();
    (server, far, lines)
}

#[test]
fn a_gateway_relays_answers_in_any_order_and_fails_the_rest_as_it_ends() {
    let Some(bus) = Bus::up("") else { return };
    let ((server, mut far, lines), client) = (gateway(&bus), bus.host.connect());
    let calls = ["one", "two", "three"].map(|word| client.begin("ASK", string(word)).unwrap());
    // A forwarded request travels by way of its caller.
    let reader = std::thread::spawn(|| lines.take(3).map(Result::unwrap).collect::<Vec<_>>());
    while !reader.is_finished() {
        client.turn_timeout(crate::host::BRIEF).unwrap();
    }
    let lines = reader.join().unwrap();
    assert_eq!(lines, ["0one", "1two", "2three"]);
    for (at, expected) in [(2, "THREE"), (0, "ONE")] {
        writeln!(far, "{}", lines[at].to_uppercase()).unwrap();
        let reply = client.wait(calls[at]).unwrap();
        assert_eq!((reply.code(), &reply.body()[..]), (21, expected.as_bytes()));
    }
    assert!(client.try_wait(calls[1]).unwrap().is_none());
    drop(far);
    assert_eq!(client.wait(calls[1]).unwrap_err().kind(), ErrorKind::Aborted);
    assert_eq!(server.succeeds(), "done\n");
}

#[test]
fn shutdown_arrives_through_tpschedule_and_waits_for_saved_contexts() {
    let Some(bus) = Bus::up("") else { return };
    let ((server, mut far, mut lines), client) = (gateway(&bus), bus.host.connect());
    let call = client.begin("SEND_OUT", string("late")).unwrap();
    let line = lines.next().unwrap().unwrap();
    signal(server.id(), Signal::SIGTERM);
    wait_until(|| !client.is_offered("ASK").unwrap());
    // The relay needs a service that is still offered.
    client.advertise("WRAP_UP", |request| request.reply(request.body())).unwrap();
    writeln!(far, "{line}").unwrap();
    assert_eq!(client.wait(call).unwrap().body(), "late");
    assert_eq!(server.succeeds(), "done\n");
}
