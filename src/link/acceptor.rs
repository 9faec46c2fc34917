//! What only the acceptor of a link does: take requests in order, or send them back unstarted.

use std::sync::atomic::Ordering;

use ringbus_ipc::claim;
use ringbus_ipc::layout::{RELEASED, RETURNED};
use ringbus_ipc::ring::{Frame, Reader};

use super::packet::REQUEST_LANE;
use super::wire::{self, kind};
use super::{Link, Stage};
use crate::message::Body;
use crate::protocol::sheet::link::{COUNT, FOR_REPLIES_READ, WAITING};

#[derive(Debug, Default)]
pub(super) struct Intake {
    /// The position at which the opener is to be told of room.
    promised: Option<u64>,
    returned: u64,
    /// The opener has left too many replies unread, and has been asked to say when it has not.
    pub stalled: bool,
    /// Whatever the layer above last found this caller to be allowed.
    permit: u64,
}

pub(crate) struct Acceptor<'a>(pub(super) &'a mut Link);

impl Acceptor<'_> {
    #[inline]
    fn reader(&mut self) -> Option<&mut Reader> {
        self.0.receiver.lanes[REQUEST_LANE as usize].reader.as_mut()
    }

    /// The next request, which stays where it is.
    #[inline]
    pub fn front(&mut self) -> Option<Frame> {
        let front = self.0.receiver.front(REQUEST_LANE);
        self.0.checked(front)?
    }

    /// Whether the opener has read enough of its replies to be given another.
    #[inline]
    pub fn can_reply(&mut self) -> bool {
        let link = &mut *self.0;
        if !link.intake.stalled && link.outlet.grip().is_behind(link.terms.window_bytes) {
            link.intake.stalled = true;
            link.record.set(WAITING, FOR_REPLIES_READ);
            link.signal(wire::head(kind::WANT_ROOM, 0, 0));
        }
        !link.intake.stalled
    }

    /// Takes the front request, with its deadline, unless the opener has recalled it.
    #[inline]
    pub fn take(&mut self, frame: &Frame) -> Option<(Body, u64)> {
        let reader = self.0.receiver.lanes[REQUEST_LANE as usize].reader.as_ref()?;
        if !claim::claim(reader, &self.0.own) {
            self.send_back(frame);
            return None;
        }
        self.0.return_buffers();
        let taken = self.0.receiver.take(REQUEST_LANE, frame);
        let taken = self.0.checked(taken)?;
        self.moved_on();
        Some(taken)
    }

    /// Sends the front request back unstarted.
    #[cold]
    pub fn send_back(&mut self, frame: &Frame) {
        let Some(reader) = self.reader() else { return };
        let position = reader.position();
        reader.advance(frame);
        self.0.intake.returned += 1;
        // Relaxed: published by the cursor, pair "cursor".
        self.0.own.word(RETURNED).store(self.0.intake.returned, Ordering::Relaxed);
        if self.0.stage == Stage::Open {
            // The cursor first: this frame tells the opener that the cursor has passed.
            self.publish();
            self.0.signal(wire::head_with_position(kind::RETURN, position));
        }
        self.moved_on();
    }

    #[inline]
    fn publish(&mut self) -> Option<u64> {
        let reader = self.0.receiver.lanes[REQUEST_LANE as usize].reader.as_ref()?;
        reader.publish(&self.0.own, RELEASED);
        Some(reader.position())
    }

    #[inline]
    fn moved_on(&mut self) {
        self.0.record.add(COUNT, 1);
        self.0.stir();
        let position = self.publish();
        if self.0.intake.promised.is_some() && position >= self.0.intake.promised {
            self.tell_of_room();
        }
    }

    pub(super) fn promise_room(&mut self, position: u64) {
        if self.reader().is_some_and(|reader| reader.position() >= position) {
            return self.tell_of_room();
        }
        let promised = &mut self.0.intake.promised;
        *promised = Some(promised.map_or(position, |earlier| earlier.min(position)));
    }

    #[cold]
    fn tell_of_room(&mut self) {
        self.0.intake.promised = None;
        self.0.signal(wire::head(kind::ROOM, 0, 0));
    }

    #[inline]
    pub fn permit(&mut self) -> &mut u64 {
        &mut self.0.intake.permit
    }
}
