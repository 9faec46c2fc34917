//! The blocking front's one loop: tries an operation, and while that is stalled waits and runs the
//! user's handlers. The engine is never borrowed while the user's code runs.

use std::any::Any;
use std::cell::{Cell, RefCell, RefMut};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use foldhash::HashMap;
use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::fork::Generation;

use super::{Builder, Endpoint, Request};
use crate::engine::pump::{Duties, Found, Pump, Work};
use crate::engine::server::Job;
use crate::engine::streak::Streak;
use crate::engine::{Engine, has_passed, services};
use crate::error::{Error, ErrorKind, Result};
use crate::message::Notice;
use crate::net::stall::{Attempt, Stall};
use crate::protocol::Change;
use crate::received::{Call, Reply};

/// The rounds that an operation gets after its time is up, for what had arrived by then.
const LAST_LOOKS: u32 = 8;

pub(super) type Handler = Box<dyn FnMut(&Request<'_>) -> Result<()> + Send>;
pub(super) type NoticeHandler = Box<dyn FnMut(&Endpoint, Notice) + Send>;
pub(super) type Callback = Box<dyn FnOnce(&Endpoint, Result<Reply>) + Send>;

/// How long an operation may wait.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    /// Only for the supervisor.
    Try,
    Until(u64),
}

impl Patience {
    pub const FOREVER: Self = Self::Until(NEVER);

    #[inline]
    pub fn timeout(timeout: Duration) -> Self {
        Self::Until(clock::after(timeout))
    }

    /// No longer than `deadline` either.
    #[inline]
    pub fn within(self, deadline: u64) -> Self {
        match self {
            Self::Until(own) => Self::Until(own.min(deadline)),
            Self::Try => self,
        }
    }

    pub fn waits(self) -> bool {
        self != Self::Try
    }
}

/// Whether the user's code runs during a wait.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Serve {
    Never,
    IfAllowed,
    Always,
    /// And the wait is for nothing else, so it can stay with a caller who keeps calling. No
    /// signal ends it, whatever a handler has set for its own waits.
    Solely,
}

#[derive(Default)]
pub(super) struct Handlers {
    /// By the index of their services. A handler is out of its place while it runs.
    pub services: Vec<Option<Handler>>,
    pub callbacks: HashMap<Call, Callback>,
    pub notices: Option<NoticeHandler>,
    /// While a handler of notices runs: whether it has been replaced.
    pub notices_replaced: Option<bool>,
}

pub(super) struct Driver {
    pump: RefCell<Pump>,
    pub handlers: RefCell<Handlers>,
    /// What is not running now, and so could be.
    pub idle: Cell<Duties>,
    /// How many handlers and batches are under way.
    pub depth: Cell<u32>,
    pub served: Cell<usize>,
    pub interruptible: Cell<bool>,
    pub serves_while_waiting: bool,
    answer_timeout: Duration,
    generation: Generation,
}

impl Driver {
    pub fn new(pump: Pump, builder: &Builder) -> Self {
        Self {
            pump: RefCell::new(pump),
            handlers: RefCell::default(),
            idle: Cell::new(Duties { requests: true, notices: false, callbacks: true }),
            depth: Cell::new(0),
            served: Cell::new(0),
            interruptible: Cell::new(false),
            serves_while_waiting: builder.serve_while_waiting,
            answer_timeout: builder.answer_timeout,
            generation: Generation::current(),
        }
    }

