//! CSV and its kin: any usual separator, perhaps with a title and a header.

use std::io::{self, Read};

use csv::{ByteRecord, Reader, ReaderBuilder};

use super::{Picks, column, is_named};
use crate::log::Recorder;
use crate::text::{Input, LONGEST_LINE, trim};

/// Of equally good ones the last wins, since a comma may also be a decimal mark.
const SEPARATORS: [u8; 4] = [b',', b'|', b';', b'\t'];
/// Tried only if a key is given, since keys often have spaces in them.
const SPACE: u8 = b' ';

fn reader<R: Read>(input: R, separator: u8) -> Reader<R> {
    ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(input)
}

/// Nothing for a row of empty cells.
fn cells(record: &ByteRecord, separator: u8) -> Vec<&[u8]> {
    let cells = record.iter().map(trim).filter(|cell| separator != SPACE || !cell.is_empty());
    // The reader takes a quote for one only at the very start of a cell, and some files have a space first.
    let cells: Vec<_> = cells
        .map(|cell| cell.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(cell))
        .collect();
    if cells.iter().all(|cell| cell.is_empty()) { Vec::new() } else { cells }
}

fn is_name(cell: &str) -> bool {
    cell.starts_with(char::is_alphabetic)
        && cell.chars().all(|letter| letter.is_alphanumeric() || " _-.()".contains(letter))
}

pub struct Shape {
    separator: u8,
    /// The share of rows that have the usual number of cells, in percent.
    regularity: usize,
    /// How many rows that are not empty come before the first request.
    preamble: usize,
    has_header: bool,
    pub first_row: Vec<String>,
    /// It has a header above a column of numbers, so its lines can hardly be keys.
    pub is_sure: bool,
}

impl Shape {
    /// `name` is one that the header must have.
    fn with(sample: &str, separator: u8, name: Option<&str>) -> Option<Self> {
        let text = |cell: &&[u8]| String::from_utf8_lossy(cell).into_owned();
        let records = reader(sample.as_bytes(), separator).into_byte_records().map_while(Result::ok);
        let rows: Vec<Vec<String>> = records
            .map(|record| cells(&record, separator).iter().map(text).collect::<Vec<_>>())
            .filter(|row| !row.is_empty())
            .collect();
        let mut widths: Vec<usize> = rows.iter().map(Vec::len).collect();
        widths.sort_unstable();
        let usual = widths.chunk_by(usize::eq).max_by_key(|run| run.len())?;

        let filled = |row: &Vec<String>| row.iter().filter(|cell| !cell.is_empty()).count();
        let is_title = |row: &Vec<String>| row.len() < usual[0] || (filled(row) < 2 && usual[0] > 1);
        let is_first = |row: &Vec<String>| match name {
            Some(name) => row.iter().any(|cell| is_named(cell, name)),
            None => row.len() == usual[0],
        };
        let first = rows
            .iter()
            .position(|row| !is_title(row) && is_first(row))
            .or_else(|| rows.iter().position(is_first))?;
        let (first_row, rest) = (rows[first].clone(), &rows[first + 1..]);

        let below = |column: usize| rest.iter().filter_map(move |row| row.get(column));
        let mut names = first_row.iter().enumerate().filter(|(_, cell)| !cell.is_empty());
        let are_names = names.clone().all(|(column, cell)| {
            is_name(cell) && below(column).filter(|other| *other == cell).count() * 20 <= rest.len()
        });
        let heads_numbers = names.any(|(column, _)| {
            2 * below(column).filter(|cell| cell.starts_with(char::is_numeric)).count() > rest.len()
        });
        let has_header = name.is_some()
            || (are_names && (heads_numbers || !first_row.concat().contains(char::is_numeric)));
        let regularity = 100 * usual.len() / (rows.len() - first);
        let (preamble, is_sure) = (first + usize::from(has_header), are_names && heads_numbers);
        Some(Self { separator, regularity: regularity.min(100), preamble, has_header, first_row, is_sure })
    }

    fn best(sample: &str, separators: &[u8], name: Option<&str>) -> Option<Self> {
        let shapes = separators.iter().filter_map(|&separator| Self::with(sample, separator, name));
        shapes.filter(|shape| shape.first_row.len() > 1).max_by_key(|shape| (shape.is_sure, shape.regularity))
    }

    /// If nearly every line has the same columns.
    pub fn guess(sample: &str) -> Option<Self> {
        Self::best(sample, &SEPARATORS, None).filter(|shape| shape.regularity >= 80)
    }

    fn for_key(sample: &str, key: &str) -> Option<Self> {
        let find = |name| {
            let spaced = || Self::best(sample, &[SPACE], name);
            Self::best(sample, &SEPARATORS, name)
                .or_else(spaced)
                .or_else(|| Self::with(sample, SEPARATORS[0], name))
        };
        Some(key)
            .filter(|key| key.parse::<usize>().is_err())
            .and_then(|name| find(Some(name)))
            .or_else(|| find(None))
    }
}

pub fn read(input: Input, sample: &str, picks: Picks, recorder: &mut Recorder) -> io::Result<()> {
    let Some(Shape { separator, mut preamble, has_header, first_row, .. }) =
        Shape::for_key(sample, picks.key)
    else {
        return Ok(());
    };
    let (key, size) =
        (column(&first_row, picks.key)?, picks.size.map(|size| column(&first_row, size)).transpose()?);
    let (mut reader, mut record) = (reader(input, separator), ByteRecord::new());
    while reader.read_byte_record(&mut record)? {
        let (row, line) = (cells(&record, separator), record.position().map_or(0, csv::Position::line));
        let spans_lines = record.as_slice().contains(&b'\n');
        // A quote that is never closed takes in the end of the last line too.
        let is_at_end = record.as_slice().ends_with(b"\n") || reader.is_done();
        let runs_on = row.len() != first_row.len() || is_at_end || record.as_slice().len() > LONGEST_LINE;
        if spans_lines && runs_on && preamble == 0 {
            return Err(io::Error::other(format!("line {line} opens a quote that is not closed")));
        }
        // Files that are joined end to end repeat the header.
        if row.is_empty()
            || (preamble == 0 && has_header && row.iter().copied().eq(first_row.iter().map(String::as_bytes)))
        {
            continue;
        } else if preamble > 0 {
            preamble -= 1;
            continue;
        }
        let cell = |column: usize| row.get(column).copied().unwrap_or_default();
        recorder.add(line, cell(key), size.map(cell))?;
    }
    Ok(())
}
