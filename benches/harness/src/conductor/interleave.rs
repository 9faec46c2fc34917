//! Gives the contenders short rounds in turn, and measures the floor between every two.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::Effort;
use super::placement::{self, Played};
use super::team::{Setting, Team};
use crate::cases::Contender;
use crate::job::{Cores, Job, Load};
use crate::metric::Metric;
use crate::report::Group;
use crate::transport::FLOOR;

const FLOOR_ROUND: Duration = Duration::from_micros(800);
const SMOKE_ROUND: Duration = Duration::from_millis(2);
/// A first round is thrown away. In it rings grow and pages are touched.
const FIRST_ROUND: Duration = Duration::from_millis(50);

/// The figures by placement, and how many rounds were dropped.
pub fn run(
    setting: Setting<'_>,
    contenders: &[Contender],
    length: Duration,
    effort: Effort,
) -> Result<(Vec<Group>, usize)> {
    let (first, length, time) = match effort {
        Effort::For(time) => (FIRST_ROUND, length, time),
        Effort::Smoke => (SMOKE_ROUND, SMOKE_ROUND, Duration::ZERO),
    };
    let mut teams = Vec::new();
    for contender in contenders {
        let mut team = Team::start(setting, contender)?;
        team.round(first)?;
        teams.push(team);
    }
    let gauge = Contender { name: FLOOR, transport: FLOOR, job: Job::of(Load::Timed) };
    let on_one_core = contenders.iter().all(|contender| contender.job.cores == Cores::One);
    let mut gauge = (!on_one_core).then(|| Team::start(setting, &gauge)).transpose()?;
    let mut floor = || -> Result<Option<f64>> {
        let Some(gauge) = &mut gauge else { return Ok(None) };
        Ok(placement::summarise(&[&gauge.round(FLOOR_ROUND)?]).get(&Metric::Median).copied())
    };

    let (began, mut played, mut before) = (Instant::now(), Vec::new(), floor()?);
    let mut order: Vec<usize> = (0..teams.len()).collect();
    while played.is_empty() || began.elapsed() < time {
        for &contender in &order {
            let score = teams[contender].round(length)?;
            let after = floor()?;
            played.push(Played { contender, floors: before.zip(after), score });
            before = after;
        }
        // So that nobody always runs in the wake of the same rival.
        order[1..].reverse();
    }
    let names: Vec<_> = contenders.iter().map(|contender| contender.name).collect();
    Ok(placement::sort(&names, &played))
}
