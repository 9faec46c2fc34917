//! One blocking endpoint under the interpreter: which thread has it, and how it waits and closes.
//!
//! Operations and handlers run with the GIL. The library's wait hook releases it for the part of a
//! wait that comes after a brief spin. Meanwhile the endpoint stays with the waiting thread.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use pyo3::prelude::*;
use ringbus::{Endpoint, ErrorKind, Stopper, WaitHook};
use ringbus_ipc::fork::Generation;
use slab::Slab;

use crate::errors::{Fault, Result};
use crate::interpreter::{Gil, imported, in_destructor, longest_sleep, this_thread};
use crate::{logs, transaction};

/// The handlers that run between two passes through the interpreter's own loop.
const HANDLERS_PER_PAUSE: u32 = 256;

#[derive(Default)]
struct State {
    endpoint: RefCell<Option<Rc<Endpoint>>>,
    /// The thread that has the endpoint now, or had it last.
    thread: Cell<usize>,
    /// The operations that this thread has under way.
    depth: Cell<usize>,
    /// The endpoint closes as soon as no operation is under way.
    is_closing: Cell<bool>,
    /// An exception from a signal handler or a service's, which is to end the present operation.
    raised: RefCell<Option<PyErr>>,
    /// Open calls, streams, subscriptions and so on, which end when the endpoint closes.
    parts: RefCell<Slab<Rc<dyn Any>>>,
    /// The parts whose Python objects have been dropped by other threads.
    abandoned: RefCell<Vec<usize>>,
    handlers_run: Cell<u32>,
}

pub struct Session {
    state: Gil<State>,
    stopper: Stopper,
    generation: Generation,
}

struct Hook(Weak<Session>);

impl WaitHook for Hook {
    fn around(&self, wait: &mut (dyn FnMut(Duration) + Send)) {
        Python::attach(|py| py.detach(|| wait(longest_sleep())));
    }

    fn interrupts(&self) -> bool {
        self.0.upgrade().is_some_and(|session| Python::attach(|py| session.interrupts(py)))
    }
}

/// Counts an operation as under way.
struct Entered<'a>(&'a Cell<usize>);

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.update(|depth| depth - 1);
    }
}

impl Session {
    pub fn new(mut endpoint: Endpoint) -> Arc<Self> {
        Arc::new_cyclic(|session| {
            endpoint.set_wait_hook(Hook(session.clone()));
            let (stopper, generation) = (endpoint.stopper(), Generation::current());
            let (endpoint, thread) = (Some(Rc::new(endpoint)).into(), this_thread().into());
            let state = Gil::new(State { endpoint, thread, ..State::default() });
            Self { state, stopper, generation }
        })
    }

    /// Runs one operation. This is the only way to the endpoint.
    #[inline]
    pub fn with<T>(
        &self,
        py: Python<'_>,
        act: impl FnOnce(&Rc<Endpoint>) -> Result<T>,
    ) -> Result<T> {
        let state = self.state.get(py);
        let result = {
            let (endpoint, _entered) = self.enter(state)?;
            // A signal handler's operation can come in the middle of another.
            let outer = match transaction::is_used() {
                true => Some(endpoint.set_transaction(transaction::current(py)?)),
                false => None,
            };
            let result = act(&endpoint);
            outer.into_iter().for_each(|outer| _ = endpoint.set_transaction(outer));
            result
        };
        self.leave(py)?;
        result.map_err(|fault| match fault {
            Fault::Bus(error) if error.kind() == ErrorKind::Interrupted => {
                Fault::Closed("endpoint", error.outcome())
            }
            fault => fault,
        })
    }

