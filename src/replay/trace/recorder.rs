//! Builds a [`Trace`] from the requests that the readers find, and tells the user how the log was understood.
//!
//! A misread log gives a plausible but wrong table, so nothing is dropped in silence. Every line that is not a
//! request is counted under a [`SkipReason`], and the first key of each format is shown for the user to check.

use std::collections::BTreeMap;
use std::io;

use super::Trace;
use super::interner::Interner;
use super::urls::{Url, UrlStatistics};

/// Sizes must be below this many bytes, because the cache takes them as `f64`, which is exact up to here.
const SIZE_LIMIT: u64 = 1 << 53;
/// The most bytes of a key or a line that a message shows. Few URLs are longer.
const MAX_QUOTED_BYTES: usize = 200;

/// Why a line is not a request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SkipReason {
    Header,
    Total,
    NotARead,
    NoKey,
    NoSize,
    Unreadable,
    CutOff,
    AfterOpenQuote,
}

impl SkipReason {
    fn description(self) -> &'static str {
        match self {
            Self::Header => "headers and titles",
            Self::Total => "rows of totals",
            Self::NotARead => "lines whose method is not a read (see --methods)",
            Self::NoKey => "lines with no key",
            Self::NoSize => "lines with no size",
            Self::Unreadable => "lines that are not in the file's format",
            Self::CutOff => "lines that were cut off",
            Self::AfterOpenQuote => "short lines that were taken for the rest of a quoted cell",
        }
    }
}

/// The lines that were skipped for one reason.
struct Skipped {
    count: u64,
    /// The number and the file of the first of them, as text.
    first: String,
}

/// Returns bytes from a log in quotes, escaped and shortened so that they are safe to print.
pub fn quote(text: &[u8]) -> String {
    let shown = String::from_utf8_lossy(&text[..text.len().min(MAX_QUOTED_BYTES)]);
    format!("{shown:?}{}", if text.len() > MAX_QUOTED_BYTES { "..." } else { "" })
}

/// Parses a size in bytes. Servers write a dash for an empty body, and spreadsheets may write `200.0` or
/// `1.07E+02`. A size such as `1,000` or `1.000` is refused, because its separator could be a decimal mark.
pub fn parse_size(text: &[u8]) -> Option<u64> {
    let text = str::from_utf8(text).ok()?;
    if text == "-" {
        return Some(0);
    }
    let digits = text.strip_suffix(".0").or(text.strip_suffix(".00")).unwrap_or(text);
    let parse_with_exponent = || {
        let size: f64 = text.contains(['e', 'E']).then(|| text.replace(',', ".").parse().ok())??;
        (size >= 0.0 && size.fract() == 0.0).then_some(size as u64)
    };
    digits.parse().ok().or_else(parse_with_exponent).filter(|&size| size < SIZE_LIMIT)
}

/// Collects the requests of all the files.
pub struct Recorder<'a> {
    keys: Interner,
    requests: Vec<u32>,
    sizes: Vec<u64>,
    urls: UrlStatistics,
    /// A buffer in which the key of a URL is put together.
    url_key: Vec<u8>,
    /// The name of the file that is being read.
    pub file_name: String,
    /// Advice to add to the error if no line turns out to be a request.
    pub hint: Option<String>,
    /// The latest description of the format, which is not repeated for the next file.
    description: String,
    /// Whether the next key is the first since the description changed.
    shows_next_key: bool,
    skipped: BTreeMap<SkipReason, Skipped>,
    is_suspect: bool,
    on_request: &'a dyn Fn(usize),
    on_note: &'a dyn Fn(&str),
}

impl<'a> Recorder<'a> {
    /// `on_request` is called with the number of requests so far, and `on_note` with each message for the user.
    pub fn new(on_request: &'a dyn Fn(usize), on_note: &'a dyn Fn(&str)) -> Self {
        Self {
            keys: Interner::default(),
            requests: Vec::new(),
            sizes: Vec::new(),
            urls: UrlStatistics::default(),
            url_key: Vec::new(),
            file_name: String::new(),
            hint: None,
            description: String::new(),
            shows_next_key: true,
            skipped: BTreeMap::new(),
            is_suspect: false,
            on_request,
            on_note,
        }
    }

    /// Records a request. An empty key means that the line has none, and the line is skipped.
    pub fn add(&mut self, line_number: u64, key: &[u8], size: Option<u64>) -> io::Result<()> {
        if key.is_empty() {
            self.skip(line_number, SkipReason::NoKey);
            return Ok(());
        } else if self.requests.len() == u32::MAX as usize {
            return Err(io::Error::other(format!("it has more than {} requests", u32::MAX)));
        }
        if self.shows_next_key {
            self.shows_next_key = false;
            let size = size.map(|size| format!(", with a size of {size} bytes")).unwrap_or_default();
            self.note(&format!("the first key, in line {line_number}, is {}{size}", quote(key)));
        }
        let id = self.keys.intern(key);
        if let Some(size) = size {
            self.record_size(id, size);
        }
        self.requests.push(id);
        (self.on_request)(self.requests.len());
        Ok(())
    }

