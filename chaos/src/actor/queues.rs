//! The service of the durable queue, and the actors that fill and empty it.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use ringbus::queue::Queue;
use ringbus::{Endpoint, Outcome};

use super::Actor;
use super::connection::Connection;
use crate::body;
use crate::control::Phase;
use crate::headers::message;
use crate::journal::Kind;
use crate::{Plant, Result};

pub(super) const NAME: &str = "chaos";
const PLANTED_AT: u64 = 3;
/// How long a consumer waits for a message before it looks at the phase again.
const DEQUEUE_TIMEOUT: Duration = Duration::from_millis(20);

/// Becomes a queue's service. No message ever uses up its tries.
pub(super) fn serve(ringbus: &Path, name: &str, flags: &[&str]) -> Result<()> {
    let mut command = Command::new(ringbus);
    command.args(["queue", "serve", "--name", name, "--max-size=1000000000", "--min-free=0"]);
    command.args(["--max-tries=1000000", "--concurrency=1", "--retry-delay=1ms"]).args(flags);
    let cause =
        command.arg("--path").arg(ringbus::default_directory().join(format!("{name}.db"))).exec();
    Err(format!("cannot run {ringbus:?}: {cause}").into())
}

pub(super) fn produce(
    actor: &Actor,
    connection: &Connection,
    mut random: fastrand::Rng,
) -> Result<()> {
    let (mut next, mut body, mut stored) = (0, Vec::new(), 0);
    actor.run_phases(connection, |phase| {
        if phase != Phase::Work {
            return Ok(true);
        }
        let id = actor.id(next);
        next += 1;
        body::write(id, &mut random, &mut body);
        let result = match connection {
            _ if actor.plant == Some(Plant::QueueLoss) && stored == PLANTED_AT => Ok(0),
            Connection::Blocking(endpoint) | Connection::Foreign(endpoint) => {
                Queue::new(endpoint, NAME).enqueue(message(&body))
            }
            Connection::Tokio(tokio) => {
                let queue = ringbus::tokio::Queue::new(&tokio.endpoint, NAME);
                tokio.runtime.block_on(queue.enqueue(message(&body)))
            }
        };
        match result {
            Ok(_) => {
                actor.record(Kind::Stored, id);
                stored += 1;
            }
            Err(error) => {
                if error.outcome() != Outcome::Unknown {
                    actor.record(Kind::NotStored, id);
                }
                actor.back_off(&error);
            }
        }
        Ok(false)
    })
}

pub(super) fn consume(
    actor: &Actor,
    connection: &Connection,
    mut random: fastrand::Rng,
) -> Result<()> {
    let Connection::Blocking(endpoint) = connection else {
        return Err("only the blocking front can dequeue".into());
    };
    actor.run_phases(connection, |phase| {
        let step = match phase {
            Phase::Work => consume_one(actor, endpoint, &mut random).map(|()| false),
            Phase::StopSending => Ok(true),
            Phase::Drain => match Queue::new(endpoint, NAME).status(super::FOREVER) {
                Ok(status) if status.depth == 0 => Ok(true),
                Ok(_) => consume_one(actor, endpoint, &mut random).map(|()| false),
                Err(error) => Err(error),
            },
        };
        Ok(step.inspect_err(|error| actor.back_off(error)).unwrap_or(false))
    })
}

/// Acknowledges most messages, and hands the rest back in one of the three ways.
fn consume_one(
    actor: &Actor,
    endpoint: &Endpoint,
    random: &mut fastrand::Rng,
) -> ringbus::Result<()> {
    let Some(held) = Queue::new(endpoint, NAME).dequeue_timeout(DEQUEUE_TIMEOUT)? else {
        return Ok(());
    };
    let id = actor.record_arrival(Kind::Dequeued, held.body());
    match random.u8(..30) {
        0 => held.release()?,
        1 => held.fail("by chance")?,
        2 => drop(held),
        _ => {
            actor.record(Kind::Acknowledging, id);
            held.acknowledge()?;
            actor.record(Kind::Acknowledged, id);
        }
    }
    Ok(())
}
