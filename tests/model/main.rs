//! Random sequences of operations on every front, checked against a model of the promises.
//!
//! A seed [generates](generate) a run of [steps]. The [world] gives them to endpoints on the four
//! [fronts], whose threads a [scheduler] runs one at a time under a virtual clock. All that they see
//! goes to the [history], which checks it. The [runner] shrinks a run that fails.
//!
//! A new feature needs a step in `steps.rs`, its weight in `generate.rs`, its operation in
//! `fronts/`, and its promise in `history/`. `docs/guarantees.md` has the environment variables.

mod body;
mod fronts;
mod generate;
mod history;
mod known_faults;
mod runner;
mod scenarios;
mod scheduler;
mod steps;
mod verdict;
mod world;

use std::env;
use std::ops::Range;
use std::time::{Duration, Instant};

use self::runner::Case;

const QUICK_SEEDS: Range<u64> = 0..160;
const SECONDS: &str = "RINGBUS_MODEL_SECONDS";

#[test]
fn the_promises_hold() {
    Case::play_if_asked();
    let checked = match (env::var(SECONDS), Case::from_environment()) {
        (Ok(seconds), _) => run_for(Duration::from_secs(seconds.parse().expect("whole seconds"))),
        (_, Some(case)) if env::var_os(verdict::TRACE).is_some() => {
            println!("{}", case.trace().join("\n"));
            case.check()
        }
        (_, Some(case)) => case.check(),
        (_, None) => QUICK_SEEDS.map(Case::whole).try_for_each(Case::check),
    };
    checked.unwrap_or_else(|report| panic!("{report}"));
}

/// Plays one seed after another, from the chosen one or else a random one.
fn run_for(duration: Duration) -> Result<(), String> {
    let first =
        env::var(runner::SEED).map_or(fastrand::u64(..1 << 40), |seed| seed.parse().unwrap());
    let (began, mut next, mut steps) = (Instant::now(), first, 0);
    let mut checked = Ok(());
    while checked.is_ok() && began.elapsed() < duration {
        let case = Case::whole(next);
        (next, steps) = (next + 1, steps + case.steps.len());
        checked = case.check();
    }
    println!("played {steps} steps, of the seeds {first}..{next}, in {:.0?}", began.elapsed());
    checked
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    for case in (0..8).map(Case::whole) {
        let (first, second) = (case.trace(), case.trace());
        assert!(first.len() > case.steps.len(), "seed {} leaves no trace", case.seed);
        let difference = first.iter().zip(&second).find(|(first, second)| first != second);
        assert_eq!((difference, first.len()), (None, second.len()), "seed {}", case.seed);
    }
}
