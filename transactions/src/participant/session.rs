//! The sole use of a branch for a while, and the wait for that.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, Wake, Waker, ready};
use std::thread::{self, Thread, ThreadId};

use ringbus::Result;
use ringbus::transaction::Work;

use super::slot::Slot;
use crate::{Context, Resource, Xid};

/// The sole use of a resource's [branch](Resource::Branch), to which it derefs. The branch stays
/// open when this is dropped, and cannot be committed or rolled back before that.
pub struct Session<'t, R: Resource> {
    xid: Xid,
    /// `None` only while this is being dropped.
    branch: Option<R::Branch>,
    slot: Arc<Slot<R::Branch>>,
    /// So that an initiator cannot wait for a commit that waits for this.
    transaction: PhantomData<&'t Context>,
}

impl<R: Resource> Session<'_, R> {
    /// The branch's name.
    pub fn xid(&self) -> Xid {
        self.xid
    }

    /// Frees it from the borrow of its transaction, so that it can be stored. An initiator must
    /// still drop it before ending the transaction.
    pub fn detach(mut self) -> Session<'static, R> {
        let (xid, branch, slot) = (self.xid, self.branch.take(), self.slot.clone());
        Session { xid, branch, slot, transaction: PhantomData }
    }
}

const HELD: &str = "a session has its branch until it is dropped";

impl<R: Resource> Deref for Session<'_, R> {
    type Target = R::Branch;

    fn deref(&self) -> &R::Branch {
        self.branch.as_ref().expect(HELD)
    }
}

impl<R: Resource> DerefMut for Session<'_, R> {
    fn deref_mut(&mut self) -> &mut R::Branch {
        self.branch.as_mut().expect(HELD)
    }
}

impl<R: Resource> Drop for Session<'_, R> {
    fn drop(&mut self) {
        if let Some(branch) = self.branch.take() {
            self.slot.put(self.xid, branch, thread::panicking());
        }
    }
}

impl<R: Resource> fmt::Debug for Session<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Session").field(&self.xid).finish()
    }
}

/// The future of [`Participant::join_async`](crate::Participant::join_async). If it is dropped, the
/// branch may have been begun, and then ends with its transaction.
#[must_use = "futures do nothing unless they are polled"]
pub struct Joining<'t, R: Resource> {
    slot: Result<Arc<Slot<R::Branch>>>,
    /// Until the session has come, the transaction's part must not end as a success.
    work: Option<Work>,
    transaction: PhantomData<&'t Context>,
}

impl<'t, R: Resource> Joining<'t, R> {
    pub(super) fn new(
        transaction: &'t Context,
        find: impl FnOnce(&Context) -> Result<Arc<Slot<R::Branch>>>,
    ) -> Self {
        let (work, slot) = match transaction.start_work() {
            Ok(work) => (Some(work), find(transaction)),
            Err(error) => (None, Err(error)),
        };
        slot.iter().for_each(|_| transaction.note_branch());
        Self { slot, work, transaction: PhantomData }
    }

    /// Frees it from the borrow of its transaction, as [`Session::detach`] does.
    pub fn detach(self) -> Joining<'static, R> {
        Joining { slot: self.slot, work: self.work, transaction: PhantomData }
    }

    fn attempt(&mut self, thread: Option<ThreadId>, waker: &Waker) -> Poll<Result<Session<'t, R>>> {
        let lent = match &self.slot {
            Ok(slot) => ready!(slot.lend(thread, waker)).map(|branch| (slot.clone(), branch)),
            Err(error) => Err(error.clone()),
        };
        self.work = None;
        Poll::Ready(lent.map(|(slot, (xid, branch))| Session {
            xid,
            branch: Some(branch),
            slot,
            transaction: PhantomData,
        }))
    }

    pub(super) fn wait(mut self) -> Result<Session<'t, R>> {
        struct Unpark(Thread);
        impl Wake for Unpark {
            fn wake(self: Arc<Self>) {
                self.0.unpark();
            }
        }
        let (me, waker) = (thread::current().id(), Arc::new(Unpark(thread::current())).into());
        loop {
            match self.attempt(Some(me), &waker) {
                Poll::Ready(session) => return session,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl<'t, R: Resource> Future for Joining<'t, R> {
    type Output = Result<Session<'t, R>>;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        self.get_mut().attempt(None, cx.waker())
    }
}

impl<R: Resource> fmt::Debug for Joining<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Joining").finish_non_exhaustive()
    }
}
