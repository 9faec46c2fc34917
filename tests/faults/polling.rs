//! Links that are busy enough to do without fences. Each test repeats a race, and counts only the
//! rounds in which it finds the reader polling. No wait has a timeout, so a lost wake-up leaves it stuck.

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use ringbus::{Endpoint, Message, Mode, Outcome, Result};
use ringbus_ipc::layout::{BELL, LINK_SIZE};
use ringbus_ipc::membarrier;

use crate::rig::*;
use crate::support::*;

/// Enough of these make a link busy after a few dozen messages.
const BODY: &[u8] = &[0; 4000];

/// The words in which the peers of this process announce that they are polling.
struct Bells(File, Vec<u64>);

impl Bells {
    /// In a role whose links have been greeted.
    fn find() -> Self {
        let bell = |line: &str| {
            let (start, rest) = line.split_once('-')?;
            let (end, rest) = rest.split_once(' ')?;
            let [start, end] = [start, end].map(|it| u64::from_str_radix(it, 16).unwrap());
            let is_peers = rest.starts_with("r--s") && rest.contains("memfd:");
            (is_peers && end - start == LINK_SIZE as u64).then_some(start + BELL as u64)
        };
        let bells = read("/proc/self/maps").lines().filter_map(bell).collect();
        Self(File::open("/proc/self/mem").unwrap(), bells)
    }

    fn any_polling(&self) -> bool {
        self.1.iter().any(|&address| {
            let mut word = [0; 8];
            self.0.read_exact_at(&mut word, address).is_ok() && u64::from_ne_bytes(word) >> 63 == 1
        })
    }

    /// Sends until a peer is polling.
    fn heat(&self, mut send: impl FnMut() -> Result<()>) -> Result<()> {
        while !self.any_polling() {
            (0..64).try_for_each(|_| send())?;
        }
        Ok(())
    }
}

/// Keeps this thread to the first processor that it may use, or to the last. If a reader and a writer
/// shared one, as they would on a loaded host, the writer would run only once the reader was asleep.
fn pin(is_last: bool) {
    let (me, mut one) = (Pid::from_raw(0), CpuSet::new());
    let allowed = sched_getaffinity(me).unwrap();
    let mut cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap());
    one.set(if is_last { cpus.next_back() } else { cpus.next() }.unwrap()).unwrap();
    sched_setaffinity(me, &one).unwrap();
}

fn can_poll_or_skips() -> bool {
    membarrier::is_available() || {
        skip("it needs membarrier");
        false
    }
}

#[test]
fn a_polling_subscriber_that_falls_asleep_misses_no_event() {
    let poster = role(|endpoint| {
        pin(true);
        endpoint.accept_notices()?;
        let round_trip = || {
            endpoint.post("tick", "last")?;
            endpoint.receive(ringbus::Filter::Any).map(drop)
        };
        round_trip()?;
        let bells = Bells::find();
        // On a loaded host each round takes many time slices, and all would outlast the watchdog.
        let began = Instant::now();
        let has_time = |&round: &u32| round < 10 || began.elapsed() < Duration::from_secs(10);
        (0..300).take_while(has_time).try_for_each(|_| {
            let mut posted = 0;
            bells.heat(|| {
                posted += 1;
                // Behind a full window the events would come one by one, and never make the link busy.
                if posted % 256 == 0 { round_trip() } else { endpoint.post("tick", BODY).map(drop) }
            })?;
            // The first has the subscriber catch up, so that the second meets it on its way to sleep.
            round_trip()?;
            dither();
            round_trip()
        })
    });
    /// A subscriber that kept up could sleep after every event, and so never poll.
    fn fall_behind() {
        let began = Instant::now();
        while began.elapsed() < Duration::from_micros(40) {}
    }
    let subscriber = role(|endpoint| {
        pin(false);
        if argument() == "async" {
            return runtime().block_on(async {
                let endpoint = ringbus::tokio::connect().await?;
                let mut ticks = endpoint.subscribe("tick").await?;
                say("ready");
                loop {
                    let event = ticks.receive().await?;
                    if event.body() == b"last" {
                        endpoint.notify(event.sender().id(), "", Mode::Reliable).await?;
                    } else {
                        fall_behind();
                    }
                }
            });
        }
        endpoint.subscribe("tick")?;
        endpoint.handle_notices(|endpoint, event| {
            if event.body() == b"last" {
                endpoint.notify(event.sender().id(), "", Mode::Reliable).unwrap();
            } else {
                fall_behind();
            }
        })?;
        say("ready");
        while argument() == "polled" {
            poll_and_turn(&endpoint)?;
        }
        endpoint.run()
    });
    for front in ["blocking", "polled", "async"].into_iter().filter(|_| can_poll_or_skips()) {
        let bus = Bus::new();
        let _subscriber = bus.start_with(&subscriber, front);
        bus.spawn(&poster, "").succeeds();
    }
}

