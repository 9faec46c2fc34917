//! Prepared branches that another log's coordinator began. That is another bus which shares the
//! resource, or this one before its log was replaced. Only an operator can tell, and decide them.

use std::collections::BTreeMap;
use std::time::Duration;

use ringbus_ipc::clock;
use ringbus_transactions::wire::{Listed, Stage};
use ringbus_transactions::{TransactionId, Xid};

const MAX_KEPT: usize = 10_000;
/// A branch is forgotten once this many scans should have found it again, and have not.
const MISSED_SCANS: u32 = 3;

#[derive(Debug)]
struct Sighting {
    resource: String,
    first: u64,
    expires: u64,
    /// Whether an operator wants it committed or rolled back.
    commits: Option<bool>,
}

#[derive(Debug, Default)]
pub(super) struct Foreign(BTreeMap<Xid, Sighting>);

impl Foreign {
    /// Notes a branch, and returns an operator's decision for it.
    pub fn seen(&mut self, xid: Xid, resource: &str, now: u64, interval: Duration) -> Option<bool> {
        if self.0.len() >= MAX_KEPT {
            self.expire(now);
        }
        if self.0.len() < MAX_KEPT {
            let new =
                || Sighting { resource: resource.into(), first: now, expires: 0, commits: None };
            self.0.entry(xid).or_insert_with(new);
        }
        let (known, kept) = (self.0.get_mut(&xid)?, interval.max(Duration::from_secs(1)));
        known.expires = now.saturating_add(clock::nanos(kept.saturating_mul(MISSED_SCANS)));
        known.commits
    }

    pub fn settled(&mut self, xid: Xid) {
        if self.0.get(&xid).is_some_and(|it| it.commits.is_some()) {
            self.0.remove(&xid);
        }
    }

    pub fn expire(&mut self, now: u64) {
        self.0.retain(|_, it| it.expires > now || it.commits.is_some());
    }

    /// Returns how many branches this decides, or `None` if they have been decided the other way.
    pub fn decide(&mut self, id: TransactionId, commits: bool) -> Option<usize> {
        let own = || Xid { transaction: id, branch: 0 }..=Xid { transaction: id, branch: u32::MAX };
        let is_free = self.0.range(own()).all(|(_, it)| it.commits != Some(!commits));
        is_free.then(|| self.0.range_mut(own()).map(|(_, it)| it.commits = Some(commits)).count())
    }

    /// Returns whether it was known.
    pub fn forget(&mut self, id: TransactionId) -> bool {
        self.0.extract_if(.., |xid, _| xid.transaction == id).count() > 0
    }

    pub fn list(&self, now: u64) -> Vec<Listed> {
        let mut listed = Vec::<Listed>::new();
        for (xid, it) in &self.0 {
            let state = match it.commits {
                None => "prepared",
                Some(true) => "to be committed",
                Some(false) => "to be rolled back",
            };
            let (id, branch) = (xid.transaction, (it.resource.clone(), state.into()));
            match listed.last_mut().filter(|last| last.id == id) {
                Some(last) => last.branches.push(branch),
                None => {
                    let age = Duration::from_nanos(now - it.first);
                    listed.push(Listed {
                        id,
                        stage: Stage::Foreign,
                        age,
                        pid: None,
                        branches: vec![branch],
                    });
                }
            }
        }
        listed
    }
}
