//! Which threads have the switch open. XA has each thread open it before any other call.

use std::cell::Cell;
use std::ffi::{c_int, c_long, c_void};
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use ringbus_ipc::fork::Generation;
use ringbus_transactions::Xid;

use super::opening::Opening;
use super::switch::{Code, Entry, Switch, XA_OK, XAER_RMFAIL};
use crate::args::Text;
use crate::error::{entry, tidy};

/// Closes the switch for a thread that exits. Unlike a Rust destructor it spares the thread that
/// calls `exit`, which a switch may do from inside an entry.
static AT_THREAD_EXIT: LazyLock<Option<libc::pthread_key_t>> = LazyLock::new(|| {
    extern "C" fn exiting(_: *mut c_void) {
        close();
    }
    let mut key = 0;
    // SAFETY: `key` is writable.
    (unsafe { libc::pthread_key_create(&mut key, Some(exiting)) } == 0).then_some(key)
});

thread_local! {
    /// Null, or this thread's share in what it has open.
    static OPEN: Cell<*const Opener> = const { Cell::new(std::ptr::null()) };
    /// What the switch has called its store, during the `xa_open` that is running.
    static NAMED: Cell<Option<String>> = const { Cell::new(None) };
}

/// With the resource manager's name in front, this still fits an identity.
const STORE_NAME_SIZE: usize = 220;

#[unsafe(no_mangle)]
extern "C" fn ringbus_name_store(name: Text<'_>) -> c_int {
    let keep = || name.name("store", STORE_NAME_SIZE).map(|name| NAMED.set(Some(name.into())));
    tidy(|| entry(-1, || keep().map(|()| 0)))
}

/// A switch, with what opens it.
pub struct Opener {
    pub name: String,
    pub switch: Switch,
    pub opening: Opening,
    pub generation: Generation,
    /// What the switch called its store when it was first opened.
    store: OnceLock<Option<String>>,
    /// How many threads have it open. The lock is held during `xa_open` and `xa_close`, in which
    /// Berkeley DB, for one, counts its users with no lock of its own.
    threads: Mutex<usize>,
    closed: Condvar,
}

impl Opener {
    pub fn new(name: String, switch: Switch, opening: Opening) -> Arc<Self> {
        let ((store, threads, closed), generation) = (Default::default(), Generation::current());
        Arc::new(Self { name, switch, opening, generation, store, threads, closed })
    }

    pub fn identity(&self) -> String {
        self.opening.identity(self.store.get().and_then(Option::as_deref))
    }

    fn threads(&self) -> MutexGuard<'_, usize> {
        self.threads.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The words for a result of an entry.
    pub fn describe(&self, entry: impl std::fmt::Display, code: c_int) -> String {
        format!("{entry} of {} gave {}", self.name, Code(code))
    }

    /// Opens it for this thread, unless that has been done.
    pub fn open(self: &Arc<Self>) -> Result<(), String> {
        if OPEN.get() == Arc::as_ptr(self) {
            return Ok(());
        }
        close();
        // Before the switch can make a key of its own, so that this destructor runs first.
        let key = *AT_THREAD_EXIT;
        let mut threads = self.threads();
        let (code, named) = (self.switch.open(&self.opening.open), NAMED.take());
        if code != XA_OK {
            return Err(self.describe("xa_open", code));
        }
        // It would report the first store's prepared branches as gone.
        if *self.store.get_or_init(|| named.clone()) != named {
            self.switch.close(&self.opening.close);
            return Err(format!("{} has opened another store than at the start", self.name));
        }
        *threads += 1;
        OPEN.set(Arc::into_raw(self.clone()));
        if let Some(key) = key {
            // SAFETY: the key has been made, and its value only has to be other than null.
            unsafe { libc::pthread_setspecific(key, std::ptr::dangling()) };
        }
        Ok(())
    }

    /// Runs `call` with the switch open. After `XAER_RMFAIL`, the next call opens it anew.
    pub fn using(self: &Arc<Self>, call: impl FnOnce(&Switch) -> c_int) -> Result<c_int, String> {
        self.open()?;
        let code = call(&self.switch);
        if code == XAER_RMFAIL {
            close();
        }
        Ok(code)
    }

    pub fn call(self: &Arc<Self>, entry: Entry, xid: Xid, flags: c_long) -> Result<c_int, String> {
        self.using(|switch| switch.call(entry, xid, flags))
    }

    /// Waits until no other thread has it open, or for `time`.
    pub fn await_others(self: &Arc<Self>, time: Duration) {
        let own = usize::from(OPEN.get() == Arc::as_ptr(self));
        drop(self.closed.wait_timeout_while(self.threads(), time, |threads| *threads > own));
    }
}

/// Closes whatever this thread has open, and says why if that has failed.
pub fn close() -> Option<String> {
    let opener = Some(OPEN.replace(std::ptr::null())).filter(|opener| !opener.is_null())?;
    // SAFETY: it came from `into_raw`, and is no longer in `OPEN`.
    let opener = unsafe { Arc::from_raw(opener) };
    // The parent's connections are not a forked child's to close.
    if opener.generation.has_forked() {
        return None;
    }
    let mut threads = opener.threads();
    let code = opener.switch.close(&opener.opening.close);
    *threads -= 1;
    opener.closed.notify_all();
    (code != XA_OK).then(|| opener.describe("xa_close", code))
}
