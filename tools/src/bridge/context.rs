//! What the tasks of a running bridge share.

use std::sync::Arc;

use ringbus::Result;
use ringbus::tokio::Endpoint;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::connector::Link;
use super::options::Options;
use super::session::{self, Session};

pub struct Context {
    pub options: Options,
    pub endpoint: Endpoint,
    pub link: watch::Receiver<Link>,
    /// The id of this bus, which all of its bridges share.
    pub origin: String,
    /// Cancelled when the bridge starts to drain: it accepts no new work, and finishes the rest.
    pub closing: CancellationToken,
}

impl Context {
    /// The session for new work.
    pub fn session(&self) -> Result<Arc<Session>> {
        let session = self.link.borrow().session.clone();
        session.filter(|it| !it.connection.lost.is_cancelled()).ok_or_else(session::not_connected)
    }

    /// Waits until there is a session.
    pub async fn next_session(&self) -> Arc<Session> {
        let mut link = self.link.clone();
        loop {
            if let Ok(session) = self.session() {
                return session;
            }
            if link.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }
}
