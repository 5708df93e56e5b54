//! Telling what kind of log this is, and picking each request's key and size out of it.

mod access;
mod json;
mod table;

use std::io;

use crate::log::{Log, Recorder};
use crate::options::Options;
use crate::text::{self, Input};

/// This much of the start decides the format.
const SAMPLE: usize = 256 * 1024;

/// The columns or fields that were asked for, by name or by number.
#[derive(Clone, Copy)]
pub struct Picks<'a> {
    pub key: &'a str,
    pub size: Option<&'a str>,
}

fn is_named(name: &str, wanted: &str) -> bool {
    name.trim().to_lowercase() == wanted.trim().to_lowercase()
}

fn list(names: &[impl AsRef<str>]) -> String {
    let numbered: Vec<_> =
        (1..).zip(names).map(|(number, name)| format!("{number} {:?}", name.as_ref())).collect();
    numbered.join(", ")
}

fn column(names: &[impl AsRef<str>], wanted: &str) -> io::Result<usize> {
    let by_number =
        wanted.parse().ok().filter(|number| (1..=names.len()).contains(number)).map(|number| number - 1);
    let found = by_number
        .or_else(|| names.iter().position(|name| name.as_ref() == wanted))
        .or_else(|| names.iter().position(|name| is_named(name.as_ref(), wanted)));
    found.ok_or_else(|| {
        io::Error::other(format!("it has no column {wanted:?}; the columns are {}", list(names)))
    })
}

fn ask_for_key(description: &str) -> io::Error {
    io::Error::other(format!("{description}. Pick the key with --key, or give --lines if each line is one"))
}

/// `say` hears how the log was understood.
pub fn read(
    input: Input,
    options: &Options,
    mut recorder: Recorder,
    say: impl Fn(String),
) -> io::Result<Log> {
    let (mut sample, input) = text::peek(text::decode(input)?, SAMPLE)?;
    if let Some(end) = sample.iter().rposition(|&byte| byte == b'\n').filter(|_| sample.len() == SAMPLE) {
        sample.truncate(end);
    }
    let sample = String::from_utf8_lossy(text::trim(&sample));
    let (key, size) = (options.key.as_deref(), options.size.as_deref());
    let most_lines = |test: fn(&[u8]) -> bool| {
        let lines = || sample.lines().map(|line| text::trim(line.as_bytes())).filter(|line| !line.is_empty());
        !options.whole_lines && 2 * lines().filter(|line| test(line)).count() > lines().count()
    };

    let mut doubt = None;
    if most_lines(access::is_line) {
        let picks = Picks { key: key.unwrap_or("target"), size };
        say(format!("it is an access log, and the key is each request's {}", access::name_of(picks.key)?));
        access::read(input, picks, &mut recorder)?;
    } else if most_lines(json::is_line) {
        let description = format!("it is JSON Lines, with the fields {}", json::fields(&sample));
        json::read(input, Picks { key: key.ok_or_else(|| ask_for_key(&description))?, size }, &mut recorder)?;
        doubt = recorder.is_empty().then_some(description);
    } else if key.is_some() && json::is_array(&sample) {
        return Err(io::Error::other("it is a JSON array; `jq -c '.[]'` turns that into JSON Lines"));
    } else if let Some(key) = key.filter(|_| !sample.is_empty()) {
        table::read(input, &sample, Picks { key, size }, &mut recorder)?;
    } else {
        let shape = table::Shape::guess(&sample).filter(|_| !options.whole_lines);
        doubt = shape.as_ref().map(|shape| format!("it looks like columns: {}", list(&shape.first_row)));
        if let Some(description) =
            doubt.as_ref().filter(|_| size.is_some() || shape.is_some_and(|shape| shape.is_sure))
        {
            return Err(ask_for_key(description));
        } else if size.is_some() && !sample.is_empty() {
            return Err(io::Error::other("--size needs a log with columns, and this is a list of keys"));
        }
        text::each_line(input, |line, key| recorder.add(line, key, None))?;
    }

    if let Some(description) = doubt {
        // Keys may well have commas in them, but then they repeat.
        if !recorder.has_repeats() {
            return Err(ask_for_key(&description));
        }
        say(format!("{description}. Whole lines were taken for keys; --key picks a column"));
    }
    recorder.finish(say)
}
