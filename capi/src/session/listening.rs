//! What a thread has asked to hear: its way of taking notices, and its subscriptions.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::{c_int, c_long};

use ringbus::{Endpoint, Notice, Subscribe, Subscription};

use crate::abi::{NoticeHandler, TPEINVAL};
use crate::error::{Result, fault};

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

#[derive(Default)]
pub struct Subscriptions {
    /// The event of each, and the subscription itself unless it is paused.
    all: RefCell<BTreeMap<c_long, (String, Option<Subscription>)>>,
    last: Cell<c_long>,
}

impl Subscriptions {
    /// Gives the number by which the program knows it.
    pub fn add(&self, event: &str, active: Option<Subscription>) -> c_long {
        let number = self.last.get() + 1;
        self.last.set(number);
        self.all.borrow_mut().insert(number, (event.into(), active));
        number
    }

    pub fn remove(&self, endpoint: &Endpoint, number: c_long) -> Result<()> {
        let removed = self.all.borrow_mut().remove(&number);
        let (_, active) =
            removed.ok_or_else(|| fault(TPEINVAL, "there is no such subscription"))?;
        Ok(active.map_or(Ok(()), |active| endpoint.unsubscribe(active))?)
    }

    /// A client that ignores events is not subscribed meanwhile, so that no poster waits for it.
    pub fn set_paused(&self, endpoint: &Endpoint, paused: bool) -> Result<()> {
        for (event, active) in self.all.borrow_mut().values_mut() {
            if paused {
                active.take().map_or(Ok(()), |active| endpoint.unsubscribe(active))?;
            } else if active.is_none() {
                *active = Some(endpoint.subscribe(Subscribe::to(&*event))?);
            }
        }
        Ok(())
    }
}
