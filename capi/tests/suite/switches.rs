//! XA switches: a scripted one for each result that a switch can give, and Berkeley DB's.

use std::fs;
use std::process::Command;

use ringbus_transactions::{Transaction, crash};

use crate::host::{LONG, skip, wait_until};
use crate::kit::{Bus, CAPI, Process, run};
use crate::ledgers::coordinated;

const BOTH: [&str; 5] = ["commit", "A", "put a", "B", "put b"];

fn pair(manager: &str) -> Option<(Bus, [Process; 2])> {
    let bus = coordinated("")?;
    let servers = ["A", "B"].map(|name| bus.ledger(manager, name));
    Some((bus, servers))
}

/// Has the next calls of an entry of A's switch give these results.
fn script(bus: &Bus, entry: &str, results: &[i32]) {
    for (step, result) in results.iter().enumerate() {
        fs::write(bus.host.path(&format!("A/script.{entry}.{step}")), result.to_string()).unwrap();
    }
}

/// The calls on branches that A's switch has had since this was last asked.
fn calls(bus: &Bus) -> String {
    let mut calls = bus.stored("A/calls");
    fs::remove_file(bus.host.path("A/calls")).unwrap();
    calls.retain(|call| call != "open" && call != "close");
    calls.join(" ")
}

#[test]
fn a_switch_gets_the_calls_of_one_phase_two_phases_and_a_rollback() {
    let Some((bus, _servers)) = pair("MOCK") else { return };
    assert_eq!(bus.transfer(&["commit", "A", "put 1", "A", "has 1"]), ",y,0/0");
    assert_eq!(calls(&bus), "start end start/join end commit/one");
    assert_eq!(bus.transfer(&BOTH), ",,0/0");
    assert_eq!(calls(&bus), "start end prepare commit");
    assert_eq!(bus.transfer(&["rollback", "A", "put 2"]), ",0/0");
    assert_eq!(calls(&bus), "start end rollback");
    script(&bus, "prepare", &[3]);
    assert_eq!(bus.transfer(&["commit", "A", "has 2", "B", "put c"]), "n,,0/0");
    assert_eq!(calls(&bus), "start end prepare");
    assert_eq!([bus.stored("A/committed"), bus.stored("B/committed")], [["1", "a"], ["b", "c"]]);
}

#[test]
fn work_after_a_branch_could_not_be_resumed_does_not_commit_by_itself() {
    let Some((bus, _servers)) = pair("MOCK") else { return };
    script(&bus, "start", &[0, -4]);
    let said = bus.transfer(&["commit", "A", "put 1 suspend resume put 2"]);
    assert_eq!(said, ",-2/1");
    assert_eq!(calls(&bus), "start end start/join start end rollback rollback");
    assert!(bus.stored("A/committed").is_empty() && is_settled(&bus, "A"));
}

#[test]
fn a_switch_that_registers_has_a_branch_only_when_it_has_work() {
    let Some((bus, _servers)) = pair("DYNAMIC") else { return };
    assert_eq!(
        bus.transfer(&["commit", "A", "put 1", "A", "level", "A", "has 1", "B", "level"]),
        ",1,y,1,0/0"
    );
    assert_eq!(calls(&bus), "register end register/join end commit/one");
}

fn listing(bus: &Bus) -> String {
    run(&mut bus.host.command(&["transactions", "--json"]))
}

/// Whether a mock's store has no branch in any state.
fn is_settled(bus: &Bus, store: &str) -> bool {
    let mut files = fs::read_dir(bus.host.path(store)).unwrap();
    !files.any(|file| file.unwrap().file_name().to_string_lossy().contains("ringbus-"))
}

