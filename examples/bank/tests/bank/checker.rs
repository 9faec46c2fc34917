//! Compares what the tellers reported with what the databases and the queue hold.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::time::{Duration, Instant};

use bank::api::{RECEIPTS, SUM};
use ringbus::queue::Queue;
use ringbus::{Endpoint, Message};
use ringbus_test_cluster::LONG;
use ringbus_transactions::wire::{ADMIN_SERVICE, Admin, Listing};

use crate::system::{DATABASE, System};

/// What the two copies of the schema start with.
pub const TOTAL: i64 = 2 * 100 * 100_000;

/// A transfer of `cents` from the eastern account to the western one, or back if that is negative.
#[derive(Clone)]
pub struct Order {
    pub name: String,
    pub east: i32,
    pub west: i32,
    pub cents: i64,
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, east, west, cents } = self;
        match cents {
            0.. => write!(f, "{name} east:{east} west:{west} {cents}"),
            _ => write!(f, "{name} west:{west} east:{east} {}", -cents),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reported {
    Committed,
    RolledBack,
    /// The teller said so, or died before it said anything.
    InDoubt,
}

#[derive(Default)]
pub struct Checker {
    pub transfers: BTreeMap<String, (Order, Reported)>,
    /// What the audits found, while transfers and kills were going on.
    pub totals: Vec<i64>,
    /// How many of each transfer's receipts have been taken from the queue.
    pub receipts: HashMap<String, usize>,
}

/// The transactions that a database, the queue or the coordinator has not finished with.
fn unfinished(system: &System, endpoint: &Endpoint) -> Vec<String> {
    let prepared = system.clusters.iter().flat_map(|cluster| cluster.prepared());
    let mut faults: Vec<_> = prepared.map(|name| format!("{name} is still prepared")).collect();
    let reply =
        endpoint.call_timeout(ADMIN_SERVICE, Message::encode(&Admin::List(100)).unwrap(), LONG);
    match reply.and_then(|reply| reply.body().decode::<Listing>()) {
        Ok(listing) => faults.extend(listing.transactions.iter().map(|it| format!("{it:?}"))),
        Err(error) => faults.push(error.to_string()),
    }
    match Queue::new(endpoint, RECEIPTS).status(LONG).map(|it| it.uncommitted_enqueues) {
        Ok(0) => {}
        Ok(count) => faults.push(format!("{count} receipts are not committed")),
        Err(error) => faults.push(error.to_string()),
    }
    faults
}

impl Checker {
    pub fn note(&mut self, order: Order, reported: Reported) {
        assert!(self.transfers.insert(order.name.clone(), (order, reported)).is_none());
    }

    /// Gives recovery time to finish, and then lists the violations. No teller may be at work.
    pub fn check_at_rest(&mut self, system: &System) -> Vec<String> {
        system.await_servers();
        let (endpoint, start) = (system.place.connect(), Instant::now());
        while !unfinished(system, &endpoint).is_empty() && start.elapsed() < LONG {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.check(system)
    }

    pub fn check(&mut self, system: &System) -> Vec<String> {
        let endpoint = system.place.connect();
        let mut faults = unfinished(system, &endpoint);
        let queue = Queue::new(&endpoint, RECEIPTS);
        while let Some(receipt) = queue.try_dequeue().unwrap() {
            *self.receipts.entry(receipt.body().to_text().unwrap()).or_default() += 1;
            receipt.acknowledge().unwrap();
        }

        let sums = system.clusters.iter().map(|it| it.sql(DATABASE, SUM).parse::<i64>().unwrap());
        for total in self.totals.iter().copied().chain([sums.sum()]).filter(|it| *it != TOTAL) {
            faults.push(format!("the total has changed by {}", total - TOTAL));
        }

        let entries = system.clusters.each_ref().map(|cluster| {
            let sql =
                "SELECT transfer, string_agg(account || ':' || cents, ' ') FROM entries GROUP BY 1";
            let pair = |row: &str| row.split_once('|').map(|(a, b)| (a.into(), b.into()));
            cluster.sql(DATABASE, sql).lines().filter_map(pair).collect::<HashMap<String, String>>()
        });
        for (name, (order, reported)) in &self.transfers {
            let receipts = self.receipts.get(name).copied().unwrap_or(0);
            let found = (entries[0].get(name).cloned(), entries[1].get(name).cloned(), receipts);
            let side = |account, cents: i64| Some(format!("{account}:{cents}"));
            let has_all =
                found == (side(order.east, -order.cents), side(order.west, order.cents), 1);
            let has_nothing = found == (None, None, 0);
            let is_right = match reported {
                Reported::Committed => has_all,
                Reported::RolledBack => has_nothing,
                Reported::InDoubt => has_all || has_nothing,
            };
            if !is_right {
                let [east, west] = [found.0, found.1].map(|it| it.unwrap_or("nothing".into()));
                faults.push(format!(
                    "{name} is {reported:?}, with {east} in the east, {west} in the west and \
                     {receipts} receipts"
                ));
            }
        }
        let names = self.receipts.keys().chain(entries.iter().flat_map(HashMap::keys));
        let strays = names.filter(|name| !self.transfers.contains_key(*name));
        faults.extend(strays.map(|name| format!("nobody ordered {name}")));
        faults
    }
}
