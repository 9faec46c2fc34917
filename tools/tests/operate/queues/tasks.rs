//! Consumers on tokio.

use std::future::{poll_fn, ready};
use std::task::Poll;
use std::time::Duration;

use ringbus::ErrorKind;
use ringbus::queue::{OnReply, QueueStatus, Source};
use ringbus::tokio::{Endpoint, Queue};

use super::{service_pid, up};
use crate::host::{BRIEF, Host, LONG, Running, signal, wait_until};

pub(super) async fn connect(host: &Host) -> (Endpoint, Queue) {
    let endpoint = Endpoint::connect(&host.builder()).await.unwrap();
    let queue = Queue::new(&endpoint, "q");
    (endpoint, queue)
}

pub(super) async fn until(queue: &Queue, wanted: impl Fn(&QueueStatus) -> bool) {
    let found = async {
        while !wanted(&queue.status(LONG).await.unwrap()) {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(LONG, found).await.expect("the condition never came true");
}

#[tokio::test]
async fn a_task_gives_every_verdict_and_handles_dead_letters() {
    let host = up("max_tries = 3\nretry_delay = '0s'");
    let (_, queue) = connect(&host).await;
    assert!(queue.try_dequeue().await.unwrap().is_none());
    assert!(queue.dequeue_timeout(BRIEF).await.unwrap().is_none());

    let id = queue.enqueue(vec![7; 1 << 20]).await.unwrap();
    queue.dequeue().await.unwrap().release().await.unwrap();
    queue.dequeue().await.unwrap().fail("no cups").await.unwrap();
    drop(queue.dequeue().await.unwrap());
    let held = queue.dequeue().await.unwrap();
    assert!(held.body() == &vec![7; 1 << 20]);
    assert_eq!((held.envelope().id, held.envelope().tries), (id, 2));
    held.dead_letter("no tea").await.unwrap();
    assert_eq!(queue.dead_letters(0).await.unwrap()[0].failure.as_deref(), Some("no tea"));

    assert!(queue.revive(id).await.unwrap() && !queue.revive(id).await.unwrap());
    queue.dequeue().await.unwrap().dead_letter("still none").await.unwrap();
    assert_eq!(queue.revive_all().await.unwrap(), 1);
    queue.dequeue().await.unwrap().acknowledge().await.unwrap();

    queue.enqueue_call("brew", "coffee", OnReply::Discard).await.unwrap();
    let call = queue.dequeue_from(&Source::Calls("brew".into()), LONG).await.unwrap().unwrap();
    call.acknowledge().await.unwrap();
    let status = queue.status(LONG).await.unwrap();
    assert_eq!((status.depth, status.dead), (0, 0));
}

#[tokio::test]
async fn a_task_has_events_stored_and_gets_the_errors_of_the_blocking_queue() {
    let host = up("");
    let (endpoint, queue) = connect(&host).await;
    let _stored = queue.store_events("order.>").await.unwrap();
    endpoint.post("order.paid", "1042").await.unwrap();
    assert_eq!(queue.dequeue().await.unwrap().envelope().event.as_deref(), Some("order.paid"));

    let absent = Queue::new(&endpoint, "other");
    for error in [absent.dequeue().await.unwrap_err(), absent.store_events("a").await.unwrap_err()]
    {
        assert!(error.to_string().contains("no queue \"other\""), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_tasks_consume_each_message_once() {
    let host = up("");
    let (_, queue) = connect(&host).await;
    let mut consumers = tokio::task::JoinSet::new();
    for queue in std::iter::repeat_n(queue.clone(), 16) {
        consumers.spawn(async move {
            let mut ids = Vec::new();
            for _ in 0..5 {
                queue.enqueue("").await.unwrap();
                let held = queue.dequeue().await.unwrap();
                ids.push(held.envelope().id);
                held.acknowledge().await.unwrap();
            }
            ids
        });
    }
    let mut ids = consumers.join_all().await.concat();
    ids.sort_unstable();
    assert_eq!(ids, (1..=80).collect::<Vec<u64>>());
}

#[tokio::test]
async fn a_dequeue_that_is_dropped_at_any_point_costs_no_try() {
    let host = up("max_tries = 1");
    let (_, queue) = connect(&host).await;

    // The message has been sent to a future that is never polled again.
    let mut waiting = Box::pin(queue.dequeue());
    tokio::select! {
        _ = &mut waiting => panic!("the queue is empty"),
        () = until(&queue, |status| status.waiting == 1) => {}
    }
    queue.enqueue("precious").await.unwrap();
    until(&queue, |status| status.held == 1).await;
    drop(waiting);

    for polls in 1..50 {
        let mut dequeue = Box::pin(queue.dequeue());
        for _ in 0..polls {
            if let Poll::Ready(held) = poll_fn(|cx| Poll::Ready(dequeue.as_mut().poll(cx))).await {
                held.unwrap().release().await.unwrap();
                break;
            }
            tokio::task::yield_now().await;
        }
    }
    let held = queue.dequeue_timeout(LONG).await.unwrap().unwrap();
    assert_eq!((&**held.body(), held.envelope().tries), (&b"precious"[..], 0));
}

#[tokio::test]
async fn a_waiting_task_outlasts_a_restart_and_a_death_of_the_service() {
    let host = up("");
    let (_, queue) = connect(&host).await;
    let consumer = queue.clone();
    let waiting = tokio::spawn(async move { consumer.dequeue().await });
    until(&queue, |status| status.waiting == 1).await;
    let mut restart = Running::start(&host, "restart", host.command(&["restart", "queue.q"]));
    assert!(tokio::task::spawn_blocking(move || restart.wait()).await.unwrap().success());

    until(&queue, |status| status.waiting == 1).await;
    let pid = service_pid(&host, 0);
    signal(pid, nix::sys::signal::Signal::SIGKILL);
    wait_until(|| service_pid(&host, pid) != pid);
    queue.enqueue("after both").await.unwrap();
    assert_eq!(waiting.await.unwrap().unwrap().body(), "after both");
}

#[tokio::test]
async fn a_stop_ends_a_consumer_once_no_handler_could_be_the_one_that_waits() {
    let host = up("max_tries = 1");
    let ((endpoint, queue), (client, watcher)) = (connect(&host).await, connect(&host).await);
    let (sender, mut requests) = tokio::sync::mpsc::unbounded_channel();
    endpoint.advertise("next", move |it| ready(sender.send(it).or(Ok(())))).await.unwrap();
    let call = client.begin("next", "").await.unwrap();
    let request = requests.recv().await.unwrap();
    endpoint.stopper().stop();
    watcher.enqueue("for the handler").await.unwrap();
    queue.dequeue().await.unwrap().acknowledge().await.unwrap();

    let consumer = queue.clone();
    let waiting = tokio::spawn(async move { consumer.dequeue().await });
    until(&watcher, |status| status.waiting == 1).await;
    request.reply("").unwrap();
    call.await.unwrap();
    assert_eq!(waiting.await.unwrap().unwrap_err().kind(), ErrorKind::Stopping);

    watcher.enqueue("for a successor").await.unwrap();
    assert_eq!(queue.try_dequeue().await.unwrap_err().kind(), ErrorKind::Stopping);
    assert_eq!(watcher.dequeue().await.unwrap().envelope().tries, 0);
}