#[test]
fn each_result_of_a_switch_leads_to_the_right_end() {
    let Some((bus, _servers)) = pair("MOCK") else { return };
    let (done, rolled_back, mixed, hazard) = ("0/0", "-2/1", "-3/21", "-4/20");
    let cases: [(_, &[i32], _, &[bool]); _] = [
        // The entry, its results, the verdict, and whether each store that is called commits.
        ("start", &[-3], rolled_back, &[false, false]),
        ("start", &[-7], done, &[true, true]),
        ("end", &[102], rolled_back, &[false, false]),
        ("end", &[-7], rolled_back, &[false]),
        ("prepare", &[103], rolled_back, &[false, false]),
        ("prepare", &[-7], rolled_back, &[false, false]),
        ("commit", &[4, 4], done, &[true, true]),
        ("commit", &[4; 9], done, &[true, true]),
        ("commit", &[-7, -7], done, &[true, true]),
        ("commit", &[-3], done, &[true, true]),
        ("commit", &[7], done, &[true, true]),
        ("commit", &[6], mixed, &[false, true]),
        ("commit", &[5], mixed, &[false, true]),
        ("commit", &[8], hazard, &[false, true]),
        ("commit", &[100], rolled_back, &[false]),
        ("commit", &[-7], hazard, &[false]),
        ("commit", &[7], done, &[true]),
        ("commit", &[6], rolled_back, &[false]),
        ("commit", &[5], mixed, &[false]),
    ];
    for (number, (entry, results, verdict, commits)) in cases.into_iter().enumerate() {
        script(&bus, entry, results);
        let (key, case) = (number.to_string(), format!("{entry} {results:?}"));
        let put = format!("put {key}");
        let said = bus.transfer(&["commit", "A", &put, "B", &put][..1 + 2 * commits.len()]);
        assert_eq!(said.rsplit(',').next(), Some(verdict), "{case}");
        for (store, &commits) in ["A", "B"].iter().zip(commits) {
            wait_until(|| is_settled(&bus, store));
            assert_eq!(bus.stored(&format!("{store}/committed")).contains(&key), commits, "{case}");
        }
    }
    // The three that went against a decision, and the one that did so in one phase.
    let is_heuristic = |it: &&serde_json::Value| it["state"] == "heuristic";
    let listed: serde_json::Value = serde_json::from_str(&listing(&bus)).unwrap();
    let all = listed.as_array().unwrap();
    assert_eq!(all.iter().filter(is_heuristic).count(), 4, "{listed}");
}

#[test]
fn a_scan_finds_more_branches_than_one_call_lists() {
    let Some((bus, _servers)) = pair("MOCK") else { return };
    let ids: Vec<_> = (1..=70).map(|number| format!("{number:032x}")).collect();
    for id in &ids {
        fs::write(bus.host.path(&format!("A/prepared.ringbus-{id}-0")), "").unwrap();
    }
    wait_until(|| {
        let listed = listing(&bus);
        ids.iter().all(|id| listed.contains(id))
    });
}

#[test]
fn the_open_string_is_in_no_message_and_its_password_is_no_part_of_the_identity() {
    let Some(bus) = coordinated("") else { return };
    let (client, file) = (bus.host.connect(), bus.host.path("opening"));
    let command = |open: &str| {
        fs::write(&file, format!("\u{feff}MOCK:{open}\r\nMOCK:farewell\r\n")).unwrap();
        let mut server = bus.ledger_command("MOCK", "A");
        server.env_remove("RINGBUS_OPENINFO").env("RINGBUS_OPENINFO_FILE", &file);
        server
    };
    let identity = |open: &str| {
        let server = bus.spawn(&mut command(open));
        client.wait_for_service("A", LONG).unwrap();
        let transaction = Transaction::begin(&client, LONG).unwrap();
        client.call("A", "put 1").unwrap();
        let listed = listing(&bus);
        transaction.rollback();
        server.stop();
        wait_until(|| !client.is_offered("A").unwrap());
        listed[listed.find("MOCK:").unwrap()..][..21].to_owned()
    };
    let first = identity("A password='a \\' secret' db://me:secret@host Acc=P/me/secret+DB=1");
    assert_eq!(first, identity("A password=new db://me:new@host Acc=P/me/new+DB=1"));
    assert_ne!(first, identity("A password=new db://me:new@other Acc=P/me/new+DB=1"));
    assert_eq!(bus.stored("A/close-strings")[0], "farewell");

    script(&bus, "open", &[-3; 3]);
    let said = bus.spawn(&mut command("A password=secret")).exits(1);
    assert!(said.contains("xa_open of MOCK gave XAER_RMERR") && !said.contains("secret"), "{said}");
}

/// Has A's server die at `point` of a commit, and gives what the client has printed.
fn crash_in_commit(bus: &Bus, mut server: Command, point: &str) -> String {
    let mut server = bus.spawn(server.env(crash::VARIABLE, point));
    bus.wait_for("A");
    let put = format!("put {point}");
    let said = bus.transfer(&["commit", "A", &put, "B", &put]);
    wait_until(|| !server.is_running());
    said
}

/// Where a participant can die with its branch prepared, and what becomes of the commit.
const CRASHES: [(&str, &str); 2] = [("Prepared", ",,-2/1"), ("Ordered", ",,0/0")];

#[test]
#[cfg_attr(not(debug_assertions), ignore = "it needs crash points")]
fn a_tms_settles_what_a_dead_server_has_prepared() {
    let Some(bus) = coordinated("") else { return };
    let (_other, tms) = (bus.ledger("MOCK", "B"), bus.host.path("TMS"));
    let mut tool = bus.kit.tool("buildtms");
    tool.env("TUXDIR", format!("{CAPI}/tests/c/stores"));
    run(tool.args(["-r", "MOCK", "-f", "-I.", "-o"]).arg(&tms));
    for (point, said) in CRASHES {
        assert_eq!(crash_in_commit(&bus, bus.ledger_command("MOCK", "A"), point), said);
        assert!(!is_settled(&bus, "A"));
        let tms = bus.spawn(bus.command(&tms, &[]).env("RINGBUS_OPENINFO", "A"));
        wait_until(|| is_settled(&bus, "A") && !listing(&bus).contains("MOCK:"));
        tms.stop();
    }
    assert_eq!([bus.stored("A/committed"), bus.stored("B/committed")], [["Ordered"]; 2]);
}

