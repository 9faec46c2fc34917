//! What a run is made of.
//!
//! A step depends on no other: it names calls and handles by a number that picks among those that
//! are open, and does nothing if there is none. Any subset of a run's steps is therefore a run.

use std::time::Duration;

use nix::errno::Errno;
use ringbus::supervisor::Limits;
use ringbus::{Mode, Outcome};
use ringbus_ipc::simulation::Operation;

/// The endpoints that can be on the bus at once.
pub const SLOTS: usize = 4;
pub const SERVICES: [&str; 4] = ["s0", "s1", "s2", "s3"];
pub const EVENTS: [&str; 3] = ["a.x", "a.y", "b.x"];
/// Each pattern, with the events that it matches.
pub const PATTERNS: [(&str, &[usize]); 4] =
    [("a.x", &[0]), ("a.>", &[0, 1]), ("*.x", &[0, 2]), (">", &[0, 1, 2])];

pub type Slot = usize;
/// An index into [`SERVICES`].
pub type Service = usize;
pub type Pick = usize;
pub type Millis = u64;

/// The first slot that may offer `service`. A one-way request is forwarded only to a service that
/// lies wholly in later slots, so that forwarders never wait for each other in a cycle.
pub fn first_slot(service: Service) -> Slot {
    if service < 2 { 0 } else { service }
}

#[derive(Debug, Clone)]
pub struct Run {
    pub limits: Limits,
    pub steps: Vec<Step>,
}

#[derive(Debug, Clone)]
pub struct Step {
    pub action: Action,
    pub then: Then,
    /// Decides the order in which threads run.
    pub seed: u64,
    pub preemption: u8,
}

/// How far the bus runs before the next step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Then {
    /// For this many changes of thread, so that the next step finds work under way.
    Slices(u8),
    /// Until all are asleep.
    Settle,
    /// And then each sleeper is woken, and must find nothing to do.
    Probe,
}

#[derive(Debug, Clone)]
pub enum Action {
    Join {
        slot: Slot,
        front: Front,
        serves_while_waiting: bool,
    },
    At(Slot, Op),
    /// With a system call that fails on the way.
    Failing(Slot, Op, Fault),
    /// Fails system calls of an endpoint that is receiving, whatever it is doing.
    Shortage(Slot, Fault),
    Stop(Slot),
    /// As `SIGSTOP` does.
    Freeze(Slot),
    Thaw(Slot),
    /// Uses a token that a handler has left, from another thread than its endpoint's.
    Token(Pick, TokenUse),
    Pause(Service),
    Resume(Service),
    Advance(Millis),
    DropBodies,
    StopSupervisor,
    StartSupervisor,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Front {
    /// Stays in `run`, and does its operations in a handler.
    Run,
    /// Loops on `turn`, which a watched descriptor or else a signal ends when there is an operation.
    Turn { watches: bool },
    /// Polls `descriptor()`.
    Foreign,
    /// Does its operations on the endpoint's runtime, or on a second one.
    Tokio { two_runtimes: bool },
}

#[derive(Debug, Clone, Copy)]
pub struct Fault {
    pub operation: Operation,
    pub errno: Errno,
    pub times: u32,
}

/// What an endpoint does. On tokio, each operation that can wait is a task.
#[derive(Debug, Clone)]
pub enum Op {
    /// `limit` is for tokio's concurrent handlers.
    Advertise {
        service: Service,
        limit: usize,
    },
    Withdraw(Service),
    Request {
        order: Order,
        how: How,
        wait: Wait,
        count: usize,
    },
    Collect(Pick, Wait),
    CollectAny(Wait),
    OnReply(Pick),
    /// On tokio, drops the future of any operation.
    Cancel(Pick),
    Read(Pick, Wait),
    Say(Pick, Size, Wait),
    End(Pick),
    /// Drops a stream or a conversation.
    Close(Pick),
    Flush(Millis),
    AwaitService(Service, Millis),
    Subscribe {
        pattern: usize,
        lossy: bool,
        deliver_to: Option<Service>,
    },
    Unsubscribe(Pick),
    Listen(Listen),
    Receive(Millis),
    Publish {
        to: Audience,
        size: Size,
        mode: Mode,
        wait: Wait,
        count: usize,
    },
    Drain(Millis),
    /// Drops the endpoint, or on tokio its runtime first if `abruptly`.
    Leave {
        abruptly: bool,
    },
    /// Takes a turn, and collects all that there is.
    Probe,
    /// Closes the accounts: collects, flushes, and reads the counts of what was dropped.
    Audit,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum How {
    Call,
    Begin,
    /// `begin` and `on_reply`.
    Callback,
    Send,
    Batch,
    /// `try_send`, and after `Full` again whenever a turn has returned.
    Paced,
    Stream,
    Converse,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Try,
    For(Millis),
    Forever,
}

impl Wait {
    /// The same, but with an end.
    pub fn bounded(self) -> Self {
        if self == Self::Forever { Self::For(150) } else { self }
    }
}

pub fn millis(millis: Millis) -> Duration {
    Duration::from_millis(millis)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Copied(usize),
    Borrowed(usize),
}

impl Size {
    pub const SMALL: Self = Self::Copied(16);

    pub fn len(self) -> usize {
        let (Self::Copied(len) | Self::Borrowed(len)) = self;
        len
    }

    /// How much to borrow, if anything.
    pub fn loan(self) -> Option<usize> {
        matches!(self, Self::Borrowed(_)).then_some(self.len())
    }
}

/// A request, with what its handler is to do.
#[derive(Debug, Clone)]
pub struct Order {
    pub service: Service,
    pub size: Size,
    pub deadline: Option<Millis>,
    pub first: Prelude,
    pub answer: Answer,
    pub by: Responder,
}

impl Order {
    pub fn plain(service: Service) -> Self {
        let (size, answer) = (Size::SMALL, Answer::Reply(Size::SMALL));
        Self { service, size, deadline: None, first: Prelude::None, answer, by: Responder::Handler }
    }
}

/// What a handler does before it answers.
#[derive(Debug, Clone)]
pub enum Prelude {
    None,
    Work(Millis),
    /// Makes a request of its own, with a timeout.
    Nested(How, Box<Order>),
    /// Advertises a new name, and withdraws it.
    Session,
    Pieces(usize, Size),
    /// Answers each message of a conversation, until its end.
    Echo,
}

#[derive(Debug, Clone)]
pub enum Answer {
    Reply(Size),
    Fail(Size),
    Reject(Outcome),
    Forward(Box<Order>),
    Panic,
    Error,
    Nothing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Responder {
    Handler,
    /// A token, at once.
    Token,
    /// A token that is turned back into a request.
    Resumed,
    /// A token, in a later step.
    Later,
}

#[derive(Debug, Clone, Copy)]
pub enum TokenUse {
    Answer,
    Send(Size),
    Receive,
    CheckWanted,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Listen {
    Poll,
    Handle,
    Ignore,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// An index into [`EVENTS`].
    Event(usize),
    Client(Slot),
    Everyone,
}
