//! Processes that are killed or leave, and what the survivors get back.

use std::collections::BTreeSet;
use std::fs;

use ringbus::{ErrorKind, Filter, Outcome};

use crate::rig::*;
use crate::support::*;

#[test]
fn a_receiver_killed_in_its_sleep_strands_no_caller_and_its_successor_works_at_once() {
    let keeper = server(|endpoint| {
        endpoint.advertise("keep", |request| request.defer().map(std::mem::forget))?;
        echo(endpoint)
    });
    let bus = Bus::new();
    let clients = [(); 3].map(|()| bus.connect());
    for _ in 0..10 {
        let mut server = bus.start(&keeper);
        let calls = clients.each_ref().map(|client| client.begin("keep", "").unwrap());
        clients.iter().for_each(echoes);
        until_asleep(&server);
        server.kill();
        for (client, call) in clients.iter().zip(calls) {
            ends(client.wait(call), ErrorKind::PeerDied, Outcome::Unknown);
        }
    }
}

#[test]
fn a_sender_killed_while_blocked_on_a_full_queue_leaves_what_it_had_sent() {
    let gate = server(gate);
    let sender = role(|endpoint| {
        ["hold", "1", "2"].into_iter().try_for_each(|body| endpoint.send("gate", body))?;
        say("ready");
        endpoint.send("gate", "blocked")
    });
    let bus = Bus::with(|policy| policy.limits.window = 2);
    let mut server = bus.start(&gate);
    for _ in 0..5 {
        let mut sender = bus.start(&sender);
        until_asleep(&sender);
        sender.kill();
        server.tell("go on");
        ["hold", "1", "2"].into_iter().for_each(|body| server.expect(body));
        bus.connect().call("gate", "next").unwrap();
        server.expect("next");
    }
}

#[test]
fn a_send_that_is_blocked_on_a_reader_fails_when_the_reader_dies() {
    let gate = server(gate);
    let sender = role(|endpoint| {
        ["hold", "queued"].into_iter().try_for_each(|body| endpoint.send("gate", body))?;
        say("ready");
        ends(endpoint.send("gate", "blocked"), ErrorKind::NoService, Outcome::NotStarted);
        mentions(fails(endpoint.flush(LONG), ErrorKind::PeerDied), "1 one-way");
        Ok(())
    });
    let bus = Bus::with(|policy| policy.limits.window = 1);
    let (mut reader, sender) = (bus.start(&gate), bus.start(&sender));
    until_asleep(&sender);
    reader.kill();
    sender.succeeds();
}

#[test]
fn readers_that_die_holding_buffers_give_all_of_them_back() {
    const SIZE: usize = 100 << 10;
    let reader = role(|endpoint| {
        endpoint.subscribe("frames")?;
        say("ready");
        let held = [(); 4].map(|()| endpoint.receive(Filter::Any).unwrap());
        assert!(held.iter().all(|event| event.body().is_in_place()));
        say("holding");
        endpoint.run()
    });
    let poster = role(|endpoint| {
        say("ready");
        loop {
            hear();
            for _ in 0..8 {
                let buffer = endpoint.borrow_event("frames", SIZE)?;
                assert_eq!(endpoint.post("frames", buffer)?.reached(), 1);
            }
            hear();
            until(|| endpoint.post("frames", "").unwrap().reached() == 0);
            endpoint.try_turn()?;
            say("alone");
        }
    });
    // Room for three rounds, if nothing came back.
    let bus = Bus::with(|policy| policy.limits.memory_per_user = Some(3 << 20));
    let mut poster = bus.start(&poster);
    let before = Holdings::of(poster.pid());
    for _ in 0..50 {
        let mut reader = bus.start(&reader);
        poster.tell("post");
        reader.expect("holding");
        bus.until(|status| status.clients.iter().any(|client| client.unread == 4));
        reader.kill();
        poster.tell("look");
        poster.expect("alone");
        bus.until(|status| status.clients.len() == 1);
    }
    before.come_back();
}

#[test]
fn killing_everything_two_hundred_times_leaves_nothing_that_grows() {
    let supervisor = unconnected(supervise);
    let server = server(strict);
    let client = role(|endpoint| {
        for number in 0.. {
            endpoint.call("log", numbered(number, 50_000))?;
            if number == 0 {
                say("ready");
            }
        }
        Ok(())
    });
    let bus = empty_bus();
    let mut listings = BTreeSet::new();
    for _ in 0..200 {
        let processes = [&supervisor, &server, &client].map(|role| bus.start(role));
        for process in &processes {
            process.pause();
            // Memory that has no name goes with the last process that holds it.
            let maps = read(&format!("/proc/{}/maps", process.pid()));
            let mut shared =
                maps.lines().filter(|line| line.split(' ').nth(1).unwrap().ends_with('s'));
            assert!(shared.all(|line| line.contains("/memfd:ringbus")), "{maps}");
        }
        drop(processes);
        let describe = |entry: fs::DirEntry| {
            let inside = fs::read_dir(entry.path()).map_or(0, Iterator::count);
            (entry.file_name(), entry.metadata().unwrap().len().div_ceil(4096), inside)
        };
        let entries = fs::read_dir(bus.path()).unwrap().map(Result::unwrap);
        listings.insert(entries.map(describe).collect::<BTreeSet<_>>());
    }
    assert_eq!(listings.len(), 1, "{listings:?}");
}

#[test]
fn a_thousand_short_lived_clients_leave_a_server_and_its_supervisor_as_they_were() {
    let supervisor = unconnected(supervise);
    let server = server(echo);
    let bus = empty_bus();
    let (processes, regular) = ([&supervisor, &server].map(|role| bus.start(role)), bus.connect());
    let visit = |seed| drop(bus.connect().call("echo", pattern(seed, seed * 37)).unwrap());
    echoes(&regular);
    let at_first = processes.each_ref().map(|process| Holdings::of(process.pid()));
    // So that the allocator has seen every size.
    (0..1000).step_by(20).for_each(visit);
    let warm = at_first.map(Holdings::come_back);
    (0..1000).for_each(visit);
    for (warm, after) in warm.into_iter().zip(at_first.map(Holdings::come_back)) {
        assert!(after.private_kib <= warm.private_kib + 256, "{warm:?}, and then {after:?}");
    }
}

#[test]
fn a_subscriber_that_leaves_and_returns_a_thousand_times_misses_nothing_while_subscribed() {
    let poster = server(|endpoint| {
        endpoint.advertise("post", |request| {
            request.endpoint().post("news", request.body())?;
            request.reply("")
        })
    });
    let bus = Bus::new();
    let (_poster, trigger, mut subscriber) = (bus.start(&poster), bus.connect(), bus.connect());
    for round in 0..1000 {
        let subscription = subscriber.subscribe("news").unwrap();
        trigger.call("post", round.to_string()).unwrap();
        assert_eq!(subscriber.receive(subscription).unwrap().body(), &round.to_string());
        match round % 2 {
            0 => subscriber.unsubscribe(subscription).unwrap(),
            _ => subscriber = bus.connect(),
        }
    }
}
