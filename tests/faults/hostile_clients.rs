//! A mock on the supervisor's socket, and a supervisor of another version.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};

use ringbus::ErrorKind;
use ringbus::faults::MockClient;
use ringbus_ipc::fork::Fd;
use ringbus_ipc::layout::VERSION;
use ringbus_ipc::segment::Segment;

use crate::rig::*;
use crate::support::*;

fn greeting(version: u32) -> Vec<u8> {
    [&b"ringbus\0"[..], &version.to_le_bytes()].concat()
}

/// Checks that the supervisor introduces newcomers while what `attack` returns is still open, and
/// that it keeps nothing afterwards.
fn against_the_supervisor<T>(attack: impl FnOnce(&Bus) -> T) {
    let supervisor = unconnected(supervise);
    let server = server(echo);
    let bus = empty_bus();
    let (supervisor, _server) = (bus.start(&supervisor), bus.start(&server));
    until_asleep(&supervisor);
    let before = Holdings::of(supervisor.pid());
    let open = attack(&bus);
    echoes(&bus.connect());
    assert!(Holdings::of(supervisor.pid()).private_kib < before.private_kib + 8192);
    drop(open);
    before.come_back();
}

fn dial(bus: &Bus, bytes: &[u8]) -> UnixStream {
    let mut stream = UnixStream::connect(bus.path().join("socket")).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

/// All that the supervisor says before it closes the connection.
fn last_words(mut stream: UnixStream) -> String {
    let mut said = Vec::new();
    // Closing with input unread shows as a reset, after the data.
    _ = stream.read_to_end(&mut said);
    String::from_utf8_lossy(&said).into()
}

#[test]
fn a_client_that_breaks_the_protocol_is_told_why_and_closed() {
    against_the_supervisor(|bus| {
        mentions(last_words(dial(bus, b"GET / HTTP/1.1\r\n")), "not ringbus");
        let counters_before_hello = [greeting(VERSION), vec![1, 0, 0, 0, 1]].concat();
        mentions(last_words(dial(bus, &counters_before_hello)), "hello must come first");
        type Misdeed = (&'static str, fn(&mut MockClient));
        let misdeeds: &[Misdeed] = &[
            ("and the most is", |mock| _ = mock.socket().send(&[255, 255, 255, 127], None)),
            ("malformed", |mock| _ = mock.socket().send(&[1, 0, 0, 0, 200], None)),
            ("descriptor is missing", |mock| _ = mock.socket().send(&[1, 0, 0, 128, 1], None)),
            ("no message accounts for", |mock| {
                let pipe = std::io::pipe().unwrap().0;
                (0..3).for_each(|_| _ = mock.socket().send(&[9], Some(pipe.as_fd())));
            }),
            ("not a sealed segment", |mock| {
                mock.send_counters(Fd::new(std::io::pipe().unwrap().0))
            }),
            ("not granted", |mock| mock.send_counters(Segment::create(128).unwrap().1)),
            ("too many counter pages", |mock| {
                (0..50).for_each(|_| mock.send_counters(Segment::create(4096).unwrap().1));
            }),
        ];
        for (why, misdeed) in misdeeds {
            let mut mock = MockClient::join(bus.path());
            misdeed(&mut mock);
            mentions(mock.refusal(), why);
        }
    });
}

#[test]
fn clients_that_say_nothing_or_half_a_message_hold_up_no_one_and_are_closed_in_time() {
    against_the_supervisor(|bus| {
        let half = [greeting(VERSION), vec![100, 0, 0, 0, 0, 0]].concat();
        let mutes = [&[][..], b"ring", &half].map(|bytes| dial(bus, bytes));
        let member = MockClient::join(bus.path());
        member.socket().send(&[100, 0, 0, 0, 3], None).unwrap();
        echoes(&bus.connect());
        mutes.into_iter().for_each(|mute| mentions(last_words(mute), "never said hello"));
        member
    });
}

#[test]
fn a_client_that_asks_and_never_reads_is_left_unread() {
    against_the_supervisor(|bus| {
        let (mut mock, mut admin, mut refusals) = (MockClient::join(bus.path()), bus.admin(), 0);
        // Each status takes the supervisor round its loop, and it reads the mock each time it may.
        for asked in 0.. {
            assert!(asked < 2_000_000, "it is still being read");
            refusals =
                if mock.ask("echo") { 0 } else { admin.status().map(|_| refusals + 1).unwrap() };
            if refusals == 100 {
                break;
            }
        }
        mock
    });
}

#[test]
fn counters_and_messages_of_noise_do_the_supervisor_no_harm() {
    against_the_supervisor(|bus| {
        let mut admin = bus.admin();
        for seed in 0..500 {
            let (mut mock, mut random) =
                (MockClient::join(bus.path()), fastrand::Rng::with_seed(seed));
            let (counter_page, fd) = Segment::create(4096).unwrap();
            for offset in (128..4096).step_by(8) {
                let word = match (offset % 64, random.u8(..4)) {
                    (0, _) => random.u64(1..6) | 1 << 8,
                    (_, 0) => u64::MAX,
                    (_, 1) => random.u64(..),
                    _ => random.u64(..4),
                };
                counter_page.word(offset).store(word, std::sync::atomic::Ordering::Relaxed);
            }
            mock.send_counters(fd);
            mock.advertise("mock");
            admin.status().unwrap();
            // Any kind of message but an order, which this user would be allowed to give.
            let kind = [1, 2, 3, 4, 5, 6, 7, 8, 10, 11][random.usize(..10)];
            let len = random.u8(..4);
            let noise = (0..len).map(|_| random.u8(..6));
            let message: Vec<_> = [len + 1, 0, 0, 0, kind].into_iter().chain(noise).collect();
            mock.socket().send(&message, None).unwrap();
        }
    });
}

#[test]
fn two_versions_that_meet_are_refused_at_once_naming_both() {
    let both = format!("version {}, and this process version {VERSION}", VERSION + 1);
    against_the_supervisor(|bus| {
        mentions(last_words(dial(bus, &greeting(VERSION + 1))), &both);

        let elsewhere = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(elsewhere.path().join("socket")).unwrap();
        let newer = std::thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            stream.write_all(&greeting(VERSION + 1)).unwrap();
            last_words(stream)
        });
        let connected = bus.builder().directory(elsewhere.path()).connect();
        mentions(fails(connected, ErrorKind::Protocol), &both);
        newer.join().unwrap();
    });
}
