//! Half-duplex conversations, on the engine's full-duplex ones.
//!
//! A message's code is TPRECVONLY when its sender gives up the turn. A caller from Rust can also
//! give it up by ending its side.

use std::cell::RefCell;
use std::ffi::{c_char, c_int, c_long};
use std::rc::Rc;
use std::time::Duration;

use ringbus::{Body, Conversation, ErrorKind, Message, Piece, Request};

use crate::abi::*;
use crate::args::{Out, Text, allow};
use crate::error::{Fault, Result, entry, fault, require};
use crate::outcome::{answer, kept, unsent};
use crate::server::frame;
use crate::session::descriptors::{self, Open, Talk, Turn, gives_turn};
use crate::session::{self, Session, Wait};
use crate::thread_headers;
use crate::typed::{Incoming, Outgoing};

enum Side<'a> {
    Originator(&'a Conversation<'static>),
    Service(&'a Request<'a>),
}

impl Side<'_> {
    fn receive(&self, timeout: Duration) -> ringbus::Result<Option<Piece>> {
        match self {
            Self::Originator(conversation) => conversation.receive_timeout(timeout),
            Self::Service(request) => request.receive_timeout(timeout),
        }
    }

    fn send(&self, message: Message<'_>, wait: Wait) -> ringbus::Result<()> {
        match (self, wait.blocks) {
            (Self::Originator(to), true) => to.send_timeout(message, wait.timeout),
            (Self::Originator(to), false) => to.try_send(message),
            (Self::Service(to), true) => to.send_timeout(message, wait.timeout),
            (Self::Service(to), false) => to.try_send(message),
        }
    }

    /// Whether the other side has ended, as far as can be told without waiting.
    fn has_ended(&self, turn: &Turn) -> bool {
        let early = match (self, turn.early.take()) {
            (Self::Service(request), _) => return request.check_wanted().is_err(),
            (_, Some(early)) => Some(early),
            (_, None) => match self.receive(Duration::ZERO) {
                Ok(None) => None,
                Ok(Some(Piece::Data(body))) => Some(body),
                Ok(Some(Piece::End)) | Err(_) => return true,
            },
        };
        turn.early.set(early);
        false
    }
}

/// What one step on a conversation came to, short of an error that leaves it open.
enum Step {
    Done,
    GainedTurn,
    Ended,
}

