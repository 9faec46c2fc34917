//! The connections to one database. Each new one is checked to lead to that same database.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ringbus::{Error, ErrorKind, Result};

use crate::connection::{Client, Connection};
use crate::error::invalid;
use crate::{Options, SqlError};

/// How long a connection is kept without being used.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// How long a rollback waits for a statement that its service has abandoned, before cancelling it.
const ANSWER_TIME: Duration = Duration::from_millis(250);

const DESCRIBE: &str = "SELECT current_setting('server_version_num')::int >= 130000, \
    current_setting('max_prepared_transactions'), pg_catalog.pg_is_in_recovery(), \
    system_identifier, current_database(), current_user FROM pg_catalog.pg_control_system()";

/// Without this, a backend that waits for a lock keeps its own locks after its client has died.
const WATCH_CLIENT: &str = "SELECT set_config('client_connection_check_interval', '1s', false) \
    WHERE current_setting('client_connection_check_interval', true) = '0'";

/// Outlives a panic, since none of these locks is held while a user's code runs.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the server says of a connection.
#[derive(PartialEq, Eq)]
pub struct Origin {
    /// Names the cluster, the database and the role. The role is part of it because a role can
    /// settle only the transactions that it has prepared itself.
    pub identity: String,
    pub role: String,
}

impl Origin {
    /// Sets up a new connection, and refuses a server that cannot prepare transactions.
    fn of<C: Client>(connection: &mut Connection<C>) -> Result<Self> {
        // A server whose system cannot do this refuses the setting.
        _ = connection.run(WATCH_CLIENT);
        let values = connection.run(DESCRIBE)?;
        let fault = match values.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["t", "0", ..] => {
                "PostgreSQL cannot prepare transactions, because max_prepared_transactions is 0; \
                 set it to max_connections in postgresql.conf, and restart PostgreSQL"
            }
            ["t", _, "f", cluster, database, role] => {
                let identity = format!("postgresql/{cluster}/{database}/{role}");
                return Ok(Self { identity, role: role.into() });
            }
            ["t", ..] => "this PostgreSQL server is a standby; connect to the primary",
            _ => "transactions need PostgreSQL 13 or later",
        };
        Err(invalid(fault))
    }
}

type Connect<C> = Box<dyn Fn() -> Result<Connection<C>, SqlError> + Send + Sync>;

pub struct Pool<C> {
    pub origin: Origin,
    connect: Connect<C>,
    max_sessions: usize,
    session_timeout: Duration,
    state: Mutex<State<C>>,
    has_room: Condvar,
}

struct State<C> {
    /// With when each was given back. The last is used first, so that spare ones grow old.
    idle: Vec<(Connection<C>, Instant)>,
    leases: usize,
}

impl<C: Client> Pool<C> {
    /// Gives the pool, and the first connection, which is not counted.
    pub fn open(options: &Options, connect: Connect<C>) -> Result<(Self, Connection<C>)> {
        let Options { max_sessions, session_timeout, .. } = *options;
        if max_sessions == 0 {
            return Err(invalid("max_sessions must be at least 1"));
        }
        let mut first = connect()?;
        let (origin, has_room) = (Origin::of(&mut first)?, Condvar::new());
        let state = Mutex::new(State { idle: Vec::new(), leases: 0 });
        Ok((Self { origin, connect, max_sessions, session_timeout, state, has_room }, first))
    }

    /// A new connection. One to another database would report this one's prepared branches as gone.
    pub fn connect(&self) -> Result<Connection<C>> {
        let mut connection = (self.connect)()?;
        match Origin::of(&mut connection)? {
            origin if origin == self.origin => Ok(connection),
            Origin { identity, .. } => Err(invalid(format!(
                "the connection string now leads to {identity}, and no longer to {}",
                self.origin.identity
            ))),
        }
    }

    /// A connection that has just run `first`. That weeds out those which a restart has broken.
    pub fn lease(self: &Arc<Self>, first: &str) -> Result<Lease<C>> {
        let mut lease = self.await_room()?;
        let next_idle = || lock(&self.state).idle.pop();
        while let Some((mut connection, _)) = next_idle() {
            if connection.run(first).is_ok() {
                lease.connection = Some(connection);
                return Ok(lease);
            }
        }
        lease.connection.insert(self.connect()?).run(first)?;
        Ok(lease)
    }

    fn await_room(self: &Arc<Self>) -> Result<Lease<C>> {
        let is_full = |state: &mut State<C>| state.leases == self.max_sessions;
        let waited =
            self.has_room.wait_timeout_while(lock(&self.state), self.session_timeout, is_full);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;
        if is_full(&mut state) {
            let (most, name) = (self.max_sessions, &self.origin.identity);
            let fault = format!("all {most} connections to {name} are in use; raise max_sessions");
            return Err(Error::new(ErrorKind::Limit, fault));
        }
        state.leases += 1;
        Ok(Lease { connection: None, pool: self.clone() })
    }

    pub fn close_old_connections(&self) {
        let mut state = lock(&self.state);
        let count = state.idle.partition_point(|(_, since)| since.elapsed() > IDLE_TIME);
        let _closed_after_unlocking: Vec<_> = state.idle.drain(..count).collect();
        drop(state);
    }
}

/// A connection in use. Dropping it closes the connection, which rolls back whatever is open on it.
pub struct Lease<C: Client> {
    /// `None` only before it is handed out, and after it is given back.
    connection: Option<Connection<C>>,
    pool: Arc<Pool<C>>,
}

impl<C: Client> Lease<C> {
    /// Keeps the connection for another use. It must have no open transaction.
    pub fn give_back(mut self) {
        if let Some(connection) = self.connection.take_if(|it| !it.canceller.is_used()) {
            lock(&self.pool.state).idle.push((connection, Instant::now()));
        }
    }

    /// Rolls back the open transaction, and keeps the connection if it is sound.
    pub fn roll_back(mut self) {
        if !self.client.answers(ANSWER_TIME) {
            self.canceller.cancel();
        } else if self.run("ROLLBACK").is_ok() {
            self.give_back();
        }
    }

    /// Ends a use outside a transaction. The connection is closed if its user has left one open.
    pub fn release(mut self) {
        // The two times are equal only in a transaction's first statement.
        if self.run("SELECT now() = statement_timestamp()").is_ok_and(|it| it == ["t"]) {
            self.give_back();
        }
    }
}

const HELD: &str = "a lease has its connection until it ends";

impl<C: Client> Deref for Lease<C> {
    type Target = Connection<C>;

    fn deref(&self) -> &Connection<C> {
        self.connection.as_ref().expect(HELD)
    }
}

impl<C: Client> DerefMut for Lease<C> {
    fn deref_mut(&mut self) -> &mut Connection<C> {
        self.connection.as_mut().expect(HELD)
    }
}

impl<C: Client> Drop for Lease<C> {
    fn drop(&mut self) {
        self.connection = None;
        lock(&self.pool.state).leases -= 1;
        self.pool.has_room.notify_one();
    }
}
