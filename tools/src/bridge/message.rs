//! A NATS message as the bridge reads and writes it: a body, and what its headers say.

use std::borrow::Cow;
use std::str::FromStr;
use std::time::Duration;

use async_nats::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use bytes::Bytes;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use ringbus::{Body, Error, ErrorKind, Message, Outcome, Reply, Result};

const CODE: &str = "Ringbus-Code";
const ID: &str = "Ringbus-Id";
const LABEL: &str = "Ringbus-Label";
const MODE: &str = "Ringbus-Mode";
const ORIGIN: &str = "Ringbus-Origin";
const OUTCOME: &str = "Ringbus-Outcome";
const PIECES: &str = "Ringbus-Pieces";
const REASON: &str = "Ringbus-Reason";
const STATUS: &str = "Ringbus-Status";
const TIMEOUT: &str = "Ringbus-Timeout";
/// How NATS's own service framework reports a failure.
const SERVICE_ERROR: &str = "Nats-Service-Error";
const SERVICE_ERROR_CODE: &str = "Nats-Service-Error-Code";

/// Spaces too, since those at the ends of a header's value would be lost.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// The pieces of a stream that may have been sent and not taken.
pub const WINDOW: u64 = 8;

/// What the sender of a request wants back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    /// One answer, as any NATS client does.
    #[default]
    Plain,
    /// Stream pieces and heartbeats as well.
    Stream,
    /// Heartbeats, and an empty answer once the request has been queued.
    OneWay,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Status {
    #[default]
    Ok,
    Failed,
    Piece,
    /// A heartbeat: the call is still in progress.
    Working,
    Error(ErrorKind),
    /// From the NATS server: the request's subject had no subscriber.
    NoResponders,
}

const MODES: &[(&str, Mode)] = &[("stream", Mode::Stream), ("one-way", Mode::OneWay)];
const OUTCOMES: &[(&str, Outcome)] = &[
    ("unknown", Outcome::Unknown),
    ("not-started", Outcome::NotStarted),
    ("answered", Outcome::Answered),
];
const STATUSES: &[(&str, Status)] = &[
    ("ok", Status::Ok),
    ("failed", Status::Failed),
    ("piece", Status::Piece),
    ("working", Status::Working),
    ("aborted", Status::Error(ErrorKind::Aborted)),
    ("cancelled", Status::Error(ErrorKind::Cancelled)),
    ("denied", Status::Error(ErrorKind::Denied)),
    ("full", Status::Error(ErrorKind::Full)),
    ("invalid", Status::Error(ErrorKind::Invalid)),
    ("limit", Status::Error(ErrorKind::Limit)),
    ("no-service", Status::Error(ErrorKind::NoService)),
    ("no-supervisor", Status::Error(ErrorKind::NoSupervisor)),
    ("peer-died", Status::Error(ErrorKind::PeerDied)),
    ("protocol", Status::Error(ErrorKind::Protocol)),
    ("system", Status::Error(ErrorKind::System)),
    ("timed-out", Status::Error(ErrorKind::TimedOut)),
    ("wrong-type", Status::Error(ErrorKind::WrongType)),
];

