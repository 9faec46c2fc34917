//! How a message is written to the rows of the file, and read from them.

use std::rc::Rc;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ringbus::queue::{CORRELATION_ID, Envelope, Source};
use ringbus::{Headers, HeadersRef, Message};
use rusqlite::{Connection, Row, params};

use crate::database::FileError;

/// Multi-row inserts, by row count. Executing a statement costs more than inserting a small row.
static INSERTS: LazyLock<[(usize, String); 3]> = LazyLock::new(|| {
    [16, 4, 1].map(|rows| {
        let values = vec!["(?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"; rows].join(", ");
        // A failure undoes the whole transaction, so the statement needs no journal of its own.
        let sql = format!(
            "INSERT OR FAIL INTO messages \
             (kind, service, keep_reply, answers, stored, uid, event, label, code, checksum, body, \
             headers, correlation) VALUES {values}"
        );
        (rows, sql)
    })
});

/// A query whose rows [`metadata`] reads. The argument has any more columns, and the rest.
macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT id, messages.kind, messages.service, keep_reply, state, ifnull(tries, 0), \
             failure, stored, uid, event, length(body), answers, ifnull(due, 0), \
             ifnull(call_at, 0), ifnull(octet_length(headers), 0)",
            $rest
        )
    };
}
pub(super) use select;

/// The column after those of `select!`.
const MORE: usize = 15;

/// The values of the column `states.state`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Ready = 0,
    /// It was enqueued with a delay.
    Delayed = 1,
    /// A consumer has failed it, and it is offered again after the retry delay.
    Retrying = 2,
    Dead = 3,
    /// A transaction has enqueued it, and not committed.
    Uncommitted = 4,
}

/// A message to be stored.
#[derive(Clone)]
pub struct Record {
    pub subqueue: Source,
    pub keep_reply: bool,
    /// For a kept reply, the id of the call.
    pub answers: Option<u64>,
    pub delay: Duration,
    /// Whether it is not to be offered until a transaction commits.
    pub is_uncommitted: bool,
    pub uid: u32,
    pub event: Option<String>,
    pub label: String,
    pub code: i64,
    pub headers: Headers,
    pub body: Rc<dyn AsRef<[u8]>>,
}

impl Record {
    pub fn of(subqueue: Source, uid: u32, body: ringbus::Body) -> Self {
        let headers = body.headers().into();
        let (label, code, body) = (body.label().into(), body.code(), Rc::new(body));
        let (keep_reply, answers, delay, is_uncommitted, event) = Default::default();
        Self {
            subqueue,
            keep_reply,
            answers,
            delay,
            is_uncommitted,
            uid,
            event,
            label,
            code,
            headers,
            body,
        }
    }

    /// `None` if it needs no row in `states`.
    pub fn state(&self) -> Option<State> {
        if self.is_uncommitted {
            return Some(State::Uncommitted);
        }
        if !self.delay.is_zero() {
            return Some(State::Delayed);
        }
        (self.subqueue != Source::Messages).then_some(State::Ready)
    }

    /// The bytes of its body and its headers.
    pub fn size(&self) -> usize {
        self.bytes().len() + self.headers.view().as_str().len()
    }

    fn bytes(&self) -> &[u8] {
        (*self.body).as_ref()
    }
}

/// What is known of a stored message without reading its body.
pub struct Metadata {
    pub envelope: Envelope,
    /// The bytes of its body and its headers.
    pub size: u64,
    /// The subqueue that it belongs to while it is not a dead letter.
    pub subqueue: Source,
    pub keep_reply: bool,
    /// `None` if it has no row in `states`.
    pub state: Option<State>,
    /// When it is offered, if it is delayed or retrying.
    pub due: SystemTime,
    /// When its service may be called with it again.
    pub call_at: SystemTime,
}

pub struct Stored {
    pub metadata: Metadata,
    label: String,
    code: i64,
    headers: Headers,
    pub body: Vec<u8>,
}

impl Stored {
    pub fn message(&self) -> Message<'_> {
        let message = Message::new(&self.body).label(&self.label).code(self.code);
        message.id(self.metadata.envelope.id).headers(&self.headers)
    }
}

/// A time as the file holds it.
pub fn micros(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros().try_into().unwrap_or(i64::MAX)
}

pub fn time(row: &Row<'_>, column: usize) -> rusqlite::Result<SystemTime> {
    Ok(UNIX_EPOCH + Duration::from_micros(unsigned(row, column)?))
}

/// Writes the records in order, and returns their ids.
pub fn insert(connection: &Connection, records: &[&Record]) -> rusqlite::Result<Vec<u64>> {
    let now = SystemTime::now();
    let ids = insert_messages(connection, records, micros(now))?;
    for (record, &id) in records.iter().zip(&ids) {
        let Some(state) = record.state() else { continue };
        let due = match state {
            State::Delayed => micros(now + record.delay),
            State::Uncommitted => micros(UNIX_EPOCH + record.delay),
            _ => 0,
        };
        let (kind, service) = columns(&record.subqueue);
        let sql =
            "INSERT OR FAIL INTO states (id, kind, service, state, due) VALUES (?, ?, ?, ?, ?)";
        connection.prepare_cached(sql)?.execute((id as i64, kind, service, state as i64, due))?;
    }
    Ok(ids)
}

