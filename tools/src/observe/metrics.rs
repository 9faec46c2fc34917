//! A status in Prometheus's text format.
//!
//! Labels hold names, never ids or process numbers, so that restarts make no new series.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeMetric, MetricEncoder, NoLabelSet, prometheus_text,
};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;
use ringbus::queue::QueueStatus;
use ringbus::retained::wire;
use ringbus::status::{
    ClientStatus, EventStatus, Latency, ServerState, ServerStatus, ServiceStatus, Status,
};

use super::bridges::{self, BridgeReading};
use super::reading::{QueueReading, Reading};
use super::retained::RetainedReading;
use super::sections::{self, sum};
use super::transactions::{TransactionsReading, totals};

/// A metric's name and type, its help, and how to read it off one thing on the bus.
type Metric<T> = (&'static str, MetricType, &'static str, fn(&T) -> u64);

const SERVICE: &[Metric<ServiceStatus>] = &[
    ("calls", Counter, "Calls that were started.", |it| it.counts.calls),
    ("failures", Counter, "Calls that failed or got no answer.", |it| it.counts.failures),
    ("refused", Counter, "Requests that had expired or were refused.", |it| it.counts.refused),
    ("instances", Gauge, "Endpoints that offer the service.", |it| it.instances.len() as u64),
    ("running", Gauge, "Handlers that are running.", |it| sum(&it.instances, |one| one.running)),
    ("queued", Gauge, "Requests that wait.", |it| sum(&it.instances, |one| one.queued)),
    ("paused", Gauge, "1 while an operator holds the callers.", |it| it.paused.into()),
];

const EVENT: &[Metric<EventStatus>] = &[
    ("subscribers", Gauge, "Subscriptions to the pattern.", |it| it.subscribers.len() as u64),
    ("dropped", Gauge, "Events dropped between posters and subscribers still connected.", |it| {
        sum(&it.subscribers, |subscriber| subscriber.dropped)
    }),
];

const CLIENT: &[Metric<ClientStatus>] = &[
    ("endpoints", Gauge, "Endpoints with this name.", |_| 1),
    ("links", Gauge, "Links that they have opened or accepted.", |it| it.links),
    ("memory_bytes", Gauge, "Shared memory that they have made.", |it| it.memory),
    ("unread", Gauge, "Notices and events that wait for them.", |it| it.unread),
    ("dropped", Gauge, "Notices and events dropped by senders still connected.", |it| it.dropped),
    ("waiting_links", Gauge, "Links that wait for descriptors or memory.", |it| it.waiting_links),
];

const SERVER: &[Metric<ServerStatus>] = &[
    ("restarts", Counter, "Processes that ended unasked or were stuck.", |it| it.restarts),
    ("processes", Gauge, "Processes that the server has.", |it| it.instances.len() as u64),
    ("wanted", Gauge, "Processes that the server should have.", |it| it.wanted as u64),
    ("failed", Gauge, "1 once the server has been given up.", |it| {
        (it.state == ServerState::Failed).into()
    }),
];

const QUEUE_UP: &[Metric<QueueReading>] =
    &[("up", Gauge, "1 if the queue has answered.", |it| it.figures.is_ok().into())];

const QUEUE: &[Metric<QueueStatus>] = &[
    ("depth", Gauge, "Messages not acknowledged, without the dead letters.", |it| it.depth),
    ("held", Gauge, "Messages that a consumer or a service is working on.", |it| it.held),
    ("delayed", Gauge, "Messages that are not due yet.", |it| it.delayed),
    ("uncommitted_enqueues", Gauge, "Messages that unfinished transactions have enqueued.", |it| {
        it.uncommitted_enqueues
    }),
    (
        "uncommitted_dequeues",
        Gauge,
        "Messages that unfinished transactions have acknowledged.",
        |it| it.uncommitted_dequeues,
    ),
    ("write_failing", Gauge, "1 if its file cannot be written.", |it| {
        it.write_error.is_some().into()
    }),
    ("dead_letters", Gauge, "Messages that have used up their tries.", |it| it.dead),
    ("size_bytes", Gauge, "What counts towards max_size.", |it| it.size),
    ("waiting", Gauge, "Consumers that wait for a message.", |it| it.waiting),
    ("refused", Counter, "Messages that found no room, whose senders were told.", |it| it.refused),
    ("dropped", Counter, "Events and one-way requests that found no room.", |it| it.dropped),
];

const RETAINED: &[Metric<wire::Status>] = &[
    ("names", Gauge, "Names that have a retained value.", |it| it.names),
    ("values", Gauge, "Events that are retained.", |it| it.values),
    ("size_bytes", Gauge, "What counts towards max_size.", |it| it.size),
    ("max_size_bytes", Gauge, "The setting max_size.", |it| it.max_size),
    ("readers", Gauge, "Subscribers that read retained events, or wait to.", |it| it.readers),
    ("dropped", Counter, "Values that found no room.", |it| it.dropped),
];

/// The histogram's bounds are these powers of two in nanoseconds, at which the bus's buckets end.
const DOUBLINGS: std::ops::RangeInclusive<u32> = 8..=33;

