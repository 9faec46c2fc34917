//! The bytes of a received message: a private copy, or a buffer of the sender's read in place.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use ringbus_ipc::segment::View;

use crate::sync::lock;

/// The bytes that a thread keeps for reuse, so that a hot call allocates nothing.
const MAX_SPARE: usize = 1 << 20;
const MAX_SPARE_VECTOR: usize = 1 << 16;
const MIN_VECTOR: usize = 128;

/// The labels of the C library's usual buffers, which can travel in a frame's header.
pub(crate) const COMMON_LABELS: [&str; 3] = ["STRING", "CARRAY", "X_OCTET"];

thread_local! {
    /// The empty vector that was last given back, which is all that one call at a time needs.
    static LAST: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    /// More of them, and the sum of their capacities.
    static SPARE: RefCell<(Vec<Vec<u8>>, usize)> = const { RefCell::new((Vec::new(), 0)) };
}

/// An empty vector that probably has room for a small body.
#[inline(always)]
fn spare() -> Vec<u8> {
    LAST.try_with(Cell::take).ok().filter(|last| last.capacity() > 0).unwrap_or_else(another_spare)
}

fn another_spare() -> Vec<u8> {
    let reused = SPARE.try_with(|spare| {
        let (vectors, total) = &mut *spare.borrow_mut();
        vectors.pop().inspect(|vector| *total -= vector.capacity())
    });
    reused.ok().flatten().unwrap_or_else(|| Vec::with_capacity(MIN_VECTOR))
}

#[inline(always)]
fn recycle(mut vector: Vec<u8>) {
    if (MIN_VECTOR..=MAX_SPARE_VECTOR).contains(&vector.capacity()) {
        vector.clear();
        if let Ok(displaced) = LAST.try_with(|last| last.replace(vector))
            && displaced.capacity() > 0
        {
            put_by(displaced);
        }
    }
}

fn put_by(vector: Vec<u8>) {
    _ = SPARE.try_with(|spare| {
        let (vectors, total) = &mut *spare.borrow_mut();
        if *total < MAX_SPARE {
            *total += vector.capacity();
            vectors.push(vector);
        }
    });
}

/// The buffers of one peer that this process has finished with, and the weight of each.
#[derive(Debug, Default)]
pub(crate) struct Returns {
    /// Only a hint to take the lock, so every access is relaxed.
    any: AtomicBool,
    leases: Mutex<Vec<(u32, usize)>>,
}

impl Returns {
    pub fn add(&self, lease: u32, weight: usize) {
        let mut leases = lock(&self.leases);
        leases.push((lease, weight));
        self.any.store(true, Relaxed);
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    pub fn drain(&self, each: impl FnMut((u32, usize))) {
        let mut leases = lock(&self.leases);
        self.any.store(false, Relaxed);
        leases.drain(..).for_each(each);
    }
}

/// A buffer of a peer's, which goes back to it when this is dropped.
#[derive(Debug)]
pub(crate) struct Held {
    pub slab: View,
    pub range: Range<usize>,
    pub lease: u32,
    pub weight: usize,
    pub returns: Arc<Returns>,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.returns.add(self.lease, self.weight);
    }
}

/// The lengths of what follows a body, in this order.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Notes {
    pub label: u8,
    pub text: u16,
    pub via: u8,
}

impl Notes {
    #[inline]
    pub fn len(self) -> usize {
        usize::from(self.label) + usize::from(self.text) + usize::from(self.via)
    }
}

/// The bytes of a received message, with its label, code and id. It derefs to `[u8]`.
///
/// A body of up to 16 KiB is a private copy. A larger one, or one sent in a
/// [`Buffer`](crate::Buffer), is read [in place](Self::is_in_place) when its sender is root or runs
/// as this process's user. A faulty sender can then change the bytes while they are being read,
/// though never their number or address. Use [`into_vec`](Self::into_vec) first where that matters.
#[derive(Clone, Default)]
pub struct Body {
    /// The body unless it is held, and then the notes.
    pub(crate) bytes: Vec<u8>,
    /// Where the notes start.
    pub(crate) len: u32,
    pub(crate) notes: Notes,
    pub(crate) code: i64,
    pub(crate) id: u64,
    pub(crate) held: Option<Arc<Held>>,
}

impl Body {
    /// An empty body that probably has room for a small one.
    #[inline(always)]
    pub(crate) fn spare() -> Self {
        Self { bytes: spare(), len: 0, notes: Notes::default(), code: 0, id: 0, held: None }
    }

