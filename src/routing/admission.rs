//! Keeps new links from taking a process's last descriptors.
//!
//! A link may hold messages by the time that its acceptor hears of it, so closing it would lose them.
//! An acceptor that is short of descriptors gives the link's socket back to the supervisor, and asks
//! for it again when it has some. The supervisor refuses further links to it meanwhile.

use std::sync::Arc;
use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::fork::Fd;

use super::Router;
use crate::error::Result;
use crate::identity::Peer;
use crate::link;
use crate::protocol::{LinkTerms, Role, ToSupervisor};
use crate::wire::Capabilities;

/// The descriptors that are left free, for receiving links and for making and receiving their memory.
const HEADROOM: usize = 4;
/// The same for an endpoint that is leaving, which must first serve what the held links carry.
const LEAVING_HEADROOM: usize = 1;
/// How often to look for free descriptors, since the program may close some of its own.
const RETRY_INTERVAL: u64 = 50_000_000;
/// How long to wait for a slow supervisor to take a socket, rather than use up the headroom.
const HAND_OVER_TIME: Duration = Duration::from_secs(1);
/// With more groups than this, a peer's description may not fit in a message to the supervisor.
const MAX_GROUPS: usize = 512;

#[derive(Debug)]
pub(crate) struct Admission {
    /// How many links have been given back, and how many had been when the supervisor last held none.
    returned: u64,
    settled: u64,
    pub retry_at: u64,
    leaving_since: Option<u64>,
}

impl Default for Admission {
    fn default() -> Self {
        Self { returned: 0, settled: 0, retry_at: NEVER, leaving_since: None }
    }
}

impl Admission {
    /// Whether the supervisor may hold a link for this endpoint.
    pub fn has_held_links(&self) -> bool {
        self.returned > self.settled
    }

    /// A descriptor has come free, or one of the held links has been accepted.
    pub fn retry_now(&mut self) {
        if self.has_held_links() {
            self.retry_at = 0;
        }
    }

    /// The supervisor held no link when it was asked, after `returned` had been given back.
    pub fn none_held(&mut self, returned: u64) {
        if returned == self.returned {
            self.forget_held();
        }
    }

    pub fn forget_held(&mut self) {
        (self.settled, self.retry_at) = (self.returned, NEVER);
    }

    /// Notes that the endpoint is leaving, and returns when it began to.
    pub fn leave(&mut self) -> u64 {
        *self.leaving_since.get_or_insert_with(clock::now)
    }

    fn headroom(&self) -> usize {
        if self.leaving_since.is_some() { LEAVING_HEADROOM } else { HEADROOM }
    }
}

impl Router {
    /// Returns a new link's socket if the link can be made now, and `None` if the supervisor is to
    /// hold it. After an error the link is closed.
    pub(super) fn admit(
        &mut self,
        mut socket: Fd,
        peer: &Peer,
        role: Role,
        terms: LinkTerms,
    ) -> Result<Option<Fd>> {
        // A client that nobody sends to needs no headroom.
        let needs_headroom = match role {
            Role::Opener => self.links.count_accepted() > 0,
            Role::Acceptor => {
                self.control.capabilities.contains(Capabilities::HELD_LINKS)
                    && peer.groups.len() <= MAX_GROUPS
            }
        };
        if !needs_headroom || self.links.poller().can_open(self.admission.headroom()) {
            self.admission.retry_now();
            return Ok(Some(socket));
        }
        // An older opener would not hear that its link is held, and its calls would wait for ever.
        let must_be_told =
            !peer.capabilities.contains(Capabilities::HELD_LINKS) && !socket.has_hung_up();
        if role == Role::Opener || must_be_told {
            return Err(link::out_of_descriptors());
        }
        if !self.admission.has_held_links() {
            tracing::warn!("new links must wait: this process has too many open files (ulimit -n)");
        }
        self.admission.returned += 1;
        self.admission.retry_at = clock::now() + RETRY_INTERVAL;
        // A suspect socket is shut down when it is dropped, which would end the link.
        socket.set_suspect(false);
        let message = ToSupervisor::HoldLink { opener: peer.clone(), terms };
        self.control.uplink.send(&message, Some(Arc::new(socket)));
        self.control.uplink.await_descriptors_sent(clock::after(HAND_OVER_TIME));
        Ok(None)
    }

    /// Asks for one of the held links, if there is room for it.
    pub(super) fn retry_held_link(&mut self, now: u64) {
        self.admission.retry_at = now + RETRY_INTERVAL;
        if self.links.poller().can_open(self.admission.headroom() + 1) {
            self.control.send(&ToSupervisor::WantLink { returned: self.admission.returned });
        }
    }
}