pub fn encode(reading: Reading) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("ringbus"), String::new());
    registry.register_collector(Box::new(Bus(reading)));
    prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
    text
}

#[derive(Debug)]
struct Bus(Reading);

impl Collector for Bus {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (Self(Reading { status, queues, bridges, retained, transactions }), out) =
            (self, &mut encoder);
        group(out, "service", &status.services, |service| &service.name, SERVICE)?;
        durations(out, &status.services)?;
        group(out, "event", &status.events, |event| &event.name, EVENT)?;
        group(out, "client", &status.clients, |it| it.name.as_deref().unwrap_or(""), CLIENT)?;
        group(out, "server", &status.servers, |server| &server.name, SERVER)?;
        group(out, "queue", queues, |queue| &queue.name, QUEUE_UP)?;
        let answered: Vec<_> = queues.iter().filter_map(|it| it.figures.as_ref().ok()).collect();
        group(out, "queue", answered.iter().copied(), |queue| &queue.name, QUEUE)?;
        ages(out, &answered)?;
        retained.iter().try_for_each(|reading| retained_events(out, reading))?;
        transactions.iter().try_for_each(|reading| coordinator(out, reading))?;
        bridges_and_routes(out, bridges)?;
        waits(out, status)
    }
}

/// The metrics of one kind of thing, labelled by its name. Things that share a name are added up.
fn group<'a, T: 'a>(
    encoder: &mut DescriptorEncoder<'_>,
    kind: &str,
    things: impl IntoIterator<Item = &'a T>,
    name_of: fn(&T) -> &str,
    metrics: &[Metric<T>],
) -> fmt::Result {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    things.into_iter().for_each(|thing| by_name.entry(name_of(thing)).or_default().push(thing));
    for &(name, metric_type, help, read) in metrics {
        let name = format!("{kind}_{name}");
        let mut family = encoder.encode_descriptor(&name, help, None, metric_type)?;
        for (&name, things) in &by_name {
            let (labels, value) = ([(kind, name)], sum(things, |thing| read(thing)));
            let mut series = family.encode_family(&labels)?;
            match metric_type {
                Counter => ConstCounter::new(value).encode(series)?,
                _ => gauge(&mut series, value)?,
            }
        }
    }
    Ok(())
}

/// The encoder refuses a gauge beyond the signed range, and an endpoint can publish any number.
fn gauge(series: &mut MetricEncoder<'_>, value: u64) -> fmt::Result {
    series.encode_gauge(&i64::try_from(value).unwrap_or(i64::MAX))
}

fn durations(encoder: &mut DescriptorEncoder<'_>, services: &[ServiceStatus]) -> fmt::Result {
    let (name, help) = ("service_duration_seconds", "How long a sample of the calls took.");
    let mut family = encoder.encode_descriptor(name, help, None, Histogram)?;
    for ServiceStatus { name, counts, .. } in services {
        let (labels, buckets) = ([("service", name.as_str())], buckets(&counts.latency));
        let (total, count) = (counts.latency.total.as_secs_f64(), sum(&buckets, |&(_, n)| n));
        family
            .encode_family(&labels)?
            .encode_histogram::<NoLabelSet>(total, count, &buckets, None)?;
    }
    Ok(())
}

/// Always the same bounds, so that histograms can be added across services and over time.
fn buckets(latency: &Latency) -> Vec<(f64, u64)> {
    let bounds = DOUBLINGS.map(|power| (1u64 << power) as f64 / 1e9);
    let mut buckets: Vec<_> = bounds.chain([f64::INFINITY]).map(|bound| (bound, 0)).collect();
    for &(end, count) in &latency.buckets {
        let index = buckets.partition_point(|&(bound, _)| bound < end.as_nanos() as f64 / 1e9);
        // The encoder's running sum must not overflow.
        buckets[index].1 += count.min(u64::MAX / latency.buckets.len() as u64);
    }
    buckets
}

fn ages(encoder: &mut DescriptorEncoder<'_>, queues: &[&QueueStatus]) -> fmt::Result {
    let help = "How long ago the oldest message was stored, or 0 if there is none.";
    let mut family = encoder.encode_descriptor("queue_age_seconds", help, None, Gauge)?;
    queues.iter().try_for_each(|QueueStatus { name, age, .. }| {
        let labels = [("queue", name.as_str())];
        family.encode_family(&labels)?.encode_gauge(&age.unwrap_or_default().as_secs_f64())
    })
}

fn retained_events(encoder: &mut DescriptorEncoder<'_>, reading: &RetainedReading) -> fmt::Result {
    let help = "1 if the service of retained events has answered.";
    let mut up = encoder.encode_descriptor("retained_up", help, None, Gauge)?;
    gauge(&mut up, reading.is_ok().into())?;
    let Ok(figures) = reading else { return Ok(()) };
    RETAINED.iter().try_for_each(|&(name, metric_type, help, read)| {
        let name = format!("retained_{name}");
        let mut series = encoder.encode_descriptor(&name, help, None, metric_type)?;
        match metric_type {
            Counter => ConstCounter::new(read(figures)).encode(series),
            _ => gauge(&mut series, read(figures)),
        }
    })
}

