//! How a message is laid out in a frame's payload.
//!
//! ```text
//! body     unless POOLED
//! notes    if NOTES: the label, the text, and the users who forwarded it
//! headers  if HEADERS
//! 16       if POOLED: slab, lease, offset and length, four bytes each
//!  8       if DEADLINE: nanoseconds on the host's monotonic clock
//!  8       if ID
//!  8       if CODE
//!  2       if HEADERS: their length
//!  4       if NOTES: the lengths of the label (1), the forwarders (1) and the text (2)
//! ```
//!
//! The body comes first, so that a plain message is its body and nothing else. So is
//! one that has only a [common label](crate::received::body::COMMON_LABELS), whose number is then all of its flags.

use ringbus_ipc::Corrupt;
use ringbus_ipc::clock::NEVER;
use ringbus_ipc::layout::{HEADER, LINE};
use ringbus_ipc::ring::{Fill, Head, Writer};

use super::deadline;
use crate::crash::{self, Point};
use crate::hint::out_of_line;
use crate::message::Message;
use crate::message::data::Data;
use crate::message::outgoing::{Content, MAX_INLINE, Plain};
use crate::received::body::{Contents, Notes};

const POOLED: u8 = 1;
const DEADLINE: u8 = 2;
const CODE: u8 = 4;
const NOTES: u8 = 8;
/// Comes only with `CODE`, since alone it would stand for a label.
const ID: u8 = 16;
/// Comes only with `NOTES`, for the same reason.
const HEADERS: u8 = 32;
/// The flags that say that something follows the body.
const TRAILER: u8 = POOLED | DEADLINE | CODE | NOTES;
/// Without a trailer, the flags from this bit on are the number of a common label.
const LABEL_SHIFT: u8 = 4;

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
    message.len > MAX_INLINE || matches!(message.content(), Content::Shared(_))
}

/// Whether sending it takes a buffer from a pool.
#[inline(always)]
pub(crate) fn is_copied_to_pool(message: &Message<'_>) -> bool {
    message.len > MAX_INLINE && !matches!(message.content(), Content::Shared(_))
}

/// The flags of a message that is plain.
#[inline(always)]
pub(super) fn plain_flags(common_label: u8) -> u8 {
    common_label << LABEL_SHIFT
}

/// The number of the common label that flags without a trailer stand for.
#[inline(always)]
pub(super) fn common_label(flags: u8) -> u8 {
    flags >> LABEL_SHIFT
}

/// The flags and the length of a message's payload.
#[inline(always)]
pub(super) fn shape(message: &Message<'_>) -> (u8, usize) {
    if message.is_plain {
        return (plain_flags(message.common_label), message.len);
    }
    let (mut flags, mut len) = if is_pooled(message) { (POOLED, 16) } else { (0, message.len) };
    let notes = message.label_text().len() + message.text.len() + message.via.len();
    let headers = message.all_headers().as_str().len();
    for (present, flag, size) in [
        (message.deadline != NEVER, DEADLINE, 8),
        (message.id != 0, ID, 8),
        (message.code != 0 || message.id != 0, CODE, 8),
        (notes != 0 || headers != 0, NOTES, notes + 4),
        (headers != 0, HEADERS, headers + 2),
    ] {
        if present {
            (flags, len) = (flags | flag, len + size);
        }
    }
    (flags, len)
}

/// The length of a message's payload.
pub(crate) fn len(message: &Message<'_>) -> usize {
    shape(message).1
}

/// Commits a message that has passed its check, and returns its position. Gives `None` if the ring
/// has no room, if the body belongs in a pool, or if there are headers, which the peer may not know.
/// Such a message goes by [`write_reserved`].
#[inline(always)]
pub(crate) fn write(writer: &mut Writer, head: Head, message: &Message<'_>) -> Option<u64> {
    // The commonest frame is small enough to be written in line, without a call.
    match message.data {
        Data::Body(Content::Slice(body)) if message.is_plain && body.len() <= LINE - HEADER => {
            push_plain(writer, head, Plain { bytes: body, common_label: message.common_label })
        }
        _ => write_parts(writer, (head.kind, head.id), head.arg, message),
    }
}

/// As [`write`], for a plain message.
#[inline(always)]
pub(crate) fn write_plain(writer: &mut Writer, head: Head, plain: Plain<'_>) -> Option<u64> {
    match plain.bytes.len() <= LINE - HEADER {
        true => push_plain(writer, head, plain),
        false => out_of_line(move || push_plain(writer, head, plain)),
    }
}

#[inline(always)]
fn push_plain(writer: &mut Writer, head: Head, plain: Plain<'_>) -> Option<u64> {
    let head = Head { flags: plain_flags(plain.common_label), ..head };
    writer.fits(plain.bytes.len()).then(
        #[inline(always)]
        || {
            writer.push(
                head,
                plain.bytes.len(),
                #[inline(always)]
                |fill| {
                    fill.put(plain.bytes);
                    crash::reached(Point::Filled);
                },
            )
        },
    )
}

/// The head comes in parts, which fit in registers.
#[inline(never)]
fn write_parts(
    writer: &mut Writer,
    (kind, id): (u8, u32),
    arg: u32,
    message: &Message<'_>,
) -> Option<u64> {
    if matches!(message.data, Data::WithHeaders(_)) {
        return None;
    }
    let (flags, len) = shape(message);
    if flags & POOLED != 0 || !writer.fits(len) {
        return None;
    }
    Some(writer.push(
        Head { kind, flags, id, arg },
        len,
        #[inline(always)]
        |it| fill(it, flags, message, None),
    ))
}

