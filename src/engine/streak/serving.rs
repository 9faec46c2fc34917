//! A server's streak: one handler, run again and again for one caller.

use ringbus_ipc::pace::Pace;

use crate::crash::{self, Point};
use crate::engine::Engine;
use crate::engine::admission::{admit, routine_below};
use crate::engine::pump::Pump;
use crate::engine::running::Progress;
use crate::link::Stage;
use crate::link::wire::kind;
use crate::received::Body;
use crate::trace::Ending;

/// The requests that one caller has served in a row while other links are active.
const SHARE: u32 = 32;

#[derive(Debug, Default)]
pub(crate) struct Streak {
    served: u32,
    pace: Pace,
    /// What the last review found.
    routine_below: usize,
}

impl Streak {
    /// The innermost handler has returned without an error. Starts its caller's next request in its
    /// place, if that is of the same kind and service and comes soon. Returns its deadline.
    #[inline(always)]
    pub fn next(&mut self, pump: &mut Pump, body: &mut Body) -> Option<u64> {
        let running = pump.engine.server.running.last()?;
        if running.kind != kind::SEND && !matches!(running.progress, Progress::Passed) {
            return None;
        }
        if running.timed.is_some() {
            stop_clock(&mut pump.engine);
        }
        body.clear();
        crash::reached(Point::StreakServed);
        self.served = self.served.wrapping_add(1);
        let net = &pump.engine.net;
        let disturbed = !net.is_calm() || net.control.has_mail();
        if (pump.is_due() || disturbed) && !self.review(pump) {
            return None;
        }

        let looks = pump.looks();
        let Engine { net, server, .. } = &mut pump.engine;
        let (handlers, alone) = (server.running.len() as u64, net.links.active().len() == 1);
        let running = server.running.last_mut()?;
        let service = server.services.known(running.service);
        let (link, load) = net.links.with_load(running.link);
        if running.kind == kind::CALL && !link.acceptor().could_reply() {
            return None;
        }
        let frame = match link.acceptor().ready() {
            Some(frame) => {
                self.pace.found();
                if running.kind == kind::CALL {
                    link.expect_stream();
                }
                frame
            }
            None => {
                service.finish();
                load.set(handlers - 1);
                link.return_buffers();
                if running.kind == kind::CALL {
                    link.expect_another(running.reply);
                }
                let run = self.pace.caught_up();
                pump.waiter.found_batch(run);
                if alone && looks > 0 {
                    self.pace.before_spinning(run, running.kind == kind::CALL);
                    link.acceptor().spin(looks);
                } else if alone {
                    pump.waiter.yield_for_a_frame();
                }
                link.acceptor().front()?
            }
        };
        if (frame.head.kind, frame.head.arg) != (running.kind, running.service) {
            return None;
        }
        load.set(handlers);
        let deadline = admit(link, service, &net.control, self.routine_below, &frame, body)?;
        (running.call, running.progress) = (frame.head.id, Progress::Open);
        if let Some(timed) = service.start(body.len()) {
            (running.timed, running.ending, running.reply) = (Some(timed), Ending::Replied, 0);
        }
        Some(deadline)
    }

    /// Checks what seldom changes: every few requests, and after any other use of the endpoint.
    /// Returns whether the streak may go on.
    #[inline(never)]
    fn review(&mut self, pump: &mut Pump) -> bool {
        // The clock ends a streak too, so that nothing else waits long behind slow handlers.
        if pump.keep_time() {
            return false;
        }
        let Engine { net, server, hub, .. } = &mut pump.engine;
        let Some(running) = server.running.last() else { return false };
        let has_had_share = net.links.active().len() > 1 && self.served >= SHARE;
        let (service, link) =
            (server.services.known(running.service), net.links.activate(running.link));
        link.return_buffers();
        let changed = service.withdrawn || service.time_limit.is_some() || net.control.has_mail();
        let called_away = has_had_share || hub.is_stopping() || link.has_message();
        if changed || called_away || link.stage != Stage::Open {
            return false;
        }
        self.routine_below = routine_below(link, service, &net.control);
        net.calm_down();
        true
    }
}

#[cold]
fn stop_clock(Engine { net, server, .. }: &mut Engine) {
    let Some(running) = server.running.last_mut() else { return };
    let (service, link) = (server.services.known(running.service), &net.links[running.link]);
    if let Some(timed) = running.timed.take() {
        running.stop_clock(timed, &service.meter, &link.peer, false);
    }
}
