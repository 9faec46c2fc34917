//! Durable queues under `ringbus up`, and what their tests share.

mod access;
mod backups;
mod consuming;
mod damage;
mod disks;
mod feeding;
mod files;
mod headers;
mod migration;
mod monitoring;
mod restarts;
mod retries;
mod tasks;
mod transactions;
mod typed;
mod versions;

use std::path::PathBuf;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use ringbus::Endpoint;
use ringbus::queue::{Queue, QueueStatus};
use ringbus::status::{ProcessState, ServerState};

use crate::host::{
    Host, LONG, RINGBUS, is_root, run_with, signal, skip, stderr, wait_for, wait_until,
};

/// Declares the queue "q". More of its keys can follow.
const QUEUE: &str = "[queues.q]\npath = 'q.db'\n";
const NO_RESTARTS: &str = "max_restarts = 0\n";

/// A bus whose queue has these keys too.
fn up(keys: &str) -> Host {
    Host::up(&format!("{QUEUE}{keys}"))
}

fn queue(endpoint: &Endpoint) -> Queue<'_> {
    Queue::new(endpoint, "q")
}

fn status(endpoint: &Endpoint) -> QueueStatus {
    queue(endpoint).status(LONG).unwrap()
}

/// Acknowledges every message that is there, and returns their bodies.
fn empty(endpoint: &Endpoint) -> Vec<String> {
    empty_of(queue(endpoint))
}

fn empty_of(queue: Queue<'_>) -> Vec<String> {
    let take = || {
        let held = queue.try_dequeue().unwrap()?;
        let body = String::from_utf8(held.body().to_vec()).unwrap();
        held.acknowledge().unwrap();
        Some(body)
    };
    std::iter::from_fn(take).collect()
}

/// The process that holds the file, once there is one other than `former`.
fn service_pid(host: &Host, former: u32) -> u32 {
    server_pid(host, "queue.q", former)
}

fn server_pid(host: &Host, name: &str, former: u32) -> u32 {
    wait_for(|| {
        let server = host.status().servers.into_iter().find(|server| server.name == name)?;
        let ready = server.instances.into_iter().find(|one| one.state == ProcessState::Ready);
        ready.map(|process| process.pid).filter(|&pid| pid != former)
    })
}

/// Kills the service of a queue that has [`NO_RESTARTS`], and waits until it has gone.
fn kill_service(host: &Host) {
    signal(service_pid(host, 0), Signal::SIGKILL);
    host.server(ServerState::Failed);
}

/// A queue's service that the test starts itself, on the file "q.db".
fn service_command(host: &Host) -> Command {
    let settings = "--name=q --max-size=1000000000 --min-free=0 --max-tries=5 --concurrency=1";
    let mut command = host.command(&["queue", "serve", "--retry-delay=1s", "--path"]);
    command.arg(host.path("q.db")).args(settings.split(' '));
    command
}

/// Builds failing_disk.c, and returns the library to preload.
fn failing_disk(host: &Host) -> PathBuf {
    let (library, mut compiler) = (host.path("failing_disk.so"), Command::new("cc"));
    compiler.args(["-shared", "-fPIC", "-x", "c", "-", "-o"]).arg(&library);
    let built = run_with(compiler, include_bytes!("failing_disk.c"));
    assert!(built.status.success(), "{}", stderr(&built));
    library
}
