//! Lets a tokio runtime sleep on a [`Poller`].

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::poll::Poller;

/// A poller that a runtime is watching.
#[derive(Debug)]
pub struct Watched {
    number: RawFd,
    _poller: Arc<Poller>,
}

impl AsRawFd for Watched {
    fn as_raw_fd(&self) -> RawFd {
        self.number
    }
}

/// Has the current runtime watch `poller`.
///
/// # Panics
/// Outside a runtime, or in one without I/O.
pub fn watch(poller: Arc<Poller>) -> io::Result<AsyncFd<Watched>> {
    let watched = Watched { number: poller.as_fd().as_raw_fd(), _poller: poller };
    // SAFETY: the number never changes, and `watched` keeps that descriptor open. A fork closes it
    // in the child, where a tokio runtime cannot be used in any case.
    Ok(unsafe { AsyncFd::register_with_interest(watched, Interest::READABLE) }?)
}
