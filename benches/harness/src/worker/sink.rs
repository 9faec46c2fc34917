//! The receiving end of one-way messages, which checks them and reports each round's.

use ringbus_ipc::clock;

use crate::body::{Bodies, KINDS, LAST, SMALL};
use crate::control::{Channel, Measurement, Response};

/// Reads, checks and counts one-way messages. A round lasts until its last one has come here, so
/// messages that are only buffered do not count towards the rate.
#[derive(Debug)]
pub struct Sink {
    channel: Channel,
    bodies: Bodies,
    expected: usize,
    measured: Measurement,
}

impl Sink {
    pub(super) fn new(channel: Channel) -> Self {
        Self { channel, bodies: Bodies::new(SMALL), expected: 0, measured: Measurement::default() }
    }

    /// Takes one message.
    #[inline]
    pub fn take(&mut self, body: &[u8]) {
        let Some(number) = self.bodies.identify(body) else { return self.end_round(body) };
        self.measured.count += 1;
        self.measured.gaps += u64::from(number != self.expected);
        self.expected = if number + 1 == KINDS { 0 } else { number + 1 };
    }

    #[cold]
    fn end_round(&mut self, body: &[u8]) {
        let response = if body == LAST {
            Response::Done(Measurement {
                ended: clock::now(),
                ..std::mem::take(&mut self.measured)
            })
        } else {
            Response::Failed("a message arrived damaged".into())
        };
        // If the runner has gone, the kernel is about to end this process.
        _ = self.channel.send(&response);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    fn response_to(messages: impl IntoIterator<Item = [u8; SMALL]>) -> Response {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let mut sink = Sink::new(Channel::new(theirs));
        messages.into_iter().chain([LAST]).for_each(|body| sink.take(&body));
        Channel::new(ours).receive().unwrap().unwrap()
    }

    fn two_laps() -> Vec<[u8; SMALL]> {
        Bodies::new(SMALL).small().repeat(2)
    }

    #[test]
    fn a_missing_message_is_a_gap() {
        let mut messages = two_laps();
        assert!(matches!(
            response_to(messages.clone()),
            Response::Done(Measurement { gaps: 0, .. })
        ));
        messages.remove(5);
        let Response::Done(measured) = response_to(messages) else { panic!("the round failed") };
        assert_eq!((measured.count, measured.gaps), (2 * KINDS as u64 - 1, 1));
    }

    #[test]
    fn a_damaged_message_fails_the_round() {
        let mut messages = two_laps();
        messages[5][9] ^= 1;
        assert!(matches!(response_to(messages), Response::Failed(_)));
    }
}
