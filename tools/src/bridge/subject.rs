//! The NATS subjects of services and events.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};

use super::nats::Subject;

/// What NATS would take for a separator or a wildcard. All that is not ASCII is escaped too.
const SPECIAL: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'*').add(b'>');
const SPECIAL_AND_DOTS: &AsciiSet = &SPECIAL.add(b'.');

pub fn is_wildcard(part: &str) -> bool {
    part == "*" || part == ">"
}

pub fn of_service(prefix: &str, service: &str) -> Subject {
    // A subject cannot have an empty part.
    let special = if service.split('.').any(str::is_empty) { SPECIAL_AND_DOTS } else { SPECIAL };
    format!("{prefix}.call.{}", utf8_percent_encode(service, special)).into()
}

/// Takes a pattern too, whose wildcards mean the same on both sides.
pub fn of_event(prefix: &str, event: &str) -> Subject {
    let mut subject = format!("{prefix}.event");
    for part in event.split('.') {
        subject.push('.');
        match is_wildcard(part) {
            true => subject.push_str(part),
            false => subject.extend(utf8_percent_encode(part, SPECIAL)),
        }
    }
    subject.into()
}

pub fn event_of<'a>(prefix: &str, subject: &'a [u8]) -> Option<Cow<'a, str>> {
    let name = subject.strip_prefix(prefix.as_bytes())?.strip_prefix(b".event.")?;
    percent_decode(name).decode_utf8().ok()
}

/// Whether a subscription to `pattern` gets the messages to `subject`.
pub fn matches(pattern: &[u8], subject: &[u8]) -> bool {
    let mut parts = subject.split(|&byte| byte == b'.');
    for wanted in pattern.split(|&byte| byte == b'.') {
        match parts.next() {
            Some(_) if wanted == b">" => return true,
            Some(part) if wanted == b"*" || wanted == part => {}
            _ => return false,
        }
    }
    parts.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_of_a_service_is_never_a_wildcard_or_a_broken_subject() {
        for (service, tail) in [
            ("pay.refund", "pay.refund"),
            ("pay.*", "pay.%2A"),
            (">", "%3E"),
            ("a b%", "a%20b%25"),
            (".a..b", "%2Ea%2E%2Eb"),
            ("é\u{a0}", "%C3%A9%C2%A0"),
        ] {
            assert_eq!(of_service("p", service), format!("p.call.{tail}"));
        }
    }

    #[test]
    fn a_pattern_keeps_its_wildcards_and_an_event_reads_back() {
        assert_eq!(of_event("p", "*.a*.>"), "p.event.*.a%2A.>");
        assert_eq!(event_of("p", &of_event("p", "é 1.%41")).unwrap(), "é 1.%41");
        assert_eq!(event_of("p", b"p.event.%FF"), None);
    }

    #[test]
    fn a_pattern_matches_as_in_nats() {
        let matching = |pattern: &&str| matches(pattern.as_bytes(), b"a.b.c");
        assert!(["a.b.c", "a.*.c", "a.>", "*.*.>"].iter().all(matching));
        assert!(!["a.b", "a.*", "a.b.c.>", "a.b.cd", ""].iter().any(matching));
    }
}
