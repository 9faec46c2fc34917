//! Events, out to NATS and in from it. The bridge is a relay on its bus, so it never hears an event
//! that a bridge has posted there, and no event crosses twice.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use async_nats::Message;
use futures_util::FutureExt;
use ringbus::tokio::Subscription;
use ringbus::{Error, ErrorKind, Notice, Result, Subscribe};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::coop::unconstrained;

use super::context::Context;
use super::losses::Losses;
use super::message::NatsMessage;
use super::subject;

/// Roughly the memory that a buffered event takes, besides its own bytes.
const OVERHEAD: usize = 256;

/// One of several patterns. Where they overlap, an event belongs to the first that matches it.
pub struct Pattern {
    pub text: String,
    filter: Subscribe,
    earlier: Vec<Subscribe>,
}

impl Pattern {
    pub fn each(patterns: &[String]) -> impl Iterator<Item = Self> {
        patterns.iter().enumerate().map(|(index, text)| Self {
            text: text.clone(),
            filter: Subscribe::to(text),
            earlier: patterns[..index].iter().map(Subscribe::to).collect(),
        })
    }

    fn belongs_to_earlier(&self, event: &str) -> bool {
        self.earlier.iter().any(|earlier| earlier.matches(event))
    }
}

/// Returns once the bridge is closing, and the events that had reached it have been sent.
pub async fn export(context: Arc<Context>, pattern: Pattern, mut events: Subscription) {
    tracing::info!("exporting the events {:?}", pattern.text);
    let losses = Losses::of(format!("events {:?} for NATS", pattern.text));
    let send = async |notice: Notice| {
        let Some(event) = notice.event().filter(|event| !pattern.belongs_to_earlier(event)) else {
            return;
        };
        let parsed =
            NatsMessage { origin: context.origin.clone(), ..NatsMessage::like(notice.body()) };
        let subject = subject::of_event(&context.options.prefix, event);
        let sent = async { context.session()?.publish(subject, None, &parsed).await };
        sent.await.unwrap_or_else(|error| losses.add(error));
    };
    while let Some(Ok(notice)) = context.closing.run_until_cancelled(events.receive()).await {
        send(notice).await;
    }
    let last: Vec<_> =
        std::iter::from_fn(|| unconstrained(events.receive()).now_or_never()?.ok()).collect();
    drop(events);
    for notice in last {
        send(notice).await;
    }
}

/// Returns once the bridge is closing, and the events that had reached it have been posted.
pub async fn import(context: Arc<Context>, pattern: Pattern) {
    let losses = Losses::of(format!("events {:?} from NATS", pattern.text));
    let room = Arc::new(Semaphore::new(context.options.event_buffer.as_u64() as usize));
    let (queue, mut queued) = mpsc::unbounded_channel();
    let receive = async {
        let queue = queue;
        let purpose = format!("importing the events {:?}", pattern.text);
        let subject = subject::of_event(&context.options.prefix, &pattern.text);
        // One group for each bus, so that two bridges there do not both post an event.
        let mut group = DefaultHasher::new();
        (&context.origin, &pattern.text).hash(&mut group);
        while let Some(session) = context.next_session().await {
            let take = |message| match admit(&context, &pattern, &room, &message) {
                Ok(event) => event.into_iter().for_each(|event| _ = queue.send(event)),
                Err(error) => losses.add(error),
            };
            let share = (subject.clone(), format!("{:016x}", group.finish()));
            session.consume(share, &purpose, context.closing.cancelled(), take).await;
        }
    };
    let post = async {
        while let Some((event, parsed, _room)) = queued.recv().await {
            if let Err(error) = context.endpoint.post(&event, parsed.for_bus()).await {
                losses.add(error);
            }
        }
    };
    tokio::join!(receive, post);
}

/// Reserves buffer space for an event. Returns `None` if it came from this bus, or belongs to an
/// earlier pattern.
fn admit(
    context: &Context,
    pattern: &Pattern,
    room: &Arc<Semaphore>,
    message: &Message,
) -> Result<Option<(String, NatsMessage, OwnedSemaphorePermit)>> {
    let mut parsed = NatsMessage::read(message)?;
    // An escaped dot could otherwise pass for part of a name that the pattern allows.
    let event = subject::event_of(&context.options.prefix, &message.subject)
        .filter(|event| pattern.filter.matches(event))
        .ok_or_else(|| {
            let message = format!("{:?} is not the subject of such an event", &*message.subject);
            Error::new(ErrorKind::Invalid, message)
        })?;
    if parsed.origin == context.origin || pattern.belongs_to_earlier(&event) {
        return Ok(None);
    }
    let cost = u32::try_from(message.length + OVERHEAD).unwrap_or(u32::MAX);
    let room = room.clone().try_acquire_many_owned(cost).map_err(|_| {
        let size = context.options.event_buffer;
        Error::new(ErrorKind::Full, format!("there is no room to wait (`event_buffer` is {size})"))
    })?;
    // Copied, because a slice would keep the client's whole read buffer alive.
    parsed.body = parsed.body.to_vec().into();
    Ok(Some((event.into_owned(), parsed, room)))
}
