//! Headers as they lie in a message, and the rules that they keep to.
//!
//! They are text, one `name:value` line for each. Those of the bus itself come first, so that the
//! user's are the rest of the text.

use std::fmt;

pub(crate) const MAX_COUNT: usize = 64;
pub(crate) const MAX_BYTES: usize = 8192;
pub(crate) const MAX_NAME: usize = 128;
/// Starts the names of the bus's own headers, which users neither set nor see.
pub(super) const OWN_PREFIX: &str = "ringbus-";
/// A NATS server acts on headers whose names start with this, so the bridge must never be given one.
const NATS_PREFIX: &str = "nats-";

/// Headers that are read where they lie, as [`Body::headers`](crate::Body::headers) gives them.
/// They always keep to the rules of [`Headers`](crate::Headers), whoever sent them.
///
/// ```no_run
/// # let reply = ringbus::connect()?.call("stock", "")?;
/// for (name, value) in reply.body().headers() {
///     println!("{name}: {value}");
/// }
/// # Ok::<(), ringbus::Error>(())
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct HeadersRef<'a>(&'a str);

impl<'a> HeadersRef<'a> {
    /// The headers as text, for storing: a line of `name:value` for each, ended by a line feed.
    #[inline]
    pub fn as_str(self) -> &'a str {
        self.0
    }

    /// For text that has been checked.
    #[inline(always)]
    pub(crate) fn unchecked(text: &'a str) -> Self {
        Self(text)
    }

    /// All the headers in a frame, with the bus's own. A peer that garbles them has sent none.
    #[inline]
    pub(crate) fn received(bytes: &'a [u8]) -> Self {
        let checked = || str::from_utf8(bytes).ok().filter(|text| check_all(text, true).is_ok());
        if bytes.is_empty() { Self("") } else { Self(checked().unwrap_or_default()) }
    }

    /// The user's headers in a frame.
    #[inline]
    pub(crate) fn received_for_user(bytes: &'a [u8]) -> Self {
        if bytes.is_empty() { Self("") } else { Self::received(bytes).split_own().1 }
    }

    /// The bus's own headers, and the user's.
    pub(crate) fn split_own(self) -> (Self, Self) {
        let mut users = self.iter();
        while starts_with(users.0, OWN_PREFIX) && users.next().is_some() {}
        (Self(&self.0[..self.0.len() - users.0.len()]), Self(users.0))
    }

    /// The value of a header, whose name matches in any case.
    pub fn get(self, name: &str) -> Option<&'a str> {
        self.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Each name with its value, in the order in which they were set.
    pub fn iter(self) -> HeadersIter<'a> {
        HeadersIter(self.0)
    }

    /// How many there are.
    pub fn len(self) -> usize {
        self.0.bytes().filter(|&byte| byte == b'\n').count()
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }
}

/// The iterator of [`Headers`](crate::Headers) and [`HeadersRef`].
#[derive(Debug, Clone)]
pub struct HeadersIter<'a>(&'a str);

impl<'a> Iterator for HeadersIter<'a> {
    type Item = (&'a str, &'a str);

    fn next(&mut self) -> Option<Self::Item> {
        let (name, rest) = split_at_first(self.0, b':')?;
        let (value, rest) = split_at_first(rest, b'\n')?;
        self.0 = rest;
        Some((name, value))
    }
}

impl<'a> IntoIterator for HeadersRef<'a> {
    type Item = (&'a str, &'a str);
    type IntoIter = HeadersIter<'a>;

    fn into_iter(self) -> HeadersIter<'a> {
        self.iter()
    }
}

impl fmt::Debug for HeadersRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(*self).finish()
    }
}

/// Which rule a header breaks, in words.
#[derive(Debug)]
pub(crate) enum Fault {
    Invalid(String),
    Limit(String),
}

pub(crate) fn is_reserved(name: &str) -> bool {
    starts_with(name, OWN_PREFIX) || starts_with(name, NATS_PREFIX)
}

/// A fault never shows a value, which may be a secret.
pub(crate) fn check(name: &str, value: &str, allows_own: bool) -> Result<(), Fault> {
    let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.');
    let fault = if name.is_empty() || name.len() > MAX_NAME {
        format!("a name must have 1 to {} bytes", MAX_NAME)
    } else if !name.bytes().all(is_in_name) {
        "a name can have only ASCII letters, digits, '-', '_' and '.'".into()
    } else if is_reserved(name) && !(allows_own && starts_with(name, OWN_PREFIX)) {
        format!("names that start with {OWN_PREFIX:?} or {NATS_PREFIX:?} are reserved")
    } else if any(value.as_bytes(), |byte| !matches!(byte, b' '..=b'~'))
        && value.contains(char::is_control)
    {
        "its value has a control character, such as a line break or a tab".into()
    } else if value.starts_with(' ') || value.ends_with(' ') {
        "its value starts or ends with a space".into()
    } else {
        return Ok(());
    };
    let shown = &name[..name.floor_char_boundary(MAX_NAME)];
    Err(Fault::Invalid(format!("the header {shown:?} is not allowed: {fault}")))
}

pub(crate) fn check_limits(count: usize, bytes: usize) -> Result<(), Fault> {
    let message = if count > MAX_COUNT {
        format!("a message can have at most {} headers", MAX_COUNT)
    } else if bytes > MAX_BYTES {
        format!("the headers take {bytes} bytes, and the most is {}", MAX_BYTES)
    } else {
        return Ok(());
    };
    Err(Fault::Limit(message))
}

pub(crate) fn check_all(text: &str, mut allows_own: bool) -> Result<(), Fault> {
    let mut names = [""; MAX_COUNT];
    let (mut lines, mut index) = (HeadersIter(text), 0);
    while !lines.0.is_empty() {
        check_limits(index + 1, text.len())?;
        let (name, value) = lines.next().ok_or_else(|| {
            Fault::Invalid("a line of headers is not of the form name:value".into())
        })?;
        check(name, value, allows_own)?;
        if names[..index].iter().any(|known| known.eq_ignore_ascii_case(name)) {
            return Err(Fault::Invalid(format!("the header {name:?} comes twice")));
        }
        (names[index], index) = (name, index + 1);
        allows_own &= starts_with(name, OWN_PREFIX);
    }
    Ok(())
}

/// As `split_once` for an ASCII `separator`, and several times quicker on text as short as a header's.
#[inline]
fn split_at_first(text: &str, separator: u8) -> Option<(&str, &str)> {
    let lacks = |block: &&[u8; 16]| !any(*block, |byte| byte == separator);
    let skipped = 16 * text.as_bytes().as_chunks().0.iter().take_while(lacks).count();
    let at = skipped + text.as_bytes()[skipped..].iter().position(|&byte| byte == separator)?;
    Some((text.get(..at)?, text.get(at + 1..)?))
}

/// It does not stop at the first match, so the compiler can test many bytes at once.
#[inline(always)]
fn any(bytes: &[u8], matches: impl Fn(u8) -> bool) -> bool {
    bytes.iter().fold(false, |found, &byte| found | matches(byte))
}

#[inline(always)]
fn starts_with(name: &str, prefix: &str) -> bool {
    let start = name.as_bytes().get(..prefix.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn garbled_headers_are_none() {
        for text in
            ["a:1", "a\n", "a\nb:1\n", "a:1\nA:2\n", "a:1\r\n", "a:1\nringbus-x:1\n", "nats-x:1\n"]
        {
            assert!(HeadersRef::received(text.as_bytes()).is_empty(), "{text:?}");
        }
        assert!(HeadersRef::received(b"a:\xff\n").is_empty());
    }
}
