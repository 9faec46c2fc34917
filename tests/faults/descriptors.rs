//! Descriptors that pass a glance: ones whose closing blocks, and segments with hidden holes.

use std::fs::File;
use std::io::{IoSlice, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg, setsockopt, sockopt};
use ringbus::faults::{MockClient, MockLink, tag};
use ringbus_ipc::layout::{MAGIC, VERSION};
use ringbus_ipc::socket::Socket;

use crate::rig::*;
use crate::support::*;

/// A socket whose last close blocks for an hour, or until the listener that comes with it goes.
fn lingering() -> (TcpStream, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    setsockopt(&listener, sockopt::RcvBuf, &4096).unwrap();
    let mut stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    stream.set_nonblocking(true).unwrap();
    while stream.write(&[0; 1 << 16]).is_ok() {}
    let linger = nix::libc::linger { l_onoff: 1, l_linger: 3600 };
    setsockopt(&stream, sockopt::Linger, &linger).unwrap();
    (stream, listener)
}

fn send(socket: &Socket, bytes: &[u8], fds: &[BorrowedFd<'_>]) {
    let fds: Vec<_> = fds.iter().map(AsRawFd::as_raw_fd).collect();
    let (socket, rights) = (socket.as_fd().as_raw_fd(), [ControlMessage::ScmRights(&fds)]);
    sendmsg::<()>(socket, &[IoSlice::new(bytes)], &rights, MsgFlags::empty(), None).unwrap();
}

/// Neither a packet of a link's nor a message to the supervisor, and enough for both to say so.
const NONSENSE: &[u8] = &[255, 255, 255, 127, 255];

/// Ways to leave the other side with the last copy of a descriptor.
const DELIVERIES: &[fn(&Socket, BorrowedFd<'_>)] = &[
    |socket, fd| send(socket, NONSENSE, &[fd]),
    |socket, fd| {
        let filler = File::open("/dev/null").unwrap();
        send(socket, NONSENSE, &[filler.as_fd(), filler.as_fd(), filler.as_fd(), fd]);
    },
    // Unread when the socket is closed.
    |socket, fd| {
        send(socket, NONSENSE, &[File::open("/dev/null").unwrap().as_fd()]);
        send(socket, NONSENSE, &[fd]);
    },
    // The same, behind what reads like the end.
    |socket, fd| {
        (0..3).for_each(|_| _ = socket.send(&[], None).unwrap());
        send(socket, NONSENSE, &[fd]);
    },
    // Unread in another socket.
    |socket, fd| {
        let (near, far) = Socket::pair().unwrap();
        send(&Socket::from(near), NONSENSE, &[fd]);
        send(socket, NONSENSE, &[far.as_fd()]);
    },
];

/// The mock is a process of its own: a child that another test had just forked could otherwise
/// be left with the last copy.
#[test]
fn a_descriptor_whose_closing_blocks_stalls_neither_a_server_nor_the_supervisor() {
    let supervisor = unconnected(supervise);
    let server = server(echo);
    let mock = unconnected(|| {
        let mut listeners = Vec::new();
        for deliver in DELIVERIES {
            let mut client = MockClient::join(&ringbus::default_directory());
            let (mut link, _) = client.open("echo");
            link.peer();
            for socket in [link.socket(), client.socket()] {
                say("ready");
                hear();
                let (stream, listener) = lingering();
                deliver(socket, stream.as_fd());
                drop(stream);
                listeners.push(listener);
                say("sent");
                until(|| socket.has_hung_up());
                say("closed");
            }
        }
        hear();
        Ok(())
    });
    let bus = empty_bus();
    let (supervisor, server) = (bus.start(&supervisor), bus.start(&server));
    let regular = bus.connect();
    echoes(&regular);
    let before = [&server, &supervisor].map(|victim| Holdings::of(victim.pid()));
    let mut mock = bus.spawn(&mock, "");
    for victim in DELIVERIES.iter().flat_map(|_| [&server, &supervisor]) {
        mock.expect("ready");
        // So that the victim's copy is the last.
        victim.pause();
        mock.tell("send");
        mock.expect("sent");
        victim.resume();
        mock.expect("closed");
        echoes(&bus.connect());
    }
    _ = before.map(Holdings::come_back);
}

#[test]
fn a_strangers_segment_whose_holes_are_hidden_by_pages_past_its_end_is_refused() {
    const SIZE: i64 = 4 << 20;
    fn share(link: &MockLink, slab: u32, allocated_from: i64) {
        let mut file = File::from(memfd_create(c"mock", MFdFlags::MFD_ALLOW_SEALING).unwrap());
        file.write_all(&(u64::from(VERSION) << 32 | u64::from(MAGIC)).to_ne_bytes()).unwrap();
        file.set_len(SIZE as u64).unwrap();
        fallocate(&file, FallocateFlags::FALLOC_FL_KEEP_SIZE, allocated_from, SIZE).unwrap();
        let fixed = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(fixed | SealFlag::F_SEAL_FUTURE_WRITE)).unwrap();
        std::os::unix::fs::fchown(&file, Some(60_030), None).unwrap();
        link.packet(tag::SLAB, slab, Some(file.as_fd()));
    }
    let server = server(echo);
    if !is_root_or_skips() {
        return;
    }
    let bus = Bus::new();
    let _server = bus.start(&server);
    for (allocated_from, why) in [(0, "unknown slab"), (SIZE, "with holes")] {
        let mut client = MockClient::join(bus.path());
        let (mut link, _) = client.open("echo");
        link.greet();
        share(&link, 1, allocated_from);
        // What closes the link if the segment is accepted.
        link.packet(tag::FORGET, 2, None);
        mentions(link.refusal(), why);
    }
    echoes(&bus.connect());
}
