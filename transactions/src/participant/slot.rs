//! Where an open branch lies while no session has it.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::thread::ThreadId;
use std::time::Duration;

use ringbus::{Error, ErrorKind, Result};

use crate::Xid;

/// Outlives a panic, since none of these locks is held while a user's code runs.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Slot<B> {
    state: Mutex<State<B>>,
    given_back: Condvar,
}

struct State<B> {
    branch: Option<(Xid, B)>,
    /// Why no further session can be had.
    closed: Option<Error>,
    /// The thread that has the session, unless a task has.
    holder: Option<ThreadId>,
    /// A session was dropped by a panic, so its work may be half done.
    is_spoilt: bool,
    wakers: Vec<Waker>,
}

impl<B> Slot<B> {
    pub fn new() -> Self {
        let (branch, closed, holder, is_spoilt, wakers) = Default::default();
        let state = Mutex::new(State { branch, closed, holder, is_spoilt, wakers });
        Self { state, given_back: Condvar::new() }
    }

    fn change(&self, change: impl FnOnce(&mut State<B>)) {
        let mut state = lock(&self.state);
        change(&mut state);
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.given_back.notify_one();
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Puts in a branch that is new, or that a session has finished with.
    pub fn put(&self, xid: Xid, branch: B, is_spoilt: bool) {
        self.change(|state| {
            (state.branch, state.holder) = (Some((xid, branch)), None);
            state.is_spoilt |= is_spoilt;
        });
    }

    /// Refuses all further sessions. The first reason stays.
    pub fn close(&self, why: Error) {
        self.change(|state| _ = state.closed.get_or_insert(why));
    }

    /// Takes the branch for a session. `thread` is that of a caller who blocks until it comes.
    pub fn lend(&self, thread: Option<ThreadId>, waker: &Waker) -> Poll<Result<(Xid, B)>> {
        let mut state = lock(&self.state);
        if let Some(why) = &state.closed {
            return Poll::Ready(Err(why.clone()));
        }
        if let Some(branch) = state.branch.take() {
            state.holder = thread;
            return Poll::Ready(Ok(branch));
        }
        if thread.is_some() && state.holder == thread {
            let fault = "this thread has the transaction's session already; drop that first";
            return Poll::Ready(Err(Error::new(ErrorKind::Invalid, fault)));
        }
        if !state.wakers.iter().any(|known| known.will_wake(waker)) {
            state.wakers.push(waker.clone());
        }
        Poll::Pending
    }

    /// Takes the branch for good, with whether it is spoilt, unless a session keeps it for `timeout`.
    pub fn reclaim(&self, timeout: Duration) -> Option<(B, bool)> {
        let is_lent = |state: &mut State<B>| state.branch.is_none();
        let waited = self.given_back.wait_timeout_while(lock(&self.state), timeout, is_lent);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;
        state.branch.take().map(|(_, branch)| (branch, state.is_spoilt))
    }
}
