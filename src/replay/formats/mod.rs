//! Recognises the format of a file, and reads its requests.
//!
//! There are four kinds of file, which are tried in this order:
//!
//! | Kind | Reader | The key |
//! | --- | --- | --- |
//! | A web server's access log | [`access`] | The URL, unless `--key` chooses a field |
//! | Other JSON Lines | [`json_lines`] | The field that `--key` names |
//! | CSV and similar tables | [`table`] | The column that `--key` names |
//! | Anything else | [`key_list`] | The whole line |
//!
//! Recognition is a guess from the first lines, and a wrong guess gives wrong hit ratios. So each reader says what
//! it assumed, marks the trace as suspect when the data speaks against it, and refuses an option that it cannot use.

mod access;
mod fields;
mod json_lines;
mod key_list;
mod log_format;
mod methods;
mod selection;
mod table;

use std::io;

pub use log_format::LogFormat;
pub use methods::Methods;
pub use selection::Selection;

use crate::input::{Input, Lines, Wrapper};
use crate::trace::Recorder;

/// Reads one file into `recorder`.
pub fn read(input: Input, selection: &Selection, recorder: &mut Recorder) -> io::Result<()> {
    let mut lines = Lines::new(input)?;
    if lines.sample().is_empty() {
        return lines.for_each(recorder, |_, _| Ok(()));
    } else if selection.whole_lines {
        return key_list::read_verbatim(lines, recorder);
    }

    // If `--key` names a field of the outermost JSON, such as Docker's `stream`, the user wants that left in place.
    let is_outer_field =
        selection.key.as_ref().is_some_and(|key| json_lines::has_field(&lines.sample(), key));
    let wrappers = if is_outer_field { Vec::new() } else { lines.detect_wrappers()? };

    // What looks like a wrapper may be part of the format, as the timestamp of a load balancer's log is.
    // So if the innermost text is not an access log, the wrappers are put back one by one.
    for depth in (0..=wrappers.len()).rev() {
        lines.set_depth(depth);
        if let Some(reader) = access::Reader::recognise(&lines.sample(), selection.log_format.as_ref()) {
            return reader.read(lines, selection, recorder);
        }
    }

    remove_unambiguous_wrappers(&mut lines, &wrappers, selection);
    let sample = lines.sample();
    if let Some(log_format) = &selection.log_format {
        return Err(access::explain_mismatch(log_format, &sample));
    } else if selection.host.is_some() {
        return Err(io::Error::other(
            "--host has no effect, because this is not an access log in a known format",
        ));
    }
    match &selection.key {
        _ if json_lines::is_json_lines(&sample) => json_lines::read(lines, selection, recorder),
        _ if json_lines::is_array(&sample) => {
            Err(io::Error::other("it is a JSON array; `jq -c '.[]'` turns that into JSON Lines"))
        }
        Some(key) => table::read(lines, key, selection, recorder),
        None => key_list::read(lines, selection, recorder),
    }
}

/// Chooses how many wrappers to remove from a file that is not an access log, where a prefix could be a column.
fn remove_unambiguous_wrappers(lines: &mut Lines, wrappers: &[&Wrapper], selection: &Selection) {
    lines.set_depth(wrappers.len());
    let holds_json = json_lines::is_json_lines(&lines.sample());
    let is_key_a_column_number = selection.key.as_ref().is_some_and(|key| key.parse::<usize>().is_ok());
    // Users count columns in the line as they see it, prefix included. A prefix before JSON cannot be a column.
    let is_removed = |wrapper: &&&Wrapper| {
        !(is_key_a_column_number && wrapper.is_prefix()) && (holds_json || !wrapper.is_ambiguous)
    };
    lines.set_depth(wrappers.iter().take_while(is_removed).count());
}
