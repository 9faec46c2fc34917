//! Turns a file's bytes into text, however an editor has saved them, and makes parts of that text
//! fit to be shown.

/// Gives the text with every line ending as `\n`, or the line of the first fault and what it is.
pub fn decode(bytes: &[u8]) -> Result<String, (usize, String)> {
    // The file's first character is ASCII, so where its zero byte stands shows the byte order.
    let (text, whole) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => (String::new(), false),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if !whole {
        let fault = "the text is not UTF-8 or UTF-16; save the file as UTF-8";
        return Err((line_at(&text, text.len()), fault.into()));
    }
    Ok(text)
}

/// The text up to the first fault, and whether that is all of it.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (pairs, rest) = bytes.as_chunks();
    let chars = char::decode_utf16(pairs.iter().copied().map(unit));
    let text: String = chars.map_while(Result::ok).collect();
    let whole = rest.is_empty() && text.encode_utf16().count() == pairs.len();
    (text, whole)
}

/// The number of the line that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// The most characters of the user's text that a message quotes in one piece.
const MAX_QUOTED: usize = 100;
/// The most characters in a message.
const MAX_MESSAGE: usize = 700;

/// `text`, with its middle left out if it is too long to quote.
pub fn shorten(text: &str) -> String {
    elide(text, MAX_QUOTED)
}

/// `message` as one line of bounded length, with nothing in it that could drive a terminal. The
/// middle is what is left out, since the cause comes first and the fix last.
pub fn printable(message: &str) -> String {
    let reorders = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let escape = |c: char| match c.is_control() || reorders(c) {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    elide(message, MAX_MESSAGE).chars().map(escape).collect()
}

fn elide(text: &str, most: usize) -> String {
    let count = text.chars().count();
    if count <= most {
        return text.into();
    }
    let (head, tail) = (text.chars().take(most / 2), text.chars().skip(count - most / 2));
    head.chain(['…']).chain(tail).collect()
}
