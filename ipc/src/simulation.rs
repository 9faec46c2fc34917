//! Lets a test stand in for the kernel's clock and scheduler, and make system calls fail.
//!
//! Once a [`Host`] is installed, the whole process reads its clock and waits through it. Sockets,
//! epoll and shared memory stay real.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::OnceLock;
use std::time::Duration;

static HOST: OnceLock<&'static dyn Host> = OnceLock::new();

/// An operation that a [`Host`] can make fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// Making a segment.
    CreateSegment,
    /// Mapping a peer's segment.
    OpenView,
    /// Making the two ends of a link's socket.
    SocketPair,
    /// Sending a descriptor.
    SendDescriptor,
}

/// What a test provides in place of the kernel.
pub trait Host: Sync {
    /// The time. It must advance with each reading, because waits spin on it.
    fn now(&self) -> u64;

    /// The time at the last tick.
    fn coarse(&self) -> u64;

    /// Returns once `wanted` is ready or `timeout` has passed. An error stands for a signal.
    fn wait(&self, wanted: Wanted, timeout: Option<Duration>) -> io::Result<()>;

    /// The thread offers its processor to others.
    fn yield_now(&self);

    /// `alarm` is to ring at `time`, and no longer at the time that it was last set for.
    fn set_alarm(&self, alarm: Alarm, time: u64);

    /// An error makes the operation fail with it.
    fn attempt(&self, operation: Operation) -> io::Result<()>;
}

/// Puts the process under `host` for good.
///
/// # Panics
/// If it has one already.
pub fn install(host: &'static dyn Host) {
    assert!(HOST.set(host).is_ok(), "the process is simulated already");
}

#[inline]
pub(crate) fn host() -> Option<&'static dyn Host> {
    HOST.get().copied()
}

/// The descriptor that a thread waits for.
#[derive(Debug, Clone, Copy)]
pub struct Wanted {
    fd: RawFd,
    writing: bool,
}

impl Wanted {
    /// Input on `fd`, which must stay open while this is in use.
    pub fn input(fd: BorrowedFd<'_>) -> Self {
        Self { fd: fd.as_raw_fd(), writing: false }
    }

    /// Whether a real wait would end now.
    pub fn is_ready(self) -> bool {
        self.poll(0)
    }

    fn poll(self, timeout: libc::c_int) -> bool {
        let events = if self.writing { libc::POLLIN | libc::POLLOUT } else { libc::POLLIN };
        let mut entry = libc::pollfd { fd: self.fd, events, revents: 0 };
        // SAFETY: `entry` is valid for the call. A stale descriptor is reported as ready.
        unsafe { libc::poll(&mut entry, 1, timeout) == 1 }
    }
}

/// The means to make a [`Timer`](crate::poll::Timer) expire.
#[derive(Debug)]
pub struct Alarm {
    number: RawFd,
    copy: OwnedFd,
}

impl Alarm {
    /// Tells its timer from the others that are open.
    pub fn number(&self) -> RawFd {
        self.number
    }

    /// Makes the timer readable before it returns.
    pub fn ring(self) {
        let time = |tv_nsec| libc::timespec { tv_sec: 0, tv_nsec };
        let past = libc::itimerspec { it_interval: time(0), it_value: time(1) };
        let fd = self.copy.as_raw_fd();
        // SAFETY: `past` is valid for the call, and the old setting may be null.
        unsafe { libc::timerfd_settime(fd, libc::TFD_TIMER_ABSTIME, &past, std::ptr::null_mut()) };
        while !Wanted::input(self.copy.as_fd()).poll(-1) {}
    }
}

/// Has the host do the waiting, and returns the timeout that is left for the real call.
pub(crate) fn wait(
    fd: BorrowedFd<'_>,
    writing: bool,
    timeout: Option<Duration>,
) -> io::Result<Option<Duration>> {
    let Some(host) = host() else { return Ok(timeout) };
    host.wait(Wanted { fd: fd.as_raw_fd(), writing }, timeout).map(|()| Some(Duration::ZERO))
}

/// Has the host keep the timer, and returns whether there is a host to do that.
pub(crate) fn set_timer(timer: BorrowedFd<'_>, time: u64) -> bool {
    let Some(host) = host() else { return false };
    let copy = timer.try_clone_to_owned().expect("a simulation has descriptors to spare");
    host.set_alarm(Alarm { number: timer.as_raw_fd(), copy }, time);
    true
}

pub(crate) fn attempt(operation: Operation) -> io::Result<()> {
    host().map_or(Ok(()), |host| host.attempt(operation))
}

pub(crate) fn yield_now() {
    host().map_or_else(std::thread::yield_now, Host::yield_now);
}

/// Whether a host stands in for the clock and the scheduler, and so knows only its own threads.
pub fn is_active() -> bool {
    host().is_some()
}
