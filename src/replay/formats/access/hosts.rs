//! Judges whether a field holds the virtual host: the site that was asked for.
//!
//! Two sites have different objects under the same path, so the host belongs in the key. But one value proves little:
//! `a.example.com` may be a site or a client, and `wiki` a site or a user. So a field is judged by all its values in
//! the sample. Where that leaves a doubt, the user is asked, at the price of an occasional false alarm.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use crate::trace::{Recorder, quote};

/// Words that logs often have in a field of their own, and that are not hosts.
const COMMON_WORDS: [&str; 16] = [
    "http", "https", "h2", "h3", "hit", "miss", "pass", "pipe", "synth", "on", "off", "true", "false",
    "gzip", "br", "null",
];
/// A field is reported as a possible host if more than one line in this many has a name there. It is well below a
/// majority, because a list of addresses earlier in the line can move the field to another position.
const REPORTED_ONE_IN: usize = 4;

/// Returns whether a value is an IP address, with or without a port.
pub fn is_address(value: &[u8]) -> bool {
    let text = str::from_utf8(value).unwrap_or_default();
    text.parse::<IpAddr>().is_ok() || text.parse::<SocketAddr>().is_ok()
}

/// Returns whether a value is a name with a domain or a port, or `localhost`.
pub fn is_domain(value: &[u8]) -> bool {
    let text = str::from_utf8(value).unwrap_or_default();
    let with_port = text.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let name = with_port.map_or(text, |(name, _)| name);
    let has_domain = name.rsplit_once('.').is_some_and(|(_, last)| last.starts_with(char::is_alphabetic));
    let has_port =
        with_port.is_some() && name.contains(|letter: char| letter.is_alphabetic() || letter == '_');
    name.chars().all(|letter| letter.is_alphanumeric() || "._-".contains(letter))
        && (has_domain || has_port || name == "localhost")
}

/// Returns whether a value could be a host with no domain, such as `wiki`, or nginx's catch-all name `_`.
fn is_plain_name(value: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"_-".contains(byte);
    value.first().is_some_and(|&first| first.is_ascii_lowercase() || first == b'_')
        && value.iter().all(is_allowed)
        && !COMMON_WORDS.iter().any(|word| word.as_bytes() == value)
}

pub fn count_distinct(values: &[&[u8]]) -> usize {
    values.iter().collect::<BTreeSet<_>>().len()
}

/// Returns whether the values occur at least twice on average, as hosts do and request identifiers do not.
pub fn values_repeat(values: &[&[u8]]) -> bool {
    2 * count_distinct(values) <= values.len()
}

/// Returns those values of a field that look like hosts. Plain names count only if they are allowed and they repeat.
pub fn host_like<'a>(values: &[&'a [u8]], allows_plain_names: bool) -> Vec<&'a [u8]> {
    let takes_plain_names = allows_plain_names && values_repeat(values);
    values
        .iter()
        .copied()
        .filter(|value| is_domain(value) || (takes_plain_names && is_plain_name(value)))
        .collect()
}

/// A field that is not part of the key, with its values that look like hosts.
pub struct Candidate<'a> {
    /// How a message refers to the field, such as `word 9`.
    pub label: String,
    /// The value of `--host` that chooses the field.
    pub argument: String,
    pub hosts: Vec<&'a [u8]>,
}

/// Tells the user about each field that may be a host. `line_count` is the size of the sample.
///
/// A field with several such values makes the trace suspect. A field with one changes no key within the sample, so it
/// is only mentioned, and only if it has a domain.
pub fn report<'a>(
    candidates: impl Iterator<Item = Candidate<'a>>,
    line_count: usize,
    recorder: &mut Recorder,
) {
    for Candidate { label, argument, hosts } in candidates {
        if hosts.len() * REPORTED_ONE_IN <= line_count {
            continue;
        }
        let message = format!(
            "{label}, such as {}, may be a host, but it is not part of the key. Give --host {argument} if it is one \
             and --host none if it is not, or describe the line with --log-format",
            quote(hosts[0])
        );
        if count_distinct(&hosts) > 1 {
            recorder.suspect(&message);
        } else if is_domain(hosts[0]) {
            recorder.note(&message);
        }
    }
}
