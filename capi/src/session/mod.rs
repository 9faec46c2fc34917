//! A thread's place on the bus: its endpoint, and what the C calls keep beside it.

pub mod descriptors;
pub mod listening;
pub mod serving;
pub mod transactions;

use std::cell::{Cell, RefCell};
use std::ffi::{c_long, c_void};
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use ringbus::transaction::Context;
use ringbus::{Builder, Endpoint, Message};
use ringbus_ipc::fork::Generation;

use self::descriptors::Descriptors;
use self::listening::{Subscriptions, Unsolicited};
use self::serving::Server;
use self::transactions::Transactions;
use crate::abi::*;
use crate::error::{Fault, Result, fault, require};
use crate::settings;
use crate::xa::manager;

/// The blocking timeout, unless the program sets another.
static DEFAULT_TIMEOUT: LazyLock<u32> = LazyLock::new(|| {
    let set = settings::get(settings::BLOCKTIME).and_then(|text| text.parse().ok());
    set.filter(|&seconds| seconds > 0).unwrap_or(60)
});

/// Ends the session of a thread that exits. Unlike a Rust destructor it spares the thread that
/// calls `exit`, whose `atexit` handlers may still make calls.
static AT_THREAD_EXIT: LazyLock<Option<libc::pthread_key_t>> = LazyLock::new(|| {
    extern "C" fn exiting(_: *mut c_void) {
        detach();
        _ = manager::close();
    }
    let mut key = 0;
    // SAFETY: `key` is writable.
    (unsafe { libc::pthread_key_create(&mut key, Some(exiting)) } == 0).then_some(key)
});

thread_local! {
    static SESSION: ManuallyDrop<RefCell<Option<Rc<Session>>>> =
        const { ManuallyDrop::new(RefCell::new(None)) };
    /// Blocking timeouts in seconds, or 0: for the next call that can block, and for all.
    pub static NEXT_TIMEOUT: Cell<u32> = const { Cell::new(0) };
    pub static TIMEOUT: Cell<u32> = const { Cell::new(0) };
}

/// No part of it is borrowed while the endpoint waits, since the program's handlers can run then.
pub struct Session {
    pub descriptors: Descriptors,
    pub transactions: Transactions,
    pub unsolicited: Unsolicited,
    pub subscriptions: Subscriptions,
    /// Present on a server's main thread.
    pub server: Option<Server>,
    pub endpoint: Rc<Endpoint>,
    generation: Generation,
}

impl Session {
    /// Applies the flags that say how to wait, and uses up a timeout that was set for one call.
    #[inline(always)]
    pub fn wait(&self, flags: c_long) -> Wait {
        self.endpoint.set_interruptible(flags & TPSIGRSTRT == 0);
        let timeout = Duration::from_secs(timeout().into());
        NEXT_TIMEOUT.set(0);
        let timeout = match flags & TPNOTIME {
            _ if self.transactions.is_current() => self.transactions.time_left(),
            0 => timeout,
            _ => Duration::MAX,
        };
        Wait { timeout, blocks: flags & TPNOBLOCK == 0 }
    }

    /// As [`wait`](Self::wait), for sending or receiving, which a transaction's timeout forbids.
    #[inline(always)]
    pub fn exchange(&self, flags: c_long) -> Result<Wait> {
        let wait = self.wait(flags);
        if wait.timeout.is_zero() { Err(transactions::timed_out()) } else { Ok(wait) }
    }

    /// The transaction that a request with these flags is part of.
    #[inline(always)]
    pub fn joined(&self, flags: c_long) -> Option<Context> {
        let joins = self.transactions.is_current() && flags & TPNOTRAN == 0;
        if joins { self.transactions.context() } else { None }
    }

    /// Applies `TPNOTRAN`.
    #[inline(always)]
    pub fn request<'m>(&self, request: Message<'m>, flags: c_long) -> Message<'m> {
        let leaves = self.transactions.is_current() && flags & TPNOTRAN != 0;
        if leaves { request.outside_transaction() } else { request }
    }

    pub fn as_client(&self) -> Result<&Self> {
        require(self.server.is_none(), TPEPROTO, "this call is for clients only").map(|()| self)
    }
}

/// The blocking timeout of the next call, in seconds.
#[inline(always)]
pub fn timeout() -> u32 {
    let set = [NEXT_TIMEOUT.get(), TIMEOUT.get()].into_iter().find(|&seconds| seconds > 0);
    set.unwrap_or_else(|| *DEFAULT_TIMEOUT)
}

/// How long one call may wait.
#[derive(Clone, Copy)]
pub struct Wait {
    pub timeout: Duration,
    pub blocks: bool,
}

impl Wait {
    /// The timeout for receiving.
    pub fn limit(self) -> Duration {
        if self.blocks { self.timeout } else { Duration::ZERO }
    }

    /// The error for having received nothing.
    pub fn in_vain(self) -> Fault {
        match self.blocks {
            true => timed_out(),
            false => fault(TPEBLOCK, "nothing has come yet"),
        }
    }
}

/// Whether this thread is in a transaction that has timed out.
pub fn is_too_late() -> bool {
    current().is_some_and(|session| session.transactions.has_timed_out())
}

pub fn timed_out() -> Fault {
    if is_too_late() {
        return transactions::timed_out();
    }
    fault(TPETIME, "nothing came within the blocking timeout; see tpsblktime")
}

/// This thread's session, if it has one. A forked child has none.
#[inline(always)]
pub fn current() -> Option<Rc<Session>> {
    SESSION.with(|slot| slot.borrow().clone()).filter(|session| !session.generation.has_forked())
}

/// This thread's session, which is made on first use.
#[inline(always)]
pub fn attached() -> Result<Rc<Session>> {
    current().map_or_else(attach_unasked, Ok)
}

#[cold]
fn attach_unasked() -> Result<Rc<Session>> {
    let allowed = std::env::var_os("TMAX_ACTIVATE_AUTO_TPSTART").is_none_or(|value| value != "N");
    require(allowed, TPEPROTO, "call tpstart first: TMAX_ACTIVATE_AUTO_TPSTART is N")?;
    attach(&Builder::new(), None)
}

pub fn attach(builder: &Builder, server: Option<Server>) -> Result<Rc<Session>> {
    let endpoint =
        builder.connect().map_err(|error| Fault::from(error).recode(TPETIME, TPESYSTEM))?;
    let (descriptors, transactions, unsolicited, subscriptions) = Default::default();
    let (endpoint, generation) = (Rc::new(endpoint), Generation::current());
    let session = Rc::new(Session {
        descriptors,
        transactions,
        unsolicited,
        subscriptions,
        server,
        endpoint,
        generation,
    });
    if let Some(key) = *AT_THREAD_EXIT {
        // SAFETY: the key has been made, and its value only has to be other than null.
        unsafe { libc::pthread_setspecific(key, std::ptr::dangling()) };
    }
    SESSION.with(|slot| slot.replace(Some(session.clone())));
    Ok(session)
}

pub fn detach() {
    SESSION.with(|slot| slot.take());
}
