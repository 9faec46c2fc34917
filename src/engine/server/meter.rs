//! A service's counters: its calls, samples of its latency, and while it is traced a journal.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use ringbus_ipc::clock;
use ringbus_ipc::fork::{Fd, Generation};

use crate::error::Result;
use crate::identity::Peer;
use crate::memory::budget::{Budget, Charge};
use crate::memory::counters::{CounterPages, Record};
use crate::protocol::counters::{Kind, service};
use crate::protocol::journal::{self, Writer};
use crate::received::Body;
use crate::sync::lock;
use crate::trace::{Ending, TracedCall};

/// Calls are timed about this often, and at least one in `MAX_STRIDE` is.
const SAMPLE_INTERVAL: u64 = 1_000_000;
const MAX_STRIDE: u32 = 1024;

/// The start of a call that is timed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sample {
    started: u64,
    request_len: usize,
}

/// Picks the calls that are timed.
#[derive(Debug)]
pub(super) struct Sampler {
    until_sample: u32,
    stride: u32,
    /// A trace is a stride of one, so the calls of a service that has none never test for it.
    max_stride: u32,
    sampled_at: u64,
}

impl Default for Sampler {
    fn default() -> Self {
        Self { until_sample: 1, stride: 1, max_stride: MAX_STRIDE, sampled_at: 0 }
    }
}

impl Sampler {
    #[inline(always)]
    pub fn next(&mut self, request: &Body) -> Option<Sample> {
        self.until_sample -= 1;
        (self.until_sample == 0)
            .then(|| Sample { started: self.sample(), request_len: request.len() })
    }

    #[cold]
    fn sample(&mut self) -> u64 {
        let now = clock::now();
        let gap = now - std::mem::replace(&mut self.sampled_at, now);
        let stride = u64::from(self.stride) * SAMPLE_INTERVAL / gap.max(1);
        self.stride = stride.clamp(1, (2 * self.stride).min(self.max_stride).into()) as u32;
        self.until_sample = self.stride;
        now
    }

    pub fn set_traced(&mut self, traced: bool) {
        (self.until_sample, self.max_stride) = (1, if traced { 1 } else { MAX_STRIDE });
    }
}

#[derive(Debug)]
struct Journal {
    writer: Writer,
    fd: Arc<Fd>,
    generation: Generation,
    _charge: Charge,
}

impl Drop for Journal {
    fn drop(&mut self) {
        if !self.generation.has_forked() {
            self.writer.close();
        }
    }
}

/// Deferred calls end on any thread, and so any thread can use this.
#[derive(Debug)]
pub(super) struct Meter {
    pub record: Record,
    journal: Mutex<Option<Journal>>,
}

impl Meter {
    pub fn new(counter_pages: &Arc<CounterPages>, id: u32) -> Result<Self> {
        let record = counter_pages.record(Kind::Service, &[(service::ID, id.into())])?;
        Ok(Self { record, journal: Mutex::default() })
    }

    #[inline(always)]
    pub fn count_call(&self) {
        self.record.add(service::CALLS, 1);
        self.set_running(true);
    }

    #[inline(always)]
    pub fn set_running(&self, running: bool) {
        self.record.set(service::RUNNING, running.into());
    }

    #[cold]
    pub fn count_failure(&self) {
        self.record.count_from_any_thread(service::FAILURES);
    }

    /// Ends a call that was timed.
    #[cold]
    pub fn stop(&self, sample: Sample, caller: &Peer, ending: Ending, reply_len: usize) {
        let took = clock::now() - sample.started;
        self.record.add_from_any_thread(service::SAMPLED_TIME, took);
        self.record.count_from_any_thread(service::BUCKETS + service::bucket(took));
        self.note(caller, Duration::from_nanos(took), (sample.request_len, reply_len), ending);
    }

    /// Counts a request that was not started.
    pub fn refuse(&self, caller: &Peer, request_len: usize) {
        self.record.add(service::REFUSED, 1);
        self.note(caller, Duration::ZERO, (request_len, 0), Ending::Refused);
    }

    fn note(&self, caller: &Peer, duration: Duration, sizes: (usize, usize), ending: Ending) {
        let Some(journal) = &mut *lock(&self.journal) else { return };
        let call = TracedCall {
            started: SystemTime::now() - duration,
            duration,
            caller: caller.id,
            caller_pid: caller.pid,
            request: sizes.0 as u64,
            reply: sizes.1 as u64,
            ending,
        };
        journal.writer.push(call.encode());
    }

    /// Returns the journal's descriptor, and the number of its next entry.
    pub fn start_tracing(&self, budget: &Arc<Budget>) -> Result<(Arc<Fd>, u64)> {
        let journal = match &mut *lock(&self.journal) {
            Some(journal) => return Ok((journal.fd.clone(), journal.writer.written())),
            none => {
                let (segment, fd, _charge) = budget.account(journal::SIZE).create(journal::SIZE)?;
                let (writer, generation) = (Writer::new(segment), Generation::current());
                none.insert(Journal { writer, fd: Arc::new(fd), generation, _charge }).fd.clone()
            }
        };
        Ok((journal, 0))
    }

    pub fn stop_tracing(&self) {
        *lock(&self.journal) = None;
    }
}
