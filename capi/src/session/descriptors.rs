//! The numbers by which a program knows its calls, conversations and streams.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_long};
use std::rc::Rc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use ringbus::transaction::Context;
use ringbus::{Body, Call, Conversation, Endpoint, Stream};

use crate::abi::{TPEBADDESC, TPRECVONLY};
use crate::error::{Fault, Result, fault};

/// One count for the process, so that a stale descriptor, or another thread's, matches nothing.
static LAST: AtomicU32 = AtomicU32::new(0);

/// What either side of a conversation knows of the turn.
#[derive(Default)]
pub struct Turn {
    pub is_mine: Cell<bool>,
    /// A message that a peer who keeps no turns has sent early.
    pub early: Cell<Option<Body>>,
}

impl Turn {
    pub fn new(is_mine: bool) -> Self {
        Self { is_mine: is_mine.into(), early: Cell::default() }
    }
}

pub fn gives_turn(code: i64) -> bool {
    code as c_long == TPRECVONLY
}

/// The originator's side of a conversation.
pub struct Talk {
    /// `None` once it has ended.
    pub conversation: RefCell<Option<Conversation<'static>>>,
    pub turn: Turn,
}

/// A streamed reply, with the piece that is being read and how much of it has been.
pub struct Reader(pub RefCell<(Option<Stream<'static>>, Body, usize)>);

#[derive(Clone)]
pub enum Open {
    Call(Call),
    Talk(Rc<Talk>),
    Stream(Rc<Reader>),
}

#[derive(Default)]
pub struct Descriptors {
    /// Each with the service run that opened it, or 0.
    open: RefCell<HashMap<c_int, (Open, u64)>>,
    by_call: RefCell<HashMap<Call, c_int>>,
    /// The transaction of each that is in one.
    enlisted: RefCell<HashMap<c_int, Context>>,
    /// The service run that is under way, or 0, and how many descriptors it has open.
    run: Cell<(u64, usize)>,
    runs: Cell<u64>,
}

pub fn bad() -> Fault {
    fault(TPEBADDESC, "the descriptor is not open in this thread, or is of another kind")
}

impl Descriptors {
    pub fn unused(&self) -> c_int {
        loop {
            let cd = (LAST.fetch_add(1, Relaxed) % c_int::MAX as u32) as c_int + 1;
            if !self.open.borrow().contains_key(&cd) {
                return cd;
            }
        }
    }

    pub fn add(&self, open: Open, transaction: Option<Context>) -> c_int {
        let (cd, (run, count)) = (self.unused(), self.run.get());
        if let Open::Call(call) = open {
            self.by_call.borrow_mut().insert(call, cd);
        }
        self.open.borrow_mut().insert(cd, (open, run));
        if let Some(transaction) = transaction {
            self.enlisted.borrow_mut().insert(cd, transaction);
        }
        self.run.set((run, count + usize::from(run != 0)));
        cd
    }

    pub fn get(&self, cd: c_int) -> Result<Open> {
        self.open.borrow().get(&cd).map(|(open, _)| open.clone()).ok_or_else(bad)
    }

    pub fn remove(&self, cd: c_int) -> Option<Open> {
        let ((open, opener), (run, count)) = (self.open.borrow_mut().remove(&cd)?, self.run.get());
        if let Open::Call(call) = open {
            self.by_call.borrow_mut().remove(&call);
        }
        if !self.enlisted.borrow().is_empty() {
            self.enlisted.borrow_mut().remove(&cd);
        }
        self.run.set((run, count - usize::from(run != 0 && opener == run)));
        Some(open)
    }

    /// Closes the descriptor of a call that has ended. Says which it was, and its transaction.
    pub fn remove_call(&self, call: Call) -> (c_int, Option<Context>) {
        let cd = self.by_call.borrow().get(&call).copied().unwrap_or(0);
        let transaction = self.transaction(cd);
        self.remove(cd);
        (cd, transaction)
    }

    pub fn transaction(&self, cd: c_int) -> Option<Context> {
        self.enlisted.borrow().get(&cd).cloned()
    }

    pub fn has_any_in(&self, transaction: &Context) -> bool {
        self.enlisted.borrow().values().any(|its| its == transaction)
    }

    /// Gives up a call, a conversation or a stream.
    pub fn give_up(&self, endpoint: &Endpoint, cd: c_int) {
        if let Some(Open::Call(call)) = self.remove(cd) {
            _ = endpoint.cancel(call);
        }
    }

    /// Gives up all that are in `transaction`.
    pub fn void(&self, endpoint: &Endpoint, transaction: &Context) {
        let its: Vec<_> =
            self.enlisted.borrow_mut().extract_if(|_, its| its == transaction).collect();
        its.into_iter().for_each(|(cd, _)| self.give_up(endpoint, cd));
    }

    /// Closes the descriptors of all calls, and leaves the calls to go on.
    pub fn take_calls(&self) -> Vec<(Call, c_int)> {
        let calls: Vec<_> = self.by_call.borrow_mut().drain().collect();
        calls.iter().for_each(|&(_, cd)| _ = self.remove(cd));
        calls
    }

    pub fn has_calls(&self) -> bool {
        !self.by_call.borrow().is_empty()
    }

    #[inline(always)]
    pub fn begin_run(&self) {
        self.runs.set(self.runs.get() + 1);
        self.run.set((self.runs.get(), 0));
    }

    /// Ends what the service has left open, and says whether there was anything.
    #[inline(always)]
    pub fn end_run(&self, endpoint: &Endpoint, keep_calls: bool) -> bool {
        let (run, count) = self.run.take();
        count > 0 && self.abandon(endpoint, run, keep_calls)
    }

    #[cold]
    fn abandon(&self, endpoint: &Endpoint, run: u64, keep_calls: bool) -> bool {
        let left: Vec<_> = (self.open.borrow().iter())
            .filter(|(_, (open, by))| *by == run && !(keep_calls && matches!(open, Open::Call(_))))
            .map(|(&cd, _)| cd)
            .collect();
        left.iter().for_each(|&cd| self.give_up(endpoint, cd));
        !left.is_empty()
    }
}
