//! What the clones of an asynchronous endpoint share, and how their futures wait on it.

use std::future::poll_fn;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, TryLockError, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use foldhash::HashMap;
use ringbus_ipc::clock;
use ringbus_ipc::fork::Generation;
use tokio::task::coop;

use super::driver::Offer;
use crate::engine::calls::Collect;
use crate::engine::pump::Pump;
use crate::engine::{Engine, streak};
use crate::error::{Error, ErrorKind, Result};
use crate::message::Message;
use crate::net::routes::To;
use crate::net::stall::{Attempt, Stall};
use crate::protocol::{Address, Change};
use crate::received::Call;
use crate::sync::{lock, remember};

type Gate = tokio::sync::Mutex<()>;

pub(super) struct State {
    pub pump: Pump,
    /// By the number of their services.
    pub offers: HashMap<u32, Offer>,
    pub has_offered: bool,
    /// The driver, while it is asleep.
    pub resting: Option<Waker>,
    /// Whether a task has used the endpoint since the driver last ran.
    pub used: bool,
    /// The tasks that are stalled on something other than a reply or a notice.
    waiters: Vec<Waker>,
    /// Senders that found no room queue here, so that new room wakes one of them and not all.
    gates: HashMap<Address, Weak<Gate>>,
    pub closed: bool,
}

impl State {
    pub fn wake_waiters(&mut self) {
        if std::mem::take(&mut self.pump.engine.unblocked) {
            self.waiters.drain(..).for_each(Waker::wake);
        }
    }

    /// Any use can activate a link or set a timer, which a sleeping driver would not know of.
    pub fn rouse(&mut self) {
        self.used = true;
        if let Some(driver) = self.resting.take() {
            self.pump.rouse();
            driver.wake();
        }
    }
}

pub(super) struct Shared {
    state: Mutex<State>,
    /// The threads that are waiting for the lock. Only a hint to stop spinning, so relaxed.
    contenders: AtomicUsize,
    generation: Generation,
    pub answer_timeout: Duration,
}

impl Shared {
    pub fn new(pump: Pump, answer_timeout: Duration) -> Arc<Self> {
        let (offers, has_offered, resting, used, waiters, gates, closed) = Default::default();
        let state = State { pump, offers, has_offered, resting, used, waiters, gates, closed };
        let (contenders, generation) = (AtomicUsize::new(0), Generation::current());
        Arc::new(Self { state: Mutex::new(state), contenders, generation, answer_timeout })
    }

    pub fn is_contended(&self) -> bool {
        self.contenders.load(Relaxed) > 0
    }

    pub fn lock(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.lock_in_streak()?;
        state.pump.engine.net.forget_path();
        Ok(state)
    }

    /// For what leaves routes and opened links as they are.
    #[inline]
    pub fn lock_in_streak(&self) -> Result<MutexGuard<'_, State>> {
        if self.generation.has_forked() {
            return Err(Error::forked());
        }
        let state = match self.state.try_lock() {
            Ok(state) => state,
            Err(TryLockError::Poisoned(state)) => state.into_inner(),
            Err(TryLockError::WouldBlock) => {
                self.contenders.fetch_add(1, Relaxed);
                let state = lock(&self.state);
                self.contenders.fetch_sub(1, Relaxed);
                state
            }
        };
        if state.closed {
            let message = "the runtime on which the endpoint was connected has shut down";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(state)
    }

    /// An operation that never waits.
    pub fn with<T, E: From<Error>>(
        &self,
        act: impl FnOnce(&mut State) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut state = self.lock()?;
        state.rouse();
        state.pump.beat();
        let result = act(&mut state);
        state.wake_waiters();
        result
    }

    /// Begins a call the short way, unless others are queueing for room.
    #[inline]
    pub fn begin_in_streak(
        &self,
        service: &str,
        request: &Message<'_>,
        collect: Collect,
    ) -> Option<Call> {
        let mut state = self.lock_in_streak().ok().filter(|state| state.gates.is_empty())?;
        state.rouse();
        state.pump.beat();
        let call = streak::begin(&mut state.pump.engine, service, request, collect);
        state.wake_waiters();
        call
    }

    /// For a destructor, which has nowhere to report that the endpoint has gone.
    pub fn undo(&self, undo: impl FnOnce(&mut Engine)) {
        _ = self.with(|state| {
            undo(&mut state.pump.engine);
            Ok::<_, Error>(())
        });
    }

