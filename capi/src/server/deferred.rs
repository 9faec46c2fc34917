//! The service's side of `<ringbus.h>`: answering through a token, whole or in pieces.

use std::ffi::{c_char, c_int, c_long};

use ringbus::Message;

use super::finish::reason;
use super::frame::{self, Duty};
use super::{tokens, transaction};
use crate::abi::*;
use crate::args::{Memory, Text};
use crate::error::{Result, entry, require};
use crate::outcome::unreached;
use crate::session;
use crate::thread_headers;
use crate::typed::Outgoing;

const CURRENT: u64 = 0;
const MAX_PARTS: usize = 1024;

fn resolve(number: u64) -> Result<u64> {
    if number == CURRENT { frame::current()?.token() } else { Ok(number) }
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_defer() -> u64 {
    entry(0, || frame::current()?.pass())
}

/// A routine that answers its own call has finished its part in that call's transaction.
fn settle(token: u64, success: bool) -> Result<()> {
    let own = frame::current()
        .ok()
        .filter(|frame| frame.has_transaction.get() && frame.duty.get() == Duty::Own(token));
    own.map_or(Ok(()), |frame| transaction::settle(frame, success))
}

fn answer(
    token: u64,
    result: c_int,
    code: c_long,
    why: Text<'_>,
    body: Message<'_>,
) -> Result<c_int> {
    require(matches!(result, 1 | TPSUCCESS), TPEINVAL, "the result must be TPSUCCESS or TPFAIL")?;
    let token = resolve(token)?;
    let (held, why) = (tokens::take(token)?, reason(why));
    settle(token, result == TPSUCCESS)?;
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
        answer(
            token,
            result,
            code,
            reason,
            Message::gather(&slices).headers(&thread_headers::take()),
        )
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_abort(token: u64) -> c_int {
    entry(-1, || {
        let token = resolve(token)?;
        let _held = tokens::take(token)?;
        settle(token, false).map(|()| 0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_wanted(token: u64) -> c_int {
    entry(-1, || {
        let token = resolve(token)?;
        // A cancellation is heard only by the endpoint, which a busy routine does not run.
        if let Some(session) = session::current().filter(|session| session.server.is_some()) {
            session.endpoint.has_reply()?;
        }
        tokens::with(token, |held| Ok(held.is_wanted().into()))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_write(token: u64, data: Memory<'_>, len: c_long) -> c_int {
    entry(-1, || {
        let bytes = data.bytes(len as usize)?;
        tokens::with(resolve(token)?, |held| held.write(bytes)).map(|()| 0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_purge(token: u64) -> c_long {
    entry(-1, || tokens::with(resolve(token)?, |held| Ok(held.purge() as c_long)))
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_flush(token: u64) -> c_int {
    entry(-1, || tokens::flush(resolve(token)?).map(|()| 0))
}