fn coordinator(encoder: &mut DescriptorEncoder<'_>, reading: &TransactionsReading) -> fmt::Result {
    let help = "1 if the coordinator of transactions has answered.";
    gauge(
        &mut encoder.encode_descriptor("transactions_up", help, None, Gauge)?,
        reading.is_ok().into(),
    )?;
    let Ok(listing) = reading else { return Ok(()) };
    let help = "Transactions that are under way, or that need an operator.";
    let mut family = encoder.encode_descriptor("transactions", help, None, Gauge)?;
    for (stage, count, _) in &listing.stages {
        gauge(&mut family.encode_family(&[("state", stage.name())])?, *count)?;
    }
    let help = "The age of the oldest transaction in each state.";
    let mut family = encoder.encode_descriptor("transactions_age_seconds", help, None, Gauge)?;
    for (stage, _, age) in &listing.stages {
        family.encode_family(&[("state", stage.name())])?.encode_gauge(&age.as_secs_f64())?;
    }
    totals(&listing.totals).into_iter().try_for_each(|(name, help, count)| {
        let name = format!("transactions_{name}");
        ConstCounter::new(count).encode(encoder.encode_descriptor(&name, help, None, Counter)?)
    })
}

/// The bridges of a bus are added up, since they have no names to tell them apart.
fn bridges_and_routes(encoder: &mut DescriptorEncoder<'_>, all: &[BridgeReading]) -> fmt::Result {
    if all.is_empty() {
        return Ok(());
    }
    let help = "Bridges, by the state of their connection to NATS.";
    let mut family = encoder.encode_descriptor("bridges", help, None, Gauge)?;
    for state in bridges::STATES {
        let count = sum(all, |bridge| (bridge.state() == state).into());
        gauge(&mut family.encode_family(&[("state", state)])?, count)?;
    }
    // A zero for a bridge that has not answered would look like a reset of the counter.
    let answered: Vec<_> = all.iter().flat_map(|bridge| &bridge.figures).collect();
    if answered.is_empty() {
        return Ok(());
    }
    let help = "Connections to NATS that were lost.";
    ConstCounter::new(sum(&answered, |bridge| bridge.disconnects))
        .encode(encoder.encode_descriptor("bridge_disconnects", help, None, Counter)?)?;
    let mut routes = BTreeMap::<_, Vec<_>>::new();
    for route in answered.iter().flat_map(|bridge| &bridge.routes) {
        routes.entry([("kind", route.kind.key()), ("name", &*route.name)]).or_default().push(route);
    }
    let help = "Bridges through which the service or the events can cross.";
    let mut family = encoder.encode_descriptor("bridge_route_up", help, None, Gauge)?;
    for (labels, routes) in &routes {
        gauge(&mut family.encode_family(labels)?, sum(routes, |it| it.problem.is_none().into()))?;
    }
    let help = "Events and one-way requests that were lost, or may have been.";
    let mut family = encoder.encode_descriptor("bridge_route_dropped", help, None, Counter)?;
    routes.iter().try_for_each(|(labels, routes)| {
        ConstCounter::new(sum(routes, |it| it.dropped)).encode(family.encode_family(labels)?)
    })
}

fn waits(encoder: &mut DescriptorEncoder<'_>, status: &Status) -> fmt::Result {
    let mut counts = BTreeMap::new();
    for wait in &status.waits {
        *counts.entry(sections::backlog(&wait.backlog)).or_default() += 1;
    }
    let help = "Links on which a sender is held up.";
    let mut family = encoder.encode_descriptor("waits", help, None, Gauge)?;
    counts.into_iter().try_for_each(|((backlog, name), count)| {
        let labels = [("backlog", backlog), ("name", name.unwrap_or(""))];
        gauge(&mut family.encode_family(&labels)?, count)
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn text_of(buckets: &[(u64, u64)]) -> String {
        let (mut status, mut service) = (Status::default(), ServiceStatus::default());
        let buckets = buckets.iter().map(|&(end, count)| (Duration::from_nanos(end), count));
        service.counts.latency.buckets = buckets.collect();
        status.services.push(service);
        encode(Reading { status, ..Reading::default() })
    }

    #[test]
    fn a_sample_counts_under_the_first_bound_that_holds_its_bucket() {
        let text = text_of(&[(96, 1), (256, 2), (384, 4), (1 << 34, 8)]);
        let bucket = |line: &str| {
            let (bound, count) = line.split_once("le=\"")?.1.split_once('"')?;
            Some((bound.parse().ok()?, count.rsplit(' ').next()?.parse().ok()?))
        };
        let buckets: Vec<(f64, u64)> = text.lines().filter_map(bucket).collect();
        assert_eq!(buckets[..2], [(256e-9, 3), (512e-9, 7)]);
        assert_eq!(buckets[25..], [(8.589934592, 7), (f64::INFINITY, 15)]);
    }

    #[test]
    fn counts_that_would_overflow_do_not_fail_the_scrape() {
        assert!(text_of(&[(96, u64::MAX), (128, u64::MAX), (512, u64::MAX)]).contains("+Inf"));
    }
}
