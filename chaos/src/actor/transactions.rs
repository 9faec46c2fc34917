//! The coordinator, and the actors that move messages between queues in transactions.
//!
//! A transaction has an [`Id`], and enqueues one message with that id. So whether it has taken effect
//! shows in whether that message is ever dequeued, whatever its initiator was told.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use ringbus::{Error, ErrorKind, Message};
use ringbus_transactions::Fate;
use ringbus_transactions::wire::{ADMIN_SERVICE, Admin, Listing};

use super::connection::{Connection, Tokio};
use super::{Actor, FOREVER, queues};
use crate::body::{self, Id};
use crate::control::Phase;
use crate::headers::message;
use crate::journal::Kind;
use crate::roles::{self, TRANSACTIONAL_QUEUES};
use crate::{Plant, Result};

/// The first feeds [`RELAY`], which enqueues in the second. Movers dequeue from all but the first.
const QUEUES: [&str; 3] = ["fed", "left", "right"];
const RELAY: &str = "requeue";
const TIMEOUT: Duration = Duration::from_secs(60);
const DEQUEUE_TIMEOUT: Duration = Duration::from_millis(2);

/// Becomes the coordinator.
pub(super) fn coordinate(ringbus: &Path) -> Result<()> {
    let mut command = Command::new(ringbus);
    command.args(["transactions", "serve", "--max-open=10000", "--recovery-interval=100ms"]);
    let cause = command.arg("--path").arg(ringbus::default_directory().join("log.db")).exec();
    Err(format!("cannot run {ringbus:?}: {cause}").into())
}

/// Becomes the service of the queue in this actor's slot.
pub(super) fn serve(ringbus: &Path, actor: u32) -> Result<()> {
    let index = roles::slot(actor) - TRANSACTIONAL_QUEUES;
    let feeds = ["--service", RELAY, "--transaction-timeout=60s"];
    queues::serve(ringbus, QUEUES[index], if index == 0 { &feeds } else { &[] })
}

/// Does the work of the transactions that the first queue begins.
pub(super) fn relay(actor: &'static Actor, connection: &Connection, seed: u64) -> Result<()> {
    let Connection::Blocking(endpoint) = connection else {
        return Err("only the blocking front can relay".into());
    };
    actor.register(|| {
        let (mut next, mut random) = (0, fastrand::Rng::with_seed(seed));
        endpoint.advertise(RELAY, move |request| {
            let (id, mut body) = (actor.id(next), Vec::new());
            next += 1;
            actor.record(Kind::Transacting, id);
            actor.record_arrival(Kind::Took, request.body());
            body::write(id, &mut random, &mut body);
            let queue = ringbus::queue::Queue::new(request.endpoint(), QUEUES[1]);
            queue.enqueue(message(&body)).inspect_err(|error| back_off(actor, error))?;
            if random.u8(..10) == 0 {
                return request.fail("by chance");
            }
            actor.record(Kind::CommitAsked, id);
            request.reply("")
        })
    });
    actor.run_phases(connection, |_| Ok(true))
}

/// A queue that cannot reach the coordinator, or whose transaction has ended, gives `Aborted`.
fn back_off(actor: &Actor, error: &Error) {
    if error.kind() != ErrorKind::Aborted {
        actor.back_off(error);
    }
}

/// One transaction of a mover.
struct Plan<'a> {
    id: Id,
    timeout: Duration,
    from: Option<&'a str>,
    /// The queue to enqueue in, and the body.
    to: Option<(&'a str, &'a [u8])>,
    commits: bool,
    /// Whether the enqueue stays out of the transaction, for the checker to catch.
    cheats: bool,
}

