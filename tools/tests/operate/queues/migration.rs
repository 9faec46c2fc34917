//! From schema version 1 to version 2.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use rusqlite::Connection;

use super::files::{VERSION_1, assert_has_the_messages_of_version_1};
use super::*;
use crate::host::Running;

/// Waits until the service is up, and returns false if it is killed first.
fn comes_up(running: &mut Running, endpoint: &Endpoint) -> bool {
    wait_for(|| match running.0.try_wait().unwrap() {
        Some(status) => {
            assert_eq!(status.signal(), Some(9), "{status}");
            Some(false)
        }
        None => queue(endpoint).status(LONG).is_ok().then_some(true),
    })
}

/// Starts a service on `start` and stops it, with a kill before each of its writes in turn. After
/// each, `check` gets an endpoint of a service that has started on what was left.
fn kill_at_every_write(start: Option<&[u8]>, check: impl Fn(&Endpoint)) -> usize {
    let host = Host::up("");
    let (endpoint, library) = (host.connect(), failing_disk(&host));
    let killed_at = |point: &usize| {
        for suffix in ["", "-wal", "-journal", "-mark"] {
            _ = fs::remove_file(host.path(&format!("q.db{suffix}")));
        }
        start.iter().for_each(|bytes| fs::write(host.path("q.db"), bytes).unwrap());
        let mut doomed = service_command(&host);
        doomed.env("LD_PRELOAD", &library).env("KILL_AT", point.to_string());
        let mut doomed = Running::start(&host, "doomed", doomed);
        let survived = comes_up(&mut doomed, &endpoint) && doomed.end(Signal::SIGTERM).success();

        let mut next = Running::start(&host, "next", service_command(&host));
        wait_until(|| {
            assert_eq!(next.0.try_wait().unwrap(), None, "at {point}: {}", host.read("next.err"));
            queue(&endpoint).status(LONG).is_ok()
        });
        check(&endpoint);
        assert!(next.end(Signal::SIGTERM).success());
        !survived
    };
    (1..).take_while(killed_at).count()
}

#[test]
fn a_kill_at_any_point_of_the_migration_loses_nothing() {
    let points = kill_at_every_write(Some(VERSION_1), |endpoint| {
        assert_has_the_messages_of_version_1(endpoint);
        assert_eq!(queue(endpoint).enqueue("next").unwrap(), 7);
    });
    assert!(points > 20, "only {points} writes were seen");
}

#[test]
fn a_kill_at_any_point_of_making_a_file_leaves_one_that_starts() {
    let points = kill_at_every_write(None, |endpoint| _ = queue(endpoint).enqueue("m").unwrap());
    assert!(points > 10, "only {points} writes were seen");
}

/// Adds copies of the fixture's first message, a third each plain, calls and dead letters.
fn add_backlog(file: &Connection, messages: u64) {
    let sql = "WITH RECURSIVE count (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM count WHERE n < ?)
               INSERT INTO messages (kind, service, keep_reply, dead, tries, stored, uid, label, code, checksum, body)
               SELECT n % 3 = 1, iif(n % 3 = 1, 'absent', ''), 0, n % 3 = 2, n % 3 = 2, stored, uid, label, code, checksum, body
               FROM count, (SELECT * FROM messages WHERE CAST(body AS TEXT) = 'plain' LIMIT 1)";
    assert_eq!(file.execute(sql, [messages as i64]).unwrap() as u64, messages);
}

#[test]
fn messages_that_a_kill_left_in_the_wal_of_version_1_are_migrated() {
    let mut host = Host::new(QUEUE);
    fs::write(host.path("live.db"), VERSION_1).unwrap();
    let live = Connection::open(host.path("live.db")).unwrap();
    add_backlog(&live, 30);
    fs::copy(host.path("live.db"), host.path("q.db")).unwrap();
    assert!(fs::copy(host.path("live.db-wal"), host.path("q.db-wal")).unwrap() > 0);
    host.start();
    let now = status(&host.connect());
    assert_eq!((now.depth, now.dead), (4 + 20, 1 + 10));
}

#[test]
fn a_long_backlog_migrates_in_the_memory_of_a_short_one() {
    let peak_kib = |messages| -> u64 {
        let mut host = Host::new(QUEUE);
        fs::write(host.path("q.db"), VERSION_1).unwrap();
        add_backlog(&Connection::open(host.path("q.db")).unwrap(), messages);
        host.start();
        let now = status(&host.connect());
        assert_eq!((now.depth, now.dead), (4 + messages / 3 * 2, 1 + messages / 3));
        let status = fs::read_to_string(format!("/proc/{}/status", service_pid(&host, 0))).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse().unwrap()
    };
    // Even the short one fills SQLite's page cache.
    let (short, long) = (peak_kib(45_000), peak_kib(1_000_002));
    assert!(long < short + 2048, "{short} KiB, and then {long} KiB");
}
