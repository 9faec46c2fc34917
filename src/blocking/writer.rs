//! The writing end of a streamed reply.

use std::io;
use std::time::Duration;

use super::timeout::Timeout;
use crate::error::Result;
use crate::message::Message;
use crate::wire::kind;

pub(crate) const CAPACITY: usize = 256 << 10;
const TIMEOUT: Duration = Duration::from_secs(60);

/// A call that can be answered in pieces.
pub(super) trait Sink {
    /// The piece must be [bare](Message::bare).
    fn send_piece(&self, piece: &Message<'_>, timeout: Timeout) -> Result<()>;
    fn answer(&self, kind: u8, answer: Message<'_>) -> Result<()>;
}

/// Writes a streamed reply, for a [`Request`](crate::Request) or a [`Token`](crate::Token).
///
/// Writes collect in a buffer. A [flush](io::Write::flush) sends that at once and for good, and so
/// does a write that finds it full. The stream must be [finished](Self::finish): if the writer is
/// just dropped, its reader gets an error after the data, and never a clean end.
///
/// ```
/// # fn example(request: &ringbus::Request<'_>) -> ringbus::Result<()> {
/// use std::io::Write;
///
/// let mut report = request.stream();
/// writeln!(report, "heading")?;
/// report.flush()?;
/// writeln!(report, "conclusion")?;
/// report.finish()?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a stream that is not finished fails its call"]
pub struct StreamWriter<S> {
    sink: S,
    buffer: Vec<u8>,
    capacity: usize,
    max_message: usize,
    timeout: Duration,
}

#[expect(
    private_bounds,
    reason = "only a request and a token are sinks, and users name neither bound"
)]
impl<S: Sink> StreamWriter<S> {
    pub(super) fn new(sink: S, max_message: usize) -> Self {
        Self {
            sink,
            buffer: Vec::new(),
            capacity: CAPACITY.min(max_message),
            max_message,
            timeout: TIMEOUT,
        }
    }

    /// Sets how much can be unflushed: 256 KiB by default, and at most the largest body.
    pub fn capacity(mut self, bytes: usize) -> Self {
        self.capacity = bytes.clamp(1, self.max_message);
        self
    }

    /// Sets how long a flush waits for a reader that has stopped: 60 seconds by default.
    /// It then gives [`TimedOut`](crate::ErrorKind::TimedOut), and the data stays unflushed.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Discards what has not been flushed, and returns how many bytes that was.
    pub fn purge(&mut self) -> usize {
        self.buffer.drain(..).len()
    }

    /// Sends what is left, and ends the stream cleanly. Errors are as for a reply.
    pub fn finish(self) -> Result<()> {
        self.sink.answer(kind::REPLY, Message::new(&self.buffer))
    }

    /// Discards what has not been flushed, and ends the stream with a failure.
    pub fn fail<'m>(self, failure: impl Into<Message<'m>>) -> Result<()> {
        self.sink.answer(kind::FAILURE, failure.into())
    }
}

impl<S: Sink> io::Write for StreamWriter<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() >= self.capacity {
            self.flush()?;
        }
        let count = bytes.len().min(self.capacity - self.buffer.len());
        self.buffer.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.buffer.is_empty() {
            self.sink.send_piece(&Message::new(&self.buffer), Timeout::after(self.timeout))?;
            self.buffer.clear();
        }
        Ok(())
    }
}
