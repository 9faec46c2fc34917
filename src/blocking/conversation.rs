//! The caller's end of a conversation, and of a stream, which is one in which it says nothing.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use super::driver::Serve;
use super::timeout::Timeout;
use super::{Endpoint, EndpointRef};
use crate::engine::{Engine, Pattern};
use crate::error::{Error, Result};
use crate::hint::out_of_line;
use crate::message::Message;
use crate::received::{Call, Piece, Reply};
use crate::stall::{Attempt, certain, optional};

/// A session with one instance of a service, with ordered messages both ways.
///
/// Each side ends cleanly in its own time: this one with [`end`](Self::end), and the service with
/// its reply. Dropping it before that aborts it, which the service sees as a cancellation.
///
/// ```
/// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
/// let basket = client.converse("basket", "")?;
/// basket.send("bread")?;
/// println!("{:?}", basket.receive()?);
/// println!("the total is {:?}", basket.finish()?.body());
/// # Ok(()) }
/// ```
///
/// # Errors
/// Those of [`Endpoint::call`], after the messages that came before them. Sending after the service
/// has replied gives [`Cancelled`](crate::ErrorKind::Cancelled).
#[derive(Debug)]
#[must_use = "dropping a conversation aborts it"]
pub struct Conversation<'e> {
    endpoint: EndpointRef<'e>,
    call: Call,
    /// False once another handle has taken the call over.
    owns_call: bool,
}

impl<'e> Conversation<'e> {
    pub(super) fn new(endpoint: EndpointRef<'e>, call: Call) -> Self {
        Self { endpoint, call, owns_call: true }
    }

    /// Opens a conversation in no transaction, unless the program's own loop should end.
    pub(crate) fn open_unless_leaving(
        endpoint: &EndpointRef<'e>,
        service: &str,
        request: &Message<'_>,
        timeout: Duration,
    ) -> Result<Self> {
        let begun = unless_leaving(endpoint, timeout, |it| {
            it.begin(service, request, Pattern::Conversation)
        });
        let call =
            begun.map_err(|stall| stall.into_error(format_args!("call {service:?}"), true))?;
        Ok(Self::new(endpoint.clone(), call))
    }

    /// The same conversation with a share in its endpoint, so that the two can be stored together.
    ///
    /// ```no_run
    /// let endpoint = std::rc::Rc::new(ringbus::connect()?);
    /// let session: ringbus::Conversation<'static> =
    ///     endpoint.converse("basket", "")?.into_owned(&endpoint)?;
    /// drop(endpoint);
    /// session.send("bread")?;
    /// # Ok::<(), ringbus::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if it was opened on another endpoint. It is then aborted.
    pub fn into_owned(mut self, endpoint: &Rc<Endpoint>) -> Result<Conversation<'static>> {
        let shared = self.endpoint.share(endpoint)?;
        self.owns_call = false;
        Ok(Conversation::new(shared, self.call))
    }

    /// Sends a message, waiting for room, and at first for the service to start.
    pub fn send<'m>(&self, message: impl Into<Message<'m>>) -> Result<()> {
        self.send_within(Some(&message.into().bare()), Timeout::NONE)
    }

    /// As [`send`](Self::send), without waiting.
    pub fn try_send<'m>(&self, message: impl Into<Message<'m>>) -> Result<()> {
        self.send_within(Some(&message.into().bare()), Timeout::TRY)
    }

    /// As [`send`](Self::send), waiting no longer than `timeout`.
    pub fn send_timeout<'m>(
        &self,
        message: impl Into<Message<'m>>,
        timeout: Duration,
    ) -> Result<()> {
        self.send_within(Some(&message.into().bare()), Timeout::after(timeout))
    }

    /// Tells the service that this side has no more to say. It can still receive.
    pub fn end(&self) -> Result<()> {
        self.send_within(None, Timeout::NONE)
    }

    fn send_within(&self, message: Option<&Message<'_>>, timeout: Timeout) -> Result<()> {
        let sent = self.endpoint.block(
            timeout,
            #[inline(always)]
            |it| it.send_piece(self.call, message),
        );
        sent.map_err(|stall| {
            self.endpoint.await_room(&stall, |engine| engine.await_room_in(self.call));
            stall.into_error("send in the conversation", timeout.waits()).during_call()
        })
    }

    /// Waits for the service's next message.
    pub fn receive(&self) -> Result<Piece> {
        certain(self.receive_within(Timeout::NONE))
    }

    /// As [`receive`](Self::receive), without waiting.
    pub fn try_receive(&self) -> Result<Option<Piece>> {
        self.receive_within(Timeout::TRY)
    }

    /// As [`receive`](Self::receive), for a time.
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Option<Piece>> {
        self.receive_within(Timeout::after(timeout))
    }

    fn receive_within(&self, timeout: Timeout) -> Result<Option<Piece>> {
        let hot = self.endpoint.watch_briefly(
            timeout,
            #[inline(always)]
            |engine, duties| engine.watch_for_answer(self.call, duties),
        );
        match hot {
            Some(piece) => Ok(Some(piece)),
            None => {
                out_of_line(move || self.read(timeout, |it| it.receive_piece(self.call, false)))
            }
        }
    }

    fn read<T>(
        &self,
        timeout: Timeout,
        read: impl FnMut(&mut Engine) -> Attempt<T>,
    ) -> Result<Option<T>> {
        optional(self.endpoint.block(timeout, read)).map_err(Error::during_call)
    }

    /// As [`receive_timeout`](Self::receive_timeout), and fails once the endpoint's loop should end.
    pub(crate) fn receive_unless_leaving(&self, timeout: Duration) -> Result<Option<Piece>> {
        optional(unless_leaving(&self.endpoint, timeout, |it| it.receive_piece(self.call, false)))
    }

    /// Ends this side, skips the messages that have not been received, and returns the reply.
    pub fn finish(self) -> Result<Reply> {
        self.end()?;
        self.skip_to_reply()
    }

    fn skip_to_reply(&self) -> Result<Reply> {
        while self.receive()? != Piece::End {}
        self.endpoint.wait(self.call)
    }
}

