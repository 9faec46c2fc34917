//! Limits, full disks, and files that are old, damaged, foreign or newer.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use ringbus::queue::Source;
use ringbus::queue::wire::Operation;
use ringbus::status::ServerState;
use ringbus::{ErrorKind, Outcome};
use rusqlite::Connection;

use super::*;

/// Written by the service at schema version 1. It must never be replaced.
pub const VERSION_1: &[u8] = include_bytes!("version-1.db");

#[test]
fn a_file_of_version_1_is_read() {
    let mut host = Host::new(QUEUE);
    fs::write(host.path("q.db"), VERSION_1).unwrap();
    host.start();
    assert_has_the_messages_of_version_1(&host.connect());
}

/// Takes them all.
pub fn assert_has_the_messages_of_version_1(endpoint: &Endpoint) {
    for (source, body, label, code, event, tries) in [
        (Source::Messages, "plain", "text", -7, None, 0),
        (Source::Messages, "posted", "", 0, Some("news"), 0),
        (Source::Calls("absent".into()), "call", "", 0, None, 0),
        (Source::Replies("echo".into()), "reply", "", 0, None, 0),
        (Source::DeadLetters, "dead", "", 0, None, 1),
    ] {
        let held = queue(endpoint).dequeue_from(&source, LONG).unwrap().unwrap();
        assert_eq!(held.body(), body);
        assert_eq!((held.body().label(), held.body().code()), (label, code));
        assert_eq!((held.envelope().event.as_deref(), held.envelope().tries), (event, tries));
        assert_eq!(held.envelope().answers, (body == "reply").then_some(5));
        held.acknowledge().unwrap();
    }
    assert_eq!(status(endpoint).size, 0);
}

#[test]
fn a_damaged_foreign_or_newer_file_is_refused_and_left_untouched() {
    let edited = |start: &[u8], sql: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, start).unwrap();
        Connection::open(&file).unwrap().execute_batch(sql).unwrap();
        fs::read(&file).unwrap()
    };
    let (mut overwritten, mut flipped) = (VERSION_1.to_vec(), VERSION_1.to_vec());
    overwritten[4096..4200].fill(0xAA);
    flipped[VERSION_1.windows(5).position(|bytes| bytes == b"plain").unwrap()] ^= 1;
    for (bytes, complaint) in [
        (b"a shopping list".to_vec(), "is not a ringbus queue"),
        (edited(b"", "PRAGMA journal_mode = WAL; CREATE TABLE t (x)"), "is not a ringbus queue"),
        (edited(VERSION_1, "PRAGMA user_version = 3"), "has schema version 3"),
        (edited(VERSION_1, "DROP TABLE messages"), "is damaged"),
        (VERSION_1[..VERSION_1.len() / 2].to_vec(), "is damaged"),
        (overwritten, "is damaged"),
        (flipped, "does not match its checksum"),
    ] {
        let mut host =
            Host::new(&format!("{QUEUE}max_restarts = 0\n[queues.sound]\npath = 's.db'"));
        fs::write(host.path("q.db"), &bytes).unwrap();
        host.start();
        let reason = host.server(ServerState::Failed).reason.unwrap();
        assert!(reason.contains(complaint), "{complaint}: {reason}");
        host.refusal(&["enqueue", "q"], 3);
        host.order(&["enqueue", "sound"]);
        assert!(fs::read(host.path("q.db")).unwrap() == bytes, "{reason}");
        assert!(!host.path("q.db-wal").exists(), "{reason}");
    }
}

