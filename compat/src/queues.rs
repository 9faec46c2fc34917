//! Fills the queue `orders` with every kind of message that a file can hold, and checks them all.
//! The queue has `max_tries = 2`, and the server `app` answers its calls.

use std::time::Duration;

use ringbus::queue::{Held, OnReply, Queue, Source};
use ringbus::{Builder, Endpoint};

use crate::payload::{self, number_without_id};
use crate::{LONG, POLL, Result, wait_for_test};

const PLAIN: u64 = 200;
// The numbers of the messages. The first three are among the plain ones.
const ACKNOWLEDGED: u64 = 0;
const DEAD: u64 = 1;
const TRIED_ONCE: u64 = 2;
const WAITING_CALL: u64 = 1000;
const ANSWERED_CALL: u64 = 1001;
const EVENT: u64 = 1002;
const LAST: u64 = 1003;
/// The ids that `fill` uses: one for each message, and one for the kept reply.
const IDS: u64 = PLAIN + 5;

fn connect() -> Result<Endpoint> {
    let endpoint = Builder::new().answer_timeout(LONG).connect()?;
    endpoint.wait_for_service("ringbus.queue.enqueue.orders", LONG)?;
    Ok(endpoint)
}

/// Takes the next message of `source`, which must be `number`.
#[track_caller]
fn take<'e>(queue: &Queue<'e>, source: &Source, number: u64) -> Held<'e> {
    let held = queue.dequeue_from(source, LONG).unwrap().expect("a message is missing");
    assert_eq!(number_without_id(held.body()), number);
    assert_eq!(held.body().id(), held.envelope().id);
    assert_eq!(held.envelope().size, held.body().len() as u64);
    assert!(held.envelope().age() < Duration::from_secs(3600), "{:?}", held.envelope());
    held
}

/// Prints `filled`, and then holds a message until the test writes a line.
pub fn fill() -> Result {
    let endpoint = connect()?;
    let queue = Queue::new(&endpoint, "orders");
    for number in 0..PLAIN {
        assert_eq!(queue.enqueue(payload::message(number))?, number + 1);
    }
    take(&queue, &Source::Messages, ACKNOWLEDGED).acknowledge()?;
    take(&queue, &Source::Messages, DEAD).fail("first try")?;
    take(&queue, &Source::Messages, DEAD).fail("second try")?;
    take(&queue, &Source::Messages, TRIED_ONCE).fail("only try")?;

    queue.enqueue_call("absent", payload::message(WAITING_CALL), OnReply::Keep)?;
    queue.enqueue_call("app.echo", payload::message(ANSWERED_CALL), OnReply::Keep)?;
    take(&queue, &Source::Replies("app.echo".into()), ANSWERED_CALL).release()?;

    let depth = queue.status(LONG)?.depth;
    queue.subscribe("order.>")?;
    endpoint.post("order.paid", payload::message(EVENT))?;
    while queue.status(LONG)?.depth == depth {
        endpoint.turn_timeout(POLL)?;
    }

    // The highest id belongs to a message that has gone, and must still not be used again.
    assert_eq!(queue.enqueue_call("gone", payload::message(LAST), OnReply::Discard)?, IDS);
    take(&queue, &Source::Calls("gone".into()), LAST).acknowledge()?;

    let held = take(&queue, &Source::Messages, TRIED_ONCE);
    println!("filled");
    wait_for_test();
    // This fails if the test has killed the queue's service, which costs no try either.
    _ = held.release();
    Ok(())
}

pub fn empty() -> Result {
    let endpoint = connect()?;
    let queue = Queue::new(&endpoint, "orders");
    let status = queue.status(LONG)?;
    // Without the acknowledged and the dead one, and with the call, the reply and the event.
    assert_eq!((status.depth, status.dead), (PLAIN - 2 + 3, 1));

    for number in TRIED_ONCE..PLAIN {
        let held = take(&queue, &Source::Messages, number);
        let envelope = held.envelope();
        let tried = if number == TRIED_ONCE { (1, Some("only try")) } else { (0, None) };
        assert_eq!((envelope.tries, envelope.failure.as_deref()), tried);
        assert_eq!(envelope.id, number + 1);
        held.acknowledge()?;
    }
    let event = take(&queue, &Source::Messages, EVENT);
    assert_eq!(event.envelope().event.as_deref(), Some("order.paid"));
    event.acknowledge()?;

    let reply = take(&queue, &Source::Replies("app.echo".into()), ANSWERED_CALL);
    assert_eq!(reply.envelope().answers, Some(PLAIN + 2));
    reply.acknowledge()?;

    // The call that waited is made once its service is there, and its reply is still kept.
    endpoint
        .advertise("absent", |request| request.reply(ringbus::Message::like(request.body())))?;
    let reply = take(&queue, &Source::Replies("absent".into()), WAITING_CALL);
    assert_eq!(reply.envelope().answers, Some(PLAIN + 1));
    assert!(reply.envelope().id > IDS, "an id was used twice");
    reply.acknowledge()?;

    let dead = queue.dead_letters(0)?;
    let [letter] = &dead[..] else { panic!("{dead:?}") };
    assert_eq!((letter.tries, letter.failure.as_deref()), (2, Some("second try")));
    assert!(queue.revive(letter.id)?);
    take(&queue, &Source::Messages, DEAD).acknowledge()?;

    let status = queue.status(LONG)?;
    assert_eq!((status.depth, status.dead, status.size), (0, 0, 0));
    Ok(())
}

/// Enqueues on tokio, and takes the message back.
pub async fn enqueue_async() -> Result {
    let consumer = connect()?;
    let builder = Builder::new().answer_timeout(LONG);
    let producer = ringbus::tokio::Endpoint::connect(&builder).await?;
    let id = ringbus::tokio::Queue::new(&producer, "orders").enqueue(payload::message(99)).await?;
    let held = take(&Queue::new(&consumer, "orders"), &Source::Messages, 99);
    assert_eq!(held.envelope().id, id);
    held.acknowledge()
}
