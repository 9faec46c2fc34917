//! How long an operation may wait.

use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};

/// A time limit. It starts when it is first needed, so an operation that does not wait never reads
/// the clock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timeout {
    /// The nanoseconds that are allowed, until that has been turned into `deadline`.
    allowed: u64,
    deadline: u64,
}

impl Timeout {
    pub const NONE: Self = Self { allowed: NEVER, deadline: NEVER };
    /// For the `try` forms, which wait only for the supervisor.
    pub const TRY: Self = Self { allowed: NEVER, deadline: 0 };

    #[inline(always)]
    pub fn after(timeout: Duration) -> Self {
        Self { allowed: clock::nanos(timeout), deadline: NEVER }
    }

    /// As [`after`](Self::after), where no time at all makes a `try` form.
    #[inline(always)]
    pub fn after_or_try(timeout: Duration) -> Self {
        if timeout.is_zero() { Self::TRY } else { Self::after(timeout) }
    }

    /// No later than `deadline` either.
    #[inline(always)]
    pub fn within(self, deadline: u64) -> Self {
        // A request whose deadline is 0 has expired, which does not make its operation a `try` form.
        Self { deadline: self.deadline.min(deadline.max(1)), ..self }
    }

    #[inline(always)]
    pub fn waits(self) -> bool {
        self.deadline != 0
    }

    /// Whether it is neither a `try` form nor a timeout of zero.
    #[inline(always)]
    pub fn allows_time(self) -> bool {
        self.waits() && self.allowed != 0
    }

    #[inline(always)]
    pub fn is_endless(self) -> bool {
        self.allowed & self.deadline == NEVER
    }

    /// When it runs out. The first call starts it.
    #[inline(always)]
    pub fn deadline(&mut self) -> u64 {
        if self.allowed != NEVER {
            let allowed = std::mem::replace(&mut self.allowed, NEVER);
            self.deadline = self.deadline.min(clock::now().saturating_add(allowed));
        }
        self.deadline
    }
}
