//! Who is on the bus. Each seat always holds one actor, and gets a new one when that is killed.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Supervisor,
    /// One instance of the pool that answers calls, streams and conversations.
    Server,
    Forwarder,
    Client,
    /// Posts events, or broadcasts notices.
    Publisher,
    /// Sends one-way requests to the subscriber in the seat [`FED`].
    Feeder,
    Subscriber,
    LossySubscriber,
    /// Takes calls and never answers, so that the prober can time the news of its death.
    Holder,
    Prober,
}

impl Role {
    pub fn sends(self) -> bool {
        matches!(self, Self::Client | Self::Publisher | Self::Feeder)
    }

    pub fn receives(self) -> bool {
        matches!(self, Self::Server | Self::Forwarder | Self::Subscriber | Self::LossySubscriber)
    }
}

/// Each seat's role, and its share of the kills. Those with none show what a long life leaks.
/// The supervisor's share is small so that most of them live to finish relearning the bus.
pub const SEATS: [(Role, u32); 18] = [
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
    (Role::Feeder, 10),
    (Role::Subscriber, 0),
    (Role::LossySubscriber, 0),
    (Role::LossySubscriber, 7),
];
pub const FED: usize = 1;
pub const HOLDER: usize = 2;
pub const PROBER: usize = 3;

/// An actor's number tells its seat, and how many have sat there before it.
pub fn seat(actor: u32) -> usize {
    actor as usize % SEATS.len()
}

pub fn role(actor: u32) -> Role {
    SEATS[seat(actor)].0
}

pub fn is_spared(actor: u32) -> bool {
    SEATS[seat(actor)].1 == 0
}

pub fn name(actor: u32) -> String {
    format!("{:?} {actor}", role(actor))
}
