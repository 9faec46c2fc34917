//! The blocking and pollable front on the engine.
//!
//! The methods of [`Endpoint`] stand by topic: its loop here, and the rest in `calling`,
//! `collecting`, `serving` and `notices`. They all reach the engine through `driver`.

mod builder;
mod calling;
mod collecting;
mod conversation;
mod deprecated;
mod driver;
mod handlers;
mod hook;
mod notices;
mod owner;
mod request;
mod retained;
mod serving;
mod timeout;
mod token;
mod transaction;
mod workers;
pub(crate) mod writer;

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use ringbus_ipc::poll::Poller;

pub use self::builder::{Builder, connect};
pub use self::conversation::{Conversation, Stream};
use self::driver::{Driver, Serve};
use self::handlers::Handlers;
pub use self::hook::WaitHook;
pub(crate) use self::owner::EndpointRef;
pub use self::request::Request;
use self::timeout::Timeout;
pub use self::token::Token;
use self::transaction::Current;
pub use self::workers::{Stopper, Workers};
pub use self::writer::StreamWriter;
use crate::engine::{Engine, Interests, PARTING_TIME};
use crate::error::{Error, Result};
use crate::identity::ClientId;
use crate::stall::{Stall, optional};

/// How long [`Endpoint::run`] waits for deferred calls once it has been told to stop.
pub(crate) const DRAIN_TIME: Duration = Duration::from_secs(30);
/// The handlers that one turn runs before it reports.
const TURN_BUDGET: usize = 64;

/// One thread's place on a bus, as a client, a server or both.
///
/// An endpoint sends, receives and runs handlers only inside its methods. It can be moved to another
/// thread but not shared: give each thread one. It starts a thread only to enforce a service's
/// `time_limit`, and briefly for a few system calls that can block.
///
/// ```no_run
/// let server = ringbus::connect()?;
/// server.advertise("upper", |request| request.reply(request.body().to_ascii_uppercase()))?;
/// std::thread::spawn(move || server.run());
///
/// let client = ringbus::connect()?;
/// assert_eq!(client.call("upper", "hello")?.body(), "HELLO");
/// # Ok::<(), ringbus::Error>(())
/// ```
///
/// | To | Start at |
/// |---|---|
/// | Offer a service | [`advertise`](Self::advertise) or the typed [`serve`](Self::serve), then [`run`](Self::run) |
/// | Call one | [`call`](Self::call), [`send`](Self::send), [`begin`](Self::begin), or a typed [`client`](Self::client) |
/// | Read a long reply, or hold a session | [`stream`](Self::stream), [`converse`](Self::converse) |
/// | Exchange events | [`post`](Self::post), [`subscribe`](Self::subscribe), [`receive`](Self::receive) |
/// | Reach a client | [`notify`](Self::notify), [`broadcast`](Self::broadcast) |
/// | Run inside another loop | [`turn`](Self::turn), [`descriptor`](Self::descriptor) |
///
/// # Waiting
/// A method's name says how long it waits. Not every method has every form.
///
/// | Form | Waits | When it gives up |
/// |---|---|---|
/// | `x` | Without a limit, unless the message has a [deadline](crate::Message::deadline) | |
/// | `try_x` | Only for the supervisor, if it must be asked for a route | Sending gives [`Full`], and receiving `Ok(None)` |
/// | `x_timeout` | Up to the timeout | Sending gives [`TimedOut`], and receiving `Ok(None)` |
/// | [`call_timeout`](Self::call_timeout) | Until the call's deadline, which the service is told too | [`TimedOut`] |
/// | `try_x_for` | Up to the timeout, for room to send. The call itself gets no deadline | [`TimedOut`] |
///
/// Methods that wait for a state of the bus, such as [`flush`](Self::flush), always take a timeout.
///
/// While it waits, an endpoint keeps receiving, and [by default](Builder::serve_while_waiting) runs
/// its handlers and callbacks. A handler is never entered while it is running already.
///
/// # Errors
/// Besides those listed with it, any method can give [`Forked`] in a child of the process that
/// connected, [`Invalid`] for a malformed name, and [`System`] or [`Limit`] when memory or
/// descriptors run out. One that needs a route gives [`NoSupervisor`] if there is none to ask, and
/// [`Denied`] if the bus's rules forbid it.
///
/// [`Full`]: crate::ErrorKind::Full
/// [`TimedOut`]: crate::ErrorKind::TimedOut
/// [`Forked`]: crate::ErrorKind::Forked
/// [`Invalid`]: crate::ErrorKind::Invalid
/// [`System`]: crate::ErrorKind::System
/// [`Limit`]: crate::ErrorKind::Limit
/// [`NoSupervisor`]: crate::ErrorKind::NoSupervisor
/// [`Denied`]: crate::ErrorKind::Denied
pub struct Endpoint {
    driver: Driver,
    handlers: Handlers,
    current: Current,
    poller: Arc<Poller>,
}

