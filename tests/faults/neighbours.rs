//! Peers that are not like this process: other users, containers and forked children.

use std::io::{self, Read};
use std::process::Command;
use std::time::{Duration, Instant};

use fork::{Fork, fork};
use nix::sys::stat::{Mode, umask};
use ringbus::transaction::{Pass, TransactionId};
use ringbus::{Builder, Endpoint, ErrorKind, Message, Outcome, Result};

use crate::rig::*;
use crate::support::*;

fn keep(endpoint: &Endpoint) -> Result<()> {
    endpoint.advertise("keep", |request| request.defer().map(std::mem::forget))
}

#[test]
fn peers_that_are_all_process_1_of_their_own_containers_are_told_apart() {
    let supervisor = unconnected(supervise);
    let server = server(|endpoint| {
        assert_eq!(std::process::id(), 1);
        keep(endpoint).and_then(|()| echo(endpoint))
    });
    let Some(container) = Container::or_skip(&["--pid"]) else { return };
    let bus = empty_bus();
    let mut first = container.start(&bus, &supervisor);
    let (mut doomed, client) = (container.start(&bus, &server), bus.connect());
    let call = client.begin("keep", "").unwrap();
    echoes(&client);
    let mut survivor = container.start(&bus, &server);
    doomed.kill();
    ends(client.wait(call), ErrorKind::PeerDied, Outcome::Unknown);
    echoes(&client);
    bus.until(|status| status.clients.len() == 2);

    // Its successor finds the number 1 in the lock, and sees no process under any number.
    first.kill();
    until(|| ringbus::Admin::connect(bus.path()).is_err());
    let _second = container.start(&bus, &supervisor);
    bus.until(|status| status.services.len() == 2);
    echoes(&bus.connect());
    assert!(!survivor.has_ended());
}

#[test]
fn a_deadline_means_the_same_in_a_container_whose_clock_is_a_day_ahead() {
    let server = server(|endpoint| {
        endpoint.advertise("left", |request| {
            request.reply(&(request.deadline().unwrap() - Instant::now()).as_secs().to_le_bytes())
        })
    });
    fn agrees(client: &Endpoint) {
        let reply = client.call_timeout("left", "", Duration::from_secs(3600)).unwrap();
        let left = u64::from_le_bytes(reply.body()[..].try_into().unwrap());
        assert!((3000..=3600).contains(&left), "{left} seconds are left");
    }
    let client = role(|endpoint| {
        say("ready");
        agrees(&endpoint);
        Ok(())
    });
    let Some(container) = Container::or_skip(&["--time", "--monotonic=86400"]) else { return };
    let bus = Bus::new();
    let inside = container.start(&bus, &server);
    agrees(&bus.connect());
    drop(inside);
    bus.until(|status| status.services.is_empty());
    let _outside = bus.start(&server);
    container.start(&bus, &client).succeeds();
}

#[test]
fn under_a_strict_umask_root_and_the_allowed_users_get_in_and_the_rest_are_refused() {
    const OWNER: u32 = 60_021;
    const ALLOWED: u32 = 60_022;
    const STRANGER: u32 = 60_023;
    let directory = || ringbus::default_directory().join("bus");
    let supervisor = unconnected(|| {
        umask(Mode::from_bits_truncate(0o077));
        become_user(OWNER);
        let mut policy = ringbus::supervisor::Policy::default();
        policy.access.connect.uids.push(ALLOWED);
        let supervisor = ringbus::supervisor::Supervisor::bind(directory(), policy)?;
        say("ready");
        supervisor.run()
    });
    let user = unconnected(|| {
        umask(Mode::from_bits_truncate(0o077));
        let uid = argument().parse().unwrap();
        become_user(uid);
        let connected = Builder::new().directory(directory()).wait_for_supervisor(LONG).connect();
        if uid == STRANGER {
            mentions(fails(connected, ErrorKind::Denied), "`access.connect`");
            return Ok(());
        }
        let endpoint = connected?;
        endpoint.advertise(&format!("user.{uid}"), |request| request.reply(request.body()))?;
        say("ready");
        for other in [0, OWNER, ALLOWED] {
            let (service, body) = (format!("user.{other}"), pattern(0, 100_000));
            endpoint.wait_for_service(&service, LONG)?;
            if other != uid {
                let reply = endpoint.call(&service, &body)?;
                assert!(reply.body() == &body && reply.body().is_in_place() == (other == 0));
            }
        }
        say("reached all");
        endpoint.run()
    });
    if !is_root_or_skips() {
        return;
    }
    let bus = empty_bus();
    open_to_others(&bus);
    std::os::unix::fs::chown(bus.path(), Some(OWNER), None).unwrap();
    let _supervisor = bus.start(&supervisor);
    let mut users = [0, OWNER, ALLOWED].map(|uid| bus.start_with(&user, &uid.to_string()));
    users.iter_mut().for_each(|user| user.expect("reached all"));
    bus.spawn(&user, &STRANGER.to_string()).succeeds();
}

