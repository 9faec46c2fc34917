//! An endpoint on any front, behind one blocking interface, so that each sender is written once.

use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringbus::{Builder, Delivery, Endpoint, Interest, Message, Mode, Piece, Reply, Result};
use ringbus_ipc::socket::Socket;
use tokio::net::UnixDatagram;
use tokio::runtime::Runtime;
use tokio::sync::Notify;

use super::FOREVER;
use crate::headers::message;
use crate::roles::Front;

pub enum Connection {
    Blocking(Endpoint),
    Foreign(Endpoint),
    Tokio(Tokio),
}

/// The runtime has no thread of its own, so only one thread ever writes the journal.
pub struct Tokio {
    pub endpoint: ringbus::tokio::Endpoint,
    pub runtime: &'static Runtime,
    /// A copy of the wake-up socket, which keeps message boundaries as a datagram socket does.
    wakeup: UnixDatagram,
}

/// Notified whenever the runtime has no task left to run.
static IDLE: Notify = Notify::const_new();

impl Tokio {
    fn connect(builder: &Builder, wakeup: &Socket) -> Result<Self> {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().on_thread_park(|| IDLE.notify_waiters()).build()?;
        let runtime: &'static Runtime = Box::leak(Box::new(runtime));
        // For good, so that tasks can be spawned and handles dropped outside `block_on`.
        std::mem::forget(runtime.enter());
        let endpoint = runtime.block_on(ringbus::tokio::Endpoint::connect(builder))?;
        let wakeup = UnixDatagram::from_std(wakeup.as_fd().try_clone_to_owned()?.into())?;
        Ok(Self { endpoint, runtime, wakeup })
    }

    /// Polls for I/O once, and then runs tasks until none is ready.
    pub fn run_until_idle(&self) {
        self.runtime.block_on(async {
            tokio::task::yield_now().await;
            IDLE.notified().await;
        });
    }
}

/// Calls a method that all fronts have. A foreign loop blocks in these too: its descriptor does not
/// promise to report room for a send.
macro_rules! on_any_front {
    ($connection:ident.$method:ident($($argument:expr),*)) => {
        match $connection {
            Self::Blocking(endpoint) | Self::Foreign(endpoint) => endpoint.$method($($argument),*),
            Self::Tokio(tokio) => tokio.runtime.block_on(tokio.endpoint.$method($($argument),*)),
        }
    };
}

impl Connection {
    /// `wakeup` is the socket that ends a [`sleep`](Self::sleep).
    pub fn open(front: Front, builder: &Builder, wakeup: &Socket) -> Result<Self> {
        if front == Front::Tokio {
            return Tokio::connect(builder, wakeup).map(Self::Tokio);
        }
        let endpoint = builder.connect()?;
        if front == Front::Foreign {
            endpoint.descriptor()?;
            return Ok(Self::Foreign(endpoint));
        }
        endpoint.watch(wakeup, Interest::Read)?;
        Ok(Self::Blocking(endpoint))
    }

    /// Waits for work on the endpoint or for `wakeup`. On tokio the work is done by tasks, and
    /// only `wakeup` ends the wait.
    pub fn sleep(&self, wakeup: &Socket) -> Result<()> {
        let is_woken = match self {
            Self::Blocking(endpoint) => !endpoint.turn()?.ready().is_empty(),
            Self::Foreign(endpoint) => poll_and_turn(endpoint, Some(wakeup))?,
            Self::Tokio(tokio) => {
                tokio.runtime.block_on(tokio.wakeup.recv(&mut [0]))?;
                return Ok(());
            }
        };
        if is_woken {
            _ = wakeup.receive(&mut [0]);
        }
        Ok(())
    }

    /// Lets the other tasks of a tokio actor run.
    pub fn yield_now(&self) {
        if let Self::Tokio(tokio) = self {
            tokio.runtime.block_on(tokio::task::yield_now());
        }
    }

    pub fn wait_for_service(&self, service: &str) -> Result<()> {
        on_any_front!(self.wait_for_service(service, FOREVER))
    }

    pub fn call(&self, service: &str, body: &[u8]) -> Result<Reply> {
        self.call_with(service, message(body))
    }

    pub fn call_with(&self, service: &str, request: Message<'_>) -> Result<Reply> {
        if let Self::Foreign(endpoint) = self {
            let call = endpoint.begin(service, request)?;
            return poll_until(endpoint, || endpoint.try_wait(call));
        }
        on_any_front!(self.call(service, request))
    }

    pub fn send(&self, service: &str, body: &[u8]) -> Result<()> {
        on_any_front!(self.send(service, message(body)))
    }

    pub fn flush(&self) -> Result<()> {
        on_any_front!(self.flush(FOREVER))
    }

    pub fn post(&self, event: &str, body: &[u8]) -> Result<Delivery> {
        on_any_front!(self.post(event, message(body)))
    }

