//! The calls that are to be answered later or in pieces, by number, from any thread.

use std::ffi::{c_char, c_int, c_long};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;
use ringbus::{ClientId, Endpoint, ErrorKind, Message, Token};

use super::finish::reason;
use super::frame;
use crate::abi::*;
use crate::args::{Memory, Text};
use crate::error::{Fault, Result, entry, fault, require};
use crate::session;
use crate::typed::Outgoing;

const CURRENT: u64 = 0;
const MAX_PARTS: usize = 1024;
/// The tokens that there may be before those of unwanted calls are looked for.
const MIN_SWEEP: usize = 4096;

pub struct Held {
    token: Token,
    /// The endpoint that took the call, and the largest body that it allows.
    home: Option<(ClientId, usize)>,
    /// What has been written and not flushed.
    unsent: Vec<u8>,
}

#[derive(Default)]
struct Table {
    held: HashMap<u64, Held>,
    last: u64,
    /// How many were left after the last sweep.
    kept: usize,
}

fn table() -> MutexGuard<'static, Table> {
    static TABLE: LazyLock<Mutex<Table>> = LazyLock::new(Mutex::default);
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn unknown() -> Fault {
    fault(TPEBADDESC, "the token has been used, or is being used by another thread")
}

pub fn keep(token: Token, home: Option<&Endpoint>) -> u64 {
    let mut table = table();
    if table.held.len() >= MIN_SWEEP.max(2 * table.kept) {
        table.held.retain(|_, held| held.token.check_wanted().is_ok());
        table.kept = table.held.len();
    }
    table.last += 1;
    let (number, home) = (table.last, home.map(|home| (home.id(), home.max_message())));
    table.held.insert(number, Held { token, home, unsent: Vec::new() });
    number
}

pub fn take(number: u64) -> Result<Held> {
    table().held.remove(&number).ok_or_else(unknown)
}

pub fn any_wanted() -> bool {
    table().held.values().any(|held| held.token.check_wanted().is_ok())
}

fn resolve(number: u64) -> Result<u64> {
    if number == CURRENT { frame::current()?.token() } else { Ok(number) }
}

fn with<T>(number: u64, act: impl FnOnce(&mut Held) -> Result<T>) -> Result<T> {
    let number = resolve(number)?;
    act(table().held.get_mut(&number).ok_or_else(unknown)?)
}

/// The error for a caller that could not be reached.
fn unreached(error: ringbus::Error) -> Fault {
    Fault::from(error).recode(TPESVCERR, TPENOENT)
}

impl Held {
    /// Gives itself back unless the call has ended.
    fn flush(mut self) -> (Option<Self>, ringbus::Result<()>) {
        if self.unsent.is_empty() {
            let wanted = self.token.check_wanted();
            return (Some(self), wanted);
        }
        let timeout = std::time::Duration::from_secs(session::timeout().into());
        let is_home = |id| self.home.is_some_and(|(home, _)| home == id);
        let sent = match session::current().filter(|session| is_home(session.endpoint.id())) {
            // Credit comes in through this thread, so only a request can wait for it here.
            Some(session) => {
                session.endpoint.set_interruptible(false);
                let resumed = session.endpoint.resume(self.token).and_then(|request| {
                    let sent = request.send_timeout(&self.unsent, timeout);
                    Ok((request.defer()?, sent))
                });
                let sent;
                (self.token, sent) = match resumed {
                    Ok(resumed) => resumed,
                    Err(error) => return (None, Err(error)),
                };
                sent
            }
            None => self.token.send_timeout(&self.unsent, timeout),
        };
        if sent.is_ok() {
            self.unsent.clear();
        }
        (Some(self), sent)
    }

    /// A success comes after what has been written, and a failure discards that.
    pub fn answer(self, success: bool, answer: Message<'_>) -> ringbus::Result<()> {
        if !success {
            return self.token.fail(answer);
        }
        let (held, flushed) =
            if self.unsent.is_empty() { (Some(self), Ok(())) } else { self.flush() };
        flushed.and_then(|()| held.map_or(Ok(()), |held| held.token.reply(answer)))
    }

    pub fn forward(self, service: &str, request: Message<'_>) -> ringbus::Result<()> {
        self.token.forward(service, request)
    }
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_defer() -> u64 {
    entry(0, || frame::current()?.pass())
}

fn answer(
    token: u64,
    result: c_int,
    code: c_long,
    why: Text<'_>,
    body: Message<'_>,
) -> Result<c_int> {
    require(matches!(result, 1 | TPSUCCESS), TPEINVAL, "the result must be TPSUCCESS or TPFAIL")?;
    let (held, why) = (take(resolve(token)?)?, reason(why));
    held.answer(result == TPSUCCESS, body.code(code as _).reason(&why)).map_err(unreached)?;
    Ok(0)
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_reply(
    token: u64,
    result: c_int,
    code: c_long,
    reason: Text<'_>,
    data: *mut c_char,
    len: c_long,
) -> c_int {
    entry(-1, || answer(token, result, code, reason, Outgoing::of(data, len)?.message()))
}

/// `struct iovec`.
#[repr(C)]
struct Part<'a>(Memory<'a>, usize);

#[unsafe(no_mangle)]
extern "C" fn ringbus_replyv(
    token: u64,
    result: c_int,
    code: c_long,
    reason: Text<'_>,
    parts: *const Part<'_>,
    count: c_int,
) -> c_int {
    entry(-1, || {
        let valid = count as usize <= MAX_PARTS && (count == 0 || !parts.is_null());
        require(valid, TPEINVAL, "there must be from 0 to 1024 parts")?;
        // SAFETY: the program vouches for the count.
        let parts = (0..count as usize).map(|index| unsafe { &*parts.add(index) });
        let slices = parts.map(|part| part.0.bytes(part.1)).collect::<Result<Vec<_>>>()?;
        answer(token, result, code, reason, Message::gather(&slices))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_abort(token: u64) -> c_int {
    entry(-1, || take(resolve(token)?).map(|_| 0))
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_wanted(token: u64) -> c_int {
    entry(-1, || {
        let token = resolve(token)?;
        // A cancellation is heard only by the endpoint, which a busy routine does not run.
        if let Some(session) = session::current().filter(|session| session.server.is_some()) {
            session.endpoint.has_reply()?;
        }
        with(token, |held| Ok(held.token.check_wanted().is_ok().into()))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_write(token: u64, data: Memory<'_>, len: c_long) -> c_int {
    entry(-1, || {
        let bytes = data.bytes(len as usize)?;
        with(token, |held| {
            let fits = held.home.is_none_or(|(_, most)| held.unsent.len() + bytes.len() <= most);
            require(fits, TPELIMIT, "more than `max_message` would be unflushed; flush first")?;
            held.unsent.extend_from_slice(bytes);
            Ok(0)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_purge(token: u64) -> c_long {
    entry(-1, || with(token, |held| Ok(held.unsent.drain(..).len() as c_long)))
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_flush(token: u64) -> c_int {
    entry(-1, || {
        let token = resolve(token)?;
        let (held, sent) = take(token)?.flush();
        table().held.extend(held.map(|held| (token, held)));
        sent.map(|()| 0).map_err(|error| match error.kind() {
            ErrorKind::Invalid => unknown(),
            _ => unreached(error),
        })
    })
}
