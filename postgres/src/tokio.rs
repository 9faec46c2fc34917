//! A database for tokio's tasks.

use std::sync::Arc;
use std::time::Duration;

use ringbus::{ErrorKind, Result};
use ringbus_transactions::{Context, Participant};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::AbortHandle;
use tokio_postgres::{Error, Row, SimpleQueryMessage, Statement};

use crate::connection::{Client, Connection};
use crate::session::Use;
use crate::store::Store;
use crate::{Options, Parameters, SqlError};

/// The runtime that does the connections' I/O. A branch can therefore be committed or rolled back
/// while the program's own runtime is busy, and after that has ended.
#[derive(Debug)]
struct Io {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Io {
    fn start() -> Result<Arc<Self>> {
        let mut builder = Builder::new_multi_thread();
        let runtime =
            builder.worker_threads(1).thread_name("ringbus-postgres").enable_all().build()?;
        Ok(Arc::new(Self { handle: runtime.handle().clone(), runtime: Some(runtime) }))
    }

    async fn unblock<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let failed = |cause| ringbus::Error::new(ErrorKind::System, format!("PostgreSQL: {cause}"));
        self.handle.spawn_blocking(work).await.map_err(failed)?
    }

    fn connect(self: &Arc<Self>, options: &Options) -> Result<Connection<Driven>, SqlError> {
        let (client, io) = self.handle.block_on(options.tls.connect_async(&options.config))?;
        let (token, tls, me) = (client.cancel_token(), options.tls.clone(), self.clone());
        let cancel = Box::new(move || _ = me.handle.block_on(tls.cancel_async(&token)));
        let task = self.handle.spawn(io).abort_handle();
        Ok(Connection::new(Driven { client, task, io: self.clone() }, cancel))
    }
}

impl Drop for Io {
    fn drop(&mut self) {
        // A plain drop would panic inside a task.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// A client, and the task that does its I/O.
struct Driven {
    client: tokio_postgres::Client,
    task: AbortHandle,
    io: Arc<Io>,
}

impl Client for Driven {
    fn run(&mut self, sql: &str) -> Result<Vec<SimpleQueryMessage>, Error> {
        self.io.handle.block_on(self.client.simple_query(sql))
    }

    fn answers(&mut self, timeout: Duration) -> bool {
        let answer = async { tokio::time::timeout(timeout, self.client.batch_execute("")).await };
        matches!(self.io.handle.block_on(answer), Ok(Ok(())))
    }
}

impl Drop for Driven {
    fn drop(&mut self) {
        // Otherwise the connection would stay open until an abandoned statement had finished.
        self.task.abort();
    }
}

/// As the [blocking database](crate::Database), for tasks.
///
/// ```
/// # async fn example(server: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
/// let database = ringbus_postgres::tokio::Database::from_env("DATABASE_URL").await?;
/// let note = move |request: ringbus::tokio::Request| {
///     let database = database.clone();
///     async move {
///         let mut session = database.session(request.transaction()).await?;
///         session.execute("INSERT INTO notes VALUES ($1)", &[&request.body().to_text()?]).await?;
///         request.reply("noted")
///     }
/// };
/// server.advertise("note", note).await?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Database {
    participant: Participant<Store<Driven>>,
    io: Arc<Io>,
}

impl Database {
    /// Opens the database whose connection string is in this environment variable.
    pub async fn from_env(variable: &str) -> Result<Self> {
        Self::open(Options::from_env(variable)?).await
    }

    /// Connects, and starts recovery.
    pub async fn open(options: Options) -> Result<Self> {
        let io = Io::start()?;
        let (for_pool, settings) = (io.clone(), options.clone());
        let start = move || Store::start(&options, move || for_pool.connect(&settings));
        Ok(Self { participant: io.unblock(start).await?, io })
    }

    /// A session in `transaction`, or with `None` outside any. This waits while another task has
    /// the transaction's session.
    pub async fn session<'t>(
        &self,
        transaction: impl Into<Option<&'t Context>>,
    ) -> Result<Session<'t>> {
        Ok(Session(match transaction.into() {
            Some(transaction) => Use::Branch(self.participant.join_async(transaction).await?),
            None => {
                let pool = self.participant.resource().pool.clone();
                Use::Alone(Some(self.io.unblock(move || pool.lease("")).await?))
            }
        }))
    }
}

/// As the [blocking session](crate::Session), for tasks. Dropping a statement's future does not stop
/// the statement: it runs until it ends, or until its transaction is rolled back.
#[derive(Debug)]
pub struct Session<'t>(Use<'t, Driven>);

impl Session<'_> {
    /// Runs a statement, and gives the number of rows that it changed.
    pub async fn execute(&mut self, sql: &str, values: Parameters<'_>) -> Result<u64, SqlError> {
        let statement = self.statement(sql).await?;
        let rows = self.client().execute(&statement, values).await.map_err(|it| self.note(it))?;
        self.0.connection().note_count(&statement, rows);
        Ok(rows)
    }

    /// Runs a statement, and gives its rows.
    pub async fn query(&mut self, sql: &str, values: Parameters<'_>) -> Result<Vec<Row>, SqlError> {
        let statement = self.statement(sql).await?;
        self.client().query(&statement, values).await.map_err(|error| self.note(error))
    }

    /// Runs a statement that must give exactly one row.
    pub async fn query_one(&mut self, sql: &str, values: Parameters<'_>) -> Result<Row, SqlError> {
        let statement = self.statement(sql).await?;
        self.client().query_one(&statement, values).await.map_err(|error| self.note(error))
    }

    /// Runs a statement that must give at most one row.
    pub async fn query_opt(
        &mut self,
        sql: &str,
        values: Parameters<'_>,
    ) -> Result<Option<Row>, SqlError> {
        let statement = self.statement(sql).await?;
        self.client().query_opt(&statement, values).await.map_err(|error| self.note(error))
    }

    /// Runs statements that have semicolons between them, and no parameters.
    pub async fn batch_execute(&mut self, sql: &str) -> Result<(), SqlError> {
        Ok(self.client().batch_execute(sql).await?)
    }

    /// The driver's client, for anything else, such as COPY or statements that overlap.
    pub fn client(&mut self) -> &tokio_postgres::Client {
        &self.0.connection().client.client
    }

    async fn statement(&mut self, sql: &str) -> Result<Statement, Error> {
        let Connection { client, statements, .. } = self.0.connection();
        match statements.get(sql) {
            Some(statement) => Ok(statement),
            None => Ok(statements.keep(sql, client.client.prepare(sql).await?)),
        }
    }

    fn note(&mut self, error: Error) -> SqlError {
        self.0.connection().statements.note(error)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if let Some(lease) = self.0.take_lease() {
            lease.client.io.handle.clone().spawn_blocking(|| lease.release());
        }
    }
}
