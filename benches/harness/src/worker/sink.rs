//! The receiving end of one-way messages, which checks them and reports each round's.

use ringbus_ipc::clock;

use crate::body::{Bodies, KINDS, LAST, SMALL};
use crate::orders::{Answer, Line, Tally};

/// Reads, checks and counts one-way messages. A round lasts until its last one has come here, so
/// a deep buffer does not pass for speed.
#[derive(Debug)]
pub struct Sink {
    line: Line,
    bodies: Bodies,
    expected: usize,
    tally: Tally,
}

impl Sink {
    pub(super) fn new(line: Line) -> Self {
        Self { line, bodies: Bodies::new(SMALL), expected: 0, tally: Tally::default() }
    }

    /// Takes one message.
    #[inline]
    pub fn take(&mut self, body: &[u8]) {
        let Some(number) = self.bodies.identify(body) else { return self.end_round(body) };
        self.tally.count += 1;
        self.tally.gaps += u64::from(number != self.expected);
        self.expected = if number + 1 == KINDS { 0 } else { number + 1 };
    }

    #[cold]
    fn end_round(&mut self, body: &[u8]) {
        let answer = if body == LAST {
            Answer::Done(Tally { ended: clock::now(), ..std::mem::take(&mut self.tally) })
        } else {
            Answer::Failed("a message arrived damaged".into())
        };
        // If the conductor has gone, the kernel is about to end this process.
        _ = self.line.send(&answer);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    fn answer_to(messages: impl IntoIterator<Item = [u8; SMALL]>) -> Answer {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let mut sink = Sink::new(Line::new(theirs));
        messages.into_iter().chain([LAST]).for_each(|body| sink.take(&body));
        Line::new(ours).receive().unwrap().unwrap()
    }

    fn two_laps() -> Vec<[u8; SMALL]> {
        Bodies::new(SMALL).small().repeat(2)
    }

    #[test]
    fn a_missing_message_is_a_gap() {
        let mut messages = two_laps();
        assert!(matches!(answer_to(messages.clone()), Answer::Done(Tally { gaps: 0, .. })));
        messages.remove(5);
        let Answer::Done(tally) = answer_to(messages) else { panic!("the round failed") };
        assert_eq!((tally.count, tally.gaps), (2 * KINDS as u64 - 1, 1));
    }

    #[test]
    fn a_damaged_message_fails_the_round() {
        let mut messages = two_laps();
        messages[5][9] ^= 1;
        assert!(matches!(answer_to(messages), Answer::Failed(_)));
    }
}
