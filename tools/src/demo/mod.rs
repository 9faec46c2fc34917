//! `ringbus demo`: the main job, with real processes on a private bus.

mod worker;

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use clap::Args;
use ringbus::supervisor::{Policy, Supervisor};
use ringbus::{Builder, Endpoint, Error, ErrorKind, Message, Outcome, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::worker::Worker;
use crate::{bench, exit};

const WORKERS: usize = 3;
const CALLS: u64 = 20_000;
const IN_FLIGHT: usize = 64;
/// Far longer than anything here should take.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Args)]
pub struct Demo {
    /// Be one of the demo's worker processes
    #[arg(long, hide = true)]
    worker: bool,
}

macro_rules! show {
    ($($line:tt)*) => {
        exit::print(format!($($line)*) + "\n")?
    };
}

impl Demo {
    pub fn run(self) -> Result<()> {
        if self.worker {
            return worker::work();
        }
        // A signal only sets this, so that the workers and the bus's folder are always removed.
        let stop = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, stop.clone())?;
        }
        let shown = tour(&stop).and_then(|()| compare(&stop));
        if stop.load(Relaxed) { Err(failed("it was interrupted")) } else { shown }
    }
}

fn failed(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Aborted, format!("the demo failed: {why}"))
}

fn tour(stop: &AtomicBool) -> Result<()> {
    let directory = tempfile::Builder::new().prefix("ringbus-demo").tempdir()?;
    let _supervisor = Supervisor::bind(directory.path(), Policy::default())?.spawn()?;
    let client = Builder::new().directory(directory.path()).name("demo").connect()?;
    let ready = client.subscribe("worker.ready")?;
    let mut workers: Vec<_> =
        (0..WORKERS).map(|_| Worker::start(directory.path())).collect::<io::Result<_>>()?;

    show!("Events: a private bus is up, and each worker process announces itself.");
    let began = Instant::now();
    let mut announced = 0;
    while announced < WORKERS {
        if let Some(event) = client.receive_timeout(ready, Duration::from_millis(100))? {
            show!("  worker.ready from process {}", event.sender().pid());
            announced += 1;
        } else if stop.load(Relaxed)
            || began.elapsed() > TIMEOUT
            || workers.iter_mut().any(Worker::has_ended)
        {
            return Err(failed("a worker did not start"));
        }
    }

    show!("\nA call, by the service's name:");
    let reply = client.call_timeout("upper", "hello, ringbus", TIMEOUT)?;
    show!("  upper(\"hello, ringbus\") = {:?}", String::from_utf8_lossy(reply.body()));

    show!("\nA streamed reply, read as each piece is flushed:");
    for line in BufReader::new(client.stream("countdown", Message::default().code(3))?).lines() {
        show!("  {}", line?);
    }

    let victim = workers.swap_remove(0);
    show!(
        "\n{CALLS} numbered calls, {IN_FLIGHT} at a time. Halfway, process {} gets SIGKILL.",
        victim.pid()
    );
    let outcomes = load(&client, victim, stop)?;
    let mut answerers: Vec<_> = outcomes.answered.iter().collect();
    answerers.sort();
    for (pid, count) in answerers {
        show!("  {count:>6} answered correctly by process {pid}");
    }
    show!("  {:>6} outcome unknown: the worker died while running it", outcomes.unknown);
    show!("  {:>6} not started, and safe to retry", outcomes.not_started);
    let total = outcomes.answered.values().sum::<u64>() + outcomes.unknown + outcomes.not_started;
    if total != CALLS {
        return Err(failed(format_args!("{total} outcomes came for {CALLS} calls")));
    }
    show!("  {total:>6} in all: every call is accounted for");
    Ok(())
}

#[derive(Debug, Default)]
struct Outcomes {
    /// By the process that answered.
    answered: HashMap<i64, u64>,
    unknown: u64,
    not_started: u64,
}

fn load(client: &Endpoint, victim: Worker, stop: &AtomicBool) -> Result<Outcomes> {
    let (mut outcomes, mut open, mut victim) = (Outcomes::default(), HashMap::new(), Some(victim));
    let mut numbers = 0..CALLS;
    while !stop.load(Relaxed) {
        for number in numbers.by_ref().take(IN_FLIGHT - open.len()) {
            open.insert(client.begin("square", &number.to_le_bytes())?, number);
            if number == CALLS / 2 {
                victim.take();
            }
        }
        let Some((call, outcome)) = client.wait_any_timeout(TIMEOUT)? else { break };
        let number = open.remove(&call).ok_or_else(|| failed("a call had two outcomes"))?;
        match outcome {
            Ok(reply) if reply.body() == &(number * number).to_le_bytes() => {
                *outcomes.answered.entry(reply.code()).or_default() += 1;
            }
            Ok(_) => return Err(failed(format_args!("call {number} got a wrong reply"))),
            Err(error) if error.outcome() == Outcome::NotStarted => outcomes.not_started += 1,
            Err(error) if error.kind() == ErrorKind::PeerDied => outcomes.unknown += 1,
            Err(error) => return Err(error),
        }
    }
    Ok(outcomes)
}

fn compare(stop: &AtomicBool) -> Result<()> {
    let build = if cfg!(debug_assertions) { ", in a debug build" } else { "" };
    show!("\nA 32-byte call between two processes, measured now{build}:");
    let glance = bench::suite()
        .glance(Duration::from_secs(1), stop)
        .map_err(|error| failed(format_args!("{error:#}")))?;
    for (name, latency) in [("ringbus", glance.ringbus), ("Unix socket", glance.socket)] {
        show!("  {name:<12} median {:>9.1?}   p99 {:>9.1?}", latency.median, latency.p99);
    }
    Ok(())
}
