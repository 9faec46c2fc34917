//! What the threads of one participant share.

use std::collections::HashMap;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, SigmaskHow};
use ringbus::{Builder, Error, ErrorKind, Result};

use super::slot::{Slot, lock};
use crate::wire::Pass;
use crate::{Resource, TransactionId};

/// A branch for an agent to see to.
pub struct Job<B> {
    pub pass: Pass,
    /// When its transaction times out.
    pub deadline: Option<Instant>,
    pub slot: Arc<Slot<B>>,
    /// Keeps the endpoint that opened the branch from finishing a drain.
    pub _hold: Box<dyn Send>,
}

/// The key is part of it, so that a request with no more than the id cannot reach the branch.
pub type SlotKey = (TransactionId, u128);

pub struct Shared<R: Resource> {
    pub resource: R,
    pub identity: String,
    pub bus: Builder,
    /// The process that has the threads.
    pub pid: u32,
    pub state: Mutex<State<R::Branch>>,
    scan_wanted: Condvar,
}

pub struct State<B> {
    pub slots: HashMap<SlotKey, Arc<Slot<B>>>,
    /// The agents that have no branch. The last is used first, so that spare ones time out.
    pub idle: Vec<(ThreadId, Sender<Job<B>>)>,
    pub is_stopped: bool,
    wants_scan: bool,
}

impl<R: Resource> Shared<R> {
    pub fn new(resource: R, identity: String, bus: Builder) -> Self {
        let (slots, idle, is_stopped, wants_scan) = Default::default();
        let state = Mutex::new(State { slots, idle, is_stopped, wants_scan });
        Self {
            resource,
            identity,
            bus,
            pid: std::process::id(),
            state,
            scan_wanted: Condvar::new(),
        }
    }

    pub fn stop(&self) {
        // In a forked child, the lock may be held by a thread that does not exist.
        if self.pid == std::process::id() {
            let mut state = lock(&self.state);
            (state.is_stopped, state.idle) = (true, Vec::new());
            self.scan_wanted.notify_all();
        }
    }

    /// A branch may have been left prepared, so recovery should not wait for its interval.
    pub fn want_scan(&self) {
        lock(&self.state).wants_scan = true;
        self.scan_wanted.notify_all();
    }

    /// Waits until the next scan is due. Returns false if the participant has stopped.
    pub fn await_scan(&self, interval: Duration) -> bool {
        let is_quiet = |state: &mut State<_>| !state.wants_scan && !state.is_stopped;
        let waited = self.scan_wanted.wait_timeout_while(lock(&self.state), interval, is_quiet);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;
        state.wants_scan = false;
        !state.is_stopped
    }
}

/// Starts a thread that takes no signals, since those are meant for the program's own threads.
pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> Result<()> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK);
    let spawned = thread::Builder::new().name(name.into()).spawn(run);
    _ = mask.map(|mask| mask.thread_set_mask());
    let failed = |cause| Error::new(ErrorKind::System, format!("cannot start a thread: {cause}"));
    spawned.map(drop).map_err(failed)
}
