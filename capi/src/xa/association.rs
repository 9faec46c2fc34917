//! A thread's work on a branch, from `xa_start` or `ax_reg` to `xa_end`.

use std::sync::Arc;

use ringbus_transactions::{Context, Session, Xid};

use super::manager;
use super::resource::XaResource;
use super::switch::*;
use super::threads::Opener;
use crate::abi::{TPEPROTO, TPERMERR, TPETRAN};
use crate::error::{Fault, Result, fault};

/// Dropping it ends the association. The branch stays open, and a later one joins it.
pub struct Association {
    /// `None` for a [stand-in](Self::stand_in).
    session: Option<Session<'static, XaResource>>,
    xid: Xid,
    opener: Arc<Opener>,
    transaction: Context,
}

/// The process's branch of `transaction`, which is this thread's alone until it is dropped.
fn borrow(transaction: &Context) -> Result<(Session<'static, XaResource>, Arc<Opener>)> {
    let missing = || fault(TPERMERR, "the process has no resource manager");
    let participant = manager::open()?.ok_or_else(missing)?;
    let session = participant.join(transaction).map_err(|it| fault(TPETRAN, it.to_string()))?;
    Ok((session.detach(), participant.resource().0.clone()))
}

impl Association {
    fn of(
        session: Session<'static, XaResource>,
        opener: Arc<Opener>,
        transaction: &Context,
    ) -> Self {
        Self {
            xid: session.xid(),
            session: Some(session),
            opener,
            transaction: transaction.clone(),
        }
    }

    /// For a thread that goes on working in a transaction whose branch it cannot have back. With no
    /// branch, each of its writes would commit by itself. This one is rolled back when it is dropped.
    pub fn stand_in(transaction: &Context) -> Option<Self> {
        let opener = manager::open().ok()??.resource().0.clone();
        // SAFETY: this system call takes no arguments, and cannot fail.
        let thread = unsafe { libc::syscall(libc::SYS_gettid) };
        // No coordinator gives a number this high, and no other thread has it.
        let branch = 1 << 31 | thread as u32;
        let xid = Xid { transaction: transaction.id(), branch };
        (opener.call(Entry::Start, xid, TMNOFLAGS) == Ok(XA_OK)).then(|| Self {
            session: None,
            xid,
            opener,
            transaction: transaction.clone(),
        })
    }

    /// Gives `None` if there is no resource manager, or it will register by itself.
    pub fn start(transaction: &Context) -> Result<Option<Self>> {
        if !manager::needs_start() {
            return manager::open().map(|_| None);
        }
        let (mut session, opener) = borrow(transaction)?;
        let (xid, flags) = (session.xid(), if session.is_started { TMJOIN } else { TMNOFLAGS });
        let started = match opener.call(Entry::Start, xid, flags) {
            // The connection may have broken long ago, and a new branch has nothing to lose.
            Ok(XAER_RMFAIL) if !session.is_started => opener.call(Entry::Start, xid, flags),
            started => started,
        };
        session.is_started |= matches!(started, Ok(XA_OK | XA_RBBASE..=XA_RBEND));
        let cause = match started {
            Ok(XA_OK) => {
                return Ok(Some(Self::of(session, opener, transaction)));
            }
            Ok(XAER_OUTSIDE) => return Err(outside()),
            Ok(code) => opener.describe(Entry::Start, code),
            Err(cause) => cause,
        };
        Err(fault(TPETRAN, cause))
    }

    /// For `ax_reg`. Also says whether the resource manager has worked on the branch before.
    pub fn register(transaction: &Context) -> Result<(Self, bool)> {
        let (mut session, opener) = borrow(transaction)?;
        let joins = std::mem::replace(&mut session.is_started, true);
        Ok((Self::of(session, opener, transaction), joins))
    }

    pub fn xid(&self) -> Xid {
        self.xid
    }
}

pub const OUTSIDE: &str = "the resource manager has work of this thread's outside any transaction";

pub fn outside() -> Fault {
    fault(TPEPROTO, OUTSIDE)
}

impl Drop for Association {
    /// It never gives `TMFAIL`, so that a transaction that is rollback-only can still call back.
    fn drop(&mut self) {
        if self.opener.generation.has_forked() {
            return;
        }
        let ended = self.opener.call(Entry::End, self.xid, TMSUCCESS);
        let Some(session) = &mut self.session else {
            _ = self.opener.call(Entry::Rollback, self.xid, TMNOFLAGS);
            return;
        };
        let cause = match ended {
            Ok(XA_OK) => return,
            Ok(code) => self.opener.describe(Entry::End, code),
            Err(cause) => cause,
        };
        self.transaction.set_rollback_only(&cause);
        session.failure = Some(cause);
    }
}
