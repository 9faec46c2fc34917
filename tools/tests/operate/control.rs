//! The supervisor itself: its directory, its socket, its file, its signals and its log.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use nix::sys::signal::Signal;
use ringbus::Admin;
use ringbus::status::ServerState;
use ringbus_ipc::layout::VERSION;

use crate::host::{Host, LONG, is_alive, signal, stderr, wait_until};

const SLEEPER: &str = "[servers.app]\ncommand = ['sleep', '600']\n";

#[test]
fn a_second_supervisor_is_refused_and_the_first_goes_on() {
    let host = Host::up(SLEEPER);
    let pids = host.pids();
    let said = host.refusal(&["up"], 2);
    assert!(said.contains("already running") && said.contains(&host.pid().to_string()), "{said}");
    assert_eq!(host.pids(), pids);
}

#[test]
fn a_stale_socket_is_no_obstacle() {
    let mut host = Host::up("");
    host.crash();
    assert!(host.path("bus/socket").exists());
    assert!(host.refusal(&["down"], 3).contains("start one with `ringbus up`"));
    host.start();
    host.order(&["down"]);
    assert!(host.wait().success() && !host.path("bus/socket").exists());
}

#[test]
fn a_file_in_place_of_the_socket_or_a_ledger_that_others_can_write_is_refused() {
    let host = Host::new("");
    fs::create_dir_all(host.path("bus/ledger")).unwrap();
    fs::write(host.path("bus/socket"), "mine").unwrap();
    assert!(host.refusal(&["up"], 6).contains("is not a socket"));
    assert_eq!(host.read("bus/socket"), "mine");

    fs::remove_file(host.path("bus/socket")).unwrap();
    fs::set_permissions(host.path("bus/ledger"), fs::Permissions::from_mode(0o777)).unwrap();
    assert!(host.refusal(&["up"], 6).contains("only this user can write"));
    fs::remove_dir(host.path("bus/ledger")).unwrap();
}

#[test]
fn a_malformed_or_oversized_message_closes_that_connection_and_no_other() {
    let host = Host::up("");
    let mut bystander = Admin::connect(host.path("bus")).unwrap();
    let greeting = |version: u32| [b"ringbus\0".as_slice(), &version.to_le_bytes()].concat();
    let framed =
        |len: u32, body: &[u8]| [&greeting(VERSION), &len.to_le_bytes()[..], body].concat();
    let versions = format!("version {}, and this process version {VERSION}", VERSION + 1);
    for (bytes, reason) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "not ringbus"),
        (greeting(VERSION + 1), &versions),
        (framed(1 << 30, b""), "the most is"),
        (framed(3, b"\xff\xff\xff"), "malformed"),
        (framed(0, b""), "malformed"),
        (framed(1 << 31 | 1, b"\x01"), "a descriptor is missing"),
        (framed(1, b"\x01"), "hello must come first"),
    ] {
        let mut stream = UnixStream::connect(host.path("bus/socket")).unwrap();
        stream.set_read_timeout(Some(LONG)).unwrap();
        stream.write_all(&bytes).unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        let answer = String::from_utf8_lossy(&answer);
        assert!(answer.contains(reason), "{bytes:?} was answered with {answer:?}");
        bystander.status().unwrap();
    }
}

#[test]
fn check_prints_the_settings_and_a_bad_file_starts_nothing() {
    let host = Host::new("[servers.upper]\ncommand = ['./upper']\ninstances = 2");
    let file = host.path("ringbus.toml");
    let file = file.to_str().unwrap();
    let output = host.run(&["check", file]);
    assert!(output.status.success() && stderr(&output).contains("line 2"), "{output:?}");
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(printed.contains("instances = 2\n") && printed.contains("window = 1024\n"));

    host.configure("[limits]\nwindw = 2");
    for arguments in [&["check", file][..], &["up", "--config", file]] {
        assert!(host.refusal(arguments, 2).contains("line 2: unknown key `windw`"));
    }
    assert!(host.refusal(&["check", "/no/such.toml"], 2).contains("/no/such.toml"));
    assert!(!host.path("bus").exists());
}

