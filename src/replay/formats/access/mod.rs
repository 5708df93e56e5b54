//! Reads the access logs of web servers, proxies and CDNs.
//!
//! There are three syntaxes, each with a reader: [`text`], [`json`] and [`w3c`]. A reader only finds the fields of a
//! line and says what [role](super::fields::Role) each has. [`request`] then makes the key in the same way for all of
//! them, so one list of requests gives one result in every format. The formats themselves are data, in [`known`].

mod hosts;
mod json;
mod known;
mod request;
mod text;
mod w3c;

use std::io;

pub use text::explain_mismatch;

use super::json_lines::is_json_lines;
use super::log_format::LogFormat;
use super::selection::Selection;
use crate::input::{Line, Lines};
use crate::trace::Recorder;

/// The reader for a format that has been recognised.
pub enum Reader<'a> {
    Text(text::TextReader<'a>),
    Json(json::JsonReader),
    W3c,
}

impl<'a> Reader<'a> {
    /// Returns the reader for the sample, if it is an access log. With `log_format`, no other format is tried.
    pub fn recognise(sample: &[Line], log_format: Option<&'a LogFormat>) -> Option<Self> {
        if let Some(log_format) = log_format {
            text::TextReader::for_user_format(log_format, sample).map(Self::Text)
        } else if is_json_lines(sample) {
            json::JsonReader::recognise(sample).map(Self::Json)
        } else {
            text::TextReader::recognise(sample)
                .map(Self::Text)
                .or(w3c::has_header(sample).then_some(Self::W3c))
        }
    }

    pub fn read(&self, lines: Lines, selection: &Selection, recorder: &mut Recorder) -> io::Result<()> {
        match self {
            Self::Text(reader) => reader.read(lines, selection, recorder),
            Self::Json(reader) => reader.read(lines, selection, recorder),
            Self::W3c => w3c::read(lines, selection, recorder),
        }
    }
}
