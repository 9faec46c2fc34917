//! A status as tables, one for each kind of thing on the bus.

use std::collections::HashMap;

use ringbus::ClientId;
use ringbus::queue::QueueStatus;
use ringbus::retained::wire;
use ringbus::status::{Backlog, ClientStatus, Counts, ServiceStatus, Status};

use super::bridges::BridgeReading;
use super::reading::{QueueReading, Reading};
use super::retained::RetainedReading;
use super::table::Column::{Number, Text};
use super::table::Table;
use super::transactions;
use crate::text::{self, NOTHING};

/// What `ringbus status` prints. A table with no rows is left out.
pub fn report(reading: &Reading) -> String {
    let bus = Sections::new(reading);
    let tables = [
        bus.waits(),
        bus.services(),
        bus.instances(),
        bus.queues(),
        retained(reading.retained.as_ref()),
        transactions::summary(reading.transactions.as_ref()),
        bus.bridges(),
        bus.routes(),
        bus.servers(),
        bus.events(),
        bus.clients(),
        bus.shortages(),
    ];
    let tables = tables.iter().filter(|table| !table.rows.is_empty()).map(Table::to_text);
    [summary(&reading.status) + "\n"].into_iter().chain(tables).collect::<Vec<_>>().join("\n")
}

pub fn summary(status: &Status) -> String {
    let count = |n: usize, what: &str| format!("{n} {what}{}", if n == 1 { "" } else { "s" });
    format!(
        "{}, {}, {}, {} of shared memory",
        count(status.services.len(), "service"),
        count(status.events.iter().map(|event| event.subscribers.len()).sum(), "subscription"),
        count(status.clients.len(), "client"),
        text::bytes(sum(&status.clients, |client| client.memory)),
    )
}

/// An endpoint can publish any number, so no sum may overflow.
pub fn sum<T>(items: impl IntoIterator<Item = T>, count: impl Fn(T) -> u64) -> u64 {
    items.into_iter().map(count).fold(0, u64::saturating_add)
}

pub fn state(service: &ServiceStatus) -> &'static str {
    if service.paused { "paused" } else { "open" }
}

/// The kind of message in a backlog, and the service or pattern if it has one.
pub fn backlog(backlog: &Backlog) -> (&'static str, Option<&str>) {
    match backlog {
        Backlog::Requests(service) => ("requests", Some(service)),
        Backlog::Events(pattern) => ("events", Some(pattern)),
        Backlog::Replies => ("replies", None),
        _ => ("notices", None),
    }
}

pub fn percentile(counts: &Counts, fraction: f64) -> String {
    counts.latency.quantile(fraction).map_or(NOTHING.into(), text::duration)
}

fn retained(reading: Option<&RetainedReading>) -> Table {
    let columns = [
        Number("NAMES"),
        Number("VALUES"),
        Number("SIZE"),
        Number("MAX SIZE"),
        Number("READERS"),
        Number("DROPPED"),
        Text("STATE"),
    ];
    let rows = reading.into_iter().map(|figures| {
        let show =
            |cell: fn(&wire::Status) -> String| figures.as_ref().map_or(NOTHING.into(), cell);
        [
            show(|it| it.names.to_string()),
            show(|it| it.values.to_string()),
            show(|it| text::bytes(it.size)),
            show(|it| text::bytes(it.max_size)),
            show(|it| it.readers.to_string()),
            show(|it| it.dropped.to_string()),
            figures.as_ref().map_or_else(Clone::clone, |it| match &it.limit_error {
                Some(why) => format!("full: {why}"),
                None => "up".into(),
            }),
        ]
    });
    Table::new("Retained events", columns, rows)
}

pub struct Sections<'a> {
    status: &'a Status,
    queues: &'a [QueueReading],
    bridges: &'a [BridgeReading],
    clients: HashMap<ClientId, &'a ClientStatus>,
    /// The managed server to which an endpoint belongs.
    servers: HashMap<ClientId, &'a str>,
}

