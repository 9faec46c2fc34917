//! Joins one endpoint to an asyncio event loop.
//!
//! The loop watches two descriptors, the endpoint's and the wakers', and then calls `pump`. That
//! steps the library's driver, polls the handlers that were woken, and resumes the tasks whose
//! operations were. While the driver is busy, `pump` has itself called on each pass of the loop.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::task::{Context, Waker};

use pyo3::intern;
use pyo3::prelude::*;
use ringbus::ErrorKind;
use ringbus::tokio::Endpoint;
use ringbus::tokio::hosted::{Driver, Task};
use ringbus_ipc::fork::Generation;
use slab::Slab;
use tokio::runtime::Handle;

use super::timers;
use super::wakers::Woken;
use crate::errors::{Fault, Result};
use crate::interpreter::{Gil, imported, in_destructor};
use crate::logs;

/// The key of the driver's waker. The others are places in `State::waiters`.
const DRIVER: usize = usize::MAX;
/// The operations that may end without waiting before other tasks get a turn.
const BUDGET: u32 = 64;

/// What a waker's key stands for. A key can be woken after it has been reused, which does no harm.
enum Waiter {
    /// An operation, with the `asyncio.Future` on which its task waits, if it does.
    Operation(Option<Py<PyAny>>),
    /// A handler, unless it is being polled.
    Handler(Option<(Task, Waker)>),
}

#[derive(Default)]
struct State {
    endpoint: RefCell<Option<Endpoint>>,
    driver: RefCell<Option<Driver>>,
    is_closed: Cell<bool>,
    /// Whether the driver wants another step without being woken.
    is_busy: Cell<bool>,
    /// Whether the loop has been asked to call `pump`.
    is_scheduled: Cell<bool>,
    waiters: RefCell<Slab<Waiter>>,
    /// What lasts until it or the endpoint is closed, even if its Python object is dropped.
    kept: RefCell<Slab<Rc<dyn Any>>>,
    /// Kept for its memory.
    keys: Cell<Vec<usize>>,
    spent: Cell<u32>,
    /// An exception from a handler that is to end the loop, such as `KeyboardInterrupt`.
    raised: Cell<Option<PyErr>>,
}

pub struct Host {
    state: Gil<State>,
    event_loop: Py<PyAny>,
    /// A `ringbus._loop.Attachment`.
    attachment: Py<PyAny>,
    create_future: Py<PyAny>,
    schedule: Py<PyAny>,
    woken: Arc<Woken>,
    driver_waker: Waker,
    runtime: &'static Handle,
    generation: Generation,
}

/// What the loop calls. It does not keep the endpoint open.
#[pyclass(frozen, module = "ringbus.asyncio")]
#[derive(Default)]
struct Pump(std::sync::OnceLock<Weak<Host>>);

#[pymethods]
impl Pump {
    /// The loop calls this because it was asked to.
    fn scheduled(&self, py: Python<'_>) -> PyResult<()> {
        let Some(host) = self.host() else { return Ok(()) };
        host.state.get(py).is_scheduled.set(false);
        host.pump(py, false)
    }

    /// The endpoint's descriptor is readable.
    fn readable(&self, py: Python<'_>) -> PyResult<()> {
        self.host().map_or(Ok(()), |host| host.pump(py, true))
    }

    /// The wakers' descriptor is readable. Returns whether the endpoint is still open.
    fn rung(&self, py: Python<'_>) -> PyResult<bool> {
        let Some(host) = self.host() else { return Ok(false) };
        host.woken.reset();
        host.pump(py, false).map(|()| true)
    }
}

impl Pump {
    fn host(&self) -> Option<Arc<Host>> {
        self.0.get()?.upgrade().filter(|host| !host.generation.has_forked())
    }
}

/// Keeps a descriptor open for as long as the loop watches it.
#[pyclass(frozen, module = "ringbus.asyncio")]
struct Descriptor {
    #[pyo3(get)]
    number: i32,
    _owner: Box<dyn Send + Sync>,
}

impl Descriptor {
    fn of(owner: impl AsFd + Send + Sync + 'static) -> Self {
        Self { number: owner.as_fd().as_raw_fd(), _owner: Box::new(owner) }
    }
}

