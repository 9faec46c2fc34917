//! Living with the interpreter: its lock (the GIL), its signals and its exit.

use std::time::{Duration, Instant};

use pyo3::ffi;
use pyo3::prelude::*;

/// How long the main thread sleeps at most before it looks for signals. A signal ends a sleep at
/// once, so this is for one that came just before the sleep, or that went to another thread.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(100);

/// A value that only the holder of the GIL can reach. Its owner must drop it with the GIL held.
#[derive(Default)]
pub struct Gil<T>(T);

// SAFETY: the module declares that it needs the GIL, and `get` needs proof that this thread has it.
// A reference from `get` cannot go into `Python::detach` unless `T` is `Sync` itself.
unsafe impl<T> Send for Gil<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Gil<T> {}

impl<T> Gil<T> {
    pub const fn new(value: T) -> Self {
        Self(value)
    }

    pub fn get(&self, _: Python<'_>) -> &T {
        &self.0
    }
}

/// An attribute of a Python module, which is looked up once.
macro_rules! imported {
    ($py:expr, $module:literal, $name:literal) => {{
        static CELL: pyo3::sync::PyOnceLock<pyo3::Py<pyo3::PyAny>> = pyo3::sync::PyOnceLock::new();
        CELL.import($py, $module, $name)
    }};
}
pub(crate) use imported;

/// Whether the interpreter is being taken apart, so that imports fail and modules may be empty.
pub fn is_exiting() -> bool {
    // SAFETY: it can be called at any time.
    unsafe { ffi::Py_IsInitialized() == 0 }
}

/// For a destructor, which can run while an exception is on its way up. Sets that aside meanwhile.
pub fn in_destructor(act: impl FnOnce(Python<'_>) -> PyResult<()>) {
    Python::attach(|py| {
        let raised = PyErr::take(py);
        if let Err(error) = act(py)
            && !is_exiting()
        {
            error.write_unraisable(py, None);
        }
        raised.into_iter().for_each(|error| error.restore(py));
    });
}

/// A number for the calling thread, which no other living thread has.
pub fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

/// How long this thread may sleep without looking for signals. Only the main thread handles them.
pub fn longest_sleep() -> Duration {
    // SAFETY: neither call has arguments, or can fail.
    let is_main = unsafe { libc::syscall(libc::SYS_gettid) == libc::c_long::from(libc::getpid()) };
    if is_main { SIGNAL_INTERVAL } else { Duration::MAX }
}

/// Repeats `wait` without the GIL, each time with a limit, until it gives a value or `timeout` has
/// passed. Signal handlers run in between.
pub fn wait_in_steps<T: Send>(
    py: Python<'_>,
    timeout: Duration,
    mut wait: impl FnMut(Duration) -> Option<T> + Send,
) -> PyResult<Option<T>> {
    let (began, longest) = (Instant::now(), longest_sleep());
    loop {
        let left = timeout.saturating_sub(began.elapsed());
        let value = py.detach(|| wait(left.min(longest)));
        if value.is_some() || left <= longest {
            return Ok(value);
        }
        py.check_signals()?;
    }
}
