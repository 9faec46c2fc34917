//! Joining and leaving the bus, and a thread's settings.

use std::ffi::{c_int, c_long};

use ringbus::Builder;

use crate::abi::*;
use crate::args::field;
use crate::buffer::{Buffer, Kind};
use crate::error::{Result, entry, fault, require, tidy};
use crate::server::frame;
use crate::session::listening::Mode;
use crate::session::{self, NEXT_TIMEOUT, TIMEOUT};
use crate::transactions::demarcation;
use crate::unsolicited;
use crate::xa::manager;

const TPU_SIG: c_long = 1;
const TPU_DIP: c_long = 2;
const TPU_IGN: c_long = 4;
/// Every thread has a context of its own, with or without this.
const TPMULTICONTEXTS: c_long = 0x20;
/// `TPSA_FASTPATH` and `TPSA_PROTECTED`, which are about Tuxedo's own shared memory.
const SYSTEM_ACCESS: c_long = 0x8 | 0x10;
const TPBLK_NEXT: c_long = 1;
const TPBLK_ALL: c_long = 2;

/// One part of an endpoint's name, in which nothing can pass for a dot or a wildcard.
pub fn name_part(name: &[u8]) -> String {
    let part = |&byte: &u8| match byte {
        b'.' | b'*' | b'>' | b'%' | ..b' ' | 0x7f.. => format!("%{byte:02X}"),
        _ => char::from(byte).into(),
    };
    name.iter().map(part).collect()
}

/// The endpoint is named `cltname`, or `cltname.usrname`, so that a broadcast can pick by either.
pub fn named(user: &[u8], client: &[u8]) -> Builder {
    match (name_part(client), name_part(user)) {
        (client, user) if !user.is_empty() => Builder::new().name(format!("{client}.{user}")),
        (client, _) if !client.is_empty() => Builder::new().name(client),
        _ => Builder::new(),
    }
}

fn join(usrname: &[u8; IDENT], cltname: &[u8; IDENT], mode: Option<Mode>) -> Result<c_int> {
    if let Some(session) = session::current() {
        session.as_client()?;
        return Ok(0);
    }
    let (user, client) = (field(usrname), field(cltname));
    require(user.len().max(client.len()) < IDENT, TPEINVAL, "a name has no NUL")?;
    let session = session::attach(&named(user, client), None)?;
    unsolicited::choose(&session, mode).inspect_err(|_| session::detach())?;
    Ok(0)
}

/// The struct at `pointer`, which must be a buffer that is large enough.
fn details<'a, T>(pointer: *mut T) -> Result<&'a T> {
    let buffer = Buffer::find(pointer.cast())?;
    let fits = buffer.size() >= size_of::<T>() && buffer.of().kind != Kind::String;
    require(fits, TPEINVAL, "the buffer is a STRING, or too small for its struct")?;
    // SAFETY: the buffer is aligned and large enough, and any bytes are valid for these structs.
    Ok(unsafe { &*pointer })
}

#[unsafe(no_mangle)]
extern "C" fn tpinit(init: *mut Init) -> c_int {
    entry(-1, || {
        if init.is_null() {
            return join(&[0; IDENT], &[0; IDENT], None);
        }
        let init = details(init)?;
        let mode = match init.flags & !(TPMULTICONTEXTS | SYSTEM_ACCESS) {
            0 | TPU_SIG | TPU_DIP => None,
            TPU_IGN => Some(Mode::Refuse),
            _ => return Err(fault(TPEINVAL, "the flags must be TPU_SIG, TPU_DIP, TPU_IGN or 0")),
        };
        manager::choose_group(field(&init.grpname));
        join(&init.usrname, &init.cltname, mode)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpstart(start: *mut Start) -> c_int {
    entry(-1, || {
        if start.is_null() {
            return join(&[0; IDENT], &[0; IDENT], None);
        }
        let start = details(start)?;
        let mode = Mode::of_flag(start.flags);
        require(mode.is_some() || start.flags == 0, TPEINVAL, "the flags must be a TPUNSOL_ or 0")?;
        join(&start.usrname, &start.cltname, mode)
    })
}

fn leave() -> Result<()> {
    session::current().iter().try_for_each(|session| session.as_client().map(drop))?;
    require(!frame::is_in_callback(), TPEPROTO, "a handler cannot leave the bus")?;
    session::current().inspect(|session| session.transactions.abandon(&session.endpoint));
    session::detach();
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn tpterm() -> c_int {
    entry(-1, || {
        require(!demarcation::is_inside(), TPEPROTO, "the thread is in a transaction")?;
        leave().map(|()| 0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpend() -> c_int {
    entry(-1, || leave().map(|()| 1))
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_tpterm() -> c_int {
    tidy(|| tpterm())
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_tpend() -> c_int {
    tidy(|| tpend())
}

#[unsafe(no_mangle)]
extern "C" fn tpsblktime(seconds: c_int, flags: c_long) -> c_int {
    entry(-1, || {
        let seconds = seconds.try_into().map_err(|_| fault(TPEINVAL, "the time is negative"))?;
        match flags {
            TPBLK_NEXT => NEXT_TIMEOUT.set(seconds),
            TPBLK_ALL => TIMEOUT.set(seconds),
            _ => return Err(fault(TPEINVAL, "the flags must be TPBLK_NEXT or TPBLK_ALL")),
        }
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpgblktime(flags: c_long) -> c_int {
    entry(-1, || match flags {
        0 => Ok(session::timeout().try_into().unwrap_or(c_int::MAX)),
        TPBLK_NEXT => Ok(NEXT_TIMEOUT.get() as c_int),
        TPBLK_ALL => Ok(TIMEOUT.get() as c_int),
        _ => Err(fault(TPEINVAL, "the flags must be TPBLK_NEXT, TPBLK_ALL or 0")),
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpset_timeout(seconds: c_int) -> c_int {
    if tpsblktime(seconds, TPBLK_ALL) < 0 { -1 } else { 1 }
}
