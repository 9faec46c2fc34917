//! Enforces services' time limits. A stuck handler cannot do that itself, so this has a thread,
//! which exists only once a service with a limit has been called.

use std::fmt;
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::fork::Generation;

use super::{DeferredCall, errors};
use crate::protocol::ToSupervisor;
use crate::protocol::uplink::Uplink;
use crate::sync::{lock, wait_until};

/// How long the hook may take before the supervisor is told, which may then kill the process.
const HOOK_TIME: Duration = Duration::from_secs(1);

pub(crate) type Hook = Arc<dyn Fn(Arc<DeferredCall>) + Send + Sync>;

struct Watch {
    call: Arc<DeferredCall>,
    service: u32,
    limit: Duration,
    /// `NEVER` once it has passed.
    due: u64,
    reported: bool,
}

#[derive(Default)]
struct State {
    /// One for each handler that is running under a limit, outermost first.
    watches: Vec<Watch>,
    hook: Option<Hook>,
    /// When the thread will next look, so that most calls need not wake it.
    wakes_at: u64,
    closed: bool,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    uplink: Arc<Uplink>,
}

pub(in crate::engine) struct Watchdog {
    shared: Arc<Shared>,
    started: bool,
    generation: Generation,
}

impl Watchdog {
    pub fn new(uplink: Arc<Uplink>) -> Self {
        let shared = Arc::new(Shared { state: Mutex::default(), changed: Condvar::new(), uplink });
        Self { shared, started: false, generation: Generation::current() }
    }

    pub fn set_hook(&self, hook: Hook) {
        lock(&self.shared.state).hook = Some(hook);
    }

    pub fn watch(&mut self, call: Arc<DeferredCall>, service: u32, limit: Duration) {
        let due = clock::after(limit);
        let mut state = lock(&self.shared.state);
        state.watches.push(Watch { call, service, limit, due, reported: false });
        if due < state.wakes_at {
            state.wakes_at = due;
            self.shared.changed.notify_one();
        }
        drop(state);
        if !self.started {
            let shared = self.shared.clone();
            let spawned =
                thread::Builder::new().name("ringbus-watchdog".into()).spawn(move || shared.run());
            self.started = spawned
                .inspect_err(|cause| tracing::warn!("cannot enforce time limits: {cause}"))
                .is_ok();
        }
    }

    pub fn unwatch(&mut self) {
        let mut state = lock(&self.shared.state);
        let was_reported = state.watches.pop().is_some_and(|watch| watch.reported);
        // A handler further up the stack may be stuck still.
        if was_reported && !state.watches.iter().any(|watch| watch.reported) {
            self.shared.uplink.send(&ToSupervisor::Recovered, None);
        }
    }
}

impl Shared {
    fn run(&self) {
        let mut state = lock(&self.state);
        while !state.closed {
            let now = clock::now();
            if let Some(watch) = state.watches.iter_mut().find(|watch| watch.due <= now) {
                watch.due = NEVER;
                let (call, limit, hook) = (watch.call.clone(), watch.limit, state.hook.clone());
                drop(state);
                overran(&call, limit, hook);
                state = lock(&self.state);
                if let Some(watch) =
                    state.watches.iter_mut().find(|watch| Arc::ptr_eq(&watch.call, &call))
                {
                    watch.reported = true;
                    self.uplink.send(&ToSupervisor::Overrun { service: watch.service }, None);
                }
                continue;
            }
            // A wake-up that is planned stays, so that a busy service seldom has to plan another.
            let planned = Some(state.wakes_at).filter(|&planned| planned > now);
            state.wakes_at =
                state.watches.iter().map(|watch| watch.due).chain(planned).min().unwrap_or(NEVER);
            let wakes_at = state.wakes_at;
            state = wait_until(&self.changed, state, wakes_at);
        }
    }
}

fn overran(call: &Arc<DeferredCall>, limit: Duration, hook: Option<Hook>) {
    let service = &call.service().name;
    tracing::warn!("a handler of {service:?} has run past its time limit of {limit:?}");
    // The hook may answer with success, although the handler's work is half done.
    if let Some(transaction) = call.transaction() {
        transaction.set_rollback_only(&format!("a handler of {service:?} passed its time limit"));
    }
    if let Some(hook) = hook {
        // On a thread of its own, because it may need a lock that the stuck handler holds.
        let (running, done) = mpsc::channel::<()>();
        let overdue = call.clone();
        let run = move || {
            hook(overdue);
            drop(running);
        };
        if thread::Builder::new().name("ringbus-timeout".into()).spawn(run).is_ok() {
            _ = done.recv_timeout(HOOK_TIME);
        }
    }
    call.abort(|| errors::too_long(limit));
    call.wake_endpoint();
}

impl fmt::Debug for Watchdog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watchdog").field("started", &self.started).finish_non_exhaustive()
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        if self.started && !self.generation.has_forked() {
            lock(&self.shared.state).closed = true;
            self.shared.changed.notify_one();
        }
    }
}