impl Drop for Conversation<'_> {
    fn drop(&mut self) {
        if self.owns_call {
            // This fails only if the call has been collected.
            _ = self.endpoint.cancel(self.call);
        }
    }
}

/// A wait that ends with `Stopping` once the program's own loop should end.
fn unless_leaving<T>(
    endpoint: &Endpoint,
    timeout: Duration,
    mut attempt: impl FnMut(&mut Engine) -> Attempt<T>,
) -> Attempt<T> {
    let scope = endpoint.enter()?;
    scope.block(&mut Timeout::after(timeout), Serve::IfAllowed, |engine| {
        if scope.must_leave(engine) { Err(Error::stopping().into()) } else { attempt(engine) }
    })
}

/// A reply that is read piece by piece, or through [`io::Read`]. A reply that was not streamed is
/// one piece. Dropping it before its end cancels the call.
///
/// ```
/// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
/// let mut report = client.stream("report", "2031")?;
/// while let ringbus::Piece::Data(piece) = report.receive()? {
///     println!("{} bytes", piece.len());
/// }
/// # Ok(()) }
/// ```
///
/// # Errors
/// Those of [`Endpoint::call`], after the data that came before them.
#[derive(Debug)]
#[must_use = "dropping a stream cancels its call"]
pub struct Stream<'e> {
    call: Conversation<'e>,
}

impl<'e> Stream<'e> {
    pub(super) fn new(call: Conversation<'e>) -> Self {
        Self { call }
    }

    /// The same stream with a share in its endpoint, as [`Conversation::into_owned`] gives.
    pub fn into_owned(self, endpoint: &Rc<Endpoint>) -> Result<Stream<'static>> {
        self.call.into_owned(endpoint).map(Stream::new)
    }

    /// Waits for the next piece, or gives what a `read` has left of one.
    pub fn receive(&mut self) -> Result<Piece> {
        certain(self.receive_within(Timeout::NONE))
    }

    /// As [`receive`](Self::receive), without waiting.
    pub fn try_receive(&mut self) -> Result<Option<Piece>> {
        self.receive_within(Timeout::TRY)
    }

    /// As [`receive`](Self::receive), for a time.
    pub fn receive_timeout(&mut self, timeout: Duration) -> Result<Option<Piece>> {
        self.receive_within(Timeout::after(timeout))
    }

    fn receive_within(&mut self, timeout: Timeout) -> Result<Option<Piece>> {
        self.call.read(timeout, |engine| engine.receive_piece(self.call.call, true))
    }

    /// Skips what has not been read, and returns the reply that ended the stream, for its code and
    /// its reason. Its body is the last piece.
    pub fn finish(self) -> Result<Reply> {
        self.call.skip_to_reply()
    }
}

impl io::Read for Stream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(certain(self.call.read(Timeout::NONE, |it| it.read_stream(self.call.call, buffer)))?)
    }
}
