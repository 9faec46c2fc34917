//! A process's part in transactions, for one resource.
//!
//! A service may be blocked on a lock that one of its own branches holds, so a branch cannot wait
//! for the service's thread to end it. Each open branch therefore has a thread, its *agent*, with an
//! endpoint on which it takes the coordinator's orders. One more thread does recovery.

mod agent;
mod recovery;
mod session;
mod shared;
mod slot;

use std::fmt;
use std::sync::Arc;

use ringbus::{Builder, Error, ErrorKind, Result, WaitMode};

pub use self::session::{Joining, Session};
use self::shared::{Shared, spawn};
use crate::wire::MAX_TEXT;
use crate::{Context, Resource};

/// Has a [`Resource`] take part in transactions. Clones share it, and any thread can use it.
///
/// ```
/// # use ringbus_transactions::{Participant, Resource};
/// # fn example(server: &ringbus::Endpoint, store: impl Resource<Branch = Vec<String>>) -> ringbus::Result<()> {
/// let store = Participant::start(store, &ringbus::Builder::new())?;
/// server.advertise("note", move |request| {
///     let Some(transaction) = request.transaction() else { return request.fail("no transaction") };
///     store.join(transaction)?.push(request.body().to_text()?);
///     request.reply("noted")
/// })?;
/// # Ok(()) }
/// ```
pub struct Participant<R: Resource>(Arc<Owner<R>>);

/// Stops the idle threads when the last clone has gone. An agent sees its branch to its end.
struct Owner<R: Resource>(Arc<Shared<R>>);

impl<R: Resource> Drop for Owner<R> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl<R: Resource> Participant<R> {
    /// Starts recovery, which settles the branches that a crash has left prepared: now, and at
    /// intervals from now on. Its threads connect as `bus` says, whenever they need to.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) if the resource's identity is empty or too long.
    pub fn start(resource: R, bus: &Builder) -> Result<Self> {
        let identity = resource.identity();
        if !(1..=MAX_TEXT).contains(&identity.len()) {
            let fault = format!("a resource's identity must have 1 to {MAX_TEXT} bytes");
            return Err(Error::new(ErrorKind::Invalid, fault));
        }
        let bus = bus.clone().name("ringbus-participant").wait_mode(WaitMode::Sleep);
        let shared = Arc::new(Shared::new(resource, identity, bus));
        let for_thread = shared.clone();
        spawn("ringbus-recovery", move || recovery::run(&for_thread))?;
        Ok(Self(Arc::new(Owner(shared))))
    }

    /// The resource.
    pub fn resource(&self) -> &R {
        &self.0.0.resource
    }

    /// This process's branch of `transaction`, which is begun if there is none. This waits while
    /// another thread or task has it.
    ///
    /// # Errors
    /// [`Aborted`](ErrorKind::Aborted) if the transaction has ended, the resource's own error if it
    /// cannot begin, and [`Invalid`](ErrorKind::Invalid) if this thread has the session already, or
    /// the request has been answered.
    pub fn join<'t>(&self, transaction: &'t Context) -> Result<Session<'t, R>> {
        self.join_async(transaction).wait()
    }

    /// As [`join`](Self::join), on any asynchronous runtime. The future borrows nothing of `self`.
    pub fn join_async<'t>(&self, transaction: &'t Context) -> Joining<'t, R> {
        Joining::new(transaction, |transaction| agent::slot_for(&self.0.0, transaction))
    }
}

impl<R: Resource> Clone for Participant<R> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<R: Resource> fmt::Debug for Participant<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Participant").field(&self.0.0.identity).finish()
    }
}
