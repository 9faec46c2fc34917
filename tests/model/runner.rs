//! Plays each run in a process of its own, and shrinks one that fails.
//!
//! A process can have only one virtual clock, and a run that fails leaves its threads anywhere.

use std::env;
use std::fmt::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::steps::Run;
use crate::verdict::{NOTE, TRACE, VIOLATION, violated};
use crate::{generate, world};

pub const SEED: &str = "RINGBUS_MODEL_SEED";
/// The numbers of the steps to play, between commas.
const STEPS: &str = "RINGBUS_MODEL_STEPS";
/// Set for the process that plays a run: where its bus is.
const BUS: &str = "RINGBUS_MODEL_BUS";
/// Reports a failure with all its steps, which is quicker.
const NO_SHRINKING: &str = "RINGBUS_MODEL_NO_SHRINKING";
const WATCHDOG: Duration = Duration::from_secs(240);
const SHRINKING_RUNS: usize = 400;
const TRACE_LINES: usize = 60;

/// Some of the steps of a seed's run.
#[derive(Debug, Clone)]
pub struct Case {
    pub seed: u64,
    pub steps: Vec<usize>,
}

impl Case {
    pub fn whole(seed: u64) -> Self {
        Self { seed, steps: (0..generate::run(seed).steps.len()).collect() }
    }

    pub fn from_environment() -> Option<Self> {
        let mut case = Self::whole(env::var(SEED).ok()?.parse().expect("a seed is a number"));
        if let Ok(steps) = env::var(STEPS) {
            let numbers =
                steps.split_terminator(',').map(|step| step.parse().expect("a step is a number"));
            case.steps = numbers.collect();
        }
        Some(case)
    }

    fn run(&self) -> Run {
        let Run { limits, steps } = generate::run(self.seed);
        Run { limits, steps: self.steps.iter().map(|&step| steps[step].clone()).collect() }
    }

    fn step_list(&self) -> String {
        self.steps.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
    }

    /// In the process that was started to play a case, plays it and ends the process.
    pub fn play_if_asked() {
        let Some(bus) = env::var_os(BUS) else { return };
        std::panic::set_hook(Box::new(|panic| {
            violated("no panics", panic.to_string().replace('\n', " "))
        }));
        std::thread::spawn(|| {
            std::thread::sleep(WATCHDOG);
            violated("progress", "a thread is stuck outside the scheduler");
        });
        stay_on_one_processor();
        world::play(bus.as_ref(), Self::from_environment().unwrap().run());
        std::process::exit(0);
    }

    fn play(&self, traced: bool) -> Played {
        let bus = tempfile::tempdir().unwrap();
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", "the_promises_hold", "--nocapture"]).env(BUS, bus.path());
        command.env(SEED, self.seed.to_string()).env(STEPS, self.step_list());
        if traced {
            command.env(TRACE, "1")
        } else {
            command.env_remove(TRACE)
        };
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (process, output) =
            (format!("process {}", child.id()), child.wait_with_output().unwrap());
        // These two are all that differs from one time to the next.
        let text = String::from_utf8_lossy(&output.stdout)
            .replace(bus.path().to_str().unwrap(), "BUS")
            .replace(&process, "this process");
        let violation =
            text.lines().find_map(|line| line.strip_prefix(VIOLATION)).map(str::to_owned);
        let crash = || {
            format!("no crashes: {}, {}", output.status, String::from_utf8_lossy(&output.stderr))
        };
        let trace =
            text.lines().filter_map(|line| Some(line.split_once(NOTE)?.1.to_owned())).collect();
        Played {
            violation: (!output.status.success()).then(|| violation.unwrap_or_else(crash)),
            trace,
        }
    }

    pub fn trace(&self) -> Vec<String> {
        self.play(true).trace
    }

    /// The error is a report with the fewest steps that were found to fail in the same way.
    pub fn check(mut self) -> Result<(), String> {
        let Some(violation) = self.play(false).violation else { return Ok(()) };
        if env::var_os(NO_SHRINKING).is_some() {
            return Err(format!("seed {}: {VIOLATION}{violation}", self.seed));
        }
        self.shrink(&violation);
        let Played { violation: again, trace } = self.play(true);
        let Run { limits, steps } = self.run();
        let mut report = format!(
            "seed {}: {VIOLATION}{}\n\n{limits:?}\n",
            self.seed,
            again.unwrap_or(violation)
        );
        for (number, step) in self.steps.iter().zip(steps) {
            writeln!(report, "{number:4}  {:?}, then {:?}", step.action, step.then).unwrap();
        }
        let last = &trace[trace.len().saturating_sub(TRACE_LINES)..];
        let replay = format!(
            "{SEED}={} {STEPS}={} cargo test --workspace --test model",
            self.seed,
            self.step_list()
        );
        Err(format!(
            "{report}\nThe last that happened:\n{}\n\nTo replay it:\n{replay}\n",
            last.join("\n")
        ))
    }

    /// Leaves out ever shorter stretches of steps, for as long as the same check fails.
    fn shrink(&mut self, violation: &str) {
        let gist = |text: &str| {
            text.split(':').take(2).collect::<String>().replace(|c: char| !c.is_alphabetic(), "")
        };
        let (mut stretch, mut runs) = (self.steps.len().div_ceil(2), 0);
        while stretch > 0 {
            let (before, mut end) = (self.steps.len(), self.steps.len());
            while end > 0 && runs < SHRINKING_RUNS {
                let (start, mut shorter) = (end.saturating_sub(stretch), self.clone());
                shorter.steps.drain(start..end);
                if shorter.play(false).violation.is_some_and(|it| gist(&it) == gist(violation)) {
                    *self = shorter;
                }
                (end, runs) = (start, runs + 1);
            }
            stretch = if stretch == 1 && self.steps.len() < before { 1 } else { stretch / 2 };
        }
    }
}

struct Played {
    violation: Option<String>,
    trace: Vec<String>,
}

/// Only one thread runs at a time, and a change of thread is far cheaper on one processor.
fn stay_on_one_processor() {
    use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
    let mut one = CpuSet::new();
    one.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(nix::unistd::Pid::from_raw(0), &one).unwrap();
}
