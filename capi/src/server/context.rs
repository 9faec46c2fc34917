//! Tmax's saved contexts: tokens in a struct that the program can copy.

use std::collections::VecDeque;
use std::ffi::{c_char, c_int, c_long};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use super::frame::{self, Duty};
use super::{forwarding, process, tokens};
use crate::abi::*;
use crate::args::{Out, Text, allow};
use crate::error::{Result, entry, fault, require};
use crate::session;
use crate::typed::Outgoing;

/// The words of a `CTX_T`: a mark, the token, and nothing.
const WORDS: usize = 32;
/// The structs that rest before one is given out again, so that a stale pointer is found out.
const RESTING: usize = 1024;

/// A struct that `tpsavectx` gives out. None is ever freed, since the program may still read it.
/// Relaxed: the table's lock orders every write.
type Slot = &'static [AtomicU64; WORDS];

#[derive(Default)]
struct Table {
    /// By token, with the struct unless the program brought its own.
    saved: HashMap<u64, Option<Slot>>,
    resting: VecDeque<Slot>,
}

fn table() -> MutexGuard<'static, Table> {
    static TABLE: LazyLock<Mutex<Table>> = LazyLock::new(Mutex::default);
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Tells a context of this process from any other bytes.
fn mark() -> u64 {
    u64::from_be_bytes(*b"CTX_\0\0\0\0") | u64::from(std::process::id())
}

/// Says whether `token` was that of a context.
pub fn forget(token: u64) -> bool {
    let mut table = table();
    let saved = table.saved.remove(&token);
    table.resting.extend(saved.flatten());
    saved.is_some()
}

pub fn cancel_all() {
    let saved = std::mem::take(&mut table().saved);
    saved.into_keys().for_each(|token| _ = tokens::take(token));
}

/// Ends the context, and gives its token.
fn redeem(context: Out<[u64; 2]>) -> Result<u64> {
    process::require_server()?;
    let [marked, token] = context.get()?;
    let is_open = marked == mark() && forget(token);
    require(is_open, TPEINVAL, "the context has been used, or is not this server's").map(|()| token)
}

#[unsafe(no_mangle)]
extern "C" fn tpsavectx() -> Option<Slot> {
    entry(None, || {
        let (token, mut table) = (frame::current()?.pass()?, table());
        let Table { saved, resting } = &mut *table;
        let slot = *saved.entry(token).or_default().get_or_insert_with(|| {
            let rested = (resting.len() > RESTING).then(|| resting.pop_front()).flatten();
            rested.unwrap_or_else(|| Box::leak(Box::default()))
        });
        slot[0].store(mark(), Relaxed);
        slot[1].store(token, Relaxed);
        Ok(Some(slot))
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpgetctx(context: Out<[u64; WORDS]>) -> c_int {
    entry(-1, || {
        let (frame, context) = (frame::current()?, context.check()?);
        let mut words = [0; WORDS];
        (words[0], words[1]) = (mark(), frame.pass()?);
        table().saved.entry(words[1]).or_default();
        context.set(words);
        Ok(1)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpcancelctx(context: Out<[u64; 2]>) -> c_int {
    entry(-1, || {
        let token = redeem(context)?;
        match frame::current().ok().filter(|frame| frame.duty.get() == Duty::Passed(token)) {
            // The routine that saved it is still running, and can answer after all.
            Some(frame) => frame.duty.set(Duty::Own(token)),
            None => _ = tokens::take(token),
        }
        Ok(1)
    })
}

#[unsafe(no_mangle)]
extern "C" fn tprelay(
    service: Text<'_>,
    data: *mut c_char,
    len: c_long,
    flags: c_long,
    context: Out<[u64; 2]>,
) -> c_int {
    entry(-1, || {
        allow(flags, TPNOREPLY | TPNOTRAN)?;
        let (service, request) = (service.service()?, Outgoing::of(data, len)?);
        let held = tokens::take(redeem(context)?).map_err(|f| f.recode(TPEBADDESC, TPESYSTEM))?;
        if flags & TPNOTRAN != 0 && held.is_in_transaction() {
            let session = session::attached()?;
            return forwarding::by_call(&session, held, (service, &request), None).map(|()| 1);
        }
        let relayed = held.forward(service, request.message());
        relayed.map(|()| 1).map_err(|error| fault(TPESYSTEM, error.to_string()))
    })
}
