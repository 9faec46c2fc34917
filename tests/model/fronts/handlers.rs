//! The code that a blocking endpoint runs for requests, notices and replies, and the requests that
//! it makes both there and in its loop.

use std::sync::Arc;

use ringbus::{Call, Endpoint, Notice, Piece, Request, Result};

use super::answers::{self, Handle, Kept};
use super::{HANDLER_WAIT, in_form, request_message, unless_full};
use crate::history::{Collection, Direction, Id, Kind, Who, Work, end_of, history};
use crate::scheduler::{self, MILLISECOND};
use crate::steps::*;

/// Counts as a running handler until it is dropped.
pub struct Running(pub Who);

impl Drop for Running {
    fn drop(&mut self) {
        history().leave(self.0);
    }
}

pub fn serve(who: Who, service: Service, request: &Request<'_>) -> Result<()> {
    let kind = answers::kind_of(request.is_one_way(), request.is_conversation());
    let (id, order) = history().started(who, service, request.body(), kind);
    let _running = Running(who);
    history().check_transaction(id, request.transaction(), request.endpoint().transaction());
    scheduler::preempt();
    let answer = match prelude(who, id, &order.first, request) {
        Some(()) => answers::steered(who, kind, order.answer),
        None => Answer::Error,
    };
    if order.by == Responder::Handler {
        _ = answers::give(id, &answer, Handle::Request(request));
        return answers::finish(&answer);
    }
    let token = request.defer().expect("a request that has not been answered can be deferred");
    match order.by {
        Responder::Later => answers::keep(id, answer, Kept::Token(token)),
        Responder::Resumed => {
            let resumed = request.endpoint().resume(token).expect("the token is this endpoint's");
            _ = answers::give(id, &answer, Handle::Request(&resumed));
        }
        _ => _ = answers::give(id, &answer, Handle::Kept(Kept::Token(token))),
    }
    Ok(())
}

/// Returns `None` if the call cannot go on.
fn prelude(who: Who, id: Id, prelude: &Prelude, request: &Request<'_>) -> Option<()> {
    let endpoint = request.endpoint();
    match prelude {
        Prelude::None => {}
        Prelude::Work(time) => {
            scheduler::work(time * MILLISECOND);
            let wanted = request.check_wanted();
            wanted.map_err(|error| history().check_service_error(id, &error)).ok()?;
        }
        Prelude::Nested(How::Call, order) => call(who, endpoint, order, HANDLER_WAIT, |_| {}),
        Prelude::Nested(How::Callback, order) => {
            if let Some((id, call)) = begin(who, endpoint, order, HANDLER_WAIT) {
                on_reply(who, endpoint, id, call);
            }
        }
        Prelude::Nested(_, order) => _ = send(who, endpoint, order, HANDLER_WAIT),
        Prelude::Session => {
            let name = format!("session.{id}");
            let since = history().note(Some(who), format_args!("advertises {name}"));
            let offered = endpoint.advertise(&name, |_| unreachable!("nobody calls it"));
            history().registered(who, since, &offered);
            offered.into_iter().for_each(|()| endpoint.withdraw(&name).unwrap());
        }
        Prelude::Pieces(count, size) => {
            (0..*count).try_for_each(|_| send_piece(id, *size, request))?
        }
        Prelude::Echo => loop {
            let piece = in_form!(
                HANDLER_WAIT,
                request,
                [try_receive, receive_timeout, receive]().map(Some)
            );
            let piece = piece.map_err(|error| history().check_service_error(id, &error)).ok()??;
            history().received_piece(id, Direction::ToService, &piece);
            let Piece::Data(body) = piece else { break };
            send_piece(id, Size::Copied(body.len()), request)?;
        },
    }
    Some(())
}

fn send_piece(id: Id, size: Size, request: &Request<'_>) -> Option<()> {
    let Some(label) = history().sending_piece(id, Direction::ToCaller, size) else {
        return Some(());
    };
    let piece = label.message(size.loan().and_then(|len| request.borrow(len).ok()));
    let until = end_of(HANDLER_WAIT);
    let sent = in_form!(HANDLER_WAIT, request, [try_send, send_timeout, send](piece));
    let sent = unless_full(sent, HANDLER_WAIT, until);
    history().sent_piece(id, Direction::ToCaller, sent.as_ref());
    sent?.ok()
}

pub fn take_notice(who: Who, notice: &Notice) {
    history().enter(who, Work::Notices);
    let _running = Running(who);
    history().received(who, notice, None);
    scheduler::preempt();
}

/// Returns something that the callback holds for as long as it exists.
pub fn on_reply(who: Who, endpoint: &Endpoint, id: Id, call: Call) -> Arc<()> {
    let witness = Arc::new(());
    let held = witness.clone();
    history().collect_by(id, Collection::Callback);
    let callback = move |_: &Endpoint, result: Result<_>| {
        history().enter(who, Work::Callbacks);
        let _running = (Running(who), held);
        history().concluded(id, result.as_ref());
        scheduler::preempt();
    };
    endpoint.on_reply(call, callback).expect("the call is open, and has no callback");
    witness
}

/// Records a request, and makes its message. A buffer is borrowed only where the wait for it may
/// be as long as it takes.
pub fn prepare(
    who: Who,
    endpoint: &Endpoint,
    order: &Order,
    kind: Kind,
    wait: Wait,
) -> (Id, ringbus::Message<'static>) {
    let loan = order.size.loan().filter(|_| wait == Wait::Forever);
    let buffer = loan.and_then(|len| endpoint.borrow(SERVICES[order.service], len).ok());
    let id = history().request(who, order, kind, wait);
    (id, request_message(id, order, buffer, endpoint.transaction(), |it| endpoint.initiate(it)))
}

/// `begun` is told the call's id before it is made.
pub fn call(who: Who, endpoint: &Endpoint, order: &Order, wait: Wait, begun: impl FnOnce(Id)) {
    let (id, message) = prepare(who, endpoint, order, Kind::Call, wait);
    begun(id);
    let service = SERVICES[order.service];
    let result = match wait {
        Wait::For(time) => {
            history().expires_in(id, time);
            endpoint.call_timeout(service, message, millis(time))
        }
        _ => endpoint.call(service, message),
    };
    history().concluded(id, result.as_ref());
}

pub fn begin(who: Who, endpoint: &Endpoint, order: &Order, wait: Wait) -> Option<(Id, Call)> {
    let (id, message) = prepare(who, endpoint, order, Kind::Call, wait);
    history().collect_by(id, Collection::Polled);
    let service = SERVICES[order.service];
    let begun = in_form!(wait, endpoint, [try_begin, try_begin_for, begin](service, message));
    history().submitted(id, begun.as_ref().map(drop));
    Some((id, begun.ok()?))
}

pub fn send(who: Who, endpoint: &Endpoint, order: &Order, wait: Wait) -> Option<()> {
    let (id, message) = prepare(who, endpoint, order, Kind::OneWay, wait);
    let service = SERVICES[order.service];
    let sent = in_form!(wait, endpoint, [try_send, send_timeout, send](service, message));
    history().submitted(id, sent.as_ref().copied());
    sent.ok()
}
