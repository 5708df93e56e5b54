//! Tells header rows from data.
//!
//! A header may start with any character, and concatenated files have headers in the middle. So a header is
//! recognised by contrast: it has words in the columns where the data has numbers or paths. A [`Profile`] records
//! which columns those are. Where the contrast is weak, a short list of usual column names decides.
//!
//! A table with nothing but words in it offers no contrast, so an unusual header there can be missed. The user sees
//! that in the first key, and can settle it by giving `--key` the name of the column.

use std::collections::{BTreeMap, BTreeSet};

use super::rows::Row;
use crate::input::Line;

/// The usual names of a column of keys.
const KEY_NAMES: [&str; 7] = ["key", "keys", "id", "url", "urls", "uri", "path"];
/// Other words that often occur in the names of columns.
#[rustfmt::skip]
const OTHER_NAME_WORDS: [&str; 20] = [
    "name", "object", "item", "hash", "block", "lba", "offset", "time", "timestamp", "ts", "date", "size",
    "bytes", "length", "count", "ttl", "status", "method", "op", "operation",
];
/// What programs write in place of a missing value. Such a cell says nothing about its row.
const MISSING_VALUES: [&str; 9] = ["", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"];
/// A column still has a type if this many distinct values do not fit it, since the sample may contain headers.
const MAX_EXCEPTIONS: usize = 3;
/// The longest line that is considered as the header of a list of keys, in bytes. Names of columns are short.
const MAX_LIST_HEADER_BYTES: usize = 40;

/// A kind of value that the name of a column would not be.
#[derive(Clone, Copy)]
enum CellType {
    /// More digits than letters, as in a number, a time or `obj7001`.
    Numeric,
    /// A path or a URL.
    Path,
    /// Any text with a digit, such as a hash.
    WithDigit,
}

impl CellType {
    fn matches(self, cell: &[u8]) -> bool {
        match self {
            Self::Numeric => {
                let score =
                    |byte: &u8| i32::from(byte.is_ascii_digit()) - i32::from(byte.is_ascii_alphabetic());
                cell.iter().map(score).sum::<i32>() > 0
            }
            // Two slashes start a comment.
            Self::Path => {
                (cell.starts_with(b"/") && !cell.starts_with(b"//"))
                    || cell.windows(3).any(|part| part == b"://")
            }
            Self::WithDigit => cell.iter().any(u8::is_ascii_digit),
        }
    }

    /// Returns the narrowest type that nearly all the values have.
    fn of_values(values: &[&[u8]]) -> Option<Self> {
        let present: Vec<_> = values.iter().filter(|value| !is_missing(value)).collect();
        [Self::Numeric, Self::Path, Self::WithDigit].into_iter().find(|cell_type| {
            let mut exceptions = BTreeSet::new();
            let mut exception_count = 0;
            let has_few_exceptions = present.iter().filter(|value| !cell_type.matches(value)).all(|value| {
                exception_count += 1;
                exceptions.insert(value);
                exceptions.len() <= MAX_EXCEPTIONS
            });
            has_few_exceptions && 2 * exception_count < present.len()
        })
    }
}

fn is_missing(cell: &[u8]) -> bool {
    MISSING_VALUES.iter().any(|missing| missing.as_bytes().eq_ignore_ascii_case(cell))
}

/// Returns whether a cell could be the name of a column. Bytes beyond ASCII count as letters.
fn could_be_name(cell: &[u8]) -> bool {
    cell.iter().any(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii()) && !is_missing(cell)
}

/// Returns whether a cell is made of words and one of them is a usual name, as in `object_id` or `# size (bytes)`.
fn is_usual_name(cell: &[u8]) -> bool {
    let is_usual = |word: &[u8]| {
        KEY_NAMES.iter().chain(&OTHER_NAME_WORDS).any(|usual| usual.as_bytes().eq_ignore_ascii_case(word))
    };
    let is_plain = |byte: &u8| !byte.is_ascii_digit() && !b":=/.".contains(byte);
    let cell = cell.strip_prefix(b"//").unwrap_or(cell);
    cell.iter().all(is_plain) && cell.split(|byte| !byte.is_ascii_alphabetic()).any(is_usual)
}

/// Returns whether a line is exactly a usual name for keys. This is the test for a header in the middle of a single
/// column, where `item_count` among numbers is more likely a key.
fn is_key_name(line: &[u8]) -> bool {
    KEY_NAMES.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(line))
}

