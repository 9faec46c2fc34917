//! How to pass the time until a frame comes: spin, then yield, then sleep.
//!
//! Spinning wins when the peer has a core of its own, yielding when the two share one, and
//! sleeping when the wait is long or a yield gives the core to an unrelated process for a time slice.
//! The [`Waiter`] learns which is the case from how its recent waits ended.

#[cfg(not(feature = "simulation"))]
use std::thread::yield_now;

use crate::clock;
#[cfg(feature = "simulation")]
use crate::simulation::yield_now;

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
const NETWORK_YIELD: u64 = 400_000;
const MIN_YIELD: u64 = 5_000;
/// A yield that takes this long went to something that does not yield back.
const SLOW_YIELD: u64 = 1_000_000;
/// When processes outnumber processors, a yield lasts until all have run. A wait then yields this
/// many times, however long that takes.
const OVERSUBSCRIBED_YIELDS: u32 = 8;
/// From this many processes per processor on, never spin: that would use up time slices that the
/// peers need, and make their yields so slow that they stopped yielding.
const NEVER_SPIN_FROM: u64 = 8;
/// The nanoseconds that a quick yield saves, compared with sleeping and being woken.
const YIELD_GAIN: u64 = 10_000;
/// A wait that brings more frames than this has spared their sender a wake-up for each.
const SMALL_BATCH: u32 = 16;
const BATCH_GAIN: u64 = 2_000;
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

/// Yields, and keeps account of whether that pays.
#[derive(Debug, Default)]
struct Yielder {
    debt: u64,
    /// How long it last stopped yielding for.
    penalty: u64,
    not_until: u64,
}

impl Yielder {
    #[inline]
    fn allows(&mut self, now: u64) -> bool {
        if self.debt > MAX_DEBT {
            self.penalty = (4 * self.penalty).clamp(MIN_PENALTY, MAX_PENALTY);
            (self.debt, self.not_until) = (MAX_DEBT, now + self.penalty);
        }
        now >= self.not_until
    }

    #[inline]
    fn yield_now(&mut self, before: u64) -> u64 {
        yield_now();
        let now = clock::now();
        match now - before {
            took @ ..=SLOW_YIELD => self.gain(took + YIELD_GAIN),
            // Capped, since an occasional unrelated process would have delayed a sleeper too.
            took => self.debt += took.min(MAX_DEBT / 2),
        }
        now
    }

    #[inline]
    fn gain(&mut self, nanos: u64) {
        self.debt = self.debt.saturating_sub(nanos);
        if self.debt < MAX_DEBT / 2 {
            self.penalty = 0;
        }
    }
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
    max_yield: u64,
    waits: u32,
    yielder: Yielder,
    oversubscribed: bool,
    never_spins: bool,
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
            max_yield: MAX_YIELD,
            waits: 0,
            yielder: Yielder::default(),
            oversubscribed: false,
            never_spins: false,
        }
    }
}

impl Waiter {
    /// How often to look at the active lanes in a tight loop, before the rest of a wait begins.
    /// That is a few microseconds, and nothing if spinning has not been paying.
    #[inline]
    pub fn tight_looks(&self) -> u32 {
        if self.spins() { (self.spin_for / 4) as u32 } else { 0 }
    }

    #[inline]
    fn spins(&self) -> bool {
        self.spin_for >= MIN_SPIN && !self.oversubscribed
    }

    /// Says how many processes there are for each processor at the time `now`, or 0 if no more than
    /// one. Above that, spinning helps only the processes that are running, and starves the rest.
    pub fn set_oversubscription(&mut self, ratio: u64, now: u64) {
        self.never_spins = ratio >= NEVER_SPIN_FROM;
        self.oversubscribed = self.never_spins || ratio > 0 && now >= self.yielder.not_until;
    }

    /// Stays awake for as long as a round trip through a nearby network takes, while waits keep
    /// ending that soon.
    pub fn expect_a_network(&mut self) {
        self.max_yield = NETWORK_YIELD;
    }

    /// Whether [`expect_a_network`](Self::expect_a_network) has been called.
    #[inline]
    pub fn expects_a_network(&self) -> bool {
        self.max_yield == NETWORK_YIELD
    }

    /// The last wait brought `frames` frames.
    #[inline]
    pub fn found_batch(&mut self, frames: u32) {
        if frames > SMALL_BATCH {
            self.yielder.gain(u64::from(frames) * BATCH_GAIN);
        }
    }

    /// Yields once, if a wait would start with that. When the peer shares this processor, its frame
    /// is there afterwards, and the rest of the wait does not have to run.
    #[inline]
    pub fn yield_for_a_frame(&mut self) {
        self.count_wait();
        if !self.spins() && self.yields_at_all() {
            let now = clock::now();
            if self.may_yield(now) {
                self.yielder.yield_now(now);
            }
        }
    }

    #[inline]
    fn yields_at_all(&self) -> bool {
        self.yield_for >= MIN_YIELD || self.oversubscribed
    }

    #[inline]
    fn may_yield(&mut self, now: u64) -> bool {
        let allowed = self.yielder.allows(now);
        self.oversubscribed &= allowed || self.never_spins;
        allowed
    }

    #[inline]
    fn count_wait(&mut self) {
        self.waits = self.waits.wrapping_add(1);
        if self.spin_for < MIN_SPIN && self.waits.is_multiple_of(PROBE_EVERY) {
            self.spin_for = PROBE_SPIN;
        }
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
        self.count_wait();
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
            let early = waited < self.yield_for
                || self.oversubscribed && self.yields <= OVERSUBSCRIBED_YIELDS;
            if self.yields_at_all() && early && self.may_yield(now) {
                return Step::Check(self.yielder.yield_now(now));
            }
            self.phase = Phase::Sleeping;
        }
        Step::Sleep
    }

    /// A look found something, so the wait is over.
    #[inline]
    pub fn found(&mut self) {
        match std::mem::take(&mut self.phase) {
            Phase::Fresh => {}
            Phase::Spinning => self.spin_for = (2 * self.spin_for).min(MAX_SPIN),
            Phase::Yielding => self.yield_for = self.max_yield,
            Phase::Sleeping => self.slept(),
        }
    }

    fn slept(&mut self) {
        let brief = clock::now() - self.began < 2 * self.max_yield;
        self.yield_for = if brief { self.max_yield } else { self.yield_for / 2 };
    }

    /// The wait is over although nothing was found.
    #[inline]
    pub fn abandon(&mut self) {
        if std::mem::take(&mut self.phase) == Phase::Sleeping {
            self.yield_for /= 2;
        }
    }
}
