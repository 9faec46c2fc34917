//! Reaching a supervisor, and waiting for its next message.

use std::io;
use std::path::Path;

use ringbus_ipc::clock;
use ringbus_ipc::socket::Socket;

use super::FromSupervisor;
use super::connection::{Connection, MAX_FROM_SUPERVISOR, Received};
use crate::directory;
use crate::error::{Error, ErrorKind, Result};

/// Connects to the supervisor in `directory`, without waiting for it to answer.
pub(crate) fn dial(directory: &Path) -> Result<Connection> {
    use io::ErrorKind::{ConnectionRefused, NotADirectory, NotFound, PermissionDenied, WouldBlock};
    directory::check_trust(directory)?;
    let socket = Socket::connect(&directory::socket(directory)?).map_err(|cause| {
        let (kind, message) = match cause.kind() {
            NotFound | NotADirectory | ConnectionRefused => (
                ErrorKind::NoSupervisor,
                format!("no supervisor is running in {directory:?}; start one with `ringbus up`"),
            ),
            WouldBlock => (
                ErrorKind::NoSupervisor,
                format!("the supervisor in {directory:?} is not taking connections"),
            ),
            PermissionDenied => {
                (ErrorKind::Denied, format!("this user may not reach the bus in {directory:?}"))
            }
            _ => {
                (ErrorKind::System, format!("cannot connect to the bus in {directory:?}: {cause}"))
            }
        };
        Error::new(kind, message)
    })?;
    Ok(Connection::new(socket, MAX_FROM_SUPERVISOR))
}

/// Sends what is queued, and blocks until a message comes. A refusal comes as its error.
pub(crate) fn next(connection: &mut Connection, deadline: u64) -> Result<Received<FromSupervisor>> {
    loop {
        // If the supervisor has closed, what it said before that matters more than this failure.
        let writing = connection.flush().is_ok() && connection.backlog() > 0;
        match connection.receive() {
            Ok(Some((FromSupervisor::Refused(refusal), _))) => return Err(refusal.into()),
            Ok(Some(received)) => return Ok(received),
            Ok(None) if clock::now() >= deadline => {
                return Err(Error::new(
                    ErrorKind::TimedOut,
                    "the supervisor did not answer in time",
                ));
            }
            Ok(None) => connection.socket().wait(writing, clock::until(deadline)),
            Err(error) if error.kind() == ErrorKind::PeerDied => {
                return Err(Error::new(ErrorKind::NoSupervisor, "the supervisor has gone"));
            }
            Err(error) => return Err(error),
        }
    }
}
