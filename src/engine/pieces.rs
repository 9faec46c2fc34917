//! The caller's end of a stream or a conversation.

use super::calls::{Calls, Place, State};
use crate::error::{Error, ErrorKind, Outcome};
use crate::link::Jam;
use crate::link::wire::{self, kind};
use crate::message::Message;
use crate::net::Net;
use crate::net::stall::{Attempt, Stall};
use crate::received::{Body, Call, Piece};

/// The next piece. An error comes only after all the pieces that were sent before it.
pub(crate) fn receive(net: &mut Net, calls: &mut Calls, call: Call) -> Attempt<Piece> {
    let slot = calls.get(call)?;
    if let Some((piece, credit)) =
        slot.extra.as_mut().and_then(|extra| extra.channel.as_mut()?.take())
    {
        if let (Some(credit), Place::Link(placed)) = (credit, slot.place) {
            net.links.activate(placed.link).signal(wire::head(
                kind::DATA_CREDIT,
                call.0 as u32,
                credit,
            ));
        }
        return Ok(Piece::Data(piece));
    }
    match &slot.state {
        State::Done(Ok(_)) => Ok(Piece::End),
        State::Done(Err(error)) => Err(error.clone().into()),
        State::Waiting | State::Closed => Err(Stall::Pending),
    }
}

/// Sends a message in a conversation, or with `None` its clean end.
pub(crate) fn send(
    net: &mut Net,
    calls: &mut Calls,
    call: Call,
    message: Option<&Message<'_>>,
) -> Attempt<()> {
    let slot = calls.get(call)?;
    let said_all = slot.extra().said_all;
    match (&slot.state, message) {
        (State::Done(Ok(_)), None) => return Ok(()),
        (State::Done(Ok(_)), _) => {
            let error = Error::new(ErrorKind::Cancelled, "the service has ended the conversation");
            return Err(error.with_outcome(Outcome::Answered).into());
        }
        (State::Done(Err(error)), _) => return Err(error.clone().into()),
        (_, None) if said_all => return Ok(()),
        _ if said_all => return Err(Error::invalid("this side has ended the conversation").into()),
        _ => {}
    }
    let (place, route) = (slot.place, slot.route);
    let extra = slot.extra();
    // Until an instance has started it, the conversation may still move to another.
    let (Some(channel), Place::Link(placed)) = (&mut extra.channel, place) else {
        return Err(Jam::Unstarted.into());
    };
    let link = net.links.activate(placed.link);
    let Some(message) = message else {
        extra.said_all = true;
        link.signal(wire::head(kind::END, call.0 as u32, 0));
        return Ok(());
    };
    message.check(net.routes[route].max_message)?;
    channel.room()?;
    link.send(|sender| {
        sender.post(wire::head(kind::DATA, call.0 as u32, 0), message).map(|()| sender.wake())
    })?;
    channel.sent(message.len);
    Ok(())
}

/// What the reader of a stream has been given and has not used.
#[derive(Debug, Default)]
pub(crate) struct Unread {
    /// A piece, and how much of it has been read.
    piece: Option<(Body, usize)>,
    /// The body of the reply is the last piece, and that has been given.
    had_last: bool,
}

impl Unread {
    /// What a read has left of a piece.
    pub fn rest(&mut self) -> Option<Body> {
        let (mut piece, read) = self.piece.take()?;
        piece.replace(piece[read..].to_vec());
        Some(piece)
    }

    pub fn receive(&mut self, net: &mut Net, calls: &mut Calls, call: Call) -> Attempt<Piece> {
        if let Some(piece) = self.rest() {
            return Ok(Piece::Data(piece));
        }
        let piece = receive(net, calls, call)?;
        if let (Piece::End, State::Done(Ok(reply))) = (&piece, &calls.get(call)?.state)
            && !std::mem::replace(&mut self.had_last, true)
            && !reply.body().is_empty()
        {
            return Ok(Piece::Data(reply.body().clone()));
        }
        Ok(piece)
    }

    /// As `io::Read::read`.
    pub fn read(
        &mut self,
        net: &mut Net,
        calls: &mut Calls,
        call: Call,
        buffer: &mut [u8],
    ) -> Attempt<usize> {
        while !buffer.is_empty() {
            let (piece, read) = match self.piece.take() {
                Some(partly) => partly,
                None => match self.receive(net, calls, call)? {
                    Piece::Data(piece) => (piece, 0),
                    Piece::End => break,
                },
            };
            let count = buffer.len().min(piece.len() - read);
            buffer[..count].copy_from_slice(&piece[read..read + count]);
            self.piece = (read + count < piece.len()).then_some((piece, read + count));
            if count > 0 {
                return Ok(count);
            }
        }
        Ok(0)
    }
}
