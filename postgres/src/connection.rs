//! One connection, of either the blocking or the asynchronous driver.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Error, SimpleQueryMessage, Statement};

use crate::SqlError;

/// The most prepared statements that a connection keeps.
const MAX_STATEMENTS: usize = 256;

/// The values of a statement's `$1`, `$2` and so on.
pub type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

/// Asks the server to cancel the statement that a connection is running.
pub type Cancel = Box<dyn Fn() + Send + Sync>;

/// What the pool and the resource need of a driver's client. They call it only on threads that may block.
pub trait Client: Send + 'static {
    fn run(&mut self, sql: &str) -> Result<Vec<SimpleQueryMessage>, Error>;

    /// Whether the server answers in time, which it does not while it runs an abandoned statement.
    fn answers(&mut self, timeout: Duration) -> bool;
}

/// Cancels a connection's statement from another thread.
pub struct Canceller {
    cancel: Cancel,
    /// Relaxed: the thread that cancels for a branch is the one that ends it.
    is_used: AtomicBool,
}

impl Canceller {
    pub fn cancel(&self) {
        self.is_used.store(true, Relaxed);
        (self.cancel)();
    }

    /// A cancel can arrive late and hit another statement, so its connection is not used again.
    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }
}

pub struct Connection<C> {
    pub client: C,
    pub canceller: Arc<Canceller>,
    pub statements: Statements,
    /// Whether a statement of the open branch has said that it changed rows.
    pub has_changed_rows: bool,
}

impl<C: Client> Connection<C> {
    pub fn new(client: C, cancel: Cancel) -> Self {
        let canceller = Arc::new(Canceller { cancel, is_used: false.into() });
        Self { client, canceller, statements: Statements::default(), has_changed_rows: false }
    }

    /// `statement` has been run, and has counted `rows`. One that returns rows counts those instead.
    pub fn note_count(&mut self, statement: &Statement, rows: u64) {
        self.has_changed_rows |= rows > 0 && statement.columns().is_empty();
    }

    /// Runs statements in one round trip. Gives the values of all their rows, with `""` for NULL.
    pub fn run(&mut self, sql: &str) -> Result<Vec<String>, SqlError> {
        let mut values = Vec::new();
        for message in self.client.run(sql)? {
            if let SimpleQueryMessage::Row(row) = message {
                for column in 0..row.len() {
                    values.push(row.try_get(column)?.unwrap_or_default().into());
                }
            }
        }
        Ok(values)
    }
}

/// A connection's prepared statements, by their text.
#[derive(Default)]
pub struct Statements(HashMap<String, Statement>);

impl Statements {
    pub fn get(&self, sql: &str) -> Option<Statement> {
        self.0.get(sql).cloned()
    }

    pub fn keep(&mut self, sql: &str, statement: Statement) -> Statement {
        if self.0.len() == MAX_STATEMENTS {
            self.0.clear();
        }
        self.0.insert(sql.into(), statement.clone());
        statement
    }

    /// Forgets them all if `error` may mean that a table has changed, or that they were deallocated.
    pub fn note(&mut self, error: Error) -> SqlError {
        let stale = [SqlState::FEATURE_NOT_SUPPORTED, SqlState::INVALID_SQL_STATEMENT_NAME];
        if error.code().is_some_and(|code| stale.contains(code)) {
            self.0.clear();
        }
        error.into()
    }
}
