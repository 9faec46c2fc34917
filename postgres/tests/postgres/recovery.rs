//! Branches that were left prepared, and a server that is restarted or replaced.

use ringbus_test_cluster::{LONG, wait_until};
use ringbus_transactions::{Transaction, Xid};

use crate::{Rig, assert_rolled_back, note};

#[test]
fn recovery_settles_only_its_own_databases_and_roles_branches() {
    let Some(rig) = Rig::new() else { return };
    let endpoint = rig.connect();
    let ended = Transaction::begin(&endpoint, LONG).unwrap();
    let name = |branch| Xid { transaction: ended.id(), branch }.to_string();
    let names = [name(1), name(2), name(3), name(4), "someone-else".into()];
    ended.rollback();
    rig.cluster.sql("one", "CREATE ROLE other SUPERUSER");
    let prepare = |database, role, name: &str| {
        let work = format!("SET ROLE {role}; INSERT INTO notes VALUES ('{name}')");
        rig.cluster.sql(database, &format!("BEGIN; {work}; PREPARE TRANSACTION '{name}'"));
    };
    prepare("two", "postgres", &names[1]);
    prepare("one", "other", &names[2]);
    prepare("one", "postgres", &names[4]);
    let _one = ringbus_postgres::Database::open(rig.options("one")).unwrap();
    // The second is prepared after a scan, as one can be whose process has just died.
    for late in [&names[0], &names[3]] {
        prepare("one", "postgres", late);
        wait_until(|| !rig.cluster.prepared().contains(late));
    }
    assert_eq!(rig.cluster.prepared(), [1, 2, 4].map(|it| names[it].clone()));
    assert_eq!(rig.notes(), ["", ""]);
    assert!(!rig.cluster.log().contains("ERROR"));
}

#[test]
fn a_restart_rolls_back_what_was_open_and_costs_nothing_else() {
    let Some(mut rig) = Rig::new() else { return };
    let (endpoint, databases) = (rig.connect(), rig.open());
    let open = note(&endpoint, &databases, "a");
    // Each pool gets several idle connections, which the restart breaks.
    drop([0, 0, 0, 1, 1, 1].map(|it| databases[it].session(None).unwrap()));
    rig.cluster.kill();
    assert_eq!(databases[0].session(None).unwrap_err().kind(), ringbus::ErrorKind::System);
    rig.cluster.start();
    assert_rolled_back(open, "PostgreSQL");
    note(&endpoint, &databases, "b").commit().unwrap();
    assert_eq!(rig.notes(), ["b", "b"]);
}

#[test]
fn another_cluster_at_the_same_address_is_refused() {
    let Some(mut rig) = Rig::new() else { return };
    let [one, _] = rig.open();
    rig.cluster.initialise("");
    rig.cluster.sql("postgres", "CREATE DATABASE one");
    let error = one.session(None).unwrap_err();
    assert!(error.message().contains("now leads to postgresql/"), "{error}");
}
