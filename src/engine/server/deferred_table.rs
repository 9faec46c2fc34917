//! The endpoint's record of its deferred calls, by which it finds the one that a frame concerns.

use std::sync::{Arc, Weak};

use ringbus_ipc::Corrupt;

use super::deferred::DeferredCall;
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
    calls: HashMap<usize, Weak<DeferredCall>>,
    /// Other threads end calls without telling this table, so it is swept as it grows.
    sweep_at: usize,
}

#[derive(Debug, Default)]
pub(in crate::engine) struct DeferredCalls(HashMap<LinkId, Table>);

impl DeferredCalls {
    pub(super) fn add(&mut self, link: LinkId, call: &Arc<DeferredCall>) {
        let table = self.0.entry(link).or_default();
        if table.calls.len() >= table.sweep_at {
            table.calls.retain(|_, call| call.strong_count() > 0);
            table.sweep_at = 2 * table.calls.len() + MIN_SWEEP;
        }
        // Only a faulty caller reuses the slot of a call that is open, and that must still end.
        let earlier = table.calls.insert(wire::call_slot(call.call), Arc::downgrade(call));
        if let Some(earlier) = earlier.as_ref().and_then(Weak::upgrade) {
            earlier.abort(|| Corrupt("it gave two calls one number").into());
        }
    }

    pub(super) fn get(&self, link: LinkId, id: u32) -> Option<Arc<DeferredCall>> {
        let call = self.0.get(&link)?.calls.get(&wire::call_slot(id))?.upgrade()?;
        (call.call == id).then_some(call)
    }

    fn of_link(&self, link: LinkId) -> impl Iterator<Item = Arc<DeferredCall>> {
        self.0.get(&link).into_iter().flat_map(|it| it.calls.values()).filter_map(Weak::upgrade)
    }

    /// Wakes whoever waits to send on a link. Returns whether any of its calls is open.
    pub fn room_came(&self, link: LinkId) -> bool {
        self.of_link(link).filter_map(|call| call.lock_if_open().map(|mut it| it.notify())).count()
            > 0
    }

    /// Ends the calls of a link without a word to their caller. Returns whether any was open.
    pub(super) fn abandon(&mut self, link: LinkId, why: &Error) -> bool {
        let abandon =
            |call: Arc<DeferredCall>| call.lock_if_open().map(|mut it| it.abandon(why.clone()));
        let any = self.of_link(link).filter_map(abandon).count() > 0;
        self.0.remove(&link);
        any
    }

    pub fn abandon_all(&mut self, why: &Error) {
        for link in self.0.keys().copied().collect::<Vec<_>>() {
            self.abandon(link, why);
        }
    }
}
