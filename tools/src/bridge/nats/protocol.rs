//! Parses what a NATS server sends.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use serde::Deserialize;

use super::Subject;

/// The longest line. An `INFO` lists every server of its cluster.
const MAX_LINE: usize = 1 << 20;
/// The largest `max_payload` that a server accepts.
const MAX_MESSAGE: usize = i32::MAX as usize;

/// What a server says of itself, on connecting and whenever it changes.
#[derive(Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Info {
    pub max_payload: usize,
    pub nonce: String,
    pub tls_required: bool,
    pub tls_available: bool,
    /// The server is about to shut down, and wants its clients to move.
    #[serde(rename = "ldm")]
    pub lame_duck: bool,
}

/// A message as it arrived. Its header block is not parsed here, so a bad one affects no other.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub subject: Subject,
    pub reply: Option<Subject>,
    pub headers: Bytes,
    pub body: Bytes,
}

#[derive(Debug, PartialEq, Eq)]
pub enum ServerOp {
    Info(Info),
    /// With the id of its subscription.
    Message(u64, Frame),
    Ping,
    Pong,
    Ok,
    Error(String),
}

/// Removes one operation from the front of `input`, if all of it has arrived.
pub fn parse(input: &mut BytesMut) -> io::Result<Option<ServerOp>> {
    let Some(end) = input.iter().position(|&byte| byte == b'\n') else {
        return if input.len() > MAX_LINE { Err(not_nats(input)) } else { Ok(None) };
    };
    let line = input[..end].trim_ascii_end();
    let (verb, rest) = line.split_at(line.iter().position(is_blank).unwrap_or(line.len()));
    let op = match verb {
        b"MSG" | b"HMSG" => {
            let head = Head::parse(rest, verb == b"HMSG").ok_or_else(|| not_nats(line))?;
            let Some(content) = input.get(end + 1..end + 1 + head.total + 2) else {
                return Ok(None);
            };
            let content = content.strip_suffix(b"\r\n").ok_or_else(|| not_nats(line))?;
            // Copied, so that a message that is kept does not keep the read buffer alive.
            let mut body = Bytes::copy_from_slice(content);
            let frame = Frame {
                subject: Bytes::copy_from_slice(head.subject),
                reply: head.reply.map(Bytes::copy_from_slice),
                headers: body.split_to(head.headers),
                body,
            };
            let (op, len) = (ServerOp::Message(head.sid, frame), head.total + 2);
            input.advance(len);
            op
        }
        b"INFO" => ServerOp::Info(serde_json::from_slice(rest).map_err(|_| not_nats(line))?),
        b"PING" => ServerOp::Ping,
        b"PONG" => ServerOp::Pong,
        b"+OK" => ServerOp::Ok,
        b"-ERR" => ServerOp::Error(String::from_utf8_lossy(rest).trim().trim_matches('\'').into()),
        _ => return Err(not_nats(line)),
    };
    input.advance(end + 1);
    Ok(Some(op))
}

/// The arguments of `MSG` or `HMSG`.
struct Head<'a> {
    subject: &'a [u8],
    sid: u64,
    reply: Option<&'a [u8]>,
    headers: usize,
    total: usize,
}

impl<'a> Head<'a> {
    fn parse(arguments: &'a [u8], has_headers: bool) -> Option<Self> {
        let number = |word: &[u8]| str::from_utf8(word).ok()?.parse::<usize>().ok();
        let mut words = arguments.split(is_blank).filter(|word| !word.is_empty());
        let (subject, sid) = (words.next()?, number(words.next()?)? as u64);
        let total = number(words.next_back()?).filter(|&total| total <= MAX_MESSAGE)?;
        let headers = if has_headers { number(words.next_back()?)? } else { 0 };
        let head = Self { subject, sid, reply: words.next(), headers, total };
        (headers <= total && words.next().is_none()).then_some(head)
    }
}

/// Only these separate arguments. Other white space, such as U+3000, is part of a subject.
fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

fn not_nats(line: &[u8]) -> io::Error {
    let start = line[..line.len().min(40)].escape_ascii();
    io::Error::new(io::ErrorKind::InvalidData, format!("this is not NATS's protocol: \"{start}\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operations_read_the_same_wherever_the_input_is_cut() {
        let input = "INFO {\"max_payload\":9,\"ldm\":true,\"new\":1} \r\nMSG a 1 0\r\n\r\n\
                     HMSG a\u{3000}b 2 r\u{a0}s 3 9\r\nh\r\nPING\r\n\r\n-ERR 'No \"x\"'\r\nPONG\r\n";
        let frame = Frame {
            subject: "a\u{3000}b".into(),
            reply: Some("r\u{a0}s".into()),
            headers: "h\r\n".into(),
            body: "PING\r\n".into(),
        };
        let expected = [
            ServerOp::Info(Info { max_payload: 9, lame_duck: true, ..Info::default() }),
            ServerOp::Message(1, Frame { subject: "a".into(), ..Frame::default() }),
            ServerOp::Message(2, frame),
            ServerOp::Error("No \"x\"".into()),
            ServerOp::Pong,
        ];
        for size in 1..=input.len() {
            let (mut buffer, mut ops) = (BytesMut::new(), Vec::new());
            for chunk in input.as_bytes().chunks(size) {
                buffer.extend_from_slice(chunk);
                ops.extend(std::iter::from_fn(|| parse(&mut buffer).unwrap()));
            }
            assert_eq!(ops, expected);
        }
    }

    #[test]
    fn what_is_not_nats_is_an_error_that_is_short_and_printable() {
        for input in [
            "HTTP/1.1 400 \x1b[2J\r\n",
            "MSG a 1\r\n",
            "MSG a 1 b c 0\r\n\r\n",
            "MSG a 1 18446744073709551615\r\n",
            "MSG a 1 1\r\nlonger\r\n",
            "HMSG a 1 5 4\r\n",
            "INFO []x\r\n",
            &"x".repeat(MAX_LINE + 1),
        ] {
            let error = parse(&mut input.into()).unwrap_err().to_string();
            assert!(error.len() < 200 && !error.contains(char::is_control), "{error}");
        }
    }
}
