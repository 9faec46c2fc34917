//! A forked child holds none of its parent's descriptors, and cannot harm them.

#![cfg(not(loom))]

mod common;

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use common::in_child;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{SockType, getsockopt, sockopt};
use ringbus_ipc::fork::{Fd, Generation};
use ringbus_ipc::poll::{Interest, Poller, Timer, Waker};
use ringbus_ipc::segment::Segment;
use ringbus_ipc::socket::Socket;

fn is_open(number: RawFd) -> bool {
    // SAFETY: the call takes no pointers and changes nothing.
    unsafe { libc::fcntl(number, libc::F_GETFD) != -1 }
}

fn null() -> File {
    File::open("/dev/null").unwrap()
}

/// Opens a descriptor under the lowest free number from `number` on.
fn open_from(number: RawFd) -> OwnedFd {
    let number = fcntl(std::io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(number)).unwrap();
    // SAFETY: the descriptor is new, and nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(number) }
}

#[test]
fn each_fork_starts_a_generation() {
    let parent = Generation::current();
    in_child(|| {
        let child = Generation::current();
        assert!(parent.has_forked() && !child.has_forked());
        in_child(|| assert!(parent.has_forked() && child.has_forked()));
        assert!(!child.has_forked());
    });
    assert!(!parent.has_forked());
}

#[test]
fn a_child_loses_our_descriptors_and_keeps_the_programs() {
    let (ours, programs) = (Fd::new(null()), null());
    let number = ours.as_fd().as_raw_fd();
    in_child(|| assert!(ours.has_forked() && !is_open(number) && is_open(programs.as_raw_fd())));
    assert!(!ours.has_forked() && is_open(number));
}

#[test]
fn a_child_loses_descriptors_above_1024() {
    in_child(|| {
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
        let ours = Fd::new(open_from(1500));
        let number = ours.as_fd().as_raw_fd();
        in_child(|| assert!(!is_open(number)));
    });
}

#[test]
fn a_number_that_we_gave_back_is_left_open_in_a_child() {
    in_child(|| {
        let number = Fd::new(null()).as_fd().as_raw_fd();
        let programs = open_from(number);
        assert_eq!(programs.as_raw_fd(), number);
        in_child(|| assert!(is_open(number)));
    });
}

#[test]
fn an_old_handle_neither_uses_nor_closes_what_now_has_its_number() {
    let (end, _other) = Socket::pair().unwrap();
    let number = end.as_fd().as_raw_fd();
    in_child(|| {
        let (old, new) = (Socket::from(end), open_from(number));
        assert_eq!(new.as_raw_fd(), number);
        assert_eq!(old.send(b"x", None).unwrap_err().raw_os_error(), Some(libc::EBADF));
        drop(old);
        assert!(is_open(number));
    });
}

#[test]
fn a_child_can_make_links_of_its_own() {
    let _parents = Socket::pair().unwrap();
    in_child(|| {
        let (a, b) = Socket::pair().unwrap();
        let (a, b) = (Socket::from(a), Socket::from(b));
        a.send(b"new", None).unwrap();
        assert_eq!(b.receive(&mut [0; 8]).unwrap().0, 3);
    });
}

#[test]
fn a_peer_sees_the_parent_go_while_the_child_lives() {
    let (parents, peers) = Socket::pair().unwrap();
    let (mut here, mut there) = UnixStream::pair().unwrap();
    let child = thread::spawn(move || {
        in_child(|| {
            there.write_all(b"!").unwrap();
            there.read_exact(&mut [0]).unwrap();
        });
    });
    here.read_exact(&mut [0]).unwrap();
    drop(parents);
    let peer = Socket::from(peers);
    peer.wait(false, Some(Duration::from_secs(30)));
    let hung_up = peer.has_hung_up();
    here.write_all(b"!").unwrap();
    child.join().unwrap();
    assert!(hung_up);
}

#[test]
fn a_child_cannot_disturb_its_parents_poller() {
    let (poller, waker) = (Poller::new().unwrap(), Waker::new().unwrap());
    poller.add(waker.as_fd(), 1, Interest::READ).unwrap();
    waker.wake();
    in_child(|| {
        waker.reset();
        poller.remove(waker.as_fd());
        assert!(poller.wait(Some(Duration::ZERO), &mut Vec::new()).is_err());
    });
    let mut ready = Vec::new();
    poller.wait(Some(Duration::ZERO), &mut ready).unwrap();
    assert_eq!(ready.len(), 1);
}

#[test]
fn a_fork_inherits_no_socket_that_another_thread_is_opening_or_closing() {
    let is_link = |number| {
        // SAFETY: open, as just checked, in a process with one thread.
        let fd = is_open(number).then(|| unsafe { BorrowedFd::borrow_raw(number) });
        fd.is_some_and(|fd| getsockopt(&fd, sockopt::SockType) == Ok(SockType::SeqPacket))
    };
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let forking = scope.spawn(|| {
            for _ in 0..300 {
                in_child(|| assert_eq!((3..128).find(|&number| is_link(number)), None));
            }
        });
        scope.spawn(|| {
            while !done.load(Relaxed) {
                let (a, b) = Socket::pair().unwrap();
                let (a, b) = (Socket::from(a), Socket::from(b));
                a.send(b"x", Some(a.as_fd())).unwrap();
                b.receive(&mut [0]).unwrap();
            }
        });
        let result = forking.join();
        done.store(true, Relaxed);
        result.unwrap();
    });
}

#[test]
fn nothing_survives_exec() {
    let list = || {
        let listing = Command::new("ls").arg("/proc/self/fd").output().unwrap();
        assert!(listing.status.success());
        String::from_utf8(listing.stdout).unwrap()
    };
    let before = list();
    let (_segment, memfd) = Segment::create(4096).unwrap();
    let (a, b) = Socket::pair().unwrap();
    let (a, b) = (Socket::from(a), Socket::from(b));
    a.send(b"x", Some(memfd.as_fd())).unwrap();
    let _received = b.receive(&mut [0]).unwrap();
    let directory = tempfile::tempdir().unwrap();
    let listener = Socket::listen(&directory.path().join("socket")).unwrap();
    let _client = Socket::connect(&directory.path().join("socket")).unwrap();
    let _accepted = listener.accept().unwrap();
    let _others = (Poller::new().unwrap(), Waker::new().unwrap(), Timer::new().unwrap());
    assert_eq!(list(), before);
}
