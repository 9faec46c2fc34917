//! The links and the shared memory that each endpoint and each user has.

use std::collections::{HashMap, HashSet};

use crate::error::{Error, Result};
use crate::identity::ClientId;
use crate::policy::Limits;

#[derive(Debug, Default)]
struct Usage {
    opened: HashSet<ClientId>,
    /// A link counts here until its acceptor has read all of it, even if its opener has gone.
    accepted: usize,
    memory: u64,
}

#[derive(Debug, Default)]
struct User {
    endpoints: HashMap<ClientId, Usage>,
    links: usize,
    memory: u64,
}

#[derive(Debug, Default)]
pub(super) struct Quotas {
    users: HashMap<u32, User>,
}

impl Quotas {
    fn usage(&self, client: ClientId) -> Option<&Usage> {
        self.users.get(&client.uid)?.endpoints.get(&client)
    }

    fn update(&mut self, client: ClientId, change: impl FnOnce(&mut Usage)) {
        let Some(user) = self.users.get_mut(&client.uid) else { return };
        let Some(usage) = user.endpoints.get_mut(&client) else { return };
        user.links -= usage.opened.len();
        user.memory -= usage.memory;
        change(usage);
        user.links += usage.opened.len();
        user.memory += usage.memory;
    }

    pub fn join(&mut self, client: ClientId, accepted: usize) {
        let usage = Usage { accepted, ..Usage::default() };
        self.users.entry(client.uid).or_default().endpoints.insert(client, usage);
    }

    pub fn leave(&mut self, client: ClientId) {
        self.update(client, |usage| *usage = Usage::default());
        if let Some(user) = self.users.get_mut(&client.uid) {
            user.endpoints.remove(&client);
            if user.endpoints.is_empty() {
                self.users.remove(&client.uid);
            }
        }
    }

    pub fn opened_by(&self, client: ClientId) -> usize {
        self.usage(client).map_or(0, |usage| usage.opened.len())
    }

    pub fn is_linked(&self, opener: ClientId, acceptor: ClientId) -> bool {
        self.usage(opener).is_some_and(|usage| usage.opened.contains(&acceptor))
    }

    /// Counts a new link, if the limits allow it.
    pub fn link(&mut self, opener: ClientId, acceptor: ClientId, limits: &Limits) -> Result<()> {
        let opened = self.users.get(&opener.uid).map_or(0, |user| user.links);
        if let Some(most) = limits.links_per_user.filter(|&most| opened >= most) {
            let what = format_args!("user {} cannot open another link", opener.uid);
            return Err(Error::limit(what, "links_per_user", most));
        }
        let most = limits.links_per_endpoint;
        if self.usage(acceptor).is_some_and(|usage| usage.accepted >= most) {
            let what = format_args!("endpoint {acceptor} cannot accept another link");
            return Err(Error::limit(what, "links_per_endpoint", most));
        }
        self.opened(opener, acceptor);
        self.update(acceptor, |usage| usage.accepted += 1);
        Ok(())
    }

    pub fn opened(&mut self, opener: ClientId, acceptor: ClientId) {
        self.update(opener, |usage| _ = usage.opened.insert(acceptor));
    }

    pub fn closed(&mut self, opener: ClientId, acceptor: ClientId) {
        self.update(opener, |usage| _ = usage.opened.remove(&acceptor));
    }

    pub fn released(&mut self, acceptor: ClientId) {
        self.update(acceptor, |usage| usage.accepted = usage.accepted.saturating_sub(1));
    }

    pub fn set_memory(&mut self, client: ClientId, bytes: u64) {
        // Capped so that no sum of claims can overflow.
        self.update(client, |usage| usage.memory = bytes.min(1 << 40));
    }

    /// How much memory each endpoint of `uid` may have: the quota, less what the others have.
    pub fn allowances(
        &self,
        uid: u32,
        quota: Option<usize>,
    ) -> impl Iterator<Item = (ClientId, u64)> {
        self.users.get(&uid).into_iter().flat_map(move |user| {
            user.endpoints.iter().map(move |(&client, usage)| {
                let others = user.memory - usage.memory;
                (client, quota.map_or(u64::MAX, |quota| (quota as u64).saturating_sub(others)))
            })
        })
    }

    pub fn uids(&self) -> Vec<u32> {
        self.users.keys().copied().collect()
    }
}
