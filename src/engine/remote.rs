//! How other threads, and signal handlers, reach an endpoint.

use std::any::Any;
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};

use ringbus_ipc::fork::Generation;
use ringbus_ipc::poll::Waker;

use super::forward::Reservation;
use crate::identity::Peer;
use crate::message::outgoing::OwnedMessage;
use crate::sync::lock;
use crate::transaction::Drain;

/// Something that only the endpoint's own thread can do.
#[derive(Debug)]
pub(super) enum Command {
    /// Send on a one-way request, if its caller may call that service.
    Forward { service: String, message: OwnedMessage, caller: Arc<Peer>, reservation: Reservation },
    /// Close the links whose senders have broken.
    CheckLinks,
}

/// Accesses are SeqCst, pair "remote": each flag is set before the waker is written, and read
/// after the waker is reset.
#[derive(Debug)]
pub(crate) struct Remote {
    waker: Waker,
    generation: Generation,
    signalled: AtomicBool,
    stopping: AtomicBool,
    draining: AtomicBool,
    /// `None` once the endpoint has closed. A lock, so that each command is either run or refused.
    commands: Mutex<Option<Vec<Command>>>,
    /// The calls that have been deferred, and those of them that have ended.
    deferred_calls: AtomicUsize,
    ended_calls: AtomicUsize,
    /// The deferred calls from which the endpoint's own thread has something to receive.
    readable_calls: AtomicUsize,
    /// The branches of transactions that its work has opened, and that have not ended.
    branches: AtomicUsize,
    /// What a front needs to get from a request back to its endpoint.
    #[cfg_attr(not(feature = "tokio"), allow(dead_code))]
    pub front: OnceLock<Box<dyn Front>>,
}

/// The bounds keep the public types that hold a [`Remote`] as they are without it.
pub(crate) trait Front:
    Any + std::fmt::Debug + Send + Sync + UnwindSafe + RefUnwindSafe
{
}

impl Remote {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            waker: Waker::new()?,
            generation: Generation::current(),
            signalled: false.into(),
            stopping: false.into(),
            draining: false.into(),
            commands: Mutex::new(Some(Vec::new())),
            deferred_calls: 0.into(),
            ended_calls: 0.into(),
            readable_calls: 0.into(),
            branches: 0.into(),
            front: OnceLock::new(),
        })
    }

    pub(super) fn waker(&self) -> &Waker {
        &self.waker
    }

    pub fn has_forked(&self) -> bool {
        self.generation.has_forked()
    }

    pub fn signal(&self) {
        if !self.signalled.swap(true, SeqCst) {
            self.waker.wake();
        }
    }

    #[inline(always)]
    pub(super) fn is_signalled(&self) -> bool {
        self.signalled.load(SeqCst)
    }

    /// Asks the endpoint to leave. This is safe in a signal handler.
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
        self.signal();
    }

    #[inline(always)]
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Returns false if the endpoint has closed.
    pub(super) fn send(&self, command: Command) -> bool {
        let sent = lock(&self.commands).as_mut().map(|commands| commands.push(command));
        self.signal();
        sent.is_some()
    }

    pub(super) fn take_commands(&self) -> Vec<Command> {
        self.signalled.store(false, SeqCst);
        lock(&self.commands).as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Refuses further commands, and returns how many forwards were still to be run.
    pub(super) fn close(&self) -> usize {
        let left = lock(&self.commands).take().unwrap_or_default();
        left.iter().filter(|command| matches!(command, Command::Forward { .. })).count()
    }

    /// Only the endpoint's thread calls this.
    pub(super) fn call_deferred(&self) {
        // Relaxed: whoever ends the call gets it from this thread afterwards.
        self.deferred_calls.store(self.deferred_calls.load(Relaxed).wrapping_add(1), Relaxed);
    }

    pub(super) fn call_ended(&self) {
        self.ended_calls.fetch_add(1, SeqCst);
        if self.draining.load(SeqCst) && self.open_calls() == 0 {
            self.signal();
        }
    }

    /// The deferred calls that have not ended. From now on, the end of the last wakes the endpoint.
    pub(super) fn await_calls(&self) -> usize {
        self.draining.store(true, SeqCst);
        self.open_calls()
    }

    /// After [`await_calls`](Self::await_calls), the end of the last wakes the endpoint too.
    pub(super) fn open_branches(&self) -> usize {
        self.branches.load(SeqCst)
    }

    pub(super) fn open_calls(&self) -> usize {
        let ended = self.ended_calls.load(SeqCst);
        self.deferred_calls.load(Relaxed).wrapping_sub(ended)
    }

    /// A deferred call has become readable, or has stopped being so. A change that was made
    /// `outside` the engine has to make the descriptor readable itself.
    pub(super) fn count_readable(&self, readable: bool, outside: bool) {
        if !readable {
            self.readable_calls.fetch_sub(1, SeqCst);
        } else if self.readable_calls.fetch_add(1, SeqCst) == 0 && outside {
            self.signal();
        }
    }

    pub(super) fn has_readable_calls(&self) -> bool {
        self.readable_calls.load(SeqCst) > 0
    }
}

impl Drain for Remote {
    fn hold(&self) {
        self.branches.fetch_add(1, SeqCst);
    }

    fn release(&self) {
        if self.branches.fetch_sub(1, SeqCst) == 1 && self.draining.load(SeqCst) {
            self.signal();
        }
    }
}
