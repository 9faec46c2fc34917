//! The senders and receivers of events and notices.

use std::collections::HashMap;

use ringbus::{Filter, Mode, Notice, NoticeKind, Subscribe};

use crate::client::{Client, Front};
use crate::{POLL, Result, payload, wait_for_test};

/// What each sender sends: many times the `notice_window` that the tests set.
const COUNT: u64 = 1000;

/// Sends a numbered run to `receivers`, which are given by their ids, and prints how many of the
/// deliveries were dropped.
pub async fn publish(client: &Client, how: &str, receivers: &[&str]) -> Result {
    let mut dropped = 0;
    for number in 0..COUNT {
        let message = || payload::message(number);
        let mut deliveries = Vec::new();
        match how {
            // In a buffer that all the subscribers map.
            "events" if number % 10 == 3 => {
                let bytes = payload::body(number);
                let mut buffer = client.borrow_event("news.today", bytes.len()).await?;
                buffer.copy_from_slice(&bytes);
                let message = payload::with_metadata(number, buffer.into());
                deliveries.push(client.post("news.today", message).await?);
            }
            "events" | "lossy-events" => {
                deliveries.push(client.post("news.today", message()).await?);
            }
            "broadcasts" | "lossy-broadcasts" => {
                let mode = if how == "broadcasts" { Mode::Reliable } else { Mode::Lossy };
                deliveries.push(client.broadcast("receiver", message(), mode).await?);
            }
            "notices" => {
                for id in receivers {
                    let id = id.parse().unwrap();
                    deliveries.push(client.notify(id, message(), Mode::Reliable).await?);
                }
            }
            _ => panic!("unknown way to send {how:?}"),
        }
        let reached: usize = deliveries.iter().map(|delivery| delivery.reached()).sum();
        let lost: usize = deliveries.iter().map(|delivery| delivery.dropped()).sum();
        assert_eq!(reached + lost, receivers.len(), "message {number}");
        dropped += lost;
    }
    println!("dropped {dropped}");
    Ok(())
}

/// What a receiver reads from, on either front.
enum Inbox {
    Blocking(Box<ringbus::Endpoint>, Filter),
    Tokio(ringbus::tokio::Subscription),
}

impl Inbox {
    /// Without `terms` it takes notices.
    async fn open(client: Client, terms: Option<Subscribe>) -> Result<Self> {
        Ok(match (client, terms) {
            (Client::Blocking(endpoint), Some(terms)) => {
                let filter = endpoint.subscribe(terms)?.into();
                Self::Blocking(endpoint, filter)
            }
            (Client::Blocking(endpoint), None) => {
                endpoint.poll_notices()?;
                Self::Blocking(endpoint, Filter::Any)
            }
            (Client::Tokio(endpoint), Some(terms)) => Self::Tokio(endpoint.subscribe(terms).await?),
            (Client::Tokio(endpoint), None) => Self::Tokio(endpoint.notices().await?),
        })
    }

    async fn receive(&mut self) -> Result<Notice> {
        match self {
            Self::Blocking(endpoint, filter) => endpoint.receive(*filter),
            Self::Tokio(subscription) => subscription.receive().await,
        }
    }

    /// Waits only briefly, since the news of a drop does not end a wait.
    async fn poll(&mut self) -> Result<Option<Notice>> {
        match self {
            Self::Blocking(endpoint, filter) => endpoint.receive_timeout(*filter, POLL),
            Self::Tokio(subscription) => {
                tokio::time::timeout(POLL, subscription.receive()).await.ok().transpose()
            }
        }
    }

    fn dropped(&self) -> Result<u64> {
        match self {
            Self::Blocking(endpoint, filter) => endpoint.dropped(*filter),
            Self::Tokio(subscription) => subscription.dropped(),
        }
    }
}

/// Prints its id, receives the runs of `senders` senders, and prints how many messages it lost.
pub async fn receive(front: Front, how: &str, senders: u64) -> Result {
    let client = Client::connect(front, "receiver").await?;
    let id = client.id();
    let (kind, terms) = match how {
        "events" | "traffic" => (NoticeKind::Event, Some(Subscribe::to("news.*"))),
        "lossy-events" => (NoticeKind::Event, Some(Subscribe::to("news.>").lossy())),
        "broadcasts" | "lossy-broadcasts" => (NoticeKind::Broadcast, None),
        _ => (NoticeKind::Direct, None),
    };
    let mut inbox = Inbox::open(client, terms).await?;
    println!("{id}");
    if how == "traffic" {
        return receive_traffic(&mut inbox, senders).await;
    }
    let is_lossy = how.starts_with("lossy-");
    if is_lossy {
        wait_for_test();
    }

    let (mut next, mut received) = (HashMap::new(), 0);
    while received + inbox.dropped()? < senders * COUNT {
        let notice = if is_lossy { inbox.poll().await? } else { Some(inbox.receive().await?) };
        let Some(notice) = notice else { continue };
        let event = (kind == NoticeKind::Event).then_some("news.today");
        assert_eq!((notice.kind(), notice.event()), (kind, event));
        let number = payload::number(notice.body());
        let due = next.insert(notice.sender().pid(), number + 1).unwrap_or(0);
        assert!(number == due || is_lossy && number > due, "{number} came in place of {due}");
        received += 1;
    }
    assert_eq!(received + inbox.dropped()?, senders * COUNT);
    assert_eq!(next.len() as u64, senders);
    println!("dropped {}", inbox.dropped()?);
    Ok(())
}

/// Each sender's run must be whole up to its `news.end`, whose id is the length of the run.
async fn receive_traffic(inbox: &mut Inbox, senders: u64) -> Result {
    let (mut next, mut ended) = (HashMap::new(), 0);
    while ended < senders {
        let event = inbox.receive().await?;
        let due = next.entry(event.sender().pid()).or_insert(0);
        if event.event() == Some("news.end") {
            assert_eq!(event.body().id(), *due);
            ended += 1;
        } else {
            assert_eq!(payload::number(event.body()), *due);
            *due += 1;
        }
    }
    Ok(())
}

/// Has the events delivered to a service of `server`, until the test writes a line.
pub async fn route(client: &Client, server: &str) -> Result {
    let terms = Subscribe::to("news.*").deliver_to(format!("{server}.record"));
    // Dropping a tokio subscription would end it.
    let _subscription = match client {
        Client::Blocking(endpoint) => endpoint.subscribe(terms).map(|_| None)?,
        Client::Tokio(endpoint) => Some(endpoint.subscribe(terms).await?),
    };
    println!("{}", client.id());
    wait_for_test();
    Ok(())
}

/// Checks that `server` has recorded the whole run of each sender, in order.
pub async fn check_routed(client: &Client, server: &str, senders: u64) -> Result {
    let (mut next, mut received) = (HashMap::new(), 0);
    while received < senders * COUNT {
        let records = client.call(&format!("{server}.records"), "").await?;
        for record in records.body().to_text()?.lines() {
            let (pid, rest) = record.split_once(' ').unwrap();
            let due = next.entry(pid.to_owned()).or_insert(0);
            assert_eq!(rest, format!("news.today {due}"));
            *due += 1;
            received += 1;
        }
    }
    assert!(next.values().all(|&count| count == COUNT), "{next:?}");
    Ok(())
}
