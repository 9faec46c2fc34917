//! What an acceptor does with a link when it lacks descriptors, mappings or memory.
//!
//! The lanes may hold messages whose sender has been told that they were sent, so the link is never
//! closed for that. If it cannot be read, it is suspended and tried again. If it cannot be written,
//! the opener is told to close it, and it is still read to its end.

use ringbus_ipc::ring::{Frame, Reader};

use super::{Link, Stage, packet};
use crate::error::{Error, ErrorKind};
use crate::protocol::Role;
use crate::received::Body;
use crate::wire::{kind, payload};

#[derive(Debug, Default)]
pub(super) struct Shortage {
    /// The readers of the lanes, while the link is suspended.
    readers: [Option<Reader>; 2],
    /// Why it was last suspended.
    pub cause: Option<Error>,
    has_stopped_answering: bool,
}

impl Link {
    #[cold]
    pub(super) fn fail_to_read(&mut self, error: Error) {
        if (self.role, error.kind()) != (Role::Acceptor, ErrorKind::System) {
            return self.fail(error);
        }
        if self.stage != Stage::Suspended && self.fault.is_none() {
            self.shortage.readers = self.receiver.lanes.each_mut().map(|lane| lane.reader.take());
            // If the peer has gone, the socket will say so again.
            (self.stage, self.receiver.closed) = (Stage::Suspended, false);
            self.shortage.cause = Some(error);
        }
    }

    /// Whether a shortage keeps some of what is in the lanes from being read, or is likely to.
    pub(super) fn may_be_unreadable(&self) -> bool {
        self.stage == Stage::Suspended || self.receiver.has_unmapped_slabs()
    }

    /// Keeps this link's messages from overtaking those on the link that its opener made before.
    pub(super) fn suspend_behind_predecessor(&mut self) {
        self.fail_to_read(Error::system(
            "read a link",
            "its sender's earlier link is still unread",
        ));
    }

    pub(super) fn resume(&mut self) {
        if self.stage == Stage::Suspended {
            for (lane, reader) in self.receiver.lanes.iter_mut().zip(&mut self.shortage.readers) {
                lane.reader = reader.take();
            }
            self.stage = Stage::Open;
            self.read_socket(|_| false);
        }
    }

    /// Whether the pooled body of a lane's front frame can be had. If not, a call has been refused.
    /// Anything else is left where it is, since nobody would hear of its loss.
    #[inline(never)]
    pub(super) fn can_fetch(&mut self, lane: u32, frame: Frame) -> bool {
        let Some(reader) = &self.receiver.lanes[lane as usize].reader else { return false };
        let (mut body, kind) = (Body::default(), frame.head.kind);
        let contents = body.contents_mut();
        reader.copy(&frame, &mut contents.bytes);
        // Taking a malformed frame closes the link.
        let Ok(Some(pooled)) = payload::parse(frame.head.flags, contents) else { return true };
        self.return_buffers();
        let is_stable = self.receiver.is_stable(kind, contents);
        match self.receiver.prepare(pooled, contents.len_after_body(), is_stable) {
            Err(error)
                if error.kind() == ErrorKind::System
                    && matches!(kind, kind::CALL | kind::CONVERSE) =>
            {
                self.checked(Ok(()));
                self.acceptor().refuse_unread(frame, pooled.lease, &error);
                false
            }
            prepared => self.checked(prepared).is_some(),
        }
    }

    /// This side cannot send what it must. The opener takes back its calls and makes another link.
    pub(super) fn stop_answering(&mut self, error: Error) {
        (self.intake.stalled, self.intake.may_be_behind) = (true, true);
        if !std::mem::replace(&mut self.shortage.has_stopped_answering, true) {
            tracing::warn!("asking {} to close its link: {error}", self.name());
            packet::refuse(&self.socket, &error);
            self.socket.stop_writing();
        }
    }
}
