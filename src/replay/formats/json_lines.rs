//! Reads JSON Lines, in which each line is an object, with the key in the field that `--key` names.
//!
//! The access logs that servers write as JSON have their own reader, which shares the helpers here.

use std::collections::BTreeMap;
use std::io;

use super::methods::{find_method_column, suggest_methods};
use super::selection::{Selection, ask_for_key, describe};
use crate::input::json_object::JsonObject;
use crate::input::{Line, Lines, most_lines};
use crate::trace::{Recorder, SkipReason};

/// The most fields that a message lists. Cloudflare's logs can have several times as many.
const MAX_LISTED_FIELDS: usize = 60;

/// The values that each field has in a sample, by the field's name.
pub type FieldValues = BTreeMap<String, Vec<String>>;

/// Returns whether most lines are JSON objects.
pub fn is_json_lines(sample: &[Line]) -> bool {
    most_lines(sample, |line| JsonObject::with_line(line, |_| ()).is_some())
}

/// Returns whether any line is a JSON object with the given field.
pub fn has_field(sample: &[Line], name: &str) -> bool {
    sample.iter().any(|line| JsonObject::with_line(line, |object| object.field(name).is_some()) == Some(true))
}

/// Returns whether the file looks like one JSON array of objects. A whole array on each line could be a key.
pub fn is_array(sample: &[Line]) -> bool {
    let bytes = sample.iter().flat_map(|line| line.text).filter(|byte| !byte.is_ascii_whitespace());
    bytes.take(2).eq(b"[{") && (sample.len() == 1 || !sample[0].trimmed().ends_with(b"]"))
}

/// Collects the values of every field in the sample.
pub fn field_values(sample: &[Line]) -> FieldValues {
    let mut values = FieldValues::new();
    for (name, value) in
        sample.iter().filter_map(|line| JsonObject::with_line(line, |object| object.flatten())).flatten()
    {
        values.entry(name).or_default().push(value);
    }
    values
}

/// Returns the names of the fields, for a message.
pub fn list_fields(values: &FieldValues) -> String {
    let names: Vec<_> = values.keys().take(MAX_LISTED_FIELDS).map(|name| format!("{name:?}")).collect();
    names.join(", ")
}

/// Calls `visit` for each line that is an object, and counts the others as skipped.
pub fn for_each_object(
    lines: Lines,
    values: &FieldValues,
    recorder: &mut Recorder,
    mut visit: impl FnMut(Line, &JsonObject, &mut Recorder) -> io::Result<()>,
) -> io::Result<()> {
    recorder.hint = Some(format!("the fields are {}", list_fields(values)));
    lines.for_each(recorder, |line, recorder| {
        JsonObject::with_line(&line, |object| visit(line, object, recorder)).unwrap_or_else(|| {
            recorder.skip(line.number, line.mismatch_reason());
            Ok(())
        })
    })
}

/// Reads a file of JSON Lines that is not an access log.
pub fn read(lines: Lines, selection: &Selection, recorder: &mut Recorder) -> io::Result<()> {
    let values = field_values(&lines.sample());
    let Some(key) = &selection.key else {
        let observation = format!("it is JSON Lines, with the fields {}", list_fields(&values));
        return Err(io::Error::other(ask_for_key(&observation)));
    };
    let label = |field: &str| format!("the field {field}");
    let mut description =
        describe("JSON Lines", &label(key), selection.size.as_deref().map(label).as_deref());

    let columns: Vec<_> = values.iter().map(|(name, values)| (name.as_str(), values.as_slice())).collect();
    let method_field = find_method_column(&columns, selection.methods.as_ref()).map(|index| columns[index]);
    let mut filter = None;
    match (&selection.methods, method_field) {
        (Some(methods), Some((name, _))) => {
            description += &format!("; the method is {}", label(name));
            filter = Some((methods, name));
        }
        (Some(_), None) => {
            let fields = list_fields(&values);
            let cause =
                format!("--methods has no effect, because no field holds methods; the fields are {fields}");
            return Err(io::Error::other(cause));
        }
        (None, Some((name, values))) => {
            if let Some(advice) = suggest_methods(&label(name), values) {
                recorder.note(&advice);
            }
        }
        (None, None) => {}
    }

    recorder.describe(&description);
    for_each_object(lines, &values, recorder, |line, object, recorder| {
        if filter.is_some_and(|(methods, field)| !methods.includes(&object.field_bytes(field))) {
            recorder.skip(line.number, SkipReason::NotARead);
            return Ok(());
        }
        let size = selection.size.as_ref().map(|size| object.field_bytes(size));
        recorder.add_unparsed(line.number, &object.field_bytes(key), size.as_deref())
    })
}
