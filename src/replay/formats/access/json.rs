//! Reads an access log in which each line is a JSON object.
//!
//! A format is a list of field names. It is recognised if the sample has those fields and their values look like
//! HTTP requests, so that other JSON with a field called `path` is not mistaken for an access log.

use std::borrow::Cow;
use std::io;

use super::hosts::{self, Candidate};
use super::known::{FieldNames, JSON_FORMATS};
use super::request::{FormatInfo, RequestBuilder};
use crate::formats::fields::{Fields, ROLE_COUNT, Role};
use crate::formats::json_lines::{FieldValues, field_values, for_each_object, list_fields};
use crate::formats::methods::HTTP_METHODS;
use crate::formats::selection::Selection;
use crate::input::json_object::{JsonObject, is_same_name};
use crate::input::{Line, Lines};
use crate::trace::Recorder;

/// More than one line in this many must be a request. It is less than a majority, because servers write their other
/// messages to the same file.
const MIN_REQUESTS_ONE_IN: usize = 4;

pub struct JsonReader {
    /// What the user is told that the file is.
    name: &'static str,
    /// The roles that the sample has, each with the name of its field.
    roles: Vec<(Role, &'static str)>,
}

impl JsonReader {
    /// Returns a reader for the known format that explains the most fields of the sample.
    pub fn recognise(sample: &[Line]) -> Option<Self> {
        let values = field_values(sample);
        let readers = JSON_FORMATS.iter().map(|&(name, field_names)| Self::new(name, field_names, &values));
        // `max_by_key` returns the last of equals, and the first in the table should win.
        readers.filter(|reader| reader.fits(sample)).rev().max_by_key(|reader| reader.roles.len())
    }

    fn new(name: &'static str, field_names: FieldNames, values: &FieldValues) -> Self {
        let first_present =
            |names: &[&'static str]| names.iter().copied().find(|&name| values.contains_key(name));
        let roles = field_names.iter().filter_map(|&(role, names)| Some((role, first_present(names)?)));
        Self { name, roles: roles.collect() }
    }

    /// Returns whether enough lines of the sample are HTTP requests when they are read in this format.
    fn fits(&self, sample: &[Line]) -> bool {
        let is_request = |mut fields: Fields| {
            fields.derive_parts();
            let has_method = HTTP_METHODS.iter().any(|method| method.as_bytes() == fields[Role::Method]);
            let has_response = !fields[Role::Status].is_empty() || !fields[Role::Bytes].is_empty();
            let seems_http =
                fields[Role::Method].is_empty() && fields[Role::Target].starts_with(b"/") && has_response;
            !fields[Role::Target].is_empty() && (has_method || seems_http)
        };
        self.roles.iter().any(|&(role, _)| Role::Target.is_part_of(role))
            && MIN_REQUESTS_ONE_IN * self.count_lines(sample, is_request) > sample.len()
    }

    fn count_lines(&self, sample: &[Line], test: impl Fn(Fields) -> bool) -> usize {
        let passes = |line: &&Line| {
            JsonObject::with_line(line, |object| self.with_fields(object, &test)) == Some(true)
        };
        sample.iter().filter(passes).count()
    }

    /// Calls `visit` with the fields of an object. They cannot be returned, because unescaped values live here.
    fn with_fields<T>(&self, object: &JsonObject, visit: impl FnOnce(Fields) -> T) -> T {
        let mut values: [Cow<[u8]>; ROLE_COUNT] = Default::default();
        for &(role, name) in &self.roles {
            values[role as usize] = object.field_bytes(name);
        }
        let mut fields = Fields::default();
        for &(role, _) in &self.roles {
            fields[role] = &values[role as usize];
        }
        visit(fields)
    }

    pub fn read(&self, lines: Lines, selection: &Selection, recorder: &mut Recorder) -> io::Result<()> {
        let sample = lines.sample();
        let values = field_values(&sample);
        let find_field = |wanted: &str| {
            let is_present = values.keys().any(|name| is_same_name(name, wanted));
            // A key or a size may first appear after the sample, and lines that lack it are reported. A missing host
            // would go unnoticed.
            let may_appear_later =
                Role::from_name(wanted).is_none() && selection.host.as_deref() != Some(wanted);
            if is_present || may_appear_later {
                return Ok(wanted.to_owned());
            }
            Err(io::Error::other(format!(
                "it has no field {wanted:?}; the fields are {}",
                list_fields(&values)
            )))
        };
        let format = FormatInfo {
            name: self.name,
            roles: &self.roles,
            has_numbered_roles: false,
            find_field: &find_field,
        };
        let builder = RequestBuilder::new(&format, selection, recorder)?;
        if builder.relies_on_format_for_host() {
            self.report_possible_hosts(&sample, &values, recorder);
        }
        for_each_object(lines, &values, recorder, |line, object, recorder| {
            self.with_fields(object, |fields| {
                builder.add(line, fields, |name| object.field_bytes(name), recorder)
            })
        })
    }

    /// Looks for hosts in the fields that have no role, if the format finds no host in the sample.
    fn report_possible_hosts(&self, sample: &[Line], values: &FieldValues, recorder: &mut Recorder) {
        let has_host = |mut fields: Fields| {
            fields.derive_parts();
            !fields[Role::Host].is_empty()
        };
        if self.count_lines(sample, has_host) > 0 {
            return;
        }
        let unexplained = values.iter().filter(|(name, _)| self.roles.iter().all(|(_, known)| known != name));
        let candidates = unexplained.map(|(name, values)| {
            let values: Vec<_> = values.iter().map(String::as_bytes).collect();
            let lower_name = name.to_lowercase();
            let is_named_like_host =
                ["host", "site", "domain", "server"].iter().any(|word| lower_name.contains(word));
            let hosts = hosts::host_like(&values, is_named_like_host);
            Candidate { label: format!("the field {name:?}"), argument: name.clone(), hosts }
        });
        hosts::report(candidates, sample.len(), recorder);
    }
}
