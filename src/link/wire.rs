//! The kinds of frame, and how a message is laid out in a frame's payload.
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
use ringbus_ipc::ring::{Head, Writer};

use super::deadline;
use crate::crash::{self, Point};
use crate::error::{ErrorKind, Outcome};
use crate::message::Message;
use crate::message::outgoing::Content;
use crate::received::Body;
use crate::received::body::{COMMON_LABELS, Notes};

/// What a frame is. Each says what the header's `id` and `arg` hold.
pub(crate) mod kind {
    /// A request that wants a reply: the call, and the service.
    pub const CALL: u8 = 1;
    /// A one-way request: nothing, and the service. Its text names the event, if it is one.
    pub const SEND: u8 = 2;
    /// A request that opens a conversation: the call, and the service.
    pub const CONVERSE: u8 = 3;

    /// Ends a call with success: the call. Its text is the reason.
    pub const REPLY: u8 = 16;
    /// Ends a call with the service's failure: the call. Its text is the reason.
    pub const FAILURE: u8 = 17;
    /// Ends a call with an error: the call, and the error's kind and outcome.
    pub const FAULT: u8 = 18;
    /// Has the caller send this request to the service that its text names: the call.
    pub const FORWARD: u8 = 19;
    /// A piece of a stream or a conversation: the call.
    pub const DATA: u8 = 20;
    /// Lets more pieces be sent: the call, and their cost.
    pub const DATA_CREDIT: u8 = 21;
    /// The caller has no more to say in a conversation: the call.
    pub const END: u8 = 22;
    /// The caller no longer wants an answer: the call, and 1 if that is because it expired.
    pub const CANCEL: u8 = 23;

    /// A notice, or an event that its text names: the flow.
    pub const NOTICE: u8 = 32;
    /// Lets more notices be sent: the flow, and their cost.
    pub const NOTICE_CREDIT: u8 = 33;
    /// The subscription has ended: the flow.
    pub const NO_FLOW: u8 = 34;

    /// A request will not be started here: its position, low half first.
    pub const RETURN: u8 = 48;
    /// A buffer may be reused: its lease.
    pub const RELEASE: u8 = 49;
    /// Asks for `ROOM`. From an opener, once its requests have been taken up to this position.
    /// From an acceptor, once this frame has been read.
    pub const WANT_ROOM: u8 = 50;
    /// Answers that.
    pub const ROOM: u8 = 51;
}

const POOLED: u8 = 1;
const DEADLINE: u8 = 2;
const CODE: u8 = 4;
const NOTES: u8 = 8;
/// Comes only with `CODE`, since alone it would stand for a label.
const ID: u8 = 16;
/// Where the number of a common label starts. They count from 1.
const LABEL_SHIFT: u8 = 4;

/// The largest body that is copied through the ring.
pub(crate) const MAX_INLINE: usize = 16 << 10;

#[inline]
pub(crate) fn head(kind: u8, id: u32, arg: u32) -> Head {
    Head { kind, flags: 0, id, arg }
}

pub(crate) fn head_with_position(kind: u8, position: u64) -> Head {
    head(kind, position as u32, (position >> 32) as u32)
}

pub(crate) fn position(head: Head) -> u64 {
    u64::from(head.arg) << 32 | u64::from(head.id)
}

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

#[inline(always)]
fn has_numbers(message: &Message<'_>) -> bool {
    message.code as u64 | message.id | !message.deadline != 0
}

#[inline(always)]
fn one_piece<'a>(message: &'a Message<'_>) -> Option<&'a [u8]> {
    match &message.content {
        Content::Slice(body) => Some(body),
        Content::Owned(body) => Some(body),
        Content::Slices(_) | Content::Shared(_) => None,
    }
}

#[inline(always)]
fn note_lengths(label: &str, via: &[u8], text: &str) -> [u8; 4] {
    let [low, high] = (text.len() as u16).to_ne_bytes();
    [label.len() as u8, via.len() as u8, low, high]
}

/// A message whose payload is its body alone.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Plain<'a> {
    pub flags: u8,
    pub body: &'a [u8],
}

