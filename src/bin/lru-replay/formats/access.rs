//! The access logs of nginx and Apache: the common and the combined format, with anything before or after.

use std::io;

use super::{Picks, column};
use crate::log::Recorder;
use crate::text::{Input, each_line};

const COLUMNS: [&str; 7] = ["client", "time", "method", "target", "path", "status", "bytes"];

fn split<'a>(text: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let position = text.windows(mark.len()).position(|window| window == mark)?;
    Some((&text[..position], &text[position + mark.len()..]))
}

fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// A line whose request was no HTTP has an empty method, target and path.
fn parse(line: &[u8]) -> Option<[&[u8]; COLUMNS.len()]> {
    let (before, rest) = split(line, b" [")?;
    let (time, rest) = split(rest, b"] ")?;
    let (_, rest) = split(rest, b"\"")?;
    let mut is_escaped = false;
    let end = rest.iter().position(|&byte| {
        let ends = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        ends
    })?;
    let mut after = words(&rest[end + 1..]);
    let status = after.next().filter(|status| status.len() == 3 && status.iter().all(u8::is_ascii_digit))?;

    let (method, target) = split(&rest[..end], b" ")
        .filter(|(method, _)| method.iter().all(u8::is_ascii_uppercase))
        .unwrap_or_default();
    let target = split(target, b" HTTP/").map_or(target, |(target, _)| target);
    let path = split(target, b"?").map_or(target, |(path, _)| path);
    // Before the time come the client and two names, and perhaps a virtual host before them.
    let client = words(before).nth_back(2).or(words(before).next())?;
    Some([client, time, method, target, path, status, after.next().unwrap_or_default()])
}

pub fn is_line(line: &[u8]) -> bool {
    parse(line).is_some()
}

pub fn name_of(wanted: &str) -> io::Result<&'static str> {
    Ok(COLUMNS[column(&COLUMNS, wanted)?])
}

pub fn read(input: Input, picks: Picks, recorder: &mut Recorder) -> io::Result<()> {
    let (key, size) =
        (column(&COLUMNS, picks.key)?, picks.size.map(|size| column(&COLUMNS, size)).transpose()?);
    each_line(input, |number, line| {
        let fields = parse(line).unwrap_or_default();
        recorder.add(number, fields[key], size.map(|size| fields[size]))
    })
}
