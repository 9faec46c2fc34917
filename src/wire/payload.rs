//! How a message is laid out in a frame's payload.
//!
//! ```text
//! body     unless POOLED
//! notes    if NOTES: the label, the text, and the users who forwarded it
//! 16       if POOLED: slab, lease, offset and length, four bytes each
//!  8       if DEADLINE: nanoseconds on the host's monotonic clock
//!  8       if ID
//!  8       if CODE
//!  4       if NOTES: the lengths of the label (1), the forwarders (1) and the text (2)
//! ```
//!
//! The body comes first, so that a plain message is its body and nothing else. So is
//! one that has only a [common label](COMMON_LABELS), whose number is then all of its flags.

use ringbus_ipc::Corrupt;
use ringbus_ipc::clock::NEVER;
use ringbus_ipc::ring::{Fill, Head, Writer};

use super::deadline;
use crate::crash::{self, Point};
use crate::message::Message;
use crate::message::outgoing::Content;
use crate::received::body::{COMMON_LABELS, Contents, Notes};

const POOLED: u8 = 1;
const DEADLINE: u8 = 2;
const CODE: u8 = 4;
const NOTES: u8 = 8;
/// Comes only with `CODE`, since alone it would stand for a label.
const ID: u8 = 16;
/// The flags that say that something follows the body.
const TRAILER: u8 = POOLED | DEADLINE | CODE | NOTES;
/// Without a trailer, the flags from this bit on are the number of a common label.
const LABEL_SHIFT: u8 = 4;

/// The largest body that is copied through the ring.
pub(crate) const MAX_INLINE: usize = 16 << 10;

/// Where a body lies in the sender's pool.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Pooled {
    pub slab: u32,
    pub lease: u32,
    pub offset: u32,
    pub len: u32,
}

#[inline(always)]
pub(crate) fn is_pooled(message: &Message<'_>) -> bool {
    message.len > MAX_INLINE || matches!(message.content, Content::Shared(_))
}

/// Whether sending it takes a buffer from a pool.
#[inline(always)]
pub(crate) fn is_copied_to_pool(message: &Message<'_>) -> bool {
    message.len > MAX_INLINE && !matches!(message.content, Content::Shared(_))
}

/// The flags and the length of a message's payload.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    flags: u8,
    pub len: usize,
}

impl Shape {
    /// `message` must have passed its check.
    #[inline(always)]
    pub fn of(message: &Message<'_>) -> Self {
        let Message { label, text, code, id, deadline, .. } = *message;
        let (mut flags, mut len) = if is_pooled(message) { (POOLED, 16) } else { (0, message.len) };
        let other_notes = text.len() + message.via.len();
        if u64::from(flags) | other_notes as u64 | code as u64 | id | !deadline == 0
            && let Some(number) = COMMON_LABELS.iter().position(|&common| common == label)
        {
            return Self { flags: (number as u8) << LABEL_SHIFT, len };
        }
        let notes = label.len() + other_notes;
        for (present, flag, size) in [
            (deadline != NEVER, DEADLINE, 8),
            (id != 0, ID, 8),
            (code != 0 || id != 0, CODE, 8),
            (notes != 0, NOTES, notes + 4),
        ] {
            if present {
                (flags, len) = (flags | flag, len + size);
            }
        }
        Self { flags, len }
    }

    #[inline(always)]
    pub fn is_pooled(self) -> bool {
        self.flags & POOLED != 0
    }
}

/// Commits a frame that fits, and returns its position. Every message is written by this.
#[inline(always)]
pub(crate) fn write(
    writer: &mut Writer,
    head: Head,
    shape: Shape,
    message: &Message<'_>,
    pooled: Option<Pooled>,
) -> u64 {
    writer.push(
        Head { flags: shape.flags, ..head },
        shape.len,
        #[inline(always)]
        |fill| {
            if pooled.is_none() {
                message.for_each_slice(
                    #[inline(always)]
                    |slice| fill.put(slice),
                );
            }
            crash::reached(Point::Filled);
            if shape.flags & TRAILER != 0 {
                write_trailer(fill, shape.flags, message, pooled);
            }
        },
    )
}

#[inline(always)]
fn write_trailer(fill: &mut Fill<'_>, flags: u8, message: &Message<'_>, pooled: Option<Pooled>) {
    let notes = [message.label.as_bytes(), message.text.as_bytes(), &message.via];
    if flags & NOTES != 0 {
        notes.into_iter().filter(|note| !note.is_empty()).for_each(|note| fill.put(note));
    }
    if let Some(Pooled { slab, lease, offset, len }) = pooled {
        fill.put([slab, lease, offset, len].map(u32::to_ne_bytes).as_flattened());
    }
    if flags & DEADLINE != 0 {
        fill.put(&deadline::to_wire(message.deadline).to_ne_bytes());
    }
    if flags & ID != 0 {
        fill.put(&message.id.to_ne_bytes());
    }
    if flags & CODE != 0 {
        fill.put(&message.code.to_ne_bytes());
    }
    if flags & NOTES != 0 {
        let [label, text, via] = notes.map(<[u8]>::len);
        let [low, high] = (text as u16).to_ne_bytes();
        fill.put(&[label as u8, via as u8, low, high]);
    }
}

/// Splits a private copy of a payload into its parts. Returns where the body lies, if it is pooled.
#[inline(always)]
pub(crate) fn parse(flags: u8, contents: &mut Contents) -> Result<Option<Pooled>, Corrupt> {
    if flags & TRAILER != 0 {
        return parse_trailer(flags, contents);
    }
    (contents.len, contents.common_label) = (contents.bytes.len() as u32, flags >> LABEL_SHIFT);
    Ok(None)
}

#[inline]
fn parse_trailer(flags: u8, contents: &mut Contents) -> Result<Option<Pooled>, Corrupt> {
    const SHORT: Corrupt = Corrupt("a frame is too short for what its flags say");
    fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Corrupt> {
        let (before, last) = rest.split_last_chunk().ok_or(SHORT)?;
        *rest = before;
        Ok(*last)
    }
    if flags & !(TRAILER | ID) != 0 {
        return Err(Corrupt("a frame has unknown flags"));
    }
    let (mut rest, mut notes, mut pooled) = (contents.bytes.as_slice(), Notes::default(), None);
    if flags & NOTES != 0 {
        let [label, via, low, high] = take(&mut rest)?;
        notes = Notes { label, text: u16::from_ne_bytes([low, high]), via };
    }
    if flags & CODE != 0 {
        contents.code = i64::from_ne_bytes(take(&mut rest)?);
    }
    if flags & ID != 0 {
        contents.id = u64::from_ne_bytes(take(&mut rest)?);
    }
    if flags & DEADLINE != 0 {
        contents.deadline = deadline::from_wire(u64::from_ne_bytes(take(&mut rest)?));
    }
    if flags & POOLED != 0 {
        let mut field = || take(&mut rest).map(u32::from_ne_bytes);
        let (len, offset, lease, slab) = (field()?, field()?, field()?, field()?);
        pooled = Some(Pooled { slab, lease, offset, len });
    }
    contents.len = rest.len().checked_sub(notes.len()).ok_or(SHORT)? as u32;
    contents.notes = notes;
    Ok(pooled)
}
