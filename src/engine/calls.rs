//! The calls that an endpoint has begun, from then until their outcome is collected.
//!
//! A slot is reused only when its user has finished with it and its service can say no more about
//! it. So a late reply can never pass for that of a later call.

use std::collections::VecDeque;
use std::task::Waker;

use ringbus_ipc::clock::NEVER;

use super::credit::Channel;
use crate::error::{Error, Result};
use crate::net::dispatch::Placed;
use crate::net::routes::RouteId;
use crate::received::{Call, Reply};

/// The low bits of a call's number are its slot, and the rest count that slot's uses.
const SLOT_BITS: u32 = 20;

/// Who takes the outcome.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Collect {
    /// Only a wait for this call.
    Alone,
    /// That, or a wait for any call.
    Any,
    Callback,
    /// A stream or a conversation, piece by piece.
    Pieces,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    /// No service has it, or ever will again.
    Nowhere,
    Backlog,
    Link(Placed),
}

/// How many of the endpoint's own handlers, from the outermost, cannot run until a call has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Blocks(pub u32);

impl Blocks {
    pub const NONE: Self = Self(0);
    /// Those that are not running too.
    pub const ALL: Self = Self(u32::MAX);
}

#[derive(Debug)]
pub(crate) enum State {
    Waiting,
    Done(Result<Reply>),
    /// Collected or cancelled.
    Closed,
}

/// What most calls never need.
#[derive(Debug, Default)]
pub(crate) struct Extra {
    pub channel: Option<Channel>,
    /// The pieces so far of a stream that is collected whole.
    pub whole: Vec<u8>,
    /// The users who have forwarded it, four bytes each.
    pub via: Vec<u8>,
    /// This side has ended the conversation.
    pub said_all: bool,
}

#[derive(Debug)]
pub(crate) struct Slot {
    pub call: Call,
    pub route: RouteId,
    pub deadline: u64,
    pub place: Place,
    pub state: State,
    collect: Collect,
    pub blocks: Blocks,
    pub extra: Option<Box<Extra>>,
    pub waker: Option<Waker>,
}

impl Slot {
    pub fn extra(&mut self) -> &mut Extra {
        self.extra.get_or_insert_default()
    }

    #[inline]
    pub fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting)
    }

    /// Leaves a state that holds nothing, and so needs no call to its destructor.
    #[inline(always)]
    fn enter(&mut self, state: State) {
        debug_assert!(!matches!(self.state, State::Done(_)));
        std::mem::forget(std::mem::replace(&mut self.state, state));
    }

    /// Whether a reply would be all that there is to it.
    #[inline(always)]
    pub fn is_plainly_waiting(&self) -> bool {
        self.is_waiting()
            && self.extra.is_none()
            && self.waker.is_none()
            && self.collect != Collect::Callback
    }

    #[inline]
    pub fn collect(&self) -> Collect {
        self.collect
    }

    pub fn was_forwarded(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| !extra.via.is_empty())
    }

    #[inline]
    pub fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

#[derive(Debug)]
pub(crate) struct Calls {
    slots: Vec<Slot>,
    free: Vec<u32>,
    /// The slots that their users have finished with, and their services have not.
    abandoned: usize,
    /// Where the count of a new slot starts, so that another endpoint's call is unlikely to match.
    seed: u64,
    /// The calls that a wait for any could collect, now or later.
    collectable: usize,
    /// Those that are done, oldest first, among some that have since been collected.
    done: VecDeque<Call>,
    callbacks: VecDeque<Call>,
    /// No call expires before this.
    pub next_expiry: u64,
}

#[inline]
pub(crate) fn index(id: u32) -> usize {
    (id & ((1 << SLOT_BITS) - 1)) as usize
}

