//! How other threads, and signal handlers, reach an endpoint.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use ringbus_ipc::fork::Generation;
use ringbus_ipc::poll::Waker;

use crate::identity::Peer;
use crate::message::outgoing::Parcel;
use crate::sync::lock;

/// What only the endpoint's own thread can do.
#[derive(Debug)]
pub(crate) enum Errand {
    /// Send on a one-way request, if its caller may call that service.
    Send { service: String, parcel: Parcel, caller: Arc<Peer> },
    /// Close the link whose sender has broken.
    CheckLinks,
}

/// Every access is SeqCst, pair "hub": each flag is set before the waker is written, and read
/// after the waker is reset.
#[derive(Debug)]
pub(crate) struct Hub {
    pub waker: Waker,
    pub generation: Generation,
    poked: AtomicBool,
    stopping: AtomicBool,
    draining: AtomicBool,
    errands: Mutex<Vec<Errand>>,
    /// The deferred calls that have not ended.
    open: AtomicUsize,
}

impl Hub {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            waker: Waker::new()?,
            generation: Generation::current(),
            poked: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            draining: AtomicBool::new(false),
            errands: Mutex::default(),
            open: AtomicUsize::new(0),
        })
    }

    fn poke(&self) {
        self.poked.store(true, SeqCst);
        self.waker.wake();
    }

    #[inline]
    pub fn is_poked(&self) -> bool {
        self.poked.load(SeqCst)
    }

    /// Safe in a signal handler.
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
        self.poke();
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Returns false, and does nothing, if `limit` errands are waiting already.
    pub fn ask(&self, errand: Errand, limit: usize) -> bool {
        let mut errands = lock(&self.errands);
        let accepted = errands.len() < limit;
        if accepted {
            errands.push(errand);
            self.poke();
        }
        accepted
    }

    pub fn take_errands(&self) -> Vec<Errand> {
        self.poked.store(false, SeqCst);
        std::mem::take(&mut lock(&self.errands))
    }

    pub fn call_deferred(&self) {
        self.open.fetch_add(1, SeqCst);
    }

    pub fn call_ended(&self) {
        if self.open.fetch_sub(1, SeqCst) == 1 && self.draining.load(SeqCst) {
            self.poke();
        }
    }

    /// The deferred calls that have not ended. From now on, the end of the last wakes the endpoint.
    pub fn await_calls(&self) -> usize {
        self.draining.store(true, SeqCst);
        self.open.load(SeqCst)
    }
}
