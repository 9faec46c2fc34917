//! `TPQCTL`, and the headers in which a stored message keeps what that says.

use std::ffi::c_long;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use ringbus::queue::{CORRELATION_ID, Source};
use ringbus::{Body, Headers};

use crate::abi::{ClientBits, SERVICE_NAME};
use crate::args::field;

pub const REPLY_QUEUE: &str = "reply-queue";
pub const FAILURE_QUEUE: &str = "failure-queue";

const TPQCORRID: c_long = 0x1;
const TPQFAILUREQ: c_long = 0x2;
const TPQMSGID: c_long = 0x10;
const TPQPRIORITY: c_long = 0x20;
pub const TPQWAIT: c_long = 0x80;
const TPQREPLYQ: c_long = 0x100;
const TPQTIME_ABS: c_long = 0x200;
const TPQTIME_REL: c_long = 0x400;
pub const TPQPEEK: c_long = 0x1000;
const TPQDELIVERYQOS: c_long = 0x2000;
const TPQREPLYQOS: c_long = 0x4000;
const TPQEXPTIME_NONE: c_long = 0x2_0000;
const TPQGETBYMSGID: c_long = 0x4_0008;
const TPQGETBYCORRID: c_long = 0x8_0800;
/// The flags of what a message may have.
const OPTIONAL: c_long = TPQCORRID | TPQFAILUREQ | TPQREPLYQ;
/// The flags that both calls take.
const COMMON: c_long = OPTIONAL | TPQMSGID | TPQPRIORITY | TPQDELIVERYQOS | TPQREPLYQOS;

const DEFAULT_PRIORITY: c_long = 50;
const TPQQOSDEFAULTPERSIST: c_long = 1;
const TPQQOSPERSISTENT: c_long = 2;

pub const QMEINVAL: c_long = -1;
pub const QMEBADMSGID: c_long = -5;
pub const QMEOS: c_long = -7;
pub const QMEABORTED: c_long = -8;
pub const QMEBADQUEUE: c_long = -10;
pub const QMENOMSG: c_long = -11;
pub const QMENOSPACE: c_long = -13;
pub const QMERELEASE: c_long = -14;

/// `TPQCTL`. Programs set only the members that its flags call for.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Control {
    pub flags: c_long,
    deq_time: c_long,
    priority: c_long,
    pub diagnostic: c_long,
    pub msgid: [u8; 32],
    corrid: [u8; 32],
    replyqueue: [u8; SERVICE_NAME],
    failurequeue: [u8; SERVICE_NAME],
    cltid: ClientBits,
    pub urcode: c_long,
    appkey: c_long,
    delivery_qos: c_long,
    reply_qos: c_long,
    exp_time: c_long,
}

/// How a message is to be stored.
#[derive(Default)]
pub struct Storing {
    pub headers: Headers,
    pub delay: Duration,
}

fn require(holds: bool, cause: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(cause) }
}

