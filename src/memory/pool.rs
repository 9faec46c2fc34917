//! Buffers for one audience. Whoever maps a slab can read all of it, so audiences share none.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use ringbus_ipc::fork::Fd;
use ringbus_ipc::pool;

use super::budget::{Account, Charge};
use crate::crash::{self, Point};
use crate::error::{ErrorKind, Result};

const MIN_SLOT: usize = 1 << 10;
/// Lending looks at each slot in turn, so slabs are kept short.
const MAX_SLOTS: usize = 256;
/// The bounds of a slab with more than one slot.
const MIN_SLAB: usize = 1 << 16;
const MAX_SLAB: usize = 16 << 20;

pub(crate) type Slab = pool::Slab<Tag>;
pub(crate) type Lease = pool::Lease<Tag>;
pub(crate) type Loan = pool::Loan<Tag>;

/// Names a pool, and so the readers that may see its slabs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Audience(u64);

#[derive(Debug)]
pub(crate) struct Tag {
    pub id: u32,
    pub audience: Audience,
    /// Kept until every reader has it.
    pub fd: Mutex<Option<Fd>>,
    /// Set when a reader's link has closed while it held a slot. That reader may keep the body for
    /// as long as it likes, so no slot is lent again. Relaxed: one endpoint's thread does both.
    retired: AtomicBool,
    _charge: Charge,
}

impl Tag {
    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }
}

#[derive(Debug)]
pub(crate) struct Pool {
    audience: Audience,
    account: Arc<Account>,
    slabs: Vec<Arc<Slab>>,
}

impl Pool {
    pub fn new(account: Arc<Account>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        // Relaxed: only uniqueness matters.
        Self { audience: Audience(NEXT.fetch_add(1, Relaxed)), account, slabs: Vec::new() }
    }

    pub fn audience(&self) -> Audience {
        self.audience
    }

    pub fn lend(&mut self, len: usize) -> Result<Loan> {
        self.slabs.retain(|slab| !slab.tag.retired.load(Relaxed));
        let slot = pool::slot_size(len.max(MIN_SLOT));
        let mut fitting = self.slabs.iter().filter(|slab| slab.slot_size() == slot);
        fitting.find_map(|slab| slab.lend(len)).map_or_else(|| self.grow(slot, len), Ok)
    }

    /// Doubles the slots of this size, or failing that makes room for one.
    #[cold]
    fn grow(&mut self, slot: usize, len: usize) -> Result<Loan> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let fitting = self.slabs.iter().filter(|slab| slab.slot_size() == slot);
        let have: usize = fitting.map(|slab| slab.slots() * slot).sum();
        let slots = (have.clamp(MIN_SLAB, MAX_SLAB) / slot).clamp(1, MAX_SLOTS);
        let (segment, fd, _charge) = match self.account.create(pool::segment_size(slot, slots)) {
            Err(error) if matches!(error.kind(), ErrorKind::Limit | ErrorKind::System) => {
                self.trim();
                self.account.create(pool::segment_size(slot, 1))?
            }
            made => made?,
        };
        // Relaxed: only uniqueness matters.
        let (id, fd) = (NEXT.fetch_add(1, Relaxed), Mutex::new(Some(fd)));
        let (audience, retired) = (self.audience, AtomicBool::new(false));
        let slab = Slab::new(segment, slot, Tag { id, audience, fd, retired, _charge });
        let loan = slab.lend(len).expect("a new slab has a free slot");
        self.slabs.push(slab);
        crash::reached(Point::SlabMade);
        Ok(loan)
    }

    /// Drops the slabs of which no slot is in use.
    pub fn trim(&mut self) {
        self.slabs.retain(|slab| Arc::strong_count(slab) > 1);
    }

    pub fn is_empty(&self) -> bool {
        self.slabs.is_empty()
    }
}
