//! Processes at their limit on open files.

use std::fs::File;
use std::os::fd::AsFd;

use nix::sys::resource::Resource::RLIMIT_NOFILE;
use nix::sys::resource::{getrlimit, setrlimit};
use ringbus::{Endpoint, ErrorKind, Outcome, Result};
use ringbus_ipc::socket::Socket;

use crate::rig::*;
use crate::support::*;

#[test]
fn a_client_that_is_out_of_descriptors_is_told_so_and_recovers_at_each_step() {
    let server = server(echo);
    let client = unconnected(|| {
        let (mut files, large) = (hog(), pattern(0, 100_000));
        let mut retry = |attempt: &mut dyn FnMut() -> Result<()>| {
            while let Err(error) = attempt() {
                mentions(error, "open files");
                files.pop().unwrap();
            }
            files.extend(hog());
        };
        let mut endpoints = Vec::new();
        retry(&mut || ringbus::connect().map(|endpoint| endpoints.push(endpoint)));
        retry(&mut || endpoints[0].call("echo", "").map(drop));
        retry(&mut || endpoints[0].call("echo", &large).map(drop));
        Ok(())
    });
    let bus = Bus::new();
    let _server = bus.start(&server);
    bus.spawn(&client, "").succeeds();
}

#[test]
fn a_flush_reports_one_way_requests_whose_fate_a_lack_of_descriptors_hides() {
    let server = server(echo);
    let client = role(|endpoint| {
        endpoint.send("echo", "")?;
        let _files = hog();
        say("sent");
        hear();
        mentions(ends(endpoint.flush(LONG), ErrorKind::System, Outcome::Unknown), "open files");
        Ok(())
    });
    let bus = Bus::new();
    let server = bus.start(&server);
    server.pause();
    let mut client = bus.spawn(&client, "");
    client.expect("sent");
    server.resume();
    client.tell("");
    client.succeeds();
}

#[test]
fn a_server_that_is_out_of_descriptors_refuses_new_callers_without_spinning_and_recovers() {
    let server = server(|endpoint| {
        let mut files = Vec::new();
        endpoint.advertise("files", move |request| {
            files.clear();
            files.extend((request.body() == b"hog").then(hog));
            request.reply("")
        })?;
        echo(endpoint)
    });
    let bus = Bus::new();
    let (server, regular, newcomer) = (bus.start(&server), bus.connect(), bus.connect());
    regular.call("files", "hog").unwrap();
    let error = newcomer.call("echo", "").unwrap_err();
    assert_eq!(error.outcome(), Outcome::NotStarted);
    mentions(error, "descriptor");
    echoes(&regular);
    fall_still(&[server.pid()]);
    regular.call("files", "free").unwrap();
    echoes(&newcomer);
}

#[test]
fn a_receiver_with_more_senders_than_descriptors_loses_nothing_that_they_sent() {
    const COUNT: usize = 800;
    let receiver = unconnected(|| {
        limit(RLIMIT_NOFILE, 64);
        let endpoint = ringbus::connect()?;
        endpoint.advertise("log", |request| request.body().to_text().map(say))?;
        let news = endpoint.subscribe("news")?;
        say("ready");
        loop {
            say(endpoint.receive(news)?.body().to_text()?);
        }
    });
    let bus = Bus::new();
    let mut receiver = bus.start(&receiver);
    // Stopped, so that every link is made, and its sender gone, before the shortage shows.
    receiver.pause();
    for number in 0..COUNT {
        let (sender, body) = (bus.connect(), number.to_string());
        match number % 2 {
            0 => sender.send("log", body).unwrap(),
            _ => drop(sender.post("news", body).unwrap()),
        }
    }
    receiver.resume();
    let mut numbers: Vec<usize> = (0..COUNT).map(|_| receiver.line().parse().unwrap()).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, (0..COUNT).collect::<Vec<_>>());
}

#[test]
fn a_server_whose_links_use_up_its_descriptors_fails_new_calls_until_one_closes() {
    let server = unconnected(|| {
        limit(RLIMIT_NOFILE, 32);
        let endpoint = ringbus::connect()?;
        endpoint.advertise("leave", |it| it.reply("").map(|()| it.endpoint().stopper().stop()))?;
        echo(&endpoint).map(|()| say("ready")).and_then(|()| endpoint.run())
    });
    let bus = Bus::new();
    let (server, mut regulars) = (bus.start(&server), Vec::new());
    let (first, error) = loop {
        let client = bus.connect();
        match client.call("echo", "") {
            Ok(_) => regulars.push(client),
            Err(error) => break (client, error),
        }
    };
    mentions(ends(Err::<(), _>(error), ErrorKind::System, Outcome::NotStarted), "ulimit -n");
    // A link that holds a one-way request is kept, and no other is made meanwhile.
    first.send("echo", "").unwrap();
    bus.until(|status| status.clients.iter().any(|client| client.waiting_links == 1));
    let second = bus.connect();
    for late in [&first, &second] {
        mentions(ends(late.send("echo", ""), ErrorKind::System, Outcome::NotStarted), "ulimit -n");
    }
    // The links that it has can still pass shared memory.
    regulars[0].call("echo", pattern(0, 100_000)).unwrap();
    regulars.truncate(regulars.len() - 2);
    until(|| [&first, &second].iter().all(|late| late.call("echo", "").is_ok()));

    // A link that is held does not keep it from leaving.
    let third = bus.connect();
    third.send("echo", "").unwrap();
    fails(third.call("echo", ""), ErrorKind::System);
    regulars[0].call("leave", "").unwrap();
    server.succeeds();
}

