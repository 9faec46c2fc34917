//! Enqueueing from tasks.

use super::Endpoint;
use crate::error::{ErrorKind, Result};
use crate::message::Message;
use crate::queue::wire::Operation;
use crate::queue::{OnReply, answer, target};

/// A durable queue, for tasks to add to. Its methods are as those of the
/// [blocking one](crate::queue::Queue), errors included. If a future is dropped, its message may or
/// may not be stored.
///
/// To consume on tokio, offer a service and have the queue call it with each message.
#[derive(Debug, Clone)]
pub struct Queue {
    endpoint: Endpoint,
    name: String,
}

impl Queue {
    /// The queue that the bus's configuration declares as `name`.
    pub fn new(endpoint: &Endpoint, name: impl Into<String>) -> Self {
        Self { endpoint: endpoint.clone(), name: name.into() }
    }

    /// Stores a message with its label and code, and returns its id once it is synced to disk.
    pub async fn enqueue<'m>(&self, message: impl Into<Message<'m>>) -> Result<u64> {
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
        let (operation, target) =
            (Operation::Enqueue.service(&self.name), target(service, on_reply)?);
        let reply = async {
            let conversation = self.endpoint.converse(&operation, message).await?;
            // Sending fails once the queue has answered, and then it is the answer that matters.
            match conversation.send(target).await {
                Err(error) if error.kind() != ErrorKind::Cancelled => Err(error),
                _ => conversation.finish().await,
            }
        };
        answer(&self.name, reply.await)
    }
}
