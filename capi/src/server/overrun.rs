//! Runs `tpsvctimeout`, on another thread, for a routine that is past its time limit.

use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::sync::{Mutex, PoisonError};

use ringbus::Token;

use super::frame::{Duty, Facts, Frame};
use super::tokens;
use crate::abi::{Service, TPETRAN};
use crate::error::{entry, log, require};
use crate::transactions::demarcation::IS_ENDING;

/// The run that is under way on the server's main thread. It is null while there is none, and while
/// another thread has taken it out to read it. Release and Acquire: pair "running".
static RUNNING: AtomicPtr<Facts<'static>> = AtomicPtr::new(null_mut());
/// Held by a thread that takes the run out. The main thread needs it only if it finds the run gone.
static READING: Mutex<()> = Mutex::new(());

/// Whether a run has been answered for. Relaxed: it guards no data.
static HAS_HAPPENED: AtomicBool = AtomicBool::new(false);

/// Whether a routine has passed its time limit since [`forget`].
pub fn has_happened() -> bool {
    HAS_HAPPENED.load(Relaxed)
}

pub fn forget() {
    HAS_HAPPENED.store(false, Relaxed);
}

/// Lets `facts` be found during `run`.
#[inline(always)]
pub fn watch<T>(facts: &Facts<'_>, run: impl FnOnce() -> T) -> T {
    struct Watch;

    impl Drop for Watch {
        #[inline(always)]
        fn drop(&mut self) {
            if RUNNING.swap(null_mut(), Acquire).is_null() {
                let _reading = READING.lock();
                RUNNING.store(null_mut(), Relaxed);
            }
        }
    }

    RUNNING.store(std::ptr::from_ref(facts).cast_mut().cast(), Release);
    let _watch = Watch;
    run()
}

/// The routine still has its buffer, so `function` gets a copy of the request as it came.
pub fn run(function: Service, token: Token) {
    let reading = READING.lock().unwrap_or_else(PoisonError::into_inner);
    let running = RUNNING.swap(null_mut(), Acquire);
    // SAFETY: a run that finds its facts taken out waits for the lock before it ends.
    let Some(&facts) = (unsafe { running.as_ref() }) else { return };
    let (name, body) = (*facts.name, facts.body.clone());
    let facts = Facts { name: &name, body: &body, flags: facts.flags, caller: facts.caller };
    RUNNING.store(running, Release);
    drop(reading);
    // If the overdue routine has answered in the meantime, these are the next one's facts.
    let answered = |error: ringbus::Error| error.kind() == ringbus::ErrorKind::Invalid;
    if token.check_wanted().is_err_and(answered) {
        return;
    }
    HAS_HAPPENED.store(true, Relaxed);
    log(format_args!(
        "service {} has passed its time_limit",
        crate::args::field(&name).escape_ascii()
    ));
    let token = tokens::keep(token, None);
    let frame = Frame::new(&facts, None, Duty::Own(token), 0);
    frame.reason.replace("the service ran past its `time_limit`".into());
    let cause = "the service was committing or rolling back its transaction";
    entry((), || require(!IS_ENDING.load(Relaxed), TPETRAN, cause));
    if let Some(fault) = frame.run(&facts, function).err().or(frame.error.take()) {
        log(format_args!("tpsvctimeout: {}", fault.cause()));
    }
    _ = tokens::take(token);
}
