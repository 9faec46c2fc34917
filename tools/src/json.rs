//! What the commands' JSON has in common.

use std::fmt;

use ringbus::{Body, Headers, HeadersRef};
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::text;

/// Escapes what JSON may hold as it is but a terminal would obey, such as a bidirectional override.
/// Only a string can have such a character, and there an escape means the same.
pub fn for_terminal(json: &str) -> String {
    text::reveal(json, |c| {
        c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect()
    })
}

/// A message as an object on one line, after the keys of `about`.
pub fn message_line(about: impl Serialize, body: &Body) -> String {
    /// Scripts rely on these keys.
    #[derive(Serialize)]
    struct Line<'a, T> {
        #[serde(flatten)]
        about: T,
        headers: HeaderObject,
        label: &'a str,
        code: i64,
        #[serde(skip_serializing_if = "Option::is_none")]
        body: Option<String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        body_base64: Option<String>,
    }
    let text = body.to_text().ok();
    let line = Line {
        about,
        headers: HeaderObject::of(body.headers()),
        label: body.label(),
        code: body.code(),
        body_base64: text.is_none().then(|| data_encoding::BASE64.encode(body)),
        body: text,
    };
    for_terminal(&serde_json::to_string(&line).expect("it has only texts, numbers and flags"))
        + "\n"
}

/// Headers as an object of strings, in their own order.
#[derive(Debug, Default)]
pub struct HeaderObject(pub Headers);

impl HeaderObject {
    pub fn of(headers: HeadersRef<'_>) -> Self {
        Self(headers.into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Serialize for HeaderObject {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(&self.0)
    }
}

impl<'de> Deserialize<'de> for HeaderObject {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for HeaderObject {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of strings")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<String, String>()? {
            self.0.insert(&name, &value).map_err(de::Error::custom)?;
        }
        Ok(self)
    }
}
