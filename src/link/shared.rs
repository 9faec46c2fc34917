//! Lets other threads use a link's sender. It is behind a lock only while they may need it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::sender::Sender;
use crate::hint::out_of_line;
use crate::sync::lock;

/// A sender that any thread can use. It is empty once the link has closed.
#[derive(Debug)]
pub(crate) struct SharedSender {
    sender: Mutex<Option<Box<Sender>>>,
    /// The link's deferred calls, which its endpoint counts, and those that have ended, which are counted
    /// under the lock. Relaxed: a call has ended before its answer is committed, so the caller's next
    /// request comes after that, by pair "commit".
    opened: AtomicUsize,
    ended: AtomicUsize,
    /// What the sender said when it was last used. Relaxed: a limit, which may be passed a little.
    may_be_behind: AtomicBool,
}

impl SharedSender {
    /// Returns what `act` does, and whether the sender is broken, so that its link must be closed.
    #[inline(always)]
    pub fn with<T>(&self, act: impl FnOnce(Option<&mut Sender>) -> T) -> (T, bool) {
        let mut sender = lock(&self.sender);
        let result = act(sender.as_deref_mut());
        self.may_be_behind.store(sender.as_deref().is_some_and(Sender::may_be_behind), Relaxed);
        (result, sender.as_deref().is_some_and(Sender::is_broken))
    }

    pub fn call_opened(&self) {
        self.opened.store(self.opened.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Call this within [`with`](Self::with). Returns whether other calls are still open.
    pub fn call_ended(&self) -> bool {
        self.ended.store(self.ended.load(Relaxed).wrapping_add(1), Relaxed);
        self.open_calls() > 0
    }

    #[inline(always)]
    fn open_calls(&self) -> usize {
        self.opened.load(Relaxed).wrapping_sub(self.ended.load(Relaxed))
    }
}

/// A link's sender, in one of its two places.
#[derive(Debug)]
pub(super) struct SenderCell {
    own: Option<Box<Sender>>,
    shared: Option<Arc<SharedSender>>,
}

impl SenderCell {
    pub fn new(sender: Sender) -> Self {
        Self { own: Some(Box::new(sender)), shared: None }
    }

    #[inline(always)]
    pub fn with<T>(&mut self, act: impl FnOnce(&mut Sender) -> T) -> T {
        const PRESENT: &str = "a sender is taken out only when its link is dropped";
        if let Some(own) = &mut self.own {
            return act(own);
        }
        let shared = self.shared.as_ref().expect(PRESENT);
        out_of_line(move || shared.with(|sender| act(sender.expect(PRESENT))).0)
    }

    pub fn share(&mut self) -> Arc<SharedSender> {
        let mut share = || {
            let (sender, (opened, ended)) = (Mutex::new(self.own.take()), Default::default());
            SharedSender { sender, opened, ended, may_be_behind: true.into() }
        };
        self.shared.get_or_insert_with(|| Arc::new(share())).clone()
    }

    #[inline(always)]
    pub fn open_calls(&self) -> usize {
        self.shared.as_ref().map_or(0, |shared| shared.open_calls())
    }

    /// As [`Sender::is_behind`], and usually without the lock.
    pub fn is_behind(&mut self) -> bool {
        self.shared.as_ref().is_none_or(|shared| shared.may_be_behind.load(Relaxed))
            && self.with(Sender::is_behind)
    }

    #[inline(always)]
    pub fn is_shared(&self) -> bool {
        self.shared.is_some()
    }

    /// Takes the sender out of its lock, if nothing else needs it.
    pub fn unshare(&mut self) {
        if let Some(shared) = self.shared.take_if(|shared| Arc::strong_count(shared) == 1) {
            self.own = lock(&shared.sender).take();
        }
    }
}

impl Drop for SenderCell {
    /// A token that lives on must not keep the link's socket and memory with it.
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            lock(&shared.sender).take();
        }
    }
}
