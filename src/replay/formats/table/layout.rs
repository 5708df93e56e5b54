//! Works out a table's separator, and where its titles end and its rows begin.
//!
//! The sample is parsed once with each possible separator. The best is the one that reveals a header, or else the one
//! that gives the most rows the same number of cells.

use super::header::{Profile, Verdict};
use super::rows::{RowParser, SPACE, TAB};
use crate::formats::selection::{is_column_name, strip_comment_mark};
use crate::input::Line;

/// The usual separators. Of equally good ones the last wins, because a comma may also be a decimal mark. A space is
/// tried only if none of these works, because keys often contain spaces.
const SEPARATORS: [u8; 4] = [b',', b'|', b';', TAB];
/// The share of rows, in percent, that must have the same number of cells for a file to look like a table. It leaves
/// room for titles and damaged rows.
const MIN_REGULARITY_PERCENT: usize = 80;
/// How many columns are searched for a time, from the left. Logs put it near the start.
const MAX_TIME_COLUMNS: usize = 8;

/// The structure of a table, as far as its sample shows it.
pub struct Layout {
    pub separator: u8,
    /// The share of rows that have the usual number of cells, in percent.
    regularity_percent: usize,
    /// The number of the line where `first_row` starts. Only titles come before it.
    pub first_line: u64,
    /// The header, or else the first row of data.
    pub first_row: Vec<String>,
    /// The values below `first_row`, by column. All columns have the same length.
    pub columns: Vec<Vec<String>>,
    pub profile: Profile,
    pub has_header: bool,
    /// Whether the header has names above numbers or paths, so that the lines can hardly be keys.
    pub has_clear_header: bool,
    /// Whether a column only ever increases, as a time does and no part of a key would.
    pub has_time_column: bool,
}

/// Removes the first cell of a header if it is only a comment mark, as in `# time key` with spaces as separators.
pub fn drop_comment_cell(header: &mut Vec<String>, data_width: usize) {
    if header.len() == data_width + 1 && !header[0].is_empty() && strip_comment_mark(&header[0]).is_empty() {
        header.remove(0);
    }
}

impl Layout {
    /// Returns the layout if nearly every line of the sample has the same columns.
    pub fn detect(sample: &[Line]) -> Option<Self> {
        let regular = |separators| {
            Self::best(sample, separators, None)
                .filter(|layout| layout.regularity_percent >= MIN_REGULARITY_PERCENT)
        };
        regular(&SEPARATORS).or_else(|| regular(&[SPACE]))
    }

    /// Returns the best layout for a file that the user says is a table. If `key` is a name, a layout whose header
    /// has that name is preferred.
    pub fn for_key(sample: &[Line], key: &str) -> Option<Self> {
        let find = |name| {
            Self::best(sample, &SEPARATORS, name)
                .or_else(|| Self::best(sample, &[SPACE], name))
                .or_else(|| Self::with_separator(sample, SEPARATORS[0], name))
        };
        let name = Some(key).filter(|key| key.parse::<usize>().is_err());
        name.and_then(|name| find(Some(name))).or_else(|| find(None))
    }

    /// Returns the best layout with at least two columns.
    fn best(sample: &[Line], separators: &[u8], name: Option<&str>) -> Option<Self> {
        let present =
            separators.iter().filter(|separator| sample.iter().any(|line| line.text.contains(separator)));
        let layouts = present.filter_map(|&separator| Self::with_separator(sample, separator, name));
        layouts
            .filter(|layout| layout.first_row.len() > 1)
            .max_by_key(|layout| (layout.has_clear_header, layout.regularity_percent))
    }

    /// Returns the layout that one separator gives. If `name` is given, the header must have it.
    fn with_separator(sample: &[Line], separator: u8, name: Option<&str>) -> Option<Self> {
        let mut parser = RowParser::new(separator, None);
        let mut line_numbers = Vec::new();
        let mut rows = Vec::new();
        for &line in sample {
            let Ok(row) = parser.feed(line) else { break };
            if let Some(row) = row {
                line_numbers.push(row.line_number);
                rows.push(row.to_strings());
            }
        }
        let mut widths: Vec<usize> = rows.iter().map(Vec::len).collect();
        widths.sort_unstable();
        let commonest = widths.chunk_by(usize::eq).max_by_key(|run| run.len())?;
        let usual_width = commonest[0];
        for row in &mut rows {
            drop_comment_cell(row, usual_width);
        }

        let filled_cells = |row: &[String]| row.iter().filter(|cell| !cell.is_empty()).count();
        let is_title = |row: &[String]| row.len() < usual_width || (filled_cells(row) < 2 && usual_width > 1);
        let could_be_first = |row: &[String]| match name {
            Some(name) => row.iter().any(|cell| is_column_name(cell, name)),
            None => row.len() == usual_width,
        };
        let first = rows
            .iter()
            .position(|row| !is_title(row) && could_be_first(row))
            .or_else(|| rows.iter().position(|row| could_be_first(row)))?;
        let first_row = rows[first].clone();

        // Rows that are much shorter than the first are left out, so that padding them takes little memory.
        let full_rows: Vec<_> =
            rows[first + 1..].iter().filter(|row| 2 * row.len() > first_row.len()).collect();
        let values_of = |column: usize| {
            full_rows.iter().map(|row| row.get(column).cloned().unwrap_or_default()).collect()
        };
        let columns: Vec<Vec<String>> = (0..first_row.len()).map(values_of).collect();
        let profile = Profile::new(&columns);
        let verdict = profile.judge_first_row(&first_row, &columns);
        Some(Self {
            separator,
            regularity_percent: (100 * commonest.len() / (rows.len() - first)).min(100),
            first_line: line_numbers[first],
            has_header: name.is_some() || verdict != Verdict::Data,
            has_clear_header: verdict == Verdict::ClearHeader,
            has_time_column: columns.iter().take(MAX_TIME_COLUMNS).any(|values| is_increasing(values)),
            first_row,
            columns,
            profile,
        })
    }
}

/// Returns whether the values are numbers that never decrease, and that increase at least twice.
fn is_increasing(values: &[String]) -> bool {
    let numbers: Option<Vec<f64>> = values.iter().map(|value| value.parse().ok()).collect();
    numbers.is_some_and(|numbers| numbers.is_sorted() && numbers.chunk_by(f64::eq).count() > 2)
}
