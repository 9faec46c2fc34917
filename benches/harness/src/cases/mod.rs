//! Every case: its contenders, their jobs, and the goals. The first contender is the one judged.

mod events;
mod ordinary;

use std::time::Duration;

use crate::counted::Work;
use crate::goal::Bound::{AtLeast, AtMost, Under};
use crate::goal::Goal;
use crate::job::{Cores, Job, Load, Style};
use crate::metric::Metric::{self, *};
use crate::transport::{BARE_RING, FLOOR, RINGBUS, RINGBUS_TOKIO, SOCKET, SOCKET_TOKIO};

const AERON: &str = "Aeron";
const ICEORYX: &str = "iceoryx2";

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const TIMES: &[Metric] = &[Median, P99, P999];

#[derive(Debug, Clone, Copy)]
pub struct Contender {
    pub name: &'static str,
    pub transport: &'static str,
    pub job: Job,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// Interleaved rounds of this length.
    Rounds(Duration),
    Allocations,
    SystemCalls,
    Instructions(Work),
    Idle,
    LinkMemory,
    Supervisor,
}

#[derive(Debug, Clone)]
pub struct Case {
    pub name: &'static str,
    pub title: &'static str,
    pub method: Method,
    /// The figures to report. The chart draws the first.
    pub shows: &'static [Metric],
    pub contenders: Vec<Contender>,
    pub goals: Vec<Goal>,
}

impl Case {
    fn new(name: &'static str, title: &'static str, shows: &'static [Metric]) -> Self {
        let method = Method::Rounds(Duration::from_millis(10));
        Self { name, title, method, shows, contenders: Vec::new(), goals: Vec::new() }
    }

    /// A case in which messages go one way, and none may be lost.
    fn stream(name: &'static str, title: &'static str) -> Self {
        Self::new(name, title, &[Rate, Lost]).rounds_of(40).goal(Goal::on(Lost).must(AtMost(0.0)))
    }

    fn by(self, method: Method) -> Self {
        Self { method, ..self }
    }

    fn rounds_of(self, milliseconds: u64) -> Self {
        self.by(Method::Rounds(Duration::from_millis(milliseconds)))
    }

