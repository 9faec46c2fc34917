//! What passes on a link's socket: a tag, a four-byte number, and for some tags a descriptor.

use std::io;
use std::os::fd::AsFd;

use ringbus_ipc::Corrupt;
use ringbus_ipc::fork::Fd;
use ringbus_ipc::socket::{Attachment, Socket};

use crate::error::{Error, Outcome, Result};
use crate::wire;

pub(crate) mod tag {
    /// Wake up.
    pub const BELL: u8 = 0;
    /// Carries the sender's first segment.
    pub const HELLO: u8 = 1;
    /// Carries the page that shows how busy an acceptor is.
    pub const LOAD: u8 = 2;
    /// Carries the next ring of the lane with this number.
    pub const RING: u8 = 3;
    /// Carries the slab with this number.
    pub const SLAB: u8 = 4;
    /// The slab with this number will not be used again.
    pub const FORGET: u8 = 5;
    /// Carries a page of counts of dropped notices.
    pub const DROPS: u8 = 6;
    /// The link is about to close. The number is a kind of error, and its message follows.
    pub const REFUSAL: u8 = 7;
    /// Carries a log of events for the flow with this number.
    pub const LOG: u8 = 8;
}

pub(super) const MESSAGE_LANE: u32 = 0;
pub(super) const REQUEST_LANE: u32 = 1;

const HEADER: usize = 5;
const MAX_PACKET: usize = 512;

fn header(tag: u8, number: u32) -> [u8; HEADER] {
    let [a, b, c, d] = number.to_ne_bytes();
    [tag, a, b, c, d]
}

/// Returns false if the peer has closed its end.
pub(super) fn send(socket: &Socket, tag: u8, number: u32, fd: Option<&Fd>) -> Result<bool> {
    match socket.send(&header(tag, number), fd.map(Fd::as_fd)) {
        Ok(_) => Ok(true),
        Err(cause) => match cause.kind() {
            // The peer still reads the lanes, so no frame may lead to memory that it has not been sent.
            io::ErrorKind::BrokenPipe if fd.is_some() && socket.has_stopped_writing() => Err(
                Error::system("pass shared memory to the peer", "a shortage has ended the link"),
            ),
            io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => Ok(false),
            // A socket that is full is readable, which is all that a bell is for.
            io::ErrorKind::WouldBlock if tag == tag::BELL => Ok(true),
            _ => Err(Error::system("pass shared memory to the peer", cause)),
        },
    }
}

/// Tells the peer why the link is closing, if it can be told.
pub(crate) fn refuse(socket: &Socket, error: &Error) {
    let number = wire::pack_fault(error.kind(), Outcome::NotStarted);
    let text = &error.message()[..error.message().floor_char_boundary(MAX_PACKET - HEADER)];
    _ = socket.send(&[&header(tag::REFUSAL, number), text.as_bytes()].concat(), None);
}

#[derive(Debug)]
pub(super) enum Incoming {
    Nothing,
    Closed,
    Packet { tag: u8, number: u32, fd: Option<Fd> },
    Refusal(Error, Option<Fd>),
}

/// Removes the packet that has been peeked at.
pub(super) fn skip(socket: &Socket) {
    socket.skip(&mut [0; HEADER]);
}

/// The next packet. One that is only peeked at stays in the socket until it is [skipped](skip).
pub(super) fn receive(socket: &Socket, peek: bool) -> Result<Incoming> {
    let mut bytes = [0; MAX_PACKET];
    let (len, fd) = match if peek { socket.peek(&mut bytes) } else { socket.receive(&mut bytes) } {
        Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return Ok(Incoming::Nothing),
        Err(cause) => return Err(Error::system("read a link's socket", cause)),
        Ok((0, _)) => return Ok(Incoming::Closed),
        Ok((_, Attachment::Lost)) => return Err(out_of_descriptors()),
        Ok((_, Attachment::Several)) => return Err(Corrupt("it sent several descriptors").into()),
        Ok((len, Attachment::Fd(fd))) => (len, Some(fd)),
        Ok((len, Attachment::None)) => (len, None),
    };
    let Some((&[tag, a, b, c, d], text)) = bytes[..len].split_first_chunk() else {
        return Err(Corrupt("a packet on its socket is too short").into());
    };
    let number = u32::from_ne_bytes([a, b, c, d]);
    Ok(match tag {
        tag::REFUSAL => Incoming::Refusal(
            Error::new(wire::unpack_fault(number).0, String::from_utf8_lossy(text)),
            fd,
        ),
        _ => Incoming::Packet { tag, number, fd },
    })
}

pub(crate) fn out_of_descriptors() -> Error {
    Error::system("receive a descriptor", "this process has too many open files (ulimit -n)")
}

#[cfg(test)]
mod tests {
    use ringbus_ipc::segment::Segment;

    use super::*;
    use crate::error::ErrorKind;
    use crate::protocol::PAGE;

    #[test]
    fn memory_that_cannot_be_sent_is_an_error_unless_the_peer_has_gone() {
        let (_, ring) = Segment::create(PAGE).unwrap();
        let pair = || <[Fd; 2]>::from(Socket::pair().unwrap()).map(Socket::from);
        let [stopped, _reader] = pair();
        stopped.stop_writing();
        assert_eq!(
            send(&stopped, tag::RING, 0, Some(&ring)).unwrap_err().kind(),
            ErrorKind::System
        );

        let [left, gone] = pair();
        drop(gone);
        assert!(!send(&left, tag::RING, 0, Some(&ring)).unwrap());
    }
}