fn padded<const N: usize>(bytes: &[u8]) -> Option<[u8; N]> {
    (bytes.len() <= N).then(|| std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
}

/// A message's id as text, after a checksum of its queue's name, since ids are only unique in one.
pub fn message_id(queue: &str, id: u64) -> [u8; 32] {
    let sum = queue.bytes().fold(0_u32, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
    padded(format!("{sum:08x}-{id}").as_bytes()).unwrap_or_default()
}

impl Control {
    fn has(&self, flag: c_long) -> bool {
        self.flags & flag != 0
    }

    /// All 32 bytes count. A header is text, so any that are not letters or digits are escaped.
    fn correlation(&self) -> String {
        const ESCAPED: &percent_encoding::AsciiSet =
            &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        let end = self.corrid.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        percent_encode(&self.corrid[..end], ESCAPED).to_string()
    }

    /// What it asks of `tpenqueue`, or why that cannot be done.
    pub fn storing(&self) -> Result<Storing, &'static str> {
        let known = COMMON | TPQTIME_ABS | TPQTIME_REL | TPQEXPTIME_NONE;
        let cause = "a flag is not for enqueuing, or asks for a place in the queue or an expiry";
        require(!self.has(!known), cause)?;
        let is_in_order = !self.has(TPQPRIORITY) || self.priority == DEFAULT_PRIORITY;
        require(is_in_order, "queues keep their order, so the priority must be 50")?;
        for (flag, quality) in [(TPQDELIVERYQOS, self.delivery_qos), (TPQREPLYQOS, self.reply_qos)]
        {
            let is_stored = || [TPQQOSDEFAULTPERSIST, TPQQOSPERSISTENT].contains(&quality);
            require(!self.has(flag) || is_stored(), "every message is persistent")?;
        }
        let time = || Duration::from_secs(self.deq_time.max(0) as u64);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let delay = match self.flags & (TPQTIME_ABS | TPQTIME_REL) {
            0 => Duration::ZERO,
            TPQTIME_ABS => time().saturating_sub(now),
            TPQTIME_REL => time(),
            _ => return Err("give one of TPQTIME_ABS and TPQTIME_REL"),
        };
        let mut headers = Headers::new();
        let mut set = |name, value: &[u8]| {
            let value = str::from_utf8(value).ok().filter(|value| value.len() < SERVICE_NAME);
            let set = value.and_then(|value| headers.insert(name, value).ok());
            set.ok_or("a queue's name must be up to 127 bytes of printable UTF-8")
        };
        if self.has(TPQCORRID) {
            set(CORRELATION_ID, self.correlation().as_bytes())?;
        }
        if self.has(TPQREPLYQ) {
            set(REPLY_QUEUE, field(&self.replyqueue))?;
        }
        if self.has(TPQFAILUREQ) {
            set(FAILURE_QUEUE, field(&self.failurequeue))?;
        }
        Ok(Storing { headers, delay })
    }

    /// The messages that it asks of `tpdequeue`, or a diagnostic and its cause.
    pub fn source(&self, queue: &str) -> Result<Source, (c_long, &'static str)> {
        if self.has(!(COMMON | TPQWAIT | TPQPEEK | TPQGETBYMSGID | TPQGETBYCORRID)) {
            return Err((QMEINVAL, "a flag is not for dequeuing"));
        }
        match (self.has(TPQGETBYMSGID), self.has(TPQGETBYCORRID)) {
            (false, false) => Ok(Source::Messages),
            (false, true) => Ok(Source::Correlated(self.correlation())),
            (true, false) => {
                let text = field(&self.msgid);
                let id = text.get(9..).and_then(|id| str::from_utf8(id).ok()?.parse().ok());
                let id = id.filter(|&id| field(&message_id(queue, id)) == text);
                id.map(Source::Id).ok_or((QMEBADMSGID, "the msgid is not of this queue"))
            }
            (true, true) => Err((QMEINVAL, "give one of TPQGETBYMSGID and TPQGETBYCORRID")),
        }
    }

    /// Describes a message that has been dequeued.
    pub fn describe(&mut self, msgid: [u8; 32], body: &Body) {
        self.flags &= !OPTIONAL;
        let decoded = |text| padded(&percent_decode_str(text).collect::<Vec<_>>());
        if let Some(corrid) = body.header(CORRELATION_ID).and_then(decoded) {
            (self.flags, self.corrid) = (self.flags | TPQCORRID, corrid);
        }
        for (flag, header, member) in [
            (TPQREPLYQ, REPLY_QUEUE, &mut self.replyqueue),
            (TPQFAILUREQ, FAILURE_QUEUE, &mut self.failurequeue),
        ] {
            let name = body.header(header).filter(|name| name.len() < SERVICE_NAME);
            if let Some(name) = name.and_then(|name| padded(name.as_bytes())) {
                (self.flags, *member) = (self.flags | flag, name);
            }
        }
        (self.msgid, self.urcode, self.priority) = (msgid, body.code(), DEFAULT_PRIORITY);
        (self.delivery_qos, self.reply_qos) = (TPQQOSPERSISTENT, TPQQOSPERSISTENT);
        (self.cltid, self.appkey) = (ClientBits::default(), -1);
    }
}
