//! A status as JSON. Scripts rely on these keys, so they are spelt here and not derived.

use ringbus::status::{ClientStatus, EventStatus, Latency, ServerStatus, ServiceStatus, Wait};
use serde_json::{Value, json};

use super::bridges::BridgeReading;
use super::reading::{QueueReading, Reading};
use super::retained::RetainedReading;
use super::sections::{self, sum};
use crate::json::for_terminal;

pub fn status(Reading { status, queues, bridges, retained, transactions }: &Reading) -> String {
    let all = json!({
        "services": each(&status.services, service),
        "events": each(&status.events, event),
        "clients": each(&status.clients, client),
        "waits": each(&status.waits, wait),
        "servers": each(&status.servers, server),
        "queues": each(queues, queue),
        "bridges": each(bridges, bridge),
        "retained": each(retained.as_slice(), retained_events),
        "transactions": each(transactions.as_slice(), super::transactions::json),
    });
    for_terminal(&format!("{all:#}\n"))
}

fn each<T>(items: &[T], describe: impl Fn(&T) -> Value) -> Value {
    items.iter().map(describe).collect()
}

fn service(service: &ServiceStatus) -> Value {
    json!({
        "name": service.name,
        "paused": service.paused,
        "instances": service.instances.len(),
        "calls": service.counts.calls,
        "failures": service.counts.failures,
        "refused": service.counts.refused,
        "running": sum(&service.instances, |instance| instance.running),
        "queued": sum(&service.instances, |instance| instance.queued),
        "latency": latency(&service.counts.latency),
        "by_instance": each(&service.instances, |instance| json!({
            "client": instance.client.to_string(),
            "calls": instance.calls,
            "failures": instance.failures,
            "refused": instance.refused,
            "running": instance.running,
            "queued": instance.queued,
            "latency": latency(&instance.latency),
        })),
    })
}

fn latency(latency: &Latency) -> Value {
    let nanos = |fraction| latency.quantile(fraction).map(ringbus_ipc::clock::nanos);
    json!({
        "samples": latency.samples(),
        "p50_ns": nanos(0.5),
        "p90_ns": nanos(0.9),
        "p99_ns": nanos(0.99),
    })
}

fn event(event: &EventStatus) -> Value {
    json!({
        "name": event.name,
        "subscribers": event.subscribers.len(),
        "dropped": sum(&event.subscribers, |subscriber| subscriber.dropped),
        "by_subscriber": each(&event.subscribers, |subscriber| json!({
            "client": subscriber.client.to_string(),
            "lossy": subscriber.lossy,
            "service": subscriber.service,
            "dropped": subscriber.dropped,
        })),
    })
}

fn client(client: &ClientStatus) -> Value {
    json!({
        "id": client.id.to_string(),
        "name": client.name,
        "pid": client.pid,
        "links": client.links,
        "memory_bytes": client.memory,
        "calls": client.calls,
        "unread": client.unread,
        "dropped": client.dropped,
        "waiting_links": client.waiting_links,
    })
}

fn queue(queue: &QueueReading) -> Value {
    let figures = queue.figures.as_ref().ok();
    json!({
        "name": queue.name,
        "error": queue.figures.as_ref().err(),
        "depth": figures.map(|it| it.depth),
        "age_seconds": figures.and_then(|it| it.age).map(|age| age.as_secs_f64()),
        "held": figures.map(|it| it.held),
        "dead": figures.map(|it| it.dead),
        "size_bytes": figures.map(|it| it.size),
        "waiting": figures.map(|it| it.waiting),
        "refused": figures.map(|it| it.refused),
        "dropped": figures.map(|it| it.dropped),
        "delayed": figures.map(|it| it.delayed),
        "uncommitted_enqueues": figures.map(|it| it.uncommitted_enqueues),
        "uncommitted_dequeues": figures.map(|it| it.uncommitted_dequeues),
        "write_error": figures.and_then(|it| it.write_error.as_ref()),
    })
}

fn retained_events(reading: &RetainedReading) -> Value {
    let figures = reading.as_ref().ok();
    json!({
        "error": reading.as_ref().err(),
        "names": figures.map(|it| it.names),
        "values": figures.map(|it| it.values),
        "size_bytes": figures.map(|it| it.size),
        "max_size_bytes": figures.map(|it| it.max_size),
        "readers": figures.map(|it| it.readers),
        "dropped": figures.map(|it| it.dropped),
        "limit_error": figures.and_then(|it| it.limit_error.as_ref()),
    })
}

fn bridge(bridge: &BridgeReading) -> Value {
    let figures = bridge.figures.as_ref().ok();
    json!({
        "client": bridge.client.to_string(),
        "state": bridge.state(),
        "error": bridge.error(),
        "server": figures.and_then(|it| it.server.as_ref()),
        "disconnects": figures.map(|it| it.disconnects),
        "routes": each(bridge.routes(), |route| json!({
            "kind": route.kind.key(),
            "name": route.name,
            "up": route.problem.is_none(),
            "error": route.problem,
            "dropped": route.dropped,
            "last_drop": route.last_drop,
        })),
    })
}

fn wait(wait: &Wait) -> Value {
    let (backlog, name) = sections::backlog(&wait.backlog);
    json!({
        "waiter": wait.waiter.to_string(),
        "laggard": wait.laggard.to_string(),
        "backlog": backlog,
        "name": name,
    })
}

fn server(server: &ServerStatus) -> Value {
    json!({
        "name": server.name,
        "state": server.state.to_string(),
        "instances": server.instances.len(),
        "wanted": server.wanted,
        "restarts": server.restarts,
        "reason": server.reason,
        "by_instance": each(&server.instances, |process| json!({
            "pid": process.pid,
            "state": process.state.to_string(),
            "uptime_seconds": process.uptime.as_secs_f64(),
            "clients": each(&process.clients, |client| client.to_string().into()),
        })),
    })
}
