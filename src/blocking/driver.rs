//! The blocking front's one loop: tries an operation, and while that is stalled waits and runs the
//! user's handlers. The engine is never borrowed while the user's code runs.

use std::cell::{Cell, RefCell, RefMut};
use std::time::Duration;

use ringbus_ipc::clock;
use ringbus_ipc::fork::Generation;

use super::Endpoint;
use super::hook::{self, WaitHook};
use super::timeout::Timeout;
use crate::engine::{Duties, Engine, Polled, Position, has_passed};
use crate::error::{Error, ErrorKind, Result};
use crate::hint::out_of_line;
use crate::protocol::Change;
use crate::received::{Body, Piece};
use crate::stall::{Attempt, Stall};

/// The rounds that an operation gets after its time is up, for what had arrived by then.
const LAST_ROUNDS: u32 = 8;

/// Whether the user's code runs during a wait, and whether a signal can end it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Serve {
    /// No handler runs, and no signal ends the wait.
    Never,
    /// Handlers run if the endpoint was built to serve while it waits.
    IfAllowed,
    Always,
    /// Always, and the wait is for nothing else, so it can stay with a caller who keeps calling. No
    /// signal ends it, whatever a handler has set for its own waits.
    Exclusively,
}

pub(super) struct Driver {
    engine: RefCell<Engine>,
    /// The kinds of handler that are not running now, and so could be.
    pub duties: Cell<Duties>,
    /// How many scopes are open.
    depth: Cell<u32>,
    /// Whether a foreign loop watches the endpoint's descriptor.
    pub is_exposed: Cell<bool>,
    pub interruptible: Cell<bool>,
    pub hook: Option<Box<dyn WaitHook>>,
    pub serves_while_waiting: bool,
    pub answer_timeout: Duration,
    generation: Generation,
}

impl Driver {
    pub fn new(engine: Engine, serves_while_waiting: bool, answer_timeout: Duration) -> Self {
        Self {
            engine: RefCell::new(engine),
            duties: Cell::new(Duties { requests: true, notices: false, callbacks: true }),
            depth: Cell::new(0),
            is_exposed: Cell::new(false),
            interruptible: Cell::new(false),
            hook: None,
            serves_while_waiting,
            answer_timeout,
            generation: Generation::current(),
        }
    }

    /// For what is true of an endpoint even in a forked child.
    #[inline]
    pub fn read<T>(&self, read: impl FnOnce(&Engine) -> T) -> T {
        read(&self.engine.borrow())
    }

    /// For a running handler, whose wait has a scope open already.
    #[inline(always)]
    pub fn engine_in_handler(&self) -> Result<RefMut<'_, Engine>> {
        self.check_fork().map(|()| self.engine.borrow_mut())
    }

    #[inline(always)]
    fn check_fork(&self) -> Result<()> {
        if self.generation.has_forked() { Err(Error::forked()) } else { Ok(()) }
    }
}

