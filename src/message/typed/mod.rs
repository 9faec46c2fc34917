//! Bodies that are Rust values, labelled with their type's name.

mod binary;
mod encoder;
#[cfg(feature = "json")]
mod json;
mod standard;
mod type_name;

use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeOwned;

#[cfg(feature = "json")]
pub use self::json::Json;
pub use self::type_name::TypeName;
use super::Message;
use crate::error::{Error, ErrorKind, Result};
use crate::received::Body;

/// A type that can be a body.
///
/// Numbers, `bool`, `char`, `String` and `()` are typed, and so are vectors, options, maps and
/// tuples of typed values. With the feature `derive`:
///
/// ```
/// #[derive(serde::Serialize, serde::Deserialize, ringbus::Typed)]
/// #[typed(name = "shop.Order/1")]
/// struct Order {
///     item: String,
///     count: u32,
/// }
/// ```
///
/// Or by hand:
///
/// ```
/// # #[derive(serde::Serialize, serde::Deserialize)]
/// # struct Order;
/// impl ringbus::Typed for Order {
///     const NAME: &str = "shop.Order/1";
/// }
/// ```
#[diagnostic::on_unimplemented(note = "add `#[derive(ringbus::Typed)]`, with the feature `derive`")]
pub trait Typed: Serialize + DeserializeOwned {
    /// The name by which programs agree on the type, in at most 255 bytes. Change it when the format
    /// changes. Postcard encodes fields by position, so there change it when they change too.
    const NAME: &str;

    /// How its values are encoded.
    const BODY_FORMAT: Format = Format::Postcard;
}

/// How the values of a [`Typed`] type are encoded.
///
/// ```
/// # #[derive(serde::Serialize, serde::Deserialize)]
/// # struct Order;
/// impl ringbus::Typed for Order {
///     const NAME: &str = "shop.Order";
///     const BODY_FORMAT: ringbus::typed::Format = ringbus::typed::Format::Json;
/// }
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// Small and fast. Both sides must have the same fields. It cannot carry what needs field names:
    /// `skip_serializing_if`, `flatten`, `tag`, `untagged` and `serde_json::Value`.
    Postcard,
    /// Carries all of those, lets a type gain fields, and can be written by any program. It needs
    /// the feature `json`.
    #[cfg(feature = "json")]
    Json,
}

impl Format {
    /// The format of a value that holds values of both formats.
    #[doc(hidden)]
    pub const fn with(self, other: Self) -> Self {
        if matches!(self, Self::Postcard) { other } else { self }
    }
}

impl Message<'static> {
    /// A message whose body is `value`.
    ///
    /// ```
    /// let message = ringbus::Message::encode(&vec![(String::from("tea"), 2u32)])?.id(7);
    /// # Ok::<(), ringbus::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`ErrorKind::Invalid`], naming the cause, if the value refuses to be serialised or its
    /// [format](Format) cannot carry it.
    #[inline(always)]
    pub fn encode<T: Typed>(value: &T) -> Result<Self> {
        #[cfg(feature = "json")]
        if const { matches!(T::BODY_FORMAT, Format::Json) } {
            return Ok(Self::new(json::encode(value)?).label(T::NAME));
        }
        Ok(Self::new(binary::encode(value)?).label(T::NAME))
    }
}

impl Body {
    /// The bytes as text. It is a copy, since bytes that are [in place](Self::is_in_place) could
    /// change after they were checked.
    ///
    /// ```
    /// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
    /// let text: String = client.call("upper", "hello")?.body().to_text()?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`WrongType`](ErrorKind::WrongType) if they are not UTF-8.
    pub fn to_text(&self) -> Result<String> {
        String::from_utf8(self.to_vec()).map_err(|cause| {
            Error::new(ErrorKind::WrongType, format!("expected a body of text, and got {cause}"))
        })
    }

    /// The value that was [encoded](Message::encode). A JSON type is also read from a body that
    /// names no type, such as one from a shell.
    ///
    /// ```
    /// # fn example(notice: ringbus::Notice) -> ringbus::Result<()> {
    /// let (item, count): (String, u32) = notice.body().decode()?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`ErrorKind::WrongType`] if the body is not a `T`. It names both types, or else what is
    /// wrong with the bytes.
    #[inline]
    pub fn decode<T: Typed>(&self) -> Result<T> {
        #[cfg(feature = "json")]
        if const { matches!(T::BODY_FORMAT, Format::Json) } {
            return match json::accepts(T::NAME, self.label()) {
                true => json::decode(&self.private()),
                false => Err(other_type(T::NAME, self.label())),
            };
        }
        if self.label_bytes() != T::NAME.as_bytes() {
            return Err(other_type(T::NAME, self.label()));
        }
        binary::decode(&self.private())
    }

    /// The bytes, where the sender cannot change them after they have been checked.
    #[inline]
    fn private(&self) -> Cow<'_, [u8]> {
        if self.is_in_place() { Cow::Owned(self.to_vec()) } else { Cow::from(&**self) }
    }
}

#[cold]
fn other_type(wanted: &str, label: &str) -> Error {
    let found = match label {
        "" => "plain bytes".into(),
        label => format!("one of type {label:?}"),
    };
    Error::new(ErrorKind::WrongType, format!("expected a body of type {wanted:?}, and got {found}"))
}

#[cold]
fn cannot_encode(name: &str, why: impl std::fmt::Display) -> Error {
    Error::invalid(format!("cannot encode a value of type {name:?}: {why}"))
}

#[cold]
fn cannot_decode(name: &str, why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::WrongType, format!("cannot decode a body of type {name:?}: {why}"))
}
