//! The calls that an endpoint has begun, from then until their outcome is collected.
//!
//! A slot is reused only when its user has finished with it and its service can say no more about
//! it. So a late reply can never pass for that of a later call.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use ringbus_ipc::clock::NEVER;

use crate::crash::{self, Point};
use crate::engine::credit::Channel;
use crate::error::{Error, Outcome, Result};
use crate::link::{Link, LinkId};
use crate::received::{Body, Call, Reply};
use crate::routing::routes::RouteId;
use crate::transaction::{CallEnding, Work};
use crate::wire::{MAX_CALLS, call_slot};

/// Who takes the outcome.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Collect {
    /// Only a wait for this call.
    Alone,
    /// That, or a wait for any call.
    Any,
    Callback,
    /// A stream or a conversation, piece by piece.
    Pieces,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// No service has it, or ever will again.
    Nowhere,
    Backlog,
    /// On this link, at this position of its request lane.
    Link(LinkId, u64),
}

/// How many of the endpoint's own handlers, from the outermost, cannot run until a call has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Blocks(pub u32);

impl Blocks {
    pub const NONE: Self = Self(0);
    /// No handler can run until the call ends, whether or not it is running now.
    pub const ALL: Self = Self(u32::MAX);
}

#[derive(Debug)]
pub(super) enum State {
    Waiting,
    Done(Result<Reply>),
    /// Collected or cancelled.
    Closed,
}

/// What most calls never need.
#[derive(Debug, Default)]
pub(super) struct Extra {
    pub channel: Option<Channel>,
    /// The pieces so far of a stream that is collected whole.
    pub whole: Vec<u8>,
    /// The user on whose behalf it was made, and those who have forwarded it, four bytes each.
    pub via: Vec<u8>,
    pub was_forwarded: bool,
    /// A piece that has been read in part, and how much of it.
    pub partial: Option<(Body, usize)>,
    /// The body of the reply has been given as the last piece.
    pub gave_reply: bool,
    /// The user has been told of the end.
    pub saw_end: bool,
    /// This side has ended the conversation.
    pub said_all: bool,
    /// For a call in a transaction, until its user has seen how it ended: its place there, and the
    /// key of the service that was called.
    pub work: Option<(Arc<Work>, u32)>,
}

#[derive(Debug)]
pub(in crate::engine) struct Slot {
    pub route: RouteId,
    pub(super) call: Call,
    pub(super) deadline: u64,
    pub(super) place: Place,
    pub(super) blocks: Blocks,
    pub(super) extra: Option<Box<Extra>>,
    state: State,
    collect: Collect,
    /// Whether it is counted among the readable streams.
    is_counted: bool,
    waker: Option<Waker>,
    next_free: usize,
}

impl Slot {
    pub(super) fn extra(&mut self) -> &mut Extra {
        self.extra.get_or_insert_default()
    }

    /// Its number in frames.
    pub(super) fn id(&self) -> u32 {
        self.call.0 as u32
    }

    pub(super) fn state(&self) -> &State {
        &self.state
    }

    #[inline(always)]
    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting)
    }

    #[inline(always)]
    pub(super) fn is_read_in_pieces(&self) -> bool {
        self.collect == Collect::Pieces
    }

    /// What is known of the call, given what is known of its last request. A call that has been
    /// forwarded has run, whatever became of it afterwards.
    pub(super) fn outcome(&self, of_request: Outcome) -> Outcome {
        let was_forwarded = self.extra.as_ref().is_some_and(|extra| extra.was_forwarded);
        if was_forwarded && of_request == Outcome::NotStarted {
            Outcome::Unknown
        } else {
            of_request
        }
    }

    pub(super) fn is_in_transaction(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| extra.work.is_some())
    }

    /// Tells the call's transaction, if it has one, what has become of the call.
    #[inline(never)]
    pub(super) fn report_to_transaction(&mut self) {
        let Some((work, service)) = self.extra.as_mut().and_then(|it| it.work.take()) else {
            return;
        };
        let is_recalled = self.place == Place::Nowhere
            && self.outcome(Outcome::NotStarted) == Outcome::NotStarted;
        let ending = match &self.state {
            State::Done(Ok(reply)) => CallEnding::Replied(reply.body().all_headers()),
            State::Done(Err(it)) if it.outcome() == Outcome::NotStarted => CallEnding::NotStarted,
            State::Done(Err(error)) => CallEnding::Failed(error.message()),
            _ if is_recalled => CallEnding::NotStarted,
            _ => CallEnding::Failed("one of its calls was given up after it had started"),
        };
        work.ended(service, ending);
    }

    /// Whether a stream or a conversation has something that its user has not seen.
    fn is_readable(&self) -> bool {
        let extra = self.extra.as_deref();
        let has_pieces = |extra: &Extra| {
            extra.partial.is_some() || extra.channel.as_ref().is_some_and(Channel::has_pieces)
        };
        match self.state {
            State::Closed => false,
            State::Waiting => extra.is_some_and(has_pieces),
            State::Done(_) => extra.is_none_or(|extra| has_pieces(extra) || !extra.saw_end),
        }
    }

    /// Leaves a state that holds nothing, and so needs no call to its destructor.
    #[inline(always)]
    fn enter(&mut self, state: State) {
        debug_assert!(!matches!(self.state, State::Done(_)));
        std::mem::forget(std::mem::replace(&mut self.state, state));
    }

    #[inline(always)]
    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

