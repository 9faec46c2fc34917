//! What a request carries when it is passed on: where to, and which users have passed it.

use crate::error::{Error, ErrorKind, Result};
use crate::message::Message;
use crate::message::outgoing::Via;
use crate::name;

/// How often a request can be passed on, which also ends a loop of forwards.
const MAX_FORWARDS: usize = 32;

pub(crate) fn users(via: &[u8]) -> impl Iterator<Item = u32> {
    via.as_chunks().0.iter().map(|uid| u32::from_ne_bytes(*uid))
}

/// The list of forwarders, with one more.
pub(crate) fn extend(via: &[u8], uid: u32) -> Result<Vec<u8>> {
    if users(via).count() >= MAX_FORWARDS {
        let message =
            format!("the request has been forwarded {MAX_FORWARDS} times; is there a loop?");
        return Err(Error::new(ErrorKind::Limit, message));
    }
    Ok([via, &uid.to_ne_bytes()].concat())
}

/// The answer that has a caller send `request` to `service`.
pub(crate) fn redirect<'a>(service: &'a str, request: Message<'a>) -> Result<Message<'a>> {
    name::check("service", service)?;
    Ok(request.bare().reason(service))
}

/// The request that its forwarder sends itself, since nobody is waiting for an answer.
pub(crate) fn one_way<'a>(mut request: Message<'a>, via: &'a [u8], deadline: u64) -> Message<'a> {
    (request.text, request.via, request.deadline) =
        ("", Via::Users(via), request.deadline.min(deadline));
    request
}
