//! Who has resolved which address, and so must hear when it leads somewhere else.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::registry::Conn;
use crate::protocol::Address;

/// The addresses that one endpoint may watch. The library forgets some well before this.
pub(super) const MAX_WATCHES: usize = 1 << 17;

#[derive(Debug, Default)]
struct Watchers {
    all: HashSet<Conn>,
    /// The watchers that the access rules deny. They get no share of `queue_depth`.
    denied: HashSet<Conn>,
    /// The watchers whose route is still valid, each with its own number for the route.
    current: BTreeMap<Conn, u32>,
}

#[derive(Debug, Default)]
pub(super) struct Watches {
    by_address: HashMap<Address, Watchers>,
    by_conn: HashMap<Conn, HashSet<Address>>,
}

impl Watches {
    pub fn count_of(&self, conn: Conn) -> usize {
        self.by_conn.get(&conn).map_or(0, HashSet::len)
    }

    pub fn callers(&self, address: &Address) -> usize {
        self.by_address.get(address).map_or(0, |found| found.all.len() - found.denied.len())
    }

    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        self.by_address.keys()
    }

    pub fn addresses_of(&self, conn: Conn) -> Vec<Address> {
        self.by_conn.get(&conn).into_iter().flatten().cloned().collect()
    }

    pub fn add(&mut self, conn: Conn, address: &Address, denied: bool) {
        let watchers = self.by_address.entry(address.clone()).or_default();
        watchers.all.insert(conn);
        _ = if denied { watchers.denied.insert(conn) } else { watchers.denied.remove(&conn) };
        self.by_conn.entry(conn).or_default().insert(address.clone());
    }

    /// Notes that `conn` has just been told where `address` leads.
    pub fn mark_current(&mut self, conn: Conn, address: &Address, route: u32) {
        if let Some(watchers) = self.by_address.get_mut(address) {
            watchers.current.insert(conn, route);
        }
    }

    pub fn remove(&mut self, conn: Conn, address: &Address) {
        if let Some(watchers) = self.by_address.get_mut(address) {
            watchers.current.remove(&conn);
            watchers.denied.remove(&conn);
            if watchers.all.remove(&conn) && watchers.all.is_empty() {
                self.by_address.remove(address);
            }
        }
        if self.by_conn.get_mut(&conn).is_some_and(|own| own.remove(address) && own.is_empty()) {
            self.by_conn.remove(&conn);
        }
    }

    /// Returns the watchers to tell that `address` has changed. Each is told once, so an endpoint
    /// that does not read its socket costs one message however often the address changes.
    pub fn invalidate(&mut self, address: &Address) -> BTreeMap<Conn, u32> {
        let watchers = self.by_address.get_mut(address);
        watchers.map(|watchers| std::mem::take(&mut watchers.current)).unwrap_or_default()
    }
}
