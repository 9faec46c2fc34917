//! A report as tables, for a terminal or as Markdown.

use super::{CaseReport, Group, Report, Summary, printable};
use crate::goal::{Bound, Finding, Verdict};
use crate::metric::{Metric, number};
use crate::transport::{FLOOR, RINGBUS};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Plain,
    Markdown,
}

type Row = Vec<String>;

/// The figures of each case, then where a peer wins, then the goals.
pub fn tables(report: &Report, style: Style) -> String {
    let title = |text: &str| match style {
        Style::Plain => printable(text),
        Style::Markdown => format!("### {}\n", printable(text)),
    };
    let mut blocks = vec![printable(&report.heading()) + "\n"];
    for case in &report.cases {
        let body = match &case.skipped {
            Some(why) => format!("Not measured: {}.\n", printable(why)),
            None => lay_out(&figures(case), style),
        };
        blocks.push(format!("{}\n{body}", title(&format!("{} ({})", case.title, case.name))));
    }
    for (name, rows) in [("Where a peer wins", defeats(report)), ("Goals", goals(report))] {
        if rows.len() > 1 {
            blocks.push(format!("{}\n{}", title(name), lay_out(&rows, style)));
        }
    }
    if report.cases.iter().any(|case| case.findings().next().is_some()) {
        blocks.push(goals_summary(report));
    }
    blocks.join("\n")
}

fn figures(case: &CaseReport) -> Vec<Row> {
    let placed = case.placements.iter().any(|group| group.floor_ns.is_some());
    let mut head = vec![String::new()];
    head.extend(case.metrics.iter().map(|metric| metric.name().into()));
    if placed {
        head.extend(["cores (floor)".into(), format!("rounds ({} dropped)", case.rounds_dropped)]);
    }
    let mut rows = vec![head];
    for group in &case.placements {
        for summary in &group.contenders {
            let show = |metric: &Metric| summary.figures.get(metric).map(|one| metric.show(*one));
            let mut row = vec![summary.name.clone()];
            row.extend(case.metrics.iter().map(|metric| show(metric).unwrap_or_default()));
            if let Some(floor) = group.floor_ns {
                row.push(format!("{} ({})", group.cores(), Metric::Median.show(floor)));
                row.push(summary.rounds.to_string());
            }
            rows.push(row);
        }
    }
    rows
}

/// Each peer that did better than ringbus on the first figure of a case.
fn defeats(report: &Report) -> Vec<Row> {
    let head = ["case", "cores", "figure", "peer", "theirs", "ours"];
    let mut rows = vec![head.map(String::from).into()];
    for case in &report.cases {
        for group in &case.placements {
            rows.extend(group.contenders.iter().filter_map(|peer| defeat(case, group, peer)));
        }
    }
    rows
}

fn defeat(case: &CaseReport, group: &Group, peer: &Summary) -> Option<Row> {
    let (metric, subject) = (case.metrics.first()?, group.contenders.first()?);
    let (ours, theirs) = (*subject.figures.get(metric)?, *peer.figures.get(metric)?);
    let wins = if metric.more_is_better()? { theirs > ours } else { theirs < ours };
    let is_ours = |summary: &Summary| summary.name.starts_with(RINGBUS);
    (wins && is_ours(subject) && !is_ours(peer) && peer.name != FLOOR).then(|| {
        let names = [&case.name, group.cores(), metric.name(), &peer.name].map(String::from);
        names.into_iter().chain([theirs, ours].map(|value| metric.show(value))).collect()
    })
}

fn goals(report: &Report) -> Vec<Row> {
    let head = ["case", "cores", "figure", "measured", "must", "aim"];
    let mut rows = vec![head.map(String::from).into()];
    for case in &report.cases {
        for group in &case.placements {
            rows.extend(group.goals.iter().map(|finding| goal(case, group, finding)));
        }
    }
    rows
}

fn goal(case: &CaseReport, group: &Group, finding: &Finding) -> Row {
    let Finding { metric, over, value, must, aim } = finding;
    let show = |value| if over.is_some() { number(value) } else { metric.show(value) };
    let judged = |verdict: &Option<Verdict>| {
        let Some(Verdict { bound, met }) = *verdict else { return String::new() };
        let (sign, limit) = match bound {
            Bound::AtMost(limit) => ('≤', limit),
            Bound::Under(limit) => ('<', limit),
            Bound::AtLeast(limit) => ('≥', limit),
        };
        format!("{sign} {} {}", show(limit), if met { "met" } else { "MISSED" })
    };
    let figure = match over {
        Some(other) => format!("{} ÷ {other}", metric.name()),
        None => metric.name().into(),
    };
    vec![case.name.clone(), group.cores().into(), figure, show(*value), judged(must), judged(aim)]
}

fn goals_summary(report: &Report) -> String {
    let count = |pick: fn(&Finding) -> Option<Verdict>| {
        let all: Vec<_> =
            report.cases.iter().flat_map(CaseReport::findings).flat_map(pick).collect();
        format!("{} of {}", all.iter().filter(|verdict| verdict.met).count(), all.len())
    };
    format!("Musts met: {}. Aims met: {}.\n", count(|goal| goal.must), count(|goal| goal.aim))
}

/// The first row is the head.
fn lay_out(rows: &[Row], style: Style) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let line = |row: &Row| {
        let cells = row.iter().map(|cell| printable(cell)).enumerate();
        match style {
            Style::Plain => {
                let pad = |(column, cell)| format!("  {cell:0$}", width(column));
                cells.map(pad).collect::<String>().trim_end().to_owned() + "\n"
            }
            Style::Markdown => {
                let fence = |(_, cell): (_, String)| format!("| {} ", cell.replace('|', "\\|"));
                cells.map(fence).collect::<String>() + "|\n"
            }
        }
    };
    let mut lines: Vec<_> = rows.iter().map(line).collect();
    if style == Style::Markdown {
        lines.insert(1, "|---".repeat(rows[0].len()) + "|\n");
    }
    lines.concat()
}
