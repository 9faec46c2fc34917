//! What a thread has asked to hear: its way of taking notices, and its subscriptions.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::{c_int, c_long};

use ringbus::{Endpoint, Notice, Subscribe, Subscription};

use crate::abi::{NoticeHandler, TPEINVAL};
use crate::error::{Result, fault};
use crate::relay::Relay;
use crate::selection::Selection;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Handle,
    Poll,
    Ignore,
    /// TPU_IGN, under which not even a handler can be set.
    Refuse,
}

impl Mode {
    pub fn of_flag(flag: c_int) -> Option<Self> {
        match flag {
            1 => Some(Self::Handle),
            2 => Some(Self::Ignore),
            4 => Some(Self::Poll),
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct Unsolicited {
    /// Until the program chooses, notices are taken while it has a handler, or once it has polled.
    pub mode: Cell<Option<Mode>>,
    pub polled: Cell<bool>,
    pub handler: Cell<Option<NoticeHandler>>,
    /// The one that ended a sleep, and has yet to be taken.
    pub seen: RefCell<Option<Notice>>,
    /// The handler is running for that one.
    pub in_seen: Cell<bool>,
    pub handled: Cell<c_int>,
    /// Whether the last one that the program was given is a retained event.
    pub was_retained: Cell<bool>,
}

impl Unsolicited {
    pub fn is_ignoring(&self) -> bool {
        matches!(self.mode.get(), Some(Mode::Ignore | Mode::Refuse))
    }

    #[inline(always)]
    pub fn is_handling(&self) -> bool {
        self.handler.get().is_some() && matches!(self.mode.get(), None | Some(Mode::Handle))
    }
}

/// The expression and the filter of one of Tuxedo's subscriptions.
type Key = (String, String);

struct Entry {
    terms: Subscribe,
    /// `None` while it is paused.
    active: Option<Subscription>,
    selection: Option<(Key, Selection)>,
}

/// Each by the number that the program knows it by.
#[derive(Default)]
pub struct Subscriptions {
    entries: RefCell<BTreeMap<c_long, Entry>>,
    pub relays: RefCell<BTreeMap<c_long, Relay>>,
    last: Cell<c_long>,
}

impl Subscriptions {
    fn next_number(&self) -> c_long {
        self.last.update(|last| last + 1);
        self.last.get()
    }

    pub fn add(
        &self,
        terms: Subscribe,
        active: Option<Subscription>,
        selection: Option<(Key, Selection)>,
    ) -> c_long {
        let (number, entry) = (self.next_number(), Entry { terms, active, selection });
        self.entries.borrow_mut().insert(number, entry);
        number
    }

    pub fn add_relay(&self, relay: Relay) -> c_long {
        let number = self.next_number();
        self.relays.borrow_mut().insert(number, relay);
        number
    }

    pub fn has(&self, key: &Key) -> bool {
        self.entries.borrow().values().flat_map(|entry| &entry.selection).any(|own| own.0 == *key)
    }

    /// Those that were not made with TPEVPERSIST.
    pub fn transient(&self) -> Vec<c_long> {
        let relays = self.relays.borrow();
        let relays = relays.iter().filter(|(_, relay)| !relay.terms.is_persistent);
        self.entries.borrow().keys().chain(relays.map(|(number, _)| number)).copied().collect()
    }

    /// False for an event that a pattern has brought, and that its subscription is not for.
    pub fn want(&self, notice: &Notice) -> bool {
        let Some(subscription) = notice.subscription() else { return true };
        let entries = self.entries.borrow();
        let entry = entries.values().find(|entry| entry.active == Some(subscription));
        entry.and_then(|entry| entry.selection.as_ref()).is_none_or(|own| own.1.picks(notice))
    }

    pub fn remove(&self, endpoint: &Endpoint, number: c_long) -> Result<()> {
        if self.relays.borrow_mut().remove(&number).is_some() {
            return Ok(());
        }
        let removed = self.entries.borrow_mut().remove(&number);
        let removed = removed.ok_or_else(|| fault(TPEINVAL, "there is no such subscription"))?;
        Ok(removed.active.map_or(Ok(()), |active| endpoint.unsubscribe(active))?)
    }

    /// A client that ignores events is not subscribed meanwhile, so that no poster waits for it.
    pub fn set_paused(&self, endpoint: &Endpoint, paused: bool) -> Result<()> {
        let numbers: Vec<_> = self.entries.borrow().keys().copied().collect();
        for number in numbers {
            // The table is not borrowed while the endpoint waits, since a handler can run then.
            let found = self.entries.borrow().get(&number).map(|it| (it.terms.clone(), it.active));
            let active = match found {
                Some((_, Some(active))) if paused => endpoint.unsubscribe(active).map(|()| None)?,
                Some((terms, None)) if !paused => Some(endpoint.subscribe(terms)?),
                _ => continue,
            };
            self.entries.borrow_mut().entry(number).and_modify(|entry| entry.active = active);
        }
        Ok(())
    }
}
