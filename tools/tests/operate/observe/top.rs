//! `ringbus top` on a pseudo-terminal. What it draws is tested beside its code.

use std::fs::File;
use std::io::{self, Write};
use std::process::Command;

use nix::pty::{Winsize, openpty};
use nix::sys::signal::Signal;
use nix::sys::termios::tcgetattr;

use super::{Running, serve, wait_for_text};
use crate::host::{Host, RINGBUS, signal, stderr};

/// Runs it until `end` has made it leave, with what it draws in the file "screen", and checks that
/// the terminal is then as it was.
fn on_terminal(host: &mut Host, end: impl FnOnce(&mut Host, &mut File, u32)) {
    let pty =
        openpty(&Winsize { ws_row: 24, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
    let (mut keys, before) = (File::from(pty.master), tcgetattr(&pty.slave).unwrap());
    let (mut drawn, mut screen) =
        (keys.try_clone().unwrap(), File::create(host.path("screen")).unwrap());
    std::thread::spawn(move || io::copy(&mut drawn, &mut screen));
    let mut command = Command::new("setsid");
    command
        .args(["--ctty", RINGBUS, "top", "--interval", "50ms"])
        .env("RINGBUS_DIR", host.path("bus"));
    command.stdin(pty.slave.try_clone().unwrap()).stdout(pty.slave.try_clone().unwrap());
    let mut top = Running(command.spawn().unwrap());
    wait_for_text(host, "screen", "CALLS/S");
    assert_ne!(tcgetattr(&keys).unwrap().local_flags, before.local_flags);
    end(host, &mut keys, top.0.id());
    assert!(top.wait().success());
    assert_eq!(tcgetattr(&keys).unwrap().local_flags, before.local_flags);
    // The cursor is shown, and the first screen is back.
    ["\x1b[?25h", "\x1b[?1049l"].iter().for_each(|code| wait_for_text(host, "screen", code));
}

#[test]
fn it_outlives_a_supervisor_and_restores_the_terminal_on_a_key() {
    on_terminal(&mut Host::up(""), |host, keys, _| {
        host.crash();
        wait_for_text(host, "screen", "trying");
        host.start();
        let _work = serve(host, "ZZZZZZ");
        wait_for_text(host, "screen", "ZZZZZZ");
        keys.write_all(b"q").unwrap();
    });
}

#[test]
fn it_restores_the_terminal_on_a_signal() {
    on_terminal(&mut Host::up(""), |_, _, top| signal(top, Signal::SIGTERM));
}

#[test]
fn into_a_pipe_it_prints_one_plain_reading_and_says_why() {
    let host = Host::up("");
    let _work = serve(&host, "work");
    let output = host.run(&["top", "--interval", "50ms"]);
    assert!(output.status.success() && stderr(&output).contains("not a terminal"));
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        text.contains("CALLS/S") && text.contains("  work ") && !text.contains('\x1b'),
        "{text}"
    );
    assert!(host.refusal(&["top", "--interval", "0s"], 2).contains("the least is 50ms"));
}
