//! At a limit of the process there is an error, never a signal. Each test lowers one in a child.

#![cfg(not(loom))]

mod common;

use std::os::fd::AsFd;

use common::in_child;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use ringbus_ipc::segment::{Segment, SegmentError, View};
use ringbus_ipc::socket::{Attachment, Socket};

fn under_limit<T>(resource: Resource, limit: u64, body: impl FnOnce() -> T) -> T {
    let (soft, hard) = getrlimit(resource).unwrap();
    setrlimit(resource, limit, hard).unwrap();
    let result = body();
    setrlimit(resource, soft, hard).unwrap();
    result
}

#[test]
fn a_file_size_limit_is_named() {
    in_child(|| {
        let create = |size| under_limit(Resource::RLIMIT_FSIZE, 8192, || Segment::create(size));
        create(8192).unwrap();
        let text = create(8193).unwrap_err().to_string();
        assert!(text.contains("8193 bytes") && text.contains("ulimit -f"), "{text}");
    });
}

#[test]
fn a_full_address_space_is_not_blamed_on_the_peer() {
    const SIZE: usize = 1 << 20;
    in_child(|| {
        let (_segment, fd) = Segment::create(SIZE).unwrap();
        let (made, opened) = under_limit(Resource::RLIMIT_AS, 0, || {
            (Segment::create(SIZE), View::open(fd.as_fd(), SIZE..=SIZE))
        });
        assert!(matches!(made, Err(SegmentError::System { size: SIZE, .. })));
        assert!(matches!(opened, Err(SegmentError::System { size: SIZE, .. })));
    });
}

#[test]
fn a_descriptor_with_no_room_is_reported_lost_and_the_next_arrives() {
    in_child(|| {
        let (a, b) = Socket::pair().unwrap();
        let (a, b) = (Socket::from(a), Socket::from(b));
        a.send(b"one", Some(a.as_fd())).unwrap();
        a.send(b"second", Some(a.as_fd())).unwrap();
        let first = under_limit(Resource::RLIMIT_NOFILE, 0, || b.receive(&mut [0; 8]));
        assert!(matches!(first, Ok((3, Attachment::Lost))));
        assert!(matches!(b.receive(&mut [0; 8]), Ok((6, Attachment::Fd(_)))));
    });
}

#[test]
fn sending_to_a_closed_peer_raises_no_signal() {
    in_child(|| {
        // SAFETY: installs no handler. Rust programs ignore the signal, but C programs do not.
        unsafe { signal(Signal::SIGPIPE, SigHandler::SigDfl) }.unwrap();
        let (stream, _) = std::os::unix::net::UnixStream::pair().unwrap();
        let socket = Socket::from(ringbus_ipc::fork::Fd::new(stream));
        for fd in [None, Some(socket.as_fd())] {
            assert_eq!(socket.send(b"x", fd).unwrap_err().raw_os_error(), Some(libc::EPIPE));
        }
    });
}

#[test]
fn unread_descriptors_count_against_the_sender_on_every_socket() {
    in_child(|| {
        // Root is exempt.
        if nix::unistd::geteuid().is_root() {
            nix::unistd::setuid(65534.into()).unwrap();
        }
        let [(stalled, unread), (healthy, _reader)] = [(); 2].map(|()| Socket::pair().unwrap());
        let (stalled, healthy) = (Socket::from(stalled), Socket::from(healthy));
        let (_segment, fd) = Segment::create(4096).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, 16, 16).unwrap();
        let refusal = under_limit(Resource::RLIMIT_NOFILE, 8, || {
            while stalled.send(b"x", Some(fd.as_fd())).is_ok() {}
            healthy.send(b"x", Some(fd.as_fd())).unwrap_err()
        });
        assert_eq!(refusal.kind(), std::io::ErrorKind::QuotaExceeded);
        drop(unread);
        healthy.send(b"x", Some(fd.as_fd())).unwrap();
    });
}

#[test]
fn a_peer_in_many_groups_is_seen_in_all_of_them() {
    let groups: Vec<_> = (1..=100).map(nix::unistd::Gid::from).collect();
    if !nix::unistd::geteuid().is_root() {
        return eprintln!("skipped: setting groups needs root");
    }
    in_child(|| {
        nix::unistd::setgroups(&groups).unwrap();
        let peer = Socket::from(Socket::pair().unwrap().0).peer().unwrap();
        assert_eq!(peer.groups, Vec::from_iter(1..=100));
    });
}
