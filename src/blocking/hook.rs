//! For the Python package: lets an interpreter take part in an endpoint's waits.

use std::time::Duration;

use ringbus_ipc::clock;

use crate::engine::{Duties, Engine, Polled};

/// What an interpreter does while an endpoint waits.
#[doc(hidden)]
pub trait WaitHook: Send {
    /// Runs `wait`, which is the part of a wait that comes after a brief spin, and tells it the
    /// longest that it may last. `wait` runs no handler. The hook must not use the endpoint here.
    fn around(&self, wait: &mut (dyn FnMut(Duration) + Send));

    /// Whether the operation should end with [`Interrupted`](crate::ErrorKind::Interrupted). It is
    /// asked after each step of any wait, and may use the endpoint as a handler may.
    fn interrupts(&self) -> bool;
}

/// As [`Engine::wait`], with its long part inside `hook`. It may end before `deadline`.
#[inline(never)]
pub(super) fn wait(
    hook: &dyn WaitHook,
    engine: &mut Engine,
    deadline: u64,
    duties: Duties,
) -> Polled {
    let mut polled = engine.wait_briefly(duties);
    if polled.is_idle() {
        hook.around(&mut |most| {
            polled = engine.wait_long(deadline.min(clock::after(most)), duties)
        });
    }
    polled
}
