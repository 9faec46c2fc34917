//! A call across two bridges, beside a plain NATS request through the same server. The two take
//! short rounds in turn. docs/multi-host.md says what each includes.

#[expect(dead_code, reason = "it is shared with the tests")]
#[path = "../tests/operate/host.rs"]
mod host;
#[expect(dead_code, reason = "it is shared with the tests")]
#[path = "../tests/bridge/nats.rs"]
mod nats;

use std::env;
use std::process::Command;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use hdrhistogram::Histogram;
use tokio::runtime::Runtime;

use self::host::{ECHO, Host};
use self::nats::{Nats, Process};

/// Holds the server's URL in the process that answers plain requests.
const RESPONDER: &str = "RINGBUS_BENCH_RESPONDER";
const SUBJECT: &str = "plain.echo";
const SIZES: [usize; 2] = [32, 4096];
const ROUND: Duration = Duration::from_millis(100);
const ROUNDS: usize = 60;
/// The calls at the start of a round, which wake its processes and are not timed.
const WARM_UP: usize = 20;
const GOAL: f64 = 1.5;

fn main() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    match env::var(RESPONDER) {
        Ok(url) => runtime.block_on(respond(&url)),
        Err(_) => compare(&runtime),
    }
}

async fn respond(url: &str) {
    let client = async_nats::connect(url).await.unwrap();
    let mut requests = client.queue_subscribe(SUBJECT, "plain".into()).await.unwrap();
    while let Some(request) = requests.next().await {
        client.publish(request.reply.unwrap(), request.payload).await.unwrap();
    }
}

fn compare(runtime: &Runtime) {
    let Some(nats) = Nats::start("") else { return };
    let (near, far) = (Host::up(""), Host::up(ECHO));
    let _bridges = [nats.bridge(&far, &["--export=echo"]), nats.bridge(&near, &["--import=echo"])];
    let mut responder = Command::new(env::current_exe().unwrap());
    let _responder = Process::spawn(responder.env(RESPONDER, nats.url()));
    let (plain, local) =
        (runtime.block_on(async_nats::connect(nats.url())).unwrap(), near.connect());
    host::wait_until(|| runtime.block_on(plain.request(SUBJECT, Bytes::new())).is_ok());
    // `cargo test --benches` passes no such flag, and only wants to see it work.
    let rounds = if env::args().any(|word| word == "--bench") { ROUNDS } else { 1 };

    println!("{:>6}  {:<12}{:>10}{:>10}{:>10}", "bytes", "round trip", "median", "99%", "calls");
    for size in SIZES {
        let body = Bytes::from(vec![0x5a; size]);
        let mut times = [(); 2].map(|()| Histogram::<u64>::new(3).unwrap());
        let mut ratios = Vec::new();
        for _ in 0..rounds {
            let medians = [
                runtime.block_on(round(&mut times[0], async || {
                    assert_eq!(plain.request(SUBJECT, body.clone()).await.unwrap().payload, body);
                })),
                runtime.block_on(round(&mut times[1], async || {
                    assert_eq!(local.call("echo", &body).unwrap().body(), &body);
                })),
            ];
            ratios.push(medians[1] / medians[0]);
        }
        for (name, times) in ["plain NATS", "bridged"].iter().zip(&times) {
            let [median, tail] = [0.5, 0.99].map(|at| times.value_at_quantile(at) as f64 / 1e3);
            println!("{size:>6}  {name:<12}{median:>7.1} µs{tail:>7.1} µs{:>10}", times.len());
        }
        ratios.sort_by(f64::total_cmp);
        let [low, ratio, high] = [1, 2, 3].map(|quarter| ratios[rounds * quarter / 4]);
        let verdict = if ratio <= GOAL { "met" } else { "missed" };
        println!(
            "{size:>6}  bridged / plain: {ratio:.2} (quartiles {low:.2} and {high:.2}); \
             the goal of {GOAL} is {verdict}"
        );
    }
}

/// Adds one round of calls to `all`, and gives their median.
async fn round(all: &mut Histogram<u64>, call: impl AsyncFn()) -> f64 {
    for _ in 0..WARM_UP {
        call().await;
    }
    let (mut times, began) = (Histogram::new_from(all), Instant::now());
    while times.is_empty() || began.elapsed() < ROUND {
        let start = Instant::now();
        call().await;
        times.record(start.elapsed().as_nanos() as u64).unwrap();
    }
    all.add(&times).unwrap();
    times.value_at_quantile(0.5) as f64
}
