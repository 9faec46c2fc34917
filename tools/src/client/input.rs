//! Reads a body from a stream, and no more of it than the bus could carry.

use std::io::Read;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use ringbus::{Error, ErrorKind, Message, Result};

use crate::stdio::Blocking;

/// `body` as a message whose `timeout` runs from now.
pub fn within(body: &[u8], timeout: Option<Duration>) -> Message<'_> {
    let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    deadline.into_iter().fold(Message::new(body), Message::deadline)
}

/// Reads one byte too many at most, which is enough for the bus to refuse the body.
pub fn read_body(input: impl Read + AsFd, max_message: usize) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    match Blocking(input).take(max_message as u64 + 1).read_to_end(&mut body) {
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
