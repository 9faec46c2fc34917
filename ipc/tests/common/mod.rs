//! Runs part of a test in a forked child.

use std::panic::{AssertUnwindSafe, catch_unwind};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, alarm, fork, write};
use ringbus_ipc::fork::Generation;

/// Runs `body` in a child, and fails if that panics, hangs or gets a signal.
pub fn in_child(body: impl FnOnce()) {
    // Installs the fork handlers, so that another test cannot do it in the middle of this fork.
    Generation::current();
    // SAFETY: the child takes no lock but the allocator's, which the C library resets, and never
    // returns into the test harness.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
        }
        ForkResult::Child => {
            alarm::set(60);
            let result = catch_unwind(AssertUnwindSafe(body));
            // The harness has captured the message, in memory that is about to go.
            if let Err(panic) = &result {
                let text = panic.downcast_ref::<String>().map(String::as_str);
                let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
                _ = write(std::io::stderr(), format!("in the child: {text}\n").as_bytes());
            }
            // SAFETY: ends the process without running the parent's exit handlers.
            unsafe { libc::_exit(result.is_err().into()) }
        }
    }
}
