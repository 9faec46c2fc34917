//! The handlers of a queue's services. They check each request, and pass it to the loop.
//!
//! The bus has already applied the `enqueue` and `dequeue` rules. The queue runs as the bus's own
//! user, so the checks here stop a caller from using it to do what the caller may not do itself.

use std::sync::mpsc::{self, Receiver};

use ringbus::queue::Source;
use ringbus::queue::wire::{Ask, Operation, Target};
use ringbus::supervisor::Action;
use ringbus::{Body, Endpoint, Error, ErrorKind, Message, Peer, Request, Result, Token, Typed};

use super::rows::Metadata;
use super::settings::check_fed;

pub enum Incoming {
    /// A one-way request has no token.
    Message {
        body: Body,
        uid: u32,
        event: Option<String>,
        token: Option<Token>,
    },
    /// A message whose [`Target`] is still to come.
    Call(Body, Token),
    Ask(Ask, Token),
    Status(Token),
}

pub fn open(endpoint: &Endpoint, queue: &str) -> Result<Receiver<Incoming>> {
    let (sender, inbox) = mpsc::channel();
    for operation in Operation::ALL {
        let (sender, name) = (sender.clone(), queue.to_owned());
        endpoint.advertise(&operation.service(queue), move |request| {
            match admit(operation, &name, request) {
                Ok(incoming) => sender.send(incoming).or(Ok(())),
                Err(error) => request.reject(&error),
            }
        })?;
    }
    Ok(inbox)
}

fn admit(operation: Operation, queue: &str, request: &Request<'_>) -> Result<Incoming> {
    let body = request.body();
    match operation {
        Operation::Status => Ok(Incoming::Status(request.defer()?)),
        // A conversation cannot be forwarded, so the body and the target come from the same user.
        Operation::Enqueue if request.is_conversation() => {
            Ok(Incoming::Call(body.clone(), request.defer()?))
        }
        Operation::Enqueue => Ok(Incoming::Message {
            body: body.clone(),
            uid: request.caller().uid(),
            event: request.event().map(Into::into),
            token: (!request.is_one_way()).then(|| request.defer()).transpose()?,
        }),
        Operation::Dequeue => {
            let ask = body.decode()?;
            let direct = !request.is_one_way() && request.forwarders().next().is_none();
            if !direct || matches!(ask, Ask::Take(..)) != request.is_conversation() {
                return Err(Error::new(ErrorKind::Invalid, "use `ringbus::queue` to dequeue"));
            }
            if matches!(ask, Ask::Revive(_)) {
                request.endpoint().check_access(request.caller(), Action::Enqueue, queue)?;
            }
            Ok(Incoming::Ask(ask, request.defer()?))
        }
    }
}

pub fn check_target(endpoint: &Endpoint, caller: &Peer, body: &Body) -> Result<Target> {
    let target: Target = body.decode()?;
    check_fed(&target.service)?;
    endpoint.check_access(caller, Action::Call, &target.service).map(|()| target)
}

/// A queue shows nobody an event or a reply that they could not have had directly. The rules may
/// also have changed while the consumer waited.
pub fn check_reader(endpoint: &Endpoint, queue: &str, reader: &Peer, of: &Metadata) -> Result<()> {
    endpoint.check_access(reader, Action::Dequeue, queue)?;
    if let Source::Replies(service) = &of.subqueue {
        endpoint.check_access(reader, Action::Call, service)?;
    }
    (of.envelope.event.iter())
        .try_for_each(|event| endpoint.check_access(reader, Action::Subscribe, event))
}

/// Replies or rejects. A failure to send means that the caller has gone, and is ignored.
pub fn answer<T: Typed>(token: Token, result: Result<T>) {
    match result.and_then(|value| Message::encode(&value)) {
        Ok(reply) => _ = token.reply(reply),
        Err(error) => refuse(token, &error),
    }
}

pub fn refuse(token: Token, error: &Error) {
    _ = token.reject(error);
}
