//! Durable queues for tasks.

use std::time::Duration;

use super::held::{Held, conclude, take};
use super::{Endpoint, Subscription, current_transaction};
use crate::error::Result;
use crate::message::data::Membership;
use crate::message::{Message, Subscribe, Typed};
use crate::queue::delay::{options, stored};
use crate::queue::taking::Taking;
use crate::queue::wire::{Ask, Envelopes, Operation, Query};
use crate::queue::{Envelope, OnReply, PROMPT, QueueStatus, Source, answer, status, target};
use crate::received::Reply;
use crate::stall::certain;
use crate::transaction::Context;

/// A durable queue, for tasks. Its methods are as those of the [blocking one](crate::queue::Queue),
/// errors included. If a future that changes the queue is dropped, the change may or may not be made.
/// Its enqueues and dequeues are part of the task's [current transaction](current_transaction).
///
/// ```
/// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
/// let orders = ringbus::tokio::Queue::new(&endpoint, "orders");
/// orders.enqueue("two teas").await?;
///
/// let order = orders.dequeue().await?;
/// assert_eq!(order.body(), "two teas");
/// order.acknowledge().await
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct Queue {
    endpoint: Endpoint,
    name: String,
    membership: Membership,
}

impl Queue {
    /// The queue that the bus's configuration declares as `name`.
    pub fn new(endpoint: &Endpoint, name: impl Into<String>) -> Self {
        Self { endpoint: endpoint.clone(), name: name.into(), membership: Membership::Current }
    }

    /// The same queue, whose enqueues and dequeues stay out of the current transaction.
    #[must_use]
    pub fn outside_transaction(&self) -> Self {
        Self { membership: Membership::Outside, ..self.clone() }
    }

    /// The same queue, whose enqueues and dequeues are part of `transaction`, whichever is current.
    #[must_use]
    pub fn in_transaction(&self, transaction: &Context) -> Self {
        Self { membership: Membership::Wanted(transaction.clone()), ..self.clone() }
    }

    /// Stores a message with its label, code and headers, and returns its id once it is synced to disk.
    ///
    /// ```
    /// # async fn example(orders: ringbus::tokio::Queue) -> ringbus::Result<()> {
    /// let id = orders.enqueue("two teas").await?;
    /// # Ok(()) }
    /// ```
    pub async fn enqueue<'m>(&self, message: impl Into<Message<'m>>) -> Result<u64> {
        let message = message.into().or_membership(&self.membership);
        answer(
            &self.name,
            self.endpoint.call(&Operation::Enqueue.service(&self.name), message).await,
        )
    }

    /// As [`enqueue`](Self::enqueue), and the queue then calls `service` with the message until
    /// that succeeds.
    pub async fn enqueue_call<'m>(
        &self,
        service: &str,
        message: impl Into<Message<'m>>,
        on_reply: OnReply,
    ) -> Result<u64> {
        answer(&self.name, self.converse(message.into(), target(service, on_reply)?).await)
    }

    /// As [`enqueue`](Self::enqueue), but the message is not offered until `delay` after it was
    /// stored.
    pub async fn enqueue_after<'m>(
        &self,
        delay: Duration,
        message: impl Into<Message<'m>>,
    ) -> Result<u64> {
        stored(&self.name, self.converse(message.into(), options(delay, None)?).await)
    }

    /// As [`enqueue_call`](Self::enqueue_call), with a delay as in
    /// [`enqueue_after`](Self::enqueue_after).
    pub async fn enqueue_call_after<'m>(
        &self,
        delay: Duration,
        service: &str,
        message: impl Into<Message<'m>>,
        on_reply: OnReply,
    ) -> Result<u64> {
        let options = options(delay, Some((service, on_reply)))?;
        stored(&self.name, self.converse(message.into(), options).await)
    }

    /// Sends a message, and then the piece that says how to store it.
    async fn converse(&self, message: Message<'_>, piece: Message<'_>) -> Result<Reply> {
        let operation = Operation::Enqueue.service(&self.name);
        let message = message.or_membership(&self.membership);
        conclude(self.endpoint.converse(&operation, message).await?, piece).await
    }

    /// Has the events that `pattern` matches stored in the queue, for as long as the result is kept.
    pub async fn store_events(&self, pattern: &str) -> Result<Subscription> {
        self.status(PROMPT).await?;
        let terms = Subscribe::to(pattern).deliver_to(Operation::Enqueue.service(&self.name));
        self.endpoint.subscribe(terms).await
    }

    /// Waits for the oldest message that is due and that nobody holds. If it is dropped, a message
    /// that was on its way is given back shortly afterwards, and loses no try.
    ///
    /// ```
    /// # async fn example(orders: ringbus::tokio::Queue) -> ringbus::Result<()> {
    /// loop {
    ///     let held = match orders.dequeue().await {
    ///         Err(error) if error.kind() == ringbus::ErrorKind::Stopping => break,
    ///         held => held?,
    ///     };
    ///     println!("{:?}", held.body());
    ///     held.acknowledge().await?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Stopping`](crate::ErrorKind::Stopping), in every form, once the endpoint has been asked to
    /// leave and has answered its calls. So a handler never gets that before it has answered.
    pub async fn dequeue(&self) -> Result<Held> {
        certain(self.dequeue_timeout(Duration::MAX).await)
    }

    /// As [`dequeue`](Self::dequeue), without waiting for a message to come.
    pub async fn try_dequeue(&self) -> Result<Option<Held>> {
        self.dequeue_timeout(Duration::ZERO).await
    }

    /// As [`dequeue`](Self::dequeue), for a time.
    pub async fn dequeue_timeout(&self, timeout: Duration) -> Result<Option<Held>> {
        self.dequeue_from(&Source::Messages, timeout).await
    }

    /// As [`dequeue_timeout`](Self::dequeue_timeout), from any source. `Duration::MAX` is no limit.
    pub async fn dequeue_from(&self, source: &Source, timeout: Duration) -> Result<Option<Held>> {
        let transaction = self.membership.resolve(current_transaction());
        let taking = Taking::new(&self.name, source, timeout, transaction);
        loop {
            if let Some(result) = taking.conclude(take(&self.endpoint, &taking).await) {
                return result;
            }
        }
    }

    /// The next few dead letters whose ids are above `after`, which stay where they are.
    pub async fn dead_letters(&self, after: u64) -> Result<Vec<Envelope>> {
        self.ask(Ask::ListDead(after)).await.map(|Envelopes(envelopes)| envelopes)
    }

    /// Puts the dead letter `id` back. Returns false if there is none that nobody holds.
    pub async fn revive(&self, id: u64) -> Result<bool> {
        self.ask(Ask::Revive(Some(id))).await.map(|count: u64| count > 0)
    }

    /// As [`revive`](Self::revive), for every dead letter. Returns how many were put back.
    pub async fn revive_all(&self) -> Result<u64> {
        self.ask(Ask::Revive(None)).await
    }

    /// The queue as it is now.
    pub async fn status(&self, timeout: Duration) -> Result<QueueStatus> {
        let (service, query) =
            (Operation::Status.service(&self.name), Message::encode(&Query::Status)?);
        let query = query.outside_transaction();
        status(&self.name, self.endpoint.call_timeout(&service, query, timeout).await)
    }

    async fn ask<T: Typed>(&self, ask: Ask) -> Result<T> {
        let (service, ask) = (Operation::Dequeue.service(&self.name), Message::encode(&ask)?);
        answer(&self.name, self.endpoint.call(&service, ask.outside_transaction()).await)
    }
}