#[test]
fn a_forked_child_neither_harms_its_parent_nor_hides_its_death() {
    let server = server(echo);
    let parent = role(|endpoint| {
        keep(&endpoint)?;
        let call = endpoint.begin("echo", "begun")?;
        let mut buffer = endpoint.borrow("echo", 6)?;
        buffer.copy_from_slice(b"parent");
        let (mut until_done, done) = io::pipe()?;
        let id = TransactionId::from_bits(1);
        let transaction = endpoint.initiate(Pass { id, key: 2, deadline: u64::MAX });
        if let Fork::Child = fork()? {
            fails(endpoint.call("echo", ""), ErrorKind::Forked);
            fails(endpoint.wait(call), ErrorKind::Forked);
            buffer.copy_from_slice(b"child!");
            let own = ringbus::connect()?;
            assert_eq!(own.call("echo", buffer)?.body(), b"child!");
            let enlisted = Message::default().in_transaction(&transaction);
            fails(own.call("echo", enlisted), ErrorKind::Forked);
            if argument() == "drop" {
                drop(endpoint);
            }
            drop(done);
            hear();
            echoes(&own);
            say("the child lives");
            return Ok(());
        }
        drop(done);
        until_done.read_to_end(&mut Vec::new())?;
        assert_eq!(endpoint.wait(call)?.body(), b"begun");
        assert_eq!(endpoint.call("echo", buffer)?.body(), b"parent");
        endpoint.advertise("ping", |request| request.reply(""))?;
        say("ready");
        endpoint.run()
    });
    for handle in ["keep", "drop"] {
        let bus = Bus::new();
        let (_server, mut parent) = (bus.start(&server), bus.start_with(&parent, handle));
        let client = bus.connect();
        let call = client.begin("keep", "").unwrap();
        client.call("ping", "").unwrap();
        parent.kill();
        ends(client.wait(call), ErrorKind::PeerDied, Outcome::Unknown);
        bus.until(|status| status.services.len() == 1);
        parent.tell("go on");
        parent.expect("the child lives");
    }
}

#[test]
fn no_descriptor_leaks_across_exec() {
    let server = server(echo);
    let client = unconnected(|| {
        let inherited = || Command::new("ls").arg("/proc/self/fd").output().unwrap().stdout;
        let (before, endpoint) = (inherited(), ringbus::connect()?);
        endpoint.descriptor()?;
        endpoint.call("echo", pattern(0, 100_000))?;
        let _buffer = endpoint.borrow_event("news", 100_000)?;
        assert_eq!(inherited(), before);
        Ok(())
    });
    let bus = Bus::new();
    let _server = bus.start(&server);
    bus.spawn(&client, "").succeeds();
}

#[test]
fn a_forked_child_leaves_its_parents_busy_log_alone_and_can_have_its_own() {
    const EVENTS: usize = 3000;
    let poster = role(|endpoint| {
        let post = |endpoint: &Endpoint, mut numbers: std::ops::Range<usize>| {
            numbers.try_for_each(|number| endpoint.post("news", numbered(number, 500)).map(drop))
        };
        post(&endpoint, 0..EVENTS / 2)?;
        if let Fork::Child = fork()? {
            fails(endpoint.post("news", ""), ErrorKind::Forked);
            drop(endpoint);
            return post(&ringbus::connect()?, 0..EVENTS);
        }
        post(&endpoint, EVENTS / 2..EVENTS)
    });
    let bus = Bus::with(|policy| policy.limits.notice_window = 512);
    let subscriber = bus.connect();
    let news = subscriber.subscribe("news").unwrap();
    let (poster, mut counts) = (bus.spawn(&poster, ""), std::collections::HashMap::new());
    for _ in 0..2 * EVENTS {
        let event = subscriber.receive(news).unwrap();
        let count = counts.entry(event.sender().id()).or_insert(0);
        assert_eq!(number_of(event.body()), *count);
        *count += 1;
    }
    poster.succeeds();
}
