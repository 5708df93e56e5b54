//! Splits a stream of bytes into numbered lines.
//!
//! A line ends with LF, CRLF or CR. A log that was truncated while open, or whose machine crashed, also contains
//! long runs of NUL bytes; these are skipped and counted. Lines are borrowed from the read buffer, not copied, so
//! they are handed to a callback.

use std::io::{self, Read};

use super::decoding::Input;
use super::line::{Ending, Line, MAX_LINE_BYTES, strip_bom, too_long, trim};

/// How many bytes are read at once: enough to make system calls rare, and few enough to stay in the CPU's cache.
const READ_BYTES: usize = 128 * 1024;
/// The shortest run of NUL bytes within a line that is taken for damage. A crash leaves the rest of a disk block
/// empty, whereas binary data has short runs.
const MIN_NUL_RUN: usize = 8;

pub struct Scanner {
    input: Input,
    buffer: Vec<u8>,
    /// The offset in `buffer` of the first byte that has not been scanned.
    position: usize,
    is_at_end_of_input: bool,
    /// The number of the next line.
    line_number: u64,
    /// The byte that ended the previous line, so that CRLF counts as one line break.
    previous_break: u8,
    nul_bytes: u64,
}

impl Scanner {
    pub fn new(input: Input) -> Self {
        Self {
            input,
            buffer: Vec::new(),
            position: 0,
            is_at_end_of_input: false,
            line_number: 1,
            previous_break: 0,
            nul_bytes: 0,
        }
    }

    /// Returns how many NUL bytes have been skipped.
    pub fn nul_bytes(&self) -> u64 {
        self.nul_bytes
    }

    /// Calls `visit` for each line that is not blank, until it returns false. A later call resumes from there.
    pub fn scan(&mut self, mut visit: impl FnMut(Line) -> io::Result<bool>) -> io::Result<()> {
        loop {
            let rest = &self.buffer[self.position..];
            let (text, after) = rest.split_at(memchr::memchr3(b'\n', b'\r', 0, rest).unwrap_or(rest.len()));
            let number = self.line_number;
            if text.len() > MAX_LINE_BYTES {
                return Err(too_long(number));
            } else if after.len() < MIN_NUL_RUN && !self.is_at_end_of_input {
                self.refill()?;
                continue;
            }
            self.position += text.len();
            let ending = match after.first() {
                None if text.is_empty() => return Ok(()),
                None => Ending::EndOfFile,
                Some(0) => {
                    let run = after.iter().take_while(|&&byte| byte == 0).count();
                    if run < MIN_NUL_RUN && !text.is_empty() {
                        let cause = format!("line {number} has a NUL byte: it is binary, not a text log");
                        return Err(io::Error::other(cause));
                    }
                    self.position += run;
                    self.nul_bytes += run as u64;
                    Ending::Truncated
                }
                Some(&line_break) => {
                    let ends_crlf = text.is_empty() && self.previous_break == b'\r' && line_break == b'\n';
                    self.line_number += u64::from(!ends_crlf);
                    self.previous_break = line_break;
                    self.position += 1;
                    Ending::LineBreak
                }
            };
            if trim(text).is_empty() {
                continue;
            }
            let text = strip_bom(text);
            if !visit(Line { number, text, with_prefix: text, ending })? {
                return Ok(());
            }
        }
    }

    /// Drops the bytes that have been scanned, and reads more.
    fn refill(&mut self) -> io::Result<()> {
        self.buffer.drain(..self.position);
        self.position = 0;
        self.buffer.reserve(READ_BYTES);
        let bytes_read = self.input.by_ref().take(READ_BYTES as u64).read_to_end(&mut self.buffer)?;
        self.is_at_end_of_input = bytes_read < READ_BYTES;
        Ok(())
    }
}
