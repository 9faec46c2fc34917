//! The process's one background thread, which keeps time for the library's futures.
//!
//! It is a tokio runtime. It also finishes the little that a cancelled operation leaves to do, such
//! as giving back a queued message. It never runs Python code.

use std::sync::{Mutex, PoisonError};

use ringbus::Outcome;
use ringbus_ipc::fork::Generation;
use tokio::runtime::{Builder, Handle};

use crate::arguments::Timeout;
use crate::errors::{Fault, Result};

/// It is locked only with the GIL held, so it is never locked when Python forks.
static RUNTIME: Mutex<Option<(Generation, &'static Handle)>> = Mutex::new(None);

/// The runtime, which is started on first use, and again in a forked child.
pub fn runtime() -> ringbus::Result<&'static Handle> {
    let mut known = RUNTIME.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, handle)) = known.filter(|(generation, _)| !generation.has_forked()) {
        return Ok(handle);
    }
    let runtime = Builder::new_current_thread().enable_time().build()?;
    let handle = runtime.handle().clone();
    let thread = std::thread::Builder::new().name("ringbus-timers".into());
    thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(known.insert((Generation::current(), Box::leak(Box::new(handle)))).1)
}

/// Limits a wait for `what`, which must lose nothing when it is dropped.
pub async fn within<T, E: Into<Fault>>(
    timeout: Timeout,
    (what, outcome): (&str, Outcome),
    wait: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    let result = match timeout {
        Timeout::NONE => wait.await,
        _ => tokio::time::timeout(timeout.0, wait)
            .await
            .map_err(|_| Fault::timed_out(what, outcome))?,
    };
    result.map_err(Into::into)
}
