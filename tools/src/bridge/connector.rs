//! Keeps a session with NATS open, by trying the servers in turn.

use std::fs;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_nats::{ConnectErrorKind, ConnectOptions, Event};
use ringbus::{Error, ErrorKind, Result};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::options::Options;
use super::servers::Server;
use super::session::Session;

/// A server that has not answered by the third ping counts as lost.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(2);
/// The messages that may wait to be written.
const OUTGOING: usize = 64;
/// More messages than the client can read between two turns of the task that takes them.
const INCOMING: usize = 1 << 20;

/// The session, while there is one.
pub type Current = watch::Receiver<Option<Arc<Session>>>;

pub struct Connector {
    options: Options,
    /// Each server with its last error, so that a repeated error is logged once.
    servers: Vec<(Server, String)>,
    current: watch::Sender<Option<Arc<Session>>>,
}

impl Connector {
    pub fn new(options: &Options) -> Result<Self> {
        let servers = options.nats.servers().map_err(invalid)?;
        for (key, path) in options.files() {
            fs::read(path)
                .map_err(|cause| invalid(format!("cannot read `{key}` {path:?}: {cause}")))?;
        }
        Ok(Self {
            options: options.clone(),
            servers: servers.into_iter().map(|server| (server, String::new())).collect(),
            current: watch::Sender::new(None),
        })
    }

    pub fn current(&self) -> Current {
        self.current.subscribe()
    }

    /// Tries each server once. Fails only if all of them gave a permanent error.
    pub async fn try_servers(&mut self) -> Result<()> {
        let mut permanent = Vec::new();
        for (server, last) in &mut self.servers {
            match connect(&self.options, server).await {
                Ok(session) => {
                    last.clear();
                    self.current.send_replace(Some(session));
                    tracing::info!("connected to {server}");
                    return Ok(());
                }
                Err(error) => {
                    if std::mem::replace(last, error.to_string()) != *last {
                        tracing::warn!("{error}");
                    }
                    permanent.extend((error.kind() != ErrorKind::NoService).then_some(error));
                }
            }
        }
        let all = permanent.len() == self.servers.len();
        permanent.pop().filter(|_| all).map_or(Ok(()), Err)
    }

    /// Reconnects whenever there is no session.
    pub async fn run(mut self) {
        let mut pause = MIN_PAUSE;
        loop {
            let session = self.current.borrow().clone();
            if let Some(session) = session {
                session.lost.cancelled().await;
                self.current.send_replace(None);
                tracing::warn!("the connection to NATS was lost");
                pause = MIN_PAUSE;
            }
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(MAX_PAUSE);
            // The error has been logged. Keep trying, because the server may be reconfigured.
            _ = self.try_servers().await;
        }
    }
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

async fn connect(options: &Options, server: &Server) -> Result<Arc<Session>> {
    let lost = CancellationToken::new();
    let (watcher, was_connected) = (lost.clone(), Arc::new(OnceLock::new()));
    let reconnecting = was_connected.clone();
    let settings = ConnectOptions::new()
        .name("ringbus bridge")
        .ping_interval(PING_INTERVAL)
        .connection_timeout(HANDSHAKE_TIMEOUT)
        .client_capacity(OUTGOING)
        .subscription_capacity(INCOMING)
        .ignore_discovered_servers()
        // The client cannot be told not to reconnect, and would then send what it still holds, for
        // callers who have been given an error. Unwinding ends its task, and prints nothing.
        .reconnect_delay_callback(move |_| match reconnecting.get() {
            Some(()) => std::panic::resume_unwind(Box::new(())),
            None => Duration::ZERO,
        })
        .event_callback(move |event| {
            match event {
                Event::Disconnected | Event::Closed => watcher.cancel(),
                Event::ServerError(error) => tracing::warn!("{:?}", error.to_string()),
                Event::SlowConsumer(_) => tracing::warn!("a message from NATS was dropped unread"),
                _ => {}
            }
            async {}
        });
    let connected = secure(options, server.log_in(settings))?.connect(&server.address).await;
    let client = connected.map_err(|error| {
        let kind = match error.kind() {
            ConnectErrorKind::AuthorizationViolation => ErrorKind::Denied,
            ConnectErrorKind::Authentication | ConnectErrorKind::Tls => ErrorKind::Invalid,
            _ => ErrorKind::NoService,
        };
        Error::new(kind, format!("cannot connect to {server}: {error}"))
    })?;
    _ = was_connected.set(());
    Session::open(client, lost).await
}

/// The files are read for each connection, so that they can be renewed in place.
fn secure(options: &Options, mut settings: ConnectOptions) -> Result<ConnectOptions> {
    if let Some(path) = &options.tls_ca {
        settings = settings.add_root_certificates(path.clone()).require_tls(true);
    }
    if let (Some(certificate), Some(key)) = (&options.tls_cert, &options.tls_key) {
        settings =
            settings.add_client_certificate(certificate.clone(), key.clone()).require_tls(true);
    }
    let Some(path) = &options.credentials else { return Ok(settings) };
    let text = fs::read_to_string(path)
        .map_err(|cause| invalid(format!("cannot read `credentials` {path:?}: {cause}")))?;
    match text.trim() {
        seed if seed.starts_with("SU") => Ok(settings.nkey(seed.into())),
        _ => settings.credentials(&text).map_err(|_| {
            invalid(format!("{path:?} holds neither NATS credentials nor a user's NKey seed"))
        }),
    }
}
