//! The coordinator's file.

use std::fs;

use nix::sys::signal::Signal;
use ringbus::status::ServerState;

use super::*;

/// Has a decision in the log that the store "b" cannot carry out yet.
fn with_decision() -> Rig {
    let rig = Rig::with(&format!("{COORDINATOR}max_restarts = 0\n"));
    rig.b.set("down");
    rig.write_both().commit().unwrap();
    rig
}

/// Checks that a coordinator refuses the log, says `why`, and changes nothing.
#[track_caller]
fn refuses(host: &Host, why: &str) {
    let files = || {
        ["", "-wal", "-mark"].map(|it| fs::read(host.path(&format!("transactions.db{it}"))).ok())
    };
    let (before, path) = (files(), format!("--path={}", host.path("transactions.db").display()));
    let said = host
        .refusal(&["transactions", "serve", "--max-open=1", "--recovery-interval=1s", &path], 2);
    assert!(said.contains(why), "{said}");
    assert!(files() == before, "the log was changed");
}

#[test]
fn a_log_of_version_1_opens_with_all_that_it_holds() {
    let mut host = Host::new(COORDINATOR);
    fs::write(host.path("transactions.db"), include_bytes!("version-1.db")).unwrap();
    host.start();
    let listed: Value =
        serde_json::from_slice(&host.run(&["transactions", "--json"]).stdout).unwrap();
    let summary = |it: &Value| format!("{} {}", it["state"], it["branches"]).replace('"', "");
    let summaries: Vec<_> = listed.as_array().unwrap().iter().map(summary).collect();
    assert_eq!(
        summaries,
        [
            "heuristic [{resource:a,state:heuristically rolled back},{resource:b,state:awaiting recovery}]",
            "committing [{resource:a,state:awaiting recovery},{resource:b,state:awaiting recovery}]",
        ]
    );
    // Its decision still holds for a branch that is found now.
    let (id, b) = (listed[1]["id"].as_str().unwrap(), Folder::new(host.path("b")));
    fs::write(b.0.join(format!("ringbus-{id}-1.prepared")), "line\n").unwrap();
    let _server = serve(&host, "b");
    wait_until(|| b.lines() == ["line"]);
}

#[test]
fn a_damaged_foreign_or_newer_log_is_refused_and_left_as_it_is() {
    let (host, sound) = (Host::new(""), include_bytes!("version-1.db"));
    let changed = |at: usize, byte: u8| [&sound[..at], &[byte], &sound[at + 1..]].concat();
    let decision = sound.windows(14).position(|it| it == b"\"commits\":true").unwrap();
    for (bytes, why) in [
        (b"a shopping list".to_vec(), "is not a ringbus transaction log"),
        (include_bytes!("../queues/version-1.db").to_vec(), "is not a ringbus transaction log"),
        (changed(63, 2), "has schema version 2"),
        (changed(decision - 4, b'x'), "fails its checksum"),
        (sound[..sound.len() - 4096].to_vec(), "is damaged"),
    ] {
        fs::write(host.path("transactions.db"), bytes).unwrap();
        refuses(&host, why);
    }
}

#[test]
fn a_log_that_has_lost_a_decision_is_refused() {
    let rig = with_decision();
    refuses(&rig.host, "in use by another process");
    signal(rig.host.pids()[0], Signal::SIGKILL);
    rig.host.server(ServerState::Failed);
    let wal = fs::read(rig.host.path("transactions.db-wal")).unwrap();
    fs::write(rig.host.path("transactions.db-wal"), &wal[..wal.len() - 100]).unwrap();
    refuses(&rig.host, "says that 1 was acknowledged");

    fs::write(rig.host.path("transactions.db-wal"), wal).unwrap();
    rig.b.clear("down");
    rig.host.order(&["restart", "ringbus.transactions"]);
    assert_eq!(rig.settled(), [["line"], ["line"]]);
}

#[test]
fn the_branches_of_a_lost_log_wait_for_an_operator() {
    let rig = with_decision();
    let id = rig.b.prepared()[0].transaction.to_string();
    signal(rig.host.pids()[0], Signal::SIGKILL);
    rig.host.server(ServerState::Failed);
    let remove = |it| fs::remove_file(rig.host.path(&format!("transactions.db{it}"))).unwrap();
    ["", "-wal"].into_iter().for_each(remove);
    refuses(&rig.host, "is missing");
    remove("-mark");
    rig.host.order(&["restart", "ringbus.transactions"]);
    let listed = wait_for(|| rig.listed().pop());
    assert_eq!((listed["id"].as_str(), listed["state"].as_str()), (Some(&*id), Some("foreign")));

    rig.host.order(&["transactions", "commit", &id]);
    assert!(rig.host.refusal(&["transactions", "rollback", &id], 2).contains("the other way"));
    rig.b.clear("down");
    assert_eq!(rig.settled(), [["line"], ["line"]]);
}
