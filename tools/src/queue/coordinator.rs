//! Requests to the coordinator that do not hold up the queue's loop.

use std::rc::Rc;
use std::time::Duration;

use ringbus::{Conversation, Endpoint, Error, ErrorKind, Message, Piece, Result, Stream, Typed};
use ringbus_transactions::wire::{Ask, PARTICIPANT_SERVICE};

/// The longest that sending a request takes. With no time at all, it would wait for the supervisor.
const SEND_TIME: Duration = Duration::from_millis(1);
/// How soon to try again after an error for which [`is_busy`] holds.
pub const RETRY: Duration = Duration::from_millis(10);

pub fn converse(
    endpoint: &Rc<Endpoint>,
    service: &str,
    request: &impl Typed,
) -> Result<Conversation<'static>> {
    endpoint.try_converse_for(service, Message::encode(request)?, SEND_TIME)?.into_owned(endpoint)
}

/// The reply is the stream's only piece. It is not a call, since the feeder collects all of those.
pub fn ask(endpoint: &Rc<Endpoint>, request: &Ask) -> Result<Stream<'static>> {
    let request = Message::encode(request)?;
    endpoint.try_stream_for(PARTICIPANT_SERVICE, request, SEND_TIME)?.into_owned(endpoint)
}

/// Whether a request could not be sent because the coordinator is full, being restarted, or still
/// to be found.
pub fn is_busy(error: &Error) -> bool {
    use ErrorKind::{Full, NoSupervisor, PeerDied, TimedOut};
    matches!(error.kind(), Full | NoSupervisor | PeerDied | TimedOut)
}

/// Reads a piece that has to come. `None` if it has not come yet.
pub fn decode<T: Typed>(piece: Result<Option<Piece>>) -> Option<Result<T>> {
    piece.transpose().map(|piece| ringbus_transactions::initiator::decode(piece.map(Some)))
}
