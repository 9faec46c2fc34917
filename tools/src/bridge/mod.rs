//! `ringbus bridge`, which joins this bus to others through NATS.

mod connector;
mod context;
mod events;
mod export;
mod import;
mod losses;
mod message;
mod options;
mod servers;
mod session;
mod subject;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use ringbus::tokio::Endpoint;
use ringbus::{Builder, Error, ErrorKind, Result};
use signal_hook::iterator::Signals;
use tokio::task::JoinSet;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::connector::Connector;
use self::context::Context;
use self::events::Pattern;
pub use self::options::{Options, URLS_VARIABLE};
pub use self::servers::Urls;
use crate::client;

/// How long to wait for a supervisor that was started at the same time.
const SUPERVISOR_WAIT: Duration = Duration::from_secs(2);
const DRAIN_TIME: Duration = Duration::from_secs(30);

pub fn run(options: Options) -> Result<()> {
    let signals = client::stop_signals()?;
    options.check()?;
    // The NATS client's own log is left out, because it may print secrets or unescaped text.
    let own = Targets::new().with_target("ringbus", Level::INFO);
    let log = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).without_time();
    log.finish().with(own).init();
    for service in options.export.iter().chain(&options.import) {
        if service.split('.').any(subject::is_wildcard) {
            tracing::warn!("{service:?} is taken as one service's name, and not as a pattern");
        }
    }
    // With one thread, a request passes between the bus and the socket with no thread switch.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(bridge(options, signals))
}

async fn bridge(options: Options, signals: Signals) -> Result<()> {
    let mut connector = Connector::new(&options)?;
    let builder = Builder::new().name("ringbus bridge").relay();
    let endpoint = Endpoint::connect(&builder.wait_for_supervisor(SUPERVISOR_WAIT)).await?;
    client::stop_on_signal(signals, endpoint.stopper());
    // Connect before advertising the imports, so that their first calls do not fail.
    connector.try_servers().await?;
    let (current, origin, closing) = (connector.current(), origin()?, Default::default());
    let context = Arc::new(Context { options, endpoint, current, origin, closing });
    tokio::spawn(connector.run());

    let (Context { options, endpoint, .. }, mut tasks) = (&*context, JoinSet::new());
    for service in &options.export {
        tasks.spawn(export::run(context.clone(), service.clone()));
    }
    for pattern in Pattern::each(&options.import_events) {
        tasks.spawn(events::import(context.clone(), pattern));
    }
    for pattern in Pattern::each(&options.export_events) {
        let events = endpoint.subscribe(&pattern.text).await?;
        tasks.spawn(events::export(context.clone(), pattern, events));
    }
    for service in &options.import {
        import::advertise(&context, service).await?;
    }

    let imports = endpoint.run().await;
    context.closing.cancel();
    let rest = tokio::time::timeout(DRAIN_TIME, async {
        tasks.join_all().await;
        endpoint.flush(DRAIN_TIME).await
    });
    let rest = rest.await.unwrap_or_else(|_| {
        Err(Error::new(
            ErrorKind::TimedOut,
            "the bridge left with calls or events still in progress",
        ))
    });
    if let Ok(session) = context.session() {
        session.round_trip().await;
    }
    imports.and(rest)
}

/// An id for this bus: a hash of the boot id, which differs between hosts, and of the bus
/// directory's inode, which differs between the buses and containers of one host.
fn origin() -> Result<String> {
    let directory = fs::metadata(ringbus::default_directory())?;
    let mut hasher = DefaultHasher::new();
    (fs::read("/proc/sys/kernel/random/boot_id")?, directory.dev(), directory.ino())
        .hash(&mut hasher);
    Ok(format!("{:016x}", hasher.finish()))
}