    #[inline(always)]
    pub fn pump(&self) -> Result<RefMut<'_, Pump>> {
        let mut pump = self.in_streak().ok_or_else(Error::forked)?;
        pump.engine.net.forget_path();
        Ok(pump)
    }

    /// For what leaves routes and opened links as they are. Gives `None` in a forked child.
    #[inline(always)]
    pub fn in_streak(&self) -> Option<RefMut<'_, Pump>> {
        (!self.generation.has_forked()).then(|| self.pump.borrow_mut())
    }

    /// For what is true of an endpoint even in a forked child.
    pub fn read<T>(&self, read: impl FnOnce(&mut Engine) -> T) -> T {
        read(&mut self.pump.borrow_mut().engine)
    }

    /// An operation that never waits.
    #[inline]
    pub fn with<T>(&self, act: impl FnOnce(&mut Pump) -> Result<T>) -> Result<T> {
        let mut pump = self.pump()?;
        let result = act(&mut pump);
        self.leave(&mut pump);
        result
    }

    /// For an operation's short way, which a foreign loop cannot take since it must settle.
    #[inline(always)]
    pub fn quickly(&self) -> Option<RefMut<'_, Pump>> {
        let mut pump = self.in_streak().filter(|pump| !pump.is_exposed())?;
        pump.beat();
        Some(pump)
    }

    /// Whether the program's own loop should end. A handler has to finish its work first.
    pub fn is_dismissed(&self, engine: &Engine) -> bool {
        engine.must_drain() && self.depth.get() == 0
    }

    pub fn check_not_dismissed(&self, engine: &Engine) -> Result<()> {
        if self.is_dismissed(engine) { Err(Error::stopping()) } else { Ok(()) }
    }

    /// Takes back the local part of an operation that has failed.
    pub fn undo(&self, undo: impl FnOnce(&mut Engine)) {
        if let Ok(mut pump) = self.pump() {
            undo(&mut pump.engine);
            self.leave(&mut pump);
        }
    }

    /// Control is going back to the user, who may next sleep on the endpoint's descriptor.
    #[inline]
    fn leave(&self, pump: &mut Pump) {
        if pump.is_exposed() && self.depth.get() == 0 {
            pump.settle(|engine| {
                let calls = &engine.caller.calls;
                engine.news
                    || engine.must_drain()
                    || !engine.inbox.is_empty()
                    || calls.first_done().is_some()
                    || calls.has_callback()
            });
        }
    }

    #[inline]
    pub fn duties(&self, serve: Serve) -> Duties {
        let serves = matches!(serve, Serve::Always | Serve::Solely)
            || serve == Serve::IfAllowed && self.serves_while_waiting;
        if serves { self.idle.get() } else { Duties::default() }
    }

    pub fn set_notice_handler(&self, handler: Option<NoticeHandler>) {
        let mut handlers = self.handlers.borrow_mut();
        match &mut handlers.notices_replaced {
            Some(replaced) => *replaced = true,
            None => self.idle.set(Duties { notices: handler.is_some(), ..self.idle.get() }),
        }
        let _earlier = std::mem::replace(&mut handlers.notices, handler);
        drop(handlers);
    }
}

/// Repeats `attempt` until it finishes or patience runs out, and returns its last result.
#[inline]
pub(super) fn block<T>(
    endpoint: &Endpoint,
    patience: Patience,
    serve: Serve,
    mut attempt: impl FnMut(&mut Pump) -> Attempt<T>,
) -> Attempt<T> {
    let driver = &endpoint.driver;
    let mut pump = driver.pump()?;
    pump.beat();
    let (mut last_looks, mut worked, mut grace, mut waited) = (0, false, None, false);
    let result = loop {
        let stall = match attempt(&mut pump) {
            Err(Stall::Failed(error)) => break Err(Stall::Failed(error)),
            Err(stall) => stall,
            Ok(value) => break Ok(value),
        };
        let deadline = match (patience, &stall) {
            (Patience::Until(deadline), _) => deadline,
            (Patience::Try, Stall::Supervisor) => {
                *grace.get_or_insert_with(|| clock::after(driver.answer_timeout))
            }
            (Patience::Try, _) => 0,
        };
        let found = if has_passed(deadline) {
            last_looks += 1;
            match pump.search(driver.duties(if worked { Serve::Never } else { serve })) {
                Found::Nothing => break Err(stall),
                Found::Progress if last_looks > LAST_LOOKS => break attempt(&mut pump),
                found => found,
            }
        } else {
            pump.wait(deadline, driver.duties(serve))
        };
        if let Found::Work(work) = found {
            drop(pump);
            run(endpoint, work, serve == Serve::Solely);
            (pump, worked) = (driver.pump()?, true);
            pump.beat();
        } else if pump.interrupted {
            pump.interrupted = false;
            if driver.interruptible.get() && !matches!(serve, Serve::Never | Serve::Solely) {
                break Err(Error::new(ErrorKind::Interrupted, "a signal ended the wait").into());
            }
        } else if std::mem::replace(&mut waited, true) {
            // A peer whose frames never end this wait must not keep timers and parked links from it.
            pump.beat();
        }
    };
    driver.leave(&mut pump);
    result
}