#[test]
fn a_supervisor_that_is_out_of_descriptors_says_so_and_recovers() {
    let supervisor = unconnected(|| {
        limit(RLIMIT_NOFILE, 32);
        supervise()
    });
    let server = server(echo);
    let bus = empty_bus();
    let (_supervisor, _server) = (bus.start(&supervisor), bus.start(&server));
    let mut crowd = Vec::new();
    let refusal = std::iter::repeat_with(|| bus.builder().connect().map(|one| crowd.push(one)));
    mentions(refusal.take(32).find_map(Result::err).unwrap(), "open files");
    mentions(fails(crowd[0].call("echo", ""), ErrorKind::System), "open files");
    crowd.truncate(1);
    bus.until(|status| status.clients.len() == 2);
    echoes(&crowd[0]);
    echoes(&bus.connect());
}

#[test]
fn descriptors_above_1024_work_like_any_other() {
    let high = unconnected(|| {
        limit(RLIMIT_NOFILE, 2048);
        let _low: Vec<_> = (0..1100).map(|_| File::open("/dev/null").unwrap()).collect();
        match argument().as_str() {
            "supervisor" => supervise(),
            "server" => {
                let endpoint = ringbus::connect()?;
                strict(&endpoint).map(|()| say("ready")).and_then(|()| endpoint.run())
            }
            _ => ringbus::connect()?.call("log", numbered(0, 100_000)).map(drop),
        }
    });
    let bus = empty_bus();
    let _others = ["supervisor", "server"].map(|part| bus.start_with(&high, part));
    bus.spawn(&high, "client").succeeds();
}

#[test]
fn descriptors_that_a_stopped_reader_has_not_taken_break_no_other_link() {
    let server = server(echo);
    let client = unconnected(|| {
        // The kernel does not hold root to this limit.
        if nix::unistd::geteuid().is_root() {
            become_user(60_010);
        }
        limit(RLIMIT_NOFILE, 64);
        let (near, _unread) = Socket::pair()?;
        let (stalled, file) = (Socket::from(near), File::open("/dev/null")?);
        (0..100).try_for_each(|_| stalled.send(b".", Some(file.as_fd())).map(drop))?;
        let endpoint = ringbus::connect()?;
        endpoint.call("echo", pattern(0, 100_000))?;
        assert_eq!(getrlimit(RLIMIT_NOFILE).unwrap().0, 64);

        setrlimit(RLIMIT_NOFILE, 64, 64).unwrap();
        let refused = endpoint.call("echo", pattern(0, 1 << 20));
        mentions(ends(refused, ErrorKind::System, Outcome::NotStarted), "ulimit -Hn");
        echoes(&endpoint);
        Ok(())
    });
    let bus = Bus::with(|policy| policy.access.connect.everyone = true);
    open_to_others(&bus);
    let _server = bus.start(&server);
    bus.spawn(&client, "").succeeds();
}

/// In a role: connects with room for few links.
fn cramped() -> Result<Endpoint> {
    limit(RLIMIT_NOFILE, 64);
    ringbus::connect()
}

/// Has each of many senders, which leave, send its number to a receiver that is stopped meanwhile.
fn crowd_in(bus: &Bus, receiver: &mut Process, send: impl Fn(&Endpoint, String)) {
    const COUNT: usize = 200;
    receiver.pause();
    (0..COUNT).for_each(|number| send(&bus.connect(), number.to_string()));
    receiver.resume();
    receiver.tell("");
    let mut numbers: Vec<usize> = (0..COUNT).map(|_| receiver.line().parse().unwrap()).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, (0..COUNT).collect::<Vec<_>>());
}

#[test]
fn a_server_that_withdraws_or_drains_still_serves_what_its_held_links_carry() {
    let receiver = unconnected(|| {
        let endpoint = cramped()?;
        endpoint.advertise("log", |request| request.body().to_text().map(say))?;
        say("ready");
        hear();
        match argument().as_str() {
            "withdraw" => endpoint.withdraw("log").and_then(|()| endpoint.run()),
            _ => endpoint.drain(LONG),
        }
    });
    for ending in ["withdraw", "drain"] {
        let bus = Bus::new();
        let mut receiver = bus.start_with(&receiver, ending);
        crowd_in(&bus, &mut receiver, |sender, body| sender.send("log", body).unwrap());
    }
}

#[test]
fn a_subscriber_that_is_asked_to_leave_first_gets_what_its_held_links_carry() {
    let receiver = unconnected(|| {
        let endpoint = cramped()?;
        let news = endpoint.subscribe("news")?;
        say("ready");
        hear();
        endpoint.stopper().stop();
        while let Ok(event) = endpoint.receive(news) {
            say(event.body().to_text()?);
        }
        Ok(())
    });
    let bus = Bus::new();
    let mut receiver = bus.start(&receiver);
    crowd_in(&bus, &mut receiver, |sender, body| drop(sender.post("news", body).unwrap()));
    receiver.succeeds();
}

#[test]
fn the_links_that_a_server_opens_leave_it_descriptors_for_those_that_it_has() {
    let server = unconnected(|| {
        let endpoint = cramped()?;
        endpoint.advertise("reach", |request| {
            let mut services = (0..).map(|number| format!("s{number}"));
            let error = services.find_map(|it| request.endpoint().send(&it, "").err());
            request.reply(error.unwrap().to_string())
        })?;
        echo(&endpoint).map(|()| say("ready")).and_then(|()| endpoint.run())
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&server), bus.connect());
    let others: Vec<_> = (0..64).map(|_| bus.connect()).collect();
    for (number, other) in others.iter().enumerate() {
        other.advertise(&format!("s{number}"), |_| Ok(())).unwrap();
    }
    mentions(client.call("reach", "").unwrap().body().to_text().unwrap(), "ulimit -n");
    client.call("echo", pattern(0, 100_000)).unwrap();
}
