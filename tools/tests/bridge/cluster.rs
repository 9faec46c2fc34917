//! Clusters of NATS servers, and servers that are taken out of service.

use std::collections::BTreeSet;
use std::time::Duration;

use nix::sys::signal::Signal;
use ringbus::{Message, Outcome, Piece};

use crate::events::Listener;
use crate::host::{Host, LONG, signal, wait_until};
use crate::nats::{Nats, Process, bridge_to};
use crate::outages::under_load;
use crate::plain::Plain;
use crate::proxy::Proxy;
use crate::rig::*;
use crate::status::{bridge, dropped};

/// Widens the time in which one server does not yet know what has happened on the other.
const ROUTE_DELAY: Duration = Duration::from_millis(15);
/// Nobody is evicted within a test's watchdog.
const NO_EVICTION: &str = "lame_duck_grace_period: 100s\nlame_duck_duration: 200s\n";

/// Two servers, and the link between them.
fn cluster() -> Option<([Nats; 2], Proxy)> {
    let config = |routes: &str| {
        format!("{NO_EVICTION}cluster {{ name: c, listen: \"127.0.0.1:-1\", routes: [{routes}] }}")
    };
    let first = Nats::start(&config(""))?;
    let link = Proxy::delayed(first.server.port_of("route connections"), ROUTE_DELAY);
    let second = Nats::start(&config(&format!("{:?}", link.url())))?;
    for (from, to) in [(&first, &second), (&second, &first)] {
        let [subject, inbox] = ["probe", "inbox"].map(|name| format!("{name}.{}", to.port));
        let (mut asker, _subscriber) =
            (Plain::subscribed(from, &inbox), Plain::subscribed(to, &subject));
        wait_until(|| asker.finds_subscriber(&subject, &inbox));
    }
    Some(([first, second], link))
}

fn both([first, second]: &[Nats; 2]) -> String {
    format!("{},{}", first.url(), second.url())
}

/// Puts the first server in lame duck mode, and waits until each bridge uses the second.
fn retire_first(servers: &[Nats; 2], bridges: &[Process]) {
    signal(servers[0].server.pid(), Signal::SIGUSR2);
    let moved = format!("connected to {}", servers[1].url());
    bridges.iter().for_each(|bridge| bridge.wait_for_log(&moved, 1));
}

#[test]
fn calls_to_the_last_exporter_as_it_drains_are_answered_or_not_started() {
    let Some((servers, _link)) = cluster() else { return };
    let (near, far) = (Host::up(""), Host::up(""));
    let _instance = serve(&far, "work", echo);
    let _importer = servers[0].bridge(&near, &["--import=work"]);
    let calls = under_load(&near, |flowing| {
        for _ in 0..3 {
            let mut exporter = servers[1].bridge(&far, &["--export=work"]);
            flowing();
            signal(exporter.pid(), Signal::SIGTERM);
            assert!(exporter.wait().success());
        }
    });
    for error in calls.into_iter().filter_map(|(_, result)| result.err()) {
        assert_eq!(error.outcome(), Outcome::NotStarted, "{error}");
    }
}

#[test]
fn bridges_move_off_a_server_in_lame_duck_mode_under_load_and_fail_no_call() {
    let Some((mut servers, _link)) = cluster() else { return };
    let (near, far) = (Host::up(""), Host::up(""));
    let _instance = serve(&far, "work", echo);
    let bridges = [(&far, "--export=work"), (&near, "--import=work")]
        .map(|(host, flag)| bridge_to(&both(&servers), host, &[flag]));
    let calls = under_load(&near, |flowing| {
        flowing();
        retire_first(&servers, &bridges);
        wait_until(|| bridges.iter().all(|bridge| bridge.connections() == 1));
        servers[0].kill();
        flowing();
    });
    calls.into_iter().for_each(|(_, result)| result.unwrap());
    assert!([&near, &far].iter().all(|host| bridge(host)["disconnects"] == 0));
}

#[test]
fn a_stream_in_progress_moves_with_its_bridges_and_outlives_the_server() {
    let Some((mut servers, _link)) = cluster() else { return };
    let (near, far, (handler, tokens)) = (Host::up(""), Host::up(""), holder());
    let _instance = serve(&far, "work", handler);
    let bridges = [(&far, "--export=work"), (&near, "--import=work")]
        .map(|(host, flag)| bridge_to(&both(&servers), host, &[flag]));
    let client = near.connect();
    let mut stream = client.stream("work", "").unwrap();
    let (token, mut codes) = (next(&tokens), 0..);
    let mut pass_pieces = || {
        let codes: Vec<_> = codes.by_ref().take(5).collect();
        codes.iter().for_each(|&code| token.send(Message::new("x").code(code)).unwrap());
        for code in codes {
            let Piece::Data(piece) = stream.receive_timeout(LONG).unwrap().unwrap() else {
                panic!()
            };
            assert_eq!(piece.code(), code);
        }
    };
    pass_pieces();
    retire_first(&servers, &bridges);
    wait_until(|| {
        pass_pieces();
        bridges.iter().all(|bridge| bridge.connections() == 1)
    });
    servers[0].kill();
    pass_pieces();
    token.reply("done").unwrap();
    assert_eq!(stream.finish().unwrap().body(), "done");
}

#[test]
fn no_event_is_lost_or_repeated_while_its_importer_moves() {
    let Some((servers, _link)) = cluster() else { return };
    let (near, far) = (Host::up(""), Host::up(""));
    let _exporter = servers[1].bridge(&far, &["--export-event=tick"]);
    let importer = [bridge_to(&both(&servers), &near, &["--import-event=tick"])];
    let (listener, poster) = (Listener::on(&near), far.connect());
    let (mut heard, mut posted) = (Vec::new(), 0);
    let mut post_until = |done: &dyn Fn(&[i64]) -> bool| {
        wait_until(|| {
            posted += 1;
            poster.post("tick", Message::default().code(posted)).unwrap();
            heard.extend(listener.ready().map(|event| event.body().code()));
            done(&heard)
        });
    };
    post_until(&|heard| !heard.is_empty());
    signal(servers[0].server.pid(), Signal::SIGUSR2);
    post_until(&|_| importer[0].log().matches("importing").count() == 2);
    post_until(&|_| importer[0].connections() == 1);
    let expected: BTreeSet<_> = (heard[0]..=posted).collect();
    while heard.len() < expected.len() {
        heard.push(listener.next().body().code());
    }
    assert_eq!(heard.into_iter().collect::<BTreeSet<_>>(), expected);
    assert_eq!([&near, &far].map(dropped), [0, 0]);
}

#[test]
fn a_call_stays_on_its_server_if_the_next_is_in_another_cluster_or_there_is_none() {
    let Some(servers) = Nats::start(NO_EVICTION).zip(Nats::start(NO_EVICTION)) else { return };
    let (servers, (handler, tokens)) = ([servers.0, servers.1], holder());
    let (near, far) = (Host::up(""), Host::up(""));
    let _instance = serve(&far, "work", handler);
    let exporter = [bridge_to(&both(&servers), &far, &["--export=work"])];
    let importer = servers[0].bridge(&near, &["--import=work"]);
    let client = near.connect();
    let call = client.begin("work", "").unwrap();
    let token = next(&tokens);
    retire_first(&servers, &exporter);
    importer.wait_for_log("cannot connect", 1);
    token.reply("done").unwrap();
    assert_eq!(client.wait(call).unwrap().body(), "done");
    assert_eq!(bridge(&near)["state"], "connected");
}