    #[inline]
    fn enter<'a>(&self, state: &'a State) -> Result<(Rc<Endpoint>, Entered<'a>)> {
        let thread = this_thread();
        if self.generation.has_forked() {
            return Err(Fault::forked());
        }
        if state.depth.get() > 0 && state.thread.get() != thread {
            return Err(if state.is_closing.get() { Fault::closed("endpoint") } else { in_use() });
        }
        let endpoint = state.endpoint.borrow().clone().ok_or_else(|| Fault::closed("endpoint"))?;
        state.thread.set(thread);
        state.depth.update(|depth| depth + 1);
        Ok((endpoint, Entered(&state.depth)))
    }

    #[inline]
    fn leave(&self, py: Python<'_>) -> PyResult<()> {
        let state = self.state.get(py);
        if !state.abandoned.borrow().is_empty() {
            self.drop_abandoned(py);
        }
        if state.is_closing.get() && state.depth.get() == 0 {
            self.close_now(py);
        }
        state.raised.take().map_or_else(|| logs::flush(py), Err)
    }

    fn interrupts(&self, py: Python<'_>) -> bool {
        let state = self.state.get(py);
        if state.raised.borrow().is_none()
            && let Err(error) = py.check_signals().and_then(|()| logs::flush(py))
        {
            state.raised.replace(Some(error));
        }
        if !state.abandoned.borrow().is_empty() {
            self.drop_abandoned(py);
        }
        state.raised.borrow().is_some() || state.is_closing.get()
    }

    /// Has the operation during which a handler runs end with `error`, before another handler starts.
    pub fn interrupt(&self, py: Python<'_>, error: PyErr) {
        self.state.get(py).raised.replace(Some(error));
        self.stopper.wake();
    }

    /// A handler that is not written in Python gives other threads and signals no chance, however
    /// long a busy caller keeps it running. So now and then this calls a function that is.
    #[inline]
    pub fn after_handler(&self, py: Python<'_>) {
        let count = &self.state.get(py).handlers_run;
        count.update(|count| count.wrapping_add(1));
        if count.get().is_multiple_of(HANDLERS_PER_PAUSE)
            && let Err(error) =
                imported!(py, "ringbus._handlers", "pause").and_then(|it| it.call0())
        {
            self.interrupt(py, error);
        }
    }

    pub fn stop(&self) {
        if !self.generation.has_forked() {
            self.stopper.stop();
        }
    }

    pub fn is_closed(&self, py: Python<'_>) -> bool {
        self.state.get(py).is_closing.get()
    }

    /// Closes the endpoint now, or else when the operation that is under way has been ended.
    pub fn close(&self, py: Python<'_>) -> PyResult<()> {
        let state = self.state.get(py);
        if state.is_closing.replace(true) || self.generation.has_forked() {
            return Ok(());
        }
        if state.depth.get() > 0 {
            self.stopper.wake();
            return Ok(());
        }
        self.leave(py)
    }

    #[cold]
    fn close_now(&self, py: Python<'_>) {
        let state = self.state.get(py);
        let (endpoint, parts) = (state.endpoint.take(), state.parts.take());
        if self.generation.has_forked() {
            // Another of the parent's threads may have been in the middle of changing them.
            return std::mem::forget((endpoint, parts));
        }
        drop(parts);
        // It waits briefly if it holds messages that are not in shared memory yet.
        let endpoint = endpoint.and_then(Rc::into_inner);
        py.detach(|| drop(endpoint));
    }

    /// Keeps `part` until it is [removed](Self::remove) or the endpoint closes.
    pub fn add(&self, py: Python<'_>, part: Rc<dyn Any>) -> usize {
        self.state.get(py).parts.borrow_mut().insert(part)
    }

    /// Has the endpoint's own thread drop a part. A destructor calls this, on any thread.
    pub fn remove(&self, py: Python<'_>, key: usize) -> PyResult<()> {
        let state = self.state.get(py);
        if state.is_closing.get() || self.generation.has_forked() {
            return Ok(());
        }
        state.abandoned.borrow_mut().push(key);
        if state.thread.get() != this_thread() {
            self.stopper.wake();
        } else if state.depth.get() > 0 {
            // An exception that is raised meanwhile is left for the operation that is under way.
            self.drop_abandoned(py);
        } else {
            self.leave(py)?;
        }
        Ok(())
    }

    fn drop_abandoned(&self, py: Python<'_>) {
        let state = self.state.get(py);
        let Ok(_entered) = self.enter(state) else { return };
        // One at a time, with nothing borrowed, since dropping a part can wait.
        let next = || state.parts.borrow_mut().try_remove(state.abandoned.borrow_mut().pop()?);
        std::iter::from_fn(next).for_each(drop);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        in_destructor(|py| {
            self.close_now(py);
            logs::flush(py)
        });
    }
}

#[cold]
fn in_use() -> Fault {
    Fault::invalid(
        "another thread is using this endpoint; give each thread its own, from ringbus.connect()",
    )
}
