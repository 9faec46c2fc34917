//! Bodies that are Rust values, encoded by postcard and labelled with their type's name.

use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Message;
use crate::error::{Error, ErrorKind, Result};
use crate::received::Body;
use crate::wire::kind;

/// A type that can be a body.
///
/// ```
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Order {
///     item: String,
///     count: u32,
/// }
///
/// impl ringbus::Typed for Order {
///     const NAME: &str = "shop.Order/1";
/// }
/// ```
pub trait Typed: Serialize + DeserializeOwned {
    /// The name by which programs agree on the type, in at most 255 bytes. Fields are encoded by
    /// position, so change the name when they change.
    const NAME: &str;
}

macro_rules! named_as_in_rust {
    ($($type:ty),*) => {$(
        impl Typed for $type {
            const NAME: &str = stringify!($type);
        }
    )*};
}

named_as_in_rust!((), bool, u8, u16, u32, u64, i8, i16, i32, i64, f32, f64, String);

impl Message<'static> {
    /// A message whose body is `value`.
    ///
    /// # Errors
    /// [`ErrorKind::Invalid`] if the value refuses to be serialised, or needs a self-describing
    /// format, as `#[serde(flatten)]` does.
    pub fn encode<T: Typed>(value: &T) -> Result<Self> {
        let bytes = postcard::to_allocvec(value)
            .map_err(|cause| Error::invalid(format!("cannot encode a {}: {cause}", T::NAME)))?;
        Ok(Self::new(bytes).label(T::NAME))
    }
}

/// Has `send` give the kind of answer that a typed handler's result stands for.
pub(crate) fn answer_with(
    result: Result<impl Typed>,
    send: impl FnOnce(u8, Message<'_>) -> Result<()>,
) -> Result<()> {
    match result {
        Ok(reply) => send(kind::REPLY, Message::encode(&reply)?),
        Err(error) if error.kind() == ErrorKind::Failed => {
            send(kind::FAILURE, Message::default().reason(error.message()))
        }
        Err(error) => Err(error),
    }
}

impl Body {
    /// The bytes as text. It is a copy, since bytes that are [in place](Self::is_in_place) could
    /// change after they were checked.
    ///
    /// # Errors
    /// [`WrongType`](ErrorKind::WrongType) if they are not UTF-8.
    pub fn to_text(&self) -> Result<String> {
        String::from_utf8(self.to_vec()).map_err(|cause| {
            Error::new(ErrorKind::WrongType, format!("expected a body of text, and got {cause}"))
        })
    }

    /// The value that was [encoded](Message::encode).
    ///
    /// # Errors
    /// [`ErrorKind::WrongType`], naming both types, if the body is not a `T`.
    pub fn decode<T: Typed>(&self) -> Result<T> {
        let wrong = |found: &str| {
            Error::new(
                ErrorKind::WrongType,
                format!("expected a body of type {:?}, {found}", T::NAME),
            )
        };
        match self.label() {
            label if label == T::NAME => {}
            "" => return Err(wrong("and got plain bytes")),
            label => return Err(wrong(&format!("and got one of type {label:?}"))),
        }
        // Text that has been checked must not change afterwards.
        let bytes = if self.is_in_place() { Cow::Owned(self.to_vec()) } else { Cow::from(&**self) };
        match postcard::take_from_bytes(&bytes) {
            Ok((value, [])) => Ok(value),
            _ => Err(wrong("and got one of that name with other fields")),
        }
    }
}
