//! The database for tokio.

use ringbus::tokio::{Endpoint, Request};
use ringbus_postgres::tokio::Database;
use ringbus_test_cluster::LONG;
use ringbus_transactions::tokio::Transaction;
use tokio::task::JoinSet;

use crate::{INSERT, Rig};

async fn note(database: Database, request: Request) -> ringbus::Result<()> {
    let mut session = database.session(request.transaction()).await?;
    session.execute(INSERT, &[&request.body().to_text()?]).await?;
    request.reply(session.query("TABLE notes", &[]).await?.len().to_string())
}

#[tokio::test]
async fn overlapping_calls_share_their_transactions_branch() {
    let Some(rig) = Rig::new() else { return };
    let (server, client) = (Endpoint::connect(&rig.bus).await, Endpoint::connect(&rig.bus).await);
    let (server, client) = (server.unwrap(), client.unwrap());
    for name in ["one", "two"] {
        let database = Database::open(rig.options(name)).await.unwrap();
        server.advertise(name, move |request| note(database.clone(), request)).await.unwrap();
    }
    let (transaction, mut calls) =
        (Transaction::begin(&client, LONG).await.unwrap(), JoinSet::new());
    for (service, text) in [("one", "a"), ("one", "b"), ("one", "c"), ("two", "d")] {
        let client = client.clone();
        let call = async move { client.call(service, text).await.unwrap().body().to_vec() };
        calls.spawn(transaction.scope(call));
    }
    let mut counts = calls.join_all().await;
    counts.sort();
    assert_eq!(counts, [b"1", b"1", b"2", b"3"]);
    assert_eq!(client.call("two", "alone").await.unwrap().body(), "1");
    assert_eq!(rig.notes(), ["", "alone"]);
    transaction.commit().await.unwrap();
    assert_eq!(rig.notes(), ["a b c", "alone d"]);
}

#[tokio::test]
async fn a_rollback_ends_a_statement_whose_future_was_dropped() {
    let Some(rig) = Rig::new() else { return };
    let endpoint = Endpoint::connect(&rig.bus).await.unwrap();
    let database = Database::open(rig.options("one")).await.unwrap();
    let transaction = Transaction::begin(&endpoint, LONG).await.unwrap();
    let mut session = database.session(&*transaction).await.unwrap();
    session.execute(INSERT, &[&"a"]).await.unwrap();
    tokio::select! {
        biased;
        _ = session.batch_execute("SELECT pg_sleep(3600)") => unreachable!(),
        () = async { rig.await_connections(1, "wait_event = 'PgSleep'") } => {}
    }
    drop(session);
    transaction.rollback().await;
    rig.await_connections(0, "state <> 'idle'");
    let mut session = database.session(None).await.unwrap();
    assert!(session.query_opt("TABLE notes", &[]).await.unwrap().is_none());
}
