//! Puts the rotated files of a log in chronological order.
//!
//! A shell expands `access.log*` with the newest file first, and replaying in that order would distort the result.
//! The age of a file is taken from its name alone, so the files need not be opened, and they are not merged by time.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// A suffix with at least this many digits is a date, such as `20260305`.
const MIN_DATE_DIGITS: usize = 8;

/// The position of a file among the rotations of its log. Older files sort first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rotation {
    /// A name such as `access.log.2.gz`, where a higher number is older.
    Numbered(Reverse<u32>),
    /// A name such as `access.log-20260305`.
    Dated(String),
    /// The file that has not been rotated yet.
    Current,
}

/// Whether a name ends in the word `log`, as `access_log` does and `catalog` does not, or is a usual name for one.
fn is_named_as_log(name: &str) -> bool {
    let last_word = name.rsplit(|letter: char| !letter.is_alphabetic()).next();
    matches!(last_word, Some("log" | "syslog" | "accesslog" | "weblog" | "httplog" | "xferlog"))
}

/// Returns the name that the file had before it was rotated, and its rotation.
fn parse_name(path: &Path) -> (String, Rotation) {
    let name = path.to_string_lossy();
    let name = name.strip_suffix(".gz").unwrap_or(&name);
    let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit() || "._-".contains(letter));
    let digits: String = name[stem.len()..].chars().filter(char::is_ascii_digit).collect();
    let rotation = match digits.parse() {
        // Names such as `part.1` and `part.2` are not rotations.
        _ if !is_named_as_log(stem) => return (name.to_owned(), Rotation::Current),
        _ if digits.len() >= MIN_DATE_DIGITS => Rotation::Dated(digits),
        Ok(number) if name[stem.len()..].starts_with('.') => Rotation::Numbered(Reverse(number)),
        _ => return (name.to_owned(), Rotation::Current),
    };
    (stem.to_owned(), rotation)
}

/// Sorts the rotations of each log, oldest first. Different logs keep the order in which they were given.
pub fn sort_oldest_first(paths: &mut [PathBuf]) {
    let mut first_positions = HashMap::new();
    for (position, path) in paths.iter().enumerate() {
        first_positions.entry(parse_name(path).0).or_insert(position);
    }
    paths.sort_by_cached_key(|path| {
        let (stem, rotation) = parse_name(path);
        (first_positions[&stem], rotation)
    });
}