impl Host {
    /// One for the running loop, with no endpoint yet.
    pub fn new(py: Python<'_>) -> Result<Arc<Self>> {
        let event_loop = imported!(py, "asyncio", "get_running_loop")?.call0()?;
        let (runtime, woken) = (timers::runtime()?, Woken::new().map_err(ringbus::Error::from)?);
        let pump = Bound::new(py, Pump::default())?;
        let arguments = (&event_loop, &pump, Descriptor::of(woken.clone()));
        let attachment = imported!(py, "ringbus._loop", "Attachment")?.call1(arguments)?;
        let host = Arc::new(Self {
            state: Gil::default(),
            create_future: event_loop.getattr("create_future")?.unbind(),
            event_loop: event_loop.unbind(),
            schedule: attachment.getattr("schedule")?.unbind(),
            attachment: attachment.unbind(),
            driver_waker: woken.waker(DRIVER),
            woken,
            runtime,
            generation: Generation::current(),
        });
        _ = pump.get().0.set(Arc::downgrade(&host));
        Ok(host)
    }

    pub fn drive(&self, py: Python<'_>, endpoint: Endpoint, driver: Driver) -> PyResult<()> {
        self.attachment.bind(py).getattr("watch")?.call1((Descriptor::of(driver.descriptor()),))?;
        let state = self.state.get(py);
        (*state.endpoint.borrow_mut(), *state.driver.borrow_mut()) = (Some(endpoint), Some(driver));
        self.driver_waker.wake_by_ref();
        Ok(())
    }

    pub fn endpoint(&self, py: Python<'_>) -> Result<Endpoint> {
        self.state.get(py).endpoint.borrow().clone().ok_or_else(|| Fault::closed("endpoint"))
    }

