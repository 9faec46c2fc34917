//! Windows, pauses, quotas and access, from the file to the callers.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::Signal;
use nix::unistd::{Group, User};
use ringbus::{Endpoint, ErrorKind};

use crate::host::{BRIEF, ECHO, Host, LONG, RINGBUS, is_root, signal, stderr, wait_until};

fn reload(host: &Host, more: &str) {
    host.configure(&format!("{ECHO}{more}"));
    host.order(&["reload"]);
}

/// A caller whose link is open.
fn linked(host: &Host) -> Endpoint {
    let endpoint = host.connect();
    endpoint.call_timeout("echo", "", LONG).unwrap();
    endpoint
}

/// How many calls each of `callers` can begin while the server takes none, before an error names
/// `setting`.
fn windows<const N: usize>(host: &Host, setting: &str, callers: [&Endpoint; N]) -> [usize; N] {
    callers.iter().for_each(|caller| _ = caller.call_timeout("echo", "", LONG).unwrap());
    let server = host.pids()[0];
    signal(server, Signal::SIGSTOP);
    wait_until(|| {
        fs::read_to_string(format!("/proc/{server}/task/{server}/stat")).unwrap().contains(") T ")
    });
    let fill = |caller: &Endpoint| std::iter::from_fn(|| caller.try_begin("echo", "").ok()).count();
    let counts = callers.map(fill);
    let blocked = callers[0].call_timeout("echo", "", BRIEF).unwrap_err();
    signal(server, Signal::SIGCONT);
    assert!(blocked.message().contains(&format!("the queue is full (`{setting}` is")), "{blocked}");
    for (caller, count) in callers.into_iter().zip(counts) {
        (0..count).for_each(|_| _ = caller.wait_any_timeout(LONG).unwrap().unwrap().1.unwrap());
    }
    counts
}

#[test]
fn a_reload_changes_the_window_and_the_queue_depth_of_open_links() {
    let host = Host::up(&format!("{ECHO}[limits]\nwindow = 3"));
    let (first, second) = (linked(&host), linked(&host));
    assert_eq!(windows(&host, "window", [&first, &second]), [3, 3]);
    reload(&host, "[services.echo]\nwindow = 40");
    assert_eq!(windows(&host, "window", [&first, &second]), [40, 40]);
    reload(&host, "[services.'*']\nqueue_depth = 10");
    assert_eq!(windows(&host, "queue_depth", [&first, &second]), [5, 5]);
    drop(second);
    wait_until(|| windows(&host, "queue_depth", [&first]) == [10]);
}

#[test]
fn a_reload_changes_the_largest_message_on_open_links() {
    let host = Host::up(ECHO);
    let (endpoint, body) = (linked(&host), vec![7; 2000]);
    for table in ["services.echo", "limits"] {
        reload(&host, &format!("[{table}]\nmax_message = '1KiB'"));
        let error = endpoint.call_timeout("echo", &body, LONG).unwrap_err();
        assert!(error.kind() == ErrorKind::Limit && error.message().contains("max_message"));
        reload(&host, "");
        assert_eq!(endpoint.call_timeout("echo", &body, LONG).unwrap().body(), &body[..]);
    }
}

#[test]
fn a_pause_holds_old_callers_and_new_through_a_restart_and_a_resume_releases_them() {
    let host = Host::up(ECHO);
    let endpoint = linked(&host);
    host.order(&["pause", "echo"]);
    assert_eq!(endpoint.try_begin("echo", "").unwrap_err().kind(), ErrorKind::Full);
    assert_eq!(endpoint.call_timeout("echo", "", BRIEF).unwrap_err().kind(), ErrorKind::TimedOut);
    assert!(host.refusal(&["call", "echo", "--timeout", "1s"], 4).contains("paused"));

    let held = std::thread::spawn(move || endpoint.call_timeout("echo", "held", LONG));
    host.order(&["restart", "app"]);
    let service = host.status().services.remove(0);
    assert!(service.paused && service.instances[0].calls == 0 && !held.is_finished());
    host.order(&["resume", "echo"]);
    assert_eq!(held.join().unwrap().unwrap().body(), b"held");
}

#[test]
fn a_user_at_the_quota_of_links_is_refused_until_one_closes_or_the_quota_is_raised() {
    let host = Host::up(&format!("{ECHO}[limits]\nlinks_per_user = 1"));
    let (first, second, third) = (linked(&host), host.connect(), host.connect());
    assert!(host.refusal(&["call", "echo"], 6).contains("`links_per_user` is 1"));
    assert_eq!(second.call_timeout("echo", "", LONG).unwrap_err().kind(), ErrorKind::Limit);
    drop(first);
    wait_until(|| second.call_timeout("echo", "", LONG).is_ok());

    assert_eq!(third.call_timeout("echo", "", LONG).unwrap_err().kind(), ErrorKind::Limit);
    reload(&host, "[limits]\nlinks_per_user = 2");
    third.call_timeout("echo", "", LONG).unwrap();
}

#[test]
fn a_quota_of_memory_covers_all_of_a_users_endpoints_and_a_reload_reaches_them() {
    let host = Host::up(ECHO);
    let (first, second) = (linked(&host), linked(&host));
    reload(&host, "[limits]\nmemory_per_user = '24MiB'");
    let _held = first.borrow("echo", 15 << 20).unwrap();
    // The supervisor has shared out what is left by the time it answers this.
    first.advertise("sync", |request| request.reply("")).unwrap();
    let error = second.borrow("echo", 15 << 20).unwrap_err();
    assert!(error.kind() == ErrorKind::Limit && error.message().contains("memory_per_user"));
    second.call_timeout("echo", "small ones go on", LONG).unwrap();
    reload(&host, "");
    second.borrow("echo", 15 << 20).unwrap();
}

#[test]
fn users_and_groups_that_the_file_names_get_what_it_gives_them_and_no_more() {
    if !is_root() {
        return;
    }
    let host = Host::up(ECHO);
    // The build's own folder may be closed to other users.
    assert!(Command::new("cp").arg(RINGBUS).arg(host.path("ringbus")).status().unwrap().success());
    let nobody = User::from_name("nobody").unwrap().unwrap();
    let group = Group::from_gid(nobody.gid).unwrap().unwrap().name;
    let codes = || {
        [&["call", "echo"][..], &["post", "news"], &["resume", "echo"]].map(|arguments| {
            let mut command = Command::new(host.path("ringbus"));
            command.args(arguments).env("RINGBUS_DIR", host.path("bus"));
            let output = command.uid(nobody.uid.into()).gid(nobody.gid.into()).output().unwrap();
            assert!(output.status.success() || stderr(&output).contains("see `access."));
            output.status.code().unwrap()
        })
    };
    let rule = |keys: &str| {
        format!("[access]\nconnect = ['nobody']\n[[access.rules]]\nname = '>'\n{keys}")
    };
    assert_eq!(codes(), [6, 6, 6]);
    for (more, expected) in [
        ("[access]\nconnect = ['nobody']".to_owned(), [0, 0, 6]),
        (rule(&format!("call = ['@{group}']\npost = ['daemon']")), [0, 6, 6]),
        (rule("call = []"), [6, 0, 6]),
        (format!("[access]\nadmin = ['@{group}']"), [0, 0, 0]),
    ] {
        reload(&host, &more);
        assert_eq!(codes(), expected, "{more}");
    }
}
