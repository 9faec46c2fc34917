//! A supervisor that dies, comes late or is stopped.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ringbus::{Builder, ErrorKind, Filter};
use tracing::{Event, Level, Metadata, span};

use crate::rig::*;
use crate::support::*;

#[test]
fn traffic_outlives_its_supervisor_and_a_new_one_relearns_the_bus() {
    let supervisor = unconnected(supervise);
    let server = server(strict);
    let subscriber = role(|endpoint| {
        let news = endpoint.subscribe("news")?;
        let mut count = 0;
        endpoint.handle_notices(move |_, event| {
            assert_eq!((event.subscription(), number_of(event.body())), (Some(news), count));
            count += 1;
            if !event.body().label().is_empty() {
                say(count);
            }
        })?;
        say("ready");
        endpoint.run()
    });
    let bus = empty_bus();
    let mut current = bus.start(&supervisor);
    let (_server, mut subscriber) = (bus.start(&server), bus.start(&subscriber));
    let (client, mut count) = (bus.connect(), 0);
    let mut traffic = |with: &mut dyn FnMut()| {
        for step in 0..200 {
            client.send("log", numbered(count, step * 100)).unwrap();
            let event = numbered(count, step * 100).label(if step == 199 { "last" } else { "" });
            assert_eq!(client.post("news", event).unwrap().reached(), 1);
            count += 1;
            if step == 100 {
                with();
            }
        }
        echoes(&client);
        subscriber.expect(&count.to_string());
    };
    for _ in 0..5 {
        traffic(&mut || {});
        traffic(&mut || current.kill());
        traffic(&mut || current = bus.start(&supervisor));
        bus.until(|status| status.services.len() == 2 && status.events.len() == 1);
        echoes(&bus.connect());
    }
}

#[test]
fn a_supervisor_a_server_and_a_client_can_start_in_any_order() {
    let supervisor = unconnected(supervise);
    let server = unconnected(|| {
        say("ready");
        let endpoint = Builder::new().wait_for_supervisor(LONG).connect()?;
        echo(&endpoint).and_then(|()| endpoint.run())
    });
    let client = unconnected(|| {
        say("ready");
        let endpoint = Builder::new().wait_for_supervisor(LONG).connect()?;
        endpoint.wait_for_service("echo", LONG).map(|()| echoes(&endpoint))
    });
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let bus = empty_bus();
        fails(bus.builder().wait_for_supervisor(BRIEF).connect(), ErrorKind::NoSupervisor);
        let start = |index: usize| bus.start([&client, &server, &supervisor][index]);
        let mut processes = Vec::from(order.map(start));
        processes.remove(order.iter().position(|&index| index == 0).unwrap()).succeeds();
    }
}

#[test]
fn two_hundred_clients_can_start_at_once() {
    let server = server(echo);
    let client = unconnected(|| {
        say("ready");
        hear();
        Builder::new().answer_timeout(LONG).connect().map(|endpoint| echoes(&endpoint))
    });
    let bus = Bus::new();
    let _server = bus.start(&server);
    let mut clients: Vec<_> = (0..200).map(|_| bus.spawn(&client, "")).collect();
    clients.iter_mut().for_each(|client| client.expect("ready"));
    clients.iter_mut().for_each(|client| client.tell("go"));
    clients.into_iter().for_each(Process::succeeds);
}

static LOGGED: AtomicUsize = AtomicUsize::new(0);

/// Counts the lines that a log would have.
struct Counter;

impl tracing::Subscriber for Counter {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() <= Level::INFO
    }

    fn event(&self, _: &Event<'_>) {
        LOGGED.fetch_add(1, Relaxed);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

/// In a role: counts its log, and says the count when it is asked.
fn count_log() {
    tracing::subscriber::set_global_default(Counter).unwrap();
    std::thread::spawn(|| {
        hear();
        say(LOGGED.load(Relaxed));
    });
}

/// The stop is longer than the longest timeout that the bus has, which is ten seconds. The three
/// kinds of process are stopped at the same time, each on a bus of its own.
#[test]
fn a_process_that_is_stopped_for_long_is_not_evicted_and_fills_no_log() {
    const STOP: Duration = Duration::from_secs(12);
    let supervisor = unconnected(|| {
        count_log();
        supervise()
    });
    let server = server(|endpoint| {
        count_log();
        strict(endpoint)
    });
    let client = role(|endpoint| {
        count_log();
        endpoint.subscribe("news")?;
        echoes(&endpoint);
        say("ready");
        loop {
            if let Err(error) = endpoint.call_timeout("echo", "", BRIEF) {
                assert_eq!(error.kind(), ErrorKind::TimedOut, "{error}");
            }
            if endpoint.receive_timeout(Filter::Any, BRIEF)?.is_some() {
                echoes(&endpoint);
                say("heard");
            }
        }
    });
    let mut buses = [0, 1, 2].map(|stopped| {
        let bus = empty_bus();
        let processes = [&supervisor, &server, &client].map(|role| bus.start(role));
        let ids = |bus: &Bus| bus.admin().status().unwrap().clients.iter().map(|c| c.id).collect();
        let before: Vec<_> = ids(&bus);
        processes[stopped].pause();
        (bus, processes, move |bus: &Bus| assert_eq!(before, ids(bus)))
    });
    let began = Instant::now();
    until(|| began.elapsed() > STOP);
    for (bus, processes, has_the_same_clients) in &mut buses {
        processes.iter().for_each(Process::resume);
        has_the_same_clients(bus);
        assert_eq!(bus.connect().post("news", "").unwrap().reached(), 1);
        processes[2].expect("heard");
        for process in processes {
            process.tell("count");
            assert!(process.line().parse::<usize>().unwrap() <= 2);
        }
    }
}
