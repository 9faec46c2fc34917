//! Small helpers for threads.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use ringbus_ipc::clock;

/// Outlives a panic, since none of our locks is held while a user's code runs.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits until `changed` is notified, or until `deadline`.
pub(crate) fn wait_until<'a, T>(
    changed: &Condvar,
    guard: MutexGuard<'a, T>,
    deadline: u64,
) -> MutexGuard<'a, T> {
    match clock::until(deadline) {
        None => changed.wait(guard).unwrap_or_else(PoisonError::into_inner),
        Some(left) => changed.wait_timeout(guard, left).unwrap_or_else(PoisonError::into_inner).0,
    }
}
