//! A queue never starts with fewer messages than it acknowledged.

use std::fs;

use super::*;

const FILES: [&str; 3] = ["q.db", "q.db-wal", "q.db-mark"];
const WAL_HEADER: usize = 32;
const FRAME: usize = 24 + 4096;

/// The contents of [`FILES`].
type Files = [Option<Vec<u8>>; 3];

fn read(host: &Host) -> Files {
    FILES.map(|name| fs::read(host.path(name)).ok())
}

/// What a kill leaves after this many enqueues.
fn killed_after(messages: usize) -> Files {
    let host = up(NO_RESTARTS);
    let endpoint = host.connect();
    (0..messages).for_each(|n| _ = queue(&endpoint).enqueue(n.to_string()).unwrap());
    kill_service(&host);
    read(&host)
}

fn up_with(files: &Files) -> Host {
    let mut host = Host::new(&format!("{QUEUE}{NO_RESTARTS}"));
    for (name, bytes) in FILES.iter().zip(files) {
        bytes.iter().for_each(|bytes| fs::write(host.path(name), bytes).unwrap());
    }
    host.start();
    host
}

#[track_caller]
fn assert_refused(files: &Files, complaint: &str) {
    let host = up_with(files);
    let reason = host.server(ServerState::Failed).reason.unwrap();
    assert!(reason.contains("is damaged") && reason.contains(complaint), "{reason}");
    assert!(read(&host) == *files, "the files were changed: {reason}");
}

#[test]
fn a_flipped_bit_early_in_the_wal_is_refused_even_without_a_mark() {
    let [file, wal, _] = killed_after(100);
    let frame = WAL_HEADER + 12 * FRAME;
    // Each field of the header and of a frame, and a page.
    for at in [3, 10, 16, 24, frame, frame + 7, frame + 8, frame + 16, frame + 2000] {
        let mut wal = wal.clone().unwrap();
        wal[at] ^= 1;
        assert_refused(&[file.clone(), Some(wal), None], "has committed writes after that");
    }
}

#[test]
fn a_wal_that_has_lost_acknowledged_messages_at_its_end_is_refused() {
    let [file, wal, mark] = killed_after(100);
    let (wal, mut flipped) = (wal.clone().unwrap(), wal.unwrap());
    *flipped.last_mut().unwrap() ^= 1;
    for wal in [Some(flipped), Some(wal[..wal.len() / 2].to_vec()), Some(Vec::new()), None] {
        assert_refused(&[file.clone(), wal, mark.clone()], "100 was acknowledged");
    }
    assert_refused(&[Some(Vec::new()), None, mark], "it is empty");
}

#[test]
fn a_torn_last_write_is_recovered() {
    let ([file, wal, _], [.., mark]) = (killed_after(100), killed_after(99));
    let (wal, mut with_hole) = (wal.clone().unwrap(), wal.unwrap());
    // The commit frame has reached the disk, and the frame before it has not.
    with_hole[wal.len() - 2 * FRAME..wal.len() - FRAME].fill(0);
    for wal in [wal[..wal.len() - 100].to_vec(), with_hole] {
        let host = up_with(&[file.clone(), Some(wal), mark.clone()]);
        assert_eq!(status(&host.connect()).depth, 99);
    }
}

#[test]
fn removing_the_mark_accepts_a_loss_and_removing_the_file_starts_afresh_with_new_ids() {
    let [file, _, mark] = killed_after(3);
    assert_eq!(status(&up_with(&[file, None, None]).connect()).depth, 0);
    let host = up_with(&[None, None, mark]);
    assert_eq!(queue(&host.connect()).enqueue("next").unwrap(), 4);
    host.wait_for_log("is new: it lacks the messages after id 0");
}

#[test]
fn a_call_that_has_lost_its_state_is_refused_and_not_skipped() {
    let host = up("");
    host.order(&["enqueue", "q", "--service", "absent"]);
    host.order(&["scale", "queue.q", "0"]);
    rusqlite::Connection::open(host.path("q.db"))
        .unwrap()
        .execute("DELETE FROM states", [])
        .unwrap();
    assert_refused(&read(&host), "has no row");
}

#[test]
fn the_mark_is_beside_the_real_file_from_the_first_start() {
    let mut host = Host::new("[queues.q]\npath = 'link.db'");
    std::os::unix::fs::symlink(host.path("q.db"), host.path("link.db")).unwrap();
    host.start();
    host.order(&["enqueue", "q"]);
    assert!(read(&host).iter().all(Option::is_some));
}