    fn record_size(&mut self, id: u32, size: u64) {
        self.sizes.resize(self.keys.len(), 0);
        let largest = &mut self.sizes[id as usize];
        *largest = size.max(*largest);
    }

    /// Records a request whose key is a URL.
    pub fn add_url(&mut self, line_number: u64, url: &Url, size: Option<u64>) -> io::Result<()> {
        let mut key = std::mem::take(&mut self.url_key);
        self.urls.make_key(url, &mut key);
        let outcome = self.add(line_number, &key, size);
        self.url_key = key;
        outcome
    }

    /// Records a request whose size is still text, from a column that the user chose. Text that is not a size
    /// is an error, because it suggests the wrong column.
    pub fn add_unparsed(&mut self, line_number: u64, key: &[u8], size: Option<&[u8]>) -> io::Result<()> {
        let Some(text) = size.filter(|_| !key.is_empty()) else { return self.add(line_number, key, None) };
        if text.is_empty() {
            self.skip(line_number, SkipReason::NoSize);
            return Ok(());
        }
        let size = parse_size(text).ok_or_else(|| {
            let text = quote(text);
            io::Error::other(format!(
                "line {line_number} has the size {text}, which must be a whole number of bytes"
            ))
        })?;
        self.add(line_number, key, Some(size))
    }

    /// Counts a line that is not a request.
    pub fn skip(&mut self, line_number: u64, reason: SkipReason) {
        let new = || Skipped { count: 0, first: format!("line {line_number} of {}", self.file_name) };
        self.skipped.entry(reason).or_insert_with(new).count += 1;
    }

    /// Tells the user something about the current file.
    pub fn note(&self, text: &str) {
        (self.on_note)(&format!("{}: {text}", self.file_name));
    }

    /// Tells the user why the log may have been misread, and marks the trace as suspect.
    pub fn suspect(&mut self, cause: &str) {
        self.note(cause);
        self.is_suspect = true;
    }

    /// Tells the user how the following lines are read, unless that is unchanged.
    pub fn describe(&mut self, description: &str) {
        if self.description != description {
            self.note(description);
            self.description = description.to_owned();
            self.shows_next_key = true;
        }
    }

    /// Remembers that the URLs come from a field that usually lacks the query.
    pub fn expect_no_queries(&mut self, field: &str) {
        self.urls.path_only_field = Some(field.to_owned());
    }

    /// Returns the number of requests so far.
    pub fn request_count(&self) -> usize {
        self.requests.len()
    }

    /// Returns the number of distinct keys so far.
    pub fn distinct_keys(&self) -> usize {
        self.keys.len()
    }

    /// Reports the skipped lines and any doubts about the log as a whole, and returns the trace.
    pub fn finish(mut self) -> io::Result<Trace> {
        let mut faulty_lines = 0;
        for (&reason, Skipped { count, first }) in &self.skipped {
            (self.on_note)(&format!("left out {}: {count}, the first of them {first}", reason.description()));
            if matches!(reason, SkipReason::NoSize | SkipReason::Unreadable) {
                faulty_lines += count;
            }
        }
        if self.requests.is_empty() {
            let cause = if self.skipped.is_empty() { "it is empty" } else { "every line was left out" };
            let hint = self.hint.map(|hint| format!("; {hint}")).unwrap_or_default();
            return Err(io::Error::other(format!("{cause}: there are no keys to replay{hint}")));
        } else if faulty_lines > self.requests.len() as u64 {
            self.suspect("most lines could not be read; see --log-format, --key and --size");
        } else if !self.sizes.is_empty() && self.sizes.iter().all(|&size| size == 0) {
            self.suspect("every size is 0; --size chooses another field");
        }
        for warning in self.urls.warnings() {
            (self.on_note)(&warning.text);
            self.is_suspect |= warning.is_serious;
        }
        if let Some(host) = self.urls.sole_partial_host().map(<[u8]>::to_vec) {
            let shown = quote(&host);
            (self.on_note)(&format!(
                "requests with no host are taken to be for {shown}, the only host in the log"
            ));
            self.remove_host_from_keys(&host);
        }
        let Self { requests, keys, sizes, is_suspect, .. } = self;
        Ok(Trace { requests, distinct_keys: keys.len(), sizes, is_suspect })
    }

    /// Renumbers the keys so that a URL with this host and the same URL without a host are one key.
    fn remove_host_from_keys(&mut self, host: &[u8]) {
        let old_keys = std::mem::take(&mut self.keys);
        let old_sizes = std::mem::take(&mut self.sizes);
        let new_ids: Vec<u32> =
            old_keys.keys().map(|key| self.keys.intern(key.strip_prefix(host).unwrap_or(key))).collect();
        for (&id, size) in new_ids.iter().zip(old_sizes) {
            self.record_size(id, size);
        }
        for id in &mut self.requests {
            *id = new_ids[*id as usize];
        }
    }
}
