//! The user's own descriptors, which are reported by the same wait that serves requests.
//!
//! Each is reported to the poller once and then left out until the next turn, so that a wait for
//! something else does not spin on it.

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;

use foldhash::HashMap;
use ringbus_ipc::poll::{Interest, Poller};

use super::key;
use crate::error::{Error, Result};

#[derive(Debug)]
pub(super) struct Watched {
    poller: Arc<Poller>,
    interests: HashMap<RawFd, Interest>,
    /// Those that have been ready since the turn began.
    ready: Vec<RawFd>,
}

impl Watched {
    pub fn new(poller: Arc<Poller>) -> Self {
        Self { poller, interests: HashMap::default(), ready: Vec::new() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.interests.is_empty()
    }

    #[inline]
    pub fn any_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn ready(&self) -> Vec<RawFd> {
        self.ready.clone()
    }

    pub fn add(&mut self, fd: BorrowedFd<'_>, read: bool, write: bool) -> Result<()> {
        let (number, interest) = (fd.as_raw_fd(), Interest { read, write, once: true });
        let key = key::WATCHED + number as u64;
        // A number that is known may be a new descriptor, if the old one was closed while watched.
        let known = self.interests.contains_key(&number)
            && self.poller.modify(number, key, interest).is_ok();
        if !known {
            (self.poller.add(fd, key, interest)).map_err(|cause| {
                Error::invalid(format!("descriptor {number} cannot be watched: {cause}"))
            })?;
        }
        self.interests.insert(number, interest);
        self.ready.retain(|&ready| ready != number);
        Ok(())
    }

    pub fn remove(&mut self, fd: BorrowedFd<'_>) -> Result<()> {
        let number = fd.as_raw_fd();
        if self.interests.remove(&number).is_none() {
            return Err(Error::invalid(format!("descriptor {number} is not being watched")));
        }
        self.poller.remove(fd);
        self.ready.retain(|&ready| ready != number);
        Ok(())
    }

    pub fn reported(&mut self, key: u64) {
        let number = (key - key::WATCHED) as RawFd;
        if self.interests.contains_key(&number) {
            self.ready.push(number);
        }
    }

    /// Forgets what was ready, which the user may since have dealt with, and watches it again.
    pub fn rearm(&mut self) {
        for number in self.ready.drain(..) {
            let rearmed = |&interest: &Interest| {
                self.poller.modify(number, key::WATCHED + number as u64, interest).is_ok()
            };
            if !self.interests.get(&number).is_some_and(rearmed) {
                self.interests.remove(&number);
            }
        }
    }
}
