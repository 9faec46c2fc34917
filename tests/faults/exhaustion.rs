//! Limits that are reached: the system's, and the bus's own.

use std::fs::File;
use std::os::fd::AsFd;
use std::process::Command;

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::Resource::{RLIMIT_AS, RLIMIT_FSIZE, RLIMIT_MEMLOCK, RLIMIT_NOFILE};
use nix::sys::resource::{getrlimit, setrlimit};
use ringbus::supervisor::Limits;
use ringbus::{Endpoint, ErrorKind, Filter, Message, Mode, Outcome, Piece, Result};
use ringbus_ipc::socket::Socket;

use crate::rig::*;
use crate::support::*;

#[test]
fn a_full_dev_shm_makes_no_difference() {
    let client = unconnected(|| {
        let mount = ["-t", "tmpfs", "-o", "size=4k", "tiny", "/dev/shm"];
        assert!(Command::new("mount").args(mount).status()?.success());
        std::fs::write("/dev/shm/filler", [0; 8192]).unwrap_err();
        say("ready");
        number_of(ringbus::connect()?.call("log", numbered(0, 8 << 20))?.body());
        Ok(())
    });
    let server = server(strict);
    let Some(container) = Container::or_skip(&["--mount", "--propagation=private"]) else { return };
    let bus = Bus::new();
    let _server = bus.start(&server);
    container.start(&bus, &client).succeeds();
}

#[test]
fn a_limit_on_file_size_or_address_space_gives_an_error_that_names_the_size() {
    const LARGE: usize = 32 << 20;
    fn constrain() {
        let pages: u64 = read("/proc/self/statm").split(' ').next().unwrap().parse().unwrap();
        let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).unwrap().unwrap();
        match argument().as_str() {
            "file" => limit(RLIMIT_FSIZE, 1 << 20),
            _ => limit(RLIMIT_AS, pages * page as u64 + (8 << 20)),
        }
    }
    let server = server(|endpoint| {
        let large = vec![0; LARGE];
        endpoint.advertise("large", move |request| request.reply(&large))?;
        echo(endpoint).map(|()| constrain())
    });
    let client = role(|endpoint| {
        let large = vec![0; LARGE];
        constrain();
        let size = format!("{} bytes", LARGE + 128);
        mentions(
            ends(endpoint.call("echo", &large), ErrorKind::System, Outcome::NotStarted),
            &size,
        );
        mentions(ends(endpoint.call("large", ""), ErrorKind::System, Outcome::Unknown), &size);
        echoes(&endpoint);
        limit(RLIMIT_FSIZE, 0);
        mentions(fails(ringbus::connect(), ErrorKind::System), "4096 bytes");
        Ok(())
    });
    for resource in ["file", "address"] {
        let bus = Bus::new();
        let _server = bus.start_with(&server, resource);
        bus.spawn(&client, resource).succeeds();
        if resource == "address" {
            let unmappable = bus.connect().call("echo", vec![0; LARGE]);
            mentions(fails(unmappable, ErrorKind::System), "bytes of shared memory");
        }
        echoes(&bus.connect());
    }
}

/// Checks that `step` works `allowed` times on a bus with these limits, and then names `setting`.
#[track_caller]
fn passed_by_one<T: std::fmt::Debug>(
    setting: &str,
    allowed: usize,
    set: impl FnOnce(&mut Limits),
    step: impl Fn(&Bus, &Endpoint, usize) -> Result<T>,
) {
    let bus = Bus::with(|policy| set(&mut policy.limits));
    // It takes nothing, since it is never asked to wait again.
    let (idle, client) = (bus.connect(), bus.connect());
    echo(&idle).and_then(|()| idle.subscribe("news")).unwrap();
    let _kept: Vec<_> = (0..allowed).map(|count| step(&bus, &client, count).unwrap()).collect();
    mentions(step(&bus, &client, allowed).unwrap_err(), &format!("`{setting}`"));
}

#[test]
fn a_limit_that_is_passed_by_one_names_the_setting_that_raises_it() {
    let send = |_: &Bus, client: &Endpoint, _| client.try_send("echo", &[0; 2000]);
    passed_by_one("window", 3, |limits| limits.window = 3, send);
    passed_by_one("window_bytes", 2, |limits| limits.window_bytes = 4096, send);
    let grow = |_: &Bus, client: &Endpoint, count| client.send("echo", vec![0; 100 + count]);
    passed_by_one("max_message", 1, |limits| limits.max_message = 100, grow);
    let post = |_: &Bus, client: &Endpoint, _| client.try_post("news", "");
    passed_by_one("notice_window", 4, |limits| limits.notice_window = 4, post);
    let begin = |_: &Bus, client: &Endpoint, _| client.begin("echo", "");
    passed_by_one("max_calls", 3, |limits| limits.max_calls = 3, begin);
    let subscribe = |_: &Bus, client: &Endpoint, _| client.subscribe("more");
    passed_by_one("max_names", 3, |limits| limits.max_names = 3, subscribe);
    let link = |bus: &Bus, _: &Endpoint, _| {
        let another = bus.connect();
        another.send("echo", "").map(|()| another)
    };
    passed_by_one("links_per_endpoint", 3, |limits| limits.links_per_endpoint = 3, link);
    passed_by_one("links_per_user", 3, |limits| limits.links_per_user = Some(3), link);
    let borrow = |_: &Bus, client: &Endpoint, _| client.borrow("echo", 1 << 20);
    let small = |limits: &mut Limits| (limits.max_message, limits.link_memory) = (1 << 20, 3 << 20);
    passed_by_one("link_memory", 2, small, borrow);
    passed_by_one("memory_per_user", 2, |limits| limits.memory_per_user = Some(3 << 20), borrow);
}

