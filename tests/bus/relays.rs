//! What a program needs in order to stand in for other hosts.

use std::time::Duration;

use ringbus::{Error, ErrorKind, Outcome};

use crate::rig::*;

#[test]
fn a_rejected_call_has_the_kind_and_the_outcome_that_its_service_gave() {
    const ERRORS: [(ErrorKind, Outcome); 3] = [
        (ErrorKind::Full, Outcome::NotStarted),
        (ErrorKind::PeerDied, Outcome::Unknown),
        (ErrorKind::Limit, Outcome::Answered),
    ];
    let rejecter = server(|endpoint| {
        endpoint.advertise("reject", |request| {
            let (kind, outcome) = ERRORS[usize::from(request.body()[0])];
            let error = Error::new(kind, "not today").with_outcome(outcome);
            match &request.body()[1..] {
                b"token" => request.defer()?.reject(&error),
                b"piece" => request.send("half").and_then(|()| request.reject(&error)),
                _ => request.reject(&error),
            }
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&rejecter), bus.connect());
    for (index, (kind, outcome)) in (0..).zip(ERRORS) {
        for way in ["", "token"] {
            let body = [&[index], way.as_bytes()].concat();
            assert!(ends(client.call("reject", body), kind, outcome).message().contains("today"));
        }
    }
    ends(client.call("reject", "\0piece"), ErrorKind::Full, Outcome::Unknown);
}

#[test]
fn a_relay_serves_only_when_nothing_else_does_and_never_another_relay() {
    let gate = server(gate);
    let mut bus = Bus::new();
    let [relay, other] = [(); 2].map(|()| bus.builder().relay().connect().unwrap());
    relay.advertise("gate", |request| request.reply("relay")).unwrap();
    let mut local = bus.start_with(&gate, "local");
    let client = bus.connect();
    for caller in [&client, &relay, &other] {
        (0..10).for_each(|_| assert_eq!(caller.call("gate", "").unwrap().body(), "local"));
    }
    local.kill();
    bus.stop_supervisor();
    bus.start_supervisor(|_| ());
    let turn = || relay.turn_timeout(Duration::from_millis(1)).unwrap().served();
    until(|| turn() == 0 && client.wait_for_service("gate", BRIEF).is_ok());
    let call = client.begin("gate", "").unwrap();
    // The call may have gone to the dead instance, and only its caller can move it on.
    until(|| client.try_turn().is_ok() && turn() > 0);
    assert_eq!(client.wait(call).unwrap().body(), "relay");
    for caller in [&relay, &other] {
        until(|| caller.call("gate", "").unwrap_err().kind() == ErrorKind::NoService);
    }
}

#[test]
fn the_events_of_a_relay_reach_everyone_but_relays() {
    let bus = Bus::new();
    let [relay, other] = [(); 2].map(|()| bus.builder().relay().connect().unwrap());
    let plain = bus.connect();
    [&relay, &other, &plain].iter().for_each(|endpoint| _ = endpoint.subscribe("news").unwrap());
    assert_eq!(relay.post("news", "").unwrap().reached(), 1);
    assert_eq!(plain.post("news", "").unwrap().reached(), 3);
}
