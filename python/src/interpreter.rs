//! Living with the interpreter: its lock (the GIL), its signals and its exit.

use std::time::{Duration, Instant};

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use pyo3::{BoundObject, ffi};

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

/// Calls a function that may be written in Python.
///
/// Before Python 3.14, a daemon thread that wants the GIL while the interpreter exits is ended by
/// `pthread_exit`. That unwinds its stack, which aborts the process if Rust code is on it. Such a
/// thread hangs here instead, as it does in later versions.
pub fn call<'py>(
    function: &Bound<'py, PyAny>,
    arguments: impl IntoPyObject<'py, Target = PyTuple, Error: Into<PyErr>>,
) -> PyResult<Bound<'py, PyAny>> {
    type Object = *mut ffi::PyObject;
    struct Hang;
    impl Drop for Hang {
        fn drop(&mut self) {
            loop {
                std::thread::park();
            }
        }
    }

    let py = function.py();
    let arguments = arguments.into_pyobject(py).map_err(Into::into)?.into_bound();
    // SAFETY: the two types differ only in that the second may unwind, as the function can.
    let call_object = unsafe {
        std::mem::transmute::<
            unsafe extern "C" fn(Object, Object) -> Object,
            unsafe extern "C-unwind" fn(Object, Object) -> Object,
        >(ffi::PyObject_CallObject)
    };
    let hang = Hang;
    // SAFETY: the GIL is held, and both objects are alive. `black_box` keeps the compiler from
    // going by PyO3's declaration, which says that the function never unwinds.
    let result =
        unsafe { std::hint::black_box(call_object)(function.as_ptr(), arguments.as_ptr()) };
    std::mem::forget(hang);
    // SAFETY: the result is a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(py, result) }
}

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
