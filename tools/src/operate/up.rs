//! `ringbus up`: a supervisor joined to its file, its signals, its log and its service manager.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::thread;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use ringbus::supervisor::{Config, Handle, Hooks, Supervisor};
use ringbus::{Error, ErrorKind, Result};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::log::Log;
use crate::config::{self, Settings};
use crate::observe::Listener;

pub fn run(file: Option<PathBuf>) -> Result<()> {
    let _log = Log::start()?;
    // First, so that a signal that comes while the bus is being set up is not fatal.
    let signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    // Every endpoint takes a descriptor.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let settings = file.as_deref().map(load).transpose()?.unwrap_or_default();
    let has_servers = !settings.config.servers.is_empty();
    let supervisor = Supervisor::bind(ringbus::default_directory(), settings.config)?;
    let mut host = Host { file, has_servers, metrics: None };
    host.serve_metrics(settings.metrics)?;
    let handle = supervisor.handle();
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || handle_signals(signals, &handle))?;
    tracing::info!("the bus is up in {:?}", supervisor.directory());
    supervisor.with_hooks(host).run()?;
    tracing::info!("the bus is down");
    Ok(())
}

fn load(file: &Path) -> Result<Settings> {
    let settings = config::load(file)?;
    settings.warnings.iter().for_each(|warning| tracing::warn!("{file:?}, {warning}"));
    Ok(settings)
}

fn handle_signals(mut signals: Signals, supervisor: &Handle) {
    let mut interrupted = false;
    for signal in &mut signals {
        match signal {
            SIGHUP => supervisor.reload(),
            SIGINT if std::mem::replace(&mut interrupted, true) => supervisor.kill(),
            _ => supervisor.down(),
        }
    }
}

struct Host {
    file: Option<PathBuf>,
    /// Whether the settings in effect declare a server, a queue or a bridge.
    has_servers: bool,
    /// The address as the file gives it.
    metrics: Option<(SocketAddr, Listener)>,
}

impl Host {
    /// If the new address cannot be had, the old one is kept.
    fn serve_metrics(&mut self, address: Option<SocketAddr>) -> Result<()> {
        if address != self.metrics.as_ref().map(|&(address, _)| address) {
            let listener = address.map(Listener::bind).transpose()?;
            listener.iter().for_each(|it| tracing::info!("serving metrics at {}", it.url()));
            self.metrics = address.zip(listener);
        }
        Ok(())
    }
}

impl Hooks for Host {
    fn reload(&mut self) -> Result<Config> {
        let Some(file) = &self.file else {
            let message = "there is no file to reload: `ringbus up` was run without --config";
            return Err(Error::new(ErrorKind::Invalid, message));
        };
        let settings = load(file)?;
        // An editor or a full disk can leave a file so, and it would drain every server.
        if settings.is_blank && self.has_servers {
            let message = format!(
                "{} has no settings, and may have been cut short; to remove every server and \
                 queue, write the one line [servers] in it",
                file.display()
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        self.serve_metrics(settings.metrics)?;
        self.has_servers = !settings.config.servers.is_empty();
        Ok(settings.config)
    }

    fn ready(&mut self) {
        notify(NotifyState::Ready);
    }

    fn closing(&mut self) {
        tracing::info!("the bus is going down");
        notify(NotifyState::Stopping);
    }
}

fn notify(state: NotifyState<'_>) {
    if let Err(cause) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot reach the service manager: {cause}");
    }
}
