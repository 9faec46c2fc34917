//! Durable queues under `ringbus up`, and what their tests share.

mod access;
mod consuming;
mod feeding;
mod files;
mod monitoring;
mod restarts;

use std::process::{Command, Stdio};

use ringbus::Endpoint;
use ringbus::queue::{Queue, QueueStatus};
use ringbus::status::ProcessState;

use crate::host::{Host, LONG, is_root, run_with, signal, skip, stderr, wait_for, wait_until};

/// Declares the queue "q". More of its keys can follow.
const QUEUE: &str = "[queues.q]\npath = 'q.db'\n";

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
    let take = || {
        let held = queue(endpoint).try_dequeue().unwrap()?;
        let body = String::from_utf8(held.body().to_vec()).unwrap();
        held.acknowledge().unwrap();
        Some(body)
    };
    std::iter::from_fn(take).collect()
}

/// The process that holds the file, once there is one other than `former`.
fn service_pid(host: &Host, former: u32) -> u32 {
    wait_for(|| {
        let server = host.status().servers.into_iter().find(|server| server.name == "queue.q")?;
        let ready = server.instances.into_iter().find(|one| one.state == ProcessState::Ready);
        ready.map(|process| process.pid).filter(|&pid| pid != former)
    })
}
