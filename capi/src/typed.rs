//! Typed buffers as the program makes them, and as messages.
//!
//! A message's label is its type, and after a slash its subtype. A STRING travels without its NUL,
//! and a fielded buffer without its free room.

use std::borrow::Cow;
use std::ffi::{c_char, c_long};
use std::ptr::null_mut;

use ringbus::{Body, Headers, Message};
use ringbus_fielded::{Dialect, View};

use crate::abi::*;
use crate::args::{Out, Text, field};
use crate::buffer::{self, Buffer, DEFAULT_SIZE, Kind, SUBTYPE, Sending, Type};
use crate::error::{Result, entry, fault, require, tidy};
use crate::thread_headers;

const TYPE: usize = 8;
/// Programs ask for less, and count on what Tuxedo gives.
const MIN_STRING: usize = 512;
/// Services add fields to a request and seldom check, so a fielded one comes with this much room.
const FIELDED_REQUEST: usize = 4096;
/// The most free room that a sender can have its receiver allocate.
const MAX_FREE: usize = 64 << 20;
/// In the order of [`Kind`].
const NAMES: [(Kind, &str); 10] = [
    (Kind::Carray, "CARRAY"),
    (Kind::String, "STRING"),
    (Kind::Octet, "X_OCTET"),
    (Kind::CType, "X_C_TYPE"),
    (Kind::Common, "X_COMMON"),
    (Kind::Init, "TPINIT"),
    (Kind::Start, "TPSTART"),
    (Kind::Fml32, Dialect::Fml32.label()),
    (Kind::Fml16, Dialect::Fml16.label()),
    (Kind::Fdl, Dialect::Fdl.label()),
];

#[inline(always)]
fn name_of(kind: Kind) -> &'static str {
    NAMES.get(kind as usize).unwrap_or(&NAMES[0]).1
}

fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0))
}

#[inline(always)]
fn parse(name: &[u8], subtype: &[u8]) -> Option<Type> {
    let kind = NAMES.iter().find(|known| known.1.as_bytes() == name)?.0;
    Some(if kind.is_struct() { Type { kind, subtype: padded(subtype) } } else { Type::of(kind) })
}

