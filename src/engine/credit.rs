//! Flow control for streams, conversations and notices.
//!
//! Each message has a cost. A sender may send while the cost that it has not been credited is less
//! than the window, and the receiver credits what its user has taken. So the receiver can empty
//! the lane at once, and a full flow never holds up anything else.

use std::collections::VecDeque;

use ringbus_ipc::{Corrupt, clock};

use crate::link::Sender;
use crate::message::Message;
use crate::protocol::LinkTerms;
use crate::received::Body;
use crate::stall::{Attempt, Backpressure};
use crate::wire::{self, kind};

/// A stream gains nothing from more, and this much stays in the cache.
const MAX_STREAM_WINDOW: usize = 1 << 20;
const STREAM_PIECES: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub(super) struct Window {
    size: usize,
    /// The least that a message costs, which bounds their number.
    unit: usize,
}

impl Window {
    #[inline]
    pub fn for_notices(terms: &LinkTerms) -> Self {
        Self { size: terms.window_bytes, unit: terms.window_bytes.div_ceil(terms.notice_window) }
    }

    fn for_stream(terms: &LinkTerms) -> Self {
        let size = terms.window_bytes.min(MAX_STREAM_WINDOW);
        Self { size, unit: size / STREAM_PIECES }
    }

    #[inline]
    pub fn cost(self, len: usize) -> usize {
        len.max(self.unit)
    }

    #[inline]
    pub fn admits(self, outstanding: usize) -> bool {
        outstanding < self.size
    }

    /// How much more may be sent, though a last message may pass that.
    pub fn room(self, outstanding: usize) -> usize {
        self.size.saturating_sub(outstanding)
    }
}

/// Takes a credit off what a sender has outstanding.
pub(super) fn settle(outstanding: &mut usize, credit: u32) -> Result<(), Corrupt> {
    let rest = outstanding.checked_sub(credit as usize);
    *outstanding = rest.ok_or(Corrupt("it credited more than it was sent"))?;
    Ok(())
}

/// The receiver's account of one flow.
#[derive(Debug, Default)]
pub(super) struct Account {
    unread: usize,
    /// Taken, and not yet credited.
    owed: usize,
    was_full: bool,
    /// The coarse time of the last credit.
    paid_at: u64,
}

impl Account {
    /// Messages have come: the `last`, and those `before` it, by their costs.
    #[inline]
    pub fn arrived(&mut self, window: Window, before: usize, last: usize) -> Result<(), Corrupt> {
        if !window.admits(self.unread + self.owed + before) {
            return Err(Corrupt("it sent more than its window allows"));
        }
        self.unread += before + last;
        self.was_full |= !window.admits(self.unread + self.owed);
        Ok(())
    }

    /// The credit that is owed, if the sender has run out.
    #[inline]
    pub fn pay_if_full(&mut self, window: Window) -> Option<u32> {
        let is_due = self.owed > 0 && !window.admits(self.unread + self.owed);
        is_due.then(|| std::mem::take(&mut self.owed) as u32)
    }

    /// Returns the credit to send now, if any. A fast reader gives it a quarter of the window at a
    /// time. A slow one gives it at once, since its sender may be waiting with a timeout.
    #[inline]
    pub fn taken(&mut self, window: Window, cost: usize) -> Option<u32> {
        self.unread -= cost;
        self.owed += cost;
        let due = self.owed >= window.size / 4
            || self.was_full && (self.unread == 0 || clock::coarse() != self.paid_at);
        due.then(|| {
            self.was_full &= self.unread > 0;
            self.paid_at = clock::coarse();
            std::mem::take(&mut self.owed) as u32
        })
    }
}

/// One end of a stream or a conversation.
#[derive(Debug)]
pub(super) struct Channel {
    window: Window,
    outstanding: usize,
    pieces: VecDeque<Body>,
    account: Account,
}

impl Channel {
    pub fn new(terms: &LinkTerms) -> Self {
        let window = Window::for_stream(terms);
        Self { window, outstanding: 0, pieces: VecDeque::new(), account: Account::default() }
    }

    /// Makes it as new.
    #[inline(always)]
    pub fn reset(&mut self) {
        (self.outstanding, self.account) = Default::default();
        if self.pieces.capacity() > 0 {
            self.pieces = VecDeque::new();
        }
    }

    #[inline(always)]
    pub fn room(&self) -> Result<(), Backpressure> {
        let full = Backpressure::Setting("window_bytes", self.window.size);
        if self.window.admits(self.outstanding) { Ok(()) } else { Err(full) }
    }

    /// Sends a piece of `call` that has passed its check, and wakes its reader.
    #[inline(always)]
    pub fn send(&mut self, sender: &mut Sender, call: u32, piece: &Message<'_>) -> Attempt<()> {
        self.room()?;
        sender.post(wire::head(kind::DATA, call, 0), piece)?;
        sender.wake();
        self.outstanding += self.window.cost(piece.len);
        Ok(())
    }

    pub fn has_pieces(&self) -> bool {
        !self.pieces.is_empty()
    }

    pub fn credited(&mut self, credit: u32) -> Result<(), Corrupt> {
        settle(&mut self.outstanding, credit)
    }

    pub fn arrived(&mut self, piece: Body) -> Result<(), Corrupt> {
        self.account.arrived(self.window, 0, self.window.cost(piece.len()))?;
        self.pieces.push_back(piece);
        Ok(())
    }

    /// Accounts for a piece that goes straight to the user, and returns the credit to send for it.
    #[inline(always)]
    pub fn passed(&mut self, piece: &Body) -> Result<Option<u32>, Corrupt> {
        let cost = self.window.cost(piece.len());
        self.account.arrived(self.window, 0, cost)?;
        Ok(self.account.taken(self.window, cost))
    }

    pub fn discard_pieces(&mut self) {
        self.pieces.clear();
    }

    /// The next piece, and the credit to send for it.
    pub fn take(&mut self) -> Option<(Body, Option<u32>)> {
        let piece = self.pieces.pop_front()?;
        let credit = self.account.taken(self.window, self.window.cost(piece.len()));
        Some((piece, credit))
    }
}
