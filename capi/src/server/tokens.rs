//! The calls that are to be answered later or in pieces, by number, from any thread.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;
use ringbus::{ClientId, Endpoint, ErrorKind, Headers, Message, Token};

use crate::abi::{TPEBADDESC, TPELIMIT};
use crate::error::{Fault, Result, fault, require};
use crate::outcome::unreached;
use crate::session;

/// The tokens that there may be before those of unwanted calls are looked for.
const MIN_SWEEP: usize = 4096;

pub struct Held {
    token: Token,
    /// The endpoint that took the call, and the largest body that it allows.
    home: Option<(ClientId, usize)>,
    /// What has been written and not flushed.
    unsent: Vec<u8>,
    /// Its request's, if it is in a transaction, for a forward that is made by a call.
    headers: Headers,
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
        table.held.retain(|_, held| held.is_wanted());
        table.kept = table.held.len();
    }
    table.last += 1;
    let (number, home) = (table.last, home.map(|home| (home.id(), home.max_message())));
    table.held.insert(number, Held { token, home, unsent: Vec::new(), headers: Headers::new() });
    number
}

pub fn keep_headers(number: u64, headers: Headers) {
    table().held.entry(number).and_modify(|held| held.headers = headers);
}

pub fn take(number: u64) -> Result<Held> {
    table().held.remove(&number).ok_or_else(unknown)
}

pub fn any_wanted() -> bool {
    table().held.values().any(Held::is_wanted)
}

pub fn with<T>(number: u64, act: impl FnOnce(&mut Held) -> Result<T>) -> Result<T> {
    act(table().held.get_mut(&number).ok_or_else(unknown)?)
}

/// The call is out of the table meanwhile, so that the wait for room holds up no other.
pub fn flush(number: u64) -> Result<()> {
    let (held, sent) = take(number)?.flush();
    table().held.extend(held.map(|held| (number, held)));
    sent.map_err(|error| match error.kind() {
        ErrorKind::Invalid => unknown(),
        _ => unreached(error),
    })
}

impl Held {
    pub fn is_wanted(&self) -> bool {
        self.token.check_wanted().is_ok()
    }

    pub fn is_in_transaction(&self) -> bool {
        self.token.transaction().is_some()
    }

    /// With the headers of its request.
    pub fn into_parts(self) -> (Token, Headers) {
        (self.token, self.headers)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let fits = self.home.is_none_or(|(_, most)| self.unsent.len() + bytes.len() <= most);
        require(fits, TPELIMIT, "more than `max_message` would be unflushed; flush first")?;
        self.unsent.extend_from_slice(bytes);
        Ok(())
    }

    /// Discards what has not been flushed, and says how much that was.
    pub fn purge(&mut self) -> usize {
        self.unsent.drain(..).len()
    }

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
