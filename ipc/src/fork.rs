//! Keeps a forked child out of its parent's links.
//!
//! Peers learn of a death when the last copy of a socket closes, so a child must not hold its
//! parent's. A fork handler closes every [`Fd`] in the child, and changes the [`Generation`].

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

// Relaxed for these three: `GATE` orders them before a fork, and the child is a single thread.
static GENERATION: AtomicU32 = AtomicU32::new(0);
/// One bit for each descriptor up to the kernel's default ceiling. Untouched pages cost nothing.
static OURS: [AtomicU64; 1 << 14] = [const { AtomicU64::new(0) }; 1 << 14];
static WORDS_USED: AtomicUsize = AtomicUsize::new(0);

/// Shared while a descriptor and its bit in `OURS` disagree, and exclusive during a fork.
static GATE: RwLock<()> = RwLock::new(());

thread_local! {
    /// The forking thread's hold on `GATE`. It has no destructor, so an exiting thread can use it.
    static FORKING: ManuallyDrop<RefCell<Option<RwLockWriteGuard<'static, ()>>>> =
        const { ManuallyDrop::new(RefCell::new(None)) };
}

/// Not a `Once`, which a fork at the wrong moment would leave locked in the child. Threads that
/// race here each install the handlers, so those must bear running several times for one fork.
fn install_handlers() {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    // Acquire and Release: pair "installed".
    if !INSTALLED.load(Acquire) {
        // SAFETY: in the child the handlers use only atomics, `close` and a futex wake-up, which
        // are safe after a fork.
        let failure = unsafe { libc::pthread_atfork(Some(before), Some(after), Some(in_child)) };
        INSTALLED.fetch_or(failure == 0, Release);
    }
}

/// Makes forks in other threads wait. Hold it from the call that opens a socket until that is in
/// an [`Fd`], or with a lock that a child may need. Do not block or drop an `Fd` meanwhile.
pub fn hold_off() -> Option<RwLockReadGuard<'static, ()>> {
    install_handlers();
    // The program's own fork handlers can get here while their thread holds the gate.
    let forking = FORKING.with(|hold| hold.borrow().is_some());
    (!forking).then(|| GATE.read().unwrap_or_else(PoisonError::into_inner))
}

extern "C" fn before() {
    let lock = || GATE.write().unwrap_or_else(PoisonError::into_inner);
    FORKING.with(|hold| _ = hold.borrow_mut().get_or_insert_with(lock));
}

extern "C" fn after() {
    FORKING.with(|hold| drop(hold.take()));
}

extern "C" fn in_child() {
    after();
    GENERATION.fetch_add(1, Relaxed);
    for (index, word) in OURS.iter().enumerate().take(WORDS_USED.load(Relaxed)) {
        let mut bits = word.swap(0, Relaxed);
        while bits != 0 {
            // SAFETY: the descriptor belongs to an `Fd` of the old generation, which will not
            // close it again, and whose users check the generation before they touch it.
            unsafe { libc::close((index * 64) as i32 + bits.trailing_zeros() as i32) };
            bits &= bits - 1;
        }
    }
}

/// Tells the process that made something from its forked children.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Generation(u32);

impl Generation {
    /// This process's generation.
    pub fn current() -> Self {
        install_handlers();
        Self(GENERATION.load(Relaxed))
    }

    pub(crate) fn number(self) -> u32 {
        self.0
    }

    /// Whether this is a child of the process that took this generation.
    #[inline]
    pub fn has_forked(self) -> bool {
        self.0 != GENERATION.load(Relaxed)
    }
}

/// A program that has closed its standard descriptors may still print, and that must not reach a peer.
fn above_standard(fd: OwnedFd) -> OwnedFd {
    // A copy gets a number of 3 or more. If none is free, the descriptor is better kept than lost.
    if fd.as_raw_fd() > libc::STDERR_FILENO { fd } else { fd.try_clone().unwrap_or(fd) }
}

/// A descriptor that a forked child does not inherit.
#[derive(Debug)]
pub struct Fd {
    fd: ManuallyDrop<OwnedFd>,
    generation: Generation,
    /// Takes over when this is dropped, in place of a plain `close`.
    closer: Option<fn(Fd)>,
}

impl Fd {
    /// Takes charge of `fd`, and moves it above the standard descriptors if it is one of them.
    pub fn new(fd: impl Into<OwnedFd>) -> Self {
        let (fd, generation) =
            (ManuallyDrop::new(above_standard(fd.into())), Generation::current());
        let fd = Self { fd, generation, closer: None };
        if let Some((index, bit)) = fd.bit() {
            WORDS_USED.fetch_max(index + 1, Relaxed);
            OURS[index].fetch_or(bit, Relaxed);
        }
        fd
    }

    /// When this is dropped, `closer` gets the descriptor, in an `Fd` that has no closer.
    pub(crate) fn set_closer(&mut self, closer: Option<fn(Fd)>) {
        self.closer = closer;
    }

    /// Whether a fork has closed this descriptor.
    #[inline]
    pub fn has_forked(&self) -> bool {
        self.generation.has_forked()
    }

    /// Gives it up, so that a forked child inherits it like any other.
    pub(crate) fn release(self) -> OwnedFd {
        let mut this = ManuallyDrop::new(self);
        drop(this.unlist());
        // SAFETY: taken once, since `this` is never dropped. Only the thread that discards it calls
        // this, and that thread does not exist in a child, so no fork has closed it.
        unsafe { ManuallyDrop::take(&mut this.fd) }
    }

    /// Forks wait for as long as the result is kept.
    fn unlist(&self) -> Option<RwLockReadGuard<'static, ()>> {
        let no_fork = hold_off();
        if let Some((index, bit)) = self.bit() {
            OURS[index].fetch_and(!bit, Relaxed);
        }
        no_fork
    }

    fn bit(&self) -> Option<(usize, u64)> {
        let number = self.fd.as_raw_fd() as usize;
        (number / 64 < OURS.len()).then_some((number / 64, 1 << (number % 64)))
    }
}

impl AsFd for Fd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        if self.has_forked() {
            // SAFETY: no descriptor can have this number, so every use fails with EBADF and none
            // reaches whatever the child has since opened under the old one.
            return unsafe { BorrowedFd::borrow_raw(i32::MAX) };
        }
        self.fd.as_fd()
    }
}

impl Drop for Fd {
    fn drop(&mut self) {
        if self.has_forked() {
            return;
        }
        let _no_fork = self.closer.is_none().then(|| self.unlist());
        // SAFETY: taken once, here, and not closed by a fork.
        let fd = unsafe { ManuallyDrop::take(&mut self.fd) };
        if let Some(closer) = self.closer {
            closer(Self::new(fd));
        }
    }
}
