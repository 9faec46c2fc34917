//! Several instances of one service, and what happens to calls when one goes.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use ringbus::{Builder, ErrorKind, Outcome, Workers};

use crate::rig::*;

#[test]
fn a_slow_request_does_not_hold_up_others_while_an_instance_is_idle() {
    let slow = server(|endpoint| {
        endpoint.advertise("work", |request| {
            if request.body() == "hold" {
                request.endpoint().post("held", argument())?;
                hear();
            }
            request.reply(argument())
        })
    });
    let bus = Bus::new();
    let _servers = ["a", "b"].map(|name| bus.start_with(&slow, name));
    let first = bus.connect();
    let held = first.subscribe("held").unwrap();
    first.begin("work", "hold").unwrap();
    let busy = first.receive(held).unwrap().into_body();
    // The same client, and new ones whose links the busy instance has not even accepted.
    for client in [first].into_iter().chain((0..8).map(|_| bus.connect())) {
        let calls: Vec<_> = (0..20).map(|_| client.begin("work", "").unwrap()).collect();
        calls.into_iter().for_each(|call| assert_ne!(client.wait(call).unwrap().body(), &busy));
    }
}

#[test]
fn calls_that_are_waiting_move_to_an_instance_that_comes_later() {
    let gate = server(gate);
    let bus = Bus::new();
    let (mut first, client) = (bus.start_with(&gate, "first"), bus.connect());
    client.begin("gate", "hold").unwrap();
    first.expect("hold");
    let calls: Vec<_> = (0..10).map(|_| client.begin("gate", "").unwrap()).collect();
    let _second = bus.start_with(&gate, "second");
    calls.into_iter().for_each(|call| assert_eq!(client.wait(call).unwrap().body(), "second"));
}

#[test]
fn calls_leave_an_instance_that_has_been_stopped() {
    let gate = server(gate);
    let bus = Bus::new();
    let (servers, client) = (["0", "1"].map(|name| bus.start_with(&gate, name)), bus.connect());
    let favourite = usize::from(client.call("gate", "").unwrap().body() == "1");
    servers[favourite].pause();
    for _ in 0..5 {
        assert_eq!(client.call("gate", "").unwrap().body(), &(1 - favourite).to_string());
    }
}

#[test]
fn when_an_instance_dies_its_started_call_is_unknown_and_the_rest_move() {
    let gate = server(gate);
    let bus = Bus::new();
    let (mut doomed, client) = (bus.start(&gate), bus.connect());
    let started = client.begin("gate", "hold").unwrap();
    doomed.expect("hold");
    let queued = client.begin("gate", "x".repeat(100_000)).unwrap();
    client.send("gate", "one-way").unwrap();
    let mut heir = bus.start_with(&gate, "heir");
    doomed.kill();
    ends(client.wait(started), ErrorKind::PeerDied, Outcome::Unknown);
    let mut seen = HashSet::new();
    std::thread::scope(|scope| {
        scope.spawn(|| seen.extend([heir.line(), heir.line()]));
        assert_eq!(client.wait(queued).unwrap().body(), "heir");
        client.flush(LONG).unwrap();
    });
    assert_eq!(seen, ["x".repeat(100_000), "one-way".into()].into());
}

#[test]
fn when_the_only_instance_dies_what_it_had_not_started_is_known_not_to_have_run() {
    let gate = server(gate);
    let bus = Bus::with(|policy| policy.limits.window = 3);
    let (mut doomed, client) = (bus.start(&gate), bus.connect());
    client.send("gate", "hold").unwrap();
    doomed.expect("hold");
    let queued = client.begin("gate", "").unwrap();
    (0..2).for_each(|_| client.send("gate", "").unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            bus.until(|status| !status.waits.is_empty());
            doomed.kill();
        });
        ends(client.send("gate", "blocked"), ErrorKind::NoService, Outcome::NotStarted);
    });
    ends(client.wait(queued), ErrorKind::PeerDied, Outcome::NotStarted);
    let lost = fails(client.flush(LONG), ErrorKind::PeerDied);
    assert!(lost.to_string().starts_with("2 one-way"), "{lost}");
    client.flush(LONG).unwrap();
}

