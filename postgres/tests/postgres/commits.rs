//! What a commit and a rollback do with the work of sessions.

use std::time::Duration;

use ringbus::{ErrorKind, Workers};
use ringbus_postgres::postgres::error::SqlState;
use ringbus_test_cluster::LONG;
use ringbus_transactions::Transaction;

use crate::{INSERT, Rig, assert_rolled_back, note};

#[test]
fn later_calls_see_earlier_writes_and_others_see_them_at_the_commit() {
    let Some(rig) = Rig::new() else { return };
    let (endpoint, [one, two]) = (rig.connect(), rig.open());
    let _workers = Workers::spawn(&rig.bus, 3, |worker| {
        let one = one.clone();
        worker.advertise("note", move |request| {
            let mut session = one.session(request.transaction())?;
            session.execute(INSERT, &[&request.body().to_text()?])?;
            let count: i64 = session.query_one("SELECT count(*) FROM notes", &[])?.get(0);
            request.reply(count.to_string())
        })
    })
    .unwrap();
    let transaction = note(&endpoint, &[two], "x");
    assert_eq!(endpoint.call("note", "a").unwrap().body(), "1");
    assert_eq!(endpoint.call("note", "b').").unwrap().body(), "2");
    assert_eq!(rig.connect().call("note", "alone").unwrap().body(), "1");
    assert_eq!(rig.notes(), ["alone", ""]);
    transaction.commit().unwrap();
    assert_eq!((rig.notes(), rig.prepares()), (["a alone b').".into(), "x".into()], 2));
    assert_eq!(rig.cluster.prepared(), [""; 0]);
}

#[test]
fn a_rollback_or_a_drop_discards_the_work_and_keeps_the_connections() {
    let Some(rig) = Rig::new() else { return };
    let (endpoint, databases) = (rig.connect(), rig.open());
    note(&endpoint, &databases, "a").rollback();
    drop(note(&endpoint, &databases, "b"));
    rig.await_connections(2, "state = 'idle' AND query = 'ROLLBACK'");
    note(&endpoint, &databases, "c").commit().unwrap();
    assert_eq!(rig.notes(), ["c", "c"]);
}

#[test]
fn a_lone_branch_and_a_read_only_branch_are_not_prepared() {
    let Some(rig) = Rig::new() else { return };
    let (endpoint, databases) = (rig.connect(), rig.open());
    note(&endpoint, &databases[..1], "a").commit().unwrap();
    for (writers, text, prepares) in [(0, "none", 0), (1, "b", 1)] {
        let transaction = note(&endpoint, &databases[..writers], text);
        for database in &databases {
            database.session(&*transaction).unwrap().query("TABLE notes", &[]).unwrap();
        }
        transaction.commit().unwrap();
        assert!(rig.prepares() <= prepares);
    }
    assert_eq!(rig.notes(), ["a b", ""]);
}

#[test]
fn what_postgresql_cannot_commit_rolls_everything_back() {
    let Some(rig) = Rig::new() else { return };
    let (endpoint, databases) = (rig.connect(), rig.open());
    let faults = [
        // PostgreSQL would answer the commit of this with a rollback, and no error.
        ("SELECT 1 / 0", "statements failed"),
        ("INSERT INTO notes VALUES ('a')", "23505"),
        ("ROLLBACK", "its own COMMIT or ROLLBACK"),
        ("ROLLBACK; BEGIN; INSERT INTO notes VALUES ('b')", "its own COMMIT or ROLLBACK"),
        ("SELECT pg_terminate_backend(pg_backend_pid())", "PostgreSQL"),
    ];
    for (sql, reason) in faults {
        for branches in [1, 2] {
            let transaction = note(&endpoint, &databases[..branches], "a");
            _ = databases[0].session(&*transaction).unwrap().batch_execute(sql);
            assert_rolled_back(transaction, reason);
        }
    }
    let transaction = note(&endpoint, &databases, "a");
    databases[0].session(&*transaction).unwrap().batch_execute("NOTIFY all_ears").unwrap();
    assert_rolled_back(transaction, "NOTIFY");
    note(&endpoint, &databases, "z").commit().unwrap();
    assert_eq!(rig.notes(), ["z", "z"]);
}

