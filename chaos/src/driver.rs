//! The run: rounds of faults. After each the traffic is drained, and nothing may hang or
//! be missing.

use std::time::{Duration, Instant};

use crate::journal::Kind;
use crate::processes::Processes;
use crate::roles::{self, Role, SLOTS};
use crate::usage::{self, Usage};
use crate::{Options, Result};

const KILLS_PER_ROUND: u64 = 100;
const WARM_UP: Duration = Duration::from_secs(1);
/// Long enough for idle links to give back what a burst made them take.
const COOL_DOWN: Duration = Duration::from_millis(3500);
/// Long enough for what a shortage has delayed to arrive.
const RECOVERY: Duration = Duration::from_secs(5);
/// Long enough for a process that has nothing to do to stop spinning.
const FALL_ASLEEP: Duration = Duration::from_millis(2);
/// Each side's first segment, and the page that shows a server's load.
const SEGMENTS_PER_LINK: usize = 3;
const SHOWN_VIOLATIONS: usize = 20;

struct Driver {
    processes: Processes,
    random: fastrand::Rng,
    kills: u64,
    supervisor_kills: u64,
    stops: u64,
}

pub fn run(options: &Options) -> Result<()> {
    println!("seed {}", options.seed);
    let processes = Processes::new(options.clone())?;
    let random = fastrand::Rng::with_seed(options.seed);
    let mut driver = Driver { processes, random, kills: 0, supervisor_kills: 0, stops: 0 };

    let before = driver.measure_usage()?;
    let began = Instant::now();
    while driver.processes.checker.violations.is_empty()
        && (driver.kills < options.kills
            || driver.processes.checker.messages() < options.messages
            || began.elapsed().as_secs() < options.seconds)
    {
        driver.fault_round()?;
    }
    let took = began.elapsed();
    let after = driver.measure_usage()?;
    let delays = driver.time_kills(options.timed_kills)?;
    driver.report(took, delays, &before, &after)
}

impl Driver {
    fn poll_for(&mut self, time: Duration) -> Result<()> {
        let until = Instant::now() + time;
        self.processes.poll()?;
        while Instant::now() < until {
            self.processes.poll()?;
        }
        Ok(())
    }

    fn drain(&mut self) -> Result<()> {
        self.processes.next_phase(Role::sends)?;
        self.processes.next_phase(Role::receives)?;
        let until = Instant::now() + RECOVERY;
        while self.processes.checker.runs.awaits_any() && Instant::now() < until {
            self.processes.wake_all();
            self.poll_for(RECOVERY / 500)?;
        }
        self.processes.checker.at_rest();
        Ok(())
    }

    fn resume_traffic(&mut self) -> Result<()> {
        self.processes.next_phase(|_| false)
    }

    /// Runs without faults so that every link is made, and counts what the survivors hold at rest.
    fn measure_usage(&mut self) -> Result<Vec<(u32, Usage)>> {
        self.drain()?;
        self.resume_traffic()?;
        self.poll_for(WARM_UP)?;
        self.drain()?;
        self.poll_for(COOL_DOWN)?;
        let counted =
            |actor| roles::is_never_killed(actor) || roles::role(actor) == Role::Supervisor;
        let usage = (self.processes.slots.iter().filter(|process| counted(process.actor)))
            .map(|process| Ok((process.actor, Usage::of(process.pid())?)))
            .collect();
        self.resume_traffic()?;
        usage
    }

    fn fault_round(&mut self) -> Result<()> {
        for _ in 0..KILLS_PER_ROUND {
            // The prober is left running, so that it times the bus and not its own stops.
            let slot = self.random.usize(..self.processes.slots.len());
            if self.random.bool() && SLOTS[slot].role != Role::Prober {
                self.processes.suspend(slot, Duration::from_millis(self.random.u64(..30)))?;
                self.stops += 1;
            }
            let pause = Duration::from_millis(self.random.u64(..10));
            self.poll_for(pause)?;
            let victim = self.victim();
            self.processes.replace(victim)?;
            self.kills += 1;
            self.supervisor_kills += u64::from(SLOTS[victim].role == Role::Supervisor);
        }
        self.drain()?;
        self.resume_traffic()
    }

