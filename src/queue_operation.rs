//! The names of the services behind a durable queue, which the bus's rules treat specially.

/// How the name of each of a queue's services starts. Only the bus's own user and root offer them.
pub const PREFIX: &str = "ringbus.queue.";

/// One of a queue's services.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// Stores messages.
    Enqueue,
    /// Hands them out.
    Dequeue,
    /// Counts them.
    Status,
}

impl Operation {
    /// All of them.
    pub const ALL: [Self; 3] = [Self::Enqueue, Self::Dequeue, Self::Status];

    fn word(self) -> &'static str {
        match self {
            Self::Enqueue => "enqueue.",
            Self::Dequeue => "dequeue.",
            Self::Status => "status.",
        }
    }

    /// The name of this service of `queue`.
    pub fn service(self, queue: &str) -> String {
        [PREFIX, self.word(), queue].concat()
    }

    /// Which service of which queue this is, if any.
    pub fn of(service: &str) -> Option<(Self, &str)> {
        let rest = service.strip_prefix(PREFIX)?;
        Self::ALL
            .into_iter()
            .find_map(|operation| Some((operation, rest.strip_prefix(operation.word())?)))
    }
}
