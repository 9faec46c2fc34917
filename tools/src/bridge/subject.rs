//! The NATS subjects of services and events.

use std::borrow::Cow;

use async_nats::Subject;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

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

pub fn event_of<'a>(prefix: &str, subject: &'a str) -> Option<Cow<'a, str>> {
    percent_decode_str(subject.strip_prefix(prefix)?.strip_prefix(".event.")?).decode_utf8().ok()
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
            assert_eq!(of_service("p", service).as_str(), format!("p.call.{tail}"));
        }
    }

    #[test]
    fn a_pattern_keeps_its_wildcards_and_an_event_reads_back() {
        assert_eq!(of_event("p", "*.a*.>").as_str(), "p.event.*.a%2A.>");
        assert_eq!(event_of("p", &of_event("p", "é 1.%41")).unwrap(), "é 1.%41");
        assert_eq!(event_of("p", "p.event.%FF"), None);
    }
}
