//! The wait in steps, for a runtime that has other things to do and does its own sleeping.

use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::wait::Step;

use super::{Duties, Found, Pump};

/// Why a spin ended with nothing.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Lull {
    /// It is worth another, once others have had a turn.
    Brief,
    /// It is time to sleep.
    Long,
}

impl Pump {
    pub fn spin(&mut self, duties: Duties, interrupted: impl Fn() -> bool) -> Result<Found, Lull> {
        loop {
            let found = self.look(duties);
            if !matches!(found, Found::Nothing) {
                self.waiter.found();
                return Ok(found);
            }
            if interrupted() {
                return Err(Lull::Brief);
            }
            match self.waiter.idle() {
                Step::Look => {}
                Step::Check(now) => return self.check(now, NEVER).ok_or(Lull::Brief),
                Step::Sleep => return Err(Lull::Long),
            }
        }
    }

    /// Whether a reply or a notice may come soon, or for a relay something from the network.
    pub fn expects_news(&self) -> bool {
        self.engine.caller.calls.any_open()
            || self.engine.inbox.is_open()
            || self.waiter.expects_a_network()
    }

    /// Something new has been asked for, so the next wait starts afresh.
    pub fn rouse(&mut self) {
        self.waiter.abandon();
    }

    /// Deals with whatever made the poller readable. Returns whether there was anything.
    pub fn wake_up(&mut self) -> bool {
        self.poll(Some(Duration::ZERO));
        self.any_ready | self.run_timers(clock::now())
    }
}
