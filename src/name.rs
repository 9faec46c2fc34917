//! What the names of services, events and clients may be, and how patterns match them.

use crate::error::{Error, Result};

/// The longest name or pattern, in bytes.
pub(crate) const MAX_NAME: usize = 255;

/// Checks the name of a service or a client. `what` says which.
pub(crate) fn check(what: &str, name: &str) -> Result<()> {
    let fault = if name.is_empty() {
        "is empty".to_owned()
    } else if name.len() > MAX_NAME {
        format!("is {} bytes long, and the most is {MAX_NAME}", name.len())
    } else if !is_printable_ascii(name) && name.contains(char::is_control) {
        format!("{name:?} has a control character")
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!("the {what} name {fault}")))
}

/// It never stops early, so that the compiler can test many bytes at once.
fn is_printable_ascii(name: &str) -> bool {
    name.bytes().fold(true, |all, byte| all & (b' '..=b'~').contains(&byte))
}

/// Checks that a service could have this name, without a bus.
///
/// # Errors
/// [`Invalid`](crate::ErrorKind::Invalid) if it is empty, has a control character, or is longer
/// than 255 bytes.
pub fn check_service_name(name: &str) -> Result<()> {
    check("service", name)
}

/// Equality without a call to `memcmp`, for names of the usual lengths.
#[inline(always)]
pub(crate) fn same(a: &[u8], b: &[u8]) -> bool {
    #[inline(always)]
    fn ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    a.len() == b.len()
        && match a.len() {
            4..=8 => ends::<4>(a, b),
            9..=16 => ends::<8>(a, b),
            17..=32 => ends::<16>(a, b),
            _ => a == b,
        }
}

/// Checks a pattern: parts between dots, where `*` is any one part and a last `>` is all the rest.
pub(crate) fn check_pattern(pattern: &str) -> Result<()> {
    check("event", pattern)?;
    if pattern.split('.').any(str::is_empty) {
        return Err(Error::invalid(format!("{pattern:?} has an empty part between its dots")));
    }
    if pattern.rsplit('.').skip(1).any(|part| part == ">") {
        return Err(Error::invalid(format!("`>` must be the last part of {pattern:?}")));
    }
    Ok(())
}

/// Checks the name under which an event is posted.
#[inline]
pub(crate) fn check_event(name: &str) -> Result<()> {
    if is_ordinary(name.as_bytes()) { Ok(()) } else { check_unusual_event(name) }
}

/// Whether a name is printable ASCII, with no empty part and nothing like a wildcard.
#[inline]
fn is_ordinary(name: &[u8]) -> bool {
    // Each byte is judged with the next, in blocks of a fixed size, which become vector instructions.
    #[inline(always)]
    fn any_odd<const N: usize>(name: &[u8], at: usize) -> bool {
        let block = &name[at..=at + N];
        (0..N).fold(false, |odd, index| {
            let (byte, next) = (block[index], block[index + 1]);
            odd | is_odd(byte) | (byte == b'.') & (next == b'.')
        })
    }
    #[inline(always)]
    fn is_odd(byte: u8) -> bool {
        (byte.wrapping_sub(b' ') > b'~' - b' ') | (byte == b'*') | (byte == b'>')
    }
    let (Some(&first), Some(&last), pairs) =
        (name.first(), name.last(), name.len().wrapping_sub(1))
    else {
        return false;
    };
    let is_odd_within = match pairs {
        ..8 => (0..pairs).any(|at| any_odd::<1>(name, at)),
        8..16 => any_odd::<8>(name, 0) | any_odd::<8>(name, pairs - 8),
        _ => (0..pairs).step_by(16).any(|at| any_odd::<16>(name, at.min(pairs - 16))),
    };
    name.len() <= MAX_NAME && first != b'.' && last != b'.' && !is_odd(last) && !is_odd_within
}

#[inline(never)]
fn check_unusual_event(name: &str) -> Result<()> {
    check_pattern(name)?;
    if has_wildcard(name) {
        return Err(Error::invalid(format!(
            "{name:?} is a pattern; post an event by its full name"
        )));
    }
    Ok(())
}

pub(crate) fn has_wildcard(pattern: &str) -> bool {
    pattern.split('.').any(|part| part == "*" || part == ">")
}

