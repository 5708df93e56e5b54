//! One line of a log, with what is known about where it came from and whether it is complete.

use std::io;

use crate::trace::SkipReason;

/// The longest line that is accepted, in bytes. It is far above any real log line, and it keeps a file without
/// line breaks from filling the memory.
pub const MAX_LINE_BYTES: usize = 1 << 20;

/// What came after a line.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    LineBreak,
    /// The line may be complete, or the server may still be writing it.
    EndOfFile,
    /// The rest of the line is known to be lost. Readers never see such a line.
    Truncated,
}

/// A line that is not blank, without its line break.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    /// The position in the file, counted from 1.
    pub number: u64,
    /// The line without its wrappers.
    pub text: &'a [u8],
    /// The same line with any prefix that a wrapper added, so it ends with `text`. Users count words in this.
    pub with_prefix: &'a [u8],
    pub(super) ending: Ending,
}

impl<'a> Line<'a> {
    /// Returns the text without the white space around it.
    pub fn trimmed(&self) -> &'a [u8] {
        self.text.trim_ascii()
    }

    /// Returns whether the line lacks a line break, so that its end may be missing.
    pub fn may_be_cut_off(&self) -> bool {
        self.ending != Ending::LineBreak
    }

    /// Returns the reason to report if this line does not have the file's format.
    pub fn mismatch_reason(&self) -> SkipReason {
        if self.may_be_cut_off() { SkipReason::CutOff } else { SkipReason::Unreadable }
    }
}

/// A copy of a [`Line`] that outlives the read buffer.
pub(super) struct OwnedLine {
    number: u64,
    with_prefix: Vec<u8>,
    prefix_bytes: usize,
    ending: Ending,
}

impl From<Line<'_>> for OwnedLine {
    fn from(line: Line) -> Self {
        Self {
            number: line.number,
            with_prefix: line.with_prefix.to_vec(),
            prefix_bytes: line.with_prefix.len() - line.text.len(),
            ending: line.ending,
        }
    }
}

impl OwnedLine {
    pub fn as_line(&self) -> Line<'_> {
        Line {
            number: self.number,
            text: &self.with_prefix[self.prefix_bytes..],
            with_prefix: &self.with_prefix,
            ending: self.ending,
        }
    }

    /// Appends the next part of a line that was split.
    pub fn append(&mut self, part: Line) -> io::Result<()> {
        self.with_prefix.extend(part.text);
        self.ending = part.ending;
        if self.with_prefix.len() > MAX_LINE_BYTES { Err(too_long(self.number)) } else { Ok(()) }
    }
}

/// Returns the error for a line that is longer than [`MAX_LINE_BYTES`].
pub(super) fn too_long(number: u64) -> io::Error {
    io::Error::other(format!(
        "line {number} is longer than {MAX_LINE_BYTES} bytes, the most that a line may be"
    ))
}

/// Returns whether more lines pass the test than fail it. A line that may be cut off never counts as a failure.
pub fn most_lines<'a>(sample: &[Line<'a>], mut test: impl FnMut(&Line<'a>) -> bool) -> bool {
    let vote = |line: &Line<'a>| if test(line) { 1 } else { -isize::from(!line.may_be_cut_off()) };
    sample.iter().map(vote).sum::<isize>() > 0
}

/// Removes a UTF-8 byte-order mark. Any line may start with one, because files are often concatenated.
pub(super) fn strip_bom(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(text)
}

/// Removes a byte-order mark and the white space around the text.
pub fn trim(text: &[u8]) -> &[u8] {
    strip_bom(text).trim_ascii()
}
