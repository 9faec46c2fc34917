//! Where a database is, and how to connect to it.

use std::fmt;
#[cfg(feature = "tokio")]
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use ringbus::{Builder, Result};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{Config, Error, NoTls, Socket};

use crate::connection::Cancel;
use crate::error::invalid;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The settings of a database. Neither `Debug` nor any error shows the connection string.
///
/// ```no_run
/// use ringbus_postgres::{Database, Options};
///
/// # let connector = ringbus_postgres::postgres::NoTls;
/// let options = Options::from_env("DATABASE_URL")?.tls(connector).max_sessions(8);
/// let database = Database::open(options)?;
/// # Ok::<(), ringbus::Error>(())
/// ```
#[derive(Clone)]
pub struct Options {
    pub(crate) config: Config,
    pub(crate) tls: Arc<dyn Tls>,
    pub(crate) bus: Builder,
    pub(crate) max_sessions: usize,
    pub(crate) session_timeout: Duration,
}

impl Options {
    /// Reads a connection string: `host=/run/postgresql user=bank dbname=east`, or a
    /// `postgresql://` URL. [`Config`] lists the keys.
    pub fn new(connection: &str) -> Result<Self> {
        // The driver's own error quotes the part that it could not read, which may be a password.
        let fault = "the connection string is not valid: write `host=HOST user=NAME dbname=NAME`, \
                     or a postgresql:// URL, with only the keys that tokio-postgres knows";
        connection.parse::<Config>().map(Self::from).map_err(|_| invalid(fault))
    }

    /// Reads the connection string in an environment variable.
    pub fn from_env(variable: &str) -> Result<Self> {
        // A connection string that is passed here by mistake must not be quoted either.
        if variable.is_empty() || variable.contains(['=', ':', '\0']) {
            return Err(invalid("`from_env` takes the name of an environment variable"));
        }
        let unset = |_| invalid(format!("set {variable} to a PostgreSQL connection string"));
        let connection = std::env::var(variable).map_err(unset)?;
        Self::new(&connection).map_err(|error| invalid(format!("{variable}: {}", error.message())))
    }

    /// Connects through TLS, with a connector such as that of `postgres-openssl` or
    /// `tokio-postgres-rustls`. Add `sslmode=require` to the connection string to insist on it.
    pub fn tls<T>(mut self, connector: T) -> Self
    where
        T: MakeTlsConnect<Socket, Stream: Send, TlsConnect: Send> + Clone + Send + Sync + 'static,
        <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
    {
        self.tls = Arc::new(connector);
        self
    }

    /// Sets the bus whose coordinator to use, in place of the default bus.
    pub fn bus(mut self, bus: &Builder) -> Self {
        self.bus = bus.clone();
        self
    }

    /// Sets how many connections may be in use at once: one for each open transaction, and one for
    /// each session outside a transaction. Recovery has one more. The default is 32.
    pub fn max_sessions(mut self, count: usize) -> Self {
        self.max_sessions = count;
        self
    }

    /// Sets how long to wait for a connection while all are in use. The default is 10 seconds.
    pub fn session_timeout(mut self, timeout: Duration) -> Self {
        self.session_timeout = timeout;
        self
    }
}

impl From<Config> for Options {
    fn from(mut config: Config) -> Self {
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        let (tls, bus, session_timeout) = (Arc::new(NoTls), Builder::new(), CONNECT_TIMEOUT);
        Self { config, tls, bus, max_sessions: 32, session_timeout }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("max_sessions", &self.max_sessions)
            .field("session_timeout", &self.session_timeout)
            .finish_non_exhaustive()
    }
}

#[cfg(feature = "tokio")]
pub(crate) type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, Error>> + Send + 'a>>;

/// The user's TLS connector, without its type.
pub(crate) trait Tls: Send + Sync {
    fn connect(&self, config: &Config) -> Result<(postgres::Client, Cancel), Error>;

    /// Gives the client, and the future that does its I/O.
    #[cfg(feature = "tokio")]
    fn connect_async<'a>(
        &'a self,
        config: &'a Config,
    ) -> Pending<'a, (tokio_postgres::Client, Pending<'static, ()>)>;

    #[cfg(feature = "tokio")]
    fn cancel_async<'a>(&'a self, token: &'a tokio_postgres::CancelToken) -> Pending<'a, ()>;
}

impl<T> Tls for T
where
    T: MakeTlsConnect<Socket, Stream: Send, TlsConnect: Send> + Clone + Send + Sync + 'static,
    <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
{
    fn connect(&self, config: &Config) -> Result<(postgres::Client, Cancel), Error> {
        let client = postgres::Config::from(config.clone()).connect(self.clone())?;
        let (token, tls) = (client.cancel_token(), self.clone());
        Ok((client, Box::new(move || _ = token.cancel_query(tls.clone()))))
    }

    #[cfg(feature = "tokio")]
    fn connect_async<'a>(
        &'a self,
        config: &'a Config,
    ) -> Pending<'a, (tokio_postgres::Client, Pending<'static, ()>)> {
        Box::pin(async {
            let (client, io) = config.connect(self.clone()).await?;
            Ok((client, Box::pin(io) as Pending<'static, ()>))
        })
    }

    #[cfg(feature = "tokio")]
    fn cancel_async<'a>(&'a self, token: &'a tokio_postgres::CancelToken) -> Pending<'a, ()> {
        Box::pin(token.cancel_query(self.clone()))
    }
}
