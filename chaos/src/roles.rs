//! The processes on the bus. Each slot always holds one actor, and gets a new one after a kill.

use std::sync::OnceLock;

use Front::{Blocking, Foreign, Tokio};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Supervisor,
    /// One instance of the pool that answers calls, streams and conversations.
    Server,
    Forwarder,
    Client,
    /// Posts events, or broadcasts notices.
    Publisher,
    /// Sends one-way requests to the subscriber in the slot [`SINK`].
    OneWaySender,
    Subscriber,
    LossySubscriber,
    /// Takes calls and never answers, so that the prober can time how soon its death is reported.
    Holder,
    Prober,
    /// The `ringbus` command, serving one durable queue.
    QueueService,
    QueueProducer,
    QueueConsumer,
    /// The `ringbus` command, keeping the last events for the [`Role::RetainedSubscriber`].
    RetainService,
    RetainedSubscriber,
    /// The `ringbus` command, coordinating transactions.
    Coordinator,
    /// The `ringbus` command, serving a queue that is used only in transactions.
    TransactionalQueue,
    /// Moves messages between those queues.
    Mover,
    /// The service that one of those queues feeds. It enqueues in another.
    Relay,
}

impl Role {
    pub fn sends(self) -> bool {
        matches!(
            self,
            Self::Client | Self::Publisher | Self::OneWaySender | Self::QueueProducer | Self::Mover
        )
    }

    /// Whether it is a service of the `ringbus` command.
    pub fn is_command(self) -> bool {
        matches!(
            self,
            Self::QueueService | Self::RetainService | Self::Coordinator | Self::TransactionalQueue
        )
    }

    pub fn receives(self) -> bool {
        use Role::{
            Forwarder, LossySubscriber, Mover, QueueConsumer, RetainedSubscriber, Server,
            Subscriber,
        };
        matches!(
            self,
            Server
                | Forwarder
                | Subscriber
                | LossySubscriber
                | RetainedSubscriber
                | QueueConsumer
                | Mover
        )
    }
}

/// How an actor uses its endpoint.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Front {
    Blocking,
    /// Waits in a `poll` of its own on the endpoint's descriptor, and collects with `try_` methods.
    Foreign,
    Tokio,
}

pub struct Slot {
    pub role: Role,
    /// Its share of the kills. Actors with none live long enough to show leaks.
    pub kills: u32,
    /// Successive actors take these in turn.
    fronts: &'static [Front],
}

const fn killed(role: Role, kills: u32) -> Slot {
    Slot { role, kills, fronts: &[Blocking, Foreign, Tokio] }
}

const fn only(fronts: &'static [Front], role: Role, kills: u32) -> Slot {
    Slot { role, kills, fronts }
}

/// The supervisor and the command's services get few kills, so that most of them finish starting.
pub const SLOTS: [Slot; 35] = [
    only(&[Blocking], Role::Supervisor, 1),
    killed(Role::Subscriber, 10),
    only(&[Blocking], Role::Holder, 10),
    only(&[Blocking], Role::Prober, 0),
    only(&[Blocking], Role::Server, 0),
    only(&[Tokio], Role::Server, 0),
    killed(Role::Server, 15),
    killed(Role::Server, 15),
    killed(Role::Forwarder, 6),
    killed(Role::Forwarder, 6),
    only(&[Blocking], Role::Client, 0),
    only(&[Tokio], Role::Client, 0),
    killed(Role::Client, 10),
    killed(Role::Client, 10),
    only(&[Blocking], Role::Publisher, 0),
    killed(Role::Publisher, 10),
    killed(Role::OneWaySender, 10),
    only(&[Foreign], Role::Subscriber, 0),
    only(&[Blocking], Role::LossySubscriber, 0),
    killed(Role::LossySubscriber, 7),
    only(&[Blocking], Role::QueueService, 2),
    only(&[Blocking], Role::QueueProducer, 0),
    killed(Role::QueueProducer, 3),
    only(&[Blocking], Role::QueueConsumer, 0),
    only(&[Blocking], Role::QueueConsumer, 3),
    only(&[Blocking], Role::RetainService, 2),
    killed(Role::RetainedSubscriber, 15),
    only(&[Blocking], Role::Coordinator, 3),
    only(&[Blocking], Role::TransactionalQueue, 2),
    only(&[Blocking], Role::TransactionalQueue, 2),
    only(&[Blocking], Role::TransactionalQueue, 2),
    only(&[Blocking], Role::Relay, 2),
    only(&[Blocking], Role::Mover, 0),
    only(&[Blocking, Tokio], Role::Mover, 4),
    only(&[Blocking, Tokio], Role::Mover, 4),
];
pub const SINK: usize = 1;
pub const HOLDER: usize = 2;
pub const PROBER: usize = 3;
/// The slots from this one on stay empty in a run without a queue.
pub const QUEUE: usize = 20;
/// Those from this one on also stay empty beside released publishers, whose events can come twice.
pub const RETAIN: usize = 25;
/// The first of the queues that are used in transactions.
#[cfg(feature = "current")]
pub const TRANSACTIONAL_QUEUES: usize = 28;

/// Whether this run has actors of the released version.
pub static HAS_RELEASED: OnceLock<bool> = OnceLock::new();

/// The handlers that a tokio server runs at once.
pub const TOKIO_CONCURRENCY: usize = 2;

/// An actor's number encodes its slot, and how many actors have had that slot before it.
pub fn slot(actor: u32) -> usize {
    actor as usize % SLOTS.len()
}

pub fn predecessors(actor: u32) -> usize {
    actor as usize / SLOTS.len()
}

pub fn role(actor: u32) -> Role {
    SLOTS[slot(actor)].role
}

pub fn is_never_killed(actor: u32) -> bool {
    SLOTS[slot(actor)].kills == 0
}

pub fn front(actor: u32) -> Front {
    let fronts = SLOTS[slot(actor)].fronts;
    fronts[(slot(actor) + predecessors(actor)) % fronts.len()]
}

/// Whether it is of the released version, in a run that has one. The versions take turns in a slot,
/// except that a queue file never goes back to the release.
pub fn is_released(actor: u32) -> bool {
    match role(actor) {
        Role::QueueService => predecessors(actor) == 0,
        _ => !is_never_killed(actor) && (slot(actor) + predecessors(actor)) % 2 == 1,
    }
}

pub fn name(actor: u32) -> String {
    let is_released = is_released(actor) && HAS_RELEASED.get() == Some(&true);
    let version = if is_released { ", released" } else { "" };
    format!("{:?} {actor} ({:?}{version})", role(actor), front(actor))
}

#[test]
fn each_front_runs_in_each_version() {
    let servers = (0..6).map(|earlier| (6 + earlier * SLOTS.len()) as u32);
    let mixes: Vec<_> = servers.map(|actor| (front(actor), is_released(actor))).collect();
    for front in [Blocking, Foreign, Tokio] {
        assert!(mixes.contains(&(front, false)) && mixes.contains(&(front, true)), "{mixes:?}");
    }
}
