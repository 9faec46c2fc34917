//! A report as an SVG chart: a panel of bars for each case, on a scale of its own from zero.

use super::{CaseReport, Report, printable};
use crate::metric::Metric;
use crate::transport::RINGBUS;

const COLUMNS: usize = 2;
const PANEL_WIDTH: usize = 460;
const MARGIN: usize = 20;
const NAME_WIDTH: usize = 145;
const LONGEST_BAR: f64 = 220.0;
/// A time this many times the next shorter one is off the scale.
const OUTLIER: f64 = 10.0;
const ROW: usize = 18;
/// The room for a panel's title above its bars, and the gap below them.
const PANEL_HEAD: usize = 40;
const PANEL_FOOT: usize = 18;

struct Panel<'a> {
    title: &'a str,
    caption: String,
    metric: Metric,
    bars: Vec<(&'a str, f64)>,
}

impl<'a> Panel<'a> {
    /// Nothing for a case that compares no times or rates.
    fn of(case: &'a CaseReport) -> Option<Self> {
        let (metric, group) = (*case.metrics.first()?, case.commonest()?);
        let better = if metric.more_is_better()? { "longer" } else { "shorter" };
        let cores =
            group.floor_ns.map(|_| format!(", cores {}", group.cores())).unwrap_or_default();
        let caption = format!("{}{cores}; {better} is better", metric.name());
        let bars = group.contenders.iter();
        let bars = bars.filter_map(|one| Some((one.name.as_str(), *one.figures.get(&metric)?)));
        Some(Self { title: &case.title, caption, metric, bars: bars.collect() })
    }

    fn height(&self) -> usize {
        PANEL_HEAD + ROW * self.bars.len() + PANEL_FOOT
    }

    /// The value of a full bar. Times that would flatten the two best are drawn broken instead.
    fn scale(&self) -> f64 {
        let mut values: Vec<f64> = self.bars.iter().map(|bar| bar.1).collect();
        values.sort_by(f64::total_cmp);
        let mut steps = values.windows(2).skip(1);
        let gap = steps.find(|pair| self.metric != Metric::Rate && pair[1] > OUTLIER * pair[0]);
        gap.map(|pair| 1.5 * pair[0]).or(values.last().copied()).unwrap_or(0.0).max(1.0)
    }

    fn draw(&self, x: usize, y: usize) -> String {
        let mut svg = text(x, y + 14, "title", self.title);
        svg += &text(x, y + 30, "note", &self.caption);
        let scale = self.scale();
        for (row, (name, value)) in self.bars.iter().enumerate() {
            let (left, top) = (x + NAME_WIDTH, y + PANEL_HEAD + row * ROW);
            let width = (LONGEST_BAR * value / scale).clamp(1.0, LONGEST_BAR).round() as usize;
            let fill = if name.starts_with(RINGBUS) { "#0b6bcb" } else { "#a3abb5" };
            svg += &text(x, top + 11, "label", name);
            svg += &format!(
                "<rect x='{left}' y='{top}' width='{width}' height='13' fill='{fill}'/>\n"
            );
            if *value > scale {
                let at = left + width - 20;
                svg += &format!("<path d='M{at} {top}l-5 13h5l5 -13z' fill='white'/>\n");
            }
            svg += &text(left + width + 6, top + 11, "label", &self.metric.show(*value));
        }
        svg
    }
}

fn text(x: usize, y: usize, class: &str, content: &str) -> String {
    let content =
        printable(content).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<text x='{x}' y='{y}' class='{class}'>{content}</text>\n")
}

pub fn chart(report: &Report) -> String {
    let panels: Vec<_> = report.cases.iter().filter_map(Panel::of).collect();
    let mut body = text(MARGIN, MARGIN + 6, "note", &report.heading());
    let mut y = 2 * MARGIN;
    for row in panels.chunks(COLUMNS) {
        for (column, panel) in row.iter().enumerate() {
            body += &panel.draw(MARGIN + column * PANEL_WIDTH, y);
        }
        y += row.iter().map(Panel::height).max().unwrap_or(0);
    }
    let width = MARGIN + COLUMNS * PANEL_WIDTH;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{y}' \
         viewBox='0 0 {width} {y}' font-family='sans-serif' font-size='12' fill='#1f2328'>\n\
         <style>.title {{ font-size: 14px; font-weight: bold }} .note {{ fill: #59636e }}</style>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}
