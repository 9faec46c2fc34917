//! Asks the coordinator what to do with the prepared branches that have lost their conversations.
//!
//! Scans go on when there is no such branch, because the coordinator keeps a decision until it has
//! heard that each branch is gone. A queue that has never prepared a branch makes none.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use ringbus::{Endpoint, Stream};
use ringbus_transactions::Xid;
use ringbus_transactions::wire::{self, Ask, MAX_LISTED};

use super::coordinator::{self, RETRY, decode};

/// The longest pause between scans that fail.
const LAST_RETRY: Duration = Duration::from_secs(2);

pub struct Recovery {
    /// The queue's identity.
    resource: String,
    /// `None` while no scan is planned.
    next_scan: Option<Instant>,
    retry: Duration,
    /// Whether the last scan listed a branch. Its transaction may be decided at any moment.
    had_doubt: bool,
    /// Each with whether it is under the queue's own identity.
    scans: Vec<(Stream<'static>, bool)>,
    /// The branches of which the coordinator is to be told that they are gone.
    unreported: Vec<Xid>,
    reports: Vec<Stream<'static>>,
}

/// What the coordinator wants done with one branch.
pub struct Decision {
    pub xid: Xid,
    pub commits: bool,
    /// If not, the branch was prepared under another name, and another queue may have it too: this
    /// file may be a copy. So the coordinator must not be told that the branch is gone.
    pub is_own: bool,
}

impl Recovery {
    pub fn new(resource: String, has_prepared: bool) -> Self {
        let (scans, unreported, reports) = Default::default();
        let next_scan = has_prepared.then(Instant::now);
        Self { resource, next_scan, retry: RETRY, had_doubt: false, scans, unreported, reports }
    }

    pub fn due(&self) -> Option<Instant> {
        let now = (!self.unreported.is_empty()).then(Instant::now);
        now.or(self.next_scan.filter(|_| self.scans.is_empty()))
    }

    /// Plans a scan after a pause that grows while scans achieve nothing.
    pub fn scan_soon(&mut self) {
        let soon = Instant::now() + self.retry;
        if self.next_scan.is_none_or(|planned| soon < planned) {
            (self.next_scan, self.retry) = (Some(soon), (2 * self.retry).min(LAST_RETRY));
        }
    }

    /// Starts the scans, if this is the file's first prepared branch.
    pub fn note_prepared(&mut self) {
        if self.next_scan.is_none() && self.scans.is_empty() {
            self.scan_soon();
        }
    }

    pub fn report(&mut self, xid: Xid) {
        self.unreported.push(xid);
    }

    /// `in_doubt` gives each branch to ask about, with the identity under which it was prepared.
    pub fn poll<'a>(
        &mut self,
        endpoint: &Rc<Endpoint>,
        in_doubt: impl Iterator<Item = (&'a str, Xid)>,
    ) -> Vec<Decision> {
        self.send_reports(endpoint);
        let decisions = self.collect();
        let is_due = self.scans.is_empty() && self.next_scan.is_some_and(|at| at <= Instant::now());
        if is_due && decisions.is_empty() {
            self.next_scan = None;
            if self.scan(endpoint, in_doubt).is_err() {
                self.scan_soon();
            }
        }
        decisions
    }

    /// A report that is lost is made again after a later scan.
    fn send_reports(&mut self, endpoint: &Rc<Endpoint>) {
        self.reports.retain_mut(|report| matches!(report.try_receive(), Ok(None)));
        for xid in std::mem::take(&mut self.unreported) {
            let report = Ask::Recovered { resource: self.resource.clone(), xid, heuristic: None };
            match coordinator::ask(endpoint, &report) {
                Ok(report) => self.reports.push(report),
                Err(_) => return self.scan_soon(),
            }
        }
    }

    fn collect(&mut self) -> Vec<Decision> {
        let mut decisions = Vec::new();
        for (mut scan, is_own) in std::mem::take(&mut self.scans) {
            match decode(scan.try_receive()) {
                None => self.scans.push((scan, is_own)),
                Some(Err(_)) => self.scan_soon(),
                Some(Ok(wire::Recovery { commit, rollback, again })) => {
                    if self.had_doubt {
                        self.scan_soon();
                    } else if commit.is_empty() && rollback.is_empty() {
                        self.retry = RETRY;
                    }
                    let all = |xids: Vec<Xid>, commits| {
                        xids.into_iter().map(move |xid| Decision { xid, commits, is_own })
                    };
                    decisions.extend(all(commit, true).chain(all(rollback, false)));
                    let next = Instant::now().checked_add(again);
                    self.next_scan = next.into_iter().chain(self.next_scan).min();
                }
            }
        }
        decisions
    }

    fn scan<'a>(
        &mut self,
        endpoint: &Rc<Endpoint>,
        in_doubt: impl Iterator<Item = (&'a str, Xid)>,
    ) -> ringbus::Result<()> {
        let mut by_resource = BTreeMap::from([(self.resource.as_str(), Vec::new())]);
        in_doubt.for_each(|(resource, xid)| by_resource.entry(resource).or_default().push(xid));
        self.had_doubt = by_resource.values().any(|found| !found.is_empty());
        for (resource, found) in by_resource {
            for found in found.chunks(MAX_LISTED).chain(found.is_empty().then_some(&[][..])) {
                let request = Ask::Recover { resource: resource.into(), found: found.into() };
                self.scans.push((coordinator::ask(endpoint, &request)?, resource == self.resource));
            }
        }
        Ok(())
    }
}
