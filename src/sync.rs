//! Small helpers for threads and tasks.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Outlives a panic, since none of our locks is held while a user's code runs.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Adds a task to those that are to be woken, unless it is among them.
#[cfg(feature = "tokio")]
pub(crate) fn remember(wakers: &mut Vec<std::task::Waker>, waker: &std::task::Waker) {
    if !wakers.iter().any(|known| known.will_wake(waker)) {
        wakers.push(waker.clone());
    }
}
