//! The supervisor at boot, and under a service manager that the test plays.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::sys::signal::Signal;
use ringbus::status::ServerState;

use crate::host::{ECHO, Host, LONG, is_alive, signal};

struct Manager(UnixDatagram);

impl Manager {
    /// Starts the supervisor of `host`, with `address` as its NOTIFY_SOCKET.
    fn start(host: &mut Host, address: &str) -> Self {
        let socket = match address.strip_prefix('@') {
            Some(name) => UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()),
            None => UnixDatagram::bind(address),
        };
        let socket = socket.unwrap();
        socket.set_read_timeout(Some(LONG)).unwrap();
        host.start_with(host.up_command().env("NOTIFY_SOCKET", address));
        Self(socket)
    }

    fn next(&self) -> String {
        let mut message = [0; 4096];
        let len = self.0.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).into_owned()
    }

    /// The next message that is no report of progress.
    fn next_change(&self) -> String {
        std::iter::repeat_with(|| self.next()).find(|it| !it.contains("STATUS=")).unwrap()
    }
}

#[test]
fn the_service_manager_hears_when_the_servers_are_ready_and_when_the_bus_stops() {
    for prefix in ["", "@"] {
        let mut host = Host::new("[servers.app]\ncommand = ['./app']");
        host.script("app", "echo \"manager=[$NOTIFY_SOCKET]\"; exec sleep 600");
        let address = format!("{prefix}{}", host.path("notify").display());
        let manager = Manager::start(&mut host, &address);
        assert_eq!(manager.next_change(), "READY=1\n");
        let server = host.status().servers.remove(0);
        assert_eq!(server.state, ServerState::Running);
        host.wait_for_log("manager=[]");

        signal(host.pid(), Signal::SIGTERM);
        assert_eq!(manager.next_change(), "STOPPING=1\n");
        assert!(host.wait().success() && !is_alive(server.instances[0].pid));
    }
}

#[test]
fn the_timeout_is_extended_for_as_long_as_a_server_is_starting_or_stopping() {
    let mut host = Host::new(
        "[servers.slow]\ncommand = ['./app']\nprovides = ['echo']\nstart_timeout = '1h'\n\
         drain_timeout = '1h'",
    );
    let script = "await() { until [ -e $1 ]; do sleep 0.02; done; }\n\
                  await start; $RINGBUS serve echo --echo; await stop";
    host.script("app", script);
    let address = host.path("notify").display().to_string();
    let manager = Manager::start(&mut host, &address);
    let extension = "EXTEND_TIMEOUT_USEC=60000000\nSTATUS=Waiting for slow\n";
    assert_eq!([manager.next(), manager.next()], [extension; 2]);
    fs::write(host.path("start"), "").unwrap();
    assert_eq!([manager.next_change(), manager.next()], ["READY=1\n", "STATUS=\n"]);

    signal(host.pid(), Signal::SIGTERM);
    assert_eq!([manager.next(), manager.next()], ["STOPPING=1\n", extension]);
    fs::write(host.path("stop"), "").unwrap();
    assert!(host.wait().success());
}

#[test]
fn the_log_leaves_out_the_time_only_if_it_really_goes_to_the_journal() {
    for (offset, has_time) in [(0, false), (1, true)] {
        let mut host = Host::new("[servers.app]\ncommand = ['./app']");
        host.script("app", "echo \"stream=[$JOURNAL_STREAM]\"; exec sleep 600");
        let mut up = host.up_command();
        let log = fs::metadata(host.path("log")).unwrap();
        host.start_with(up.env("JOURNAL_STREAM", format!("{}:{}", log.dev(), log.ino() + offset)));
        host.wait_for_log("stream=[]");
        assert_eq!(host.read("log").starts_with(|c: char| c.is_ascii_digit()), has_time);
    }
}

#[test]
fn a_metrics_port_that_is_taken_at_the_start_is_retried_while_the_bus_runs() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let host = Host::up(&format!("{ECHO}[metrics]\nlisten = '{address}'"));
    host.wait_for_log(&format!("cannot serve metrics at {address}"));
    host.connect().call_timeout("echo", "", LONG).unwrap();
    host.order(&["reload"]);
    drop(taken);
    host.wait_for_log(&format!("serving metrics at http://{address}/"));
    TcpStream::connect(address).unwrap();
}