/// Only `execute` shows that a branch has written, which lets it be prepared without a query first.
#[test]
fn a_service_can_set_its_isolation_and_role_and_go_back_to_a_savepoint() {
    write_as_another_role(|session, sql| session.batch_execute(sql).unwrap());
    write_as_another_role(|session, sql| assert_eq!(session.execute(sql, &[]).unwrap(), 1));
}

fn write_as_another_role(write: impl Fn(&mut ringbus_postgres::Session<'_>, &str)) {
    let Some(rig) = Rig::new() else { return };
    let roles =
        "CREATE ROLE clerk; CREATE ROLE app LOGIN IN ROLE clerk; GRANT ALL ON notes TO clerk";
    rig.cluster.sql("one", roles);
    let connection = rig.cluster.connection("one").replace("user=postgres", "user=app");
    let options = ringbus_postgres::Options::new(&connection).unwrap().bus(&rig.bus);
    let (endpoint, one) = (rig.connect(), ringbus_postgres::Database::open(options).unwrap());
    let transaction = note(&endpoint, &rig.open()[1..], "a");
    let mut session = one.session(&*transaction).unwrap();
    let first = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; SET LOCAL ROLE clerk; SAVEPOINT s";
    session.batch_execute(first).unwrap();
    let error = session.query("SELECT 1 / 0", &[]).unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::DIVISION_BY_ZERO));
    assert_eq!(ringbus::Error::from(error).kind(), ErrorKind::Aborted);
    session.batch_execute("ROLLBACK TO s").unwrap();
    write(&mut session, "INSERT INTO notes VALUES (current_user)");
    drop(session);
    transaction.commit().unwrap();
    assert_eq!(rig.notes(), ["clerk", "a"]);
}

#[test]
fn the_timeout_cancels_a_statement_that_waits_for_a_lock() {
    let Some(rig) = Rig::new() else { return };
    let (endpoint, other, databases) = (rig.connect(), rig.connect(), rig.open());
    let holder = note(&other, &databases, "a");
    // On a busy host the first timeouts may pass before the statement has started.
    let error = (0..).find_map(|doublings| {
        let timeout = Duration::from_millis(200 << doublings).min(LONG);
        let transaction = Transaction::begin(&endpoint, timeout).unwrap();
        let error = databases[0].session(&*transaction).ok()?.execute("LOCK notes", &[]);
        assert_rolled_back(transaction, "timed out");
        error.err()
    });
    assert_eq!(error.unwrap().code(), Some(&SqlState::QUERY_CANCELED));
    holder.commit().unwrap();
    assert_eq!(rig.notes(), ["a", "a"]);
}

#[test]
fn a_session_outside_a_transaction_leaves_nothing_to_the_next() {
    let Some(rig) = Rig::new() else { return };
    let (endpoint, databases) = (rig.connect(), rig.open());
    let unfinished = "BEGIN; INSERT INTO notes VALUES ('unfinished')";
    databases[0].session(None).unwrap().batch_execute(unfinished).unwrap();
    note(&endpoint, &databases, "a").commit().unwrap();
    assert_eq!(rig.notes(), ["a", "a"]);
}

#[test]
fn a_statement_is_prepared_again_after_its_table_has_changed() {
    let Some(rig) = Rig::new() else { return };
    let [one, _] = rig.open();
    let mut session = one.session(None).unwrap();
    session.execute(INSERT, &[&"a"]).unwrap();
    assert_eq!(session.query_one("TABLE notes", &[]).unwrap().len(), 1);
    rig.cluster.sql("one", "ALTER TABLE notes ADD author text");
    session.query_one("TABLE notes", &[]).unwrap_err();
    assert_eq!(session.query_opt("TABLE notes", &[]).unwrap().unwrap().len(), 2);
}
