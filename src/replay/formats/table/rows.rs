//! Splits the lines of a table into rows and cells.
//!
//! A line without quotes is simply split at its separators. Any other goes through `csv-core`, because a quoted cell
//! may hold separators and line breaks. Two rules are added to those of CSV:
//!
//! - TSV is usually written with no quoting at all. So there, a line with the right number of tabs is a row,
//!   whatever quotes it has.
//! - A quote that is never closed would swallow the rest of the file. So a row that spans lines is an error as soon
//!   as it has the wrong number of cells or grows too long.

use std::io;
use std::ops::Range;

use csv_core::{ReadFieldResult, ReaderBuilder, Terminator};
use memchr::{memchr, memchr_iter};

use crate::formats::log_format::words::unquote;
use crate::input::{Line, MAX_LINE_BYTES, trim};

pub const TAB: u8 = b'\t';
/// As a separator, this stands for any number of spaces.
pub const SPACE: u8 = b' ';

/// One row of a table.
pub struct Row<'a> {
    /// The number of the row's first line.
    pub line_number: u64,
    text: &'a [u8],
    /// The position of each cell in `text`.
    cells: &'a [Range<usize>],
    /// Whether the cells still have their quotes, as in a line of TSV that is not valid CSV.
    has_quotes: bool,
}

impl<'a> Row<'a> {
    /// Returns the number of cells.
    pub fn width(&self) -> usize {
        self.cells.len()
    }

    /// Returns a cell without the spaces around it. It is empty if the row is too short.
    pub fn cell(&self, column: usize) -> &'a [u8] {
        let cell = self.cells.get(column).map_or(&[][..], |range| trim(&self.text[range.clone()]));
        if self.has_quotes { trim(unquote(cell)) } else { cell }
    }

    pub fn cells(&self) -> impl Iterator<Item = &'a [u8]> {
        (0..self.width()).map(|column| self.cell(column))
    }

    pub fn to_strings(&self) -> Vec<String> {
        self.cells().map(|cell| String::from_utf8_lossy(cell).into_owned()).collect()
    }
}

/// The state of the quotes at the end of a line.
#[derive(PartialEq)]
enum Quotes {
    Closed,
    /// The last cell continues on the next line.
    Open,
    /// Text follows a closing quote, which is not valid CSV.
    Stray,
}

/// Turns lines into rows.
pub struct RowParser {
    separator: u8,
    /// The number of cells that a row should have, if that is known.
    pub width: Option<usize>,
    csv: csv_core::Reader,
    /// The output of `csv`: the cells of the current row, without their quotes.
    unquoted: Vec<u8>,
    /// The position of each complete cell, in `unquoted` or in the line itself.
    cells: Vec<Range<usize>>,
    /// The number of the line that opened a quote that is still open.
    open_quote_line: Option<u64>,
    /// Whether the previous row of TSV had an open quote, so that short lines after it are the rest of that cell.
    follows_open_quote: bool,
}

impl RowParser {
    pub fn new(separator: u8, width: Option<usize>) -> Self {
        Self {
            separator,
            width,
            // Lines arrive without their line breaks, so the terminator is a byte that they do not contain.
            csv: ReaderBuilder::new().delimiter(separator).terminator(Terminator::Any(0)).build(),
            unquoted: Vec::new(),
            cells: Vec::new(),
            open_quote_line: None,
            follows_open_quote: false,
        }
    }

    /// Returns the row that this line completes, if there is one and it is not blank.
    pub fn feed<'a>(&'a mut self, line: Line<'a>) -> io::Result<Option<Row<'a>>> {
        let line_number = self.open_quote_line.unwrap_or(line.number);
        let has_quotes = memchr(b'"', line.text).is_some();
        // A plain line is split at every separator. Any other has been parsed as CSV by the end of this statement.
        let is_plain = if self.open_quote_line.is_some() {
            self.continue_row(line.text)?;
            false
        } else if self.follows_open_quote
            && self.width.is_some_and(|width| count_tsv_cells(line.text) < width)
        {
            return Ok(None);
        } else {
            self.follows_open_quote = false;
            !has_quotes || !self.start_quoted_row(line)
        };
        if self.open_quote_line.is_some() {
            return Ok(None);
        } else if is_plain {
            self.split_plain(line.text);
        }
        let text = if is_plain { line.text } else { &self.unquoted };
        let row = Row { line_number, text, cells: &self.cells, has_quotes: is_plain && has_quotes };
        let is_blank = row.cells().all(<[u8]>::is_empty);
        Ok((!is_blank).then_some(row))
    }

