//! What a call leaves behind for its thread: `tperrno`, `tpurcode`, and the words for them.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, c_char, c_int, c_long};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::LocalKey;

use ringbus::{ErrorKind, Outcome, Reply};

use crate::abi::*;
use crate::thread_headers;

pub type Result<T> = std::result::Result<T, Fault>;

const TPED_SVCTIMEOUT: c_int = 1;

/// A value for `tperrno`, its cause, and the value before any [`recode`](Fault::recode). Boxed, so
/// that results on the hot path stay in registers.
#[derive(Debug)]
pub struct Fault(Box<(c_int, Cow<'static, str>, c_int)>);

#[cold]
#[inline(never)]
pub fn fault(code: c_int, cause: impl Into<Cow<'static, str>>) -> Fault {
    Fault(Box::new((code, cause.into(), code)))
}

#[inline(always)]
pub fn require(holds: bool, code: c_int, cause: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(fault(code, cause)) }
}

impl From<ringbus::Error> for Fault {
    #[cold]
    fn from(error: ringbus::Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Failed => TPESVCFAIL,
            ErrorKind::WrongType => TPEITYPE,
            ErrorKind::TimedOut => TPETIME,
            ErrorKind::Interrupted => TPGOTSIG,
            ErrorKind::Aborted | ErrorKind::PeerDied | ErrorKind::Cancelled => TPESVCERR,
            // Such as a forward to a service that is not there.
            _ if error.outcome() != Outcome::NotStarted => TPESVCERR,
            ErrorKind::NoService | ErrorKind::NoClient => TPENOENT,
            ErrorKind::Full => TPEBLOCK,
            ErrorKind::Denied => TPEPERM,
            ErrorKind::Limit => TPELIMIT,
            // Arguments have been checked by then, so it is the operation that is out of place.
            ErrorKind::Invalid | ErrorKind::Forked => TPEPROTO,
            ErrorKind::System => TPEOS,
            _ => TPESYSTEM,
        };
        fault(code, error.to_string())
    }
}

impl Fault {
    pub fn code(&self) -> c_int {
        self.0.0
    }

    pub fn cause(&self) -> &str {
        &self.0.1
    }

    /// For a call whose manual has another code for the same thing.
    pub fn recode(mut self, from: c_int, to: c_int) -> Self {
        if self.code() == from {
            self.0.0 = to;
        }
        self
    }

    #[cold]
    fn report(self) {
        store(&CAUSE, Some(self.cause()));
        ERRNO.set(self.code());
        HAS_OVERRUN.set((self.0.2, self.code()) == (TPETIME, TPESVCERR));
    }
}

thread_local! {
    static ERRNO: Cell<c_int> = const { Cell::new(0) };
    /// Whether the last failure was a service's passing its time limit.
    static HAS_OVERRUN: Cell<bool> = const { Cell::new(false) };
    static URCODE: Cell<c_long> = const { Cell::new(0) };
    /// Spares most replies the work of clearing `REASON`.
    static HAS_REASON: Cell<bool> = const { Cell::new(false) };
    static CAUSE: RefCell<Option<CString>> = const { RefCell::new(None) };
    static REASON: RefCell<Option<CString>> = const { RefCell::new(None) };
}

type Slot = LocalKey<RefCell<Option<CString>>>;

fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

#[cold]
fn store(slot: &'static Slot, text: Option<&str>) {
    // A thread that is exiting has lost its texts, and can still make calls.
    _ = slot.try_with(|slot| slot.replace(text.map(c_string)));
}

fn load(slot: &'static Slot) -> *const c_char {
    let text = slot.try_with(|slot| slot.borrow().as_ref().map(|text| text.as_ptr()));
    text.ok().flatten().unwrap_or(c"".as_ptr())
}

/// The body of every exported function: sets `tperrno`, and keeps panics out of C.
#[inline(always)]
pub fn entry<T>(failed: T, body: impl FnOnce() -> Result<T>) -> T {
    let defect = |_| Err(fault(TPESYSTEM, "the library has a defect; see standard error"));
    match catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(defect) {
        Ok(value) => {
            ERRNO.set(0);
            value
        }
        Err(fault) => {
            fault.report();
            failed
        }
    }
}

/// Makes a call that tidies up. Programs report an earlier error after it, so a success leaves
/// `tperrno` alone.
pub fn tidy<T>(call: impl FnOnce() -> T) -> T {
    let earlier = ERRNO.get();
    let result = call();
    if ERRNO.get() == 0 {
        ERRNO.set(earlier);
    }
    result
}

/// Keeps what a reply says besides its body.
#[inline(always)]
pub fn note_reply(reply: &Reply) {
    note_code(reply.code());
    thread_headers::note(reply.body());
    let reason = reply.reason();
    if HAS_REASON.replace(reason.is_some()) || reason.is_some() {
        store(&REASON, reason);
    }
}

#[inline(always)]
pub fn note_code(code: i64) {
    URCODE.set(code as c_long);
}

/// Logs what no return value can tell.
#[cold]
pub fn log(line: impl Display) {
    // SAFETY: the format takes one string, and gets one.
    unsafe { userlog(c"%s".as_ptr(), c_string(&line.to_string()).as_ptr()) };
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_tperrno_location() -> *mut c_int {
    ERRNO.with(Cell::as_ptr)
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_tpurcode_location() -> *mut c_long {
    URCODE.with(Cell::as_ptr)
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_error() -> *const c_char {
    if ERRNO.get() == 0 { c"".as_ptr() } else { load(&CAUSE) }
}

// These two are called while an error is reported, so they leave `tperrno` alone.

#[unsafe(no_mangle)]
extern "C" fn tperrordetail(_flags: c_long) -> c_int {
    if ERRNO.get() == TPESVCERR && HAS_OVERRUN.get() { TPED_SVCTIMEOUT } else { 0 }
}

#[unsafe(no_mangle)]
extern "C" fn tpstrerrordetail(detail: c_int, _flags: c_long) -> *const c_char {
    let text = c"TPED_SVCTIMEOUT - the service ran past its time limit";
    if detail == TPED_SVCTIMEOUT { text } else { c"" }.as_ptr()
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_reason() -> *const c_char {
    load(&REASON)
}

/// How the C part fails.
#[unsafe(no_mangle)]
extern "C" fn rb_fail(code: c_int, cause: *const c_char) -> c_int {
    // SAFETY: the C part gives only literals.
    let cause = unsafe { CStr::from_ptr(cause) }.to_string_lossy();
    entry(-1, || Err(fault(code, cause.into_owned())))
}
