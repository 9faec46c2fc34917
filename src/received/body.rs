//! The bytes of a received message: a private copy, or a buffer of the sender's read in place.

use std::cell::Cell;
use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use ringbus_ipc::clock::NEVER;
use ringbus_ipc::segment::View;

use super::headers::{HeadersRef, OWN_PREFIX};
use crate::identity::Peer;
use crate::sync::lock;

/// The bytes that a thread keeps for reuse, so that a hot call allocates nothing.
const MAX_SPARE: usize = 1 << 20;
const MAX_SPARE_VECTOR: usize = 1 << 16;
const MIN_VECTOR: usize = 128;
/// The labels of the C library's usual buffers, which travel as a number in a frame's header.
pub(crate) const COMMON_LABELS: [&str; 4] = ["", "STRING", "CARRAY", "X_OCTET"];

/// A thread's empty [`Contents`], linked through their `next`, and the sum of their capacities.
struct Spares(Cell<Option<Box<Contents>>>, Cell<usize>);

impl Drop for Spares {
    /// In a loop, because the list is too long to drop by recursion.
    fn drop(&mut self) {
        while let Some(mut first) = self.0.take() {
            self.0.set(first.next.take());
        }
    }
}

thread_local! {
    static SPARES: Spares = const { Spares(Cell::new(None), Cell::new(0)) };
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

/// What a notice has besides its body and its sender.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Envelope {
    pub flow: u32,
    pub sequence: u64,
    pub is_retained: bool,
}

/// Everything that came in one frame.
#[derive(Clone)]
pub(crate) struct Contents {
    /// The body unless it is held, then the notes, and then the headers.
    pub bytes: Vec<u8>,
    /// Where the notes start.
    pub len: u32,
    pub notes: Notes,
    /// The label's place in [`COMMON_LABELS`], or 0 if the label is among the notes.
    pub common_label: u8,
    pub headers_len: u16,
    pub code: i64,
    pub id: u64,
    pub deadline: u64,
    pub held: Option<Arc<Held>>,
    /// Whether any field may be set but the bytes, their length, the notes and the common label.
    pub has_extras: bool,
    /// Who sent it, if it is a notice. Spare contents keep this, since the next notice usually has the
    /// same sender, and counting a reference takes longer than comparing one.
    sender: Option<Arc<Peer>>,
    /// Meaningless unless it is a notice.
    envelope: Envelope,
    /// While this is spare, the next one.
    next: Option<Box<Contents>>,
}

impl Contents {
    const EMPTY: Self = Self {
        bytes: Vec::new(),
        len: 0,
        notes: Notes { label: 0, text: 0, via: 0 },
        common_label: 0,
        headers_len: 0,
        code: 0,
        id: 0,
        deadline: NEVER,
        held: None,
        sender: None,
        envelope: Envelope { flow: 0, sequence: 0, is_retained: false },
        next: None,
        has_extras: false,
    };

    /// Empty contents that have room for a small body.
    #[inline(always)]
    fn spare() -> Box<Self> {
        let reused = SPARES.try_with(|spares| {
            let mut first = spares.0.take()?;
            // The cell has just been emptied, so there is nothing to drop.
            std::mem::forget(spares.0.replace(first.next.take()));
            spares.1.set(spares.1.get() - first.bytes.capacity());
            Some(first)
        });
        reused.ok().flatten().unwrap_or_else(Self::allocate)
    }

    #[cold]
    fn allocate() -> Box<Self> {
        Box::new(Self { bytes: Vec::with_capacity(MIN_VECTOR), ..Self::EMPTY })
    }

    #[inline(always)]
    fn recycle(mut self: Box<Self>) {
        if !self.clear() {
            return discard(self);
        }
        // Dropped by hand below, which keeps the destructor's code out of every caller.
        let mut spare = ManuallyDrop::new(Some(self));
        _ = SPARES.try_with(|spares| {
            if let Some(mut contents) = spare.take_if(|_| spares.1.get() < MAX_SPARE) {
                spares.1.set(spares.1.get() + contents.bytes.capacity());
                // Only spare contents have a `next`, so neither of these has anything to drop.
                std::mem::forget(std::mem::replace(&mut contents.next, spares.0.take()));
                std::mem::forget(spares.0.replace(Some(contents)));
            }
        });
        if let Some(contents) = spare.take() {
            discard(contents);
        }
    }

