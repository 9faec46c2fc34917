//! A set of headers that can be changed, and that refuses what breaks the rules.

use std::fmt;

use crate::error::{Error, ErrorKind, Result};
use crate::received::headers::{self as rules, Fault, HeadersIter, HeadersRef};

/// A set of headers: names, each with one value, in the order in which they were set.
///
/// [`Message::header`](crate::Message::header) is the usual way to send one. This type is for
/// headers that are kept, or that must be checked before they are sent.
///
/// - A name has 1 to 128 ASCII letters, digits, `-`, `_` and `.`. It keeps its case, and matches in
///   any case. Names that start with `ringbus-` or `nats-` are reserved.
/// - A value is any text, even an empty one, with no control character and no space at either end.
/// - There are at most 64 headers, of at most 8,192 bytes in all. Each takes the bytes of its name
///   and its value, and two more.
///
/// ```
/// use ringbus::{Headers, Message};
///
/// let mut headers = Headers::new();
/// headers.insert("Tenant", "acme")?;
/// assert_eq!(headers.get("tenant"), Some("acme"));
/// assert!(headers.insert("note", "two\nlines").is_err());
/// let message = Message::new("body").headers(&headers);
/// # Ok::<(), ringbus::Error>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Headers(String);

impl Headers {
    /// The most headers that a message can have.
    pub const MAX_COUNT: usize = rules::MAX_COUNT;
    /// The most bytes that a message's headers can take.
    pub const MAX_BYTES: usize = rules::MAX_BYTES;
    /// The most bytes in a name.
    pub const MAX_NAME: usize = rules::MAX_NAME;

    /// No headers. This allocates nothing.
    pub const fn new() -> Self {
        Self(String::new())
    }

    /// Whether a name is one that users cannot set.
    pub fn is_reserved(name: &str) -> bool {
        rules::is_reserved(name)
    }

    /// Sets a header, in place of any with that name. After an error, nothing has changed.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) for a name or a value that is not allowed, and
    /// [`Limit`](ErrorKind::Limit) if there would be too many headers or bytes.
    pub fn insert(&mut self, name: &str, value: &str) -> Result<()> {
        insert(&mut self.0, name, value)
    }

    /// Removes a header, and returns whether it was there.
    pub fn remove(&mut self, name: &str) -> bool {
        line_of(&self.0, name).map(|line| self.0.drain(line)).is_some()
    }

    /// The value of a header.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.view().get(name)
    }

    /// Each name with its value.
    pub fn iter(&self) -> HeadersIter<'_> {
        self.view().iter()
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The same headers, borrowed.
    pub fn view(&self) -> HeadersRef<'_> {
        HeadersRef::unchecked(&self.0)
    }
}

impl<'a> HeadersRef<'a> {
    /// Reads what [`as_str`](Self::as_str) gave.
    ///
    /// # Errors
    /// As [`Headers::insert`], and [`Invalid`](ErrorKind::Invalid) for text of any other form.
    pub fn parse(text: &'a str) -> Result<Self> {
        rules::check_all(text, false)?;
        Ok(Self::unchecked(text))
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Invalid(message) => Self::new(ErrorKind::Invalid, message),
            Fault::Limit(message) => Self::new(ErrorKind::Limit, message),
        }
    }
}

impl From<HeadersRef<'_>> for Headers {
    fn from(headers: HeadersRef<'_>) -> Self {
        Self(headers.as_str().into())
    }
}

impl<'a> IntoIterator for &'a Headers {
    type Item = (&'a str, &'a str);
    type IntoIter = HeadersIter<'a>;

    fn into_iter(self) -> HeadersIter<'a> {
        self.iter()
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(f)
    }
}

/// Sets a user's header in `text`, which is well formed.
pub(super) fn insert(text: &mut String, name: &str, value: &str) -> Result<()> {
    rules::check(name, value, false)?;
    let old = line_of(text, name);
    let count = HeadersRef::unchecked(text).len() + usize::from(old.is_none());
    let (old, len) = (old.unwrap_or_default(), name.len() + value.len() + 2);
    rules::check_limits(count, text.len() - old.len() + len)?;
    text.drain(old);
    text.reserve(len);
    text.extend([name, ":", value, "\n"]);
    Ok(())
}

