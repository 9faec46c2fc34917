//! The caller's end of a stream or a conversation.

use ringbus_ipc::Corrupt;
use ringbus_ipc::ring::Head;

use super::calls::{Place, State};
use super::replies::NOT_ITS_CALL;
use crate::engine::credit::Channel;
use crate::engine::readiness::Destination;
use crate::engine::{Duties, Engine};
use crate::error::{Error, ErrorKind, Outcome};
use crate::link::LinkId;
use crate::message::Message;
use crate::received::{Body, Call, Piece};
use crate::stall::{Attempt, Backpressure, Stall};
use crate::wire::{self, kind, payload};

impl Engine {
    /// Takes in a piece of a stream or a conversation, or credit for sending some.
    pub(in crate::engine) fn piece_arrived(
        &mut self,
        id: LinkId,
        head: Head,
        body: Body,
    ) -> Result<(), Corrupt> {
        let most = self.max_message();
        let (slot, position) = self.calls.on_link(id, head.id).ok_or(NOT_ITS_CALL)?;
        let link = &mut self.router.links[id];
        link.opener().answered(position);
        if !slot.is_waiting() {
            return Ok(());
        }
        let (in_pieces, extra) = (slot.is_read_in_pieces(), slot.extra());
        let channel = extra.channel.get_or_insert_with(|| Channel::new(&link.terms));
        if head.kind == kind::DATA_CREDIT {
            return channel.credited(head.arg);
        }
        channel.arrived(body)?;
        if in_pieces {
            self.calls.pieces_changed(head.id);
        } else if let Some((piece, credit)) = channel.take() {
            if extra.whole.len() + piece.len() > most {
                extra.whole = Vec::new();
                let what = "the streamed reply is too large to collect whole; read it as a stream";
                self.fail_call(head.id, Error::limit(what, "max_message", most), false);
                return Ok(());
            }
            extra.whole.extend_from_slice(&piece);
            // First, so that its buffer goes back with the credit.
            drop(piece);
            if let Some(credit) = credit {
                link.signal(wire::head(kind::DATA_CREDIT, head.id, credit));
            }
        }
        Ok(())
    }

    /// The next piece, or what a read has left of one. An error comes only after the pieces that were
    /// sent before it. `with_reply` makes the body of the reply the last piece.
    pub fn receive_piece(&mut self, call: Call, with_reply: bool) -> Attempt<Piece> {
        let (mut piece, read) = match self.next_piece(call, with_reply)? {
            Some(next) => next,
            None => return Ok(Piece::End),
        };
        if read > 0 {
            piece.replace(piece[read..].to_vec());
        }
        Ok(Piece::Data(piece))
    }

    /// The next piece of a conversation, if none has come yet and it comes within microseconds.
    #[inline(always)]
    pub fn watch_for_answer(&mut self, call: Call, duties: Duties) -> Option<Body> {
        let (id, slot) = (call.0 as u32, self.calls.get(call).ok()?);
        let (Place::Link(link, _), extra) = (slot.place, slot.extra.as_deref()?) else {
            return None;
        };
        if !slot.is_waiting() || extra.partial.is_some() || extra.channel.as_ref()?.has_pieces() {
            return None;
        }
        let piece = self.watch_for_piece(link, id, duties)?;
        let channel = self.calls.by_id(id)?.extra().channel.as_mut()?;
        let credit = channel.passed(&piece).map_err(|it| self.router.links[link].fail(it.into()));
        if let Some(credit) = credit.ok()? {
            self.router.links[link].signal(wire::head(kind::DATA_CREDIT, id, credit));
        }
        Some(piece)
    }

    /// As `io::Read::read`, on a stream.
    pub fn read_stream(&mut self, call: Call, buffer: &mut [u8]) -> Attempt<usize> {
        while !buffer.is_empty()
            && let Some((piece, read)) = self.next_piece(call, true)?
        {
            let count = buffer.len().min(piece.len() - read);
            buffer[..count].copy_from_slice(&piece[read..read + count]);
            if read + count < piece.len() {
                self.calls.get(call)?.extra().partial = Some((piece, read + count));
                self.calls.pieces_changed(call.0 as u32);
            }
            if count > 0 {
                return Ok(count);
            }
        }
        Ok(0)
    }