    /// Whether a line for which [`Self::feed`] returned no row was taken for the rest of an earlier cell of TSV.
    pub fn follows_open_quote(&self) -> bool {
        self.follows_open_quote
    }

    /// Splits a line at every separator.
    fn split_plain(&mut self, text: &[u8]) {
        self.cells.clear();
        let mut start = 0;
        for cell in text.split(|&byte| byte == self.separator) {
            if self.separator != SPACE || !cell.is_empty() {
                self.cells.push(start..start + cell.len());
            }
            start += cell.len() + 1;
        }
    }

    /// Parses the first line of a row as CSV. It returns false for a line of TSV whose quotes are ordinary text.
    fn start_quoted_row(&mut self, line: Line) -> bool {
        self.csv.reset();
        self.unquoted.clear();
        self.cells.clear();
        let quotes = self.parse_csv(line.text, false);
        let has_width = |count: usize| self.width.is_none_or(|width| width == count);
        let is_valid_csv = quotes == Quotes::Closed && has_width(self.cells.len());
        if self.separator == TAB && !is_valid_csv && has_width(count_tsv_cells(line.text)) {
            self.follows_open_quote = quotes == Quotes::Open;
            return false;
        }
        if quotes == Quotes::Open {
            self.open_quote_line = Some(line.number);
        }
        true
    }

    /// Parses a line that starts inside a quoted cell.
    fn continue_row(&mut self, text: &[u8]) -> io::Result<()> {
        self.unquoted.push(b'\n');
        let quotes = self.parse_csv(text, true);
        let is_too_long = self.unquoted.len() > MAX_LINE_BYTES;
        match quotes {
            Quotes::Open if !is_too_long && self.width.is_none_or(|width| self.cells.len() < width) => Ok(()),
            Quotes::Closed if !is_too_long && self.width.is_none_or(|width| self.cells.len() == width) => {
                self.open_quote_line = None;
                Ok(())
            }
            // The row cannot be valid. Its quote still counts as open, so this returns the error.
            _ => self.finish(),
        }
    }

    /// Appends the cells of one line to `unquoted` and `cells`.
    fn parse_csv(&mut self, mut input: &[u8], mut is_inside_quotes: bool) -> Quotes {
        let mut filled = self.unquoted.len();
        // The output is never longer than the input and the one separator that is added below.
        self.unquoted.resize(filled + input.len() + 1, 0);
        let mut quotes = Quotes::Closed;
        loop {
            if !is_inside_quotes {
                // People write a space after a separator, and `csv-core` would then not see the quote.
                input = &input[input.iter().take_while(|&&byte| byte == SPACE).count()..];
                if input.is_empty() && self.separator == SPACE {
                    break;
                }
            }
            // `csv-core` takes empty input for the end of the file.
            let (result, consumed, written) = match input {
                [] => (ReadFieldResult::InputEmpty, 0, 0),
                _ => self.csv.read_field(input, &mut self.unquoted[filled..]),
            };
            filled += written;
            let is_last = !matches!(result, ReadFieldResult::Field { .. });
            if is_last {
                // A separator ends the last cell, unless that is still inside its quotes.
                let (result, ..) = self.csv.read_field(&[self.separator], &mut self.unquoted[filled..]);
                if !matches!(result, ReadFieldResult::Field { .. }) {
                    quotes = Quotes::Open;
                    break;
                }
            }
            let raw_cell = &input[..consumed - usize::from(!is_last)];
            if (is_inside_quotes || raw_cell.starts_with(b"\""))
                && !raw_cell.trim_ascii_end().ends_with(b"\"")
            {
                quotes = Quotes::Stray;
            }
            self.cells.push(self.cells.last().map_or(0, |previous| previous.end)..filled);
            if is_last {
                break;
            }
            input = &input[consumed..];
            is_inside_quotes = false;
        }
        self.unquoted.truncate(filled);
        quotes
    }

    /// Returns whether the given line opened a quote that is still open.
    pub fn has_quote_opened_by(&self, line_number: u64) -> bool {
        self.open_quote_line == Some(line_number)
    }

    /// Returns an error if a quote is still open.
    pub fn finish(&self) -> io::Result<()> {
        match self.open_quote_line {
            Some(number) => Err(io::Error::other(format!("line {number} opens a quote that is not closed"))),
            None => Ok(()),
        }
    }
}

fn count_tsv_cells(line: &[u8]) -> usize {
    memchr_iter(TAB, line).count() + 1
}