/// The headers with which a request is forwarded: the bus's own as they came, and the user's with
/// those of `added` in their place.
pub(super) fn merge(own: HeadersRef<'_>, users: HeadersRef<'_>, added: &str) -> Result<String> {
    let kept = users.iter().filter(|(name, _)| HeadersRef::unchecked(added).get(name).is_none());
    let kept = kept.flat_map(|(name, value)| [name, ":", value, "\n"]);
    let text: String = [own.as_str()].into_iter().chain(kept).chain([added]).collect();
    rules::check_limits(HeadersRef::unchecked(&text).len(), text.len())?;
    Ok(text)
}

/// `text`, with `own` in place of the bus's own headers.
pub(super) fn replace_own(text: &str, own: &str) -> Result<String> {
    let text = [own, HeadersRef::unchecked(text).split_own().1.as_str()].concat();
    rules::check_limits(HeadersRef::unchecked(&text).len(), text.len())?;
    Ok(text)
}

/// Where the line with this name lies.
fn line_of(text: &str, name: &str) -> Option<std::ops::Range<usize>> {
    let mut end = 0;
    HeadersRef::unchecked(text).iter().find_map(|(known, value)| {
        let start = end;
        end += known.len() + value.len() + 2;
        known.eq_ignore_ascii_case(name).then_some(start..end)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_limits_are_exact_and_a_refusal_changes_nothing() {
        let mut many = Headers::new();
        (0..Headers::MAX_COUNT).for_each(|n| many.insert(&format!("h{n}"), "").unwrap());
        assert_eq!(many.insert("more", "").unwrap_err().kind(), ErrorKind::Limit);
        many.insert("H0", "replaced").unwrap();
        assert_eq!((many.len(), many.iter().last()), (64, Some(("H0", "replaced"))));

        let (mut large, most) = (Headers::new(), "v".repeat(Headers::MAX_BYTES - 3));
        large.insert("a", &most).unwrap();
        assert_eq!(large.insert("a", &format!("{most}v")).unwrap_err().kind(), ErrorKind::Limit);
        assert_eq!(large.get("a"), Some(&*most));
        assert!(large.remove("A") && large.is_empty() && !large.remove("a"));
    }

    #[test]
    fn what_could_break_out_of_a_line_or_pass_for_the_bus_is_refused() {
        let long = "n".repeat(Headers::MAX_NAME + 1);
        let names = ["", "a b", "a:b", "a=b", "a\n", "é", &long, "Ringbus-Code", "NATS-Rollup"];
        let values = ["a\r\nb: c", "a\n", "\0", "\t", "\x1b[2J", "\u{85}", " a", "a "];
        let pairs = names.map(|name| (name, "")).into_iter().chain(values.map(|it| ("a", it)));
        for (name, value) in pairs {
            let error = Headers::new().insert(name, value).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Invalid, "{name:?} {value:?}");
            assert!(!error.message().contains(char::is_control));
        }
    }

    #[test]
    fn headers_of_the_bus_are_hidden_and_survive_a_forward() {
        let (own, users) = HeadersRef::received(b"ringbus-x:1\na:2\nb:3\n").split_own();
        assert_eq!((own.as_str(), users.as_str()), ("ringbus-x:1\n", "a:2\nb:3\n"));
        assert_eq!(merge(own, users, "A:4\n").unwrap(), "ringbus-x:1\nb:3\nA:4\n");
        assert!(HeadersRef::parse(own.as_str()).is_err());
    }

    proptest! {
        #[test]
        fn a_set_behaves_as_a_list_and_reads_back(
            pairs in prop::collection::vec(("[abAB:]{1,2}", "[x:é]{0,40}[ \n]?"), 0..12),
        ) {
            let (mut headers, mut list) = (Headers::new(), Vec::<(&str, &str)>::new());
            for (name, value) in &pairs {
                if headers.insert(name, value).is_ok() {
                    list.retain(|(known, _)| !known.eq_ignore_ascii_case(name));
                    list.push((name, value));
                }
            }
            let read = HeadersRef::parse(headers.view().as_str()).unwrap();
            prop_assert_eq!(read.iter().collect::<Vec<_>>(), list);
        }
    }
}