impl<'a> Plain<'a> {
    /// Gives the message back unless it is plain, and borrows its body. Inlined where the message
    /// is made, this costs nothing, and none is ever built.
    #[inline(always)]
    pub fn of(message: Message<'a>) -> Result<Self, Message<'a>> {
        match (&message.content, Self::flags(&message)) {
            (&Content::Slice(body), Some(flags)) => {
                std::mem::forget(message);
                Ok(Self { flags, body })
            }
            _ => Err(message),
        }
    }

    /// The same for a message that has been built, and that may own its body.
    #[inline(always)]
    pub fn within(message: &'a Message<'_>) -> Option<Self> {
        let body = one_piece(message)?;
        Self::flags(message).map(|flags| Self { flags, body })
    }

    #[inline(always)]
    fn flags(message: &Message<'_>) -> Option<u8> {
        let [first, second, third] = COMMON_LABELS;
        let number = match message.label {
            "" => 0,
            label if label == first => 1,
            label if label == second => 2,
            label if label == third => 3,
            _ => return None,
        };
        let is_plain = message.text.is_empty() && message.via.is_empty() && !has_numbers(message);
        is_plain.then_some(number << LABEL_SHIFT)
    }

    pub fn message(self) -> Message<'a> {
        let index = usize::from(self.flags >> LABEL_SHIFT).checked_sub(1);
        Message::new(self.body).label(index.map_or("", |index| COMMON_LABELS[index]))
    }
}

/// Whether a frame with these flags holds a [`Plain`] message.
#[inline(always)]
pub(crate) fn is_plain(flags: u8) -> bool {
    flags & (POOLED | DEADLINE | CODE | NOTES) == 0
}

