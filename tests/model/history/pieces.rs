//! The pieces of streams and conversations arrive whole and in order, and a clean end after them all.

use ringbus::{Error, ErrorKind, Piece, Result};

use super::{Collection, History, Id, Kind};
use crate::body::{LONGEST, Label, Part};
use crate::steps::{Answer, Size};
use crate::verdict::{require, violated};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    ToCaller,
    ToService,
}

/// The pieces that go one way.
#[derive(Debug, Default)]
pub(super) struct Flow {
    pub sent: usize,
    pub received: usize,
    /// The bytes of those that have been sent, and of those that have been received.
    pub bytes: usize,
    bytes_received: usize,
    /// The size of the one that is being sent.
    sending: Option<Size>,
    is_ending: bool,
    pub end_was_seen: bool,
}

impl History {
    /// Pieces belong to the request that a call has last been forwarded as.
    fn flow(&mut self, mut id: Id, direction: Direction) -> (Id, &mut Flow) {
        while let Some(next) = self.requests[id].next {
            id = next;
        }
        match direction {
            Direction::ToCaller => (id, &mut self.requests[id].to_caller),
            Direction::ToService => (id, &mut self.requests[id].to_service),
        }
    }

    /// Returns the label of the piece that is about to be sent, unless the flow has been ended.
    pub fn sending_piece(&mut self, id: Id, direction: Direction, size: Size) -> Option<Label> {
        let is_one_way = self.requests[id].kind == Kind::OneWay;
        let (id, flow) = self.flow(id, direction);
        let part = match direction {
            _ if flow.is_ending || is_one_way => return None,
            Direction::ToCaller => Part::ToCaller(flow.sent),
            Direction::ToService => Part::ToService(flow.sent),
        };
        flow.sending = Some(size);
        Some(Label { id, part, len: size.len() })
    }

    /// `result` is `None` if there was no room in the time that the sender allowed.
    pub fn sent_piece(&mut self, id: Id, direction: Direction, result: Option<&Result<()>>) {
        self.note(None, format_args!("  #{id} has sent a piece {direction:?}: {result:?}"));
        let root = &self.requests[self.requests[id].root];
        let is_held_back =
            direction == Direction::ToService || root.collection == Collection::Pieces;
        let limit = self.limits.window_bytes + 2 * LONGEST;
        let (_, flow) = self.flow(id, direction);
        let size = flow.sending.take().unwrap();
        match result {
            None => {
                require!(
                    flow.received <= flow.sent,
                    "delivery",
                    "an unsent piece of #{id} arrived"
                );
            }
            Some(Ok(())) => {
                (flow.sent, flow.bytes) = (flow.sent + 1, flow.bytes + size.len());
                let unread = flow.bytes - flow.bytes_received;
                require!(
                    unread <= limit || !is_held_back,
                    "bounds",
                    "#{id} has {unread} bytes unread"
                );
            }
            Some(Err(error)) if error.kind() == ErrorKind::Limit && self.may_not_fit(size) => {}
            Some(Err(error)) if direction == Direction::ToCaller => {
                self.check_service_error(id, error)
            }
            Some(Err(error)) => self.check_conversation_error(id, error),
        }
    }

    /// Checks an error that the caller gets from saying something.
    pub fn check_conversation_error(&self, id: Id, error: &Error) {
        let is_over = matches!(error.kind(), ErrorKind::Cancelled | ErrorKind::Failed)
            && self.last_hop(id).answer.is_some();
        let has_cause = is_over || self.explains(id, error);
        require!(
            has_cause,
            "outcomes",
            "the caller of #{id} cannot send, for no reason: {error:?}"
        );
    }

    /// The caller is about to say that it has no more to say.
    pub fn ending(&mut self, id: Id) {
        self.note(Some(self.requests[id].sender), format_args!("ends its side of #{id}"));
        self.flow(id, Direction::ToService).1.is_ending = true;
    }

    pub fn received_piece(&mut self, id: Id, direction: Direction, piece: &Piece) {
        let label = match piece {
            Piece::Data(body) => self.take_body(body).pop(),
            Piece::End => None,
        };
        self.note(None, format_args!("  #{id} receives {direction:?}: {label:?}"));
        let Self { requests, members, .. } = self;
        members[requests[id].sender].obtained += u64::from(direction == Direction::ToCaller);
        let has_replied = matches!(self.last_hop(id).answer, Some(Answer::Reply(_)));
        let is_conversation = self.requests[id].kind == Kind::Conversation;
        let (id, flow) = self.flow(id, direction);
        let has_all = flow.received == flow.sent;
        let next = match direction {
            Direction::ToCaller => Part::ToCaller(flow.received),
            Direction::ToService => Part::ToService(flow.received),
        };
        match label {
            None => {
                let has_ended = match direction {
                    Direction::ToCaller => has_replied,
                    Direction::ToService => flow.is_ending || !is_conversation,
                };
                require!(has_ended && has_all, "delivery", "#{id} ends cleanly too soon: {flow:?}");
                flow.end_was_seen = true;
            }
            // A stream's last piece is the body of its reply.
            Some(label) if (label.id, label.part) == (id, Part::Answer) && has_all => {}
            Some(label) if (label.id, label.part) == (id, next) => {
                flow.received += 1;
                flow.bytes_received += label.len;
            }
            Some(label) => violated("delivery", format!("#{id} gets {label:?} and not {next:?}")),
        }
    }

    /// A stream or a conversation has given its reader an error, which must follow all its pieces.
    pub fn broke_off(&mut self, id: Id, error: &Error) {
        let last = self.last_hop(id);
        let is_answer = matches!(error.kind(), ErrorKind::Failed | ErrorKind::Denied);
        let has_all = last.to_caller.received == last.to_caller.sent;
        require!(has_all || !is_answer, "delivery", "the failure of #{id} overtakes a piece");
        self.concluded(id, Err(error));
    }
}
