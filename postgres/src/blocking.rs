//! A database for threads that may block.

use std::time::Duration;

use postgres::{Error, Row, SimpleQueryMessage, Statement};
use ringbus::Result;
use ringbus_transactions::{Context, Participant};

use crate::connection::{Client, Connection};
use crate::pool::Lease;
use crate::session::Use;
use crate::store::Store;
use crate::{Options, Parameters, SqlError};

impl Client for postgres::Client {
    fn run(&mut self, sql: &str) -> Result<Vec<SimpleQueryMessage>, Error> {
        self.simple_query(sql)
    }

    fn answers(&mut self, timeout: Duration) -> bool {
        self.is_valid(timeout).is_ok()
    }
}

/// One PostgreSQL database, with a pool of connections. Clones share it, and any thread can use it
/// that is not running tokio's tasks.
///
/// Open one for each database in a process, and keep it: it also settles the transactions that a
/// crash has left prepared. It reconnects after PostgreSQL has been restarted.
#[derive(Debug, Clone)]
pub struct Database(Participant<Store<postgres::Client>>);

impl Database {
    /// Opens the database whose connection string is in this environment variable.
    pub fn from_env(variable: &str) -> Result<Self> {
        Self::open(Options::from_env(variable)?)
    }

    /// Connects, and starts recovery.
    ///
    /// # Errors
    /// [`System`](ringbus::ErrorKind::System) if it cannot connect, and
    /// [`Invalid`](ringbus::ErrorKind::Invalid) if the server cannot prepare transactions.
    pub fn open(options: Options) -> Result<Self> {
        let Options { config, tls, .. } = options.clone();
        let connect = move || {
            let (client, cancel) = tls.connect(&config)?;
            Ok(Connection::new(client, cancel))
        };
        Store::start(&options, connect).map(Self)
    }

    /// A session in `transaction`. All of a transaction's sessions in this process use the same
    /// connection, one at a time, so each sees the writes of those before it.
    ///
    /// With `None`, it is a connection from the pool, on which each statement commits by itself.
    ///
    /// # Errors
    /// Those of [`Participant::join`], and [`Limit`](ringbus::ErrorKind::Limit) if no connection
    /// becomes free in time.
    pub fn session<'t>(&self, transaction: impl Into<Option<&'t Context>>) -> Result<Session<'t>> {
        Ok(Session(match transaction.into() {
            Some(transaction) => Use::Branch(self.0.join(transaction)?),
            None => Use::Alone(Some(self.0.resource().pool.lease("")?)),
        }))
    }
}

/// The use of a connection. Drop it before the transaction is committed.
///
/// Its methods are those of [`postgres::Client`], but that each statement is prepared once for each
/// connection. In a transaction, a statement that fails causes a rollback, unless the service goes
/// back to a savepoint. One that is still running when the transaction times out is cancelled.
#[derive(Debug)]
pub struct Session<'t>(Use<'t, postgres::Client>);

impl Session<'_> {
    /// Runs a statement, and gives the number of rows that it changed.
    pub fn execute(&mut self, sql: &str, values: Parameters<'_>) -> Result<u64, SqlError> {
        let (rows, statement) =
            self.run(sql, |client, it| Ok((client.execute(it, values)?, it.clone())))?;
        self.0.connection().note_count(&statement, rows);
        Ok(rows)
    }

    /// Runs a statement, and gives its rows.
    pub fn query(&mut self, sql: &str, values: Parameters<'_>) -> Result<Vec<Row>, SqlError> {
        self.run(sql, |client, statement| client.query(statement, values))
    }

    /// Runs a statement that must give exactly one row.
    pub fn query_one(&mut self, sql: &str, values: Parameters<'_>) -> Result<Row, SqlError> {
        self.run(sql, |client, statement| client.query_one(statement, values))
    }

    /// Runs a statement that must give at most one row.
    pub fn query_opt(
        &mut self,
        sql: &str,
        values: Parameters<'_>,
    ) -> Result<Option<Row>, SqlError> {
        self.run(sql, |client, statement| client.query_opt(statement, values))
    }

    /// Runs statements that have semicolons between them, and no parameters.
    pub fn batch_execute(&mut self, sql: &str) -> Result<(), SqlError> {
        Ok(self.client().batch_execute(sql)?)
    }

    /// The driver's client, for anything else, such as COPY. In a transaction, do not call its
    /// `transaction`: that commits or rolls back the branch's work by itself.
    pub fn client(&mut self) -> &mut postgres::Client {
        &mut self.0.connection().client
    }

    fn run<T>(
        &mut self,
        sql: &str,
        run: impl FnOnce(&mut postgres::Client, &Statement) -> Result<T, Error>,
    ) -> Result<T, SqlError> {
        let Connection { client, statements, .. } = self.0.connection();
        let statement = match statements.get(sql) {
            Some(statement) => statement,
            None => statements.keep(sql, client.prepare(sql)?),
        };
        run(client, &statement).map_err(|error| statements.note(error))
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.0.take_lease().into_iter().for_each(Lease::release);
    }
}