#[test]
fn a_file_is_private_and_serves_one_queue_at_a_time() {
    let host = up("");
    host.order(&["enqueue", "q"]);
    for name in ["q.db", "q.db-wal", "q.db-mark"] {
        assert_eq!(fs::metadata(host.path(name)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    let rival = Host::up(&format!("[queues.q]\npath = {:?}\nmax_restarts = 0", host.path("q.db")));
    assert!(rival.server(ServerState::Failed).reason.unwrap().contains("in use"));
    host.order(&["dequeue", "q"]);
}

/// Enqueues until that is refused for `why`, and checks that nothing was lost or is left over.
fn fill_and_empty(host: &Host, why: &str) {
    let (endpoint, mut stored) = (host.connect(), Vec::new());
    let refusal = loop {
        let body = format!("{:20000}", stored.len());
        match queue(&endpoint).enqueue(&body) {
            Ok(_) => stored.push(body),
            Err(error) => break error,
        }
    };
    assert_eq!((refusal.kind(), refusal.outcome()), (ErrorKind::Limit, Outcome::NotStarted));
    assert!(refusal.message().contains(why), "{refusal}");
    assert_eq!(status(&endpoint).refused, 1);
    assert!(!stored.is_empty() && empty(&endpoint) == stored);
    queue(&endpoint).enqueue(&stored[0]).unwrap();
}

#[test]
fn a_full_queue_refuses_and_loses_nothing() {
    fill_and_empty(&up("max_size = '100KiB'"), "`max_size` is 102400");
}

/// A bus whose queue is on a disk of 12 MiB, which only its own processes have mounted.
fn on_small_disk(keys: &str) -> Option<Host> {
    let namespace = ["--map-root-user", "--mount"];
    let probe = Command::new("unshare").args(namespace).arg("true").output();
    if !is_root() || !probe.is_ok_and(|probe| probe.status.success()) {
        skip("a mount namespace");
        return None;
    }
    let mut host = Host::new(&format!("[queues.q]\npath = 'disk/q.db'\n{keys}"));
    fs::create_dir(host.path("disk")).unwrap();
    let (inner, mut outer) = (host.up_command(), Command::new("unshare"));
    let mount = r#"mount -t tmpfs -o size=12m disk "$0" && exec "$@""#;
    outer.args(namespace).args(["sh", "-c", mount]);
    outer.arg(host.path("disk")).arg(inner.get_program()).args(inner.get_args());
    host.start_with(outer.env("RINGBUS_DIR", host.path("bus")).stderr(Stdio::null()));
    Some(host)
}

#[test]
fn a_queue_that_fills_its_disk_refuses_and_can_still_be_emptied() {
    let Some(host) = on_small_disk("min_free = '6MiB'") else { return };
    fill_and_empty(&host, "its disk is nearly full");
}

#[test]
fn a_disk_that_another_program_fills_loses_nothing_even_if_the_service_is_killed_meanwhile() {
    let Some(host) = on_small_disk("min_free = 0") else { return };
    let endpoint = host.connect();
    for body in ["a", "b"] {
        queue(&endpoint).enqueue(body).unwrap();
    }
    let filler = format!("/proc/{}/root{}", host.pid(), host.path("disk/filler").display());
    let filled = fs::write(&filler, vec![1; 13 << 20]).unwrap_err();
    assert_eq!(filled.kind(), std::io::ErrorKind::StorageFull);
    let mut pid = 0;
    for _ in 0..2 {
        pid = service_pid(&host, pid);
        let enqueued = queue(&endpoint).enqueue("c").map(drop);
        let acknowledged = queue(&endpoint).dequeue().unwrap().acknowledge();
        for refusal in [enqueued.unwrap_err(), acknowledged.unwrap_err()] {
            assert_eq!(refusal.kind(), ErrorKind::Limit, "{refusal}");
            assert!(refusal.message().contains("its disk is"), "{refusal}");
        }
        signal(pid, Signal::SIGKILL);
    }
    service_pid(&host, pid);
    fs::remove_file(filler).unwrap();
    queue(&endpoint).enqueue("d").unwrap();
    assert_eq!(empty(&endpoint), ["a", "b", "d"]);
}

/// The transactions in the queue's log. Each ends with a frame that gives the file's new size.
fn commits(host: &Host) -> usize {
    const HEADER: usize = 32;
    const FRAME_HEADER: usize = 24;
    let log = fs::read(host.path("q.db-wal")).unwrap();
    let page = u32::from_be_bytes(log[8..12].try_into().unwrap()) as usize;
    log[HEADER..].chunks(FRAME_HEADER + page).filter(|frame| frame[4..8] != [0; 4]).count()
}

#[test]
fn enqueues_that_arrive_together_share_one_commit() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("alone").unwrap();
    let (before, pid) = (commits(&host), service_pid(&host, 0));
    signal(pid, Signal::SIGSTOP);
    wait_until(|| fs::read_to_string(format!("/proc/{pid}/stat")).unwrap().contains(") T "));
    let operation = Operation::Enqueue.service("q");
    let calls: Vec<_> = (0..64).map(|_| endpoint.begin(&operation, "together").unwrap()).collect();
    signal(pid, Signal::SIGCONT);
    calls.into_iter().for_each(|call| _ = endpoint.wait(call).unwrap());
    assert_eq!((commits(&host) - before, status(&endpoint).depth), (1, 65));
}
