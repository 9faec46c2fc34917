//! What an operator sees and does.

use ringbus::Message;
use ringbus::transaction::Pass;
use ringbus_transactions::Participant;

use super::*;

fn text(host: &Host, arguments: &[&str]) -> String {
    String::from_utf8(host.run(arguments).stdout).unwrap()
}

#[test]
fn an_open_transaction_is_shown_and_can_be_rolled_back_but_not_committed() {
    let rig = Rig::new();
    let transaction = rig.write_both();
    let (id, table) = (transaction.id().to_string(), text(&rig.host, &["transactions"]));
    assert!(table.contains(&id) && table.contains("a (active), b (active)"), "{table}");
    assert_eq!(rig.listed()[0]["pid"], std::process::id());
    assert!(text(&rig.host, &["status"]).split("Transactions").nth(1).unwrap().contains("open"));
    let metrics = text(&rig.host, &["metrics"]);
    for series in [
        "transactions{state=\"open\"} 1",
        "transactions_age_seconds{state=\"open\"}",
        "transactions_begun_total 1",
    ] {
        assert!(metrics.contains(&format!("\nringbus_{series}")), "{series}: {metrics}");
    }
    assert!(
        rig.host.refusal(&["transactions", "commit", &id], 2).contains("only by its initiator")
    );
    assert!(rig.host.refusal(&["transactions", "forget", &id], 2).contains("under way"));
    assert!(rig.host.refusal(&["transactions", "rollback", "12"], 2).contains("32 hex digits"));
    rig.host.order(&["transactions", "rollback", &id]);
    rolled_back(transaction.commit(), "an operator");
    assert_eq!(rig.settled(), [NONE, NONE]);
}

#[test]
fn a_commit_waits_in_the_log_for_a_resource_that_is_down() {
    let rig = Rig::new();
    rig.b.set("down");
    rig.write_both().commit().unwrap();
    rig.host.order(&["restart", "ringbus.transactions"]);
    let listed = rig.listed().remove(0);
    assert_eq!(
        (&listed["state"], &listed["branches"][1]["state"]),
        (&"committing".into(), &"awaiting recovery".into())
    );
    let refusal =
        rig.host.refusal(&["transactions", "rollback", listed["id"].as_str().unwrap()], 2);
    assert!(refusal.contains("cannot be rolled back"), "{refusal}");
    rig.b.clear("down");
    assert_eq!(rig.settled(), [["line"], ["line"]]);
}

#[test]
fn a_heuristic_result_is_reported_logged_and_kept_until_it_is_forgotten() {
    let rig = Rig::new();
    rig.b.set("heuristic");
    let failure = rig.write_both().commit().unwrap_err();
    assert!(failure.fate() == Fate::Mixed && failure.reason().contains("\"b\""), "{failure}");
    wait_until(|| rig.b.has("forgotten"));
    rig.host.wait_for_log("\"b\" is heuristically rolled back");
    rig.host.order(&["restart", "ringbus.transactions"]);
    assert_eq!(rig.figures()["heuristic"]["count"], 1);
    rig.host.order(&["transactions", "forget", rig.listed()[0]["id"].as_str().unwrap()]);
    rig.host.order(&["restart", "ringbus.transactions"]);
    assert_eq!(rig.settled(), [&["line"][..], &NONE]);
}

#[test]
fn the_id_of_a_transaction_is_not_enough_to_take_part_in_it() {
    let rig = Rig::new();
    let (transaction, other) = (rig.write_both(), rig.host.connect());
    let forged = other.initiate(Pass { key: 0, ..transaction.pass() });
    let error = other.call("a", Message::new("put forged").in_transaction(&forged)).unwrap_err();
    assert!(error.message().contains("cannot join"), "{error}");
    let store = Participant::start(Folder::new(rig.host.path("own")), &rig.host.builder()).unwrap();
    assert_eq!(store.join(&forged).unwrap_err().kind(), ErrorKind::Aborted);
    transaction.commit().unwrap();
    assert_eq!(rig.settled(), [["line"], ["line"]]);
}

#[test]
fn no_more_are_begun_than_max_open_allows() {
    let rig = Rig::with(&format!("{COORDINATOR}max_open = 1\n"));
    let (first, other) = (rig.begin(), rig.host.connect());
    let error = Transaction::begin(&other, LONG).unwrap_err();
    assert!(
        error.kind() == ErrorKind::Limit && error.message().contains("`max_open` is 1"),
        "{error}"
    );
    first.rollback();
    Transaction::begin(&other, LONG).unwrap().commit().unwrap();
}

#[test]
fn a_server_that_is_restarted_first_sees_its_branches_to_their_end() {
    let program = std::env::current_exe().unwrap();
    let rig = Rig::with(&format!(
        "{COORDINATOR}[servers.c]\ncommand = [{program:?}, '--ignored', '--exact', 'transactions::store::server']\n\
         env = {{ STORE = 'c' }}\nprovides = ['c']\n"
    ));
    let transaction = rig.write_both();
    rig.ask("c", "put line");
    let old = rig.ask("c", "pid").parse().unwrap();
    let mut restart = Running::start(&rig.host, "restart", rig.host.command(&["restart", "c"]));
    wait_until(|| !offers(&rig.host, old, "c"));
    assert!(
        rig.client
            .call("c", "get")
            .unwrap_err()
            .message()
            .contains("has the transaction's work has gone")
    );
    transaction.commit().unwrap();
    assert!(restart.wait().success() && !is_alive(old));
    assert_eq!(Folder::new(rig.host.path("c")).lines(), ["line"]);
}

#[test]
fn settings_that_cannot_work_are_refused() {
    for (config, why) in [
        ("[transactions]", "`path` must name"),
        ("[transactions]\npath = 't.db'\nmax_open = 0", "`max_open` is 0"),
        ("[transactions]\npath = 't.db'\nrecovery_interval = '0s'", "`recovery_interval`"),
        ("[transactions]\npath = 't.db'\n[queues.q]\npath = 't.db'", "queue \"q\" has this file"),
        ("[transactions]\npath = 't.db'\n[limits]\nmax_message = '4KiB'", "`max_message` is 4096"),
    ] {
        let host = Host::new(config);
        let said = host.refusal(&["check", host.path("ringbus.toml").to_str().unwrap()], 2);
        assert!(said.contains(why), "{said}");
    }
}