    /// A piece and how much of it has been read, or `None` at the clean end.
    fn next_piece(&mut self, call: Call, with_reply: bool) -> Attempt<Option<(Body, usize)>> {
        let (id, slot) = (call.0 as u32, self.calls.get(call)?);
        let (place, extra) = (slot.place, slot.extra());
        let next = if let Some(partial) = extra.partial.take() {
            Ok(Some(partial))
        } else if let Some((piece, credit)) = extra.channel.as_mut().and_then(Channel::take) {
            if let (Some(credit), Place::Link(link, _)) = (credit, place) {
                self.router.links.activate(link).signal(wire::head(kind::DATA_CREDIT, id, credit));
            }
            Ok(Some((piece, 0)))
        } else {
            let with_reply = with_reply && !extra.gave_reply;
            let last = match slot.state() {
                State::Waiting | State::Closed => return Err(Stall::Pending),
                State::Done(Err(error)) => Err(error.clone().into()),
                State::Done(Ok(reply)) if with_reply && !reply.body().is_empty() => {
                    Ok(Some((reply.body().clone(), 0)))
                }
                State::Done(Ok(_)) => Ok(None),
            };
            let extra = slot.extra();
            *if matches!(last, Ok(Some(_))) { &mut extra.gave_reply } else { &mut extra.saw_end } =
                true;
            if extra.saw_end {
                slot.report_to_transaction();
            }
            last
        };
        self.calls.pieces_changed(id);
        next
    }

    /// Sends a message in a conversation, or with `None` its clean end.
    #[inline(always)]
    pub fn send_piece(&mut self, call: Call, message: Option<&Message<'_>>) -> Attempt<()> {
        if message.is_some_and(payload::is_copied_to_pool) {
            self.poll(Duties::default());
        }
        let (id, slot) = (call.0 as u32, self.calls.get(call)?);
        let said_all = slot.extra().said_all;
        match (slot.state(), message) {
            (State::Done(Err(error)), _) => return Err(error.clone().into()),
            (State::Done(Ok(_)), None) => return Ok(()),
            (State::Done(Ok(_)), Some(_)) => {
                let error =
                    Error::new(ErrorKind::Cancelled, "the service has ended the conversation");
                return Err(error.with_outcome(Outcome::Answered).into());
            }
            (_, None) if said_all => return Ok(()),
            _ if said_all => {
                return Err(Error::invalid("this side has ended the conversation").into());
            }
            _ => {}
        }
        let (place, route, extra) = (slot.place, slot.route, slot.extra());
        // Until an instance has started it, the conversation may still move to another.
        let (Some(channel), Place::Link(link, _)) = (&mut extra.channel, place) else {
            return Err(Backpressure::Unstarted.into());
        };
        let link = self.router.links.activate(link);
        let Some(message) = message else {
            extra.said_all = true;
            link.signal(wire::head(kind::END, id, 0));
            return Ok(());
        };
        message.check(self.router.routes[route].max_message)?;
        link.send(|sender| channel.send(sender, id, message))
    }

    /// The user has given up on a message for want of room, and is to hear when there is some.
    pub fn await_room_in(&mut self, call: Call) {
        self.readiness.keep_conversations(|call| self.calls.get(call).is_ok());
        self.readiness.await_room(Destination::Conversation(call));
    }

    pub(in crate::engine) fn check_conversation_room(&mut self, call: Call) -> Attempt<()> {
        let slot = self.calls.get(call)?;
        match (slot.is_waiting(), &slot.extra().channel) {
            (false, _) => Ok(()),
            (true, Some(channel)) => Ok(channel.room()?),
            (true, None) => Err(Backpressure::Unstarted.into()),
        }
    }
}
