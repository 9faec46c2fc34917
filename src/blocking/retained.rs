//! An endpoint as a client of the service that keeps retained events.

use super::driver::{Scope, Serve};
use super::timeout::Timeout;
use super::{Conversation, Endpoint, EndpointRef};
use crate::engine::{Engine, Pattern};
use crate::error::Result;
use crate::message::{Message, NoticeKind};
use crate::notices::Notices;
use crate::received::Piece;
use crate::retained::wire::SERVICE;
use crate::retained::{self, Decoder, Query, Snapshot};
use crate::stall::Attempt;

impl Endpoint {
    /// Forgets the [retained](crate::Subscribe::retained) values of an event, or of every event
    /// that a pattern matches and that this user may post. That includes whatever was posted before
    /// this was called. Returns how many names had a value. Subscribers are not told.
    ///
    /// # Errors
    /// [`NoService`](crate::ErrorKind::NoService) if the bus retains no events,
    /// [`Denied`](crate::ErrorKind::Denied) for a full name that this user may not post, and
    /// [`TimedOut`](crate::ErrorKind::TimedOut) after the [answer timeout](crate::Builder::answer_timeout).
    pub fn clear_retained(&self, pattern: &str) -> Result<u64> {
        let request = retained::clear_request(pattern)?;
        retained::cleared(self.call_timeout(
            SERVICE,
            request.outside_transaction(),
            self.driver.answer_timeout,
        ))
    }

    /// For the service of retained events. Takes every event that was posted before now, without
    /// waiting. [`receive_many`](Self::receive_many) gives only those that have been read already.
    /// The flag is true if a shortage of descriptors or memory may be keeping some back.
    #[doc(hidden)]
    pub fn receive_all_posted(&self) -> Result<(Notices, bool)> {
        self.with(|engine| engine.receive_all_sent(NoticeKind::Event.into()))
    }
}

impl Scope<'_> {
    /// Puts the retained values in front of the live events of the new subscription `flow`. No
    /// handler runs meanwhile, since one could take a live event first.
    pub fn load_retained(&self, flow: u32, query: &Query) -> Result<()> {
        let mut tries = 0;
        let snapshot = loop {
            tries += 1;
            match self.read_snapshot(query.decoder(flow), &query.request) {
                Err(error) if retained::should_retry(&error, tries) => {}
                read => break read.map_err(retained::snapshot_failed)?,
            }
        };
        self.engine().put_retained(flow, snapshot);
        Ok(())
    }

    fn read_snapshot(&self, mut decoder: Decoder<'_>, request: &Message<'_>) -> Result<Snapshot> {
        let call = self.await_service(|engine| engine.begin(SERVICE, request, Pattern::Stream))?;
        let _ends_call = Conversation::new(EndpointRef::Borrowed(self.endpoint), call);
        while let Piece::Data(piece) = self.await_service(|it| it.receive_piece(call, false))? {
            decoder.add(&piece)?;
        }
        decoder.finish()
    }

    fn await_service<T>(&self, attempt: impl FnMut(&mut Engine) -> Attempt<T>) -> Result<T> {
        let mut timeout = Timeout::after(self.endpoint.driver.answer_timeout);
        let answer = self.block(&mut timeout, Serve::Never, attempt);
        answer.map_err(|stall| stall.into_error(retained::READING, true))
    }
}