impl Calls {
    pub fn new(seed: u64) -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
            abandoned: 0,
            seed: seed << 32,
            collectable: 0,
            done: VecDeque::new(),
            callbacks: VecDeque::new(),
            next_expiry: NEVER,
        }
    }

    /// The call that the next [`open`](Self::open) will make, unless there are too many.
    #[inline(always)]
    pub fn next(&self, max_calls: usize) -> Option<Call> {
        (self.slots.len() - self.free.len() < max_calls).then(|| match self.free.last() {
            Some(&free) => self.slots[free as usize].call,
            None => Call(self.seed | self.slots.len() as u64),
        })
    }

    /// As [`next`](Self::next), not counting abandoned calls. A service decides how long those
    /// last, so they must not keep calls from other services.
    #[inline]
    pub fn next_beside_abandoned(&self, max_calls: usize) -> Option<Call> {
        self.next((max_calls + self.abandoned).min(1 << SLOT_BITS))
    }

    /// Keeps the number of the [next](Self::next) call from being used again, although that call
    /// may never be opened.
    #[inline(always)]
    pub fn pass_over(&mut self, call: Call) {
        match self.slots.get_mut(index(call.0 as u32)) {
            Some(slot) => slot.call.0 = call.0.wrapping_add(1 << SLOT_BITS),
            None => self.add_slot(Call(call.0.wrapping_add(1 << SLOT_BITS))),
        }
    }

    #[cold]
    fn add_slot(&mut self, call: Call) {
        self.free.push(self.slots.len() as u32);
        self.slots.push(Slot {
            call,
            route: 0,
            deadline: NEVER,
            place: Place::Nowhere,
            state: State::Closed,
            collect: Collect::Alone,
            blocks: Blocks::NONE,
            extra: None,
            waker: None,
        });
    }

    #[inline(always)]
    pub fn open(
        &mut self,
        call: Call,
        route: RouteId,
        collect: Collect,
        deadline: u64,
        placed: Placed,
    ) {
        if self.free.is_empty() {
            self.add_slot(call);
        }
        self.free.pop();
        let slot = &mut self.slots[index(call.0 as u32)];
        (slot.call, slot.route, slot.deadline, slot.collect) = (call, route, deadline, collect);
        slot.place = Place::Link(placed);
        slot.enter(State::Waiting);
        self.collectable += usize::from(collect == Collect::Any);
        self.next_expiry = self.next_expiry.min(deadline);
    }

    /// The slot of a call that its user has not finished with.
    #[inline]
    pub fn get(&mut self, call: Call) -> Result<&mut Slot> {
        let slot = self.slots.get_mut(index(call.0 as u32));
        slot.filter(|slot| slot.call == call && !matches!(slot.state, State::Closed)).ok_or_else(
            || Error::invalid("the call has been collected or cancelled, or is another endpoint's"),
        )
    }

    /// The slot of a call, by the number that it has in frames.
    #[inline(always)]
    pub fn by_id(&mut self, id: u32) -> Option<&mut Slot> {
        self.slots.get_mut(index(id)).filter(|slot| slot.call.0 as u32 == id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Slot> {
        self.slots
            .iter()
            .filter(|slot| slot.place != Place::Nowhere || !matches!(slot.state, State::Closed))
    }

    /// Gives a call its outcome, unless it has had one.
    #[inline]
    pub fn conclude(&mut self, id: u32, outcome: Result<Reply>) {
        let slot = &mut self.slots[index(id)];
        if slot.is_waiting() {
            slot.state = State::Done(outcome);
            slot.wake();
            match slot.collect {
                Collect::Any => self.done.push_back(slot.call),
                Collect::Callback => self.callbacks.push_back(slot.call),
                Collect::Alone | Collect::Pieces => {}
            }
        }
    }

    /// No service will say more of this call.
    #[inline]
    pub fn landed(&mut self, id: u32) {
        let slot = &mut self.slots[index(id)];
        self.abandoned -= usize::from(matches!(slot.state, State::Closed));
        slot.place = Place::Nowhere;
        self.free_if_unused(index(id));
    }

    /// The user has finished with this call. Returns its outcome, if it had one.
    #[inline]
    pub fn close(&mut self, id: u32) -> Option<Result<Reply>> {
        let slot = &mut self.slots[index(id)];
        let state = std::mem::replace(&mut slot.state, State::Closed);
        (slot.extra, slot.waker, slot.blocks) = (None, None, Blocks::NONE);
        self.abandoned += usize::from(slot.place != Place::Nowhere);
        let was_collectable = slot.collect == Collect::Any;
        self.free_if_unused(index(id));
        if was_collectable {
            self.collectable -= 1;
            self.tidy();
        }
        if let State::Done(outcome) = state { Some(outcome) } else { None }
    }

    #[inline(always)]
    fn free_if_unused(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        if slot.place == Place::Nowhere && matches!(slot.state, State::Closed) {
            slot.call.0 = slot.call.0.wrapping_add(1 << SLOT_BITS);
            self.free.push(index as u32);
            if self.free.len() == self.slots.len() {
                self.next_expiry = NEVER;
            }
        }
    }

    /// The reply to a plainly waiting call has gone straight to its user.
    #[inline(always)]
    pub fn hand_over(&mut self, id: u32) {
        let slot = &mut self.slots[index(id)];
        slot.place = Place::Nowhere;
        slot.enter(State::Closed);
        self.collectable -= usize::from(slot.collect == Collect::Any);
        self.free_if_unused(index(id));
    }

    /// Keeps a collectable call at the front of `done`, and the rest from piling up behind it.
    #[inline]
    fn tidy(&mut self) {
        let is_live = |call: &Call| {
            let slot = &self.slots[index(call.0 as u32)];
            slot.call == *call
                && slot.collect == Collect::Any
                && matches!(slot.state, State::Done(_))
        };
        while self.done.pop_front_if(|call| !is_live(call)).is_some() {}
        if self.done.len() > 2 * self.collectable + 64 {
            self.done.retain(is_live);
        }
    }

    #[inline(always)]
    pub fn any_collectable(&self) -> bool {
        self.collectable > 0
    }

    /// The call that has been done for longest.
    #[inline]
    pub fn first_done(&self) -> Option<Call> {
        self.done.front().copied()
    }

    /// Has a callback take the outcome of a call, in place of a wait.
    pub fn call_back(&mut self, call: Call) -> Result<()> {
        let slot = self.get(call)?;
        if slot.collect != Collect::Any {
            return Err(Error::invalid("the call has a callback already"));
        }
        slot.collect = Collect::Callback;
        if !slot.is_waiting() {
            self.callbacks.push_back(call);
        }
        self.collectable -= 1;
        self.tidy();
        Ok(())
    }

    #[inline]
    pub fn has_callback(&self) -> bool {
        !self.callbacks.is_empty()
    }

    pub fn next_callback(&mut self) -> Option<(Call, Result<Reply>)> {
        while let Some(call) = self.callbacks.pop_front() {
            if self.get(call).is_ok() {
                return Some((call, self.close(call.0 as u32)?));
            }
        }
        None
    }
}

#[cfg(feature = "tokio")]
impl Calls {
    pub fn any_open(&self) -> bool {
        self.free.len() < self.slots.len()
    }

    /// Whether `call` is waiting for its reply, and is the only one open.
    pub fn is_only(&mut self, call: Call) -> bool {
        self.free.len() + 1 == self.slots.len()
            && self.get(call).is_ok_and(|slot| slot.is_waiting())
    }

    pub fn wake_on_change(&mut self, call: Call, waker: &Waker) {
        if let Ok(slot) = self.get(call) {
            slot.waker = Some(waker.clone());
        }
    }

    pub fn wake_all(&mut self) {
        self.slots.iter_mut().for_each(Slot::wake);
    }
}
