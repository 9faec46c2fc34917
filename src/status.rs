//! What the supervisor reports of its bus. Counts are as the endpoints published them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::identity::ClientId;

/// A bus at one moment.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The services, by name.
    pub services: Vec<ServiceStatus>,
    /// The patterns that have subscribers, by name.
    pub events: Vec<EventStatus>,
    /// The endpoints, oldest first.
    pub clients: Vec<ClientStatus>,
    /// Who is holding up whom.
    pub waits: Vec<Wait>,
}

/// One service.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServiceStatus {
    /// Its name.
    pub name: String,
    /// Whether an operator is holding its callers.
    pub paused: bool,
    /// The endpoints that offer it.
    pub instances: Vec<InstanceStatus>,
}

/// One endpoint's offer of a service.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InstanceStatus {
    /// The endpoint.
    pub client: ClientId,
    /// The calls that it has started.
    pub calls: u64,
    /// Those of them that it answered with a failure, or did not answer.
    pub failures: u64,
    /// The requests that it did not start, because they had expired or were refused.
    pub refused: u64,
    /// The handlers that are running now.
    pub running: u64,
    /// The requests that wait for it. Those of one caller count under the service that the caller
    /// last asked this endpoint for.
    pub queued: u64,
    /// How long a sample of its calls took.
    pub latency: Latency,
}

/// A histogram of the time that handlers took.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Latency {
    /// For each bucket that is not empty, the time at which it ends and its count, in order.
    pub buckets: Vec<(Duration, u64)>,
    /// The sum of the sampled times.
    pub total: Duration,
}

/// The subscriptions to one pattern.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EventStatus {
    /// The pattern.
    pub name: String,
    /// Its subscriptions.
    pub subscribers: Vec<SubscriberStatus>,
}

/// One subscription.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SubscriberStatus {
    /// The endpoint that subscribed.
    pub client: ClientId,
    /// Whether it loses events rather than hold the poster back.
    pub lossy: bool,
    /// The service to which its events go, if not to the subscriber.
    pub service: Option<String>,
    /// The events that posters who are still connected have dropped for it.
    pub dropped: u64,
}

/// One endpoint.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientStatus {
    /// Its id.
    pub id: ClientId,
    /// The name that it gave itself.
    pub name: Option<String>,
    /// Its process, or 0 if that is outside the supervisor's PID namespace.
    pub pid: u32,
    /// The links that it has opened or accepted.
    pub links: u64,
    /// The bytes of shared memory that it has made.
    pub memory: u64,
    /// The requests that it has sent on its open links.
    pub calls: u64,
    /// The notices and events that wait for it to take them.
    pub unread: u64,
    /// The notices and events that senders who are still connected have dropped for it.
    pub dropped: u64,
}

/// One endpoint held up by another.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wait {
    /// Who cannot go on.
    pub waiter: ClientId,
    /// Who is behind.
    pub laggard: ClientId,
    /// What the laggard has not taken.
    pub backlog: Backlog,
}

/// What has piled up.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Backlog {
    /// Requests for this service.
    Requests(String),
    /// Replies.
    Replies,
    /// Notices.
    Notices,
    /// Events of the subscription to this pattern.
    Events(String),
}