fn with_berkeley_db() -> Option<Bus> {
    let bus = coordinated("")?;
    let probe = ["-E", "-include", "db.h", "-xc", "/dev/null"];
    let is_installed = Command::new("cc").args(probe).output().unwrap().status.success();
    if !is_installed {
        skip("libdb5.3-dev");
    }
    is_installed.then_some(bus)
}

/// Berkeley DB's own switch, and the installed one that wraps it.
const PLAIN: &str = "UNREPAIRED-DB";
const REPAIRED: &str = "BERKELEY-DB";

fn berkeley(bus: &Bus, manager: &str, name: &str) -> Command {
    let mut command = bus.ledger_command(manager, name);
    // It writes pages and log records with bytes that it has not set.
    command.env("VALGRIND_OPTS", "--undef-value-errors=no");
    command
}

fn start_berkeley(bus: &Bus, manager: &str, name: &str) -> Process {
    let server = bus.spawn(&mut berkeley(bus, manager, name));
    bus.wait_for(name);
    server
}

#[test]
fn berkeley_db_commits_and_rolls_back_across_two_servers() {
    let Some(bus) = with_berkeley_db() else { return };
    let [first, _second] = ["A", "B"].map(|name| start_berkeley(&bus, PLAIN, name));
    assert_eq!(bus.transfer(&["commit", "A", "put 1", "B", "put 1", "A", "has 1"]), ",,y,0/0");
    assert_eq!(bus.transfer(&["rollback", "A", "put 2", "B", "put 2"]), ",,0/0");
    assert_eq!(bus.transfer(&["commit", "A", "put 3", "B", "put 3 fail"]), ",11,-2/1");
    assert_eq!(bus.transfer(&["commit", "A", "put 4"]), ",0/0");
    let all = "has 1 has 2 has 3 has 4";
    assert_eq!(bus.transfer(&["commit", "A", all, "B", all]), "ynny,ynnn,0/0");

    // A process that left without closing would have the next one's recovery end the first.
    for _ in 0..2 {
        let mut command = berkeley(&bus, PLAIN, "C");
        let visitor = bus.spawn(command.env("RINGBUS_OPENINFO", "A"));
        bus.wait_for("C");
        assert_eq!(bus.transfer(&["commit", "C", "has 4", "B", "put 5"]), "y,,0/0");
        visitor.stop();
    }
    assert_eq!(bus.transfer(&["commit", "A", "has 1"]), "y,0/0");
    first.stop();
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "it needs crash points")]
fn berkeley_db_is_recovered_after_a_kill_between_prepare_and_commit() {
    let Some(bus) = with_berkeley_db() else { return };
    let _other = start_berkeley(&bus, REPAIRED, "B");
    for ((point, said), found) in CRASHES.into_iter().zip(["n,n,0/0", "y,y,0/0"]) {
        assert_eq!(crash_in_commit(&bus, berkeley(&bus, REPAIRED, "A"), point), said);
        let (server, has) = (start_berkeley(&bus, REPAIRED, "A"), format!("has {point}"));
        // Its page is locked until recovery has settled the branch.
        wait_until(|| !bus.transfer(&["commit", "A", &has]).starts_with('?'));
        assert_eq!(bus.transfer(&["commit", "A", &has, "B", &has]), found);
        server.stop();
    }
    wait_until(|| !listing(&bus).contains("BERKELEY-DB:"));
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "it needs crash points")]
fn another_user_of_berkeley_db_settles_what_a_killed_one_has_prepared() {
    for ((point, said), found) in CRASHES.into_iter().zip(["n,n,0/0", "y,y,0/0"]) {
        let Some(bus) = with_berkeley_db() else { return };
        let _other = start_berkeley(&bus, PLAIN, "B");
        fs::create_dir(bus.host.path("A")).unwrap();
        let _survivor = bus.spawn(berkeley(&bus, PLAIN, "C").env("RINGBUS_OPENINFO", "A"));
        bus.wait_for("C");
        assert_eq!(crash_in_commit(&bus, berkeley(&bus, PLAIN, "A"), point), said);
        let has = format!("has {point}");
        wait_until(|| !bus.transfer(&["commit", "C", &has]).starts_with('?'));
        assert_eq!(bus.transfer(&["commit", "C", &has, "B", &has]), found);
    }
}