impl Endpoint {
    /// The only way to change the engine.
    #[inline(always)]
    pub(super) fn enter(&self) -> Result<Scope<'_>> {
        self.driver.check_fork()?;
        self.driver.depth.set(self.driver.depth.get() + 1);
        Ok(Scope { endpoint: self })
    }

    /// An operation that never waits.
    #[inline(always)]
    pub(super) fn with<T>(&self, act: impl FnOnce(&mut Engine) -> Result<T>) -> Result<T> {
        let scope = self.enter()?;
        act(&mut scope.engine())
    }

    /// An operation that is one wait, during which handlers run if they may.
    #[inline(always)]
    pub(super) fn block<T>(
        &self,
        mut timeout: Timeout,
        attempt: impl FnMut(&mut Engine) -> Attempt<T>,
    ) -> Attempt<T> {
        self.enter()?.block(&mut timeout, Serve::IfAllowed, attempt)
    }

    /// As [`block`](Self::block), for an operation that needs room at `service`.
    #[inline(always)]
    pub(super) fn block_for_room<T>(
        &self,
        service: &str,
        mut timeout: Timeout,
        attempt: impl FnMut(&mut Engine) -> Attempt<T>,
    ) -> Attempt<T> {
        self.enter()?.block_in_turn(Some(service), &mut timeout, Serve::IfAllowed, attempt)
    }

    /// Unless `timeout` allows no wait, has `watch` look out for a piece that is about to come.
    #[inline(always)]
    pub(super) fn watch_briefly(
        &self,
        timeout: Timeout,
        watch: impl FnOnce(&mut Engine, Duties) -> Option<Body>,
    ) -> Option<Piece> {
        let scope = self.enter().ok().filter(|_| timeout.allows_time())?;
        let mut engine = scope.engine();
        engine.tick();
        watch(&mut engine, scope.duties(Serve::IfAllowed)).map(Piece::Data)
    }

    /// Makes a change to the registry, and waits until the supervisor has made it too.
    pub(super) fn register(&self, change: Change) -> Result<()> {
        let scope = self.enter()?;
        let number = scope.engine().register(change);
        scope.await_change(number, self.driver.answer_timeout)
    }
}

/// One operation's use of the engine. When the outermost ends, control goes back to the user, who
/// may next sleep on the endpoint's descriptor, so that is brought up to date here.
pub(super) struct Scope<'e> {
    pub endpoint: &'e Endpoint,
}

/// How far one wait has got.
#[derive(Default)]
struct Wait {
    last_rounds: u32,
    has_worked: bool,
    has_waited: bool,
    /// When a `try` form stops waiting for the supervisor.
    grace: Option<u64>,
}

