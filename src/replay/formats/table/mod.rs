//! Reads CSV, TSV and similar tables, with the key in the column that `--key` gives.
//!
//! [`layout`] finds the separator, [`rows`] splits lines into cells, and [`header`] tells headers from data. Files are
//! often concatenated, so every row is checked for being a header, and a new header may reorder the columns.

mod header;
mod layout;
mod rows;

use std::io;

pub use header::ListHeader;
use header::Profile;
pub use layout::Layout;
pub use rows::SPACE;
use rows::{Row, RowParser};

use super::methods::{find_method_column, suggest_methods};
use super::selection::{Selection, describe, find_column, is_column_name, list_columns};
use crate::input::Lines;
use crate::trace::{Recorder, SkipReason, parse_size};

/// The first cell of a row that a spreadsheet adds to sum up the others.
const TOTAL_LABELS: [&[u8]; 6] = [b"Total", b"TOTAL", b"Totals", b"Subtotal", b"Grand Total", b"Grand total"];

/// The columns of the table, from one header to the next.
struct Columns<'s> {
    selection: &'s Selection,
    /// The value of `--key`.
    wanted_key: &'s str,
    separator: u8,
    /// The header, or else the first row.
    names: Vec<String>,
    has_header: bool,
    profile: Profile,
    /// The index of the column of keys.
    key: usize,
    /// The index of the column of sizes, with `--size`.
    size: Option<usize>,
    /// The index of the column of methods, with `--methods`.
    method: Option<usize>,
}

impl<'s> Columns<'s> {
    fn new(
        layout: &Layout,
        wanted_key: &'s str,
        selection: &'s Selection,
        recorder: &Recorder,
    ) -> io::Result<Self> {
        let names = &layout.first_row;
        let mut columns = Self {
            selection,
            wanted_key,
            separator: layout.separator,
            names: names.clone(),
            has_header: layout.has_header,
            profile: layout.profile.clone(),
            key: find_column(names, wanted_key)?,
            size: selection.size.as_ref().map(|size| find_column(names, size)).transpose()?,
            method: None,
        };
        let samples: Vec<_> =
            names.iter().map(String::as_str).zip(layout.columns.iter().map(Vec::as_slice)).collect();
        let method = find_method_column(&samples, selection.methods.as_ref());
        if selection.methods.is_some() {
            columns.method = Some(method.ok_or_else(|| no_method_column(names))?);
        } else if let Some(index) = method.filter(|&index| index != columns.key)
            && let Some(advice) = suggest_methods(&columns.label(index), &layout.columns[index])
        {
            recorder.note(&advice);
        }
        Ok(columns)
    }

    /// Switches to a new header. Columns that were chosen by name are looked up again.
    fn apply_header(&mut self, mut names: Vec<String>) -> io::Result<()> {
        layout::drop_comment_cell(&mut names, self.names.len());
        self.key = find_column(&names, self.wanted_key)?;
        self.size = self.selection.size.as_ref().map(|size| find_column(&names, size)).transpose()?;
        let former_index = |name: &String| self.names.iter().position(|former| is_column_name(former, name));
        let former_indexes: Vec<_> = names.iter().map(former_index).collect();
        // If no name is familiar, the columns are assumed to have kept their positions.
        if former_indexes.iter().any(Option::is_some) {
            self.profile.reorder(&former_indexes);
            if let Some(former) = self.method {
                let unsampled: Vec<_> = names.iter().map(|name| (name.as_str(), &[][..])).collect();
                let moved = former_indexes.iter().position(|&index| index == Some(former));
                let index = moved.or_else(|| find_method_column(&unsampled, None));
                self.method = Some(index.ok_or_else(|| no_method_column(&names))?);
            }
        } else if self.method.is_some_and(|index| index >= names.len()) {
            return Err(no_method_column(&names));
        }
        self.names = names;
        self.has_header = true;
        Ok(())
    }

    /// Returns how messages refer to a column.
    fn label(&self, index: usize) -> String {
        let name = if self.has_header { format!(" {:?}", self.names[index]) } else { String::new() };
        format!("column {}{name}", index + 1)
    }

    fn description(&self) -> String {
        let format = format!("a table whose separator is {:?}", char::from(self.separator));
        let size = self.size.map(|index| self.label(index));
        let method = self.method.map(|index| format!("; the method is {}", self.label(index)));
        describe(&format, &self.label(self.key), size.as_deref()) + &method.unwrap_or_default()
    }

