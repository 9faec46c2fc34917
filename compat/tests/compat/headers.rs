//! What becomes of headers on a bus with processes of the release. This test is itself the current peer.

use std::time::Duration;

use nix::sys::signal::Signal;
use ringbus::{Builder, Endpoint, ErrorKind, Message, Workers};

use crate::host::Host;
use crate::process::{Process, signal, wait_until};
use crate::version::Version::{self, Current, Released};
use crate::version::{PEERS, VERSIONS};

const LONG: Duration = Duration::from_secs(100);

fn builder(host: &Host) -> Builder {
    Builder::new().directory(host.path("bus")).answer_timeout(LONG)
}

fn connect(host: &Host) -> Endpoint {
    builder(host).connect().unwrap()
}

fn tagged<'m>(body: impl Into<Message<'m>>) -> Message<'m> {
    Message::new(body).header("tag", "1")
}

/// Runs a command that says `word` once it is ready.
fn start(host: &Host, version: Version, arguments: &[&str], word: &str) -> Process {
    let process = host.ringbus(version, arguments);
    wait_until(|| process.diagnostics().contains(word));
    process
}

#[test]
fn a_released_server_gets_all_but_the_headers_and_a_current_one_gets_those_too() {
    for supervisor in VERSIONS {
        let host = Host::up(supervisor, "");
        let _servers = host.serve();
        for server in PEERS {
            // The first call on a link is sent before the server's greeting has come.
            let (client, echo) = (connect(&host), format!("{server}.echo"));
            for len in [0, 10, 16_384, 100_000] {
                let body = vec![7; len];
                let request = tagged(&body).label("own").code(3).id(4);
                let reply = client.call_timeout(&echo, request, LONG).unwrap().into_body();
                assert_eq!(
                    (&*reply, reply.label(), reply.code(), reply.id()),
                    (&*body, "own", 3, 4)
                );
                let expected = (server.version == Current).then_some("1");
                assert_eq!(reply.header("tag"), expected, "{server} under {supervisor}");
            }
        }
    }
}

#[test]
fn a_call_in_a_transaction_is_not_started_by_a_released_server() {
    let host = Host::up(Current, "[transactions]\npath = 'transactions.db'\n");
    let _servers = host.serve();
    for server in PEERS {
        let client = connect(&host);
        let transaction = ringbus_transactions::Transaction::begin(&client, LONG).unwrap();
        let refusal = client.call(&format!("{server}.echo"), "").err();
        let refusal = refusal.map(|it| (it.outcome(), it.message().contains("too old")));
        let expected = (server.version == Released).then_some((ringbus::Outcome::NotStarted, true));
        assert_eq!(refusal, expected, "{server}");
        transaction.commit().unwrap();
    }
}

#[test]
fn a_released_caller_gets_pieces_replies_and_forwards_without_them() {
    for supervisor in VERSIONS {
        let host = Host::up(supervisor, "");
        let _workers = Workers::spawn(&builder(&host), 1, |server| {
            server.advertise("front", |request| request.forward("back", tagged("")))?;
            server.advertise("back", |request| {
                request.send(tagged(format!("{:?}", request.body().header("tag"))))?;
                request.reply(tagged("."))
            })
        })
        .unwrap();
        assert_eq!(host.order(Released, &["call", "front"]), "None.");
        assert_eq!(host.order(Current, &["call", "front"]), "Some(\"1\").");
    }
}

#[test]
fn a_request_that_a_released_instance_never_starts_has_them_at_the_next() {
    for supervisor in VERSIONS {
        let host = Host::up(supervisor, "");
        let serve = |version| start(&host, version, &["serve", "echo", "--echo"], "serving");
        let (old, client) = (serve(Released), connect(&host));
        client.call("echo", "").unwrap();
        stop(&old);
        let calls = [10, 100_000].map(|len| client.begin("echo", tagged(vec![7; len])).unwrap());
        let _new = serve(Current);
        drop(old);
        for call in calls {
            let reply = client.wait_timeout(call, LONG).unwrap().unwrap();
            assert_eq!(reply.body().header("tag"), Some("1"));
        }
    }
}

#[test]
fn subscribers_of_both_versions_get_every_event() {
    const COUNT: usize = 3000;
    for supervisor in VERSIONS {
        let host = Host::up(supervisor, "");
        let count = format!("--count={COUNT}");
        let mut old = start(&host, Released, &["listen", "news", &count], "listening");
        let mut new = start(&host, Current, &["listen", "news", &count, "--json"], "listening");
        let poster = connect(&host);
        for _ in 0..COUNT {
            assert_eq!(poster.post_timeout("news", tagged("x"), LONG).unwrap().reached(), 2);
        }
        assert_eq!(old.succeeds(), "x\n".repeat(COUNT));
        assert_eq!(new.succeeds().matches(r#"{"tag":"1"}"#).count(), COUNT);
    }
}

#[test]
fn only_under_a_released_supervisor_do_they_wait_for_the_link_to_be_accepted() {
    for supervisor in VERSIONS {
        for version in VERSIONS {
            let host = Host::up(supervisor, "");
            let server = start(&host, version, &["serve", "echo", "--echo"], "serving");
            stop(&server);
            let client = connect(&host);
            let begun = client.try_begin("echo", tagged("")).map_err(|error| error.kind());
            assert_eq!(begun.err(), (supervisor == Released).then_some(ErrorKind::Full));
            client.try_begin("echo", "without headers").unwrap();
            signal(server.pid(), Signal::SIGCONT);
            let reply = client.call_timeout("echo", tagged(""), LONG).unwrap();
            assert_eq!(reply.body().header("tag").is_some(), version == Current);
        }
    }
}

/// Stops a process, and waits until all its threads have stopped.
fn stop(process: &Process) {
    signal(process.pid(), Signal::SIGSTOP);
    wait_until(|| {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", process.pid())).unwrap();
        threads.all(|thread| {
            std::fs::read_to_string(thread.unwrap().path().join("stat")).unwrap().contains(") T ")
        })
    });
}