    /// Polls an operation that arranges its own waking when it is stalled.
    pub fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        attempt: impl FnOnce(&mut State, &Waker) -> Attempt<T>,
    ) -> Poll<Result<T>> {
        // A task whose every operation succeeds at once must still let timers run.
        let budget = std::task::ready!(coop::poll_proceed(cx));
        let result = match self.with(|state| attempt(state, cx.waker())) {
            Ok(value) => Ok(value),
            Err(Stall::Failed(error)) => Err(error),
            Err(_) => return Poll::Pending,
        };
        budget.made_progress();
        Poll::Ready(result)
    }

    /// Repeats `attempt` until it finishes or `deadline` passes, and returns its last result.
    pub async fn until<T>(
        &self,
        deadline: u64,
        mut attempt: impl FnMut(&mut Pump) -> Attempt<T>,
    ) -> Attempt<T> {
        let finished = poll_fn(|cx| {
            self.poll(cx, |state, waker| {
                // Whatever was unblocked before this attempt is no news to it.
                state.wake_waiters();
                attempt(&mut state.pump).inspect_err(|_| remember(&mut state.waiters, waker))
            })
        });
        match within(deadline, finished).await {
            Some(result) => Ok(result?),
            None => self.with(|state| attempt(&mut state.pump)),
        }
    }

    /// As [`until`](Self::until), taking turns with the others who wait for room at `to`.
    pub async fn in_turn<T>(
        &self,
        to: To<'_>,
        deadline: u64,
        mut attempt: impl FnMut(&mut Pump) -> Attempt<T>,
    ) -> Attempt<T> {
        coop::consume_budget().await;
        let mut gate = None;
        let first = self.with(|state| {
            if !state.gates.is_empty() {
                state.gates.retain(|_, gate| gate.strong_count() > 0);
                gate = state.gates.get(&to.address()).and_then(Weak::upgrade);
            }
            // A notice cannot wait its turn untried, since some of its receivers may have room.
            let queues = gate.is_some() && matches!(to, To::Service(_));
            let first = if queues { Err(Stall::Pending) } else { attempt(&mut state.pump) };
            if gate.is_none() && !matches!(first, Ok(_) | Err(Stall::Failed(_))) {
                state.gates.insert(to.address(), Arc::downgrade(gate.insert(Arc::default())));
            }
            first
        });
        let (Err(Stall::Room(_) | Stall::Supervisor | Stall::Pending), Some(gate)) = (&first, gate)
        else {
            return first;
        };
        // Boxed, so that the future of a call that does not wait stays small.
        Box::pin(async {
            let _turn = within(deadline, gate.lock()).await;
            self.until(deadline, attempt).await
        })
        .await
    }

    /// Makes a change to the registry, and waits until the supervisor has made it too.
    pub async fn change(&self, change: Change, timeout: Duration) -> Result<()> {
        let number = self.with(|state| Ok::<_, Error>(state.pump.engine.net.change(change)))?;
        let _forget = Undo::new(self, |engine| engine.net.control.forget(number));
        let answer =
            self.until(clock::after(timeout), |pump| pump.engine.net.control.answer(number));
        answer.await.map_err(|stall| stall.into_error("register a change", true))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let Ok(mut state) = self.lock() {
            // This sends on the one-way requests that have come back, if that needs no waiting.
            state.pump.update();
            state.rouse();
        }
    }
}

/// The output of `future`, unless `deadline` passes first.
pub(super) async fn within<T>(deadline: u64, future: impl Future<Output = T>) -> Option<T> {
    match clock::until(deadline) {
        None => Some(future.await),
        Some(timeout) => tokio::time::timeout(timeout, future).await.ok(),
    }
}

/// Takes something back if its future fails or is dropped.
pub(super) struct Undo<'a, F: FnOnce(&mut Engine)>(&'a Shared, Option<F>);

impl<'a, F: FnOnce(&mut Engine)> Undo<'a, F> {
    pub fn new(shared: &'a Shared, undo: F) -> Self {
        Self(shared, Some(undo))
    }

    pub fn keep(mut self) {
        self.1 = None;
    }
}

impl<F: FnOnce(&mut Engine)> Drop for Undo<'_, F> {
    fn drop(&mut self) {
        if let Some(undo) = self.1.take() {
            self.0.undo(undo);
        }
    }
}
