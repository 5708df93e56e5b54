//! Decides which lines are reads, and finds the column of a table that says so.
//!
//! Only reads are replayed from an access log. Traces of caches have a similar column, with values such as `GET`
//! and `SET`, but it has no standard name or position. It is found by its values, or failing that by its name.

use crate::input::json_object::is_same_name;

/// The usual methods of HTTP.
pub const HTTP_METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
/// The usual operations in traces of memcached, Redis and disks, apart from those that HTTP has too.
const CACHE_OPERATIONS: [&str; 14] = [
    "GETS", "MGET", "READ", "SET", "SETEX", "ADD", "REPLACE", "CAS", "APPEND", "PREPEND", "INCR", "DECR",
    "DEL", "WRITE",
];
/// The usual names of a column of methods.
const METHOD_COLUMN_NAMES: [&str; 8] =
    ["method", "request_method", "http_method", "op", "operation", "command", "cmd", "verb"];

/// The methods that count as reads.
pub enum Methods {
    All,
    Only(Vec<String>),
}

impl Methods {
    /// Parses the value of `--methods`.
    pub fn parse(list: &str) -> Result<Self, String> {
        let names: Vec<_> = list.split(',').map(|name| name.trim().to_owned()).collect();
        let is_word = |name: &str| {
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        };
        if let Some(name) = names.iter().find(|name| !is_word(name)) {
            return Err(format!("a method is a word such as POST, not {name:?}"));
        }
        Ok(if names.iter().any(|name| name.eq_ignore_ascii_case("all")) {
            Self::All
        } else {
            Self::Only(names)
        })
    }

    /// Returns whether a method counts as a read. Case is ignored.
    pub fn includes(&self, method: &[u8]) -> bool {
        match self {
            Self::All => true,
            Self::Only(names) => {
                names.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(method.trim_ascii()))
            }
        }
    }
}

/// Returns the index of the column that holds methods. Each column is given as its name and a sample of its values.
pub fn find_method_column(columns: &[(&str, &[String])], methods: Option<&Methods>) -> Option<usize> {
    let is_method = |value: &&String| {
        let is_usual =
            HTTP_METHODS.iter().chain(&CACHE_OPERATIONS).any(|name| name.eq_ignore_ascii_case(value));
        // A number is too common a value to identify the column.
        let is_word = value.starts_with(char::is_alphabetic);
        is_usual
            || (is_word
                && matches!(methods, Some(only @ Methods::Only(_)) if only.includes(value.as_bytes())))
    };
    let holds_methods = |values: &[String]| 2 * values.iter().filter(is_method).count() > values.len();
    let is_named = |name: &str| METHOD_COLUMN_NAMES.iter().any(|usual| is_same_name(name, usual));
    let find =
        |test: &dyn Fn(&str, &[String]) -> bool| columns.iter().position(|(name, values)| test(name, values));
    find(&|name, values| is_named(name) && holds_methods(values))
        .or_else(|| find(&|_, values| holds_methods(values)))
        .or_else(|| find(&|name, _| is_named(name)))
}

/// Returns the advice for a file that has several methods in `column`, when `--methods` was not given.
pub fn suggest_methods(column: &str, values: &[String]) -> Option<String> {
    values.iter().any(|value| *value != values[0]).then(|| {
        format!("{column} seems to hold methods, and all of them are replayed; --methods chooses the reads")
    })
}