#[test]
fn mixed_sizes_arrive_whole_by_every_pattern_and_one_byte_more_is_refused() {
    const MOST: usize = 300_000;
    let server = server(|endpoint| {
        endpoint.advertise("talk", |request| {
            while let Piece::Data(piece) = request.receive()? {
                request.send(Message::like(&piece))?;
            }
            request.reply("")
        })?;
        endpoint.subscribe("news")?;
        endpoint.handle_notices(|endpoint, notice| {
            let (sender, body) = (notice.sender().id(), Message::like(notice.body()));
            endpoint.notify(sender, body, Mode::Reliable).unwrap();
        })?;
        strict(endpoint)
    });
    let bus = Bus::with(|policy| policy.limits.max_message = MOST);
    let (_server, client) = (bus.start(&server), bus.connect());
    client.poll_notices().unwrap();
    let talk = client.converse("talk", "").unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let sizes = (0..300).map(|step| random.usize(..=MOST >> (step % 19)));
    let sizes: Vec<_> = [0, MOST, 1, MOST - 1].into_iter().chain(sizes).collect();
    for (number, &size) in sizes.iter().enumerate() {
        client.send("log", numbered(number, size)).unwrap();
        talk.send(numbered(number, size)).unwrap();
        client.post("news", numbered(number, size)).unwrap();
        let Piece::Data(piece) = talk.receive().unwrap() else { panic!("it ended") };
        let notice = client.receive(Filter::Any).unwrap();
        assert_eq!([&piece, notice.body()].map(number_of), [number; 2]);
    }
    let too_large = || numbered(sizes.len(), MOST + 1);
    fails(client.send("log", too_large()), ErrorKind::Limit);
    fails(talk.send(too_large()), ErrorKind::Limit);
    fails(client.post("news", too_large()), ErrorKind::Limit);
    client.call("log", numbered(sizes.len(), 0)).unwrap();
    talk.finish().unwrap();
}

/// In a role: opens files until it can open no more.
fn hog() -> Vec<File> {
    limit(RLIMIT_NOFILE, 64);
    std::iter::from_fn(|| File::open("/dev/null").ok()).collect()
}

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

#[test]
fn a_process_that_locks_its_memory_is_told_when_it_may_lock_no_more() {
    let server = server(echo);
    let client = unconnected(|| {
        // The kernel does not hold root to this limit.
        if nix::unistd::geteuid().is_root() {
            become_user(60_011);
        }
        let (endpoint, large) = (ringbus::connect()?, pattern(0, 4 << 20));
        limit(RLIMIT_MEMLOCK, 1 << 20);
        mlockall(MlockAllFlags::MCL_FUTURE).unwrap();
        let refused = endpoint.call("echo", &large);
        mentions(ends(refused, ErrorKind::System, Outcome::NotStarted), "ulimit -l");
        Ok(())
    });
    let bus = Bus::with(|policy| policy.access.connect.everyone = true);
    open_to_others(&bus);
    let _server = bus.start(&server);
    bus.spawn(&client, "").succeeds();
}

#[test]
fn the_supervisor_logs_a_cycle_of_handlers_that_wait_for_room() {
    let supervisor = unconnected(|| {
        tracing_subscriber::fmt().with_writer(|| LogLines).init();
        supervise_with(|policy| policy.limits.window = 4)
    });
    let doubler = server(|endpoint| {
        let (own, other) = if argument() == "ping" { ("ping", "pong") } else { ("pong", "ping") };
        endpoint.advertise(own, move |it| (0..2).try_for_each(|_| it.endpoint().send(other, "")))
    });
    let bus = empty_bus();
    let mut supervisor = bus.start(&supervisor);
    let _servers = ["ping", "pong"].map(|service| bus.start_with(&doubler, service));
    bus.connect().send("ping", "").unwrap();
    let line = supervisor.line();
    for words in ["waiting for each other", "requests to \"ping\"", "requests to \"pong\""] {
        mentions(&line, words);
    }
}

/// In a role: says each warning that is logged.
struct LogLines;

impl std::io::Write for LogLines {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        let text = String::from_utf8_lossy(line);
        if text.contains("WARN") {
            say(text.trim_end());
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
