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
    } else if name.contains(char::is_control) {
        format!("{name:?} has a control character")
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!("the {what} name {fault}")))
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
pub(crate) fn check_event(name: &str) -> Result<()> {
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

pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    let mut parts = name.split('.');
    for wanted in pattern.split('.') {
        match (wanted, parts.next()) {
            (">", Some(_)) => return true,
            (wanted, Some(part)) if wanted == "*" || wanted == part => {}
            _ => return false,
        }
    }
    parts.next().is_none()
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
    fn malformed_names_are_refused() {
        for pattern in ["", "a..b", ".a", "a.", "a.>.b", "a\nb", &"x".repeat(256)] {
            assert!(check_pattern(pattern).is_err(), "{pattern:?}");
        }
        assert!(check_pattern("a.*.>").is_ok());
        assert!(check_event("a.*").is_err());
    }
}
