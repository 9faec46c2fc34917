//! What all the parts of a running bridge share.

use std::sync::Arc;

use ringbus::Result;
use ringbus::tokio::Endpoint;
use tokio_util::sync::CancellationToken;

use super::dialler::Current;
use super::options::Options;
use super::session::{self, Session};

pub struct Context {
    pub options: Options,
    pub endpoint: Endpoint,
    pub current: Current,
    /// Tells this bus from all others. Every bridge of one bus has the same.
    pub origin: String,
    /// The bridge is to take nothing new, and finish what it has.
    pub closing: CancellationToken,
}

impl Context {
    pub fn session(&self) -> Result<Arc<Session>> {
        self.current.borrow().clone().ok_or_else(session::unreachable)
    }

    /// Waits for a session. Gives nothing once the bridge is closing.
    pub async fn next_session(&self) -> Option<Arc<Session>> {
        let mut current = self.current.clone();
        let open = current.wait_for(|now| now.as_ref().is_some_and(|it| !it.lost.is_cancelled()));
        self.closing.run_until_cancelled(open).await?.ok()?.clone()
    }
}