#[test]
fn instances_that_drain_and_leave_under_load_fail_no_call_and_lose_no_request() {
    let shift = role(|endpoint| {
        let (total, stopper) = (Arc::new(AtomicUsize::new(0)), endpoint.stopper());
        let counted = total.clone();
        endpoint.advertise("work", move |request| {
            counted.fetch_add(1, Relaxed);
            request.reply(request.body())
        })?;
        std::thread::spawn(move || {
            hear();
            stopper.stop();
        });
        say("ready");
        endpoint.run()?;
        fails(echo(&endpoint), ErrorKind::Invalid);
        say(total.load(Relaxed));
        Ok(())
    });
    let bus = Bus::new();
    let (mut on_duty, client, done) = (bus.start(&shift), bus.connect(), &AtomicBool::new(false));
    let (mut served, sent) = std::thread::scope(|scope| {
        let load = scope.spawn(move || {
            let mut sent = 0;
            while !done.load(Relaxed) {
                let calls: Vec<_> =
                    (0..10u8).map(|n| client.begin("work", &[n]).unwrap()).collect();
                client.batch(|| (0..5).try_for_each(|_| client.send("work", ""))).unwrap();
                client.send("work", "").unwrap();
                for (call, n) in calls.into_iter().zip(0u8..) {
                    assert_eq!(client.wait(call).unwrap().body(), &[n]);
                }
                sent += 16;
            }
            client.flush(LONG).unwrap();
            sent
        });
        let relieve = |_| {
            let mut leaving = std::mem::replace(&mut on_duty, bus.start(&shift));
            leaving.tell("");
            leaving.line().parse::<usize>().unwrap()
        };
        let served: usize = (0..20).map(relieve).sum();
        done.store(true, Relaxed);
        (served, load.join().unwrap())
    });
    on_duty.tell("");
    served += on_duty.line().parse::<usize>().unwrap();
    assert_eq!(served, sent);
}

#[test]
fn draining_waits_for_tokens_and_says_what_is_left() {
    let keeper = role(|endpoint| {
        let (keep, kept) = std::sync::mpsc::channel();
        endpoint.advertise("keep", move |request| {
            request.defer().map(|token| keep.send(token).unwrap())
        })?;
        say("ready");
        while endpoint.turn()?.served() == 0 {}
        say(fails(endpoint.drain(BRIEF), ErrorKind::TimedOut));
        std::thread::spawn(move || kept.recv().unwrap().reply(hear()));
        endpoint.drain(LONG)
    });
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&keeper), bus.connect());
    let call = client.begin("keep", "").unwrap();
    assert!(server.line().contains("1 calls are unanswered"));
    ends(client.call("keep", ""), ErrorKind::NoService, Outcome::NotStarted);
    server.tell("at last");
    assert_eq!(client.wait(call).unwrap().body(), "at last");
    server.succeeds();
}

#[test]
fn a_pool_of_threads_runs_requests_at_the_same_time() {
    let pool = role(|_| {
        let all = Arc::new(Barrier::new(4));
        let workers = Workers::spawn(&Builder::new(), 4, |endpoint| {
            let all = all.clone();
            endpoint
                .advertise("meet", move |request| request.reply(all.wait().is_leader().to_string()))
        })?;
        say("ready");
        hear();
        workers.stopper().stop();
        workers.join()
    });
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&pool), bus.connect());
    for _ in 0..20 {
        let calls = [(); 4].map(|()| client.begin("meet", "").unwrap());
        assert_eq!(
            calls.iter().filter(|&&call| client.wait(call).unwrap().body() == "true").count(),
            1
        );
    }
    server.tell("");
    server.succeeds();
    fails(Workers::spawn(&bus.builder(), 0, |_| Ok(())), ErrorKind::Invalid);
}

#[test]
fn calls_carry_on_without_a_supervisor_and_services_come_back_to_a_new_one() {
    let echo = server(echo);
    let mut bus = Bus::new();
    let (_server, client) = (bus.start(&echo), bus.connect());
    client.call("echo", "").unwrap();
    bus.stop_supervisor();
    for size in [1, 100_000] {
        assert!(client.turn_timeout(Duration::ZERO).is_ok());
        assert_eq!(client.call("echo", pattern(0, size)).unwrap().body().len(), size);
    }
    bus.start_supervisor(|_| {});
    let newcomer = bus.connect();
    newcomer.wait_for_service("echo", LONG).unwrap();
    newcomer.call("echo", "").and(client.call("echo", "")).unwrap();
}
