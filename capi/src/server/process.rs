//! Whether this process is a server, and how a call reaches that server.

use std::rc::Rc;
use std::sync::OnceLock;

use ringbus::Stopper;
use ringbus_ipc::fork::Generation;

use crate::abi::TPEPROTO;
use crate::error::{Result, fault, require};
use crate::session::serving::Server;
use crate::session::{self, Session};

static RUNNING: OnceLock<(Stopper, Generation)> = OnceLock::new();

pub fn become_server(stopper: Stopper) {
    _ = RUNNING.set((stopper, Generation::current()));
}

pub fn is_server() -> bool {
    RUNNING.get().is_some_and(|(_, generation)| !generation.has_forked())
}

pub fn require_server() -> Result<()> {
    require(is_server(), TPEPROTO, "this call is for servers only")
}

pub fn with<T>(act: impl FnOnce(&Rc<Session>, &Server) -> Result<T>) -> Result<T> {
    let session = session::current();
    let found = session.as_ref().and_then(|session| Some((session, session.server.as_ref()?)));
    let (session, server) =
        found.ok_or_else(|| fault(TPEPROTO, "this call is for a server's main thread"))?;
    act(session, server)
}

/// Has the server leave once the service that is running has ended. Safe in a signal handler.
#[unsafe(no_mangle)]
pub extern "C" fn rb_server_stop() {
    if let Some((stopper, _)) = RUNNING.get() {
        stopper.stop();
    }
}
