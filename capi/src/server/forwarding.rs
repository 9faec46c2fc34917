//! A forward that enters or leaves a transaction. The bus's own forward keeps its request's, so
//! this server calls the target, and passes the answer on.

use std::time::Duration;

use ringbus::supervisor::Action;
use ringbus::{Error, ErrorKind, Message, Reply, Token};
use ringbus_transactions::Transaction;

use super::tokens::Held;
use crate::error::{Result, log};
use crate::session::{self, Session};
use crate::transactions::demarcation;
use crate::typed::Outgoing;

/// Calls `service` in `automatic`, which its answer then ends, or else outside any transaction.
pub fn by_call(
    session: &Session,
    held: Held,
    (service, request): (&str, &Outgoing<'_>),
    automatic: Option<Transaction<'static>>,
) -> Result<()> {
    let ((token, headers), endpoint) = (held.into_parts(), &session.endpoint);
    let (request, left) = (request.message_over(&headers), token.transaction());
    let request = match &automatic {
        Some(own) => request.in_transaction(own),
        None => left
            .and_then(|it| it.deadline())
            .into_iter()
            .fold(request, Message::deadline)
            .outside_transaction(),
    };
    endpoint.set_interruptible(false);
    let call = (endpoint.check_access(token.caller(), Action::Call, service))
        .and_then(|()| endpoint.try_begin_for(service, request, Duration::MAX));
    match call {
        // The target may be a service of this server's, which must be free to run it.
        Ok(call) if session.server.is_some() => {
            session.transactions.forwarded.borrow_mut().extend(automatic.map(|own| (call, own)));
            endpoint.on_reply(call, move |_, outcome| {
                let Some(session) = session::current() else { return };
                let automatic = session.transactions.forwarded.borrow_mut().remove(&call);
                pass_on(&session, token, outcome, automatic);
            })?;
        }
        call => pass_on(session, token, call.and_then(|call| endpoint.wait(call)), automatic),
    }
    Ok(())
}

fn pass_on(
    session: &Session,
    token: Token,
    outcome: ringbus::Result<Reply>,
    automatic: Option<Transaction<'_>>,
) {
    let ended = automatic.map_or(Ok(()), |own| demarcation::finish(session, own, outcome.is_ok()));
    fn like(reply: &Reply) -> Message<'_> {
        Message::like(reply.body()).reason(reply.reason().unwrap_or_default())
    }
    // A caller that has gone needs no answer.
    _ = match (ended, outcome) {
        (Err(fault), _) => {
            log(format_args!("a forwarded request: {}", fault.cause()));
            let error = Error::new(ErrorKind::Aborted, fault.cause());
            token.reject(&error.with_outcome(ringbus::Outcome::Unknown))
        }
        (_, Ok(reply)) => token.reply(like(&reply)),
        (_, Err(error)) => match error.reply() {
            Some(failure) => token.fail(like(failure)),
            // This service has run, even if the target has not.
            None => token.reject(&error.with_outcome(ringbus::Outcome::Unknown)),
        },
    };
}
