//! A table of text. Every cell is escaped on its way in, so nothing that shows one has to.

use unicode_width::UnicodeWidthStr;

use super::text;

/// The blanks between two columns.
pub const GAP: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    /// Set to the left.
    Text(&'static str),
    /// Set to the right.
    Number(&'static str),
}

impl Column {
    pub fn heading(self) -> &'static str {
        let (Self::Text(heading) | Self::Number(heading)) = self;
        heading
    }

    /// Fills `cell` up to `width` places on the screen.
    pub fn pad(self, cell: &str, width: usize) -> String {
        let blanks = " ".repeat(width.saturating_sub(cell.width()));
        match self {
            Self::Text(_) => format!("{cell}{blanks}"),
            Self::Number(_) => format!("{blanks}{cell}"),
        }
    }
}

#[derive(Debug)]
pub struct Table {
    pub title: &'static str,
    pub columns: Vec<Column>,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<const N: usize>(
        title: &'static str,
        columns: [Column; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        let escape = |row: [String; N]| row.iter().map(|cell| text::escape(cell)).collect();
        Self { title, columns: columns.into(), rows: rows.into_iter().map(escape).collect() }
    }

    pub fn headings(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.heading().into()).collect()
    }

    /// The room that each column needs.
    pub fn widths(&self) -> Vec<usize> {
        let width = |(index, column): (usize, &Column)| {
            self.rows.iter().map(|row| row[index].width()).fold(column.heading().len(), usize::max)
        };
        self.columns.iter().enumerate().map(width).collect()
    }

    /// The title, the headings and the rows, with nothing cut.
    pub fn to_text(&self) -> String {
        let (widths, mut text) = (self.widths(), format!("{}\n", self.title));
        for row in [&self.headings()].into_iter().chain(&self.rows) {
            text += &format!("  {}\n", line(&self.columns, &widths, row));
        }
        text
    }
}

pub fn line(columns: &[Column], widths: &[usize], cells: &[String]) -> String {
    let cells = columns.iter().zip(widths).zip(cells);
    let cells: Vec<_> = cells.map(|((column, &width), cell)| column.pad(cell, width)).collect();
    cells.join(&" ".repeat(GAP)).trim_end().into()
}
