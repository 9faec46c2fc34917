//! The endpoint's record of its deferred calls, by which it finds the one that a frame concerns.
//!
//! A call that has ended stays here for a while, so that the next in its slot can reuse its memory
//! and its handles.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use ringbus_ipc::Corrupt;

use super::deferred::{DeferredCall, Origin};
use crate::engine::map::HashMap;
use crate::error::Error;
use crate::link::LinkId;
use crate::wire;

/// The ended calls that the table of a link's deferred ones may always keep.
const MIN_SWEEP: usize = 128;

/// The deferred calls of one link.
#[derive(Debug, Default)]
struct Table {
    /// By their slots at the caller. A caller reuses a slot, and the new call then replaces the old.
    calls: HashMap<usize, Arc<DeferredCall>>,
    /// Other threads end calls without telling this table, so it is swept as it grows.
    sweep_at: usize,
}

#[derive(Debug, Default)]
pub(in crate::engine) struct DeferredCalls(HashMap<LinkId, Table>);

impl DeferredCalls {
    /// Makes a call that is open and wants an answer.
    #[inline]
    pub(super) fn add(&mut self, origin: Origin<'_>) -> Arc<DeferredCall> {
        let table = self.0.entry(origin.link_id).or_default();
        if table.calls.len() >= table.sweep_at {
            table.calls.retain(|_, call| Arc::strong_count(call) > 1);
            table.sweep_at = 2 * table.calls.len() + MIN_SWEEP;
        }
        let mut earlier = match table.calls.entry(wire::call_slot(origin.responder.call)) {
            Entry::Vacant(place) => return place.insert(DeferredCall::new(origin)).clone(),
            Entry::Occupied(earlier) => earlier,
        };
        let spare = Arc::get_mut(earlier.get_mut());
        match spare.and_then(|call| call.has_ended().then_some(call)) {
            Some(spare) => spare.renew(origin),
            // Only a faulty caller reuses the slot of a call that is open, and that must still end.
            None => (earlier.insert(DeferredCall::new(origin)))
                .abort(|| Corrupt("it gave two calls one number").into()),
        }
        earlier.get().clone()
    }

    #[inline]
    pub(super) fn get(&self, link: LinkId, id: u32) -> Option<&DeferredCall> {
        let call = self.0.get(&link)?.calls.get(&wire::call_slot(id))?;
        (call.call == id).then_some(call)
    }

    fn of_link(&self, link: LinkId) -> impl Iterator<Item = &Arc<DeferredCall>> {
        self.0.get(&link).into_iter().flat_map(|it| it.calls.values())
    }

    /// Wakes whoever waits to send on a link. Returns whether any of its calls is open.
    pub fn room_came(&self, link: LinkId) -> bool {
        self.of_link(link).filter_map(|call| call.lock_if_open().map(|mut it| it.notify())).count()
            > 0
    }

    /// Ends the calls of a link without a word to their caller. Returns whether any was open.
    pub(super) fn abandon(&mut self, link: LinkId, why: &Error) -> bool {
        let abandon =
            |call: &Arc<DeferredCall>| call.lock_if_open().map(|mut it| it.abandon(why.clone()));
        let any = self.of_link(link).filter_map(abandon).count() > 0;
        self.0.remove(&link);
        any
    }

    pub fn abandon_all(&mut self, why: &Error) {
        for link in self.0.keys().copied().collect::<Vec<_>>() {
            self.abandon(link, why);
        }
    }

    /// Lets go of every call, all of which have ended.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Lets go of the ended calls, which would keep their services' counters.
    pub(super) fn sweep(&mut self) {
        for table in self.0.values_mut() {
            table.calls.retain(|_, call| Arc::strong_count(call) > 1);
        }
    }
}