fn word_for<T: PartialEq>(words: &[(&'static str, T)], value: T) -> Option<&'static str> {
    words.iter().find(|(_, known)| *known == value).map(|(word, _)| *word)
}

fn meaning_of<T: Copy>(words: &[(&str, T)], word: &str) -> Option<T> {
    words.iter().find(|(known, _)| word.eq_ignore_ascii_case(known)).map(|(_, value)| *value)
}

/// A field that has its default value takes no header.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct NatsMessage {
    pub body: Bytes,
    pub label: String,
    pub code: i64,
    pub id: u64,
    pub reason: String,
    pub mode: Mode,
    pub timeout: Option<Duration>,
    pub status: Status,
    pub outcome: Option<Outcome>,
    /// From a service, how many pieces it has sent. From a caller, how many it has taken.
    pub pieces: u64,
    /// The bus on which an event was posted.
    pub origin: String,
}

impl NatsMessage {
    pub fn like(body: &Body) -> Self {
        let (label, code, id) = (body.label().into(), body.code(), body.id());
        Self { body: Bytes::copy_from_slice(body), label, code, id, ..Self::default() }
    }

    pub fn of_reply(reply: &Reply) -> Self {
        Self { reason: reply.reason().unwrap_or_default().into(), ..Self::like(reply.body()) }
    }

    pub fn of_error(error: &Error) -> Self {
        if let Some(failure) = error.reply() {
            return Self { status: Status::Failed, ..Self::of_reply(failure) };
        }
        let named = word_for(STATUSES, Status::Error(error.kind())).is_some();
        Self {
            status: Status::Error(if named { error.kind() } else { ErrorKind::Aborted }),
            outcome: Some(error.outcome()),
            reason: error.message().into(),
            ..Self::default()
        }
    }

    /// The body and its attributes, as a message for the bus.
    pub fn for_bus(&self) -> Message<'_> {
        Message::new(&self.body).label(&self.label).code(self.code).id(self.id).reason(&self.reason)
    }

    pub fn error(&self) -> Option<Error> {
        let Status::Error(kind) = self.status else { return None };
        Some(Error::new(kind, &self.reason).with_outcome(self.outcome.unwrap_or(Outcome::Unknown)))
    }

    pub fn headers(&self) -> Option<HeaderMap> {
        fn text(text: &str) -> Option<Cow<'_, str>> {
            (!text.is_empty()).then(|| utf8_percent_encode(text, ESCAPED).into())
        }
        let status = word_for(STATUSES, self.status).filter(|_| self.status != Status::Ok);
        let milliseconds = self.timeout.map(|timeout| timeout.as_micros().div_ceil(1000));
        let values = [
            (CODE, (self.code != 0).then(|| self.code.to_string().into())),
            (ID, (self.id != 0).then(|| self.id.to_string().into())),
            (LABEL, text(&self.label)),
            (MODE, word_for(MODES, self.mode).map(Cow::from)),
            (ORIGIN, text(&self.origin)),
            (OUTCOME, self.outcome.and_then(|outcome| word_for(OUTCOMES, outcome)).map(Cow::from)),
            (PIECES, (self.pieces != 0).then(|| self.pieces.to_string().into())),
            (REASON, text(&self.reason)),
            (STATUS, status.map(Cow::from)),
            (TIMEOUT, milliseconds.map(|count| count.to_string().into())),
        ];
        let header = |(name, value): (_, Option<Cow<'_, str>>)| {
            Some((HeaderName::from_static(name), HeaderValue::from_lossy(&value?)))
        };
        Some(values.into_iter().filter_map(header).collect::<HeaderMap>())
            .filter(|all| !all.is_empty())
    }

    pub fn read(message: &async_nats::Message) -> Result<Self> {
        let mut parsed = Self { body: message.payload.clone(), ..Self::default() };
        if message.status == Some(StatusCode::NO_RESPONDERS) {
            parsed.status = Status::NoResponders;
        }
        for (name, values) in message.headers.iter().flat_map(HeaderMap::iter) {
            let (name, value): (&str, _) = (name.as_ref(), values.first());
            let value = value.map_or("", HeaderValue::as_str);
            parsed.take_header(name, value).ok_or_else(|| {
                let value = &value[..value.floor_char_boundary(64)];
                Error::new(ErrorKind::Invalid, format!("the header {name} cannot be {value:?}"))
            })?;
        }
        Ok(parsed)
    }

    /// Returns `None` if the value is invalid. Headers of other names are ignored.
    fn take_header(&mut self, name: &str, value: &str) -> Option<()> {
        fn number<T: FromStr>(value: &str) -> Option<T> {
            value.parse().ok()
        }
        let text = || percent_decode_str(value).decode_utf8_lossy().into_owned();
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        match () {
            () if is(CODE) => self.code = number(value)?,
            () if is(ID) => self.id = number(value)?,
            () if is(LABEL) => self.label = text(),
            () if is(MODE) => self.mode = meaning_of(MODES, value)?,
            () if is(ORIGIN) => self.origin = text(),
            () if is(OUTCOME) => self.outcome = Some(meaning_of(OUTCOMES, value)?),
            () if is(PIECES) => self.pieces = number(value)?,
            () if is(REASON) => self.reason = text(),
            () if is(STATUS) => self.status = meaning_of(STATUSES, value)?,
            () if is(TIMEOUT) => self.timeout = Some(Duration::from_millis(number(value)?)),
            () if is(SERVICE_ERROR) => (self.status, self.reason) = (Status::Failed, value.into()),
            () if is(SERVICE_ERROR_CODE) => self.code = number(value).unwrap_or_default(),
            () => {}
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_error_keeps_its_kind_and_outcome_and_no_text_breaks_out_of_its_header() {
        const TEXT: &str = " 5%41\r\nRingbus-Status: ok\r\n\r\né\u{85} ";
        for &(_, status) in STATUSES {
            for &(_, outcome) in OUTCOMES {
                let (label, reason, outcome) = (TEXT.into(), TEXT.into(), Some(outcome));
                let sent = NatsMessage {
                    status,
                    outcome,
                    label,
                    reason,
                    code: -1,
                    id: 7,
                    ..NatsMessage::default()
                };
                let mut read = NatsMessage::default();
                for (name, values) in sent.headers().unwrap().iter() {
                    assert!(values[0].as_str().bytes().all(|byte| byte.is_ascii_graphic()));
                    read.take_header(name.as_ref(), values[0].as_str()).unwrap();
                }
                assert_eq!(read, sent);
            }
        }
    }
}
