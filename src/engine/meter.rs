//! What becomes of a call that was timed: a sample of its service's latency, and while the service
//! is traced an entry in its journal. Nothing here runs for a call that is not timed.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use ringbus_ipc::clock;
use ringbus_ipc::fork::{Fd, Generation};

use crate::error::{Error, ErrorKind, Result};
use crate::identity::Peer;
use crate::link::wire::kind;
use crate::memory::budget::{Budget, Charge};
use crate::memory::counters::Record;
use crate::protocol::counters::service;
use crate::protocol::journal::{self, Writer};
use crate::sync::lock;
use crate::trace::{Ending, TracedCall};

/// The start of a call that is timed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timed {
    pub started: u64,
    pub request: usize,
}

impl Ending {
    /// For a call that was answered with a frame of this kind, if that could be `sent`.
    pub(super) fn of_answer(answer: u8, sent: &Result<()>) -> Self {
        match (answer, sent) {
            (_, Err(error)) => Self::of_error(error),
            (kind::FAILURE, _) => Self::Failed,
            (kind::FORWARD, _) => Self::Forwarded,
            _ => Self::Replied,
        }
    }

    pub(super) fn of_error(error: &Error) -> Self {
        match error.kind() {
            ErrorKind::TimedOut => Self::Expired,
            ErrorKind::Cancelled => Self::Cancelled,
            ErrorKind::PeerDied => Self::Disconnected,
            _ => Self::Aborted,
        }
    }

    /// Nobody gets the reply to a one-way request.
    pub(super) fn for_request(self, request: u8) -> Self {
        if (self, request) == (Self::Replied, kind::SEND) { Self::Done } else { self }
    }
}

#[derive(Debug)]
pub(super) struct Journal {
    /// Deferred calls end on any thread.
    writer: Mutex<Writer>,
    pub fd: Arc<Fd>,
    generation: Generation,
    _charge: Charge,
}

impl Journal {
    pub fn new(budget: &Arc<Budget>) -> Result<Arc<Self>> {
        let (segment, fd, _charge) = budget.account(journal::SIZE).create(journal::SIZE)?;
        let (writer, generation) = (Mutex::new(Writer::new(segment)), Generation::current());
        Ok(Arc::new(Self { writer, fd: Arc::new(fd), generation, _charge }))
    }

    pub fn written(&self) -> u64 {
        lock(&self.writer).written()
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        if !self.generation.has_forked() {
            lock(&self.writer).close();
        }
    }
}

/// Where the calls of one service are accounted for.
#[derive(Debug, Clone)]
pub(crate) struct Meter {
    pub record: Arc<Record>,
    pub(super) journal: Option<Arc<Journal>>,
}

impl Meter {
    #[cold]
    pub(super) fn stop(&self, timed: Timed, caller: &Peer, ending: Ending, reply: usize) {
        let took = clock::now() - timed.started;
        self.record.add_from_any_thread(service::SAMPLED_TIME, took);
        self.record.count_from_any_thread(service::BUCKETS + service::bucket(took));
        self.note(caller, Duration::from_nanos(took), (timed.request, reply), ending);
    }

    #[cold]
    pub(super) fn refuse(&self, caller: &Peer, request: usize) {
        self.record.add(service::REFUSED, 1);
        self.note(caller, Duration::ZERO, (request, 0), Ending::Refused);
    }

    fn note(&self, caller: &Peer, duration: Duration, sizes: (usize, usize), ending: Ending) {
        let Some(journal) = &self.journal else { return };
        let call = TracedCall {
            started: SystemTime::now() - duration,
            duration,
            caller: caller.id,
            caller_pid: caller.pid,
            request: sizes.0 as u64,
            reply: sizes.1 as u64,
            ending,
        };
        lock(&journal.writer).push(call.encode());
    }
}
