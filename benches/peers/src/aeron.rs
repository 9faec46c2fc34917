//! Aeron IPC through its C client: a bare stream each way, with no routing and no matching of
//! replies to calls.
//!
//! Publications are exclusive, images are polled directly, and the logs are touched ahead of time.
//! Messages are offered, which through these bindings is much quicker than claiming. The driver is
//! one thread that sleeps when it has no work, since one that spun would take a core.

use std::any::Any;
use std::ffi::{CStr, CString};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ringbus_bench::{Job, Load, Pipeline, Transport, Worker, check};
use rusteron_client::{
    Aeron, AeronContext, AeronExclusivePublication, AeronImage, AeronSubscription, Handlers,
};
use rusteron_media_driver::bindings::aeron_threading_mode_t;
use rusteron_media_driver::{AeronDriver, AeronDriverContext, AeronIdleStrategyKind};

use crate::shm;

/// Logs of the default size: smaller ones are no quicker for a call, and slower for a stream. The
/// MTU is raised so that a body of 4 KiB is one fragment.
const CHANNEL: &CStr = c"aeron:ipc?term-length=64m|mtu=8192|sparse=false";
const REQUESTS: i32 = 1;
const REPLIES: i32 = 2;
/// The most messages that one poll takes.
const POLL_LIMIT: usize = 256;
/// How long a receiver of one-way messages holds back after an empty poll.
const STREAM_PAUSES: usize = 16;
const SET_UP: Duration = Duration::from_secs(20);
/// Workers are stopped between their rounds, and must not be taken for dead.
const LIVENESS: Duration = Duration::from_secs(600);

pub struct Ipc;

fn home(directory: &Path) -> Result<CString> {
    Ok(CString::new(format!("{}/{}aeron", shm::DIRECTORY, shm::prefix(directory)))?)
}

impl Transport for Ipc {
    fn name(&self) -> &'static str {
        "Aeron"
    }

    fn polls(&self) -> bool {
        true
    }

    fn broker(&self, directory: &Path) -> Result<Box<dyn Any>> {
        let context = AeronDriverContext::new()?;
        context.set_dir(&home(directory)?)?;
        context.set_threading_mode(aeron_threading_mode_t::AERON_THREADING_MODE_SHARED)?;
        context.set_shared_idle_strategy_init_args(c"1ms")?;
        context.set_shared_idle_strategy_kind(AeronIdleStrategyKind::Sleeping)?;
        context.set_client_liveness_timeout_ns(LIVENESS.as_nanos() as u64)?;
        context.set_publication_unblock_timeout_ns(2 * LIVENESS.as_nanos() as u64)?;
        let driver = AeronDriver::new(&context)?;
        driver.start(false)?;
        Ok(Box::new(driver))
    }

    fn serve(&self, worker: Worker) -> Result<()> {
        let (job, client) = (worker.job(), connect(&worker)?);
        let subscription = subscribe(&client, REQUESTS)?;
        if job.is_one_way() {
            let mut sink = worker.sink()?;
            worker.ready()?;
            let image = image(&subscription)?;
            loop {
                receive(&image, job, |body| sink.take(body))?;
            }
        }
        let replies = publish(&client, REPLIES)?;
        worker.ready()?;
        let (image, mut sent) = (image(&subscription)?, Ok(()));
        while sent.is_ok() {
            receive(&image, job, |request| {
                if let Err(error) = send(&replies, job, request) {
                    sent = Err(error);
                }
            })?;
        }
        sent
    }

    fn drive(&self, worker: Worker) -> Result<()> {
        let (job, client) = (worker.job(), connect(&worker)?);
        let requests = publish(&client, REQUESTS)?;
        if job.is_one_way() {
            return worker.stream(|all| all.iter().try_for_each(|body| send(&requests, job, body)));
        }
        let subscription = subscribe(&client, REPLIES)?;
        let mut caller = Caller { job, requests, replies: image(&subscription)? };
        if let Load::InFlight(_) = job.load {
            return worker.pipeline(caller);
        }
        worker.calls(|body| {
            let mut checked = Ok(());
            caller.begin(body)?;
            caller.finish(|reply| checked = check(body, reply))?;
            checked
        })
    }

    fn clean(&self, directory: &Path) {
        shm::clean(directory);
    }
}

struct Caller {
    job: Job,
    requests: AeronExclusivePublication,
    replies: AeronImage,
}

impl Pipeline for Caller {
    #[inline]
    fn begin(&mut self, body: &[u8]) -> Result<()> {
        send(&self.requests, self.job, body)
    }

    #[inline]
    fn finish(&mut self, read: impl FnMut(&[u8])) -> Result<()> {
        receive(&self.replies, self.job, read)
    }
}

fn connect(worker: &Worker) -> Result<Aeron> {
    let context = AeronContext::new()?;
    context.set_dir(&home(worker.directory())?)?;
    context.set_driver_timeout_ms(LIVENESS.as_millis() as u64)?;
    context.set_pre_touch_mapped_memory(true)?;
    let client = Aeron::new(&context)?;
    client.start()?;
    Ok(client)
}

fn publish(client: &Aeron, stream: i32) -> Result<AeronExclusivePublication> {
    Ok(client.async_add_exclusive_publication(CHANNEL, stream)?.poll_blocking(SET_UP)?)
}

fn subscribe(client: &Aeron, stream: i32) -> Result<AeronSubscription> {
    let pending = client.async_add_subscription(CHANNEL, stream, Handlers::NONE, Handlers::NONE)?;
    Ok(pending.poll_blocking(SET_UP)?)
}

/// Waits for the stream's publisher to appear.
fn image(subscription: &AeronSubscription) -> Result<AeronImage> {
    let began = Instant::now();
    while subscription.image_at_index(0).is_none() {
        ensure!(began.elapsed() < SET_UP, "no publisher appeared");
        std::thread::sleep(Duration::from_millis(1));
    }
    subscription.image_at_index(0).context("the publisher has gone")
}

#[inline]
fn send(publication: &AeronExclusivePublication, job: Job, body: &[u8]) -> Result<()> {
    loop {
        match publication.offer(body) {
            Ok(_) => return Ok(()),
            Err(error) if error.is_retryable() => job.found_nothing(),
            Err(error) => return Err(error.into()),
        }
    }
}

/// Polls until it has passed at least one message to `read`.
#[inline]
fn receive(image: &AeronImage, job: Job, mut read: impl FnMut(&[u8])) -> Result<()> {
    while image.poll_fn(|body, _| read(body), POLL_LIMIT)? == 0 {
        job.found_nothing();
        if job.is_one_way() {
            // Polling less eagerly leaves the line that the publisher is writing in its cache.
            (0..STREAM_PAUSES).for_each(|_| std::hint::spin_loop());
        }
    }
    Ok(())
}
