//! The handlers of a queue's services. They check each request, and pass it to the loop.
//!
//! The bus has already applied the `enqueue` and `dequeue` rules. The queue runs as the bus's own
//! user, so the checks here stop a caller from using it to do what the caller may not do itself.

use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use ringbus::queue::Source;
use ringbus::queue::wire::{Ask, Operation, Options, Query, Target};
use ringbus::supervisor::Action;
use ringbus::{Body, Endpoint, Error, ErrorKind, Message, Peer, Request, Result, Token, Typed};

use super::settings::{YEAR, check_fed};
use super::store::Metadata;

const MAX_DELAY_YEARS: u32 = 100;

pub enum Incoming {
    /// A one-way request has no token.
    Message {
        body: Body,
        uid: u32,
        event: Option<String>,
        token: Option<Token>,
    },
    /// A message whose [`Options`] are still to come.
    Opened(Body, Token),
    Ask(Ask, Token),
    /// The flag says whether the client can read a full status.
    Status(Token, bool),
    Backup(Token),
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
        Operation::Status if body.label() != Query::NAME => {
            Ok(Incoming::Status(request.defer()?, false))
        }
        Operation::Status => match body.decode()? {
            Query::Status => Ok(Incoming::Status(request.defer()?, true)),
            Query::Backup => {
                check_backup(request).and_then(|()| request.defer()).map(Incoming::Backup)
            }
        },
        // A conversation cannot be forwarded, so the body and the options come from the same user.
        Operation::Enqueue if request.is_conversation() => {
            Ok(Incoming::Opened(body.clone(), request.defer()?))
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
            if !direct
                || matches!(ask, Ask::Take(..) | Ask::TakeFor(..)) != request.is_conversation()
            {
                return Err(Error::new(ErrorKind::Invalid, "use `ringbus::queue` to dequeue"));
            }
            if matches!(ask, Ask::Revive(_)) {
                request.endpoint().check_access(request.caller(), Action::Enqueue, queue)?;
            }
            Ok(Incoming::Ask(ask, request.defer()?))
        }
    }
}

/// A backup has every message whatever the rules say, so it is for those who can read the file.
fn check_backup(request: &Request<'_>) -> Result<()> {
    if !request.is_conversation() {
        return Err(Error::new(ErrorKind::Invalid, "use `ringbus queue backup` to make a backup"));
    }
    if ![0, nix::unistd::geteuid().as_raw()].contains(&request.caller().uid()) {
        let message = "only the bus's own user and root may make a backup of a queue";
        return Err(Error::new(ErrorKind::Denied, message));
    }
    Ok(())
}

/// Reads the piece that follows a message. A client of version 1 sends only a [`Target`].
pub fn check_options(endpoint: &Endpoint, caller: &Peer, body: &Body) -> Result<Options> {
    let options = if body.label() == Target::NAME {
        Options { target: Some(body.decode()?), delay: Duration::ZERO }
    } else {
        body.decode()?
    };
    if options.delay > YEAR * MAX_DELAY_YEARS {
        let message = format!("a message can be delayed by at most {MAX_DELAY_YEARS} years");
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    if let Some(Target { service, .. }) = &options.target {
        check_fed(service)?;
        endpoint.check_access(caller, Action::Call, service)?;
    }
    Ok(options)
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
