//! Sorts rounds by where the two cores lay while they ran, and sums each contender's up.
//!
//! A hypervisor moves virtual cores about, and the floor can change fourfold with a move. Only
//! rounds that had the same floor can be compared.

use hdrhistogram::Histogram;

use super::team::Score;
use crate::metric::{Figures, Metric, median};
use crate::report::{Group, Placement, Standing};

/// A floor that changes by more than this factor during a round has moved.
const STEADY: f64 = 1.25;
/// A placement is reported if every contender had this many steady rounds in it.
const ENOUGH: usize = 3;

pub struct Played {
    pub contender: usize,
    /// The floor before and after the round, in nanoseconds.
    pub floors: Option<(f64, f64)>,
    pub score: Score,
}

impl Played {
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
pub fn sort(names: &[&str], played: &[Played]) -> (Vec<Group>, usize) {
    let group = |placement, rounds: Vec<&Played>| {
        let standing = |(index, name): (usize, &&str)| {
            let own = rounds.iter().filter(|round| round.contender == index);
            let scores: Vec<_> = own.map(|round| &round.score).collect();
            Standing { name: (*name).into(), rounds: scores.len(), figures: summarise(&scores) }
        };
        let floor = median(rounds.iter().filter_map(|round| round.floor()));
        Group::new(placement, floor, names.iter().enumerate().map(standing).collect())
    };
    let within = |placement| {
        group(placement, played.iter().filter(|one| one.placement() == Some(placement)).collect())
    };
    let mut groups = Vec::from([Placement::Siblings, Placement::Near, Placement::Far].map(within));
    groups.retain(|group| group.contenders.iter().all(|standing| standing.rounds >= ENOUGH));
    if groups.is_empty() {
        let gauged = played.iter().any(|round| round.floors.is_some());
        let placement = if gauged { Placement::Mixed } else { Placement::Any };
        groups.push(group(placement, played.iter().collect()));
    }
    // A loss is a loss wherever the cores lay, even in a round that was dropped.
    for group in &mut groups {
        for (index, standing) in group.contenders.iter_mut().enumerate() {
            let own = played.iter().filter(|round| round.contender == index);
            let lost = own.filter_map(|round| round.score.figures.get(&Metric::Lost));
            standing.figures.insert(Metric::Lost, lost.sum());
        }
    }
    let kept: usize = groups.iter().map(Group::rounds).sum();
    (groups, played.len() - kept)
}

/// Percentiles over all the calls of `scores`, and for any other figure the median round's.
pub fn summarise(scores: &[&Score]) -> Figures {
    let metrics = scores.first().into_iter().flat_map(|score| score.figures.keys());
    let middle = |metric| median(scores.iter().filter_map(|one| one.figures.get(metric).copied()));
    let mut figures: Figures = metrics.filter_map(|one| Some((*one, middle(one)?))).collect();

    let mut histogram = Histogram::<u64>::new(3).expect("three digits are within its range");
    for (time, count) in scores.iter().flat_map(|score| &score.times) {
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
    fn rounds(count: usize, floors: (f64, f64), time: u64) -> impl Iterator<Item = Played> {
        (0..2 * count).map(move |index| {
            let times = vec![(time << (index % 2), 100)];
            let score = Score { times, ..Score::default() };
            Played { contender: index % 2, floors: Some(floors), score }
        })
    }

    fn medians(played: &[Played]) -> (Vec<(Placement, Vec<f64>)>, usize) {
        let (groups, dropped) = sort(&["a", "b"], played);
        let medians = |group: &Group| {
            let each = group.contenders.iter().map(|one| one.figures[&Metric::Median]);
            (group.placement, each.collect())
        };
        (groups.iter().map(medians).collect(), dropped)
    }

    #[test]
    fn placements_are_kept_apart_and_rounds_in_which_the_floor_moved_are_dropped() {
        let played: Vec<_> = rounds(3, (130.0, 140.0), 200)
            .chain(rounds(9, (130.0, 500.0), 333))
            .chain(rounds(4, (510.0, 490.0), 600))
            .chain(rounds(2, (40.0, 40.0), 70))
            .collect();
        let expected =
            vec![(Placement::Near, vec![200.0, 400.0]), (Placement::Far, vec![600.0, 1200.0])];
        assert_eq!(medians(&played), (expected, 22));
    }

    #[test]
    fn too_few_steady_rounds_are_reported_as_mixed() {
        let played: Vec<_> = rounds(5, (130.0, 500.0), 300).collect();
        assert_eq!(medians(&played), (vec![(Placement::Mixed, vec![300.0, 600.0])], 0));
    }

    #[test]
    fn a_loss_in_a_dropped_round_still_counts() {
        let mut played: Vec<_> =
            rounds(1, (130.0, 500.0), 1).chain(rounds(3, (130.0, 130.0), 1)).collect();
        played[0].score.figures.insert(Metric::Lost, 7.0);
        assert_eq!(sort(&["a", "b"], &played).0[0].contenders[0].figures[&Metric::Lost], 7.0);
    }
}
