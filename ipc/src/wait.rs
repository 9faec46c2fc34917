//! How to pass the time until a frame comes: spin, then yield, then sleep.
//!
//! Spinning wins when the peer has a core of its own, yielding when the two share one, and
//! sleeping when the wait is long or a yield hands the core to a stranger for a whole time slice.
//! The [`Waiter`] learns which is the case from how its recent waits ended.

use crate::clock;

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
/// In a crowd a yield lasts while everyone has a turn, so they are counted and not timed.
const CROWD_YIELDS: u32 = 8;
/// What a quick yield spares in sleeping and waking.
const YIELD_GAIN: u64 = 10_000;
/// The time that slow yields may lose, beyond what quick ones have gained.
const MAX_DEBT: u64 = 8_000_000;
const MIN_PENALTY: u64 = 4_000_000;
const MAX_PENALTY: u64 = 500_000_000;

/// The processors of the host, whichever of them this process is confined to.
pub fn processors() -> usize {
    static COUNT: std::sync::LazyLock<usize> = std::sync::LazyLock::new(|| {
        // SAFETY: the call takes no pointers.
        usize::try_from(unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }).unwrap_or(1)
    });
    *COUNT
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
    yields: u32,
    /// When this wait first read the clock, or 0.
    began: u64,
    spin_for: u64,
    yield_for: u64,
    waits: u32,
    no_yield_until: u64,
    penalty: u64,
    debt: u64,
    crowded: bool,
}

impl Default for Waiter {
    fn default() -> Self {
        Self {
            phase: Phase::Fresh,
            looks: 0,
            yields: 0,
            began: 0,
            spin_for: PROBE_SPIN,
            yield_for: MAX_YIELD,
            waits: 0,
            no_yield_until: 0,
            penalty: 0,
            debt: 0,
            crowded: false,
        }
    }
}

impl Waiter {
    /// How often a caller that expects a frame on one lane should look at it in a tight loop, before
    /// it starts a wait. That is a few microseconds, and nothing if spinning has not been paying.
    #[inline]
    pub fn tight_looks(&self) -> u32 {
        if self.spins() { (self.spin_for / 4) as u32 } else { 0 }
    }

    #[inline]
    fn spins(&self) -> bool {
        self.spin_for >= MIN_SPIN && !self.crowded
    }

    /// Says whether processes outnumber processors at the time `now`. Spinning then pays only those
    /// that happen to be running, and starves the rest.
    pub fn set_crowded(&mut self, crowded: bool, now: u64) {
        self.crowded = crowded && now >= self.no_yield_until;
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
        (self.looks, self.yields, self.began) = (0, 0, 0);
        self.waits = self.waits.wrapping_add(1);
        if self.spin_for < MIN_SPIN && self.waits.is_multiple_of(PROBE_EVERY) {
            self.spin_for = PROBE_SPIN;
        }
        self.phase = if self.spins() { Phase::Spinning } else { Phase::Yielding };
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
            self.yields += 1;
            let early = waited < self.yield_for || self.crowded && self.yields <= CROWD_YIELDS;
            if (self.yield_for >= MIN_YIELD || self.crowded) && early && now >= self.no_yield_until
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
        let took = now - before;
        if took <= SLOW_YIELD {
            self.debt = self.debt.saturating_sub(took + YIELD_GAIN);
            self.penalty = if self.debt < MAX_DEBT / 2 { 0 } else { self.penalty };
        } else if self.debt + took.min(MAX_DEBT / 2) <= MAX_DEBT {
            // A stranger that comes now and then would have delayed a sleeper too.
            self.debt += took.min(MAX_DEBT / 2);
        } else {
            self.debt = MAX_DEBT;
            self.penalty = (4 * self.penalty).clamp(MIN_PENALTY, MAX_PENALTY);
            (self.no_yield_until, self.crowded) = (now + self.penalty, false);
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