    /// Kills the holder `count` times with nothing else running. Returns how long the prober took
    /// to hear of the kills during the rounds, and of these.
    fn time_kills(&mut self, count: u64) -> Result<[Vec<Duration>; 2]> {
        self.drain()?;
        let busy = std::mem::take(&mut self.processes.delays);
        for timed in 0..count as usize {
            self.processes.await_actors(|processes| {
                Some(&processes.slots[roles::HOLDER]).filter(|holder| !holder.is_holding)
            })?;
            self.poll_for(FALL_ASLEEP)?;
            self.processes.replace(roles::HOLDER)?;
            self.processes.await_actors(|processes| {
                (processes.delays.len() <= timed).then_some(&processes.slots[roles::PROBER])
            })?;
        }
        Ok([busy, std::mem::take(&mut self.processes.delays)])
    }

    fn victim(&mut self) -> usize {
        let slots = 0..self.processes.slots.len();
        let shares = slots.flat_map(|slot| (0..SLOTS[slot].kills).map(move |_| slot));
        self.random.choice(shares.collect::<Vec<_>>()).expect("some slot has a share")
    }

    fn report(
        mut self,
        took: Duration,
        delays: [Vec<Duration>; 2],
        before: &[(u32, Usage)],
        after: &[(u32, Usage)],
    ) -> Result<()> {
        let Self { processes: Processes { checker, .. }, kills, supervisor_kills, stops, .. } =
            &mut self;
        let (reported, died_with_server) = checker.finish();
        let count = |kind| checker.count(kind);
        println!("{kills} kills ({supervisor_kills} of the supervisor), {stops} stops, {took:.1?}");
        println!("{} messages arrived whole:", checker.messages());
        for (kind, what) in [
            (Kind::Ran, "requests"),
            (Kind::Forwarded, "requests at forwarders"),
            (Kind::Replied, "replies"),
            (Kind::Piece, "pieces of streams and conversations"),
            (Kind::Received, "events, notices and requests in numbered runs"),
            (Kind::Dequeued, "messages from the durable queue"),
            (Kind::Took, "messages from queues, in transactions"),
        ] {
            println!("{:12} {what}", count(kind));
        }
        let (unstarted, unknown) = (count(Kind::NotStarted), count(Kind::Unknown));
        println!("errors and cancellations: {unstarted} not started, {unknown} outcome unknown");
        println!(
            "one-way requests: {reported} reported lost, {died_with_server} killed as they started"
        );
        let (stored, refused) = (count(Kind::Stored), count(Kind::NotStored));
        println!("enqueues: {stored} stored, {refused} not stored");
        let (committed, rolled_back) = (count(Kind::Committed), count(Kind::RolledBack));
        let untold = count(Kind::CommitAsked) + count(Kind::RemovalAsked) - committed - rolled_back;
        println!("commits: {committed} done, {rolled_back} rolled back, {untold} fed or in doubt");
        println!("retained events: {}", count(Kind::Retained));
        println!("publishers that reported a missed receiver: {}", count(Kind::Missed));
        println!("from a kill to the caller's error:");
        for (mut delays, when) in delays.into_iter().zip(["under full load", "at rest"]) {
            delays.sort();
            let Some(most) = delays.last() else { continue };
            let [median, high] =
                [50, 99].map(|rank| delays[(delays.len() * rank).div_ceil(100) - 1]);
            println!("{:12} {when}: median {median:?}, p99 {high:?}, most {most:?}", delays.len());
        }
        println!("{:33}{}", "", usage::HEADING);
        for (&(actor, before), &(_, after)) in before.iter().zip(after) {
            let role = format!("{:?}, {:?}", roles::role(actor), roles::front(actor));
            println!("{role:26}before {before}\n{:26}after  {after}", "");
            // A few depend on which links were last used, and a leak would grow with the kills.
            if after.descriptors > before.descriptors + SLOTS.len() {
                checker.violations.push(format!("descriptors leaked at {}", roles::name(actor)));
            }
            if after.segments > before.segments + SEGMENTS_PER_LINK * SLOTS.len() {
                checker.violations.push(format!("segments leaked at {}", roles::name(actor)));
            }
        }
        checker.violations.iter().take(SHOWN_VIOLATIONS).for_each(|what| println!("{what}"));
        match checker.violations.len() {
            0 => println!("no violations"),
            count => return Err(format!("{count} violations").into()),
        }
        Ok(())
    }
}