/// Offers "work", and "done", which gives the codes of the requests that "work" has run since it last did.
fn worker(endpoint: &Endpoint) -> Result<()> {
    let (note, noted) = mpsc::channel();
    endpoint.advertise("work", move |request| {
        Some(request.body().code()).filter(|&it| it != 0).map(|it| note.send(it));
        request.reply("")
    })?;
    endpoint.advertise("done", move |request| {
        request.reply(noted.try_iter().flat_map(i64::to_ne_bytes).collect::<Vec<_>>())
    })
}

#[test]
fn a_polling_server_never_runs_a_call_that_was_cancelled_as_not_started() {
    let worker = server(worker);
    let client = role(|endpoint| {
        endpoint.call("work", "")?;
        let (bells, mut recalled, mut too_late) = (Bells::find(), 0, 0);
        while recalled < 2000 || too_late < 200 {
            bells.heat(|| endpoint.send("work", BODY))?;
            let mut unstarted = HashSet::new();
            for code in 1..=200 {
                // One request in front has the cancellation come just as the server gets to the call.
                endpoint.send("work", "")?;
                let call = endpoint.begin("work", Message::new("").code(code))?;
                (0..fastrand::u32(..1 << (code % 10))).for_each(|_| std::hint::spin_loop());
                if endpoint.cancel(call)? == Outcome::NotStarted {
                    unstarted.insert(code);
                }
            }
            if bells.any_polling() {
                (recalled, too_late) =
                    (recalled + unstarted.len(), too_late + 200 - unstarted.len());
            }
            let done = endpoint.call("done", "")?;
            let mut codes = done.body().as_chunks().0.iter().map(|&it| i64::from_ne_bytes(it));
            assert_eq!(codes.find(|code| unstarted.contains(code)), None);
        }
        Ok(())
    });
    if can_poll_or_skips() {
        let bus = Bus::new();
        let _worker = bus.start(&worker);
        bus.spawn(&client, "").succeeds();
    }
}

#[test]
fn a_polling_server_that_drains_serves_every_request_that_was_not_refused() {
    let server = role(|endpoint| {
        let ((note, noted), stopper) = (mpsc::channel(), endpoint.stopper());
        endpoint.advertise("work", move |request| {
            if request.body() == b"leave" {
                stopper.stop();
            }
            note.send(()).unwrap();
            request.reply("")
        })?;
        say("ready");
        endpoint.run()?;
        say(noted.try_iter().count());
        Ok(())
    });
    let sender = role(|endpoint| {
        endpoint.call("work", "")?;
        say("ready");
        hear();
        let mut sent = 1;
        let mut send = |body: &[u8]| endpoint.send("work", body).map(|()| sent += 1);
        Bells::find().heat(|| send(BODY))?;
        send(b"leave")?;
        while send(b"").is_ok() {}
        endpoint.flush(Duration::MAX)?;
        say(sent);
        Ok(())
    });
    for _ in (0..30).filter(|_| can_poll_or_skips()) {
        let mut bus = Bus::new();
        let (mut server, mut sender) = (bus.start(&server), bus.start(&sender));
        // So that only the link can tell the sender of the drain.
        bus.stop_supervisor();
        sender.tell("go");
        assert_eq!(server.line(), sender.line());
    }
}
