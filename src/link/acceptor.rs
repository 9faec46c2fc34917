//! What only the acceptor of a link does: take requests in order, or send them back unstarted.

use std::sync::atomic::Ordering;

use ringbus_ipc::claim;
use ringbus_ipc::layout::{RELEASED, RETURNED};
use ringbus_ipc::ring::{Frame, Reader};

use super::packet::REQUEST_LANE;
use super::wire::{self, kind};
use super::{Link, Stage};
use crate::crash::{self, Point};
use crate::protocol::counters::link::{COUNT, FOR_REPLIES_READ, WAITING};
use crate::received::Body;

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
    #[inline(always)]
    pub fn front(&mut self) -> Option<Frame> {
        self.0.front(REQUEST_LANE)
    }

    /// As [`front`](Self::front), if that needs no more than a look.
    #[inline(always)]
    pub fn ready(&self) -> Option<Frame> {
        self.0.receiver.lanes[REQUEST_LANE as usize].reader.as_ref()?.ready()
    }

    /// Looks up to `looks` times, until there is something in either lane.
    #[inline(always)]
    pub fn spin(&self, looks: u32) {
        if let [Some(messages), Some(requests)] =
            self.0.receiver.lanes.each_ref().map(|lane| &lane.reader)
        {
            requests.spin(looks, || !messages.is_empty());
        }
    }

    /// Whether the opener has read enough of its replies to be given another.
    #[inline]
    pub fn can_reply(&mut self) -> bool {
        if !self.could_reply() && !self.0.intake.stalled {
            self.stall();
        }
        !self.0.intake.stalled
    }

    /// As [`can_reply`](Self::can_reply), for when no reply may be due.
    #[inline(always)]
    pub fn could_reply(&mut self) -> bool {
        !self.0.intake.stalled && !self.0.outlet.grip().is_behind(self.0.terms.window_bytes)
    }

    #[cold]
    fn stall(&mut self) {
        self.0.intake.stalled = true;
        self.0.record.set(WAITING, FOR_REPLIES_READ);
        self.0.signal(wire::head(kind::WANT_ROOM, 0, 0));
    }

    /// Takes the front request into an empty body, and returns its deadline, unless the opener has
    /// recalled it.
    #[inline(always)]
    pub fn take(&mut self, frame: &Frame, body: &mut Body) -> Option<u64> {
        let reader = self.0.receiver.lanes[REQUEST_LANE as usize].reader.as_ref()?;
        if !claim::claim(reader, &self.0.own) {
            self.send_back(*frame);
            return None;
        }
        crash::reached(Point::Claimed);
        let (position, deadline) = self.0.take(REQUEST_LANE, RELEASED, frame, body)?;
        self.moved_to(position);
        Some(deadline)
    }

    /// Sends the front request back unstarted.
    #[cold]
    pub fn send_back(&mut self, frame: Frame) {
        let link = &mut *self.0;
        let Some(reader) = &mut link.receiver.lanes[REQUEST_LANE as usize].reader else { return };
        let position = reader.position();
        reader.advance(&frame);
        link.intake.returned += 1;
        // Relaxed: published by the cursor, pair "cursor".
        link.own.word(RETURNED).store(link.intake.returned, Ordering::Relaxed);
        // The cursor first: the frame tells the opener that the cursor has passed.
        reader.publish(&link.own, RELEASED);
        crash::reached(Point::Returning);
        let end = reader.position();
        link.stir();
        if link.stage == Stage::Open {
            link.signal(wire::head_with_position(kind::RETURN, position));
        }
        self.moved_to(end);
    }

    #[inline(always)]
    fn moved_to(&mut self, position: u64) {
        self.0.record.add(COUNT, 1);
        if self.0.intake.promised.is_some_and(|promised| position >= promised) {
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