    fn between(mut self, transports: &[&'static str], job: Job) -> Self {
        let contender = |&transport| Contender { name: transport, transport, job };
        self.contenders.extend(transports.iter().map(contender));
        self
    }

    /// Adds ringbus at another job.
    fn beside(mut self, name: &'static str, job: Job) -> Self {
        self.contenders.push(Contender { name, transport: RINGBUS, job });
        self
    }

    fn goal(mut self, goal: Goal) -> Self {
        self.goals.push(goal);
        self
    }
}

pub fn all() -> Vec<Case> {
    let parts = [
        hot_calls,
        ordinary::cases,
        throughput,
        events::cases,
        sleeping_and_sharing,
        fixed_rates,
        counts,
        instructions,
        scale,
    ];
    parts.iter().flat_map(|part| part()).collect()
}

pub fn hot_call() -> Case {
    Case::new("hot-32", "Hot 32-byte call", TIMES)
        .between(&[RINGBUS, FLOOR, AERON, ICEORYX, SOCKET], Job::of(Load::Timed))
        .goal(Goal::ratio(Median, FLOOR).must(AtMost(2.5)))
        .goal(Goal::ratio(Median, AERON).must(AtMost(1.2)).aim(Under(1.0)))
        .goal(Goal::ratio(Median, ICEORYX).must(AtMost(0.25)))
        .goal(Goal::ratio(P99, AERON).must(AtMost(2.0)).aim(Under(1.0)))
}

fn hot_calls() -> Vec<Case> {
    const SMALL_CALL: &str = "ringbus, 32 bytes";
    const NO_IDLE_LINKS: &str = "ringbus, no idle links";
    let timed = Job::of(Load::Timed);
    let larger = |name, title, size, against_aeron: Goal| {
        Case::new(name, title, TIMES)
            .between(&[RINGBUS, AERON, ICEORYX, SOCKET], Job { size, ..timed })
            .goal(Goal::ratio(Median, ICEORYX).must(Under(1.0)))
            .goal(against_aeron.aim(Under(1.0)))
    };
    vec![
        hot_call(),
        larger("hot-256", "Hot 256-byte call", 256, Goal::ratio(Median, AERON).must(AtMost(1.1))),
        larger("hot-4k", "Hot 4 KiB call", 4 * KIB, Goal::ratio(Median, AERON)),
        Case::new("copied-1m", "1 MiB call, copied", &[Median, P99])
            .rounds_of(20)
            .between(&[RINGBUS, ICEORYX, SOCKET], Job { size: MIB, ..timed })
            .goal(Goal::ratio(Median, SOCKET).must(AtMost(0.2))),
        Case::new("borrowed-1m", "1 MiB call in a borrowed buffer", TIMES)
            .between(&[RINGBUS, ICEORYX], Job { size: MIB, ..Job::of(Load::Borrowed) })
            .beside(SMALL_CALL, timed)
            .goal(Goal::ratio(Median, ICEORYX).must(AtMost(1.0)))
            .goal(Goal::ratio(Median, SMALL_CALL).aim(AtMost(1.5))),
        Case::new("idle-links", "One hot caller among 1,000 idle links", TIMES)
            .between(&[RINGBUS], Job { idle_links: 1000, ..timed })
            .beside(NO_IDLE_LINKS, timed)
            .goal(Goal::ratio(Median, NO_IDLE_LINKS).must(AtMost(1.15)).aim(AtMost(1.05))),
    ]
}

fn throughput() -> Vec<Case> {
    const ONE_AT_A_TIME: &str = "ringbus, one at a time";
    let one_way = Job::of(Load::OneWay);
    let tokio = |name, title, calls, must, aim| {
        Case::new(name, title, &[Rate])
            .rounds_of(20)
            .between(&[RINGBUS_TOKIO, SOCKET_TOKIO], Job::of(Load::InFlight(calls)))
            .goal(Goal::ratio(Rate, SOCKET_TOKIO).must(AtLeast(must)).aim(AtLeast(aim)))
    };
    vec![
        Case::stream("one-way-batched", "One-way 32-byte messages, batched")
            .between(&[RINGBUS, BARE_RING, AERON], Job { batched: true, ..one_way })
            .goal(Goal::ratio(Rate, AERON).must(AtLeast(0.8)).aim(AtLeast(1.5))),
        Case::stream("one-way", "One-way 32-byte messages, sent singly")
            .between(&[RINGBUS, BARE_RING, AERON], one_way)
            .goal(Goal::ratio(Rate, AERON).must(AtLeast(0.7)).aim(AtLeast(1.5))),
        Case::new("in-flight", "32-byte calls, 64 in flight", &[Rate])
            .between(&[RINGBUS, AERON, SOCKET], Job::of(Load::InFlight(64)))
            .beside(ONE_AT_A_TIME, Job::of(Load::Counted))
            .goal(Goal::ratio(Rate, AERON).must(AtLeast(0.8)).aim(AtLeast(1.0)))
            .goal(Goal::ratio(Rate, ONE_AT_A_TIME).must(AtLeast(4.0)).aim(AtLeast(8.0))),
        tokio("tokio-1", "tokio, 1 call in flight", 1, 1.0, 10.0),
        tokio("tokio-64", "tokio, 64 calls in flight", 64, 10.0, 20.0),
    ]
}

fn sleeping_and_sharing() -> Vec<Case> {
    let counted = Job::of(Load::Counted);
    let oversubscribed =
        |callers, busy_loops| Job { callers, busy_loops, cores: Cores::Both, ..counted };
    vec![
        Case::new("asleep", "A call every millisecond, server asleep", &[Median, P99])
            .rounds_of(25)
            .between(&[RINGBUS, SOCKET], Job::of(Load::Paced(1000)))
            .goal(Goal::ratio(Median, SOCKET).must(AtMost(1.0)).aim(AtMost(0.5))),
        Case::new("one-core", "Both processes on one core", &[Rate])
            .rounds_of(20)
            .between(&[RINGBUS, SOCKET], Job { cores: Cores::One, ..counted })
            .goal(Goal::ratio(Rate, SOCKET).must(AtLeast(1.5)).aim(AtLeast(3.0))),
        Case::new("callers-64", "64 calling processes, one server", &[Rate, SlowestShare])
            .rounds_of(200)
            .between(&[RINGBUS, SOCKET], oversubscribed(64, 0))
            .goal(Goal::ratio(Rate, SOCKET).must(AtLeast(4.5)).aim(AtLeast(6.0)))
            .goal(Goal::on(SlowestShare).must(AtLeast(0.25))),
        Case::new("busy-loops", "8 callers beside two busy loops", &[Rate, SlowestShare])
            .rounds_of(200)
            .between(&[RINGBUS, SOCKET], oversubscribed(8, 2))
            .goal(Goal::ratio(Rate, SOCKET).must(AtLeast(2.0)).aim(AtLeast(5.0)))
            .goal(Goal::on(SlowestShare).must(AtLeast(0.5)).aim(AtLeast(0.8))),
        Case::new("first-call", "Connecting and making a first call", &[Median, P99])
            .rounds_of(40)
            .between(&[RINGBUS, SOCKET], Job::of(Load::FirstCalls))
            .goal(Goal::ratio(Median, SOCKET).must(AtMost(3.0)).aim(AtMost(2.0))),
    ]
}

fn fixed_rates() -> Vec<Case> {
    let case = |name, title, shows, load| {
        Case::new(name, title, shows)
            .rounds_of(50)
            .between(&[RINGBUS, AERON, ICEORYX, SOCKET], Job::of(load))
    };
    let offered =
        |name, title, rate| case(name, title, &[Median, P99, P999, Rate], Load::Offered(rate));
    let steady = Job::of(Load::Offered(12_000));
    let both_sides = &[ServerCpu, CallerCpu, Rate];
    vec![
        offered("offered-10k", "Latency at 10,000 calls a second", 10_000),
        offered("offered-100k", "Latency at 100,000 calls a second", 100_000),
        offered("offered-1m", "Latency at 1,000,000 calls a second", 1_000_000),
        case("cpu-1k", "CPU at 1,000 calls a second", both_sides, Load::Paced(1000)),
        // No sleep is as short as these gaps. The caller spins, so its CPU time says nothing.
        case(
            "cpu-100k",
            "CPU at 100,000 calls a second",
            &[ServerCpu, Rate],
            Load::Offered(100_000),
        ),
        Case::new(
            "wait-modes",
            "Each way to wait, at 12,000 calls a second",
            &[Median, P999, ServerCpu, Rate],
        )
        .rounds_of(200)
        .beside("ringbus, adaptive", steady)
        .beside("ringbus, sleep", steady.with(Style::Sleeping))
        .beside("ringbus, spin", steady.with(Style::Spinning))
        .between(&[SOCKET], steady),
    ]
}

fn counts() -> Vec<Case> {
    let none_of = |name, title, shows: &'static [Metric], bound| {
        let case = Case::new(name, title, shows)
            .between(&[RINGBUS, RINGBUS_TOKIO, SOCKET], Job::of(Load::Counted));
        shows.iter().fold(case, |case, metric| case.goal(Goal::on(*metric).must(bound)))
    };
    let allocations = &[CallerAllocations, ServerAllocations];
    let system_calls = &[CallerSystemCalls, ServerSystemCalls];
    vec![
        none_of("allocations", "Allocations in a hot call", allocations, AtMost(0.0))
            .by(Method::Allocations),
        // Not zero: the count takes in the round's start and end, and each time that either
        // process is preempted and the other stops spinning.
        none_of("system-calls", "System calls in a hot call", system_calls, Under(0.001))
            .by(Method::SystemCalls),
        none_of("idle", "An idle second, all processes", &[Cpu, ContextSwitches], AtMost(0.0))
            .by(Method::Idle),
    ]
}

