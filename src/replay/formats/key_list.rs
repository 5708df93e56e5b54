//! Reads a list of keys, one to a line.
//!
//! A table or a log in an unknown format ends up here too, and taking its lines for keys would be wrong. Keys may
//! well contain commas or spaces, so the look of the lines does not settle it. The reader also checks whether they
//! repeat, as keys do and as lines with a timestamp do not. That is only known once the file has been read.

use std::io;

use super::selection::{Selection, ask_for_key, list_columns};
use super::table::{Layout, ListHeader, SPACE};
use crate::input::Lines;
use crate::trace::{Recorder, SkipReason};

/// Lines with columns or words are trusted as keys if at least one in this many repeats an earlier one.
/// Whole lines of an access log repeat less often, and a workload worth caching more often.
const MIN_REPEATS_ONE_IN: usize = 5;

const DESCRIPTION: &str = "it is taken for a list of keys; the key is each whole line";

/// Takes every line for a key, as `--lines` asks.
pub fn read_verbatim(lines: Lines, recorder: &mut Recorder) -> io::Result<()> {
    recorder.describe(DESCRIPTION);
    lines.for_each(recorder, |line, recorder| recorder.add(line.number, line.trimmed(), None))
}

/// Takes every line but a header for a key, and objects if the lines do not behave like keys.
pub fn read(lines: Lines, selection: &Selection, recorder: &mut Recorder) -> io::Result<()> {
    let sample = lines.sample();
    let layout = Layout::detect(&sample);
    let has_words = 2 * sample.iter().filter(|line| line.trimmed().contains(&SPACE)).count() > sample.len();
    let columns =
        layout.as_ref().map(|layout| format!("it looks like columns: {}", list_columns(&layout.first_row)));
    let is_table = layout.as_ref().is_some_and(|layout| layout.separator != SPACE);
    let has_clear_header = layout.as_ref().is_some_and(|layout| layout.has_clear_header);
    let needs_columns = selection.size.is_some() || selection.methods.is_some();
    match &columns {
        Some(columns) if selection.methods.is_some() => {
            return Err(io::Error::other(ask_for_key(&format!(
                "--methods has no effect on whole lines, but {columns}"
            ))));
        }
        Some(columns) if needs_columns || (is_table && has_clear_header) => {
            return Err(io::Error::other(ask_for_key(columns)));
        }
        None if needs_columns => {
            let option = if selection.size.is_some() { "--size" } else { "--methods" };
            return Err(io::Error::other(format!(
                "{option} needs a log with columns, and this is a list of keys"
            )));
        }
        _ => recorder.describe(DESCRIPTION),
    }

    let header = ListHeader::detect(&sample);
    let requests_before = recorder.request_count();
    let keys_before = recorder.distinct_keys();
    lines.for_each(recorder, |line, recorder| {
        let key = line.trimmed();
        if header.matches(key) {
            recorder.skip(line.number, SkipReason::Header);
            return Ok(());
        }
        recorder.add(line.number, key, None)
    })?;
    let requests = recorder.request_count() - requests_before;
    let repeats = requests - (recorder.distinct_keys() - keys_before);

    let Some(observation) = columns.or(has_words.then(|| "its lines have several words".to_owned())) else {
        return Ok(());
    };
    if is_table && repeats == 0 {
        return Err(io::Error::other(ask_for_key(&observation)));
    } else if repeats * MIN_REPEATS_ONE_IN < requests {
        recorder.suspect(&ask_for_key(&format!("hardly any line repeats, and {observation}")));
    } else if layout.is_some_and(|layout| layout.has_time_column) {
        recorder.suspect(&ask_for_key(&format!("each line seems to have a time, and {observation}")));
    } else if is_table {
        recorder.note(&format!("{observation}. Whole lines were taken for keys; --key picks a column"));
    }
    Ok(())
}
