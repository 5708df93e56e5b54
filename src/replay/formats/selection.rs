//! The options that say what to take from each line, and the lookups and messages that all readers share.

use std::io;

use super::log_format::LogFormat;
use super::methods::Methods;
use crate::input::json_object::is_same_name;

/// What the user asked to be taken from each line. A column or field is given by its name or its number.
#[derive(Default)]
pub struct Selection {
    /// The value of `--key`.
    pub key: Option<String>,
    /// The value of `--size`.
    pub size: Option<String>,
    /// The value of `--host`.
    pub host: Option<String>,
    /// The value of `--methods`.
    pub methods: Option<Methods>,
    /// The value of `--log-format`.
    pub log_format: Option<LogFormat>,
    /// Whether `--lines` was given.
    pub whole_lines: bool,
}

/// Returns the names with their numbers, as in `1 "time", 2 "path"`.
pub fn list_columns(names: &[impl AsRef<str>]) -> String {
    let numbered: Vec<_> =
        (1..).zip(names).map(|(number, name)| format!("{number} {:?}", name.as_ref())).collect();
    numbered.join(", ")
}

/// Removes the comment mark with which some programs start a header, as in `# time`.
pub fn strip_comment_mark(name: &str) -> &str {
    let marks = ["#", "%", ";", "//", "--"];
    marks.iter().find(|&mark| name.starts_with(mark)).map_or(name, |mark| name.trim_start_matches(mark))
}

/// Returns whether `wanted` is the name of a column, ignoring case and a comment mark.
pub fn is_column_name(name: &str, wanted: &str) -> bool {
    is_same_name(name, wanted) || is_same_name(strip_comment_mark(name), wanted)
}

/// Returns the index of the column that `wanted` gives by its number or its name.
pub fn find_column(names: &[impl AsRef<str>], wanted: &str) -> io::Result<usize> {
    let number = wanted.parse().ok().filter(|number| (1..=names.len()).contains(number));
    let index = number
        .map(|number| number - 1)
        .or_else(|| names.iter().position(|name| name.as_ref() == wanted))
        .or_else(|| names.iter().position(|name| is_column_name(name.as_ref(), wanted)));
    index.ok_or_else(|| {
        io::Error::other(format!("it has no column {wanted:?}; the columns are {}", list_columns(names)))
    })
}

/// Adds to an observation about a file the options that would say where its key is.
pub fn ask_for_key(observation: &str) -> String {
    format!(
        "{observation}. Pick the key with --key, describe an access log with --log-format, or give --lines if \
         each line is a key"
    )
}

/// Returns the sentence that tells the user how a file is read.
pub fn describe(format: &str, key: &str, size: Option<&str>) -> String {
    let size = size.map(|size| format!(", and the size is {size}")).unwrap_or_default();
    format!("it is {format}; the key is {key}{size}")
}