/// How sure it is that the first row is a header.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Data,
    /// It has no contrast with the data, but it reads like a header.
    LikelyHeader,
    /// It has names above numbers or paths.
    ClearHeader,
}

/// What the data in each column of a table looks like.
#[derive(Clone)]
pub struct Profile {
    /// The type of each column, or `None` for a column of words.
    types: Vec<Option<CellType>>,
    /// The values that the columns of words have in the sample's data.
    words: BTreeSet<Vec<u8>>,
}

impl Profile {
    /// Builds the profile from a sample of each column's values.
    pub fn new(columns: &[Vec<String>]) -> Self {
        let types: Vec<_> = columns
            .iter()
            .map(|values| CellType::of_values(&values.iter().map(String::as_bytes).collect::<Vec<_>>()))
            .collect();
        // A row that fits no typed column may be a header, and its names must not count as data.
        let is_data = |row: usize| {
            let fits = |(cell_type, values): (&Option<CellType>, &Vec<String>)| {
                cell_type.is_some_and(|cell_type| cell_type.matches(values[row].as_bytes()))
            };
            types.iter().zip(columns).any(fits)
        };
        let data_rows: Vec<_> =
            (0..columns.first().map_or(0, Vec::len)).filter(|&row| is_data(row)).collect();
        let word_columns = types.iter().zip(columns).filter(|(cell_type, _)| cell_type.is_none());
        let words = word_columns
            .flat_map(|(_, values)| data_rows.iter().map(|&row| values[row].clone().into_bytes()));
        Self { words: words.collect(), types }
    }

    /// Moves the types to new positions. Element `n` is the former index of column `n`, if it had one.
    pub fn reorder(&mut self, former_indexes: &[Option<usize>]) {
        self.types = former_indexes.iter().map(|index| *self.types.get((*index)?)?).collect();
    }

    /// Returns whether a column holds numbers or paths, and not words.
    pub fn is_typed(&self, column: usize) -> bool {
        self.types[column].is_some()
    }

    fn typed_columns(&self) -> impl Iterator<Item = (usize, CellType)> {
        self.types.iter().enumerate().filter_map(|(column, cell_type)| Some((column, (*cell_type)?)))
    }