impl<'a> Sections<'a> {
    pub fn new(Reading { status, queues, bridges, .. }: &'a Reading) -> Self {
        let clients = status.clients.iter().map(|client| (client.id, client)).collect();
        let mut servers = HashMap::new();
        for server in &status.servers {
            let ids = server.instances.iter().flat_map(|process| &process.clients);
            servers.extend(ids.map(|&id| (id, server.name.as_str())));
        }
        Self { status, queues, bridges, clients, servers }
    }

    /// An endpoint as an operator would look for it: by its name, or else its server's, and its
    /// process.
    fn who(&self, id: ClientId) -> String {
        let Some(ClientStatus { name, pid, .. }) = self.clients.get(&id) else {
            return id.to_string();
        };
        match name.as_deref().or_else(|| self.servers.get(&id).copied()) {
            Some(name) => format!("{name} (pid {pid})"),
            None => format!("pid {pid}"),
        }
    }

    pub fn waits(&self) -> Table {
        let rows = self.status.waits.iter().map(|wait| {
            let what = match backlog(&wait.backlog) {
                (kind, Some(name)) => format!("{kind} for {name}"),
                (kind, None) => kind.into(),
            };
            [self.who(wait.waiter), self.who(wait.laggard), what]
        });
        Table::new("Held up", [Text("CLIENT"), Text("WAITS FOR"), Text("TO TAKE")], rows)
    }

    fn services(&self) -> Table {
        let columns = [
            Text("SERVICE"),
            Text("STATE"),
            Number("INSTANCES"),
            Number("CALLS"),
            Number("FAILURES"),
            Number("REFUSED"),
            Number("QUEUED"),
            Number("P50"),
            Number("P99"),
        ];
        let rows = self.status.services.iter().map(|service| {
            [
                service.name.clone(),
                state(service).into(),
                service.instances.len().to_string(),
                service.counts.calls.to_string(),
                service.counts.failures.to_string(),
                service.counts.refused.to_string(),
                sum(&service.instances, |instance| instance.queued).to_string(),
                percentile(&service.counts, 0.5),
                percentile(&service.counts, 0.99),
            ]
        });
        Table::new("Services", columns, rows)
    }

    pub fn instances(&self) -> Table {
        let columns = [
            Text("SERVICE"),
            Text("CLIENT"),
            Number("CALLS"),
            Number("FAILURES"),
            Number("RUNNING"),
            Number("QUEUED"),
        ];
        let rows = self.status.services.iter().flat_map(|service| {
            service.instances.iter().map(|instance| {
                [
                    service.name.clone(),
                    self.who(instance.client),
                    instance.calls.to_string(),
                    instance.failures.to_string(),
                    instance.running.to_string(),
                    instance.queued.to_string(),
                ]
            })
        });
        Table::new("Instances", columns, rows)
    }

    pub fn queues(&self) -> Table {
        let columns = [
            Text("QUEUE"),
            Number("DEPTH"),
            Number("AGE"),
            Number("HELD"),
            Number("DEAD"),
            Number("SIZE"),
            Number("WAITING"),
            Number("REFUSED"),
            Number("DROPPED"),
            Text("STATE"),
        ];
        let rows = self.queues.iter().map(|QueueReading { name, figures }| {
            let show =
                |cell: fn(&QueueStatus) -> String| figures.as_ref().map_or(NOTHING.into(), cell);
            [
                name.clone(),
                show(|it| it.depth.to_string()),
                show(|it| it.age.map_or(NOTHING.into(), text::age)),
                show(|it| it.held.to_string()),
                show(|it| it.dead.to_string()),
                show(|it| text::bytes(it.size)),
                show(|it| it.waiting.to_string()),
                show(|it| it.refused.to_string()),
                show(|it| it.dropped.to_string()),
                figures.as_ref().map_or_else(Clone::clone, |it| match &it.write_error {
                    Some(why) => format!("cannot write: {why}"),
                    None => match (it.uncommitted_enqueues, it.uncommitted_dequeues) {
                        (0, 0) => "up".into(),
                        (put, taken) => format!("up; uncommitted: {put} in, {taken} out"),
                    },
                }),
            ]
        });
        Table::new("Queues", columns, rows)
    }

