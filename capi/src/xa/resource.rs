//! What each result of a switch means for a branch.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::Arc;
use std::time::Duration;

use ringbus::{Error, ErrorKind, Result};
use ringbus_transactions::{Completion, Failure, Fate, Heuristic, Resource, Vote, Xid};

use super::switch::*;
use super::threads::Opener;
use crate::error::log;

/// The pauses, in milliseconds, after `XA_RETRY`. Recovery takes over after the last.
const RETRIES: [u64; 4] = [1, 10, 50, 200];
/// How many branches one call of `xa_recover` can list.
const BATCH: usize = 64;

thread_local! {
    /// Keeps recovery from logging the same failure at each try.
    static LAST_COMPLAINT: Cell<Option<(Xid, c_int)>> = const { Cell::new(None) };
}

pub struct XaResource(pub Arc<Opener>);

#[derive(Default)]
pub struct Branch {
    /// Whether the resource manager has heard of it.
    pub is_started: bool,
    /// Why it must not be committed. Some switches forget that.
    pub failure: Option<String>,
}

fn error(cause: String) -> Error {
    Error::new(ErrorKind::Aborted, cause)
}

fn heuristic(code: c_int) -> Option<Heuristic> {
    match code {
        XA_HEURCOM => Some(Heuristic::Committed),
        XA_HEURRB => Some(Heuristic::RolledBack),
        XA_HEURMIX => Some(Heuristic::Mixed),
        XA_HEURHAZ => Some(Heuristic::Hazard),
        _ => None,
    }
}

impl XaResource {
    /// Rolls back a branch that is not known to be prepared. Says whether it has been.
    fn discard(&self, xid: Xid) -> bool {
        matches!(self.0.call(Entry::Rollback, xid, TMNOFLAGS), Ok(XA_OK | XA_RBBASE..=XA_RBEND))
    }

    /// Rolls back a branch that has failed, and says why.
    fn check(&self, xid: Xid, branch: &Branch) -> Result<(), String> {
        let Some(failure) = &branch.failure else { return Ok(()) };
        self.discard(xid);
        Err(failure.clone())
    }

    /// Commits or rolls back a prepared branch.
    fn complete(&self, entry: Entry, xid: Xid) -> Result<Completion> {
        let mut code = self.0.call(entry, xid, TMNOFLAGS).map_err(error)?;
        for pause in RETRIES {
            if code == XA_RETRY {
                std::thread::sleep(Duration::from_millis(pause));
                code = self.0.call(entry, xid, TMNOFLAGS).map_err(error)?;
            }
        }
        match (code, entry) {
            (XA_OK, _) | (XA_RBBASE..=XA_RBEND, Entry::Rollback) => Ok(Completion::Done),
            (XA_RBBASE..=XA_RBEND, _) => Ok(Completion::Heuristic(Heuristic::RolledBack)),
            (XAER_NOTA, _) => Ok(Completion::Missing),
            // XA says that the work is lost, but some switches give this for a broken connection.
            (XAER_RMERR, Entry::Commit) if !self.recover()?.contains(&xid) => {
                Ok(Completion::Heuristic(Heuristic::Hazard))
            }
            _ => heuristic(code).map(Completion::Heuristic).ok_or_else(|| {
                let cause = self.0.describe(entry, code);
                if LAST_COMPLAINT.replace(Some((xid, code))) != Some((xid, code)) {
                    log(format_args!("the branch {xid} has to wait: {cause}"));
                }
                error(cause)
            }),
        }
    }
}

impl Resource for XaResource {
    type Branch = Branch;

    fn identity(&self) -> String {
        self.0.identity()
    }

    /// `xa_start` belongs to the thread that does the work.
    fn begin(&self, _: Xid) -> Result<Branch> {
        Ok(Branch::default())
    }

    fn abort(&self, xid: Xid, branch: Branch) {
        if branch.is_started {
            self.discard(xid);
        }
    }

    fn prepare(&self, xid: Xid, branch: Branch) -> Result<Vote> {
        self.check(xid, &branch).map_err(error)?;
        if !branch.is_started {
            return Ok(Vote::ReadOnly);
        }
        match self.0.call(Entry::Prepare, xid, TMNOFLAGS).map_err(error)? {
            XA_OK => Ok(Vote::Prepared),
            XA_RDONLY => Ok(Vote::ReadOnly),
            code => {
                // Whatever is left of it holds locks.
                self.discard(xid);
                Err(error(self.0.describe(Entry::Prepare, code)))
            }
        }
    }

    fn commit_one_phase(&self, xid: Xid, branch: Branch) -> Result<(), Failure> {
        let rolled_back = |cause| Failure::new(Fate::RolledBack, cause);
        self.check(xid, &branch).map_err(rolled_back)?;
        if !branch.is_started {
            return Ok(());
        }
        let code = self.0.call(Entry::Commit, xid, TMONEPHASE).map_err(rolled_back)?;
        // Recovery finds the other heuristic results, and has them logged before they are forgotten.
        if matches!(code, XA_HEURCOM | XA_HEURRB) {
            self.forget(xid);
        }
        let fate = match code {
            XA_OK | XA_RDONLY | XA_HEURCOM => return Ok(()),
            XA_HEURRB | XAER_NOTA => Fate::RolledBack,
            XA_HEURMIX => Fate::Mixed,
            XA_HEURHAZ => Fate::Unknown,
            _ if self.discard(xid) || (XA_RBBASE..=XA_RBEND).contains(&code) => Fate::RolledBack,
            _ => Fate::Unknown,
        };
        Err(Failure::new(fate, self.0.describe(Entry::Commit, code)))
    }

    fn commit(&self, xid: Xid) -> Result<Completion> {
        self.complete(Entry::Commit, xid)
    }

    fn rollback(&self, xid: Xid) -> Result<Completion> {
        self.complete(Entry::Rollback, xid)
    }

    fn recover(&self) -> Result<Vec<Xid>> {
        let (mut found, mut flags) = (Vec::new(), TMSTARTRSCAN);
        loop {
            let mut batch = [RawXid::NULL; BATCH];
            let count = self.0.using(|switch| switch.recover(&mut batch, flags)).map_err(error)?;
            let listed = usize::try_from(count).ok().and_then(|count| batch.get(..count));
            let listed = listed.ok_or_else(|| error(self.0.describe("xa_recover", count)))?;
            found.extend(listed.iter().filter_map(RawXid::parse));
            flags = match flags {
                TMENDRSCAN => break,
                _ if listed.len() < BATCH => TMENDRSCAN,
                _ => TMNOFLAGS,
            };
        }
        // Some switches list everything at each call.
        found.sort();
        found.dedup();
        Ok(found)
    }

    fn forget(&self, xid: Xid) {
        _ = self.0.call(Entry::Forget, xid, TMNOFLAGS);
    }
}
