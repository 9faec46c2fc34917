//! The postcard format, and the errors that explain what it cannot carry.
//!
//! Postcard writes some values that it can never read, such as an enum with `#[serde(tag)]`. Only an
//! attempt to read shows that, so the sender reads back the first value of each type, and any value
//! in which the [`Encoder`] saw a sign of it. Other values are not checked.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use postcard::ser_flavors::Flavor;

use super::encoder::{Encoder, Fault};
use super::{Typed, cannot_decode, cannot_encode};
use crate::error::{Error, Result};

const FIRST_CAPACITY: usize = 120;
const USE_JSON: &str = "use JSON for this type, by `#[typed(json)]` or `Typed::BODY_FORMAT`, with \
                        the feature `json`";
const NEEDS_NAMES: &str = "postcard cannot read a type that has `#[serde(tag)]`, \
                           `#[serde(untagged)]`, `#[serde(flatten)]` or a `serde_json::Value`";

/// Whether a value of a type has been read back, by the hash of the type's name. Types can share a
/// flag, which only leaves the error to the receiver. For the same reason every access is relaxed.
static IS_CHECKED: [AtomicBool; 4096] = [const { AtomicBool::new(false) }; _];

const fn flag_of(name: &str) -> usize {
    let (mut hash, mut rest) = (0usize, name.as_bytes());
    while let [byte, tail @ ..] = rest {
        (hash, rest) = (hash.wrapping_mul(31).wrapping_add(*byte as usize), tail);
    }
    hash % IS_CHECKED.len()
}

/// Postcard's own vector starts empty, and so grows several times for even a small value.
struct Output(Vec<u8>);

impl Flavor for Output {
    type Output = Vec<u8>;

    #[inline(always)]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        match *bytes {
            [byte] => self.0.push(byte),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    #[inline(always)]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.try_extend(&[byte])
    }

    fn finalize(self) -> postcard::Result<Vec<u8>> {
        Ok(self.0)
    }
}

#[inline(always)]
pub(super) fn encode<T: Typed>(value: &T) -> Result<Vec<u8>> {
    let mut encoder = Encoder::new(Output(Vec::with_capacity(FIRST_CAPACITY)));
    value.serialize(&mut encoder).map_err(|fault| unwritable(T::NAME, &fault))?;
    let (Output(bytes), is_suspect) = encoder.finish();
    if is_suspect || !IS_CHECKED[const { flag_of(T::NAME) }].load(Relaxed) {
        read_back::<T>(&bytes, is_suspect)?;
    }
    Ok(bytes)
}

/// A type may refuse its own values for reasons of its own, which are the receiver's business.
#[cold]
fn read_back<T: Typed>(bytes: &[u8], is_suspect: bool) -> Result<()> {
    let is_unreadable = match postcard::take_from_bytes::<T>(bytes) {
        Err(postcard::Error::WontImplement) => true,
        // The tag of a struct is a field that is written and never read.
        Ok((_, [_, ..])) | Err(postcard::Error::DeserializeUnexpectedEnd) => is_suspect,
        _ => false,
    };
    if is_unreadable {
        return Err(cannot_encode(T::NAME, format_args!("{NEEDS_NAMES}; {USE_JSON}")));
    }
    IS_CHECKED[const { flag_of(T::NAME) }].store(true, Relaxed);
    Ok(())
}

#[cold]
fn unwritable(name: &str, fault: &Fault) -> Error {
    let why = match fault {
        Fault::Skipped(field) => format!(
            "`skip_serializing_if` leaves out the field `{field}`, and postcard needs every field; \
             {USE_JSON}"
        ),
        Fault::UnknownLength => format!(
            "postcard needs the length of a sequence or map in advance, which `#[serde(flatten)]` \
             and some iterators do not give; {USE_JSON}"
        ),
        Fault::Other(why) => why.clone(),
    };
    cannot_encode(name, why)
}

#[inline(always)]
pub(super) fn decode<T: Typed>(bytes: &[u8]) -> Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        other => Err(unreadable(T::NAME, bytes, other.err())),
    }
}

/// `cause` is `None` if bytes were left over.
#[cold]
fn unreadable(name: &str, bytes: &[u8], cause: Option<postcard::Error>) -> Error {
    let looks_like_json = matches!(bytes.trim_ascii(), [b'{', .., b'}'] | [b'[', .., b']']);
    let symptom = match cause {
        Some(postcard::Error::WontImplement) => {
            return cannot_decode(name, format_args!("{NEEDS_NAMES}; {USE_JSON}"));
        }
        _ if looks_like_json => {
            let why = "the body looks like JSON, and this program expects postcard";
            return cannot_decode(name, format_args!("{why}; {USE_JSON}"));
        }
        None => "bytes are left over after the last field",
        Some(postcard::Error::DeserializeUnexpectedEnd) => "the body ends before the last field",
        Some(_) => "a field has a value that its type refuses",
    };
    let why = format_args!(
        "{symptom}. The sender may have other fields, or `skip_serializing_if`. If fields are to \
         differ, {USE_JSON}"
    );
    cannot_decode(name, why)
}