    /// Returns whether it is worth keeping.
    #[inline(always)]
    fn clear(&mut self) -> bool {
        self.bytes.clear();
        (self.len, self.notes) = (0, Notes::default());
        !self.has_extras && self.bytes.capacity() <= MAX_SPARE_VECTOR || self.reset()
    }

    #[inline(never)]
    fn reset(&mut self) -> bool {
        (self.common_label, self.headers_len, self.has_extras) = (0, 0, false);
        (self.code, self.id, self.deadline, self.held) = (0, 0, NEVER, None);
        (MIN_VECTOR..=MAX_SPARE_VECTOR).contains(&self.bytes.capacity())
    }

    #[inline(always)]
    fn note(&self, start: usize, len: usize) -> &[u8] {
        &self.bytes[self.len as usize + start..][..len]
    }

    /// The length of the notes and the headers.
    #[inline]
    pub fn len_after_body(&self) -> usize {
        self.notes.len() + usize::from(self.headers_len)
    }

    /// Puts `bytes` in place of the body, and keeps what follows it.
    pub fn replace(&mut self, mut bytes: Vec<u8>) {
        let len = bytes.len() as u32;
        bytes.extend_from_slice(self.note(0, self.len_after_body()));
        (self.bytes, self.len, self.held) = (bytes, len, None);
        self.has_extras = true;
    }
}

#[inline(never)]
fn discard(contents: Box<Contents>) {
    drop(contents);
}

/// The bytes of a received message, with its label, code, id and headers. It derefs to `[u8]`.
///
/// A body of up to 16 KiB is a private copy. A larger one, or one sent in a
/// [`Buffer`](crate::Buffer), is read [in place](Self::is_in_place) when its sender is root or runs
/// as this process's user. A faulty sender can then change the bytes while they are being read,
/// though never their number or address. Use [`into_vec`](Self::into_vec) first where that matters.
///
/// ```
/// # fn example(body: &ringbus::Body) -> ringbus::Result<()> {
/// if body.starts_with(b"GIF8") {
///     println!("{} bytes, labelled {:?}", body.len(), body.label());
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
// One pointer, so that passing a body from part to part costs one register.
pub struct Body(Option<Box<Contents>>);

impl Body {
    #[inline(always)]
    pub(crate) fn contents_mut(&mut self) -> &mut Contents {
        self.0.get_or_insert_with(Contents::spare)
    }

    #[inline(always)]
    pub(crate) fn set_envelope(&mut self, sender: &Arc<Peer>, envelope: Envelope) {
        let contents = self.contents_mut();
        contents.envelope = envelope;
        let own = &mut contents.sender;
        if !own.as_ref().is_some_and(|own| Arc::ptr_eq(own, sender)) {
            *own = Some(sender.clone());
        }
    }

    #[inline]
    pub(crate) fn envelope(&self) -> Envelope {
        self.contents().envelope
    }

    pub(crate) fn sender(&self) -> Option<&Peer> {
        self.contents().sender.as_deref()
    }

    /// Empties it for the next message, and gives back a buffer that it holds.
    #[inline(always)]
    pub(crate) fn clear(&mut self) {
        if let Some(contents) = self.0.take_if(|contents| !contents.clear()) {
            discard(contents);
        }
    }

    #[inline(always)]
    fn contents(&self) -> &Contents {
        static EMPTY: Contents = Contents::EMPTY;
        self.0.as_deref().unwrap_or(&EMPTY)
    }

    /// What the sender [said](crate::Message::label) the bytes are. Empty if it did not say.
    #[inline]
    pub fn label(&self) -> &str {
        let contents = self.contents();
        match contents.notes.label {
            0 => COMMON_LABELS[usize::from(contents.common_label) % COMMON_LABELS.len()],
            len => str::from_utf8(contents.note(0, len.into())).unwrap_or_default(),
        }
    }

    #[inline]
    pub(crate) fn label_bytes(&self) -> &[u8] {
        match self.contents().notes.label {
            0 => self.label().as_bytes(),
            len => self.contents().note(0, len.into()),
        }
    }

