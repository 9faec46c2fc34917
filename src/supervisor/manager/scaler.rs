//! How many instances a server needs, judged from samples of its load.
//!
//! Calls do not pass through the supervisor, so it samples the endpoints' counters. It stops
//! sampling when the server is idle, and first invalidates the server's routes. The next caller
//! then has to ask for its route again, and that request restarts the sampling.

use ringbus_ipc::clock::nanos;

use crate::supervisor::config::Server;

pub(super) const SAMPLE_PERIOD: u64 = 200_000_000;
/// The samples in a row that must show a queue before an instance is added.
const GROW_SAMPLES: u32 = 3;
/// The samples in a row that must show no load before sampling stops.
const IDLE_SAMPLES: u32 = 5;
/// How busy the instances that remain after shrinking may be, in percent.
const TARGET_UTILIZATION: u64 = 70;

/// The counters of an endpoint, or the sum of several.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::supervisor) struct Load {
    pub calls: u64,
    pub running: u64,
    pub queued: u64,
}

impl Load {
    /// An endpoint can publish any number, so no sum may overflow.
    pub fn plus(self, other: Self) -> Self {
        Self {
            calls: self.calls.wrapping_add(other.calls),
            running: self.running.saturating_add(other.running),
            queued: self.queued.saturating_add(other.queued),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Scaler {
    pub size: usize,
    pub awake: bool,
    calls: u64,
    backlogged: u32,
    idle: u32,
    /// Since when `demand` and `samples` have been added up.
    since: u64,
    demand: u64,
    samples: u64,
}

impl Scaler {
    pub fn wake(&mut self, now: u64) {
        self.idle = 0;
        if !std::mem::replace(&mut self.awake, true) {
            self.resize(self.size, now);
        }
    }

    fn resize(&mut self, size: usize, now: u64) {
        (self.size, self.backlogged, self.since, self.demand, self.samples) = (size, 0, now, 0, 0);
    }

    /// Adds a sample. `concurrency` is how many calls one instance can work on at once, and
    /// `steady` says that the last change has taken effect. Returns true when the routes are to be
    /// invalidated.
    pub fn sample(
        &mut self,
        now: u64,
        load: Load,
        concurrency: u64,
        steady: bool,
        of: &Server,
    ) -> bool {
        let backlogged = steady && load.queued >= of.grow_at as u64 * self.size as u64;
        self.backlogged = if backlogged { self.backlogged + 1 } else { 0 };
        self.demand = self.demand.saturating_add(load.running).saturating_add(load.queued);
        self.samples += 1;
        if self.backlogged >= GROW_SAMPLES {
            self.resize((self.size + 1).min(of.most()), now);
        } else if now - self.since >= nanos(of.shrink_after) {
            let needed = self
                .demand
                .saturating_mul(100)
                .div_ceil(self.samples * TARGET_UTILIZATION * concurrency);
            self.resize(needed.clamp(of.instances as u64, self.size as u64) as usize, now);
        }

        let moved = std::mem::replace(&mut self.calls, load.calls) != load.calls;
        let busy = moved || load.queued > 0 || self.size > of.instances;
        self.idle = if busy { 0 } else { self.idle + 1 };
        // One more sample follows the invalidation, to catch a call that was sent just before it.
        self.awake = self.idle <= IDLE_SAMPLES;
        self.idle == IDLE_SAMPLES
    }
}
