//! Durable queues of values, on an asynchronous endpoint.

use std::marker::PhantomData;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::message::Typed;
use crate::stall::certain;
use crate::tokio::{self as untyped, Endpoint, Held};
use crate::transaction::Context;
use crate::typed::Encode;
use crate::typed::queue::{decode_held, unless_restarted};
use crate::typed::service::{Types, debug_by};

/// A durable queue of `T`s, as the [blocking one](crate::typed::Queue) is. Dropping its futures is
/// as for the [untyped one](untyped::Queue).
///
/// ```
/// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
/// let orders = ringbus::tokio::typed::Queue::<(String, u32)>::new(&endpoint, "orders");
/// orders.enqueue(&("tea".into(), 2)).await?;
///
/// let ((item, count), held) = orders.dequeue().await?;
/// println!("order {}: {count} {item}", held.envelope().id);
/// held.acknowledge().await
/// # }
/// ```
pub struct Queue<T> {
    queue: untyped::Queue,
    types: Types<T>,
}

debug_by!(queue: Queue<T>);

impl<T> Clone for Queue<T> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), types: PhantomData }
    }
}

impl<T: Typed> Queue<T> {
    /// The queue that the bus's configuration declares as `name`.
    pub fn new(endpoint: &Endpoint, name: impl Into<String>) -> Self {
        Self { queue: untyped::Queue::new(endpoint, name), types: PhantomData }
    }

    /// The same queue without its type, for its status, its dead letters and the rest.
    pub fn untyped(&self) -> &untyped::Queue {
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
    pub async fn enqueue<'m>(&self, value: impl Encode<'m, T>) -> Result<u64> {
        self.queue.enqueue(value.into_message()?).await
    }

    /// As [`enqueue`](Self::enqueue), but the value is not offered until `delay` has passed.
    pub async fn enqueue_after<'m>(
        &self,
        delay: Duration,
        value: impl Encode<'m, T>,
    ) -> Result<u64> {
        self.queue.enqueue_after(delay, value.into_message()?).await
    }

    /// Waits for the oldest value that is due and that nobody holds.
    pub async fn dequeue(&self) -> Result<(T, Held)> {
        certain(self.dequeue_timeout(Duration::MAX).await)
    }

    /// As [`dequeue`](Self::dequeue), without waiting for a value to come.
    pub async fn try_dequeue(&self) -> Result<Option<(T, Held)>> {
        self.dequeue_timeout(Duration::ZERO).await
    }

    /// As [`dequeue`](Self::dequeue), for a time.
    pub async fn dequeue_timeout(&self, timeout: Duration) -> Result<Option<(T, Held)>> {
        let began = Instant::now();
        while let Some(held) =
            self.queue.dequeue_timeout(timeout.saturating_sub(began.elapsed())).await?
        {
            let error = match decode_held(held.body(), held.envelope()) {
                Ok(value) => return Ok(Some((value, held))),
                Err(error) => error,
            };
            held.fail(error.message()).await.or_else(unless_restarted)?;
        }
        Ok(None)
    }
}
