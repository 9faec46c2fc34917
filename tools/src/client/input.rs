//! Reads a body from a stream, and no more of it than the bus could carry.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use ringbus::{Endpoint, Error, ErrorKind, Message, Result};

/// Standard input as a message, whose `timeout` runs from the end of the input.
pub fn read_request(endpoint: &Endpoint, timeout: Option<Duration>) -> Result<Message<'static>> {
    let message = Message::new(read_body(io::stdin(), endpoint.max_message())?);
    let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    Ok(deadline.into_iter().fold(message, Message::deadline))
}

/// Reads one byte too many at most, which is enough for the bus to refuse the body.
pub fn read_body(input: impl Read, max_message: usize) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    match input.take(max_message as u64 + 1).read_to_end(&mut body) {
        Ok(len) if len > max_message => Err(Error::new(
            ErrorKind::Limit,
            format!(
                "the body is too large: `max_message` is {max_message}; raise it in the bus's configuration"
            ),
        )),
        Ok(_) => Ok(body),
        Err(cause) => Err(Error::new(ErrorKind::Invalid, format!("cannot read the body: {cause}"))),
    }
}
