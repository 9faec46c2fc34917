//! A report as tables, for a terminal or as Markdown.

use super::{CaseReport, Group, Report, printable};
use crate::goal::{Bound, Finding, Verdict};
use crate::metric::{Metric, number};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Plain,
    Markdown,
}

type Row = Vec<String>;

/// The figures of each case, and then all the goals.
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
    let goals = goals(report);
    if goals.len() > 1 {
        blocks.push(format!("{}\n{}", title("Goals"), lay_out(&goals, style)));
        blocks.push(score(report));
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
        for standing in &group.contenders {
            let show = |metric: &Metric| standing.figures.get(metric).map(|one| metric.show(*one));
            let mut row = vec![standing.name.clone()];
            row.extend(case.metrics.iter().map(|metric| show(metric).unwrap_or_default()));
            if let Some(floor) = group.floor_ns {
                row.push(format!("{} ({})", group.cores(), Metric::Median.show(floor)));
                row.push(standing.rounds.to_string());
            }
            rows.push(row);
        }
    }
    rows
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

fn score(report: &Report) -> String {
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
