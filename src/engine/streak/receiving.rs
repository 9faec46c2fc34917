//! A receiver's streak: notices and events straight from their lane, with no stay in the inbox.

use crate::engine::Engine;
use crate::engine::pump::Pump;
use crate::link::wire::kind;
use crate::message::{Filter, Notice};
use crate::protocol::Role;
use crate::received::Body;

/// Takes the next notice, if there is only one link on which it could come, and it comes soon.
#[inline(always)]
pub(crate) fn notice(pump: &mut Pump, filter: Filter, may_spin: bool) -> Option<Notice> {
    let looks = if may_spin && !pump.engine.net.is_batching() { pump.looks() } else { 0 };
    let Engine { net, inbox, .. } = &mut pump.engine;
    let (&[id], true, false) = (net.links.active(), inbox.is_empty(), net.control.has_mail())
    else {
        return None;
    };
    let link = &mut net.links[id];
    if link.role != Role::Acceptor || link.has_request() {
        return None;
    }
    if link.has_message() {
        inbox.pace.found();
    } else {
        let run = inbox.pace.caught_up();
        pump.waiter.found_batch(run);
        if looks > 0 {
            inbox.pace.before_spinning(run, false);
        }
    }
    let frame = link.await_message(looks)?;
    if frame.head.kind != kind::NOTICE || !filter.picks(frame.head.id) {
        return None;
    }
    let mut body = Body::spare();
    link.take_message(&frame, &mut body)?;
    inbox.pass_through(net, id, frame.head.id, body).unwrap_or_else(|cause| {
        net.links[id].fail(cause.into());
        None
    })
}
