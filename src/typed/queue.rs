//! Durable queues of values, on a blocking endpoint.

use std::marker::PhantomData;
use std::time::{Duration, Instant};

use super::service::{Encode, Types, debug_by};
use crate::blocking::Endpoint;
use crate::error::{Error, ErrorKind, Result};
use crate::message::Typed;
use crate::queue::{self, Envelope, Held};
use crate::received::Body;
use crate::stall::certain;
use crate::transaction::Context;

/// A [durable queue](queue::Queue) of `T`s. Each value comes with its [`Held`] message, by which it
/// is acknowledged.
///
/// A message that is not a `T` is logged and [failed](Held::fail) with the reason, and the wait goes
/// on. A newer consumer can still take it, until it has used its tries and is a dead letter.
///
/// ```
/// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
/// let orders = ringbus::typed::Queue::<(String, u32)>::new(endpoint, "orders");
/// orders.enqueue(&("tea".into(), 2))?;
///
/// let ((item, count), held) = orders.dequeue()?;
/// println!("order {}: {count} {item}", held.envelope().id);
/// held.acknowledge()
/// # }
/// ```
pub struct Queue<'e, T> {
    queue: queue::Queue<'e>,
    types: Types<T>,
}

debug_by!(queue: Queue<'_, T>);

impl<T> Clone for Queue<'_, T> {
    fn clone(&self) -> Self {
        self.queue.clone().into()
    }
}

impl<'e, T> From<queue::Queue<'e>> for Queue<'e, T> {
    fn from(queue: queue::Queue<'e>) -> Self {
        Self { queue, types: PhantomData }
    }
}

impl<'e, T: Typed> Queue<'e, T> {
    /// The queue that the bus's configuration declares as `name`.
    pub fn new(endpoint: &'e Endpoint, name: impl Into<String>) -> Self {
        queue::Queue::new(endpoint, name).into()
    }

    /// The same queue without its type, for its status, its dead letters and the rest.
    pub fn untyped(&self) -> &queue::Queue<'e> {
        &self.queue
    }

    /// The same queue, whose enqueues and dequeues stay out of the current transaction.
    #[must_use]
    pub fn outside_transaction(&self) -> Self {
        Self { queue: self.queue.outside_transaction(), types: PhantomData }
    }

    /// The same queue, whose enqueues and dequeues are part of `transaction`, whichever is current.
    #[must_use]
    pub fn in_transaction(&self, transaction: &Context) -> Self {
        Self { queue: self.queue.in_transaction(transaction), types: PhantomData }
    }

    /// Stores a value, and returns its id once it is synced to disk.
    pub fn enqueue<'m>(&self, value: impl Encode<'m, T>) -> Result<u64> {
        self.queue.enqueue(value.into_message()?)
    }

    /// As [`enqueue`](Self::enqueue), but the value is not offered until `delay` has passed.
    pub fn enqueue_after<'m>(&self, delay: Duration, value: impl Encode<'m, T>) -> Result<u64> {
        self.queue.enqueue_after(delay, value.into_message()?)
    }

    /// Waits for the oldest value that is due and that nobody holds.
    pub fn dequeue(&self) -> Result<(T, Held<'e>)> {
        certain(self.dequeue_timeout(Duration::MAX))
    }

    /// As [`dequeue`](Self::dequeue), without waiting for a value to come.
    pub fn try_dequeue(&self) -> Result<Option<(T, Held<'e>)>> {
        self.dequeue_timeout(Duration::ZERO)
    }

    /// As [`dequeue`](Self::dequeue), for a time.
    pub fn dequeue_timeout(&self, timeout: Duration) -> Result<Option<(T, Held<'e>)>> {
        let began = Instant::now();
        while let Some(held) =
            self.queue.dequeue_timeout(timeout.saturating_sub(began.elapsed()))?
        {
            match decode_held(held.body(), held.envelope()) {
                Ok(value) => return Ok(Some((value, held))),
                Err(error) => held.fail(error.message()).or_else(unless_restarted)?,
            }
        }
        Ok(None)
    }
}

pub(crate) fn decode_held<T: Typed>(body: &Body, envelope: &Envelope) -> Result<T> {
    let id = envelope.id;
    body.decode().inspect_err(|error| tracing::warn!("failing the queued message {id}: {error}"))
}

/// A queue's service that has ended leaves the message to its successor, which offers it again.
pub(crate) fn unless_restarted(error: Error) -> Result<()> {
    if error.kind() == ErrorKind::PeerDied { Ok(()) } else { Err(error) }
}
