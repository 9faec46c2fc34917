//! Opening a database, its pool, and what errors may say.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringbus::ErrorKind;
use ringbus_postgres::tokio_postgres::tls::{MakeTlsConnect, NoTlsError, NoTlsStream};
use ringbus_postgres::tokio_postgres::{NoTls, Socket};
use ringbus_postgres::{Database, Options};
use ringbus_test_cluster::{Cluster, LONG};
use ringbus_transactions::Transaction;

use crate::{Rig, note};

#[test]
fn a_server_that_cannot_prepare_is_refused_at_the_start() {
    let Some(cluster) = Cluster::new("max_prepared_transactions = 0") else { return };
    let error = Database::open(Options::new(&cluster.connection("postgres")).unwrap()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Invalid);
    assert!(error.message().contains("max_prepared_transactions is 0"), "{error}");
}

#[test]
fn nothing_quotes_the_connection_string() {
    let Some(rig) = Rig::new() else { return };
    let folder = rig.folder.path().display();
    let mut texts = Vec::new();
    for faulty in ["password=a sesame=1", "password='sesame", "postgresql://a:sesame/c", "sesame"] {
        texts.push(format!("{:?}", Options::new(faulty).unwrap_err()));
    }
    texts.push(format!("{:?}", Options::from_env("password=sesame").unwrap_err()));
    let absent = Options::new(&format!("host={folder}/sesame user=a password=sesame")).unwrap();
    texts.push(format!("{absent:?}"));
    let error = Database::open(absent).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::System);
    let options = Options::new(&format!("{} password=sesame", rig.cluster.connection("one")));
    let database = Database::open(options.unwrap().bus(&rig.bus)).unwrap();
    texts.push(format!("{error:?} {database:?} {:?}", database.session(None).unwrap()));
    assert!(texts.iter().all(|text| !text.contains("sesame")), "{texts:#?}");
    let unset = Options::from_env("RINGBUS_TEST_UNSET").unwrap_err();
    assert_eq!(unset.message(), "set RINGBUS_TEST_UNSET to a PostgreSQL connection string");
}

#[test]
fn the_identity_comes_from_the_server() {
    let Some(rig) = Rig::new() else { return };
    let id = rig.cluster.sql("one", "SELECT system_identifier FROM pg_control_system()");
    let respelt = format!("application_name=x {}", rig.cluster.connection("one"));
    let database = Database::open(Options::new(&respelt).unwrap().bus(&rig.bus)).unwrap();
    assert!(format!("{database:?}").contains(&format!("\"postgresql/{id}/one/postgres\"")));
}

#[test]
fn a_full_pool_says_so_and_still_commits() {
    let Some(rig) = Rig::new() else { return };
    let small = |name| rig.options(name).max_sessions(1).session_timeout(Duration::from_millis(1));
    let databases = ["one", "two"].map(|name| Database::open(small(name)).unwrap());
    let (endpoint, other) = (rig.connect(), rig.connect());
    let (first, second) =
        (note(&endpoint, &databases, "a"), Transaction::begin(&other, LONG).unwrap());
    for transaction in [None, Some(&*second)] {
        let error = databases[0].session(transaction).unwrap_err();
        assert!(error.kind() == ErrorKind::Limit && error.message().contains("max_sessions"));
    }
    first.commit().unwrap();
    second.rollback();
    note(&endpoint, &databases, "b").commit().unwrap();
    assert_eq!(rig.notes(), ["a b", "a b"]);
    assert_eq!(
        Database::open(small("one").max_sessions(0)).unwrap_err().kind(),
        ErrorKind::Invalid
    );
}

/// PostgreSQL has no TLS on a Unix socket, so this only counts the connections that it is asked about.
#[derive(Clone, Default)]
struct Connector(Arc<AtomicUsize>);

impl MakeTlsConnect<Socket> for Connector {
    type Stream = NoTlsStream;
    type TlsConnect = NoTls;
    type Error = NoTlsError;

    fn make_tls_connect(&mut self, _: &str) -> Result<NoTls, NoTlsError> {
        self.0.fetch_add(1, Relaxed);
        Ok(NoTls)
    }
}

#[test]
fn every_connection_goes_through_the_tls_connector() {
    let Some(rig) = Rig::new() else { return };
    let connector = Connector::default();
    let database = Database::open(rig.options("one").tls(connector.clone())).unwrap();
    let _session = database.session(None).unwrap();
    assert_eq!(connector.0.load(Relaxed), 2);
    let insisting = Options::new(&format!("{} sslmode=require", rig.cluster.connection("one")));
    let error = Database::open(insisting.unwrap().tls(connector)).unwrap_err();
    assert!(error.message().contains("TLS"), "{error}");
}
