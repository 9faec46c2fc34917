//! What a server's main thread keeps: its services, and how far its loop has got.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::c_int;
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use crate::abi::{ReplyHandler, Service};

/// How long a server that has been told to leave may take over the calls that it has accepted.
const DRAIN_TIME: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Up to the end of `tpsvrinit`.
    Starting,
    Serving,
    /// From the start of `tpsvrdone`.
    Ending,
}

pub struct Server {
    pub stage: Cell<Stage>,
    /// Each service's function, and whether the bus knows of it yet.
    pub services: RefCell<BTreeMap<String, (Service, bool)>>,
    pub scheduler: Scheduler,
    /// The program's `tpsvrdone`.
    pub done: unsafe extern "C" fn(),
    pub status: Cell<c_int>,
}

#[derive(Default)]
pub struct Scheduler {
    pub callback: Cell<Option<ReplyHandler>>,
    /// The program's descriptors that the last pass found ready.
    pub ready: RefCell<Vec<RawFd>>,
    /// The program has no `usermain`, so the loop is the engine's.
    pub is_plain: Cell<bool>,
    pub draining_since: Cell<Option<Instant>>,
}

impl Scheduler {
    pub fn takes_replies(&self) -> bool {
        self.callback.get().is_some()
    }

    pub fn begin_draining(&self) {
        self.draining_since.set(self.draining_since.get().or_else(|| Some(Instant::now())));
    }

    pub fn time_to_drain(&self) -> Duration {
        if self.is_plain.get() {
            // The engine's loop has drained already.
            return Duration::ZERO;
        }
        let spent = self.draining_since.get().map(|since| since.elapsed());
        DRAIN_TIME.saturating_sub(spent.unwrap_or_default())
    }
}