/// The size to allocate when the program asks for `size`.
fn size_for(kind: Kind, size: c_long) -> Result<usize> {
    let size = usize::try_from(size).map_err(|_| fault(TPEINVAL, "the size is negative"))?;
    Ok(match kind {
        Kind::Fdl if size == 0 => FIELDED_REQUEST,
        _ if size == 0 => DEFAULT_SIZE,
        Kind::Fml32 | Kind::Fml16 | Kind::Fdl => size.max(DEFAULT_SIZE),
        Kind::String => size.max(MIN_STRING),
        Kind::Init => size.max(size_of::<Init>()),
        Kind::Start => size.max(size_of::<Start>()),
        _ => size,
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpalloc(name: Text<'_>, subtype: Text<'_>, size: c_long) -> *mut c_char {
    entry(null_mut(), || {
        let name = name.prefix(TYPE).ok_or_else(|| fault(TPEINVAL, "the type is NULL"))?;
        let subtype = subtype.prefix(SUBTYPE).unwrap_or_default();
        let unknown = || fault(TPENOENT, format!("there is no type {}", name.escape_ascii()));
        let of = parse(name, subtype).ok_or_else(unknown)?;
        let named = !subtype.is_empty() && subtype.is_ascii();
        require(named || !of.kind.is_struct(), TPEINVAL, "this type needs a subtype, in ASCII")?;
        let mut buffer = Buffer::new(of, size_for(of.kind, size)?)?;
        if let Some(dialect) = of.kind.dialect() {
            _ = ringbus_fielded::Buffer::init(dialect, buffer.bytes_mut());
        }
        Ok(buffer.data())
    })
}

#[unsafe(no_mangle)]
extern "C" fn tprealloc(data: *mut c_char, size: c_long) -> *mut c_char {
    entry(null_mut(), || {
        let mut buffer = Buffer::find_mut(data)?;
        let size = size_for(buffer.of().kind, size)?;
        let fields = buffer.of().kind.dialect().and_then(|_| fields_in(&buffer).ok());
        let used = fields.map(|fields| fields.as_bytes().len());
        require(used.is_none_or(|used| used <= size), TPEINVAL, "the fields need more room")?;
        buffer.resize(size)?;
        if used.is_some() {
            _ = ringbus_fielded::Buffer::trusted(buffer.bytes_mut());
        }
        Ok(buffer.data())
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpfree(data: *mut c_char) {
    entry((), || if data.is_null() { Ok(()) } else { Buffer::find_mut(data).map(Buffer::free) });
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_tpfree(data: *mut c_char) {
    tidy(|| tpfree(data));
}

#[unsafe(no_mangle)]
extern "C" fn tptypes(data: *mut c_char, name: *mut u8, subtype: *mut u8) -> c_long {
    entry(-1, || {
        let buffer = Buffer::find(data)?;
        let of = buffer.of();
        let padded_name = padded::<TYPE>(name_of(of.kind).as_bytes());
        for (out, text) in [(name, &padded_name[..]), (subtype, &of.subtype[..])] {
            if !out.is_null() {
                let count = text.len().min(field(text).len() + 1);
                // SAFETY: the program gives room for a whole type and a whole subtype.
                unsafe { out.copy_from(text.as_ptr(), count) };
            }
        }
        Ok(buffer.size() as c_long)
    })
}

fn fields_in<'a>(buffer: &Buffer) -> ringbus_fielded::Result<View<'a>> {
    View::trusted(buffer.bytes(buffer.size()))
}

/// What a buffer and a length stand for, checked, with the headers that were set for it.
#[derive(Default)]
pub struct Outgoing<'a> {
    bytes: &'a [u8],
    label: Cow<'static, str>,
    headers: Headers,
    _sending: Option<Sending>,
}

impl Outgoing<'_> {
    #[inline(never)]
    pub fn of(data: *mut c_char, len: c_long) -> Result<Self> {
        if data.is_null() {
            return Ok(Self { headers: thread_headers::take(), ..Self::default() });
        }
        let buffer = Buffer::find(data)?;
        let of = buffer.of();
        if of.kind.dialect().is_some() {
            let fields = fields_in(&buffer).and_then(|fields| View::parse(fields.as_bytes()));
            let fields = fields.map_err(|error| fault(TPEINVAL, error.to_string()))?;
            let (bytes, label) = (fields.as_bytes(), fields.dialect().label().into());
            return Ok(Self {
                bytes,
                label,
                headers: thread_headers::take(),
                _sending: Some(buffer.sending()),
            });
        }
        let len = match (of.kind, usize::try_from(len)) {
            (Kind::Init | Kind::Start, _) => Err("a buffer of this type cannot be sent"),
            (Kind::String, _) => buffer.text_len().ok_or("the STRING has no NUL within its size"),
            (Kind::CType | Kind::Common, Ok(0)) => Ok(buffer.size()),
            // A service that takes it for a STRING gives no length.
            (Kind::Unlabelled, Ok(0)) => Ok(buffer.text_len().unwrap_or(buffer.size())),
            (_, Ok(len)) if len <= buffer.size() => Ok(len),
            _ => Err("the length is negative, or more than the buffer's size"),
        };
        let bytes = buffer.bytes(len.map_err(|cause| fault(TPEINVAL, cause))?);
        let label = match of.kind {
            Kind::Unlabelled => "".into(),
            Kind::CType | Kind::Common => label_with_subtype(&of).into(),
            kind => name_of(kind).into(),
        };
        Ok(Self { bytes, label, headers: thread_headers::take(), _sending: Some(buffer.sending()) })
    }

    /// For the Tmax calls that refuse a length of 0 where the type needs one.
    pub fn with_length(data: *mut c_char, len: c_long) -> Result<Self> {
        let outgoing = Self::of(data, len)?;
        let is_sized = data.is_null() || !outgoing.bytes.is_empty() || outgoing.label == "STRING";
        require(is_sized, TPEINVAL, "a buffer of this type needs a length").map(|()| outgoing)
    }

    #[inline(always)]
    pub fn message(&self) -> Message<'_> {
        let message = Message::new(self.bytes).label(&self.label);
        if self.headers.is_empty() { message } else { message.headers(&self.headers) }
    }

    /// The same, with those of `earlier` that it has not replaced.
    pub fn message_over(&self, earlier: &Headers) -> Message<'_> {
        Message::new(self.bytes).label(&self.label).headers(earlier).headers(&self.headers)
    }
}

/// The short way for an [`Outgoing`] of one of the usual types, whose labels cost nothing to send.
pub struct Usual<'a> {
    bytes: &'a [u8],
    kind: Kind,
    _sending: Sending,
}

impl Usual<'_> {
    /// Gives `None` for any other type, for whatever is wrong, and if there may be headers to send.
    #[inline(always)]
    pub fn of(data: *mut c_char, len: c_long) -> Option<Self> {
        let buffer = Buffer::at(data).filter(|_| !thread_headers::are_in_use())?;
        let kind = buffer.of().kind;
        let len = match kind {
            Kind::String => buffer.text_len()?,
            Kind::Carray | Kind::Octet if len as usize <= buffer.size() => len as usize,
            _ => return None,
        };
        Some(Self { bytes: buffer.bytes(len), kind, _sending: buffer.sending() })
    }

    /// Each label is a constant, so that the message is never built.
    #[inline(always)]
    pub fn send<T>(&self, send: impl FnOnce(Message<'_>) -> T) -> T {
        match self.kind {
            Kind::String => send(Message::new(self.bytes).label(name_of(Kind::String))),
            Kind::Carray => send(Message::new(self.bytes).label(name_of(Kind::Carray))),
            _ => send(Message::new(self.bytes).label(name_of(Kind::Octet))),
        }
    }
}

#[inline(always)]
fn usual_kind(body: &Body) -> Option<Kind> {
    match body.label() {
        "CARRAY" => Some(Kind::Carray),
        "STRING" => Some(Kind::String),
        "X_OCTET" => Some(Kind::Octet),
        _ => None,
    }
}

fn label_with_subtype(of: &Type) -> String {
    format!("{}/{}", name_of(of.kind), String::from_utf8_lossy(field(&of.subtype)))
}

/// The type of a body, or `None` if it stands for NULL.
#[inline(never)]
fn type_of(body: &Body) -> Result<Option<Type>> {
    let label = body.label();
    if label.is_empty() {
        return Ok((!body.is_empty()).then_some(Type::of(Kind::Unlabelled)));
    }
    let mut parts = label.as_bytes().splitn(2, |&byte| byte == b'/');
    let of = parse(parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let of = of.filter(|of| !matches!(of.kind, Kind::Init | Kind::Start));
    let of = of.ok_or_else(|| fault(TPEOTYPE, format!("{label:?} is not a buffer type")))?;
    if let Some(dialect) = of.kind.dialect() {
        let fields = View::parse(body).map_err(|error| fault(TPEOTYPE, error.to_string()))?;
        require(fields.dialect() == dialect, TPEOTYPE, "the fields are not of the label's type")?;
    }
    Ok(Some(of))
}

/// The size of the buffer for a body of type `of`: for fields, what their sender had.
fn room_for(of: Type, body: &Body) -> Option<usize> {
    let fields = of.kind.dialect().and_then(|_| View::trusted(body).ok())?;
    Some(fields.capacity().clamp(body.len() + DEFAULT_SIZE, body.len() + MAX_FREE))
}

pub fn is_known(body: &Body) -> bool {
    type_of(body).is_ok()
}

/// Gives `borrower` a body in a buffer of the library's.
#[inline(always)]
pub fn lend<T>(body: &Body, borrower: impl FnOnce(*mut c_char, c_long) -> T) -> Result<T> {
    let (of, room) = match usual_kind(body) {
        Some(kind) => (Some(Type::of(kind)), None),
        None => type_of(body).map(|of| (of, of.and_then(|of| room_for(of, body))))?,
    };
    let least = room.map_or(DEFAULT_SIZE, |room| room.max(FIELDED_REQUEST));
    buffer::lend(of.map(|of| (of, &body[..])), least, borrower)
}

/// The `char **data, long *len` into which a call receives.
#[derive(Clone, Copy)]
pub struct Incoming {
    data: Out<*mut c_char>,
    len: Out<c_long>,
    keeps_type: bool,
}

impl Incoming {
    /// Checks the arguments, before anything is taken that could then not be delivered.
    #[inline(always)]
    pub fn to(data: Out<*mut c_char>, len: Out<c_long>, flags: c_long) -> Result<Self> {
        Buffer::find_mut(data.get()?)?;
        Ok(Self { data, len: len.check()?, keeps_type: flags & TPNOCHANGE != 0 })
    }

    #[inline(always)]
    pub fn deliver(self, body: &Body) -> Result<()> {
        match usual_kind(body) {
            Some(kind) if !self.keeps_type && !body.is_empty() => {
                self.fill(Buffer::find(self.data.get()?)?, Type::of(kind), body)
            }
            _ => self.deliver_any(body),
        }
    }

    #[inline(never)]
    fn deliver_any(self, body: &Body) -> Result<()> {
        let Some(sent) = type_of(body)?.filter(|of| of.kind == Kind::String || !body.is_empty())
        else {
            self.len.set(0);
            return Ok(());
        };
        let mut buffer = Buffer::find(self.data.get()?)?;
        let own = buffer.of();
        let of = match (sent.kind, own.kind) {
            (Kind::Unlabelled, Kind::Init | Kind::Start) => sent,
            (Kind::Unlabelled, own) if own.dialect().is_some() => sent,
            (Kind::Unlabelled, Kind::String) if body.contains(&0) => sent,
            // Bytes with no label have no type to impose.
            (Kind::Unlabelled, _) => own,
            _ => sent,
        };
        let same = || (name_of(of.kind), of.subtype) == (name_of(own.kind), own.subtype);
        require(!self.keeps_type || same(), TPEOTYPE, "the message is of another type")?;
        if let Some(room) = room_for(of, body).filter(|&room| room > buffer.size()) {
            buffer.resize(room)?;
        }
        buffer.prepare_for(of);
        self.fill(buffer, of, body)
    }

    #[inline(always)]
    fn fill(self, mut buffer: Buffer, of: Type, body: &Body) -> Result<()> {
        self.len.set(buffer.fill(of, body)?);
        self.data.set(buffer.data());
        Ok(())
    }
}
