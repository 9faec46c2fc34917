//! A snapshot of a bus: the supervisor's status, and the status that each queue and bridge reports.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use ringbus::queue::QueueStatus;
use ringbus::queue::wire::{Operation, PREFIX, Query, decode_status};
use ringbus::retained::wire::STATUS_SERVICE;
use ringbus::status::{ServiceStatus, Status};
use ringbus::{Admin, Builder, Endpoint, Message, Result};
use ringbus_transactions::wire::{ADMIN_SERVICE, PARTICIPANT_SERVICE};

use super::bridges::{self, BridgeReading};
use super::retained::{self, RetainedReading};
use super::transactions::{self, TransactionsReading};
use crate::queue::SERVER_PREFIX;

/// How long the queues, or the bridges, have to answer together. A stuck one must not block the rest.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Reading {
    pub status: Status,
    /// Sorted by name.
    pub queues: Vec<QueueReading>,
    pub bridges: Vec<BridgeReading>,
    pub retained: Option<RetainedReading>,
    pub transactions: Option<TransactionsReading>,
}

#[derive(Debug)]
pub struct QueueReading {
    pub name: String,
    /// The queue's status, or the reason why it gave none.
    pub figures: Result<QueueStatus, String>,
}

pub fn admin() -> Result<Admin> {
    Admin::connect(ringbus::default_directory())
}

pub fn read() -> Result<Reading> {
    Reading::take(&mut admin()?)
}

impl Reading {
    pub fn take(admin: &mut Admin) -> Result<Self> {
        // Taken first, so that it does not list the endpoint that queries the queues.
        let mut status = admin.status()?;
        let running: Vec<_> = status.services.iter().filter_map(running_queue).collect();
        let mut queues = query(&running);
        let answering: BTreeSet<_> = running.into_iter().collect();
        for server in &status.servers {
            let name = server.name.strip_prefix(SERVER_PREFIX);
            if let Some(name) = name.filter(|name| !answering.contains(name)) {
                let why = format!("its server {:?} is not ready: {}", server.name, server.state);
                queues.push(QueueReading { name: name.into(), figures: Err(why) });
            }
        }
        queues.sort_by(|a, b| a.name.cmp(&b.name));
        let bridges = bridges::query(&status, QUERY_TIMEOUT);
        let retained = retained::query(&status, QUERY_TIMEOUT);
        let transactions = transactions::query(&status, QUERY_TIMEOUT);
        let hidden = [STATUS_SERVICE, ADMIN_SERVICE, PARTICIPANT_SERVICE];
        status.services.retain(|service| service.paused || !hidden.contains(&&*service.name));
        status.services.retain(|service| !bridges::is_status_service(&service.name));
        status.services.retain(|service| service.paused || !is_internal(&service.name));
        Ok(Self { status, queues, bridges, retained, transactions })
    }
}

/// Whether it is a queue's internal service. These are hidden, or monitoring would look like load.
fn is_internal(service: &str) -> bool {
    service.starts_with(PREFIX)
        && Operation::of(service).is_none_or(|(operation, _)| operation == Operation::Status)
}

/// The name of the queue, if this is a queue's status service and has an instance.
fn running_queue(service: &ServiceStatus) -> Option<&str> {
    let (operation, queue) = Operation::of(&service.name)?;
    (operation == Operation::Status && !service.instances.is_empty()).then_some(queue)
}

fn query(queues: &[&str]) -> Vec<QueueReading> {
    if queues.is_empty() {
        return Vec::new();
    }
    let figures =
        match Builder::new().name("ringbus status").answer_timeout(QUERY_TIMEOUT).connect() {
            Ok(endpoint) => query_all(&endpoint, queues),
            Err(error) => vec![Err(error); queues.len()],
        };
    let reading = |(&name, figures): (&&str, Result<_>)| QueueReading {
        name: name.into(),
        figures: figures.map_err(|error| error.message().into()),
    };
    queues.iter().zip(figures).map(reading).collect()
}

fn query_all(endpoint: &Endpoint, queues: &[&str]) -> Vec<Result<QueueStatus>> {
    let deadline = Instant::now() + QUERY_TIMEOUT;
    let begin = |queue: &&str| {
        let query = Message::encode(&Query::Status)?.deadline(deadline);
        endpoint.begin(&Operation::Status.service(queue), query)
    };
    let calls: Vec<_> = queues.iter().map(begin).collect();
    calls.into_iter().map(|call| decode_status(endpoint.wait(call?)?.body())).collect()
}
