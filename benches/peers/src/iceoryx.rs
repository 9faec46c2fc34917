//! iceoryx2, polling: request-response for calls, and publish-subscribe for events.
//!
//! It uses the single-threaded service type and payloads of fixed size, and every limit is as low
//! as the job allows, since each connection and channel that may exist is one more to poll.

use std::fmt::Debug;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};
use iceoryx2::prelude::*;
use iceoryx2::service::port_factory::{publish_subscribe, request_response};
use ringbus_bench::{Load, SMALL, Transport, Worker, check};

use crate::shm;

const MIB: usize = 1 << 20;
/// As many events may wait for a subscriber as ringbus lets wait by default.
const EVENT_BUFFER: usize = 4096;

type Small = [u8; SMALL];

/// A large request of which only the head is written.
#[derive(Debug, ZeroCopySend)]
#[repr(C)]
struct Sparse {
    head: Small,
    rest: MaybeUninit<[u8; MIB - SMALL]>,
}

pub struct Iceoryx;

/// The server's half of a job, and the caller's.
type Halves = [fn(Worker) -> Result<()>; 2];

fn halves(worker: &Worker) -> Result<Halves> {
    let job = worker.job();
    Ok(match (job.load, job.size) {
        (Load::Events, SMALL) => [subscribe, publish],
        (Load::Borrowed, MIB) => [echo_heads, call_with_heads],
        (_, SMALL) => [echo::<SMALL>, call::<SMALL>],
        (_, 256) => [echo::<256>, call::<256>],
        (_, 4096) => [echo::<4096>, call::<4096>],
        (_, MIB) => [echo::<MIB>, call::<MIB>],
        (_, size) => bail!("there is no payload type of {size} bytes"),
    })
}

impl Transport for Iceoryx {
    fn name(&self) -> &'static str {
        "iceoryx2"
    }

    fn polls(&self) -> bool {
        true
    }

    fn serve(&self, worker: Worker) -> Result<()> {
        halves(&worker)?[0](worker)
    }

    fn drive(&self, worker: Worker) -> Result<()> {
        halves(&worker)?[1](worker)
    }

    fn clean(&self, directory: &std::path::Path) {
        shm::clean(directory);
    }
}

fn node(worker: &Worker) -> Result<Node<ipc::Service>> {
    set_log_level(LogLevel::Error);
    let mut config = Config::default();
    config.global.set_root_path(&Path::new(worker.directory().as_os_str().as_bytes())?);
    config.global.prefix = FileName::new(shm::prefix(worker.directory()).as_bytes())?;
    Ok(NodeBuilder::new().config(&config).create()?)
}

fn calls<Request: Debug + ZeroCopySend, Reply: Debug + ZeroCopySend>(
    worker: &Worker,
) -> Result<request_response::PortFactory<ipc::Service, Request, (), Reply, ()>> {
    Ok(node(worker)?
        .service_builder(&"echo".try_into()?)
        .request_response::<Request, Reply>()
        .max_clients(1)
        .max_servers(1)
        .max_active_requests_per_client(1)
        .max_loaned_requests(1)
        .max_response_buffer_size(1)
        .max_borrowed_responses_per_pending_response(1)
        .open_or_create()?)
}

/// Answers each request with the part of it that `part` picks.
fn answer<Request: Debug + ZeroCopySend, const N: usize>(
    worker: Worker,
    part: impl Fn(&Request) -> &[u8; N],
) -> Result<()> {
    let server = calls::<Request, [u8; N]>(&worker)?.server_builder().create()?;
    worker.ready()?;
    loop {
        if let Some(request) = server.receive()? {
            request.loan_uninit()?.write_payload(*part(request.payload())).send()?;
        }
    }
}

/// Sends the request that `wrap` makes of each body.
fn ask<Request: Debug + ZeroCopySend, const N: usize>(
    worker: Worker,
    wrap: impl Fn(&[u8; N]) -> Request,
) -> Result<()> {
    let client = calls::<Request, [u8; N]>(&worker)?.client_builder().create()?;
    worker.calls(|body| {
        let body = body.try_into()?;
        let pending = client.loan_uninit()?.write_payload(wrap(body)).send()?;
        loop {
            if let Some(reply) = pending.receive()? {
                return check(body, reply.payload());
            }
        }
    })
}

fn echo<const N: usize>(worker: Worker) -> Result<()> {
    answer::<[u8; N], N>(worker, |request| request)
}

fn call<const N: usize>(worker: Worker) -> Result<()> {
    ask::<[u8; N], N>(worker, |body| *body)
}

fn echo_heads(worker: Worker) -> Result<()> {
    answer(worker, |request: &Sparse| &request.head)
}

fn call_with_heads(worker: Worker) -> Result<()> {
    ask(worker, |head| Sparse { head: *head, rest: MaybeUninit::uninit() })
}

fn events(worker: &Worker) -> Result<publish_subscribe::PortFactory<ipc::Service, Small, ()>> {
    Ok(node(worker)?
        .service_builder(&"events".try_into()?)
        .publish_subscribe::<Small>()
        .max_publishers(1)
        .max_subscribers(worker.job().servers)
        .subscriber_max_buffer_size(EVENT_BUFFER)
        .subscriber_max_borrowed_samples(1)
        .enable_safe_overflow(false)
        .open_or_create()?)
}

fn subscribe(worker: Worker) -> Result<()> {
    let subscriber = events(&worker)?.subscriber_builder().create()?;
    let (job, mut sink) = (worker.job(), worker.sink()?);
    worker.ready()?;
    loop {
        match subscriber.receive()? {
            Some(event) => sink.take(event.payload()),
            None => job.found_nothing(),
        }
    }
}

fn publish(worker: Worker) -> Result<()> {
    let publisher = events(&worker)?
        .publisher_builder()
        .backpressure_strategy(BackpressureStrategy::RetryUntilDelivered)
        .create()?;
    worker.stream(|bodies| {
        Ok(bodies.iter().try_for_each(|body| publisher.send_copy(*body).map(drop))?)
    })
}