    /// Returns the cells that have a name where the data has a number or a path.
    fn contrasting<'a>(&self, cells: &[&'a [u8]]) -> Vec<&'a [u8]> {
        let typed =
            self.typed_columns().filter_map(|(column, cell_type)| Some((*cells.get(column)?, cell_type)));
        typed
            .filter(|&(cell, cell_type)| could_be_name(cell) && !cell_type.matches(cell))
            .map(|(cell, _)| cell)
            .collect()
    }

    fn has_known_word(&self, cells: &[&[u8]]) -> bool {
        cells.iter().any(|cell| !cell.is_empty() && self.words.contains(*cell))
    }

    /// Judges the first row of a table, where a header is expected. `columns` holds the values below it.
    pub fn judge_first_row(&self, row: &[String], columns: &[Vec<String>]) -> Verdict {
        let cells: Vec<_> = row.iter().map(String::as_bytes).collect();
        let contrasting = self.contrasting(&cells);
        let fitting =
            self.typed_columns().filter(|&(column, cell_type)| cell_type.matches(cells[column])).count();
        let has_usual_name = contrasting.iter().any(|cell| is_usual_name(cell));
        if contrasting.len() > fitting && (has_usual_name || !self.has_known_word(&cells)) {
            return Verdict::ClearHeader;
        }
        let is_name = |cell: &&[u8]| {
            cell.is_empty()
                || (could_be_name(cell) && !CellType::Numeric.matches(cell) && !CellType::Path.matches(cell))
        };
        if fitting > 0 || !cells.iter().all(is_name) {
            return Verdict::Data;
        }
        // Without contrast, a header has usual names, or stands out above a column whose other values all repeat.
        let recurs = row.iter().zip(columns).any(|(cell, values)| values.contains(cell));
        let stands_out = !recurs && columns.iter().any(|values| every_value_repeats(values));
        let usual_names = cells.iter().filter(|cell| is_usual_name(cell)).count();
        let has_usual_names = usual_names == cells.len() || (usual_names > 0 && !recurs);
        if stands_out || has_usual_names { Verdict::LikelyHeader } else { Verdict::Data }
    }

    /// Returns whether a later row is a header. That needs more evidence than for the first row, because odd rows
    /// of data are more common there than headers are.
    pub fn is_header(&self, row: &Row) -> bool {
        if self.typed_columns().any(|(column, cell_type)| cell_type.matches(row.cell(column))) {
            return false;
        }
        let cells: Vec<_> = row.cells().collect();
        let contrasting = self.contrasting(&cells);
        if self.types.len() == 1 {
            return contrasting.iter().any(|cell| is_key_name(cell));
        }
        let distinct_names = contrasting.iter().collect::<BTreeSet<_>>().len();
        contrasting.iter().any(|cell| is_usual_name(cell))
            || (distinct_names >= 2 && !self.has_known_word(&cells))
    }

    /// Returns whether the only cell of a row, in the given column, reads like a title or a comment and not like data.
    pub fn is_title(&self, column: usize, cell: &[u8]) -> bool {
        match self.types.get(column).copied().flatten() {
            Some(CellType::WithDigit) | None => {
                (cell.starts_with(b"#") || cell.contains(&b' ')) && !self.words.contains(cell)
            }
            Some(cell_type) => !cell_type.matches(cell),
        }
    }
}

fn every_value_repeats(values: &[String]) -> bool {
    let mut counts = BTreeMap::new();
    for value in values {
        *counts.entry(value).or_insert(0) += 1;
    }
    !counts.is_empty() && counts.values().all(|&count| count > 1)
}

/// Recognises the header of a list of keys, which is a table with one column.
///
/// Any line could be a key. So a header is a usual name such as `key`, or a first line that is the only word
/// in a sample of numbers or paths.
pub struct ListHeader {
    /// Whether the keys are numbers or paths, against which a header stands out anywhere in the file.
    has_typed_keys: bool,
    /// The first line, if it is a header.
    first_line: Option<Vec<u8>>,
}

impl ListHeader {
    pub fn detect(sample: &[Line]) -> Self {
        let keys: Vec<_> = sample.iter().map(Line::trimmed).collect();
        let Some((&first, rest)) = keys.split_first() else {
            return Self { has_typed_keys: false, first_line: None };
        };
        let key_type = CellType::of_values(rest);
        // A list of words may well start with `id`, but then it has other such words, or that one again.
        let is_only_name =
            is_usual_name(first) && !rest.is_empty() && !rest.iter().any(|key| is_usual_name(key));
        let is_only_word = key_type.is_some_and(|key_type| {
            let has_type = |key: &&[u8]| key_type.matches(key);
            could_be_name(first)
                && !first.iter().any(u8::is_ascii_digit)
                && !has_type(&first)
                && rest.iter().all(has_type)
        });
        Self {
            has_typed_keys: key_type.is_some(),
            first_line: (is_only_name || is_only_word).then(|| first.to_vec()),
        }
    }

    /// Returns whether a line is a header.
    pub fn matches(&self, line: &[u8]) -> bool {
        // Most keys fail these quick tests.
        if line.last().is_some_and(u8::is_ascii_digit) || line.len() > MAX_LIST_HEADER_BYTES {
            return false;
        }
        self.first_line.as_deref() == Some(line) || (self.has_typed_keys && is_key_name(line))
    }
}
