//! What `<xa.h>` declares: the switch, the names of branches, the flags and the results.

use std::ffi::{c_char, c_int, c_long};
use std::fmt;

use ringbus_transactions::{TransactionId, Xid};

use crate::args::field;

pub const TMNOFLAGS: c_long = 0;
const TMREGISTER: c_long = 1;
pub const TMONEPHASE: c_long = 0x4000_0000;
pub const TMSUCCESS: c_long = 0x0400_0000;
pub const TMSTARTRSCAN: c_long = 0x0100_0000;
pub const TMENDRSCAN: c_long = 0x0080_0000;
pub const TMJOIN: c_long = 0x0020_0000;

pub const XA_OK: c_int = 0;
pub const XA_RDONLY: c_int = 3;
pub const XA_RETRY: c_int = 4;
pub const XA_HEURMIX: c_int = 5;
pub const XA_HEURRB: c_int = 6;
pub const XA_HEURCOM: c_int = 7;
pub const XA_HEURHAZ: c_int = 8;
pub const XA_RBBASE: c_int = 100;
pub const XA_RBEND: c_int = 107;
pub const XAER_RMERR: c_int = -3;
pub const XAER_NOTA: c_int = -4;
pub const XAER_RMFAIL: c_int = -7;
pub const XAER_OUTSIDE: c_int = -9;

/// The number by which the switch knows the process's one resource manager.
pub const RMID: c_int = 0;
/// "RBUS".
const FORMAT: c_long = 0x5242_5553;

/// A result of the switch, which prints as its name.
pub struct Code(pub c_int);

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nth = |names: &'static str, index: c_int| names.split(' ').nth(index as usize);
        let (family, name) = match self.0 {
            -9..=-2 => {
                ("XAER_", nth("ASYNC RMERR NOTA INVAL PROTO RMFAIL DUPID OUTSIDE", -2 - self.0))
            }
            3..=9 => {
                ("XA_", nth("RDONLY RETRY HEURMIX HEURRB HEURCOM HEURHAZ NOMIGRATE", self.0 - 3))
            }
            XA_RBBASE..=XA_RBEND => {
                let names = "ROLLBACK COMMFAIL DEADLOCK INTEGRITY OTHER PROTO TIMEOUT TRANSIENT";
                ("XA_RB", nth(names, self.0 - XA_RBBASE))
            }
            _ => ("", None),
        };
        match name {
            Some(name) => write!(f, "{family}{name}"),
            None => self.0.fmt(f),
        }
    }
}

/// `XID`. Its data is the text of an [`Xid`], which is split before the branch's number. The rest
/// is zero, since some resource managers compare all of it.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct RawXid {
    format: c_long,
    transaction_len: c_long,
    branch_len: c_long,
    data: [u8; 128],
}

impl RawXid {
    pub const NULL: Self = Self { format: -1, transaction_len: 0, branch_len: 0, data: [0; 128] };

    pub fn of(xid: Xid) -> Self {
        let (text, mut data) = (xid.to_string(), [0; 128]);
        data[..text.len()].copy_from_slice(text.as_bytes());
        let split = text.rfind('-').unwrap_or_default();
        let (transaction_len, branch_len) = (split as c_long, (text.len() - split) as c_long);
        Self { format: FORMAT, transaction_len, branch_len, data }
    }

    /// For a party that has no branch.
    pub fn of_transaction(transaction: TransactionId) -> Self {
        Self::of(Xid { transaction, branch: 0 })
    }

    /// `None` for a branch of another transaction manager.
    pub fn parse(&self) -> Option<Xid> {
        let text = match self.transaction_len.checked_add(self.branch_len)? {
            // Berkeley DB's log keeps the data alone.
            0 => field(&self.data),
            len if self.format == FORMAT => self.data.get(..usize::try_from(len).ok()?)?,
            _ => return None,
        };
        str::from_utf8(text).ok()?.parse().ok()
    }
}

type InfoEntry = Option<unsafe extern "C" fn(*mut c_char, c_int, c_long) -> c_int>;
type BranchEntry = Option<unsafe extern "C" fn(*mut RawXid, c_int, c_long) -> c_int>;

/// `struct xa_switch_t`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Switch {
    name: [u8; 32],
    flags: c_long,
    version: c_long,
    open: InfoEntry,
    close: InfoEntry,
    start: BranchEntry,
    end: BranchEntry,
    rollback: BranchEntry,
    prepare: BranchEntry,
    commit: BranchEntry,
    recover: Option<unsafe extern "C" fn(*mut RawXid, c_long, c_int, c_long) -> c_int>,
    forget: BranchEntry,
}

/// The entries that act on one branch.
#[derive(Debug, Clone, Copy)]
pub enum Entry {
    Start,
    End,
    Rollback,
    Prepare,
    Commit,
    Forget,
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "xa_{}", format!("{self:?}").to_lowercase())
    }
}

impl Switch {
    /// Whether it is `tmnull_switch`.
    pub fn is_null(&self) -> bool {
        field(&self.name) == b"NONE"
    }

    /// Whether it calls `ax_reg`, in place of being given `xa_start`.
    pub fn registers(&self) -> bool {
        self.flags & TMREGISTER != 0
    }

    pub fn open(&self, info: &[u8]) -> c_int {
        with_info(self.open, info)
    }

    pub fn close(&self, info: &[u8]) -> c_int {
        with_info(self.close, info)
    }

    pub fn call(&self, entry: Entry, xid: Xid, flags: c_long) -> c_int {
        let function = match entry {
            Entry::Start => self.start,
            Entry::End => self.end,
            Entry::Rollback => self.rollback,
            Entry::Prepare => self.prepare,
            Entry::Commit => self.commit,
            Entry::Forget => self.forget,
        };
        // SAFETY: the program gave this function as that entry.
        function.map_or(XAER_RMERR, |call| unsafe { call(&mut RawXid::of(xid), RMID, flags) })
    }

    pub fn recover(&self, into: &mut [RawXid], flags: c_long) -> c_int {
        let (xids, count) = (into.as_mut_ptr(), into.len() as c_long);
        // SAFETY: the program gave this function as that entry, and there is room for `count`.
        self.recover.map_or(XAER_RMERR, |call| unsafe { call(xids, count, RMID, flags) })
    }
}

/// Gives the entry a copy of `info`, since it may write to it.
fn with_info(entry: InfoEntry, info: &[u8]) -> c_int {
    const MAXINFOSIZE: usize = 256;
    let mut copy = info.to_vec();
    copy.resize(MAXINFOSIZE.max(info.len() + 1), 0);
    // SAFETY: the program gave this function as that entry, and the text ends in a NUL.
    entry.map_or(XAER_RMERR, |call| unsafe { call(copy.as_mut_ptr().cast(), RMID, TMNOFLAGS) })
}
