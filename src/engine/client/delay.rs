//! Has a one-way request wait out a shortage. Its sender was told that it was sent, so giving up loses it.

use ringbus_ipc::clock;

use crate::error::{Error, ErrorKind};
use crate::routing::AWAIT_SUCCESSOR;

/// Nothing announces the end of a shortage, so the request is tried again this often.
const RETRY_INTERVAL: u64 = 50_000_000;

/// The wait of the request at the front of a backlog.
#[derive(Debug, Default)]
pub(super) struct Delay {
    retry_at: Option<u64>,
    /// Why the last try failed.
    cause: Option<Error>,
    /// When it first found no supervisor.
    absent_since: Option<u64>,
}

impl Delay {
    pub fn begin(&mut self) {
        self.retry_at = Some(clock::now() + RETRY_INTERVAL);
    }

    /// Whether it is too early for the next try. If so, brings `recheck_at` forward to that.
    pub fn is_pending(&mut self, recheck_at: &mut u64) -> bool {
        match self.retry_at.filter(|&at| clock::now() < at) {
            Some(at) => *recheck_at = at.min(*recheck_at),
            None => (self.retry_at, self.cause) = (None, None),
        }
        self.retry_at.is_some()
    }

    pub fn cause(&self) -> Option<&Error> {
        self.cause.as_ref()
    }

    /// Begins a delay, if `error` may pass. A link that was never accepted may have ended with the
    /// supervisor that held it, so a request that `was_refused` also waits for the next supervisor.
    pub fn waits_out(&mut self, error: &Error, was_refused: bool, recheck_at: &mut u64) -> bool {
        let may_pass = match error.kind() {
            ErrorKind::System => true,
            ErrorKind::NoSupervisor if was_refused => {
                clock::now() < *self.absent_since.get_or_insert_with(clock::now) + AWAIT_SUCCESSOR
            }
            _ => false,
        };
        if may_pass {
            let retry_at = clock::now() + RETRY_INTERVAL;
            (self.retry_at, self.cause) = (Some(retry_at), Some(error.clone()));
            *recheck_at = retry_at.min(*recheck_at);
        }
        may_pass
    }
}

/// Whether a shortage may be what ended a link. An acceptor of the first release closes one that it has
/// no descriptor for, which looks like its death.
pub(super) fn may_be_shortage(cause: &Error) -> bool {
    matches!(cause.kind(), ErrorKind::System | ErrorKind::PeerDied)
}