fn insert_messages(
    connection: &Connection,
    mut records: &[&Record],
    now: i64,
) -> rusqlite::Result<Vec<u64>> {
    let mut ids = Vec::with_capacity(records.len());
    for (rows, sql) in &*INSERTS {
        while let Some((chunk, rest)) = records.split_at_checked(*rows) {
            let (mut statement, mut parameter) = (connection.prepare_cached(sql)?, 0);
            for record in chunk {
                let Record { subqueue, keep_reply, answers, uid, event, label, code, .. } = record;
                // A sender can change a body that is read in place, and the checksum must match it.
                let body = record.bytes().to_vec();
                let headers = record.headers.view().as_str();
                let ((kind, service), sum) =
                    (columns(subqueue), checksum(*code, label, &body, headers));
                let headers = Some(headers).filter(|text| !text.is_empty());
                let correlation = record.headers.get(CORRELATION_ID);
                let answers = answers.map(|id| id as i64);
                for value in params![
                    kind,
                    service,
                    keep_reply,
                    answers,
                    now,
                    uid,
                    event,
                    label,
                    code,
                    sum,
                    body,
                    headers,
                    correlation
                ] {
                    parameter += 1;
                    statement.raw_bind_parameter(parameter, value)?;
                }
            }
            statement.raw_execute()?;
            // Each row's id is one more than the highest that there has ever been.
            let last = connection.last_insert_rowid() as u64;
            ids.extend(last + 1 - *rows as u64..=last);
            records = rest;
        }
    }
    Ok(ids)
}

pub fn columns(subqueue: &Source) -> (i64, &str) {
    match subqueue {
        Source::Calls(service) => (1, service),
        Source::Replies(service) => (2, service),
        _ => (0, ""),
    }
}

pub fn unsigned(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    let number: i64 = row.get(column)?;
    number.try_into().map_err(|_| rusqlite::Error::IntegralValueOutOfRange(column, number))
}

pub fn metadata(row: &Row<'_>) -> rusqlite::Result<Metadata> {
    let service: String = row.get(2)?;
    let mut envelope = Envelope::default();
    envelope.service = Some(service.clone()).filter(|service| !service.is_empty());
    (envelope.id, envelope.size) = (unsigned(row, 0)?, unsigned(row, 10)?);
    (envelope.tries, envelope.failure) = (row.get(5)?, row.get(6)?);
    envelope.stored = time(row, 7)?;
    (envelope.uid, envelope.event) = (row.get(8)?, row.get(9)?);
    envelope.answers = row.get::<_, Option<i64>>(11)?.map(|id| id as u64);
    let subqueue = match row.get(1)? {
        0 => Source::Messages,
        1 => Source::Calls(service),
        2 => Source::Replies(service),
        other => return Err(rusqlite::Error::IntegralValueOutOfRange(1, other)),
    };
    let state = match row.get(4)? {
        None => None,
        Some(0) => Some(State::Ready),
        Some(1) => Some(State::Delayed),
        Some(2) => Some(State::Retrying),
        Some(3) => Some(State::Dead),
        Some(4) => Some(State::Uncommitted),
        Some(other) => return Err(rusqlite::Error::IntegralValueOutOfRange(4, other)),
    };
    let (due, call_at) = (time(row, 12)?, time(row, 13)?);
    let size = envelope.size + unsigned(row, 14)?;
    Ok(Metadata { envelope, size, subqueue, keep_reply: row.get(3)?, state, due, call_at })
}

pub fn stored(row: &Row<'_>) -> Result<Stored, FileError> {
    let (label, code, body): (String, _, Vec<u8>) =
        (row.get(MORE)?, row.get(MORE + 1)?, row.get(MORE + 3)?);
    let (metadata, headers) =
        (metadata(row)?, row.get::<_, Option<String>>(MORE + 4)?.unwrap_or_default());
    let damaged =
        |what| FileError::damaged(format_args!("message {} {what}", metadata.envelope.id));
    if checksum(code, &label, &body, &headers) != row.get::<_, u32>(MORE + 2)? {
        return Err(damaged("does not match its checksum"));
    }
    let headers = HeadersRef::parse(&headers).map_err(|_| damaged("has malformed headers"))?.into();
    Ok(Stored { metadata, label, code, headers, body })
}

/// The sums over the table `messages`.
#[derive(Default)]
pub struct Totals {
    pub messages: u64,
    /// Those that are neither calls nor replies.
    pub plain: u64,
    pub bytes: u64,
}

/// Reads every message, and checks it against its checksum. It works on every schema version.
pub fn check_messages(connection: &Connection) -> Result<Totals, FileError> {
    let version: i32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let headers = if version == 1 { "NULL" } else { "headers" };
    // The columns of `select!`, with constants for those of `states`.
    let sql = format!(
        "SELECT id, kind, service, keep_reply, NULL, 0, NULL, stored, uid, event, length(body), \
         answers, 0, 0, ifnull(octet_length({headers}), 0), label, code, checksum, body, {headers} \
         FROM messages"
    );
    let (mut all, mut totals) = (connection.prepare(&sql)?, Totals::default());
    let mut rows = all.query([])?;
    while let Some(row) = rows.next()? {
        let Metadata { subqueue, size, .. } = stored(row)?.metadata;
        totals.messages += 1;
        totals.plain += u64::from(subqueue == Source::Messages);
        totals.bytes += size;
    }
    Ok(totals)
}

/// SQLite checks its b-trees but not the values in them, so each message has a checksum.
fn checksum(code: i64, label: &str, body: &[u8], headers: &str) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [&code.to_le_bytes(), label.as_bytes(), body, headers.as_bytes()]
        .iter()
        .for_each(|part| hasher.update(part));
    hasher.finalize()
}
