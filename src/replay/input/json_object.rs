//! Looks up fields in one line of JSON.
//!
//! A reader needs only a few fields of each line, so values are kept as slices of the line and decoded on demand.
//! This is faster than building a tree, and a long number stays an exact key because it is never rounded.
//! The price is a linear search for each field.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::fmt;

use serde_core::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::line::Line;

/// How many levels of nested objects are searched when fields are listed. Kong's logs need two.
const MAX_LISTED_DEPTH: usize = 4;
/// The number of members for which room is reserved. Most logs have no more.
const USUAL_MEMBERS: usize = 16;

/// Returns whether two names are equal, ignoring case and the spaces around them.
pub fn is_same_name(name: &str, wanted: &str) -> bool {
    fn letters(text: &str) -> impl Iterator<Item = char> {
        text.trim().chars().flat_map(char::to_lowercase)
    }
    letters(name).eq(letters(wanted))
}

/// A name and its value.
struct Member<'a> {
    name: Cow<'a, str>,
    /// The value as it is written, with any quotes and escapes.
    raw_value: &'a str,
    /// The value parsed as an object, once that has been asked for.
    nested: OnceCell<Option<JsonObject<'a>>>,
}

impl<'a> Member<'a> {
    fn nested(&self) -> Option<&JsonObject<'a>> {
        self.nested.get_or_init(|| JsonObject::parse(self.raw_value)).as_ref()
    }
}

/// The members of an object, in the order in which they are written.
pub struct JsonObject<'a>(Vec<Member<'a>>);

struct ObjectVisitor;

impl<'a> Visitor<'a> for ObjectVisitor {
    type Value = JsonObject<'a>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<JsonObject<'a>, A::Error> {
        let mut members = Vec::with_capacity(USUAL_MEMBERS);
        while let Some((name, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            members.push(Member {
                name: decode(name.get()),
                raw_value: value.get(),
                nested: OnceCell::new(),
            });
        }
        Ok(JsonObject(members))
    }
}

/// Returns the content of a string, an empty text for `null`, and any other value as it is written.
fn decode(raw_value: &str) -> Cow<'_, str> {
    match raw_value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(text) if text.contains('\\') => serde_json::from_str(raw_value).map_or(text.into(), Cow::Owned),
        Some(text) => text.into(),
        None if raw_value == "null" => "".into(),
        None => raw_value.into(),
    }
}

impl<'a> JsonObject<'a> {
    /// Parses an object. A comma may follow it, as in an array that is written one element to a line.
    fn parse(text: &'a str) -> Option<Self> {
        if !text.starts_with('{') {
            return None;
        }
        let mut parser = serde_json::Deserializer::from_str(text.trim_end_matches(','));
        parser.deserialize_map(ObjectVisitor).ok().filter(|_| parser.end().is_ok())
    }

    /// Calls `visit` with the object on a line, or returns `None` if the line is not an object.
    pub fn with_line<T>(line: &Line, visit: impl FnOnce(&JsonObject) -> T) -> Option<T> {
        let bytes = Some(line.trimmed()).filter(|bytes| bytes.starts_with(b"{"))?;
        // The strict conversion is much faster, and nearly always succeeds.
        let text = str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed);
        JsonObject::parse(&text).as_ref().map(visit)
    }

    /// Returns the value of a field. A nested field is named with dots, as in `request.uri`. An exact match of
    /// the name is preferred to one in another case.
    pub fn field(&self, wanted: &str) -> Option<Cow<'a, str>> {
        let find_exact = |wanted: &str| self.0.iter().rfind(|member| member.name == wanted);
        let find_any_case = |wanted: &str| self.0.iter().find(|member| is_same_name(&member.name, wanted));
        let find_nested = |find: &dyn Fn(&str) -> _| {
            let (outer, inner) = wanted.split_once('.')?;
            Member::nested(find(outer)?)?.field(inner)
        };
        let value = |member: &Member<'a>| decode(member.raw_value);
        find_exact(wanted)
            .map(value)
            .or_else(|| find_nested(&find_exact))
            .or_else(|| find_any_case(wanted).map(value))
            .or_else(|| find_nested(&find_any_case))
    }

    /// Returns the value of a field as bytes, which are empty if there is no such field.
    pub fn field_bytes(&self, wanted: &str) -> Cow<'a, [u8]> {
        match self.field(wanted).unwrap_or_default() {
            Cow::Borrowed(text) => text.as_bytes().into(),
            Cow::Owned(text) => text.into_bytes().into(),
        }
    }

    /// Returns the name and the value of every field, including those of nested objects.
    pub fn flatten(&self) -> Vec<(String, String)> {
        let mut fields = Vec::new();
        self.flatten_into(&mut fields, "", 0);
        fields
    }

    fn flatten_into(&self, fields: &mut Vec<(String, String)>, prefix: &str, depth: usize) {
        for member in &self.0 {
            let name = format!("{prefix}{}", member.name);
            match member.nested().filter(|_| depth < MAX_LISTED_DEPTH) {
                Some(nested) => nested.flatten_into(fields, &format!("{name}."), depth + 1),
                None => fields.push((name, decode(member.raw_value).into_owned())),
            }
        }
    }
}