/// Makes a change to the registry, and waits until the supervisor has made it too.
pub(super) fn change(endpoint: &Endpoint, change: Change) -> Result<()> {
    change_within(endpoint, change, endpoint.driver.answer_timeout)
}

pub(super) fn change_within(endpoint: &Endpoint, change: Change, timeout: Duration) -> Result<()> {
    let number = endpoint.driver.pump()?.engine.net.change(change);
    let answer = block(endpoint, Patience::timeout(timeout), Serve::Never, |pump| {
        pump.engine.net.control.answer(number)
    });
    endpoint.driver.pump()?.engine.net.control.forget(number);
    answer.map_err(|stall| stall.into_error("register a change", true))
}

#[inline]
pub(super) fn run(endpoint: &Endpoint, work: Work, streaks: bool) {
    let driver = &endpoint.driver;
    driver.depth.set(driver.depth.get() + 1);
    match work {
        Work::Request(job) => serve(endpoint, job, streaks),
        Work::Notice(notice) => handle_notice(endpoint, notice),
        Work::Callback(call, outcome) => call_back(endpoint, call, outcome),
    }
    driver.depth.set(driver.depth.get() - 1);
    driver.served.set(driver.served.get().wrapping_add(1));
}

#[inline]
fn serve(endpoint: &Endpoint, job: Job, streaks: bool) {
    let (handlers, index) = (&endpoint.driver.handlers, services::index(job.service));
    let mut handler = handlers.borrow_mut().services[index].take();
    let mut request = Request::new(endpoint, job);
    let ran = catch_unwind(AssertUnwindSafe(|| {
        let Some(handler) = &mut handler else { return Ok(()) };
        let mut streak = Streak::default();
        loop {
            handler(&request)?;
            if !(streaks && request.renew(&mut streak)) {
                return Ok(());
            }
        }
    }));
    handlers.borrow_mut().services[index] = handler;
    request.conclude(match ran {
        Ok(Ok(())) => None,
        Ok(Err(error)) => Some(handler_failed(&error)),
        Err(panic) => Some(panicked(&*panic)),
    });
}

/// What a caller is told of an error that its handler returned. The kind of that error is about
/// the handler's own work, and must not pass for a statement about this call.
#[cold]
pub(crate) fn handler_failed(error: &Error) -> Error {
    tracing::debug!("a handler failed: {error}");
    let kind = if error.kind() == ErrorKind::WrongType { error.kind() } else { ErrorKind::Aborted };
    Error::new(kind, format!("the handler failed: {}", error.message()))
}

#[cold]
pub(crate) fn panicked(panic: &(dyn Any + Send)) -> Error {
    let text = panic
        .downcast_ref::<&str>()
        .copied()
        .or(panic.downcast_ref::<String>().map(String::as_str));
    let error = Error::new(
        ErrorKind::Aborted,
        format!("the handler panicked: {}", text.unwrap_or("no message")),
    );
    tracing::error!("{error}");
    error
}

/// A panic here has no call to fail. It is logged, and the wait that ran it carries on.
fn guarded(run: impl FnOnce()) {
    _ = catch_unwind(AssertUnwindSafe(run)).map_err(|panic| panicked(&*panic));
}

fn handle_notice(endpoint: &Endpoint, notice: Notice) {
    let driver = &endpoint.driver;
    let Some(mut handler) = driver.handlers.borrow_mut().notices.take() else { return };
    driver.handlers.borrow_mut().notices_replaced = Some(false);
    driver.idle.set(Duties { notices: false, ..driver.idle.get() });
    guarded(|| handler(endpoint, notice));
    let mut handlers = driver.handlers.borrow_mut();
    let replaced = handlers.notices_replaced.take() == Some(true);
    let next = if replaced { handlers.notices.take() } else { Some(handler) };
    drop(handlers);
    driver.set_notice_handler(next);
}

fn call_back(endpoint: &Endpoint, call: Call, outcome: Result<Reply>) {
    let driver = &endpoint.driver;
    let Some(callback) = driver.handlers.borrow_mut().callbacks.remove(&call) else { return };
    driver.idle.set(Duties { callbacks: false, ..driver.idle.get() });
    guarded(|| callback(endpoint, outcome));
    driver.idle.set(Duties { callbacks: true, ..driver.idle.get() });
}
