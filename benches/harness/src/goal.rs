//! What ringbus must reach and aims for in a case, and whether it did.

use serde::{Deserialize, Serialize};

use crate::metric::{Figures, Metric};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtMost(f64),
    Under(f64),
    AtLeast(f64),
}

impl Bound {
    fn judge(self, value: f64) -> Verdict {
        let met = match self {
            Self::AtMost(limit) => value <= limit,
            Self::Under(limit) => value < limit,
            Self::AtLeast(limit) => value >= limit,
        };
        Verdict { bound: self, met }
    }
}

/// Bounds on a figure of a case's first contender, or on its ratio to another contender's.
#[derive(Debug, Clone, Copy)]
pub struct Goal {
    pub metric: Metric,
    pub over: Option<&'static str>,
    must: Option<Bound>,
    aim: Option<Bound>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    pub bound: Bound,
    pub met: bool,
}

/// A goal, as measured.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub metric: Metric,
    /// The contender by whose figure ringbus's was divided.
    pub over: Option<String>,
    pub value: f64,
    pub must: Option<Verdict>,
    pub aim: Option<Verdict>,
}

impl Goal {
    pub fn on(metric: Metric) -> Self {
        Self { metric, over: None, must: None, aim: None }
    }

    pub fn ratio(metric: Metric, over: &'static str) -> Self {
        Self { over: Some(over), ..Self::on(metric) }
    }

    pub fn must(self, bound: Bound) -> Self {
        Self { must: Some(bound), ..self }
    }

    pub fn aim(self, bound: Bound) -> Self {
        Self { aim: Some(bound), ..self }
    }

    /// Nothing, if a contender that it needs was not measured.
    pub fn judge<'a>(
        &self,
        subject: &str,
        figures: impl Fn(&str) -> Option<&'a Figures>,
    ) -> Option<Finding> {
        let figure = |contender| figures(contender)?.get(&self.metric).copied();
        let value = figure(subject)? / self.over.map_or(Some(1.0), figure)?;
        value.is_finite().then(|| Finding {
            metric: self.metric,
            over: self.over.map(String::from),
            value,
            must: self.must.map(|bound| bound.judge(value)),
            aim: self.aim.map(|bound| bound.judge(value)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(goal: Goal, ours: f64, theirs: f64) -> Option<(bool, bool)> {
        let figures = [ours, theirs].map(|value| Figures::from([(Metric::Median, value)]));
        let find = |name: &str| Some(&figures[["us", "them"].iter().position(|n| *n == name)?]);
        let goal = goal.must(Bound::AtMost(1.5)).aim(Bound::Under(1.0));
        goal.judge("us", find).map(|found| (found.must.unwrap().met, found.aim.unwrap().met))
    }

    #[test]
    fn a_must_and_an_aim_are_judged_apart() {
        let goal = Goal::ratio(Metric::Median, "them");
        assert_eq!(judge(goal, 99.0, 100.0), Some((true, true)));
        assert_eq!(judge(goal, 100.0, 100.0), Some((true, false)));
        assert_eq!(judge(goal, 150.0, 100.0), Some((true, false)));
        assert_eq!(judge(goal, 151.0, 100.0), Some((false, false)));
    }

    #[test]
    fn a_goal_is_not_judged_without_its_rival() {
        assert_eq!(judge(Goal::ratio(Metric::Median, "absent"), 1.0, 1.0), None);
    }
}
