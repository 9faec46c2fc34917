//! `ringbus trace`.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::User;
use ringbus::trace::{Sighting, Trace};
use ringbus::{Admin, ErrorKind};
use serde_json::{Value, json};

use super::{Running, call, serve, wait_for_text};
use crate::host::{BRIEF, ECHO, Host, LONG, RINGBUS, is_root, wait_for, wait_until};

/// The command, once the instance is noting calls.
fn tracer(host: &Host, file: &str, arguments: &[&str]) -> Running {
    let running = Running::start(host, file, host.command(&[&["trace"], arguments].concat()));
    wait_for_text(host, &format!("{file}.err"), "tracing");
    running
}

fn traced(host: &Host, service: &str) -> Trace {
    let mut trace = Admin::connect(host.path("bus")).unwrap().trace(service).unwrap();
    assert!(matches!(wait_for(|| trace.poll(BRIEF).unwrap().pop()).1, Sighting::Began));
    trace
}

/// The shared memory of the oldest endpoint, once its links have closed.
fn memory(host: &Host) -> u64 {
    wait_for(|| Some(host.status().clients.first().filter(|client| client.links == 0)?.memory))
}

#[test]
fn each_call_shows_with_its_caller_sizes_duration_and_outcome() {
    let host = Host::up(ECHO);
    let (_work, caller) = (serve(&host, "work"), host.connect());
    // Enough for the service to be timing only a sample.
    call(&caller, "work", 500);
    let mut tracer = tracer(&host, "out", &["work", "--json", "--count", "6"]);
    for body in ["hello", "fail", "drop", "pass"] {
        _ = caller.call_timeout("work", body, LONG);
    }
    caller.send_timeout("work", "one way", LONG).unwrap();
    caller.call_timeout("work", "defer", LONG).unwrap();
    assert!(tracer.wait().success());
    let calls: Vec<Value> = host.read("out").lines().map(|line| line.parse().unwrap()).collect();
    let gist = |call: &Value| json!([call["outcome"], call["request_bytes"]]);
    assert_eq!(
        calls.iter().map(gist).collect::<Value>(),
        json!([
            ["replied", 5],
            ["failed", 4],
            ["aborted", 4],
            ["forwarded", 4],
            ["done", 7],
            ["replied", 5]
        ])
    );
    assert_eq!(json!([calls[0]["reply_bytes"], calls[5]["reply_bytes"]]), json!([5, 10]));
    assert!(Duration::from_nanos(calls[5]["duration_ns"].as_u64().unwrap()) >= BRIEF);
    assert_eq!(calls[0]["caller"], caller.id().to_string());
    assert_eq!(calls[0]["caller_pid"], std::process::id());
}

#[test]
fn a_call_that_passes_its_time_limit_shows_once_as_expired() {
    let host = Host::up("[services.stuck]\ntime_limit = '20ms'");
    let serve = host.command(&["serve", "stuck", "--", "sleep", "0.3"]);
    let (mut server, caller) = (Running::start(&host, "server", serve), host.connect());
    caller.wait_for_service("stuck", LONG).unwrap();
    let mut tracer = tracer(&host, "out", &["stuck"]);
    assert_eq!(caller.call_timeout("stuck", "", LONG).unwrap_err().kind(), ErrorKind::TimedOut);
    server.end(Signal::SIGTERM);
    wait_for_text(&host, "out.err", "has left");
    assert!(tracer.end(Signal::SIGINT).success());
    assert!(host.read("out").ends_with("  expired\n"), "{}", host.read("out"));
    assert!(host.read("out.err").ends_with("calls: 1 shown, 0 overwritten\n"));
}

#[test]
fn tracing_is_off_once_the_last_tracer_or_the_supervisor_is_killed() {
    let mut host = Host::up("");
    let _work = serve(&host, "work");
    // The first link leaves a page behind.
    call(&host.connect(), "work", 1);
    let idle = memory(&host);
    let (mut first, mut second) = (tracer(&host, "1", &["work"]), tracer(&host, "2", &["work"]));
    assert_eq!(memory(&host), idle + (1 << 20));
    first.end(Signal::SIGKILL);
    call(&host.connect(), "work", 1);
    wait_for_text(&host, "2", "replied");
    second.end(Signal::SIGKILL);
    wait_until(|| memory(&host) == idle);

    let mut third = tracer(&host, "3", &["work"]);
    host.crash();
    assert_eq!(third.wait().code(), Some(3));
    host.start();
    wait_until(|| host.status().services.len() == 1 && memory(&host) == idle);
}

#[test]
fn a_trace_follows_a_service_into_its_new_instances() {
    let host = Host::up(ECHO);
    let (old, caller) = (host.pids()[0], host.connect());
    let _tracer = tracer(&host, "out", &["echo"]);
    host.order(&["restart", "app"]);
    wait_for_text(&host, "out.err", &format!("pid {old} has left"));
    wait_for_text(&host, "out.err", &format!("in pid {}\n", host.pids()[0]));
    call(&caller, "echo", 1);
    wait_for_text(&host, "out", "replied");
}

#[test]
fn a_reader_that_stalls_holds_up_no_call_and_learns_how_many_it_missed() {
    const CALLS: u64 = 20_000;
    let host = Host::up("");
    let (_work, caller) = (serve(&host, "work"), host.connect());
    let mut trace = traced(&host, "work");
    (0..CALLS).for_each(|_| caller.send_timeout("work", "", LONG).unwrap());
    caller.flush(LONG).unwrap();
    let (mut seen, mut missed) = (0, 0);
    wait_until(|| {
        for (_, sighting) in trace.poll(BRIEF).unwrap() {
            match sighting {
                Sighting::Overwritten(count) => missed += count,
                _ => seen += 1,
            }
        }
        seen + missed >= CALLS
    });
    assert!(missed > 0 && seen + missed == CALLS, "{seen} seen, {missed} missed");
}

#[test]
fn a_missing_service_and_a_quota_with_no_room_are_named() {
    let host = Host::up("[limits]\nmemory_per_user = '512KiB'");
    assert!(host.refusal(&["trace", "work"], 3).contains("\"work\""));
    let _work = serve(&host, "work");
    let _tracer = Running::start(&host, "out", host.command(&["trace", "work"]));
    wait_for_text(&host, "out.err", "memory_per_user");
}

#[test]
fn a_trace_takes_admin_rights_and_ends_when_they_are_taken_away() {
    if !is_root() {
        return;
    }
    let host = Host::up("[access]\nadmin = ['nobody']");
    let (_work, nobody) = (serve(&host, "work"), User::from_name("nobody").unwrap().unwrap());
    // The build's own folder may be closed to other users.
    assert!(Command::new("cp").arg(RINGBUS).arg(host.path("ringbus")).status().unwrap().success());
    let start = || {
        let mut command = Command::new(host.path("ringbus"));
        command.args(["trace", "work"]).env("RINGBUS_DIR", host.path("bus"));
        command.uid(nobody.uid.into()).gid(nobody.gid.into());
        Running::start(&host, "out", command)
    };
    let mut allowed = start();
    wait_for_text(&host, "out.err", "tracing");
    host.configure("[access]\nconnect = ['nobody']");
    host.order(&["reload"]);
    assert_eq!(allowed.wait().code(), Some(6));
    assert_eq!(start().wait().code(), Some(6));
    assert!(!host.read("out.err").contains("tracing"));
}
