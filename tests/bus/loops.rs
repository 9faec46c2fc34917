//! Main loops that are the program's own.

use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringbus::{Endpoint, ErrorKind, Filter, Interest, Message};

use crate::rig::*;

fn is_readable(endpoint: &Endpoint, timeout: impl Into<PollTimeout>) -> bool {
    poll(&mut [PollFd::new(endpoint.descriptor().unwrap(), PollFlags::POLLIN)], timeout).unwrap()
        == 1
}

/// A foreign loop, which calls the endpoint only when its descriptor says to.
fn foreign_loop<T>(endpoint: &Endpoint, mut done: impl FnMut() -> Option<T>) -> T {
    let descriptor = endpoint.descriptor().unwrap();
    loop {
        poll(&mut [PollFd::new(descriptor, PollFlags::POLLIN)], PollTimeout::NONE).unwrap();
        endpoint.try_turn().unwrap();
        if let Some(value) = done() {
            return value;
        }
    }
}

#[test]
fn one_wait_serves_requests_runs_callbacks_and_reports_descriptors() {
    let caller = server(|endpoint| {
        endpoint.advertise("ask", |request| {
            request.reply(request.endpoint().call("echo", request.body())?.body())
        })
    });
    let bus = Bus::new();
    let (mut peer, endpoint) = (bus.start(&caller), bus.connect());
    let (mut near, mut far) = UnixStream::pair().unwrap();
    echo(&endpoint).unwrap();
    endpoint.watch(&near, Interest::Read).unwrap();
    let call = endpoint.begin("ask", "round trip").unwrap();
    endpoint.on_reply(call, move |_, reply| far.write_all(reply.unwrap().body()).unwrap()).unwrap();
    fails(endpoint.on_reply(call, |_, _| {}), ErrorKind::Invalid);

    let mut served = 0;
    while endpoint.turn().inspect(|turn| served += turn.served()).unwrap().ready().is_empty() {}
    assert_eq!(served, 2);
    // It is reported for as long as it is ready, and does not disturb other waits.
    endpoint.call("ask", "").unwrap();
    assert_eq!(endpoint.turn().unwrap().ready(), [near.as_raw_fd()]);
    let mut text = String::new();
    near.read_to_string(&mut text).unwrap();
    assert_eq!(text, "round trip");
    endpoint.unwatch(&near).unwrap();
    assert!(endpoint.turn_timeout(BRIEF).unwrap().ready().is_empty());
    fails(endpoint.unwatch(&near), ErrorKind::Invalid);
    fails(endpoint.watch(tempfile::tempfile().unwrap(), Interest::Read), ErrorKind::Invalid);

    peer.pause();
    let (report, reported) = mpsc::channel();
    let call = endpoint.begin("ask", "").unwrap();
    endpoint.on_reply(call, move |_, reply| report.send(reply).unwrap()).unwrap();
    peer.kill();
    while endpoint.turn().unwrap().served() == 0 {}
    fails(reported.try_recv().unwrap(), ErrorKind::PeerDied);
}

#[test]
fn a_foreign_loop_on_each_side_loses_no_wake_up() {
    let polled = role(|endpoint| {
        echo(&endpoint)?;
        say("ready");
        foreign_loop(&endpoint, || None)
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&polled), bus.connect());
    for n in 0..3000 {
        let call = client.begin("echo", pattern(n, n * 7 % 20_000)).unwrap();
        assert_eq!(
            foreign_loop(&client, || client.try_wait(call).unwrap()).body(),
            &pattern(n, n * 7 % 20_000)
        );
    }
}

#[test]
fn the_descriptor_is_readable_while_anything_is_left_and_quiet_otherwise() {
    let both = server(|endpoint| echo(endpoint).and_then(|()| gate(endpoint)));
    let bus = Bus::new();
    let (mut server, client, poster) = (bus.start(&both), bus.connect(), bus.connect());
    let quieten = || until(|| client.try_turn().is_ok() && !is_readable(&client, 20u8));
    client.subscribe("news").unwrap();
    quieten();

    // A reply that came in during another wait.
    let early = client.begin("echo", "").unwrap();
    client.call("echo", "").and(client.try_turn()).unwrap();
    assert!(is_readable(&client, 0u8));
    client.try_wait(early).unwrap().unwrap();
    quieten();

    (0..2).for_each(|_| drop(poster.post("news", "").unwrap()));
    (0..2).for_each(|_| drop(foreign_loop(&client, || client.try_receive(Filter::Any).unwrap())));
    quieten();

    let held = client.begin("gate", "hold").unwrap();
    server.expect("hold");
    let expiring = client.begin("gate", Message::default().deadline(Instant::now() + 10 * BRIEF));
    let expired =
        expiring.and_then(|call| foreign_loop(&client, || client.try_wait(call).transpose()));
    fails(expired, ErrorKind::TimedOut);
    server.kill();
    fails(foreign_loop(&client, || client.try_wait(held).transpose()), ErrorKind::PeerDied);

    client.stopper().stop();
    assert!(is_readable(&client, 0u8) && client.try_turn().unwrap().is_stopping());
}

#[test]
fn the_descriptor_tells_of_room_to_send() {
    let gate = server(gate);
    let bus = Bus::with(|policy| policy.limits.window = 2);
    let (mut server, client) = (bus.start(&gate), bus.connect());
    client.send("gate", "hold").unwrap();
    server.expect("hold");
    while client.try_send("gate", "").is_ok() {}
    until(|| client.try_turn().is_ok() && !is_readable(&client, 20u8));
    server.tell("");
    foreign_loop(&client, || client.try_send("gate", "").ok());
}

#[test]
fn handlers_can_be_kept_out_of_other_waits() {
    let bus = Bus::new();
    let (server, client) =
        (bus.builder().serve_while_waiting(false).connect().unwrap(), bus.connect());
    echo(&server).unwrap();
    let call = client.begin("echo", "").unwrap();
    assert!(server.receive_timeout(Filter::Any, BRIEF).unwrap().is_none());
    assert!(client.try_wait(call).unwrap().is_none());
    fails(server.call("echo", ""), ErrorKind::Invalid);
    while server.turn().unwrap().served() == 0 {}
    client.wait(call).unwrap();
}
