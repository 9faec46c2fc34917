//! How to pass the time until a frame comes: spin, then yield, then sleep.
//!
//! Spinning wins when the peer has a core of its own, yielding when the two share one, and
//! sleeping when the wait is long or a yield hands the core to a stranger for a whole time slice.
//! The [`Waiter`] learns which is the case from how its recent waits ended.

use crate::clock;

const HEAD_START: u64 = 600;
const MAX_SPIN: u64 = 20_000;
/// A spin shorter than this is not worth starting.
const MIN_SPIN: u64 = 1_000;
/// Even when spinning has not been paying, one wait in this many tries it again.
const PROBE_EVERY: u32 = 64;
const PROBE_SPIN: u64 = 3_000;
/// The looks between two readings of the clock. A hot wait ends before the first.
const LOOKS_PER_READING: u32 = 64;
/// Long enough for a sleeping peer to wake and answer.
const MAX_YIELD: u64 = 100_000;
const MIN_YIELD: u64 = 5_000;
/// A yield that takes this long went to something that does not yield back.
const SLOW_YIELD: u64 = 1_000_000;
const MIN_PENALTY: u64 = 1_000_000;
const MAX_PENALTY: u64 = 500_000_000;

/// Leaves a lane alone for some hundreds of nanoseconds. A reader that keeps up with a stream of
/// frames takes each cache line from the writer just before it is written, which slows both far
/// more than falling a few frames behind does.
#[inline]
pub fn let_writer_get_ahead() {
    let until = clock::now() + HEAD_START;
    while clock::now() < until {
        std::hint::spin_loop();
    }
}

/// What the waiting side should do before it looks at its lanes again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Nothing.
    Look,
    /// Check its deadline and its descriptors. It is this time.
    Check(u64),
    /// Announce sleep, look again, and sleep.
    Sleep,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Fresh,
    Spinning,
    Yielding,
    Sleeping,
}

/// One endpoint's way of waiting.
#[derive(Debug)]
pub struct Waiter {
    phase: Phase,
    looks: u32,
    /// When this wait first read the clock, or 0.
    began: u64,
    spin_for: u64,
    yield_for: u64,
    waits: u32,
    no_yield_until: u64,
    penalty: u64,
}

impl Default for Waiter {
    fn default() -> Self {
        Self {
            phase: Phase::Fresh,
            looks: 0,
            began: 0,
            spin_for: PROBE_SPIN,
            yield_for: MAX_YIELD,
            waits: 0,
            no_yield_until: 0,
            penalty: 0,
        }
    }
}

impl Waiter {
    /// How often a caller that expects a frame on one lane should look at it in a tight loop, before
    /// it starts a wait. That is a few microseconds, and nothing if spinning has not been paying.
    #[inline]
    pub fn tight_looks(&self) -> u32 {
        if self.spin_for < MIN_SPIN { 0 } else { (self.spin_for / 4) as u32 }
    }

    /// A look found nothing. Passes a little time, and says what to do next.
    #[inline]
    pub fn idle(&mut self) -> Step {
        if self.phase == Phase::Fresh {
            self.begin();
        }
        if self.phase == Phase::Spinning {
            self.looks += 1;
            if !self.looks.is_multiple_of(LOOKS_PER_READING) {
                return Step::Look;
            }
            // Not on every look: on some processors a pause lasts as long as the cache miss.
            std::hint::spin_loop();
        }
        self.idle_by_the_clock()
    }

    #[inline]
    fn begin(&mut self) {
        (self.looks, self.began) = (0, 0);
        self.waits = self.waits.wrapping_add(1);
        if self.spin_for < MIN_SPIN && self.waits.is_multiple_of(PROBE_EVERY) {
            self.spin_for = PROBE_SPIN;
        }
        self.phase = if self.spin_for < MIN_SPIN { Phase::Yielding } else { Phase::Spinning };
    }

    fn idle_by_the_clock(&mut self) -> Step {
        let now = clock::now();
        if self.began == 0 {
            self.began = now;
        }
        let waited = now - self.began;
        if self.phase == Phase::Spinning {
            if waited < self.spin_for {
                return Step::Look;
            }
            self.spin_for /= 4;
            self.phase = Phase::Yielding;
        }
        if self.phase == Phase::Yielding {
            if self.yield_for >= MIN_YIELD && waited < self.yield_for && now >= self.no_yield_until
            {
                return Step::Check(self.yield_now(now));
            }
            self.phase = Phase::Sleeping;
        }
        Step::Sleep
    }

    fn yield_now(&mut self, before: u64) -> u64 {
        std::thread::yield_now();
        let now = clock::now();
        if now - before > SLOW_YIELD {
            // One slow yield may be chance. Each that follows soon after quadruples the abstinence.
            let soon = before < self.no_yield_until + 4 * MIN_PENALTY;
            self.penalty = if soon { (4 * self.penalty).min(MAX_PENALTY) } else { MIN_PENALTY };
            self.no_yield_until = now + self.penalty;
        }
        now
    }

    /// A look found something, so the wait is over.
    #[inline]
    pub fn found(&mut self) {
        match std::mem::take(&mut self.phase) {
            Phase::Fresh => {}
            Phase::Spinning => self.spin_for = (2 * self.spin_for).min(MAX_SPIN),
            Phase::Yielding => self.yield_for = MAX_YIELD,
            Phase::Sleeping => self.slept(),
        }
    }

    fn slept(&mut self) {
        let brief = clock::now() - self.began < 2 * MAX_YIELD;
        self.yield_for = if brief { MAX_YIELD } else { self.yield_for / 2 };
    }

    /// The wait is over although nothing was found.
    #[inline]
    pub fn abandon(&mut self) {
        if std::mem::take(&mut self.phase) == Phase::Sleeping {
            self.yield_for /= 2;
        }
    }
}
