//! Finds patterns that use the wildcards of a shell, a regular expression or another broker. Such a
//! pattern is valid, but matches only the one name that is spelt exactly like it.

use crate::error::{Error, Result};

/// Characters that come with pasted text, and that no editor shows.
const INVISIBLE: [char; 6] = ['\u{ad}', '\u{200b}', '\u{200e}', '\u{200f}', '\u{2060}', '\u{feff}'];

/// Checks that `pattern` has no wildcard that would be taken literally, as in `pay*` or `pay.#`.
///
/// # Errors
/// [`Invalid`](crate::ErrorKind::Invalid), with the pattern that was probably meant.
pub fn check_wildcards(pattern: &str) -> Result<()> {
    let Some(at) = find_false_wildcard(pattern) else { return Ok(()) };
    let rest = &pattern[at..];
    let stem = pattern[..at].trim_end_matches(['.', '/', '\\']);
    let fix = if rest.starts_with([',', '|', '{']) {
        "give each name on its own".to_owned()
    } else if rest.starts_with(INVISIBLE) {
        "remove the invisible character".to_owned()
    } else if rest.starts_with(char::is_whitespace) {
        "remove the space".to_owned()
    } else {
        let dot = if stem.is_empty() { "" } else { "." };
        let (one, many) = (format!("{stem}{dot}*"), format!("{stem}{dot}>"));
        format!(
            "a wildcard is a whole part between dots: write {one:?} for one part, or {many:?} for \
             one or more"
        )
    };
    Err(Error::invalid(format!("{pattern:?} matches only a name that is spelt exactly so; {fix}")))
}

/// The offset of the first character that its writer cannot have meant literally.
pub(crate) fn find_false_wildcard(pattern: &str) -> Option<usize> {
    let is_edge = |c: Option<char>, separators: &str| c.is_none_or(|c| separators.contains(c));
    let is_false = |&(at, c): &(usize, char)| {
        let (head, tail) = (&pattern[..at], &pattern[at + c.len_utf8()..]);
        let (before, after) = (head.chars().next_back(), tail.chars().next());
        match c {
            '*' | '>' => !(is_edge(before, ".") && is_edge(after, ".")),
            // As in MQTT and AMQP. Within a word they are ordinary, as in `c++`.
            '#' | '+' => is_edge(before, "./") && is_edge(after, "./"),
            '?' | '|' | ',' | '＊' | '＞' => true,
            _ if INVISIBLE.contains(&c) => true,
            '[' => tail.contains(']'),
            '{' => tail.contains('}'),
            '^' => before.is_none(),
            '$' | '%' => after.is_none(),
            _ => c.is_whitespace() && (is_edge(before, ".") || is_edge(after, ".")),
        }
    };
    pattern.char_indices().find(is_false).map(|(at, _)| at)
}

/// What every name that `pattern` was meant to match starts with.
pub(crate) fn literal_prefix(pattern: &str) -> &str {
    let end = pattern.find(['*', '>']).into_iter().chain(find_false_wildcard(pattern)).min();
    match &pattern[end.unwrap_or(pattern.len())..] {
        "" => pattern,
        // A list, whose other names can start with anything.
        rest if rest.contains([',', '|']) && !rest.starts_with('{') => "",
        rest => &pattern[..pattern.len() - rest.len()],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn foreign_wildcards_are_found_and_the_real_ones_suggested() {
        for (pattern, fix) in [
            ("pay*", r#""pay.*" for one part, or "pay.>""#),
            ("pay>", r#""pay.>""#),
            ("pay.**", r#""pay.>""#),
            ("pay.#", r#""pay.>""#),
            ("pay/+/eur", r#""pay.*""#),
            ("pay/*", r#""pay.*""#),
            ("pay%", r#""pay.*""#),
            ("pay.?", r#""pay.*""#),
            ("pay.[a-z]", r#""pay.*""#),
            ("^pay", r#""*" for one part, or ">""#),
            ("pay.{card,bank}", "each name on its own"),
            ("pay, refund", "each name on its own"),
            ("pay.> ", r#""pay.>""#),
            ("pay.＊", r#""pay.*""#),
            ("pay\u{200b}.>", "remove the invisible character"),
            ("pay\u{a0}", "remove the space"),
        ] {
            let error = check_wildcards(pattern).expect_err(pattern);
            assert!(error.message().contains(fix), "{error}");
        }
        for pattern in ["pay", "*", ">", "*.card.>", "c++.build", "c#", "$SYS.up", "a b", "注文.*"]
        {
            check_wildcards(pattern).unwrap();
        }
    }
}
