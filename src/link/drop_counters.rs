//! Counts of dropped notices, in pages that the receiver can read even after the sender has died.
//!
//! A page is a run of pairs of words: a flow plus one, and its count. Counts are relaxed: the commit of
//! the next notice publishes them.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use foldhash::HashMap;
use ringbus_ipc::layout::CONTENTS;
use ringbus_ipc::segment::{Segment, View};
use ringbus_ipc::socket::Socket;

use super::packet::{self, tag};
use crate::error::{Error, Result};
use crate::identity::ClientId;
use crate::memory::budget::{Account, Charge};
use crate::memory::counters::{CounterPages, Record};
use crate::protocol::PAGE;
use crate::protocol::counters::{Kind, link};

pub(super) const MAX_PAGES: usize = 512;
const ENTRY: usize = 16;
const ENTRIES: usize = (PAGE - CONTENTS) / ENTRY;

#[derive(Debug)]
pub(super) struct DropCounters {
    pages: Vec<(Segment, Charge)>,
    /// Each flow's entry, and the record from which the supervisor reads the same count.
    flows: HashMap<u32, (Segment, Record)>,
    free: Vec<Segment>,
    socket: Arc<Socket>,
    account: Arc<Account>,
}

impl DropCounters {
    pub fn new(socket: Arc<Socket>, account: Arc<Account>) -> Self {
        Self { pages: Vec::new(), flows: HashMap::default(), free: Vec::new(), socket, account }
    }

    pub fn count(
        &mut self,
        flow: u32,
        counter_pages: &Arc<CounterPages>,
        peer: ClientId,
    ) -> Result<()> {
        if !self.flows.contains_key(&flow) {
            let record = counter_pages.link_record(Kind::Drops, peer)?;
            record.set(link::SUBJECT, flow.into());
            let entry = self.entry()?;
            // Release: pair "flow", with `read`, which must not see an earlier flow's count.
            entry.word(0).store(u64::from(flow) + 1, Release);
            self.flows.insert(flow, (entry, record));
        }
        let (entry, record) = &self.flows[&flow];
        entry.word(8).store(entry.word(8).load(Relaxed) + 1, Relaxed);
        record.add(link::COUNT, 1);
        Ok(())
    }

    fn entry(&mut self) -> Result<Segment> {
        if let Some(entry) = self.free.pop() {
            return Ok(entry);
        }
        if self.pages.len() == MAX_PAGES {
            return Err(Error::system(
                "count a dropped event",
                "too many subscriptions are behind",
            ));
        }
        let (page, fd, charge) = self.account.create(PAGE)?;
        packet::send(&self.socket, tag::DROPS, 0, Some(&fd))?;
        let entry = |index| page.part(CONTENTS + index * ENTRY..CONTENTS + (index + 1) * ENTRY);
        self.free.extend((1..ENTRIES).map(entry));
        let first = entry(0);
        self.pages.push((page, charge));
        Ok(first)
    }

    /// Frees the entry of a subscription that has ended.
    pub fn forget(&mut self, flow: u32) {
        if let Some((entry, _)) = self.flows.remove(&flow) {
            [0, 8].into_iter().for_each(|at| entry.word(at).store(0, Relaxed));
            self.free.push(entry);
        }
    }
}

/// The flows in a peer's page, each with its count.
pub(super) fn read(page: &View) -> impl Iterator<Item = (u32, u64)> {
    // Acquire: pair "flow", with `DropCounters::count`.
    (0..ENTRIES)
        .map(|index| CONTENTS + index * ENTRY)
        .filter_map(|at| Some((page.acquire(at).checked_sub(1)? as u32, page.load(at + 8))))
}