/// What to [watch](Endpoint::watch) a descriptor for. A hang-up or an error is always reported.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Interest {
    /// Something to read.
    Read,
    /// Room to write.
    Write,
    /// Either.
    Both,
}

/// What one [turn](Endpoint::turn) of a main loop did and found.
#[derive(Debug, Clone, Default)]
pub struct Turn {
    ready: Vec<RawFd>,
    served: usize,
    stopping: bool,
}

impl Turn {
    /// The [watched](Endpoint::watch) descriptors that are ready.
    pub fn ready(&self) -> &[RawFd] {
        &self.ready
    }

    /// How many handlers and callbacks ran.
    pub fn served(&self) -> usize {
        self.served
    }

    /// Whether the supervisor or a [`Stopper`] has asked the endpoint to leave. The loop should
    /// then end, and call [`drain`](Endpoint::drain). Until that is called, turns do not wait. A
    /// loop that is needed to finish its deferred calls can drain with a timeout of zero, and carry on.
    pub fn is_stopping(&self) -> bool {
        self.stopping
    }
}

impl Endpoint {
    fn new(engine: Engine, builder: &Builder) -> Self {
        let poller = engine.poller().clone();
        let driver = Driver::new(engine, builder.serve_while_waiting, builder.answer_timeout);
        Self { driver, handlers: Handlers::default(), current: Current::default(), poller }
    }

    /// The id to which others can send notices.
    pub fn id(&self) -> ClientId {
        self.driver.read(|engine| engine.id())
    }

    /// The largest body that the bus allows. A service may have a lower limit for its requests.
    pub fn max_message(&self) -> usize {
        self.driver.read(|engine| engine.max_message())
    }

    /// Serves until the supervisor or a [`Stopper`] asks it to leave, and then [drains](Self::drain)
    /// for up to 30 seconds. It outlasts signals, and the supervisor's death.
    ///
    /// ```
    /// # fn example(server: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// server.advertise("echo", |request| request.reply(request.body()))?;
    /// server.run()?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// As `drain`.
    pub fn run(&self) -> Result<()> {
        optional(
            self.enter()?.block(&mut { Timeout::NONE }, Serve::Exclusively, |it| it.stopping()),
        )?;
        self.drain_as(Serve::Exclusively, DRAIN_TIME)
    }

    /// One pass of a main loop that is the program's own: waits until there is something to do, runs
    /// the handlers and callbacks that are due, and reports.
    ///
    /// It does not wait while a reply, a notice, or a piece or the end of a stream is there to be
    /// collected. It also returns once when room has come for a send that was refused, or when
    /// something has come for a [`Token`].
    ///
    /// ```
    /// # fn example(server: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// while !server.turn()?.is_stopping() {
    ///     // The program's own work goes here.
    /// }
    /// server.drain(std::time::Duration::from_secs(30))?;
    /// # Ok(()) }
    /// ```
    pub fn turn(&self) -> Result<Turn> {
        self.turn_within(Timeout::NONE, Interests::ALL)
    }

    /// As [`turn`](Self::turn), without waiting.
    pub fn try_turn(&self) -> Result<Turn> {
        self.turn_within(Timeout::TRY, Interests::ALL)
    }

    /// As [`turn`](Self::turn), waiting no longer than `timeout`.
    pub fn turn_timeout(&self, timeout: Duration) -> Result<Turn> {
        self.turn_within(Timeout::after(timeout), Interests::ALL)
    }

    /// For the C library, whose programs may leave things uncollected while they wait. As
    /// [`turn_timeout`](Self::turn_timeout), but replies and notices end it only if asked to, and
    /// pieces never.
    #[doc(hidden)]
    pub fn turn_for(&self, replies: bool, notices: bool, timeout: Duration) -> Result<Turn> {
        self.turn_within(Timeout::after(timeout), Interests { replies, notices, pieces: false })
    }

    fn turn_within(&self, mut timeout: Timeout, interests: Interests) -> Result<Turn> {
        let (scope, before) = (self.enter()?, self.handlers.served());
        let served = || self.handlers.served().wrapping_sub(before);
        scope.engine().begin_turn(interests);
        optional(scope.block(&mut timeout, Serve::Always, |engine| {
            let is_over = served() > 0 || engine.is_ready(scope.duties(Serve::Always), interests);
            if is_over { Ok(()) } else { Err(Stall::Pending) }
        }))?;
        for _ in 0..TURN_BUDGET {
            if served() >= TURN_BUDGET {
                break;
            }
            let polled = scope.engine().poll(scope.duties(Serve::Always));
            if polled.is_idle() {
                break;
            }
            scope.run(polled, TURN_BUDGET - served())?;
            scope.heed_hook()?;
        }
        let mut engine = scope.engine();
        Ok(Turn { ready: engine.end_turn(), served: served(), stopping: engine.stopping().is_ok() })
    }

