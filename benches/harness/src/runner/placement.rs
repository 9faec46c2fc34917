//! Groups rounds by how far apart the two cores were, and summarises each contender's rounds.
//!
//! A hypervisor moves virtual cores about, and the floor can change fourfold with a move. Only
//! rounds that had the same floor can be compared.

use hdrhistogram::Histogram;

use super::worker_group::RoundResult;
use crate::metric::{Figures, Metric, median};
use crate::report::{Group, Placement, Summary};

/// If the floor changes by more than this factor during a round, the cores have moved.
const STEADY: f64 = 1.25;
/// A placement is reported if every contender had this many steady rounds in it.
const ENOUGH: usize = 3;

pub struct Sample {
    pub contender: usize,
    /// The floor before and after the round, in nanoseconds.
    pub floors: Option<(f64, f64)>,
    pub result: RoundResult,
}

impl Sample {
    fn floor(&self) -> Option<f64> {
        self.floors.map(|(before, after)| before.midpoint(after))
    }

    fn placement(&self) -> Option<Placement> {
        let (before, after) = self.floors?;
        let steady = before.max(after) <= STEADY * before.min(after);
        steady.then_some(match before.midpoint(after) {
            ..70.0 => Placement::Siblings,
            ..280.0 => Placement::Near,
            _ => Placement::Far,
        })
    }
}

/// The figures by placement, and how many rounds were left out of them. If no placement had
/// enough rounds, all are taken together.
pub fn sort(names: &[&str], samples: &[Sample]) -> (Vec<Group>, usize) {
    let group = |placement, rounds: Vec<&Sample>| {
        let summary = |(index, name): (usize, &&str)| {
            let own = rounds.iter().filter(|round| round.contender == index);
            let results: Vec<_> = own.map(|round| &round.result).collect();
            Summary { name: (*name).into(), rounds: results.len(), figures: summarise(&results) }
        };
        let floor = median(rounds.iter().filter_map(|round| round.floor()));
        Group::new(placement, floor, names.iter().enumerate().map(summary).collect())
    };
    let within = |placement| {
        group(placement, samples.iter().filter(|one| one.placement() == Some(placement)).collect())
    };
    let mut groups = Vec::from([Placement::Siblings, Placement::Near, Placement::Far].map(within));
    groups.retain(|group| group.contenders.iter().all(|summary| summary.rounds >= ENOUGH));
    if groups.is_empty() {
        let has_floor = samples.iter().any(|round| round.floors.is_some());
        let placement = if has_floor { Placement::Mixed } else { Placement::Any };
        groups.push(group(placement, samples.iter().collect()));
    }
    // Lost messages count in every placement, even those of a round that was dropped.
    for group in &mut groups {
        for (index, summary) in group.contenders.iter_mut().enumerate() {
            let own = samples.iter().filter(|round| round.contender == index);
            let lost = own.filter_map(|round| round.result.figures.get(&Metric::Lost));
            summary.figures.insert(Metric::Lost, lost.sum());
        }
    }
    let kept: usize = groups.iter().map(Group::rounds).sum();
    (groups, samples.len() - kept)
}

/// Percentiles over all the calls of `results`, and for any other figure the median round's.
pub fn summarise(results: &[&RoundResult]) -> Figures {
    let metrics = results.first().into_iter().flat_map(|result| result.figures.keys());
    let middle = |metric| median(results.iter().filter_map(|one| one.figures.get(metric).copied()));
    let mut figures: Figures = metrics.filter_map(|one| Some((*one, middle(one)?))).collect();

    let mut histogram = Histogram::<u64>::new(3).expect("three digits are within its range");
    for (time, count) in results.iter().flat_map(|result| &result.times) {
        histogram.record_n(*time, *count).expect("it grows to fit");
    }
    if !histogram.is_empty() {
        let quantiles = [(Metric::Median, 0.5), (Metric::P99, 0.99), (Metric::P999, 0.999)];
        figures.extend(quantiles.map(|(one, at)| (one, histogram.value_at_quantile(at) as f64)));
    }
    figures
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `count` rounds of each of two contenders, whose calls take `time` and twice that.
    fn rounds(count: usize, floors: (f64, f64), time: u64) -> impl Iterator<Item = Sample> {
        (0..2 * count).map(move |index| {
            let times = vec![(time << (index % 2), 100)];
            let result = RoundResult { times, ..RoundResult::default() };
            Sample { contender: index % 2, floors: Some(floors), result }
        })
    }

    fn medians(samples: &[Sample]) -> (Vec<(Placement, Vec<f64>)>, usize) {
        let (groups, dropped) = sort(&["a", "b"], samples);
        let medians = |group: &Group| {
            let each = group.contenders.iter().map(|one| one.figures[&Metric::Median]);
            (group.placement, each.collect())
        };
        (groups.iter().map(medians).collect(), dropped)
    }

    #[test]
    fn placements_are_kept_apart_and_rounds_in_which_the_floor_moved_are_dropped() {
        let samples: Vec<_> = rounds(3, (130.0, 140.0), 200)
            .chain(rounds(9, (130.0, 500.0), 333))
            .chain(rounds(4, (510.0, 490.0), 600))
            .chain(rounds(2, (40.0, 40.0), 70))
            .collect();
        let expected =
            vec![(Placement::Near, vec![200.0, 400.0]), (Placement::Far, vec![600.0, 1200.0])];
        assert_eq!(medians(&samples), (expected, 22));
    }

    #[test]
    fn too_few_steady_rounds_are_reported_as_mixed() {
        let samples: Vec<_> = rounds(5, (130.0, 500.0), 300).collect();
        assert_eq!(medians(&samples), (vec![(Placement::Mixed, vec![300.0, 600.0])], 0));
    }

    #[test]
    fn a_loss_in_a_dropped_round_still_counts() {
        let mut samples: Vec<_> =
            rounds(1, (130.0, 500.0), 1).chain(rounds(3, (130.0, 130.0), 1)).collect();
        samples[0].result.figures.insert(Metric::Lost, 7.0);
        assert_eq!(sort(&["a", "b"], &samples).0[0].contenders[0].figures[&Metric::Lost], 7.0);
    }
}