#[test]
fn the_manual_names_every_key_and_its_examples_are_valid() {
    let manual = include_str!("../../../docs/configuration.md");
    let examples: Vec<_> = manual.split("```toml\n").skip(1).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let host = Host::new(example.split("```").next().unwrap());
        let output = host.command(&["check"]).arg(host.path("ringbus.toml")).output().unwrap();
        // A host need not have the users that an example names.
        assert!(output.status.success() || stderr(&output).contains("this host has no"));
        for line in String::from_utf8(output.stdout).unwrap().lines() {
            if let Some((key, _)) = line.trim_start_matches("# ").split_once(' ') {
                assert!(manual.contains(&format!("| `{key}` |")), "{key} is not in the manual");
            }
        }
    }
}

#[test]
fn a_bad_file_on_reload_changes_nothing_and_sighup_applies_a_good_one() {
    let host = Host::up(SLEEPER);
    let pids = host.pids();
    host.configure(&format!("{SLEEPER}instances = 3\n[limits]\nwindow = 'wide'"));
    assert!(host.refusal(&["reload"], 2).contains("line 5"));
    signal(host.pid(), Signal::SIGHUP);
    wait_until(|| host.read("log").matches("the reload has changed nothing").count() == 2);
    assert_eq!(host.pids(), pids);

    host.configure(&format!("{SLEEPER}instances = 2"));
    signal(host.pid(), Signal::SIGHUP);
    wait_until(|| host.pids().len() == 2);
    assert_eq!(host.pids()[0], pids[0]);
}

#[test]
fn a_blank_file_is_not_reloaded_over_servers_and_an_empty_table_removes_them() {
    let host = Host::up(SLEEPER);
    let pids = host.pids();
    for blank in ["", " \n\n", "\u{feff}", "# The servers of this ho"] {
        host.configure(blank);
        assert!(host.refusal(&["reload"], 2).contains("write the one line [servers]"));
        assert_eq!(host.pids(), pids);
    }
    host.configure("[servers]");
    host.order(&["reload"]);
    assert!(host.status().servers.is_empty());
    host.configure("");
    host.order(&["reload"]);

    host.configure("[queues.q]\npath = 'q.db'");
    host.order(&["reload"]);
    host.configure("");
    host.refusal(&["reload"], 2);
}

#[test]
fn with_no_file_the_bus_works_and_has_nothing_to_reload_or_scale() {
    let mut host = Host::new("");
    host.start_with(host.command(&["up"]).stderr(Stdio::null()));
    assert!(host.refusal(&["reload"], 2).contains("without --config"));
    assert!(host.refusal(&["scale", "app", "2"], 3).contains("no server \"app\""));
    assert!(host.refusal(&["pause", "x"], 3).contains("no instance offers \"x\""));
}

#[test]
fn a_second_interrupt_kills_a_server_that_will_not_leave() {
    let mut host = Host::new("[servers.app]\ncommand = ['./app']\ndrain_timeout = '1h'");
    host.script("app", "trap '' TERM; echo deaf; exec sleep 600");
    host.start();
    host.wait_for_log("deaf");
    signal(host.pid(), Signal::SIGINT);
    let pid = host.server(ServerState::Stopping).instances[0].pid;
    signal(host.pid(), Signal::SIGINT);
    assert!(host.wait().success() && !is_alive(pid));
}

#[test]
fn a_log_that_nothing_reads_does_not_stop_the_bus() {
    let mut host = Host::new("[servers.app]\ncommand = ['./app']");
    host.script("app", "seq 50000; touch printed; exec sleep 600");
    let log = host.start_with(host.up_command().stderr(Stdio::piped())).stderr.take();
    wait_until(|| host.path("printed").exists());
    host.order(&["scale", "app", "0"]);
    drop(log);
    host.order(&["down"]);
    assert!(host.wait().success());
}