    /// Has each [turn](Self::turn) report `fd` for as long as it is ready, or changes what it is
    /// watched for. [Unwatch](Self::unwatch) it before closing it.
    ///
    /// ```
    /// # fn example(endpoint: &ringbus::Endpoint, socket: std::net::UdpSocket) -> ringbus::Result<()> {
    /// endpoint.watch(&socket, ringbus::Interest::Read)?;
    /// if !endpoint.turn()?.ready().is_empty() {
    ///     socket.recv(&mut [0; 1500])?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) for a descriptor that cannot be polled, such as a file.
    pub fn watch(&self, fd: impl AsFd, interest: Interest) -> Result<()> {
        let (read, write) = (interest != Interest::Write, interest != Interest::Read);
        self.with(|engine| engine.watch(fd.as_fd(), read, write))
    }

    /// Stops watching `fd`.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if it is not being watched.
    pub fn unwatch(&self, fd: impl AsFd) -> Result<()> {
        self.with(|engine| engine.unwatch(fd.as_fd()))
    }

    /// One descriptor for a foreign poll or epoll loop, to be watched for input, level-triggered.
    ///
    /// When it is readable, call [`try_turn`](Self::try_turn), and then collect replies and
    /// notices with the `try` methods. It is readable whenever a [turn](Self::turn) would not wait.
    /// Once it has been asked for, each operation also prepares for a sleep, so peers need a system call to reach this one.
    ///
    /// ```
    /// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
    ///
    /// let mut watched = [PollFd::new(endpoint.descriptor()?, PollFlags::POLLIN)];
    /// while poll(&mut watched, PollTimeout::NONE).is_ok() {
    ///     endpoint.try_turn()?;
    /// }
    /// # Ok(()) }
    /// ```
    pub fn descriptor(&self) -> Result<BorrowedFd<'_>> {
        self.with(|engine| engine.expose().map(|()| self.driver.is_exposed.set(true)))?;
        Ok(self.poller.as_fd())
    }

    /// Sets whether a signal that is caught while the endpoint sleeps ends the wait, with
    /// [`Interrupted`](crate::ErrorKind::Interrupted). By default the wait goes on.
    pub fn set_interruptible(&self, interruptible: bool) {
        self.driver.interruptible.set(interruptible);
    }

    /// For the Python package, which releases its interpreter's lock during waits.
    #[doc(hidden)]
    pub fn set_wait_hook(&mut self, hook: impl WaitHook + 'static) {
        self.driver.hook = Some(Box::new(hook));
    }

    /// A way to end [`run`](Self::run), or a loop that [receives](Self::receive), from a handler,
    /// another thread or a signal handler.
    pub fn stopper(&self) -> Stopper {
        Stopper::of([self.driver.read(|engine| engine.remote().clone())])
    }

    /// Leaves without failing a call: withdraws every service for good, serves the requests that
    /// had been sent to it, and waits for its [`Token`]s to be used and for the transactions in which
    /// it has a branch. It can still be a client.
    ///
    /// Its services still take the one-way requests that they forward to each other, if no other
    /// instance does. Anything else that is sent to them meanwhile needs another instance.
    ///
    /// # Errors
    /// [`TimedOut`](crate::ErrorKind::TimedOut) if some are left. [`Invalid`](crate::ErrorKind::Invalid)
    /// in a handler, which should use a [`Stopper`].
    pub fn drain(&self, timeout: Duration) -> Result<()> {
        self.drain_as(Serve::Always, timeout)
    }

    fn drain_as(&self, serve: Serve, timeout: Duration) -> Result<()> {
        let (scope, mut limit) = (self.enter()?, Timeout::after(timeout));
        if scope.engine().is_in_handler() {
            return Err(Error::invalid("a handler cannot drain its own endpoint; use a `Stopper`"));
        }
        limit.deadline();
        // Callers learn of it from their links too, so this can do without the supervisor.
        let change = scope.engine().withdraw_all();
        _ = scope.await_change(change, timeout.min(PARTING_TIME));
        scope.engine().begin_drain();
        scope.block(&mut limit, serve, Engine::drained).map_err(|stall| match stall {
            Stall::Failed(error) => error,
            _ => scope.engine().not_drained(),
        })
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("id", &self.id()).finish_non_exhaustive()
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.driver.is_exposed.set(false);
        if let Ok(scope) = self.enter() {
            scope.engine().send_the_rest();
        }
    }
}