#[derive(Debug)]
pub(in crate::engine) struct Calls {
    slots: Vec<Slot>,
    /// The first of the free slots. The last leads to the end of `slots`.
    free: usize,
    open: usize,
    /// The slots that their users have finished with, and their services have not.
    abandoned: usize,
    /// Where the count of a new slot starts, so that another endpoint's call is unlikely to match.
    seed: u64,
    /// The calls that a wait for any could collect, now or later.
    collectable: usize,
    /// Those that are done, oldest first. The first is uncollected, but others may be stale.
    done: VecDeque<Call>,
    /// The same for the calls that have callbacks.
    callbacks: VecDeque<Call>,
    readable_streams: usize,
    /// No call expires before this.
    next_expiry: u64,
}

impl Calls {
    pub fn new(seed: u64) -> Self {
        let (slots, free, open, abandoned, collectable, done, callbacks, readable_streams) =
            Default::default();
        Self {
            slots,
            free,
            open,
            abandoned,
            seed: seed << 32,
            collectable,
            done,
            callbacks,
            readable_streams,
            next_expiry: NEVER,
        }
    }

    /// The call that the next [`open`](Self::open) will make, unless there are too many. A service
    /// decides how long abandoned calls last, so those must not keep calls from other services.
    #[inline(always)]
    pub(super) fn next(&mut self, max_calls: usize) -> Option<Call> {
        if self.open - self.abandoned >= max_calls {
            return None;
        }
        match self.slots.get(self.free) {
            Some(slot) => Some(slot.call),
            None => self.add_slot(),
        }
    }

    #[cold]
    fn add_slot(&mut self) -> Option<Call> {
        let call = (self.free < MAX_CALLS).then_some(Call(self.seed | self.free as u64))?;
        self.slots.push(Slot {
            call,
            route: 0,
            deadline: NEVER,
            place: Place::Nowhere,
            state: State::Closed,
            collect: Collect::Alone,
            blocks: Blocks::NONE,
            is_counted: false,
            extra: None,
            waker: None,
            next_free: self.free + 1,
        });
        Some(call)
    }

    /// Starts keeping track of the [next](Self::next) call.
    #[inline(always)]
    pub(super) fn open(&mut self, collect: Collect, deadline: u64) -> &mut Slot {
        let slot = &mut self.slots[self.free];
        (self.free, self.open) = (slot.next_free, self.open + 1);
        slot.enter(State::Waiting);
        (slot.deadline, slot.collect) = (deadline, collect);
        self.collectable += usize::from(collect == Collect::Any);
        self.next_expiry = self.next_expiry.min(deadline);
        slot
    }

    /// The slot of a call that its user has not finished with.
    #[inline(always)]
    pub(super) fn get(&mut self, call: Call) -> Result<&mut Slot> {
        match self.slots.get_mut(call_slot(call.0 as u32)) {
            Some(slot) if slot.call == call && !matches!(slot.state, State::Closed) => Ok(slot),
            _ => Err(unknown_call()),
        }
    }

    /// The slot of a call, by the number that it has in frames.
    #[inline(always)]
    pub(super) fn by_id(&mut self, id: u32) -> Option<&mut Slot> {
        self.slots.get_mut(call_slot(id)).filter(|slot| slot.id() == id)
    }