/// Gives a [`plain`] body the label that its frame's flags stand for, if any.
#[inline(always)]
pub(crate) fn label_plain(flags: u8, body: &mut Body) {
    if let Some(number) = (flags >> LABEL_SHIFT).checked_sub(1) {
        body.set_common_label(number.into());
    }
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
        let (mut flags, mut len) = if is_pooled(message) { (POOLED, 16) } else { (0, message.len) };
        let notes = message.label.len() + message.text.len() + message.via.len();
        if notes == 0 && !has_numbers(message) {
            return Self { flags, len };
        }
        for (present, flag, size) in [
            (message.deadline != NEVER, DEADLINE, 8),
            (message.id != 0, ID, 8),
            (message.code != 0 || message.id != 0, CODE, 8),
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

/// Commits a frame that fits, and returns its position.
#[inline]
pub(crate) fn write(
    writer: &mut Writer,
    head: Head,
    shape: Shape,
    message: &Message<'_>,
    pooled: Option<Pooled>,
) -> u64 {
    let flags = shape.flags;
    writer.push(Head { flags, ..head }, shape.len, |fill| {
        if pooled.is_none() {
            message.for_each_slice(|slice| fill.put(slice));
        }
        crash::reached(Point::Filled);
        if flags & NOTES != 0 {
            let notes = [message.label.as_bytes(), message.text.as_bytes(), &message.via];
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
            fill.put(&note_lengths(message.label, &message.via, message.text));
        }
    })
}

/// As [`write`] for a plain message, if there is room in the ring as it is.
#[inline(always)]
pub(crate) fn try_write(writer: &mut Writer, head: Head, plain: Plain<'_>) -> Option<u64> {
    let Plain { flags, body } = plain;
    if body.len() > MAX_INLINE {
        return None;
    }
    writer.try_push(Head { flags, ..head }, body, || crash::reached(Point::BareFilled))
}

/// An event whose payload is its body, its label and its name.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PlainEvent<'a> {
    pub body: &'a [u8],
    label: &'a str,
    name: &'a str,
}

impl<'a> PlainEvent<'a> {
    #[inline(always)]
    pub fn of(name: &'a str, message: &'a Message<'_>) -> Option<Self> {
        let body = one_piece(message)?;
        let is_plain = body.len() <= MAX_INLINE && message.via.is_empty() && !has_numbers(message);
        is_plain.then_some(Self { body, label: message.label, name })
    }

    /// As [`write`], if there is room in the ring as it is. The message and the name must have passed
    /// their checks.
    #[inline(always)]
    pub fn try_write(self, writer: &mut Writer, head: Head) -> Option<u64> {
        let Self { body, label, name } = self;
        let lengths = note_lengths(label, &[], name);
        let len = body.len() + label.len() + name.len() + lengths.len();
        writer.fits(len).then(|| {
            writer.push(Head { flags: NOTES, ..head }, len, |fill| {
                fill.put(body);
                crash::reached(Point::Filled);
                if !label.is_empty() {
                    fill.put(label.as_bytes());
                }
                fill.put(name.as_bytes());
                fill.put(&lengths);
            })
        })
    }
}

/// What a payload holds besides a [`Body`].
#[derive(Debug, Clone, Copy)]
pub(crate) struct Trailer {
    pub deadline: u64,
    pub pooled: Option<Pooled>,
}

/// Makes a body of a private copy of a payload that has no flags.
#[inline]
pub(crate) fn plain(payload: Vec<u8>) -> Body {
    let mut body = Body::default();
    (body.len, body.bytes) = (payload.len() as u32, payload);
    body
}

/// Takes the trailer off a [`plain`] body whose frame had `flags`.
pub(crate) fn parse(flags: u8, body: &mut Body) -> Result<Trailer, Corrupt> {
    const SHORT: Corrupt = Corrupt("a frame is too short for what its flags say");
    fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Corrupt> {
        let (before, last) = rest.split_last_chunk().ok_or(SHORT)?;
        *rest = before;
        Ok(*last)
    }
    if is_plain(flags) {
        label_plain(flags, body);
        return Ok(Trailer { deadline: NEVER, pooled: None });
    }
    if flags & !(POOLED | DEADLINE | CODE | NOTES | ID) != 0 {
        return Err(Corrupt("a frame has unknown flags"));
    }
    let mut rest = body.bytes.as_slice();
    let (mut notes, mut trailer) = (Notes::default(), Trailer { deadline: NEVER, pooled: None });
    if flags & NOTES != 0 {
        let [label, via, low, high] = take(&mut rest)?;
        notes = Notes { label, text: u16::from_ne_bytes([low, high]), via };
    }
    if flags & CODE != 0 {
        body.code = i64::from_ne_bytes(take(&mut rest)?);
    }
    if flags & ID != 0 {
        body.id = u64::from_ne_bytes(take(&mut rest)?);
    }
    if flags & DEADLINE != 0 {
        trailer.deadline = deadline::from_wire(u64::from_ne_bytes(take(&mut rest)?));
    }
    if flags & POOLED != 0 {
        let mut field = || take(&mut rest).map(u32::from_ne_bytes);
        let (len, offset, lease, slab) = (field()?, field()?, field()?, field()?);
        trailer.pooled = Some(Pooled { slab, lease, offset, len });
    }
    body.len = rest.len().checked_sub(notes.len()).ok_or(SHORT)? as u32;
    body.notes = notes;
    Ok(trailer)
}

/// The kinds of error that one endpoint reports to another, by their numbers on the wire.
const FAULTS: [ErrorKind; 14] = [
    ErrorKind::Aborted,
    ErrorKind::TimedOut,
    ErrorKind::Cancelled,
    ErrorKind::Denied,
    ErrorKind::Limit,
    ErrorKind::WrongType,
    ErrorKind::System,
    ErrorKind::Protocol,
    ErrorKind::Invalid,
    ErrorKind::NoSupervisor,
    ErrorKind::NoService,
    ErrorKind::NoClient,
    ErrorKind::Full,
    ErrorKind::PeerDied,
];
const NOT_STARTED: u32 = 1 << 8;
const ANSWERED: u32 = 1 << 9;

pub(crate) fn pack_fault(kind: ErrorKind, outcome: Outcome) -> u32 {
    let number = FAULTS.iter().position(|&known| known == kind).unwrap_or(0) as u32;
    match outcome {
        Outcome::NotStarted => number | NOT_STARTED,
        Outcome::Answered => number | ANSWERED,
        Outcome::Unknown => number,
    }
}

pub(crate) fn unpack_fault(arg: u32) -> (ErrorKind, Outcome) {
    let kind = FAULTS.get(usize::from(arg as u8)).unwrap_or(&FAULTS[0]);
    let outcome = match arg & (NOT_STARTED | ANSWERED) {
        NOT_STARTED => Outcome::NotStarted,
        ANSWERED => Outcome::Answered,
        _ => Outcome::Unknown,
    };
    (*kind, outcome)
}