/// Commits any message for which there is room, and whose body is `pooled` if it belongs in a pool.
pub(crate) fn write_reserved(
    writer: &mut Writer,
    head: Head,
    message: &Message<'_>,
    pooled: Option<&Pooled>,
) -> u64 {
    let (flags, len) = shape(message);
    debug_assert_eq!(is_in_pool(flags), pooled.is_some());
    writer.push(Head { flags, ..head }, len, |it| fill(it, flags, message, pooled))
}

/// Writes a payload whose flags came from [`shape`].
#[inline(always)]
pub(super) fn fill(fill: &mut Fill<'_>, flags: u8, message: &Message<'_>, pooled: Option<&Pooled>) {
    if pooled.is_none() {
        message.for_each_slice(
            #[inline(always)]
            |slice| fill.put(slice),
        );
    }
    crash::reached(Point::Filled);
    if flags & TRAILER != 0 {
        write_trailer(fill, flags, message, pooled);
    }
}

#[inline(always)]
fn write_trailer(fill: &mut Fill<'_>, flags: u8, message: &Message<'_>, pooled: Option<&Pooled>) {
    let notes = [message.label_text().as_bytes(), message.text.as_bytes(), &message.via];
    let headers = message.all_headers().as_str().as_bytes();
    if flags & NOTES != 0 {
        notes.into_iter().filter(|note| !note.is_empty()).for_each(|note| fill.put(note));
        if !headers.is_empty() {
            fill.put(headers);
        }
    }
    if let Some(&Pooled { slab, lease, offset, len }) = pooled {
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
        if !headers.is_empty() {
            fill.put(&(headers.len() as u16).to_ne_bytes());
        }
        let [label, text, via] = notes.map(<[u8]>::len);
        let [low, high] = (text as u16).to_ne_bytes();
        fill.put(&[label as u8, via as u8, low, high]);
    }
}

/// Whether a frame with these flags has anything after its body.
#[inline(always)]
pub(crate) fn has_trailer(flags: u8) -> bool {
    flags & TRAILER != 0
}

/// Whether the body of a frame with these flags lies in its sender's pool.
#[inline(always)]
pub(crate) fn is_in_pool(flags: u8) -> bool {
    flags & POOLED != 0
}

/// What the trailer of a payload says.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Parts {
    /// Where the notes start.
    pub len: usize,
    pub notes: Notes,
    pub headers_len: u16,
    pub code: i64,
    pub id: u64,
    pub deadline: Option<u64>,
    pub pooled: Option<Pooled>,
}

/// Splits a private copy of a payload into its parts. Returns where the body lies, if it is pooled.
#[inline(always)]
pub(crate) fn parse(flags: u8, contents: &mut Contents) -> Result<Option<Pooled>, Corrupt> {
    if !has_trailer(flags) {
        (contents.len, contents.common_label) = (contents.bytes.len() as u32, common_label(flags));
        return Ok(None);
    }
    let Parts { len, notes, headers_len, code, id, deadline, pooled } =
        split(flags, &contents.bytes)?;
    (contents.len, contents.notes, contents.common_label) = (len as u32, notes, 0);
    contents.headers_len = headers_len;
    (contents.code, contents.id, contents.has_extras) = (code, id, true);
    contents.deadline = deadline.map_or(NEVER, deadline::from_wire);
    Ok(pooled)
}

/// Reads the trailer of a payload that has one.
#[inline(always)]
pub(super) fn split(flags: u8, mut rest: &[u8]) -> Result<Parts, Corrupt> {
    const SHORT: Corrupt = Corrupt("a frame is too short for what its flags say");
    fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Corrupt> {
        let (before, last) = rest.split_last_chunk().ok_or(SHORT)?;
        *rest = before;
        Ok(*last)
    }
    let mut parts = Parts::default();
    if flags & NOTES != 0 {
        let [label, via, low, high] = take(&mut rest)?;
        parts.notes = Notes { label, text: u16::from_ne_bytes([low, high]), via };
    }
    if flags & !(TRAILER | ID) != 0 {
        if flags & !(POOLED | DEADLINE | CODE | ID) != NOTES | HEADERS {
            return Err(Corrupt("a frame has unknown flags"));
        }
        parts.headers_len = u16::from_ne_bytes(take(&mut rest)?);
    }
    if flags & CODE != 0 {
        parts.code = i64::from_ne_bytes(take(&mut rest)?);
    }
    if flags & ID != 0 {
        parts.id = u64::from_ne_bytes(take(&mut rest)?);
    }
    if flags & DEADLINE != 0 {
        parts.deadline = Some(u64::from_ne_bytes(take(&mut rest)?));
    }
    if flags & POOLED != 0 {
        let mut field = || take(&mut rest).map(u32::from_ne_bytes);
        let (len, offset, lease, slab) = (field()?, field()?, field()?, field()?);
        parts.pooled = Some(Pooled { slab, lease, offset, len });
    }
    parts.len =
        rest.len().checked_sub(parts.notes.len() + usize::from(parts.headers_len)).ok_or(SHORT)?;
    Ok(parts)
}