    pub fn broadcast(&self, name: &str, body: &[u8]) -> Result<Delivery> {
        on_any_front!(self.broadcast(Some(name), message(body), Mode::Reliable))
    }

    /// Runs `sends`, as one batch if that is wanted and the front has batches.
    pub fn batch_if<T>(&self, wanted: bool, sends: impl FnOnce() -> T) -> T {
        match self {
            Self::Blocking(endpoint) | Self::Foreign(endpoint) if wanted => endpoint.batch(sends),
            _ => sends(),
        }
    }

    pub fn stream(&self, service: &str, request: Message<'_>) -> Result<Exchange<'_>> {
        Ok(match self {
            Self::Blocking(endpoint) => Exchange::Stream(endpoint.stream(service, request)?, None),
            Self::Foreign(endpoint) => {
                Exchange::Stream(endpoint.stream(service, request)?, Some(endpoint))
            }
            Self::Tokio(Tokio { endpoint, runtime, .. }) => {
                Exchange::TokioStream(runtime.block_on(endpoint.stream(service, request))?, runtime)
            }
        })
    }

    pub fn converse(&self, service: &str, body: &[u8]) -> Result<Exchange<'_>> {
        Ok(match self {
            Self::Blocking(endpoint) => {
                Exchange::Conversation(endpoint.converse(service, message(body))?, None)
            }
            Self::Foreign(endpoint) => {
                Exchange::Conversation(endpoint.converse(service, message(body))?, Some(endpoint))
            }
            Self::Tokio(Tokio { endpoint, runtime, .. }) => {
                let conversation = runtime.block_on(endpoint.converse(service, message(body)))?;
                Exchange::TokioConversation(conversation, runtime)
            }
        })
    }
}

/// A stream or a conversation, with the endpoint to poll if that is in a foreign loop.
pub enum Exchange<'c> {
    Stream(ringbus::Stream<'c>, Option<&'c Endpoint>),
    Conversation(ringbus::Conversation<'c>, Option<&'c Endpoint>),
    TokioStream(ringbus::tokio::Stream, &'c Runtime),
    TokioConversation(ringbus::tokio::Conversation, &'c Runtime),
}

impl Exchange<'_> {
    pub fn receive(&mut self) -> Result<Piece> {
        match self {
            Self::Stream(it, None) => it.receive(),
            Self::Stream(it, Some(endpoint)) => poll_until(endpoint, || it.try_receive()),
            Self::Conversation(it, None) => it.receive(),
            Self::Conversation(it, Some(endpoint)) => poll_until(endpoint, || it.try_receive()),
            Self::TokioStream(it, runtime) => runtime.block_on(it.receive()),
            Self::TokioConversation(it, runtime) => runtime.block_on(it.receive()),
        }
    }

    /// Sends a piece of a conversation, or with `None` its end.
    pub fn send(&self, piece: Option<&[u8]>) -> Result<()> {
        match (self, piece) {
            (Self::Conversation(it, _), Some(piece)) => it.send(message(piece)),
            (Self::Conversation(it, _), None) => it.end(),
            (Self::TokioConversation(it, runtime), Some(piece)) => {
                runtime.block_on(it.send(message(piece)))
            }
            (Self::TokioConversation(it, runtime), None) => runtime.block_on(it.end()),
            _ => unreachable!("a stream is only read"),
        }
    }

    pub fn finish(self) -> Result<Reply> {
        match self {
            Self::Stream(it, _) => it.finish(),
            Self::Conversation(it, _) => it.finish(),
            Self::TokioStream(it, runtime) => runtime.block_on(it.finish()),
            Self::TokioConversation(it, runtime) => runtime.block_on(it.finish()),
        }
    }
}

/// One turn of a foreign loop. It has no timeout, so a descriptor that stays silent is a hang.
/// Returns whether `other` is readable.
fn poll_and_turn(endpoint: &Endpoint, other: Option<&Socket>) -> Result<bool> {
    let fds = [Some(endpoint.descriptor()?), other.map(Socket::as_fd)].into_iter().flatten();
    let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    while let Err(cause) = poll(&mut fds, PollTimeout::NONE) {
        if cause != Errno::EINTR {
            return Err(std::io::Error::from(cause).into());
        }
    }
    let is_ready = |at: usize| fds.get(at).is_some_and(|fd| fd.any() == Some(true));
    if is_ready(0) {
        endpoint.try_turn()?;
    }
    Ok(is_ready(1))
}

/// Runs a foreign loop until `collect` gives something.
pub fn poll_until<T>(
    endpoint: &Endpoint,
    mut collect: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    loop {
        if let Some(found) = collect()? {
            return Ok(found);
        }
        poll_and_turn(endpoint, None)?;
    }
}
