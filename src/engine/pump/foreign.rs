//! The wait of an endpoint that sleeps in someone else's loop, which watches its poller.

use std::os::fd::AsFd;

use ringbus_ipc::clock::NEVER;
use ringbus_ipc::poll::{Interest, Timer};

use super::{Pump, TIMER};
use crate::engine::Engine;
use crate::error::{Error, Result};

/// What a foreign event loop needs besides the poller.
#[derive(Debug)]
pub(super) struct Foreign {
    timer: Timer,
    set_for: u64,
    signalled: bool,
}

impl Foreign {
    pub fn waker_was_reset(&mut self) {
        self.signalled = false;
    }

    pub fn timer_fired(&mut self) {
        self.set_for = NEVER;
        self.timer.set(NEVER);
    }
}

impl Pump {
    /// Lets the poller be watched from outside. From now on, [`settle`](Self::settle) must follow
    /// every operation.
    pub fn expose(&mut self) -> Result<()> {
        if self.foreign.is_none() {
            let timer = Timer::new().and_then(|timer| {
                self.poller.add(timer.as_fd(), TIMER, Interest::READ).map(|()| timer)
            });
            let timer =
                timer.map_err(|cause| Error::system("make the endpoint's descriptor", cause))?;
            self.foreign = Some(Foreign { timer, set_for: NEVER, signalled: false });
        }
        Ok(())
    }

    #[inline]
    pub fn is_exposed(&self) -> bool {
        self.foreign.is_some()
    }

    /// Prepares for a sleep that happens outside. Returns false if there is more to do first.
    pub fn rest(&mut self) -> bool {
        self.engine.net.control.flush();
        self.engine.net.links.announce(false);
        let quiet = !self.catch_up() & self.engine.net.links.park();
        let next = self.engine.next_timer();
        if let Some(foreign) = &mut self.foreign
            // A timer that is set too early costs one wake-up, which is cheaper than moving it each time.
            && (next < foreign.set_for || next == NEVER && foreign.set_for != NEVER)
        {
            foreign.set_for = next;
            foreign.timer.set(next);
        }
        let Engine { net, server, .. } = &mut self.engine;
        quiet
            && !(0..net.links.active().len())
                .any(|index| server.could_take(net, net.links.active()[index]))
    }

    /// Makes the poller readable now if `busy` says so, and otherwise when anything happens.
    pub fn settle(&mut self, busy: impl Fn(&Engine) -> bool) {
        let busy = !(self.rest() || self.rest()) || busy(&self.engine);
        let (Some(foreign), hub) = (&mut self.foreign, &self.engine.hub) else { return };
        if foreign.signalled && !busy {
            hub.waker.reset();
            foreign.signalled = false;
        }
        if !foreign.signalled && (busy || hub.is_poked()) {
            hub.waker.wake();
            foreign.signalled = true;
        }
    }
}
