//! An asynchronous endpoint as a client of the service that keeps retained events.

use ringbus_ipc::clock;

use super::Endpoint;
use super::timeout::within;
use crate::error::Result;
use crate::message::Message;
use crate::received::Piece;
use crate::retained::wire::SERVICE;
use crate::retained::{self, Decoder, Query, Snapshot};
use crate::stall::Stall;

impl Endpoint {
    /// Forgets retained values, as the [blocking one](crate::Endpoint::clear_retained) does.
    /// If it is dropped, they may have been cleared or not.
    pub async fn clear_retained(&self, pattern: &str) -> Result<u64> {
        let request = retained::clear_request(pattern)?;
        retained::cleared(
            self.call_timeout(SERVICE, request.outside_transaction(), self.shared.answer_timeout)
                .await,
        )
    }

    /// Puts the retained values in front of the live events of the new subscription `flow`.
    pub(super) async fn load_retained(&self, flow: u32, query: &Query) -> Result<()> {
        let mut tries = 0;
        let snapshot = loop {
            tries += 1;
            match self.read_snapshot(query.decoder(flow), query.request.borrowed()).await {
                Err(error) if retained::should_retry(&error, tries) => {}
                read => break read.map_err(retained::snapshot_failed)?,
            }
        };
        self.shared.lock()?.engine.put_retained(flow, snapshot);
        Ok(())
    }

    async fn read_snapshot(
        &self,
        mut decoder: Decoder<'_>,
        request: Message<'_>,
    ) -> Result<Snapshot> {
        let mut stream =
            self.await_service(self.stream(SERVICE, request.outside_transaction())).await?;
        while let Piece::Data(piece) = self.await_service(stream.receive_before_reply()).await? {
            decoder.add(&piece)?;
        }
        decoder.finish()
    }

    async fn await_service<T>(&self, step: impl Future<Output = Result<T>>) -> Result<T> {
        let answer = within(clock::after(self.shared.answer_timeout), step).await;
        answer.unwrap_or_else(|| Err(Stall::Pending.into_error(retained::READING, true)))
    }
}
