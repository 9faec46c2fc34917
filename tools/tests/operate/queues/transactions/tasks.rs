//! Queues in transactions on tokio.

use ringbus::queue::OnReply;
use ringbus::tokio::{Queue, typed};
use ringbus_transactions::tokio::Transaction;

use super::{assert_rolled_back, up};
use crate::host::{BRIEF, LONG};
use crate::queues::tasks::{connect, until};

#[tokio::test]
async fn a_tasks_work_on_queues_commits_or_rolls_back_as_one() {
    let host = up("");
    let (endpoint, queue) = connect(&host).await;
    let other = Queue::new(&endpoint, "other");
    queue.enqueue("m").await.unwrap();
    for (commits, tries) in [(false, 0), (true, 1)] {
        let transaction = Transaction::begin(&endpoint, LONG).await.unwrap();
        let work = async {
            let held = queue.dequeue().await?;
            assert_eq!(held.envelope().tries, tries);
            other.enqueue(held.body()).await?;
            other.enqueue_call("absent", "call", OnReply::Discard).await?;
            other.outside_transaction().enqueue_after(LONG, "outside").await?;
            held.acknowledge().await?;
            // Neither an empty dequeue nor one that is dropped spoils the transaction.
            assert!(queue.try_dequeue().await?.is_none());
            tokio::time::timeout(BRIEF, queue.dequeue()).await.unwrap_err();
            queue.revive_all().await?;
            other.status(LONG).await
        };
        assert_eq!(transaction.scope(work).await.unwrap().uncommitted_enqueues, 2);
        if commits { transaction.commit().await.unwrap() } else { transaction.rollback().await }
    }
    let depth = async |queue: &Queue| queue.status(LONG).await.unwrap().depth;
    assert_eq!((depth(&queue).await, depth(&other).await), (0, 4));
}

#[tokio::test]
async fn a_message_that_comes_after_the_transaction_has_ended_loses_no_try() {
    let host = up("");
    let (endpoint, queue) = connect(&host).await;
    let transaction = Transaction::begin(&endpoint, LONG).await.unwrap();
    let inside = queue.in_transaction(&transaction);
    let (late, ()) = tokio::join!(inside.dequeue(), async {
        until(&queue, |status| status.waiting == 1).await;
        transaction.commit().await.unwrap();
        queue.enqueue("m").await.unwrap();
    });
    assert_eq!(late.unwrap_err().kind(), ringbus::ErrorKind::Invalid);
    assert_eq!(queue.dequeue().await.unwrap().envelope().tries, 0);
}

#[tokio::test]
async fn a_task_can_name_its_transaction_and_spoils_it_by_dropping_a_message() {
    let host = up("");
    let (endpoint, _) = connect(&host).await;
    let queue = typed::Queue::<u32>::new(&endpoint, "q");
    queue.enqueue(&1).await.unwrap();
    let transaction = Transaction::begin(&endpoint, LONG).await.unwrap();
    let inside = queue.in_transaction(&transaction);
    inside.enqueue(&2).await.unwrap();
    inside.outside_transaction().enqueue(&3).await.unwrap();
    drop(inside.dequeue().await.unwrap());
    assert_rolled_back(transaction.commit().await, "was dropped");

    let transaction = Transaction::begin(&endpoint, LONG).await.unwrap();
    let mut values = Vec::new();
    for _ in 0..2 {
        let (value, held) = queue.dequeue().await.unwrap();
        held.acknowledge_in(&transaction).await.unwrap();
        values.push(value);
    }
    values.sort();
    assert_eq!((values, queue.untyped().status(LONG).await.unwrap().depth), (vec![1, 3], 2));
    transaction.commit().await.unwrap();
    assert_eq!(queue.untyped().status(LONG).await.unwrap().size, 0);
}
