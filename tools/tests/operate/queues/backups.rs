//! `ringbus queue backup`, and restoring what it makes.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use ringbus::queue::wire::{BackupSize, Operation, Query};
use ringbus::{Message, Piece};

use super::*;

pub(super) fn backup(host: &Host, name: &str) -> std::process::Output {
    host.run(&["queue", "backup", "q", host.path(name).to_str().unwrap()])
}

/// The steps in docs/queues.md.
pub(super) fn restore(host: &Host, name: &str) {
    host.order(&["scale", "queue.q", "0"]);
    for name in ["q.db-wal", "q.db-journal"] {
        _ = fs::remove_file(host.path(name));
    }
    fs::copy(host.path(name), host.path("q.db")).unwrap();
    host.order(&["scale", "queue.q", "1"]);
}

#[test]
fn a_backup_of_a_busy_queue_restores_to_one_moment_and_no_id_is_used_twice() {
    let host = up("");
    let (endpoint, done) = (host.connect(), AtomicBool::new(false));
    let body = |n: u64| format!("{n:30000}");
    (1..=100).for_each(|n| assert_eq!(queue(&endpoint).enqueue(body(n)).unwrap(), n));
    let (made, last) = std::thread::scope(|scope| {
        // Each round adds one and removes one, so any one moment has 100 or 101 in a row.
        let worker = scope.spawn(|| {
            let (endpoint, mut last) = (host.connect(), 100);
            while last == 100 || !done.load(SeqCst) {
                last = queue(&endpoint).enqueue(body(last + 1)).unwrap();
                queue(&endpoint).dequeue().unwrap().acknowledge().unwrap();
            }
            last
        });
        let made = backup(&host, "copy.db");
        done.store(true, SeqCst);
        (made, worker.join().unwrap())
    });
    assert!(made.status.success(), "{}", stderr(&made));
    assert_eq!(fs::metadata(host.path("copy.db")).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(queue(&endpoint).enqueue("after the backup").unwrap(), last + 1);

    restore(&host, "copy.db");
    let kept: Vec<u64> = empty(&endpoint).iter().map(|body| body.trim().parse().unwrap()).collect();
    assert!([100, 101].contains(&kept.len()) && kept.windows(2).all(|two| two[0] + 1 == two[1]));
    assert!(stderr(&made).contains(&format!("copied {} messages", kept.len())));
    assert_eq!(queue(&endpoint).enqueue("new").unwrap(), last + 2);
    host.wait_for_log("is an older copy");
}

#[test]
fn the_wal_of_the_replaced_file_is_never_applied_to_a_copy() {
    for copy in ["backup.db", "stopped.db", "version-1.db"] {
        let host = up(NO_RESTARTS);
        let endpoint = host.connect();
        queue(&endpoint).enqueue("plain").unwrap();
        assert!(backup(&host, "backup.db").status.success());
        host.order(&["scale", "queue.q", "0"]);
        fs::copy(host.path("q.db"), host.path("stopped.db")).unwrap();
        fs::write(host.path("version-1.db"), files::VERSION_1).unwrap();
        host.order(&["scale", "queue.q", "1"]);
        (0..20).for_each(|_| _ = queue(&endpoint).enqueue("later").unwrap());
        kill_service(&host);

        fs::copy(host.path(copy), host.path("q.db")).unwrap();
        let said = host.refusal(&["restart", "queue.q"], 1);
        assert!(said.contains("belongs to the file that it replaced"), "{copy}: {said}");
        assert!(fs::read(host.path("q.db")).unwrap() == fs::read(host.path(copy)).unwrap());
        restore(&host, copy);
        let kept = empty(&endpoint);
        assert!(kept[0] == "plain" && !kept.contains(&"later".into()), "{copy}: {kept:?}");
    }
}

#[test]
fn a_slow_backup_holds_up_nobody_and_sees_none_of_their_writes() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("before").unwrap();
    let begin = || {
        let query = Message::encode(&Query::Backup).unwrap();
        let reader = endpoint.converse(&Operation::Status.service("q"), query).unwrap();
        let Piece::Data(size) = reader.receive().unwrap() else { panic!("no size") };
        (reader, size.decode::<BackupSize>().unwrap().0)
    };
    let ((reader, size), mut copy) = (begin(), Vec::new());
    assert!(stderr(&backup(&host, "second.db")).contains("another backup"));
    // Enough to cause a checkpoint at any other time.
    queue(&endpoint).enqueue("x".repeat(10 << 20)).unwrap();
    assert_eq!(empty(&endpoint).len(), 2);
    while (copy.len() as u64) < size {
        reader.send("").unwrap();
        let Piece::Data(chunk) = reader.receive().unwrap() else { panic!("cut short") };
        copy.extend_from_slice(&chunk);
    }
    // One whose reader has gone makes way for the next.
    drop(reader);
    wait_until(|| backup(&host, "second.db").status.success());

    fs::write(host.path("copy.db"), copy).unwrap();
    restore(&host, "copy.db");
    assert_eq!(empty(&endpoint), ["before"]);
}

#[test]
fn a_backup_replaces_no_file_and_leaves_none_when_it_fails() {
    let host = up("");
    let endpoint = host.connect();
    queue(&endpoint).enqueue("a kept message").unwrap();
    assert!(stderr(&backup(&host, "q.db")).contains("exists"));
    assert!(stderr(&backup(&host, "no/such.db")).contains("No such file"));

    fs::create_dir(host.path("copies")).unwrap();
    host.order(&["restart", "queue.q"]);
    let mut bytes = fs::read(host.path("q.db")).unwrap();
    let at = bytes.windows(14).position(|bytes| bytes == b"a kept message").unwrap();
    bytes[at] ^= 1;
    fs::write(host.path("q.db"), bytes).unwrap();
    assert!(stderr(&backup(&host, "copies/q.db")).contains("does not match its checksum"));
    assert_eq!(fs::read_dir(host.path("copies")).unwrap().count(), 0);
}