/// Each has its recorded counts, for the sender and the receiver. Neither may rise by over a tenth.
fn instructions() -> Vec<Case> {
    const SIDES: &[Metric] = &[SenderInstructions, ReceiverInstructions];
    let case = |name, title, work, recorded: [f64; 2]| {
        let case = Case::new(name, title, SIDES).by(Method::Instructions(work));
        let goal = |side: usize| Goal::on(SIDES[side]).must(AtMost((1.1 * recorded[side]).floor()));
        let job = Job { cores: Cores::One, ..Job::of(Load::Counted) };
        case.between(&[RINGBUS], job).goal(goal(0)).goal(goal(1))
    };
    vec![
        case("instructions-call", "Instructions for a pipelined call", Work::Call, [914.0, 750.0]),
        case("instructions-send", "Instructions for a one-way request", Work::Send, [388.0, 495.0]),
        case("instructions-post", "Instructions for an event", Work::Post, [362.0, 571.0]),
    ]
}

fn scale() -> Vec<Case> {
    // On one core, or the cost of a wake-up would depend on where the scheduler put each side.
    let job = |load| Job { cores: Cores::One, ..Job::of(load) };
    // Ten times the load may cost ten times as much, with half as much again for noise.
    let linear = |name, title, [many, few]: [(&'static str, Load); 2]| {
        Case::new(name, title, &[SupervisorCpu, SupervisorMemory, Elapsed])
            .by(Method::Supervisor)
            .beside(many.0, job(many.1))
            .beside(few.0, job(few.1))
            .goal(Goal::ratio(SupervisorCpu, few.0).must(AtMost(15.0)))
            .goal(Goal::ratio(SupervisorMemory, few.0).must(AtMost(15.0)))
    };
    let kib = |count| (count * KIB) as f64;
    vec![
        Case::new("link-memory", "Shared memory of idle links", &[LinkMemory, EndpointMemory])
            .by(Method::LinkMemory)
            .between(&[RINGBUS], Job::of(Load::Clients(1000)))
            .goal(Goal::on(LinkMemory).must(AtMost(kib(160))).aim(AtMost(kib(16)))),
        linear(
            "clients",
            "The supervisor with many clients",
            [("1,000 clients", Load::Clients(1000)), ("100 clients", Load::Clients(100))],
        ),
        linear(
            "services",
            "The supervisor with many services",
            [("10,000 services", Load::Services(10_000)), ("1,000 services", Load::Services(1000))],
        ),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_goal_is_on_a_figure_and_a_contender_of_its_case() {
        for case in all() {
            for goal in &case.goals {
                assert!(case.shows.contains(&goal.metric), "{}: {goal:?}", case.name);
                let contends = |name| case.contenders[1..].iter().any(|other| other.name == name);
                assert!(goal.over.is_none_or(contends), "{}: {goal:?}", case.name);
            }
        }
    }
}