impl Scope<'_> {
    #[inline(always)]
    pub fn engine(&self) -> RefMut<'_, Engine> {
        self.endpoint.driver.engine.borrow_mut()
    }

    /// As [`engine`](Self::engine), after the user's code has run, which may have forked.
    #[inline(always)]
    pub fn engine_again(&self) -> Result<RefMut<'_, Engine>> {
        self.endpoint.driver.engine_in_handler()
    }

    /// Whether the program's own loop should end. A handler has to finish its work first.
    #[inline(always)]
    pub fn must_leave(&self, engine: &Engine) -> bool {
        engine.must_drain() && self.endpoint.driver.depth.get() == 1
    }

    #[inline(always)]
    pub fn duties(&self, serve: Serve) -> Duties {
        let driver = &self.endpoint.driver;
        let serves = match serve {
            Serve::Never => false,
            Serve::IfAllowed => driver.serves_while_waiting,
            Serve::Always | Serve::Exclusively => true,
        };
        if serves { driver.duties.get() } else { Duties::default() }
    }

    /// Repeats `attempt` until it finishes or time runs out, and returns its last result.
    #[inline(always)]
    pub fn block<T>(
        &self,
        timeout: &mut Timeout,
        serve: Serve,
        attempt: impl FnMut(&mut Engine) -> Attempt<T>,
    ) -> Attempt<T> {
        self.block_in_turn(None, timeout, serve, attempt)
    }

    /// As [`block`](Self::block), taking turns with the forwards that also wait for room at `service`.
    #[inline(always)]
    pub fn block_in_turn<T>(
        &self,
        service: Option<&str>,
        timeout: &mut Timeout,
        serve: Serve,
        mut attempt: impl FnMut(&mut Engine) -> Attempt<T>,
    ) -> Attempt<T> {
        let mut engine = self.engine();
        engine.tick();
        // The first attempt stands apart. In a loop, the compiler would hoist the work of its rare
        // branches in front of every attempt.
        attempt(&mut engine).or_else(
            #[inline(always)]
            |stall| {
                drop(engine);
                out_of_line(move || {
                    let (service, mut position) =
                        (service.filter(|_| timeout.waits()), Position::default());
                    self.retry(stall, timeout, serve, |engine| {
                        engine.attempt_in_turn(service, &mut position, &mut attempt)
                    })
                })
            },
        )
    }

    #[inline(always)]
    fn retry<T>(
        &self,
        mut stall: Stall,
        timeout: &mut Timeout,
        serve: Serve,
        mut attempt: impl FnMut(&mut Engine) -> Attempt<T>,
    ) -> Attempt<T> {
        let mut wait = Wait::default();
        while !matches!(stall, Stall::Failed(_))
            && self.wait(&mut wait, timeout, serve, matches!(stall, Stall::Supervisor))?
        {
            match attempt(&mut self.engine()) {
                Ok(value) => return Ok(value),
                Err(next) => stall = next,
            }
        }
        Err(stall)
    }

    /// Waits for something to happen, and runs it if it is work. Returns false when time is up.
    #[inline(never)]
    fn wait(
        &self,
        wait: &mut Wait,
        timeout: &mut Timeout,
        serve: Serve,
        for_supervisor: bool,
    ) -> Result<bool> {
        let driver = &self.endpoint.driver;
        let deadline = match timeout.deadline() {
            0 if for_supervisor => {
                *wait.grace.get_or_insert_with(|| clock::after(driver.answer_timeout))
            }
            deadline => deadline,
        };
        let mut engine = self.engine();
        let polled = if deadline == 0 || has_passed(deadline) {
            wait.last_rounds += 1;
            match engine.search(self.duties(if wait.has_worked { Serve::Never } else { serve })) {
                Polled::Idle => return Ok(false),
                Polled::Progress if wait.last_rounds > LAST_ROUNDS => return Ok(false),
                polled => polled,
            }
        } else if let Some(hook) = &driver.hook {
            hook::wait(&**hook, &mut engine, deadline, self.duties(serve))
        } else {
            engine.wait(deadline, self.duties(serve))
        };
        drop(engine);
        let heeds_signals =
            driver.interruptible.get() && matches!(serve, Serve::IfAllowed | Serve::Always);
        if heeds_signals && matches!(polled, Polled::Interrupted) {
            return Err(Error::new(ErrorKind::Interrupted, "a signal ended the wait"));
        }
        if self.run(polled, if serve == Serve::Exclusively { usize::MAX } else { 1 })? {
            wait.has_worked = true;
        } else if std::mem::replace(&mut wait.has_waited, true) {
            // A peer whose frames never end this wait must not keep timers and parked links from it.
            self.engine().tick();
        }
        self.heed_hook().map(|()| true)
    }

    /// Fails if the endpoint's [hook](WaitHook) ends the operation.
    #[inline(always)]
    pub fn heed_hook(&self) -> Result<()> {
        match &self.endpoint.driver.hook {
            Some(hook) if hook.interrupts() => {
                Err(Error::new(ErrorKind::Interrupted, "the wait was interrupted"))
            }
            // The hook may have forked.
            Some(_) => self.endpoint.driver.check_fork(),
            None => Ok(()),
        }
    }

    /// Waits until the supervisor has made the change with this number.
    pub fn await_change(&self, number: u32, timeout: Duration) -> Result<()> {
        let answer =
            self.block(&mut Timeout::after(timeout), Serve::Never, |it| it.registered(number));
        self.engine().forget(number);
        answer.map_err(|stall| stall.into_error("register a change", true))
    }

    #[inline(never)]
    fn sync_descriptor(&self) {
        // The engine is still borrowed only if a panic is passing through it.
        if let (Ok(()), Ok(mut engine)) =
            (self.endpoint.driver.check_fork(), self.endpoint.driver.engine.try_borrow_mut())
        {
            engine.sync_descriptor(self.duties(Serve::Always));
        }
    }
}

impl Drop for Scope<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let driver = &self.endpoint.driver;
        driver.depth.set(driver.depth.get() - 1);
        if driver.is_exposed.get() && driver.depth.get() == 0 {
            self.sync_descriptor();
        }
    }
}
