//! One look at a bus: what its supervisor reports, and what each queue says of itself.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use ringbus::queue::QueueStatus;
use ringbus::queue::wire::{Operation, PREFIX};
use ringbus::status::{ServiceStatus, Status};
use ringbus::{Admin, Builder, Endpoint, Message, Result};

use crate::queue::SERVER_PREFIX;

/// How long the queues have to answer, all together. One on a stuck disk must not hide the bus.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Reading {
    pub status: Status,
    /// By name.
    pub queues: Vec<QueueReading>,
}

#[derive(Debug)]
pub struct QueueReading {
    pub name: String,
    /// Or why there are none.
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
        // First, so that the endpoint which asks the queues is not in it.
        let mut status = admin.status()?;
        let running: Vec<_> = status.services.iter().filter_map(answers_for).collect();
        let mut queues = ask(&running);
        let answering: BTreeSet<_> = running.into_iter().collect();
        for server in &status.servers {
            let name = server.name.strip_prefix(SERVER_PREFIX);
            if let Some(name) = name.filter(|name| !answering.contains(name)) {
                let why = format!("its server {:?} is not ready: {}", server.name, server.state);
                queues.push(QueueReading { name: name.into(), figures: Err(why) });
            }
        }
        queues.sort_by(|a, b| a.name.cmp(&b.name));
        status.services.retain(|service| service.paused || !is_housekeeping(&service.name));
        Ok(Self { status, queues })
    }
}

/// Whether it is a queue's service that carries no messages. These readings would pass for load.
fn is_housekeeping(service: &str) -> bool {
    service.starts_with(PREFIX)
        && Operation::of(service).is_none_or(|(operation, _)| operation == Operation::Status)
}

/// The queue whose figures this service gives, if it is such a one and has an instance.
fn answers_for(service: &ServiceStatus) -> Option<&str> {
    let (operation, queue) = Operation::of(&service.name)?;
    (operation == Operation::Status && !service.instances.is_empty()).then_some(queue)
}

fn ask(queues: &[&str]) -> Vec<QueueReading> {
    if queues.is_empty() {
        return Vec::new();
    }
    let figures = match Builder::new().name("ringbus status").answer_timeout(PATIENCE).connect() {
        Ok(endpoint) => ask_together(&endpoint, queues),
        Err(error) => vec![Err(error); queues.len()],
    };
    let reading = |(&name, figures): (&&str, Result<_>)| QueueReading {
        name: name.into(),
        figures: figures.map_err(|error| error.message().into()),
    };
    queues.iter().zip(figures).map(reading).collect()
}

fn ask_together(endpoint: &Endpoint, queues: &[&str]) -> Vec<Result<QueueStatus>> {
    let deadline = Instant::now() + PATIENCE;
    let begin = |queue: &&str| {
        endpoint.begin(&Operation::Status.service(queue), Message::default().deadline(deadline))
    };
    let calls: Vec<_> = queues.iter().map(begin).collect();
    calls.into_iter().map(|call| endpoint.wait(call?)?.body().decode()).collect()
}
