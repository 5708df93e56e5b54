//! JSON Lines: one object a line. A field of an inner object is named with dots.

use std::io;

use serde_json::Value;

use super::{Picks, is_named};
use crate::log::Recorder;
use crate::text::{Input, each_line};

fn parse(line: &[u8]) -> Option<Value> {
    let text = line.starts_with(b"{").then(|| String::from_utf8_lossy(line))?;
    serde_json::from_str(text.trim_end_matches(',')).ok()
}

pub fn is_line(line: &[u8]) -> bool {
    parse(line).is_some()
}

pub fn is_array(sample: &str) -> bool {
    sample.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{'))
}

fn add_names(value: &Value, prefix: &str, names: &mut Vec<String>) {
    for (name, inner) in value.as_object().into_iter().flatten() {
        match inner {
            Value::Object(_) => add_names(inner, &format!("{prefix}{name}."), names),
            _ => names.push(format!("{:?}", format!("{prefix}{name}"))),
        }
    }
}

/// Those of the first object.
pub fn fields(sample: &str) -> String {
    let mut names = Vec::new();
    add_names(
        &sample.lines().find_map(|line| parse(line.trim().as_bytes())).unwrap_or_default(),
        "",
        &mut names,
    );
    names.join(", ")
}

fn field<'a>(value: &'a Value, wanted: &str) -> Option<&'a Value> {
    let object = value.as_object()?;
    let found = object
        .get(wanted)
        .or_else(|| object.iter().find(|(name, _)| is_named(name, wanted)).map(|found| found.1));
    found.or_else(|| wanted.split_once('.').and_then(|(outer, inner)| field(field(value, outer)?, inner)))
}

pub fn read(input: Input, picks: Picks, recorder: &mut Recorder) -> io::Result<()> {
    each_line(input, |number, line| {
        let object = parse(line).unwrap_or_default();
        let text_of = |wanted| match field(&object, wanted) {
            Some(Value::String(text)) => text.clone(),
            None | Some(Value::Null) => String::new(),
            Some(other) => other.to_string(),
        };
        let size = picks.size.map(text_of);
        recorder.add(number, text_of(picks.key).as_bytes(), size.as_ref().map(String::as_bytes))
    })
}
