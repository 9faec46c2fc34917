//! Transactions on tokio.

use ringbus::tokio::{Endpoint, current_transaction};
use ringbus_transactions::tokio::{Transaction, automatic};
use ringbus_transactions::{Answer, Participant};

use super::{Folder, LONG, NONE, Rig, rolled_back, serve};

/// Offers "own", which puts its request in a store and then passes it to "a".
async fn offer(rig: &Rig) -> (Endpoint, Participant<Folder>) {
    let endpoint = Endpoint::connect(&rig.host.builder()).await.unwrap();
    let own = Participant::start(Folder::new(rig.host.path("own")), &rig.host.builder()).unwrap();
    let (client, store) = (endpoint.clone(), own.clone());
    let handler = move |request: ringbus::tokio::Request| {
        let (client, store) = (client.clone(), store.clone());
        async move {
            let work = async {
                let transaction = current_transaction().unwrap();
                let mut session = store.join_async(&transaction).await?;
                client.call("a", request.body()).await?;
                session.push(request.body().to_text()?);
                Ok(Answer::Reply("done".into()))
            };
            automatic(&client, &request, LONG, work).await
        }
    };
    endpoint.advertise("own", handler).await.unwrap();
    (endpoint, own)
}

#[tokio::test(flavor = "multi_thread")]
async fn tasks_on_one_endpoint_each_have_their_own_transaction() {
    let rig = Rig::new();
    let (endpoint, own) = offer(&rig).await;
    let task = |number: usize| {
        let endpoint = endpoint.clone();
        tokio::spawn(async move {
            let (transaction, line) =
                (Transaction::begin(&endpoint, LONG).await.unwrap(), format!("put {number:02}"));
            assert_eq!(endpoint.call("b", &line).await.unwrap().body(), "outside");
            // The two handlers take turns with the one session.
            let both = async {
                tokio::try_join!(endpoint.call("own", &line), endpoint.call("own", &line))
            };
            transaction.scope(both).await.unwrap();
            match number % 4 {
                0 => transaction.commit().await.unwrap(),
                1 => transaction.rollback().await,
                2 => drop(transaction),
                _ => {
                    transaction.scope(endpoint.call("own", "fail")).await.unwrap_err();
                    rolled_back(transaction.commit().await, "no funds");
                }
            }
        })
    };
    for task in (0..16).map(task).collect::<Vec<_>>() {
        task.await.unwrap();
    }
    let committed = ["00", "00", "04", "04", "08", "08", "12", "12"];
    assert_eq!(rig.settled(), [&committed[..], &NONE]);
    assert_eq!(own.resource().lines(), committed.map(|line| format!("put {line}")));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_begins_its_own_and_a_dropped_call_rolls_one_back() {
    let rig = Rig::new();
    let (endpoint, own) = offer(&rig).await;
    endpoint.call("own", "put alone").await.unwrap();
    assert_eq!(
        (rig.a.lines(), own.resource().lines()),
        (vec!["alone".into()], vec!["put alone".into()])
    );

    let transaction = Transaction::begin(&endpoint, LONG).await.unwrap();
    let call = transaction.scope(endpoint.begin("b", "block")).await.unwrap();
    super::wait_until(|| rig.b.has("blocked"));
    drop(call);
    rolled_back(transaction.commit().await, "given up");
    assert!(rig.b.has("interrupted"));
}

#[tokio::test]
async fn calls_that_wait_together_to_be_sent_go_to_one_instance() {
    let rig = Rig::new();
    let _more = [serve(&rig.host, "a"), serve(&rig.host, "a")];
    // A new endpoint has no route, so each of the calls has to wait for one.
    let endpoint = Endpoint::connect(&rig.host.builder()).await.unwrap();
    let transaction = Transaction::begin(&endpoint, LONG).await.unwrap();
    let put = || endpoint.call("a", "put 0");
    transaction.scope(async { tokio::try_join!(put(), put(), put(), put()) }).await.unwrap();
    let seen = transaction.scope(endpoint.call("a", "get")).await.unwrap();
    assert_eq!(seen.body(), "0,0,0,0");
    transaction.commit().await.unwrap();
}
