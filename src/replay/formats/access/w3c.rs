//! Reads the W3C extended log format, which IIS and CloudFront write.
//!
//! The file describes itself: each `#Fields:` line names the columns of the lines after it. The columns may change
//! within a file, so the options are resolved again at each such line.

use std::borrow::Cow;
use std::io;

use super::known::W3C_NAMES;
use super::request::{FormatInfo, RequestBuilder};
use crate::formats::fields::{Fields, Role};
use crate::formats::log_format::words;
use crate::formats::selection::{Selection, find_column};
use crate::input::{Line, Lines};
use crate::trace::{Recorder, SkipReason};

/// Returns the names of the columns, if the line is a `#Fields:` directive.
fn column_names(line: &Line) -> Option<Vec<String>> {
    let names = String::from_utf8_lossy(line.trimmed().strip_prefix(b"#Fields:")?);
    Some(names.split_whitespace().map(str::to_owned).collect())
}

/// Returns whether the sample has a `#Fields:` directive.
pub fn has_header(sample: &[Line]) -> bool {
    sample.iter().any(|line| column_names(line).is_some())
}

/// How to read the lines after one `#Fields:` directive.
struct Section<'s> {
    column_count: usize,
    /// The index of the column of each role.
    columns: Vec<(Role, usize)>,
    builder: RequestBuilder<'s, usize>,
}

impl<'s> Section<'s> {
    fn new(names: &[String], selection: &'s Selection, recorder: &mut Recorder) -> io::Result<Self> {
        let first_present = |known: &[&str]| known.iter().find_map(|name| find_column(names, name).ok());
        let columns: Vec<_> =
            W3C_NAMES.iter().filter_map(|&(role, known)| Some((role, first_present(known)?))).collect();
        let roles: Vec<_> = columns.iter().map(|&(role, index)| (role, names[index].as_str())).collect();
        let format = FormatInfo {
            name: "an access log in the W3C extended format",
            roles: &roles,
            has_numbered_roles: false,
            find_field: &|wanted| find_column(names, wanted),
        };
        let builder = RequestBuilder::new(&format, selection, recorder)?;
        Ok(Self { column_count: names.len(), columns, builder })
    }

    fn add(&self, line: Line, recorder: &mut Recorder) -> io::Result<()> {
        let mut cells = Vec::with_capacity(self.column_count);
        // CloudFront separates columns with tabs, and IIS with spaces.
        if line.text.contains(&b'\t') {
            cells.extend(line.trimmed().split(|&byte| byte == b'\t'));
        } else {
            cells.extend(words::split(line.text));
        }
        if cells.len() != self.column_count {
            recorder.skip(line.number, line.mismatch_reason());
            return Ok(());
        }
        let mut fields = Fields::default();
        for &(role, index) in &self.columns {
            fields[role] = cells[index];
        }
        self.builder.add(line, fields, |&index| Cow::Borrowed(cells[index]), recorder)
    }
}

pub fn read(lines: Lines, selection: &Selection, recorder: &mut Recorder) -> io::Result<()> {
    let mut section = None;
    lines.for_each(recorder, |line, recorder| {
        if let Some(names) = column_names(&line).filter(|_| !line.may_be_cut_off()) {
            let next = Section::new(&names, selection, recorder)
                .map_err(|cause| io::Error::other(format!("from line {} on {cause}", line.number)))?;
            section = Some(next);
        } else if !line.trimmed().starts_with(b"#") {
            match &section {
                Some(section) => section.add(line, recorder)?,
                None => recorder.skip(line.number, SkipReason::Unreadable),
            }
        }
        Ok(())
    })
}