/// Runs `step` on the conversation `cd`, and turns what it came to into an event.
fn converse(
    session: &Session,
    cd: c_int,
    (event, last): (Out<c_long>, Option<Incoming>),
    step: impl FnOnce(&Side<'_>, &Turn) -> Result<Step>,
) -> Result<c_int> {
    let happened = |what, cause: &'static str| {
        event.set(what);
        fault(TPEEVENT, cause)
    };
    event.check()?.set(0);
    let gained = || Err(happened(TPEV_SENDONLY, "it is now this side's turn to send"));
    if let Some((frame, request)) = frame::conversation(cd) {
        return match step(&Side::Service(request), &frame.turn)? {
            Step::Done => Ok(0),
            Step::GainedTurn => gained(),
            Step::Ended if session::is_too_late() => Err(session::timed_out()),
            Step::Ended => {
                frame.cd.set(0);
                Err(happened(TPEV_DISCONIMM, "the originator has disconnected"))
            }
        };
    }
    let Open::Talk(talk) = session.descriptors.get(cd)? else { return Err(descriptors::bad()) };
    let transaction = session.descriptors.transaction(cd);
    let in_use =
        |_| fault(TPEPROTO, "the conversation is in use by the call that ran this handler");
    let mut slot = talk.conversation.try_borrow_mut().map_err(in_use)?;
    match step(&Side::Originator(slot.as_ref().ok_or_else(descriptors::bad)?), &talk.turn)? {
        Step::Done => return Ok(0),
        Step::GainedTurn => return gained(),
        Step::Ended => session.descriptors.remove(cd),
    };
    let outcome = slot.take().ok_or_else(descriptors::bad)?.finish();
    if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::PeerDied) {
        return Err(happened(TPEV_DISCONIMM, "the service has died"));
    }
    let broken = |why: Fault| {
        if why.code() == TPETIME {
            return why;
        }
        event.set(TPEV_SVCERR);
        fault(TPEEVENT, why.cause().to_owned())
    };
    let (reply, verdict) = answer(outcome).map_err(broken)?;
    kept(last.iter().try_for_each(|into| into.deliver(reply.body())), || transaction.clone())?;
    Err(match verdict {
        Err(_) => happened(TPEV_SVCFAIL, "the service has failed"),
        Ok(()) if last.is_some() => happened(TPEV_SVCSUCC, "the service has succeeded"),
        Ok(()) => {
            let cause = "the service has ended out of turn";
            transaction.inspect(|transaction| transaction.set_rollback_only(cause));
            happened(TPEV_SVCERR, cause)
        }
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpconnect(service: Text<'_>, data: *mut c_char, len: c_long, flags: c_long) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOTRAN | TPSENDONLY | TPRECVONLY)?;
        let turn = flags & (TPSENDONLY | TPRECVONLY);
        require(turn.count_ones() == 1, TPEINVAL, "give one of TPSENDONLY and TPRECVONLY")?;
        let (service, request) = (service.service()?, Outgoing::of(data, len)?);
        let (session, request) = (session::attached()?, request.message().code(turn as _));
        let (wait, endpoint) = (session.exchange(flags)?, &session.endpoint);
        let request = session.request(request, flags);
        let conversation = match wait.blocks {
            true => endpoint.try_converse_for(service, request, wait.timeout),
            false => endpoint.try_converse(service, request),
        };
        let conversation = RefCell::new(Some(conversation.map_err(unsent)?.into_owned(endpoint)?));
        let talk = Talk { conversation, turn: Turn::new(turn == TPSENDONLY) };
        Ok(session.descriptors.add(Open::Talk(Rc::new(talk)), session.joined(flags)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpsend(
    cd: c_int,
    data: *mut c_char,
    len: c_long,
    flags: c_long,
    event: Out<c_long>,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPRECVONLY)?;
        let (outgoing, session) = (Outgoing::of(data, len)?, session::attached()?);
        let wait = session.exchange(flags)?;
        converse(&session, cd, (event, None), |side, turn| {
            require(turn.is_mine.get(), TPEPROTO, "it is the other side's turn to send")?;
            if side.has_ended(turn) {
                return Ok(Step::Ended);
            }
            match side.send(outgoing.message().code((flags & TPRECVONLY) as _), wait) {
                Ok(()) => turn.is_mine.set(flags & TPRECVONLY == 0),
                Err(_) if side.has_ended(turn) => return Ok(Step::Ended),
                Err(error) => return Err(error.into()),
            }
            Ok(Step::Done)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn tprecv(
    cd: c_int,
    data: Out<*mut c_char>,
    len: Out<c_long>,
    flags: c_long,
    event: Out<c_long>,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOCHANGE)?;
        let (into, session) = (Incoming::to(data, len, flags)?, session::attached()?);
        let wait = session.exchange(flags)?;
        converse(&session, cd, (event, Some(into)), |side, turn| {
            require(!turn.is_mine.get(), TPEPROTO, "it is this side's turn to send")?;
            let early = turn.early.take().map(|body| Ok(Some(Piece::Data(body))));
            let (body, mine) = match (early.unwrap_or_else(|| side.receive(wait.limit())), side) {
                (Ok(None), _) => return Err(wait.in_vain()),
                (Ok(Some(Piece::Data(body))), _) => {
                    let mine = gives_turn(body.code());
                    (body, mine)
                }
                (Ok(Some(Piece::End)), Side::Service(_)) => (Body::default(), true),
                (Err(error), _) if error.kind() == ErrorKind::Interrupted => {
                    return Err(error.into());
                }
                _ => return Ok(Step::Ended),
            };
            turn.is_mine.set(mine);
            thread_headers::note(&body);
            let transaction = || match side {
                Side::Service(request) => request.transaction().cloned(),
                Side::Originator(_) => session.descriptors.transaction(cd),
            };
            kept(into.deliver(&body), transaction)
                .map(|()| if mine { Step::GainedTurn } else { Step::Done })
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpdiscon(cd: c_int) -> c_int {
    entry(-1, || {
        let session = session::current().ok_or_else(descriptors::bad)?;
        let Open::Talk(_) = session.descriptors.get(cd)? else { return Err(descriptors::bad()) };
        session.descriptors.remove(cd);
        Ok(0)
    })
}
