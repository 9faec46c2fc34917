//! Managed servers as processes, whether or not they ever join the bus.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use nix::unistd::User;
use ringbus::status::ServerState;

use crate::host::{Host, RINGBUS, is_alive, is_root, signal, skip, wait_for, wait_until};

const APP: &str = "[servers.app]\ncommand = ['./app']\n";

fn running(settings: &str, script: &str) -> Host {
    let mut host = Host::new(&format!("{APP}{settings}"));
    host.script("app", script);
    host.start();
    host
}

#[test]
fn a_server_gets_its_arguments_variables_and_directory_relative_to_the_file() {
    let mut host = Host::new(
        "[servers.app]\ncommand = ['./app', 'a $b; c']\nenv = { MODE = 'x y' }\ndirectory = 'work'",
    );
    fs::create_dir(host.path("work")).unwrap();
    host.script("app", r#"echo "$1|$MODE|$RINGBUS_SERVER|$RINGBUS_DIR" > seen; exec sleep 600"#);
    host.start_with(host.up_command().current_dir("/"));
    let expected = format!("a $b; c|x y|app|{}\n", host.path("bus").display());
    wait_until(|| host.read("work/seen") == expected);
}

#[test]
fn output_is_logged_under_the_servers_name_and_stays_text() {
    let host = running("", r"printf 'out \033[2J\377\n'; echo err >&2; exec sleep 600");
    let pid = host.pids()[0];
    host.wait_for_log(&format!("app[{pid}]: out \\u{{1b}}[2J\\xff\n"));
    host.wait_for_log(&format!("app[{pid}]: err\n"));
}

#[test]
fn a_server_runs_as_its_user_without_the_supervisors_groups_or_secrets() {
    if !is_root() {
        return;
    }
    let mut host = Host::new(&format!("{APP}user = 'nobody'"));
    host.script("app", r#"echo "$(id -u) $(id -G) $USER [$SECRET]" > /dev/stderr; exec sleep 600"#);
    host.start_with(host.up_command().env("SECRET", "hush"));
    let nobody = User::from_name("nobody").unwrap().unwrap();
    host.wait_for_log(&format!(": {} {} nobody []\n", nobody.uid, nobody.gid));
}

#[test]
fn a_server_that_dies_is_replaced_and_leaves_no_child_behind() {
    let host = running("", "sleep 600 & echo $! >> children; wait");
    let first = host.pids()[0];
    let child = wait_for(|| host.read("children").trim().parse().ok());
    signal(first, Signal::SIGKILL);
    wait_until(|| host.pids() != [first] && !is_alive(child));
    let status = host.server(ServerState::Running);
    assert_eq!((status.restarts, status.reason.unwrap()), (1, "was killed by SIGKILL".into()));
}

#[test]
fn a_crash_loop_is_given_up_with_its_reason_until_an_operator_asks_again() {
    let script = "echo >> starts; test -e mended && exec sleep 600; printf 'no database'; exit 7";
    let host = running("backoff = '1ms'\nmax_restarts = 3", script);
    let reason = host.server(ServerState::Failed).reason.unwrap();
    assert!(reason.contains("status 7 (last output: no database)"), "{reason}");
    assert_eq!(host.read("starts").len(), 4);
    assert!(host.refusal(&["restart", "app"], 1).contains("no database"));
    assert_eq!(host.read("starts").len(), 8);

    fs::write(host.path("mended"), "").unwrap();
    host.order(&["restart", "app"]);
    assert_eq!(host.pids().len(), 1);
}

#[test]
fn a_missing_program_is_named_and_does_not_keep_the_bus_down() {
    let host = Host::up(&format!("{APP}max_restarts = 0"));
    let reason = host.server(ServerState::Failed).reason.unwrap();
    assert!(reason.contains("/app\": No such file"), "{reason}");
}

#[test]
fn a_server_that_ignores_sigterm_is_killed_after_its_time() {
    let mut host = running("drain_timeout = '10ms'", "trap '' TERM; echo deaf; exec sleep 600");
    host.wait_for_log("deaf");
    host.order(&["down"]);
    assert!(host.wait().success() && host.read("log").contains("was killed by SIGKILL"));
}

#[test]
fn a_reload_to_a_broken_command_keeps_the_old_instances() {
    let host = running("instances = 2", "exec sleep 600");
    let pids = host.pids();
    host.configure("[servers.app]\ncommand = ['false']\ninstances = 2");
    assert!(host.refusal(&["reload"], 1).contains("kept its old instances"));
    assert_eq!(host.pids(), pids);
}

#[test]
fn servers_that_never_join_the_bus_outlive_the_supervisor_and_are_adopted_with_their_output() {
    // It prints far more than a pipe would hold, while no supervisor is there to read it.
    let script = "echo >> starts; until test -e go; do sleep 0.02; done; \
                  seq 100000 | sed 's/$/ said/'; echo >> printed; exec sleep 600";
    let mut host = running("instances = 2", script);
    let pids = host.pids();
    host.crash();
    fs::write(host.path("go"), "").unwrap();
    wait_until(|| host.read("printed").len() == 2);

    host.start();
    assert_eq!(host.pids(), pids);
    wait_until(|| host.read("log").matches(" said\n").count() == 200_000);
    assert_eq!(host.read("starts").len(), 2);

    signal(pids[0], Signal::SIGKILL);
    wait_until(|| host.read("starts").len() == 3);
    host.order(&["down"]);
    assert!(host.wait().success() && !is_alive(pids[1]));
    assert!(!host.path("bus/ledger").exists());
}

#[test]
fn supervisors_that_are_killed_while_they_start_servers_neither_double_nor_lose_any() {
    let mut host = Host::new(&format!("{APP}instances = 30"));
    host.script("app", "echo $$ >> starts; exec sleep 600");
    for started in (1..30).step_by(3) {
        let mut supervisor = host.up_command().spawn().unwrap();
        wait_until(|| host.read("starts").lines().count() >= started);
        supervisor.kill().and_then(|()| supervisor.wait()).unwrap();
    }
    host.start();
    let pids = BTreeSet::from_iter(host.pids());
    assert_eq!(pids.len(), 30);
    wait_until(|| pids == host.read("starts").lines().map(|pid| pid.parse().unwrap()).collect());
}

#[test]
fn a_process_that_has_taken_a_dead_servers_number_is_left_alone() {
    let mut host = running("", "exec sleep 600");
    let dead = host.pids()[0];
    host.crash();
    signal(dead, Signal::SIGKILL);
    wait_until(|| !is_alive(dead));
    let mut stranger = Command::new("sleep").arg("600").spawn().unwrap();
    let record = host.read("bus/ledger/1.process");
    let reused = record.replace(&format!("] {dead} "), &format!("] {} ", stranger.id()));
    assert_ne!(reused, record);
    fs::write(host.path("bus/ledger/1.process"), reused).unwrap();

    host.start();
    let pids = host.pids();
    host.order(&["down"]);
    host.wait();
    let spared = stranger.try_wait().unwrap().is_none();
    stranger.kill().and_then(|()| stranger.wait()).unwrap();
    assert!(spared && pids != [stranger.id()]);
}

#[test]
fn a_supervisor_in_another_pid_namespace_does_not_double_a_server_that_it_cannot_see() {
    let unshare = |command: &[&str]| {
        let mut unshare = Command::new("unshare");
        unshare.args(["--pid", "--kill-child"]).args(command);
        unshare
    };
    if !unshare(&["true"]).output().is_ok_and(|output| output.status.success()) {
        return skip("the right to make a PID namespace");
    }
    let mut host = running("", "echo >> starts; exec sleep 600");
    let outsider = host.pids()[0];
    host.crash();
    let mut up = unshare(&[RINGBUS, "up", "--config"]);
    up.arg(host.path("ringbus.toml")).env("RINGBUS_DIR", host.path("bus"));
    host.start_with(up.stderr(fs::File::create(host.path("log")).unwrap()));
    assert_eq!((host.pids(), host.read("starts").len()), (vec![0], 1));

    signal(outsider, Signal::SIGKILL);
    wait_until(|| host.read("starts").len() == 2);
    host.order(&["down"]);
    assert!(host.wait().success());
}