    /// The slot of a call that is on `link`, and the position of its request.
    #[inline(always)]
    pub(super) fn on_link(&mut self, link: LinkId, id: u32) -> Option<(&mut Slot, u64)> {
        let slot = self.by_id(id)?;
        match slot.place {
            Place::Link(own, position) if own == link => Some((slot, position)),
            _ => None,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Slot> {
        let in_use =
            |slot: &&Slot| slot.place != Place::Nowhere || !matches!(slot.state, State::Closed);
        self.slots.iter().filter(in_use)
    }

    /// Takes in a reply from `link`, or gives it back if there is more to the call than that. The
    /// reply to the `awaited` call is returned, and the call is closed.
    #[inline(always)]
    pub fn replied(
        &mut self,
        link: &mut Link,
        from: LinkId,
        id: u32,
        body: Body,
        awaited: Option<Call>,
    ) -> Result<Option<Reply>, Body> {
        let is_plain = |(slot, _): &(&mut Slot, u64)| {
            slot.extra.is_none() && slot.is_waiting() && !slot.is_read_in_pieces()
        };
        let Some((slot, position)) = self.on_link(from, id).filter(is_plain) else {
            return Err(body);
        };
        crash::reached(Point::Answered);
        link.opener().answered(position);
        (slot.place, link.calls) = (Place::Nowhere, link.calls - 1);
        if awaited == Some(slot.call) {
            debug_assert!(slot.collect == Collect::Alone && slot.waker.is_none());
            slot.enter(State::Closed);
            self.release(id);
            return Ok(Some(Reply(body)));
        }
        self.conclude(id, Ok(Reply(body)));
        Ok(None)
    }

    /// Gives a call its outcome, unless it has had one.
    #[inline(always)]
    pub(super) fn conclude(&mut self, id: u32, outcome: Result<Reply>) {
        let slot = &mut self.slots[call_slot(id)];
        if !slot.is_waiting() {
            return;
        }
        let outcome = outcome.map_err(|error| {
            let outcome = slot.outcome(error.outcome());
            error.with_outcome(outcome)
        });
        slot.enter(State::Done(outcome));
        slot.wake();
        match slot.collect {
            Collect::Alone => {}
            Collect::Any => self.done.push_back(slot.call),
            Collect::Callback => self.callbacks.push_back(slot.call),
            Collect::Pieces => self.pieces_changed(id),
        }
    }

    /// No service will say more of this call.
    pub(super) fn left_service(&mut self, id: u32) {
        let slot = &mut self.slots[call_slot(id)];
        slot.place = Place::Nowhere;
        if matches!(slot.state, State::Closed) {
            self.abandoned -= 1;
            self.release(id);
        }
    }

    /// The user has finished with this call. Returns its outcome, if it had one.
    #[inline(always)]
    pub(super) fn close(&mut self, id: u32) -> Option<Result<Reply>> {
        let slot = &mut self.slots[call_slot(id)];
        if slot.extra.is_some() || slot.waker.is_some() {
            if slot.is_in_transaction() {
                slot.report_to_transaction();
            }
            (slot.extra, slot.waker) = (None, None);
        }
        let (state, collect) = (std::mem::replace(&mut slot.state, State::Closed), slot.collect);
        if slot.place == Place::Nowhere {
            self.release(id);
        } else {
            self.abandoned += 1;
        }
        match collect {
            Collect::Alone => {}
            Collect::Any => self.uncount_collectable(),
            Collect::Callback => tidy(&mut self.callbacks, &self.slots, collect, self.open),
            Collect::Pieces => self.pieces_changed(id),
        }
        if let State::Done(outcome) = state { Some(outcome) } else { None }
    }

    #[inline(always)]
    fn release(&mut self, id: u32) {
        let slot = &mut self.slots[call_slot(id)];
        slot.call.0 = slot.call.0.wrapping_add(MAX_CALLS as u64);
        slot.next_free = std::mem::replace(&mut self.free, call_slot(id));
        self.open -= 1;
        if self.open == 0 {
            self.next_expiry = NEVER;
        }
    }

    #[inline(always)]
    fn uncount_collectable(&mut self) {
        self.collectable -= 1;
        tidy(&mut self.done, &self.slots, Collect::Any, self.open);
    }

    /// Must follow any change to what a stream or a conversation has to read.
    pub(super) fn pieces_changed(&mut self, id: u32) {
        let slot = &mut self.slots[call_slot(id)];
        let is_readable = slot.is_read_in_pieces() && slot.is_readable();
        self.readable_streams += usize::from(is_readable);
        self.readable_streams -= usize::from(std::mem::replace(&mut slot.is_counted, is_readable));
        if is_readable {
            slot.wake();
        }
    }

    pub fn any_readable(&self) -> bool {
        self.readable_streams > 0
    }

    #[inline(always)]
    pub(super) fn any_collectable(&self) -> bool {
        self.collectable > 0
    }

    /// The call that has been done for longest, of those that a wait for any could collect.
    #[inline(always)]
    pub fn first_done(&self) -> Option<Call> {
        self.done.front().copied()
    }

    /// The same call, which must be closed next. This spares that a look at whether it is still open.
    #[inline(always)]
    pub(super) fn take_first_done(&mut self) -> Option<Call> {
        self.done.pop_front()
    }

    /// Has a callback take the outcome of a call, in place of a wait.
    pub(super) fn call_back(&mut self, call: Call) -> Result<()> {
        let slot = self.get(call)?;
        if slot.collect != Collect::Any {
            return Err(
                Error::invalid("the call has a callback already").with_outcome(Outcome::Unknown)
            );
        }
        slot.collect = Collect::Callback;
        if !slot.is_waiting() {
            self.callbacks.push_back(call);
        }
        self.uncount_collectable();
        Ok(())
    }

    pub(super) fn suspend_callback(&mut self, call: Call, suspended: bool) -> bool {
        let Ok(slot) = self.get(call) else { return false };
        let collect = if suspended { Collect::Alone } else { Collect::Callback };
        let is_change = std::mem::replace(&mut slot.collect, collect) != collect;
        if is_change && !slot.is_waiting() {
            match suspended {
                true => tidy(&mut self.callbacks, &self.slots, Collect::Callback, self.open),
                false => self.callbacks.push_back(call),
            }
        }
        is_change
    }

    /// At least the number of callbacks that are due, and zero only if none is.
    #[inline(always)]
    pub fn callbacks_due(&self) -> usize {
        self.callbacks.len()
    }

    pub fn next_callback(&mut self) -> Option<(Call, Result<Reply>)> {
        let call = *self.callbacks.front()?;
        Some((call, self.close(call.0 as u32)?))
    }

    #[inline]
    pub fn next_expiry(&self) -> u64 {
        self.next_expiry
    }

    /// The calls whose deadlines have passed. The next expiry is put no sooner than `earliest`.
    pub(super) fn take_expired(&mut self, now: u64, earliest: u64) -> Vec<u32> {
        let waiting = || self.slots.iter().filter(|slot| slot.is_waiting());
        let next = waiting().map(|slot| slot.deadline).filter(|&deadline| deadline > now).min();
        self.next_expiry = next.map_or(NEVER, |next| next.max(earliest));
        waiting().filter(|slot| slot.deadline <= now).map(Slot::id).collect()
    }

    #[cfg(feature = "tokio")]
    pub fn open_count(&self) -> usize {
        self.open
    }

    #[cfg(feature = "tokio")]
    pub(super) fn wake_on_change(&mut self, call: Call, waker: &Waker) {
        if let Ok(slot) = self.get(call) {
            slot.waker = Some(waker.clone());
        }
    }
}

/// Keeps a call that is still to be collected at the front of `done`, and collected ones from
/// piling up behind it.
#[inline(always)]
fn tidy(done: &mut VecDeque<Call>, slots: &[Slot], collect: Collect, open: usize) {
    let is_live = |call: &Call| {
        let slot = &slots[call_slot(call.0 as u32)];
        slot.call == *call && slot.collect == collect && matches!(slot.state, State::Done(_))
    };
    while done.pop_front_if(|call| !is_live(call)).is_some() {}
    if done.len() > 2 * open + 64 {
        done.retain(is_live);
    }
}

#[cold]
fn unknown_call() -> Error {
    Error::invalid("the call has been collected or cancelled, or is another endpoint's")
        .with_outcome(Outcome::Unknown)
}