    /// Returns whether a row has every cell and a valid size, so that it was probably not cut off.
    fn is_complete(&self, row: &Row) -> bool {
        row.width() >= self.names.len() && self.size.is_none_or(|size| parse_size(row.cell(size)).is_some())
    }

    /// Returns whether a row has the name of the key's column and most other names of the current header.
    fn repeats_header(&self, row: &Row) -> bool {
        let key_name = self.names[self.key].as_bytes();
        if !self.has_header || !row.cells().any(|cell| cell.eq_ignore_ascii_case(key_name)) {
            return false;
        }
        let cells = row.to_strings();
        let repeated =
            self.names.iter().filter(|name| cells.iter().any(|cell| is_column_name(cell, name))).count();
        2 * repeated > self.names.len().min(cells.len())
    }

    /// Returns whether a row is a title or a comment: a lone first cell that does not look like data.
    fn is_title(&self, row: &Row) -> bool {
        self.names.len() > 1
            && row.cells().skip(1).all(<[u8]>::is_empty)
            && self.profile.is_title(0, row.cell(0))
    }

    fn add(&self, row: &Row, recorder: &mut Recorder) -> io::Result<()> {
        if let (Some(methods), Some(index)) = (&self.selection.methods, self.method)
            && !methods.includes(row.cell(index))
        {
            recorder.skip(row.line_number, SkipReason::NotARead);
            return Ok(());
        }
        recorder.add_unparsed(row.line_number, row.cell(self.key), self.size.map(|size| row.cell(size)))
    }
}

fn no_method_column(names: &[String]) -> io::Error {
    let columns = list_columns(names);
    io::Error::other(format!(
        "--methods has no effect, because no column holds methods; the columns are {columns}"
    ))
}

/// Reads a table. `key` is the value of `--key`.
pub fn read(lines: Lines, key: &str, selection: &Selection, recorder: &mut Recorder) -> io::Result<()> {
    let Some(layout) = Layout::for_key(&lines.sample(), key) else {
        return Err(io::Error::other(
            "it has no columns that could be read; give --lines if each line is a key",
        ));
    };
    let mut columns = Columns::new(&layout, key, selection, recorder)?;
    recorder.describe(&columns.description());
    let mut parser = RowParser::new(layout.separator, Some(columns.names.len()));
    // In a first column of words, a `Total` that occurs more than once is data, and not a row of totals.
    let label_count = layout.columns[0].iter().filter(|cell| TOTAL_LABELS.contains(&cell.as_bytes())).count();
    let may_have_totals = label_count <= 1 || layout.profile.is_typed(0);
    let mut ends_inside_quotes = false;
    lines.for_each(recorder, |line, recorder| {
        if line.number < layout.first_line {
            recorder.skip(line.number, SkipReason::Header);
            return Ok(());
        }
        let Some(row) = parser.feed(line)? else {
            ends_inside_quotes = line.may_be_cut_off() && parser.has_quote_opened_by(line.number);
            if ends_inside_quotes {
                recorder.skip(line.number, SkipReason::CutOff);
            } else if parser.follows_open_quote() {
                recorder.skip(line.number, SkipReason::AfterOpenQuote);
            }
            return Ok(());
        };
        if row.line_number == layout.first_line {
            if !layout.has_header {
                return columns.add(&row, recorder);
            }
            recorder.skip(row.line_number, SkipReason::Header);
        } else if line.may_be_cut_off() && !columns.is_complete(&row) {
            recorder.skip(row.line_number, SkipReason::CutOff);
        } else if may_have_totals && TOTAL_LABELS.contains(&row.cell(0)) {
            recorder.skip(row.line_number, SkipReason::Total);
        } else if columns.is_title(&row) {
            recorder.skip(row.line_number, SkipReason::Header);
        } else if columns.repeats_header(&row) || columns.profile.is_header(&row) {
            recorder.skip(row.line_number, SkipReason::Header);
            columns
                .apply_header(row.to_strings())
                .map_err(|cause| io::Error::other(format!("from line {} on {cause}", line.number)))?;
            recorder.describe(&columns.description());
            parser.width = Some(columns.names.len());
        } else {
            columns.add(&row, recorder)?;
        }
        Ok(())
    })?;
    if ends_inside_quotes { Ok(()) } else { parser.finish() }
}
