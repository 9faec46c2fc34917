//! The processes on the bus. Each slot always holds one actor, and gets a new one after a kill.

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
}

impl Role {
    pub fn sends(self) -> bool {
        matches!(self, Self::Client | Self::Publisher | Self::OneWaySender)
    }

    pub fn receives(self) -> bool {
        matches!(self, Self::Server | Self::Forwarder | Self::Subscriber | Self::LossySubscriber)
    }
}

/// Each slot's role, and its share of the kills. Those with none live long enough to show leaks.
/// The supervisor's share is small so that most of them live to finish relearning the bus.
pub const SLOTS: [(Role, u32); 18] = [
    (Role::Supervisor, 1),
    (Role::Subscriber, 10),
    (Role::Holder, 10),
    (Role::Prober, 0),
    (Role::Server, 0),
    (Role::Server, 15),
    (Role::Server, 15),
    (Role::Forwarder, 6),
    (Role::Forwarder, 6),
    (Role::Client, 0),
    (Role::Client, 10),
    (Role::Client, 10),
    (Role::Publisher, 0),
    (Role::Publisher, 10),
    (Role::OneWaySender, 10),
    (Role::Subscriber, 0),
    (Role::LossySubscriber, 0),
    (Role::LossySubscriber, 7),
];
pub const SINK: usize = 1;
pub const HOLDER: usize = 2;
pub const PROBER: usize = 3;

/// An actor's number encodes its slot, and how many actors have had that slot before it.
pub fn slot(actor: u32) -> usize {
    actor as usize % SLOTS.len()
}

pub fn role(actor: u32) -> Role {
    SLOTS[slot(actor)].0
}

pub fn is_never_killed(actor: u32) -> bool {
    SLOTS[slot(actor)].1 == 0
}

pub fn name(actor: u32) -> String {
    format!("{:?} {actor}", role(actor))
}
