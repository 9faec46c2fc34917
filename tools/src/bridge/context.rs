//! What the tasks of a running bridge share.

use std::sync::Arc;

use ringbus::Result;
use ringbus::tokio::Endpoint;
use tokio_util::sync::CancellationToken;

use super::connector::Current;
use super::options::Options;
use super::session::{self, Session};

pub struct Context {
    pub options: Options,
    pub endpoint: Endpoint,
    pub current: Current,
    /// The id of this bus, which all of its bridges share.
    pub origin: String,
    /// Cancelled when the bridge starts to drain: it accepts no new work, and finishes the rest.
    pub closing: CancellationToken,
}

impl Context {
    pub fn session(&self) -> Result<Arc<Session>> {
        self.current.borrow().clone().ok_or_else(session::not_connected)
    }

    /// Waits for a session. Returns `None` once the bridge is closing.
    pub async fn next_session(&self) -> Option<Arc<Session>> {
        let mut current = self.current.clone();
        let open = current.wait_for(|now| now.as_ref().is_some_and(|it| !it.lost.is_cancelled()));
        self.closing.run_until_cancelled(open).await?.ok()?.clone()
    }
}