    /// The sender's [code](crate::Message::code), or 0.
    #[inline]
    pub fn code(&self) -> i64 {
        self.contents().code
    }

    /// The sender's [id](crate::Message::id) for the message, or 0.
    #[inline]
    pub fn id(&self) -> u64 {
        self.contents().id
    }

    /// The value of one of the sender's [headers](crate::Message::header). The name matches in any case.
    ///
    /// ```no_run
    /// # let server = ringbus::connect()?;
    /// server.advertise("whoami", |request| {
    ///     request.reply(request.body().header("tenant").unwrap_or("nobody"))
    /// })?;
    /// # Ok::<(), ringbus::Error>(())
    /// ```
    #[inline]
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers().get(name)
    }

    /// Whether it may have headers. This is quicker than asking for them.
    #[doc(hidden)]
    #[inline(always)]
    pub fn has_headers(&self) -> bool {
        self.contents().headers_len != 0
    }

    /// All the sender's headers. Each call checks them, so keep the result to read several.
    #[inline]
    pub fn headers(&self) -> HeadersRef<'_> {
        HeadersRef::received_for_user(self.header_bytes())
    }

    /// Its headers, with the bus's own.
    #[inline]
    pub(crate) fn all_headers(&self) -> HeadersRef<'_> {
        HeadersRef::received(self.header_bytes())
    }

    #[inline(always)]
    fn header_bytes(&self) -> &[u8] {
        let contents = self.contents();
        match contents.headers_len {
            0 => &[],
            len => contents.note(contents.notes.len(), len.into()),
        }
    }

    /// Whether its first header is one of the bus's own, which all concern transactions.
    #[inline(never)]
    pub(crate) fn is_in_transaction(&self) -> bool {
        self.header_bytes().starts_with(OWN_PREFIX.as_bytes())
    }

    /// Whether a request has forwarders or headers, which a forward passes on.
    #[inline(always)]
    pub(crate) fn has_via_or_headers(&self) -> bool {
        let contents = self.contents();
        contents.notes.via != 0 || contents.headers_len != 0
    }

    /// Whether the bytes lie in the sender's shared memory.
    #[inline]
    pub fn is_in_place(&self) -> bool {
        self.contents().held.is_some()
    }

    /// Copies as much as fits into `buffer`, and returns the true length, which may be more.
    pub fn copy_to(&self, buffer: &mut [u8]) -> usize {
        let count = self.len().min(buffer.len());
        buffer[..count].copy_from_slice(&self[..count]);
        self.len()
    }

    /// The bytes in private memory. This copies only a body that is in place.
    pub fn into_vec(mut self) -> Vec<u8> {
        match self.0.take_if(|contents| contents.held.is_none()) {
            Some(mut contents) => {
                contents.bytes.truncate(contents.len as usize);
                contents.bytes
            }
            None => self.to_vec(),
        }
    }

    /// When the request expires.
    #[inline(always)]
    pub(crate) fn deadline(&self) -> u64 {
        self.contents().deadline
    }

    /// A reason, an event's name or a service's, by the kind of frame.
    #[inline]
    pub(crate) fn text(&self) -> &str {
        str::from_utf8(self.text_bytes()).unwrap_or_default()
    }

    #[inline(always)]
    pub(crate) fn has_text(&self) -> bool {
        self.contents().notes.text != 0
    }

    #[inline]
    pub(crate) fn text_bytes(&self) -> &[u8] {
        let contents = self.contents();
        contents.note(contents.notes.label.into(), contents.notes.text.into())
    }

    /// The users who forwarded a request, four bytes each.
    pub(crate) fn via(&self) -> &[u8] {
        let contents = self.contents();
        let len = contents.notes.via.into();
        contents.note(contents.notes.len() - len, len)
    }

    /// Puts `bytes` in place of the body, and keeps what came with it.
    pub(crate) fn replace(&mut self, bytes: Vec<u8>) {
        self.contents_mut().replace(bytes);
    }
}

impl Deref for Body {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        let contents = self.contents();
        match &contents.held {
            None => &contents.bytes[..contents.len as usize],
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
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(contents) = self.0.take() {
            contents.recycle();
        }
    }
}