    pub fn bridges(&self) -> Table {
        let columns =
            [Text("BRIDGE"), Text("STATE"), Number("DISCONNECTS"), Number("DROPPED"), Text("NATS")];
        let rows = self.bridges.iter().map(|bridge| {
            let figures = bridge.figures.as_ref().ok();
            let server = figures.and_then(|it| it.server.as_deref());
            [
                self.who(bridge.client),
                bridge.state().into(),
                figures.map_or(NOTHING.into(), |it| it.disconnects.to_string()),
                figures.map_or(NOTHING.into(), |it| sum(&it.routes, |one| one.dropped).to_string()),
                server.or(bridge.error()).unwrap_or(NOTHING).into(),
            ]
        });
        Table::new("Bridges", columns, rows)
    }

    pub fn routes(&self) -> Table {
        let columns = [
            Text("NAME"),
            Text("KIND"),
            Text("STATE"),
            Number("DROPPED"),
            Text("BRIDGE"),
            Text("LAST DROP"),
        ];
        let rows = self.bridges.iter().flat_map(|bridge| {
            bridge.routes().iter().map(|route| {
                [
                    route.name.clone(),
                    route.kind.key().into(),
                    route.problem.as_deref().unwrap_or("up").into(),
                    route.dropped.to_string(),
                    self.who(bridge.client),
                    route.last_drop.as_deref().unwrap_or(NOTHING).into(),
                ]
            })
        });
        Table::new("Routes", columns, rows)
    }

    pub fn servers(&self) -> Table {
        let columns = [
            Text("SERVER"),
            Text("STATE"),
            Number("PROCESSES"),
            Number("RESTARTS"),
            Number("UPTIME"),
            Text("LAST FAILURE"),
        ];
        let rows = self.status.servers.iter().map(|server| {
            [
                server.name.clone(),
                server.state.to_string(),
                format!("{}/{}", server.instances.len(), server.wanted),
                server.restarts.to_string(),
                server.instances.first().map_or(NOTHING.into(), |oldest| text::age(oldest.uptime)),
                server.reason.as_deref().unwrap_or(NOTHING).into(),
            ]
        });
        Table::new("Servers", columns, rows)
    }

    pub fn events(&self) -> Table {
        let columns =
            [Text("EVENT"), Text("SUBSCRIBER"), Number("DROPPED"), Text("MODE"), Text("SERVICE")];
        let rows = self.status.events.iter().flat_map(|event| {
            event.subscribers.iter().map(|subscriber| {
                [
                    event.name.clone(),
                    self.who(subscriber.client),
                    subscriber.dropped.to_string(),
                    if subscriber.lossy { "lossy" } else { "reliable" }.into(),
                    subscriber.service.as_deref().unwrap_or(NOTHING).into(),
                ]
            })
        });
        Table::new("Subscriptions", columns, rows)
    }

    pub fn clients(&self) -> Table {
        let columns = [
            Text("CLIENT"),
            Number("LINKS"),
            Number("MEMORY"),
            Number("CALLS"),
            Number("UNREAD"),
            Number("DROPPED"),
            Text("ID"),
        ];
        let rows = self.status.clients.iter().map(|client| {
            [
                self.who(client.id),
                client.links.to_string(),
                text::bytes(client.memory),
                client.calls.to_string(),
                client.unread.to_string(),
                client.dropped.to_string(),
                client.id.to_string(),
            ]
        });
        Table::new("Clients", columns, rows)
    }

    fn shortages(&self) -> Table {
        let short = self.status.clients.iter().filter(|client| client.waiting_links > 0);
        let rows = short.map(|client| [self.who(client.id), client.waiting_links.to_string()]);
        let columns = [Text("SHORT OF DESCRIPTORS OR MEMORY"), Number("WAITING LINKS")];
        Table::new("Shortages", columns, rows)
    }
}
