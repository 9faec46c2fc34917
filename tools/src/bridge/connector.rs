//! Keeps a session with NATS open: tries the servers in turn, and moves off one that is shutting down.

use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use ringbus::{Error, ErrorKind, Result};
use tokio::sync::watch;

use super::nats;
use super::options::Options;
use super::servers::Server;
use super::session::Session;

const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(2);

/// The state of the bridge's link to NATS.
#[derive(Default)]
pub struct Link {
    /// The session for new work.
    pub session: Option<Arc<Session>>,
    /// That session's server.
    pub server: String,
    pub last_error: String,
    pub disconnects: u64,
}

pub struct Connector {
    options: Options,
    /// Each server with its last error, so that a repeated error is logged once.
    servers: Vec<(Server, String)>,
    link: watch::Sender<Link>,
    /// Random, and part of the id of each of this process's sessions.
    process_id: String,
    sessions: u64,
}

impl Connector {
    pub fn new(options: &Options) -> Result<Self> {
        let servers = options.nats.servers().map_err(invalid)?;
        for (key, path) in options.files() {
            fs::read(path)
                .map_err(|cause| invalid(format!("cannot read `{key}` {path:?}: {cause}")))?;
        }
        let random = |part: u8| format!("{:016x}", RandomState::new().hash_one(part));
        Ok(Self {
            options: options.clone(),
            servers: servers.into_iter().map(|server| (server, String::new())).collect(),
            link: watch::Sender::default(),
            process_id: random(0) + &random(1),
            sessions: 0,
        })
    }

    pub fn link(&self) -> watch::Receiver<Link> {
        self.link.subscribe()
    }

    /// Tries each server once. Fails only if all of them gave a permanent error.
    pub async fn try_servers(&mut self) -> Result<()> {
        let mut permanent = Vec::new();
        for index in 0..self.servers.len() {
            let (server, last) = &mut self.servers[index];
            let error = match nats::connect(&self.options, server).await {
                Ok(connection) => {
                    last.clear();
                    let server = server.to_string();
                    self.adopt(connection, server).await;
                    return Ok(());
                }
                Err(error) => error,
            };
            let message = format!("cannot connect to {server}: {}", error.message());
            if std::mem::replace(last, message.clone()) != message {
                tracing::warn!("{message}");
            }
            self.link.send_modify(|link| link.last_error.clone_from(&message));
            if error.kind() != ErrorKind::NoService {
                permanent.push(Error::new(error.kind(), message));
            }
        }
        let all = permanent.len() == self.servers.len();
        permanent.pop().filter(|_| all).map_or(Ok(()), Err)
    }

    /// Makes `connection` the one for new work. An earlier one stays open for the work that it has.
    async fn adopt(&mut self, connection: Arc<nats::Connection>, server: String) {
        self.sessions += 1;
        let id = format!("{}_{}", self.process_id, self.sessions);
        let session = Session::open(connection, id, &self.options).await;
        let old = self.link.borrow().session.clone();
        let same_cluster = match &old {
            Some(old) => session.reaches(old).await,
            None => false,
        };
        tracing::info!("connected to {server}");
        self.note_loss();
        self.link.send_modify(|link| (link.session, link.server) = (Some(session.clone()), server));
        if let Some(old) = old {
            old.retire(same_cluster.then_some(session));
        }
    }

    /// Forgets the current session if it has been lost.
    fn note_loss(&self) {
        self.link.send_if_modified(|link| {
            let Some(lost) = link.session.take_if(|it| it.connection.lost.is_cancelled()) else {
                return false;
            };
            link.last_error =
                format!("the connection to NATS was lost: {}", lost.connection.why_lost());
            link.disconnects += 1;
            tracing::warn!("{}", link.last_error);
            true
        });
    }

    /// Connects again whenever the session is lost, or its server is in lame duck mode.
    pub async fn run(mut self) {
        let mut pause = MIN_PAUSE;
        loop {
            let connection = self.link.borrow().session.as_ref().map(|it| it.connection.clone());
            if let Some(connection) = connection.filter(|it| !it.lame_duck.is_cancelled()) {
                if connection
                    .lost
                    .run_until_cancelled(connection.lame_duck.cancelled())
                    .await
                    .is_some()
                {
                    tracing::info!("the NATS server is in lame duck mode; looking for another");
                }
                pause = MIN_PAUSE;
            }
            self.note_loss();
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