/// The first part of a name, and the rest if there is any.
#[inline(always)]
pub(crate) fn first_part(name: &[u8]) -> (&[u8], Option<&[u8]>) {
    match name.iter().position(|&byte| byte == b'.') {
        Some(dot) => (&name[..dot], Some(&name[dot + 1..])),
        None => (name, None),
    }
}

/// Whether `pattern` and `other` pass `fits` part by part, until one has a `>` or both end.
#[inline(always)]
fn compare(
    pattern: &str,
    other: &str,
    ends_early: impl Fn(&[u8]) -> Option<bool>,
    fits: impl Fn(&[u8], &[u8]) -> bool,
) -> bool {
    let (mut wanted, mut given) = (Some(pattern.as_bytes()), Some(other.as_bytes()));
    while let (Some(pattern), Some(other)) = (wanted, given) {
        let ((own, own_rest), (part, rest)) = (first_part(pattern), first_part(other));
        if let Some(verdict) = if own == b">" { Some(true) } else { ends_early(part) } {
            return verdict;
        }
        if own != b"*" && !fits(own, part) {
            return false;
        }
        (wanted, given) = (own_rest, rest);
    }
    wanted.is_none() && given.is_none()
}

pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    compare(pattern, name, |_| None, same)
}

/// Whether some name matches both patterns.
pub fn overlap(a: &str, b: &str) -> bool {
    compare(a, b, |part| (part == b">").then_some(true), |own, part| own == part || part == b"*")
}

/// Whether `wide` matches every name that `narrow` does.
pub fn covers(wide: &str, narrow: &str) -> bool {
    compare(wide, narrow, |part| (part == b">").then_some(false), |own, part| own == part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_is_one_part_and_an_arrow_is_one_or_more() {
        for (pattern, name, expected) in [
            ("a.b", "a.b", true),
            ("a.b", "a.b.c", false),
            ("a.*", "a.b", true),
            ("a.*", "a", false),
            ("a.*", "a.b.c", false),
            ("*.b.*", "a.b.c", true),
            ("a.>", "a.b.c", true),
            ("a.>", "a", false),
            (">", "a", true),
            ("a*", "ab", false),
        ] {
            assert_eq!(matches(pattern, name), expected, "{pattern} against {name}");
        }
    }

    #[test]
    fn patterns_overlap_and_cover_as_their_names_say() {
        let patterns = ["a", "b", "*", ">", "a.b", "a.*", "*.b", "a.>", "b.>", "a.*.b", "*.*.>"];
        let parts = ["a", "b", "c"];
        let longer = |names: &[String]| -> Vec<String> {
            names.iter().flat_map(|name| parts.map(|part| format!("{name}.{part}"))).collect()
        };
        let one = parts.map(String::from);
        let names = [one.to_vec(), longer(&one), longer(&longer(&one))].concat();
        for (a, b) in patterns.iter().flat_map(|a| patterns.map(|b| (*a, b))) {
            let mut of_b = names.iter().filter(|name| matches(b, name));
            assert_eq!(overlap(a, b), of_b.clone().any(|name| matches(a, name)), "{a} and {b}");
            assert_eq!(covers(a, b), of_b.all(|name| matches(a, name)), "{a} over {b}");
        }
    }

    #[test]
    fn the_quick_check_of_an_event_passes_nothing_that_the_full_one_refuses() {
        for len in 0..60 {
            assert_eq!(is_ordinary(&vec![b'a'; len]), len > 0);
            for at in 0..=len {
                for odd in [".", "..", ".*.", ".>", "*.", "\n", "\x7f", "\u{85}", "é", " "] {
                    let name = format!("{}{odd}{}", "a".repeat(at), "b".repeat(len - at));
                    assert_eq!(
                        check_event(&name).is_ok(),
                        check_unusual_event(&name).is_ok(),
                        "{name:?}"
                    );
                }
            }
        }
        assert!(check_event(&"a".repeat(MAX_NAME + 1)).is_err());
    }

    #[test]
    fn malformed_names_are_refused() {
        for pattern in ["", "a..b", ".a", "a.", "a.>.b", "a\nb", &"x".repeat(256)] {
            assert!(check_pattern(pattern).is_err(), "{pattern:?}");
        }
        assert!(check_pattern("a.*.>").is_ok());
        assert!(check_event("a.*").is_err());
    }
}
