//! The results of a run. This is the shape of the JSON, and tables and charts come from it alone.

mod chart;
mod table;

use serde::{Deserialize, Serialize};

pub use self::chart::chart;
pub use self::table::{Style, tables};
use crate::cases::Case;
use crate::goal::Finding;
use crate::metric::{Figures, Metric};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub version: String,
    /// Whether the figures mean nothing, because the build was not optimised or the run too short.
    pub trial: bool,
    pub host: Host,
    pub cases: Vec<CaseReport>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Host {
    pub processor: String,
    pub cpus_available: usize,
    pub cpus_used: Vec<usize>,
    pub kernel: String,
    /// What was taken off each timed call.
    pub clock_cost_ns: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CaseReport {
    pub name: String,
    pub title: String,
    pub metrics: Vec<Metric>,
    /// Why it was not measured.
    pub skipped: Option<String>,
    pub rounds_dropped: usize,
    pub placements: Vec<Group>,
}

/// How far apart the two cores were, judged by the floor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Placement {
    /// Threads of one core.
    Siblings,
    /// Cores that share a cache.
    Near,
    Far,
    /// No placement lasted long enough to be reported by itself.
    Mixed,
    /// The case does not depend on it.
    Any,
}

/// The rounds of one case in one placement.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Group {
    pub placement: Placement,
    pub floor_ns: Option<f64>,
    pub contenders: Vec<Summary>,
    pub goals: Vec<Finding>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub name: String,
    pub rounds: usize,
    pub figures: Figures,
}

impl Group {
    pub fn new(placement: Placement, floor_ns: Option<f64>, contenders: Vec<Summary>) -> Self {
        Self { placement, floor_ns, contenders, goals: Vec::new() }
    }

    pub fn rounds(&self) -> usize {
        self.contenders.iter().map(|summary| summary.rounds).sum()
    }

    pub fn figures(&self, contender: &str) -> Option<&Figures> {
        self.contenders.iter().find(|one| one.name == contender).map(|one| &one.figures)
    }

    fn cores(&self) -> &'static str {
        match self.placement {
            Placement::Siblings => "siblings",
            Placement::Near => "near",
            Placement::Far => "far",
            Placement::Mixed => "mixed",
            Placement::Any => "",
        }
    }
}

impl CaseReport {
    /// Keeps the figures that `case` shows, and judges its goals.
    pub fn new(case: &Case, mut placements: Vec<Group>, rounds_dropped: usize) -> Self {
        for group in &mut placements {
            for summary in &mut group.contenders {
                summary.figures.retain(|metric, _| case.shows.contains(metric));
            }
            let subject = case.contenders[0].name;
            let found = case.goals.iter().map(|one| one.judge(subject, |name| group.figures(name)));
            group.goals = found.flatten().collect();
        }
        let (name, title, metrics) = (case.name.into(), case.title.into(), case.shows.into());
        Self { name, title, metrics, skipped: None, rounds_dropped, placements }
    }

    pub fn skipped(case: &Case, why: String) -> Self {
        Self { skipped: Some(why), ..Self::new(case, Vec::new(), 0) }
    }

    /// The placement in which most rounds ran.
    pub fn commonest(&self) -> Option<&Group> {
        self.placements.iter().max_by_key(|group| group.rounds())
    }

    pub fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.placements.iter().flat_map(|group| &group.goals)
    }
}

impl Report {
    /// One sentence on what was measured where.
    fn heading(&self) -> String {
        let Host { processor, cpus_available, cpus_used, kernel, .. } = &self.host;
        let (version, used) = (&self.version, cpus_used.len());
        let caveat = if self.trial { " A trial run: its timings mean nothing." } else { "" };
        format!(
            "ringbus {version} on {used} of {cpus_available} CPUs, {processor}, Linux {kernel}.{caveat}"
        )
    }
}

/// `text` without control characters, since a report may have been read from anyone's file.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