/// Carries out a [`Plan`] on either front. `$wait` gives the result of one of its operations.
macro_rules! transact {
    ($actor:expr, $plan:expr, $endpoint:expr, $Transaction:ty, $Queue:ty, $($wait:tt)*) => {{
        let Plan { id, timeout, from, to, commits, cheats } = $plan;
        let transaction = $($wait)*(<$Transaction>::begin($endpoint, timeout))?;
        let queue = |name| <$Queue>::new($endpoint, name).in_transaction(&transaction);
        $actor.record(Kind::Transacting, id);
        if let Some(from) = from {
            let Some(held) = $($wait)*(queue(from).dequeue_timeout(DEQUEUE_TIMEOUT))? else {
                return Ok(());
            };
            $actor.record_arrival(Kind::Took, held.body());
            $($wait)*(held.acknowledge())?;
        }
        if let Some((to, body)) = to {
            let to = if cheats { queue(to).outside_transaction() } else { queue(to) };
            $($wait)*(to.enqueue(message(body)))?;
        }
        if commits {
            $actor.record(if to.is_some() { Kind::CommitAsked } else { Kind::RemovalAsked }, id);
            match $($wait)*(transaction.commit()).map_err(|failure| failure.fate()) {
                Ok(()) => $actor.record(Kind::Committed, id),
                Err(Fate::RolledBack) => $actor.record(Kind::RolledBack, id),
                Err(Fate::Unknown) => {}
                Err(fate) => $actor.fail(format_args!("a transaction's fate is {fate:?}")),
            }
        }
        Ok(())
    }};
}

fn transact(actor: &Actor, connection: &Connection, plan: Plan<'_>) -> ringbus::Result<()> {
    use ringbus_transactions as transactions;
    match connection {
        Connection::Blocking(endpoint) | Connection::Foreign(endpoint) => {
            transact!(
                actor,
                plan,
                endpoint,
                transactions::Transaction,
                ringbus::queue::Queue,
                std::convert::identity
            )
        }
        Connection::Tokio(Tokio { endpoint, runtime, .. }) => {
            transact!(
                actor,
                plan,
                endpoint,
                transactions::tokio::Transaction,
                ringbus::tokio::Queue,
                runtime.block_on
            )
        }
    }
}

/// Adds and moves messages, and at the end of a round removes them all.
pub(super) fn move_messages(
    actor: &Actor,
    connection: &Connection,
    mut random: fastrand::Rng,
) -> Result<()> {
    let (mut next, mut body) = (0, Vec::new());
    actor.run_phases(connection, |phase| {
        let (id, from) = (actor.id(next), Some(QUEUES[random.usize(1..QUEUES.len())]));
        next += 1;
        let removal = Plan { id, timeout: TIMEOUT, from, to: None, commits: true, cheats: false };
        let step = match phase {
            Phase::Work => {
                body::write(id, &mut random, &mut body);
                let is_hasty = random.u8(..20) == 0;
                let plan = Plan {
                    timeout: if is_hasty {
                        Duration::from_millis(random.u64(1..20))
                    } else {
                        TIMEOUT
                    },
                    from: from.filter(|_| random.u8(..5) > 0),
                    to: Some((QUEUES[random.usize(..QUEUES.len())], &body)),
                    commits: random.u8(..10) > 0,
                    cheats: actor.plant == Some(Plant::PartialCommit),
                    ..removal
                };
                transact(actor, connection, plan).map(|()| false)
            }
            Phase::StopSending => Ok(true),
            Phase::Drain => match is_finished(connection) {
                Ok(false) => transact(actor, connection, removal).map(|()| false),
                finished => finished,
            },
        };
        Ok(step.inspect_err(|error| back_off(actor, error)).unwrap_or(false))
    })
}

/// Whether the queues are empty, and the coordinator has no transaction left.
/// Messages go on moving from the first queue to the second, so they are looked at in that order.
fn is_finished(connection: &Connection) -> ringbus::Result<bool> {
    for name in QUEUES {
        let status = match connection {
            Connection::Blocking(endpoint) | Connection::Foreign(endpoint) => {
                ringbus::queue::Queue::new(endpoint, name).status(FOREVER)
            }
            Connection::Tokio(Tokio { endpoint, runtime, .. }) => {
                runtime.block_on(ringbus::tokio::Queue::new(endpoint, name).status(FOREVER))
            }
        };
        if status?.size > 0 {
            return Ok(false);
        }
    }
    let listing = connection.call_with(ADMIN_SERVICE, Message::encode(&Admin::List(1))?)?;
    Ok(listing.body().decode::<Listing>()?.transactions.is_empty())
}
