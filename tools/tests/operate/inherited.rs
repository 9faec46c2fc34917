//! Commands that are started in an odd state, and the state that their children get.

use std::fs;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use ringbus::status::ServerState;

use crate::host::{ECHO, Host, LONG, RINGBUS, Running, run_with, signal, stderr, wait_until};
use crate::observe::wait_for_text;

const SLEEPER: &str = "[servers.app]\ncommand = ['sleep', '600']\n";
const NO_SIGNALS: &str = "0000000000000000";

/// The command with every signal ignored and blocked, a low descriptor limit, a strict umask, a
/// stray descriptor and no standard input. Its diagnostics go to the file "log".
fn disturbed(host: &Host, arguments: &[&str]) -> Command {
    let script = r#"ulimit -Sn 200; umask 077
        exec env --ignore-signal --block-signal "$@" <&- 2>>log 7<ringbus.toml"#;
    let mut command = Command::new("sh");
    command.args(["-c", script, "sh", RINGBUS]).args(arguments);
    command.current_dir(host.path("")).env("RINGBUS_DIR", host.path("bus"));
    command
}

fn up_disturbed(config: &str) -> Host {
    let mut host = Host::new(config);
    host.start_with(&mut disturbed(&host, &["up", "--config", "ringbus.toml"]));
    host
}

/// The words after `name` in a table from /proc.
fn row<'a>(table: &'a str, name: &str) -> Vec<&'a str> {
    table.lines().find_map(|line| line.strip_prefix(name)).unwrap().split_whitespace().collect()
}

fn state_of(pid: u32) -> String {
    let read = |name| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap();
    read("status") + &read("limits")
}

#[test]
fn a_managed_server_starts_from_a_clean_state_whatever_the_supervisor_inherited() {
    let host = up_disturbed(SLEEPER);
    let pid = host.pids()[0];
    let state = state_of(pid);
    assert_eq!([row(&state, "SigIgn:"), row(&state, "SigBlk:")], [[NO_SIGNALS]; 2]);
    assert_eq!((row(&state, "Umask:")[0], row(&state, "Max open files")[0]), ("0022", "200"));
    wait_until(|| fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() == 3);
    host.wait_for_log("do not inherit this process's umask of 077");

    let own = state_of(host.pid());
    assert_eq!(row(&own, "Max open files")[0], row(&own, "Max open files")[1]);
}

#[test]
fn the_file_sets_a_servers_descriptor_limit_and_umask_and_a_reload_applies_them() {
    let host = Host::up(SLEEPER);
    host.configure(&format!("{SLEEPER}open_files = 321\numask = '027'"));
    host.order(&["reload"]);
    let state = state_of(host.pids()[0]);
    assert_eq!((row(&state, "Umask:")[0], row(&state, "Max open files")[0]), ("0027", "321"));

    // The kernel allows nobody this many.
    host.configure(&format!("{SLEEPER}open_files = 1073741824"));
    let most: u64 = fs::read_to_string("/proc/sys/fs/nr_open").unwrap().trim().parse().unwrap();
    if most < 1 << 30 {
        assert!(host.refusal(&["reload"], 1).contains("lower `open_files`"));
    }
}

#[test]
fn a_supervisor_that_inherits_ignored_and_blocked_signals_sees_exits_and_obeys_signals() {
    let mut host = up_disturbed(
        "[servers.a]\ncommand = ['sh', '-c', 'exit 7']\nmax_restarts = 0\n\
         [servers.b]\ncommand = ['./absent']\nmax_restarts = 0",
    );
    assert!(host.server(ServerState::Failed).reason.unwrap().contains("exited with status 7"));
    signal(host.pid(), Signal::SIGHUP);
    host.wait_for_log("the configuration is reloaded");
    signal(host.pid(), Signal::SIGTERM);
    assert!(host.wait().success());
}

#[test]
fn serve_and_its_children_do_not_depend_on_what_it_inherited() {
    let host = Host::up("");
    let arguments = ["serve", "work", "--", "cat", "/proc/self/status", "/proc/self/limits"];
    let mut server = Running(disturbed(&host, &arguments).spawn().unwrap());
    wait_for_text(&host, "log", "serving \"work\"");
    let output = run_with(host.command(&["call", "work"]), b"");
    assert!(output.status.success(), "{}", stderr(&output));
    let state = String::from_utf8(output.stdout).unwrap();
    assert_eq!([row(&state, "SigIgn:"), row(&state, "SigBlk:")], [[NO_SIGNALS]; 2]);
    assert_eq!(row(&state, "Max open files")[0], "200");
    assert!(server.end(Signal::SIGTERM).success());
}

#[test]
fn standard_streams_that_were_left_non_blocking_are_waited_for() {
    let host = Host::up(ECHO);
    host.pids();
    let (mut near, far) = UnixStream::pair().unwrap();
    far.set_nonblocking(true).unwrap();
    near.set_read_timeout(Some(LONG)).unwrap();
    let stream = || Stdio::from(OwnedFd::from(far.try_clone().unwrap()));
    let mut caller =
        Running(host.command(&["call", "echo"]).stdin(stream()).stdout(stream()).spawn().unwrap());
    drop(far);
    // Far more than the socket holds, in each direction.
    let (body, mut reply) = (vec![b'x'; 8 << 20], Vec::new());
    near.write_all(&body).unwrap();
    near.shutdown(std::net::Shutdown::Write).unwrap();
    near.read_to_end(&mut reply).unwrap();
    assert!(caller.wait().success() && reply == body);
}

#[test]
fn a_bus_works_in_a_deep_directory_which_every_user_can_reach_whatever_the_umask() {
    let host = Host::new(ECHO);
    let bus = host.path(&"d".repeat(130)).join("bus");
    let at_bus = |mut command: Command| {
        command.env("RINGBUS_DIR", &bus);
        command
    };
    assert_eq!(at_bus(host.command(&["status"])).output().unwrap().status.code(), Some(3));
    // The helpers of `Host` find the bus through this link, whose own path is short.
    std::os::unix::fs::symlink(&bus, host.path("bus")).unwrap();
    let mut host = host;
    host.start_with(&mut at_bus(disturbed(&host, &["up", "--config", "ringbus.toml"])));
    let output = run_with(at_bus(host.command(&["call", "echo", "--wait", "60s"])), b"deep");
    assert_eq!(output.stdout, b"deep", "{}", stderr(&output));
    for folder in bus.ancestors().take(2) {
        assert_eq!(fs::metadata(folder).unwrap().mode() & 0o777, 0o755);
    }
    assert!(at_bus(host.command(&["down"])).status().unwrap().success());
    assert!(host.wait().success() && !bus.join("socket").exists());
}
