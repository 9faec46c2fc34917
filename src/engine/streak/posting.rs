//! A poster's streak: an event to subscribers that have all had one before, and have room.

use crate::engine::Engine;
use crate::engine::fanout::Unfinished;
use crate::engine::pump::Pump;
use crate::link::wire::PlainEvent;
use crate::message::Message;
use crate::net::routes::To;

/// Posts an event, and gives the subscribers that it reached. Otherwise gives what is left to do, if
/// it has begun.
#[inline(always)]
pub(crate) fn post(
    pump: &mut Pump,
    name: &str,
    message: &Message<'_>,
) -> Result<usize, Option<Unfinished>> {
    let event = PlainEvent::of(name, message).ok_or(None)?;
    pump.count_beat();
    pump.prepare_to_post();
    let Engine { net, fanout, .. } = &mut pump.engine;
    let id = net.routes.find(To::Event(name)).filter(|&id| net.is_ready(id)).ok_or(None)?;
    let route = &mut net.routes[id];
    if !route.unreached.is_empty() || !message.is_within(route.max_message) {
        return Err(None);
    }
    let (hops, mut reached) = (std::mem::take(&mut route.hops), 0);
    let mut left = hops.as_slice();
    while let [hop, rest @ ..] = left
        && let Some(is_there) = fanout.try_send(net, hop, event)
    {
        (left, reached) = (rest, reached + usize::from(is_there));
    }
    let posted = match left.len() {
        0 => Ok(reached),
        len => Err((len < hops.len()).then(|| Unfinished { reached, pending: left.to_vec() })),
    };
    net.routes[id].hops = hops;
    posted
}
