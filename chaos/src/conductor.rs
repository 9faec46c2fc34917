//! The run: bouts of faults, each followed by a rest in which nothing may hang or be missing.

use std::time::{Duration, Instant};

use clap::ValueEnum;

use crate::cast::{self, Role, SEATS};
use crate::census::{self, Census};
use crate::journal::Deed;
use crate::stage::Stage;
use crate::{Options, Result};

const KILLS_PER_BOUT: u64 = 100;
const WARM_UP: Duration = Duration::from_secs(1);
/// Long enough for idle links to give back what a burst made them take.
const COOL_DOWN: Duration = Duration::from_millis(3500);
/// Long enough for a process that has nothing to do to stop spinning.
const FALL_ASLEEP: Duration = Duration::from_millis(2);
/// Each side's first segment, and the page that shows a server's load.
const SEGMENTS_PER_LINK: usize = 3;
const SHOWN_VIOLATIONS: usize = 20;

struct Conductor {
    stage: Stage,
    random: fastrand::Rng,
    kills: u64,
    supervisor_kills: u64,
    stops: u64,
}

pub fn run(options: &Options) -> Result<()> {
    println!("seed {}", options.seed);
    let plant = options.plant.and_then(|plant| plant.to_possible_value());
    let plant = plant.map(|plant| format!("--plant={}", plant.get_name()));
    let stage =
        Stage::new(plant.into_iter().chain([format!("--seed={}", options.seed)]).collect())?;
    let random = fastrand::Rng::with_seed(options.seed);
    let mut conductor = Conductor { stage, random, kills: 0, supervisor_kills: 0, stops: 0 };

    let before = conductor.calm()?;
    let began = Instant::now();
    while conductor.stage.checker.violations.is_empty()
        && (conductor.kills < options.kills
            || conductor.stage.checker.messages() < options.messages
            || began.elapsed().as_secs() < options.seconds)
    {
        conductor.bout()?;
    }
    let took = began.elapsed();
    let after = conductor.calm()?;
    let delays = conductor.time_kills(options.timed_kills)?;
    conductor.report(took, delays, &before, &after)
}

impl Conductor {
    fn pass(&mut self, time: Duration) -> Result<()> {
        let until = Instant::now() + time;
        self.stage.tend()?;
        while Instant::now() < until {
            self.stage.tend()?;
        }
        Ok(())
    }

    fn rest(&mut self) -> Result<()> {
        self.stage.next_phase(Role::sends)?;
        self.stage.next_phase(Role::receives)?;
        self.stage.checker.at_rest();
        Ok(())
    }

    fn work(&mut self) -> Result<()> {
        self.stage.next_phase(|_| false)
    }

    /// Runs without faults so that every link is made, and counts what the survivors hold at rest.
    fn calm(&mut self) -> Result<Vec<(u32, Census)>> {
        self.rest()?;
        self.work()?;
        self.pass(WARM_UP)?;
        self.rest()?;
        self.pass(COOL_DOWN)?;
        let counted = |actor| cast::is_spared(actor) || cast::role(actor) == Role::Supervisor;
        let census = (self.stage.seats.iter().filter(|process| counted(process.actor)))
            .map(|process| Ok((process.actor, Census::of(process.pid())?)))
            .collect();
        self.work()?;
        census
    }

    fn bout(&mut self) -> Result<()> {
        for _ in 0..KILLS_PER_BOUT {
            // The prober is left running, so that it times the bus and not its own stops.
            let seat = self.random.usize(..SEATS.len());
            if self.random.bool() && SEATS[seat].0 != Role::Prober {
                self.stage.stop(seat, Duration::from_millis(self.random.u64(..30)))?;
                self.stops += 1;
            }
            let pause = Duration::from_millis(self.random.u64(..10));
            self.pass(pause)?;
            let victim = self.victim();
            self.stage.replace(victim)?;
            self.kills += 1;
            self.supervisor_kills += u64::from(SEATS[victim].0 == Role::Supervisor);
        }
        self.rest()?;
        self.work()
    }

    /// Kills the holder `count` times with nothing else running. Returns how long the prober took to
    /// hear of the kills during the bouts, and of these.
    fn time_kills(&mut self, count: u64) -> Result<[Vec<Duration>; 2]> {
        self.rest()?;
        let busy = std::mem::take(&mut self.stage.delays);
        for timed in 0..count as usize {
            self.stage.await_actors(|stage| {
                Some(&stage.seats[cast::HOLDER]).filter(|holder| !holder.is_holding)
            })?;
            self.pass(FALL_ASLEEP)?;
            self.stage.replace(cast::HOLDER)?;
            self.stage.await_actors(|stage| {
                (stage.delays.len() <= timed).then_some(&stage.seats[cast::PROBER])
            })?;
        }
        Ok([busy, std::mem::take(&mut self.stage.delays)])
    }

    fn victim(&mut self) -> usize {
        let shares = (0..).zip(SEATS).flat_map(|(seat, (_, share))| (0..share).map(move |_| seat));
        self.random.choice(shares.collect::<Vec<_>>()).expect("some seat has a share")
    }

    fn report(
        mut self,
        took: Duration,
        delays: [Vec<Duration>; 2],
        before: &[(u32, Census)],
        after: &[(u32, Census)],
    ) -> Result<()> {
        let Self { stage: Stage { checker, .. }, kills, supervisor_kills, stops, .. } = &mut self;
        let (reported, swallowed) = checker.finish();
        let count = |deed| checker.count(deed);
        println!("{kills} kills ({supervisor_kills} of the supervisor), {stops} stops, {took:.1?}");
        println!("{} messages arrived whole:", checker.messages());
        for (deed, what) in [
            (Deed::Ran, "requests"),
            (Deed::Forwarded, "requests at forwarders"),
            (Deed::Replied, "replies"),
            (Deed::Piece, "pieces of streams and conversations"),
            (Deed::Heard, "events, notices and requests in numbered runs"),
        ] {
            println!("{:12} {what}", count(deed));
        }
        let (unstarted, unknown) = (count(Deed::NotStarted), count(Deed::Unknown));
        println!("errors and cancellations: {unstarted} not started, {unknown} outcome unknown");
        println!("one-way requests: {reported} reported lost, {swallowed} killed as they started");
        println!("from a kill to the caller's error:");
        for (mut delays, when) in delays.into_iter().zip(["under full load", "at rest"]) {
            delays.sort();
            let Some(most) = delays.last() else { continue };
            let [median, high] =
                [50, 99].map(|rank| delays[(delays.len() * rank).div_ceil(100) - 1]);
            println!("{:12} {when}: median {median:?}, p99 {high:?}, most {most:?}", delays.len());
        }
        println!("{:23}{}", "", census::HEADING);
        for (&(actor, before), &(_, after)) in before.iter().zip(after) {
            let role = format!("{:?}", cast::role(actor));
            println!("{role:16}before {before}\n{:16}after  {after}", "");
            // A few depend on which links were last used, and a leak would grow with the kills.
            if after.descriptors > before.descriptors + SEATS.len() {
                checker.violations.push(format!("descriptors leaked at {}", cast::name(actor)));
            }
            if after.segments > before.segments + SEGMENTS_PER_LINK * SEATS.len() {
                checker.violations.push(format!("segments leaked at {}", cast::name(actor)));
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