    /// Gives a [default](Default) body what [`spare`](Self::spare) would have.
    #[inline(always)]
    pub(crate) fn find_room(&mut self) {
        self.bytes = spare();
    }

    /// Empties it for the next message, keeping its room unless that is large.
    #[inline(always)]
    pub(crate) fn clear(&mut self) {
        if self.bytes.capacity() > MAX_SPARE_VECTOR || self.is_in_place() {
            self.let_go();
        }
        self.bytes.clear();
        (self.len, self.notes, self.code, self.id) = (0, Notes::default(), 0, 0);
    }

    #[inline(never)]
    fn let_go(&mut self) {
        self.held = None;
        self.bytes.clear();
        self.bytes.shrink_to(MAX_SPARE_VECTOR);
    }

    /// What the sender [said](crate::Message::label) the bytes are. Empty if it did not say.
    #[inline(always)]
    pub fn label(&self) -> &str {
        // As patterns, which unlike comparisons cost no call.
        const FIRST: &[u8] = COMMON_LABELS[0].as_bytes();
        const SECOND: &[u8] = COMMON_LABELS[1].as_bytes();
        const THIRD: &[u8] = COMMON_LABELS[2].as_bytes();
        match self.note(0, self.notes.label.into()) {
            b"" => "",
            FIRST => COMMON_LABELS[0],
            SECOND => COMMON_LABELS[1],
            THIRD => COMMON_LABELS[2],
            label => str::from_utf8(label).unwrap_or_default(),
        }
    }

    /// For a body that has no notes yet.
    #[inline(always)]
    pub(crate) fn set_common_label(&mut self, index: usize) {
        let [first, second, third] = COMMON_LABELS;
        let mut put = |label: &str| {
            self.bytes.extend_from_slice(label.as_bytes());
            self.notes.label = label.len() as u8;
        };
        // One by one, so that each is a copy of a known length.
        match index {
            0 => put(first),
            1 => put(second),
            _ => put(third),
        }
    }

    /// The sender's [code](crate::Message::code), or 0.
    pub fn code(&self) -> i64 {
        self.code
    }

    /// The sender's [id](crate::Message::id) for the message, or 0.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Whether the bytes lie in the sender's shared memory.
    #[inline]
    pub fn is_in_place(&self) -> bool {
        self.held.is_some()
    }

    /// Copies as much as fits into `buffer`, and returns the true length, which may be more.
    pub fn copy_to(&self, buffer: &mut [u8]) -> usize {
        let count = self.len().min(buffer.len());
        buffer[..count].copy_from_slice(&self[..count]);
        self.len()
    }

    /// The bytes in private memory. This copies only a body that is in place.
    pub fn into_vec(mut self) -> Vec<u8> {
        if self.is_in_place() {
            return self.to_vec();
        }
        self.bytes.truncate(self.len as usize);
        std::mem::take(&mut self.bytes)
    }

    /// A reason, an event's name or a service's, by the kind of frame.
    pub(crate) fn text(&self) -> &str {
        str::from_utf8(self.text_bytes()).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn text_bytes(&self) -> &[u8] {
        self.note(self.notes.label.into(), self.notes.text.into())
    }

    /// The users who forwarded a request, four bytes each.
    pub(crate) fn via(&self) -> &[u8] {
        let len = self.notes.via.into();
        self.note(self.notes.len() - len, len)
    }

    #[inline(always)]
    fn note(&self, start: usize, len: usize) -> &[u8] {
        &self.bytes[self.len as usize + start..][..len]
    }

    /// Puts `bytes` in place of the body, and keeps the notes.
    pub(crate) fn replace(&mut self, mut bytes: Vec<u8>) {
        let len = bytes.len() as u32;
        bytes.extend_from_slice(self.note(0, self.notes.len()));
        recycle(std::mem::replace(&mut self.bytes, bytes));
        (self.len, self.held) = (len, None);
    }
}

impl Deref for Body {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        match &self.held {
            None => &self.bytes[..self.len as usize],
            Some(held) => held.slab.in_place(held.range.clone()),
        }
    }
}

impl AsRef<[u8]> for Body {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Body {
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for Body {}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 64;
        write!(f, "b\"{}\"", self[..self.len().min(SHOWN)].escape_ascii())?;
        if self.len() > SHOWN {
            write!(f, "… ({} bytes)", self.len())?;
        }
        Ok(())
    }
}

impl Drop for Body {
    #[inline]
    fn drop(&mut self) {
        recycle(std::mem::take(&mut self.bytes));
    }
}
