//! The host's monotonic clock in nanoseconds, which means the same in every process of one time
//! namespace.

use std::time::Duration;

/// A time that never comes.
pub const NEVER: u64 = u64::MAX;

#[inline]
fn read(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable, and both clocks exist on every supported kernel.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The time now.
#[inline]
pub fn now() -> u64 {
    #[cfg(feature = "simulation")]
    if let Some(host) = crate::simulation::host() {
        return host.now();
    }
    read(libc::CLOCK_MONOTONIC)
}

/// The time at the kernel's last tick: a few milliseconds old, and several times cheaper to read.
#[inline]
pub fn coarse() -> u64 {
    #[cfg(feature = "simulation")]
    if let Some(host) = crate::simulation::host() {
        return host.coarse();
    }
    read(libc::CLOCK_MONOTONIC_COARSE)
}

/// `duration` in nanoseconds, or [`NEVER`] if that does not fit.
#[inline]
pub fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(NEVER)
}

/// The time when `duration` will have passed.
#[inline]
pub fn after(duration: Duration) -> u64 {
    match nanos(duration) {
        NEVER => NEVER,
        nanos => now().saturating_add(nanos),
    }
}

/// How long it is until `time`, or `None` for [`NEVER`].
pub fn until(time: u64) -> Option<Duration> {
    (time != NEVER).then(|| Duration::from_nanos(time.saturating_sub(now())))
}
