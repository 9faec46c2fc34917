//! Keeps new links from taking a process's last descriptors.
//!
//! A link may hold messages by the time that its acceptor hears of it, so closing it would lose them.
//! An acceptor that is short of descriptors gives the link's socket back to the supervisor, and asks
//! for it again when it has some. The supervisor refuses further links to it meanwhile.

use std::os::fd::AsFd;
use std::sync::Arc;

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::fork::Fd;

use super::Router;
use crate::identity::Peer;
use crate::protocol::{LinkTerms, ToSupervisor};
use crate::wire::Capabilities;

/// The descriptors that are left free, for receiving links and for making and receiving their memory.
const HEADROOM: usize = 4;
/// How often to look for free descriptors, since the program may close some of its own.
const RETRY_INTERVAL: u64 = 50_000_000;
/// With more groups than this, a peer's description may not fit in a message to the supervisor.
const MAX_GROUPS: usize = 512;

#[derive(Debug)]
pub(crate) struct Admission {
    /// How many links have been given back since the supervisor last held none.
    returned: u64,
    pub retry_at: u64,
}

impl Default for Admission {
    fn default() -> Self {
        Self { returned: 0, retry_at: NEVER }
    }
}

impl Admission {
    /// Whether the supervisor may hold a link for this endpoint.
    pub fn has_held_links(&self) -> bool {
        self.returned > 0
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
            *self = Self::default();
        }
    }
}

fn has_headroom(any: impl AsFd, wanted: usize) -> bool {
    let copies: Vec<_> = (0..wanted).map_while(|_| any.as_fd().try_clone_to_owned().ok()).collect();
    copies.len() == wanted
}

impl Router {
    /// Gives the socket of a link that leads here, unless it has gone back to the supervisor.
    pub(super) fn admit(&mut self, mut socket: Fd, peer: &Peer, terms: LinkTerms) -> Option<Fd> {
        let can_return = self.control.capabilities.contains(Capabilities::HELD_LINKS)
            && peer.groups.len() <= MAX_GROUPS;
        if !can_return || has_headroom(self.links.poller().as_ref(), HEADROOM) {
            self.admission.retry_now();
            return Some(socket);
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
        None
    }

    /// Asks for one of the held links, if there is room for it.
    pub(super) fn retry_held_link(&mut self, now: u64) {
        self.admission.retry_at = now + RETRY_INTERVAL;
        if has_headroom(self.links.poller().as_ref(), HEADROOM + 1) {
            self.control.send(&ToSupervisor::WantLink { returned: self.admission.returned });
        }
    }
}