    pub fn event_loop<'py>(&self, py: Python<'py>) -> &Bound<'py, PyAny> {
        self.event_loop.bind(py)
    }

    pub fn has_forked(&self) -> bool {
        self.generation.has_forked()
    }

    pub fn is_closed(&self, py: Python<'_>) -> bool {
        self.state.get(py).is_closed.get()
    }

    /// Fails unless this thread is running the endpoint's loop.
    pub fn check_loop(&self, py: Python<'_>) -> Result<()> {
        if self.has_forked() {
            return Err(Fault::forked());
        }
        match imported!(py, "asyncio", "_get_running_loop")?.call0()?.is(&self.event_loop) {
            true => Ok(()),
            false => Err(Fault::invalid(
                "this endpoint belongs to another event loop; connect again on this one",
            )),
        }
    }

    /// Gives an error that the closing of the endpoint has caused its proper class.
    pub fn explain(&self, py: Python<'_>, fault: Fault) -> Fault {
        match fault {
            Fault::Bus(error) if error.kind() == ErrorKind::Invalid && self.is_closed(py) => {
                Fault::Closed("endpoint", error.outcome())
            }
            fault => fault,
        }
    }

    /// Runs code that polls or drops the library's futures, on the loop's thread.
    #[inline]
    pub fn attend<T>(&self, py: Python<'_>, act: impl FnOnce() -> T) -> PyResult<T> {
        let (was_watched, _context) = (self.woken.watch(), self.runtime.enter());
        let value = act();
        if !was_watched && !self.woken.unwatch() {
            self.schedule(py)?;
        }
        Ok(value)
    }

    /// Drops something of the library's, on any thread. In a forked child it is leaked instead,
    /// since another of the parent's threads may have held a lock that it needs.
    pub fn discard<T>(&self, value: T) {
        if self.has_forked() {
            return std::mem::forget(value);
        }
        // The context is refused only while this thread is exiting.
        let can_enter = !Handle::try_current().is_err_and(|it| it.is_thread_local_destroyed());
        let _context = can_enter.then(|| self.runtime.enter());
        drop(value);
    }

    fn schedule(&self, py: Python<'_>) -> PyResult<()> {
        let is_scheduled = &self.state.get(py).is_scheduled;
        if !is_scheduled.get() {
            self.schedule.bind(py).call0()?;
            is_scheduled.set(true);
        }
        Ok(())
    }

    fn pump(&self, py: Python<'_>, is_readable: bool) -> PyResult<()> {
        let (state, _context) = (self.state.get(py), self.runtime.enter());
        self.woken.watch();
        let mut keys = state.keys.take();
        self.woken.take(&mut keys);
        if is_readable || state.is_busy.get() || keys.contains(&DRIVER) {
            self.step(state, is_readable, &mut keys);
        }
        // Every key is dealt with, even if an exception comes between.
        let resumed = keys.drain(..).map(|key| self.resume(py, key)).fold(Ok(()), Result::and);
        state.keys.set(keys);
        if state.is_scheduled.get() || state.is_busy.get() || !self.woken.unwatch() {
            self.schedule(py)?;
        }
        state.raised.take().map_or(resumed, Err).and_then(|()| logs::flush(py))
    }

    /// Adds the keys of the handlers that the step has started, and of whatever it has woken.
    fn step(&self, state: &State, is_readable: bool, keys: &mut Vec<usize>) {
        let (mut cx, mut started) = (Context::from_waker(&self.driver_waker), Vec::new());
        let is_busy = (state.driver.borrow_mut().as_mut())
            .is_some_and(|driver| driver.step(&mut cx, is_readable, &mut started));
        let mut waiters = state.waiters.borrow_mut();
        for task in started {
            let place = waiters.vacant_entry();
            keys.push(place.key());
            let waker = self.woken.waker(place.key());
            place.insert(Waiter::Handler(Some((task, waker))));
        }
        let known = keys.len();
        self.woken.take(keys);
        state.is_busy.set(is_busy || keys[known..].contains(&DRIVER));
    }

    fn resume(&self, py: Python<'_>, key: usize) -> PyResult<()> {
        let waiters = &self.state.get(py).waiters;
        let (future, handler) = match waiters.borrow_mut().get_mut(key) {
            Some(Waiter::Operation(future)) => (future.take(), None),
            Some(Waiter::Handler(handler)) => (None, handler.take()),
            None => (None, None),
        };
        if let Some((mut task, waker)) = handler {
            if task.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
                waiters.borrow_mut().remove(key);
            } else {
                waiters.borrow_mut()[key] = Waiter::Handler(Some((task, waker)));
            }
        }
        // It is done already if its task has been cancelled.
        if let Some(future) = future.map(|future| future.into_bound(py))
            && !future.getattr(intern!(py, "done"))?.call0()?.is_truthy()?
        {
            future.getattr(intern!(py, "set_result"))?.call1((py.None(),))?;
        }
        Ok(())
    }

    /// Has the loop's present pass end with `error`.
    pub fn interrupt(&self, py: Python<'_>, error: PyErr) {
        self.state.get(py).raised.set(Some(error));
    }

    /// Counts an operation that is about to start. Returns whether its task should yield first.
    pub fn must_yield(&self, py: Python<'_>) -> bool {
        let spent = &self.state.get(py).spent;
        spent.set((spent.get() + 1) % BUDGET);
        spent.get() == 0
    }

    /// A key for an operation, and the waker that goes with it.
    pub fn add_operation(&self, py: Python<'_>) -> (usize, Waker) {
        let key = self.state.get(py).waiters.borrow_mut().insert(Waiter::Operation(None));
        (key, self.woken.waker(key))
    }

    pub fn remove_operation(&self, py: Python<'_>, key: usize) {
        let _future = self.state.get(py).waiters.borrow_mut().try_remove(key);
    }

    /// A future for the operation's task to wait on, which ends when `key` is next woken.
    pub fn suspend<'py>(&self, py: Python<'py>, key: usize) -> PyResult<Bound<'py, PyAny>> {
        let (state, future) = (self.state.get(py), self.create_future.bind(py).call0()?);
        // This is how `Future.__await__` tells a task to wait for it.
        future.setattr(intern!(py, "_asyncio_future_blocking"), true)?;
        let waiter = Waiter::Operation(Some(future.clone().unbind()));
        let _earlier = std::mem::replace(&mut state.waiters.borrow_mut()[key], waiter);
        state.spent.set(0);
        Ok(future)
    }

    /// Keeps `part` until the endpoint closes, or [`stop_keeping`](Self::stop_keeping) is called.
    pub fn keep(&self, py: Python<'_>, part: Rc<dyn Any>) -> usize {
        self.state.get(py).kept.borrow_mut().insert(part)
    }

    pub fn stop_keeping(&self, py: Python<'_>, key: usize) {
        let part = self.state.get(py).kept.borrow_mut().try_remove(key);
        self.discard(part);
    }

    /// Leaves the bus. The operations that are waiting fail, and the handlers are cancelled.
    pub fn close(&self, py: Python<'_>) -> PyResult<()> {
        let state = self.state.get(py);
        if state.is_closed.replace(true) || self.has_forked() {
            return Ok(());
        }
        self.release(state);
        if self.event_loop(py).getattr("is_closed")?.call0()?.is_truthy()? {
            return Ok(());
        }
        let keys: Vec<_> = state.waiters.borrow().iter().map(|(key, _)| key).collect();
        keys.into_iter().try_for_each(|key| self.resume(py, key))?;
        self.attachment.bind(py).getattr("detach")?.call0().map(drop)
    }

    fn release(&self, state: &State) {
        let mut handlers = Vec::new();
        state.waiters.borrow_mut().retain(|_, waiter| {
            let Waiter::Handler(handler @ Some(_)) = waiter else { return true };
            handlers.push(handler.take());
            false
        });
        self.discard((state.driver.take(), state.endpoint.take(), state.kept.take(), handlers));
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        in_destructor(|py| {
            self.release(self.state.get(py));
            // This may be any thread, so the loop is left to stop watching the descriptors.
            self.woken.ring();
            Ok(())
        });
    }
}
