//! Turns a file into the lines that the server wrote.
//!
//! A file may be compressed, written in UTF-16, damaged by a crash, or wrapped by a container runtime.
//! This module undoes all of that, so that the readers in [`crate::formats`] see only plain lines.
//!
//! The input may be a pipe, so it is read only once. Its first lines are kept in memory as a *sample*, from
//! which the format is recognised. The price is that a change of format after the sample is not recognised:
//! such lines are counted and reported as unreadable.

mod decoding;
pub mod json_object;
mod line;
mod prefixes;
mod scanner;
mod wrappers;

use std::io;

pub use decoding::Input;
use line::{Ending, OwnedLine};
pub use line::{Line, MAX_LINE_BYTES, most_lines, trim};
use scanner::Scanner;
use wrappers::Unwrapper;
pub use wrappers::Wrapper;

use crate::trace::{Recorder, SkipReason};

/// The size of the sample, in bytes. It holds about a thousand lines of an access log, which is enough to
/// outnumber the messages that a server prints when it starts.
const SAMPLE_BYTES: usize = 256 * 1024;
/// The most wrappers that are removed from one line. Three covers syslog around Compose around a timestamp.
const MAX_WRAPPERS: usize = 3;

/// The lines of one file.
pub struct Lines {
    /// The first lines of the file. Element `n` holds them with `n` wrappers removed.
    samples: Vec<Vec<OwnedLine>>,
    /// The wrappers to remove, outermost first.
    wrappers: Vec<&'static Wrapper>,
    /// How many of `wrappers` are removed at present.
    depth: usize,
    /// The source of the lines after the sample.
    scanner: Scanner,
}

impl Lines {
    /// Reads the sample. No wrapper is removed until [`Self::set_depth`] asks for it.
    pub fn new(input: Input) -> io::Result<Self> {
        let mut scanner = Scanner::new(decoding::decode(input)?);
        let mut sample = Vec::new();
        let mut sample_bytes = 0;
        scanner.scan(|line| {
            sample.push(OwnedLine::from(line));
            sample_bytes += line.text.len() + 1;
            Ok(sample_bytes < SAMPLE_BYTES)
        })?;
        Ok(Self { samples: vec![sample], wrappers: Vec::new(), depth: 0, scanner })
    }

    /// Finds the wrappers that most lines of the sample seem to have, outermost first.
    pub fn detect_wrappers(&mut self) -> io::Result<Vec<&'static Wrapper>> {
        while self.wrappers.len() < MAX_WRAPPERS {
            let depth = self.wrappers.len();
            let Some(wrapper) = Wrapper::detect(&self.sample_at(depth)) else { break };
            let mut unwrapper = Unwrapper::new(wrapper);
            let mut unwrapped = Vec::new();
            for line in &self.samples[depth] {
                unwrapped.extend(unwrapper.remove_wrapper(line.as_line())?.map(OwnedLine::from));
            }
            self.samples.push(unwrapped);
            self.wrappers.push(wrapper);
        }
        Ok(self.wrappers.clone())
    }

    /// Chooses how many of the detected wrappers are removed.
    pub fn set_depth(&mut self, depth: usize) {
        self.depth = depth;
    }

    /// Returns the first lines of the file, from which its format is recognised.
    pub fn sample(&self) -> Vec<Line<'_>> {
        self.sample_at(self.depth)
    }

    fn sample_at(&self, depth: usize) -> Vec<Line<'_>> {
        let lines = self.samples[depth].iter().map(OwnedLine::as_line);
        lines.filter(|line| line.ending != Ending::Truncated).collect()
    }

    /// Calls `visit` for every line of the file, including those of the sample.
    pub fn for_each(
        mut self,
        recorder: &mut Recorder,
        mut visit: impl FnMut(Line, &mut Recorder) -> io::Result<()>,
    ) -> io::Result<()> {
        let wrappers = &self.wrappers[..self.depth];
        for wrapper in wrappers {
            recorder.note(&format!("{} is removed from each line", wrapper.name));
        }
        let mut unwrappers: Vec<_> = wrappers.iter().map(|wrapper| Unwrapper::new(wrapper)).collect();
        let mut unwrap_and_visit = |line: Line| {
            let mut line = line;
            for unwrapper in &mut unwrappers {
                let Some(inner) = unwrapper.remove_wrapper(line)? else { return Ok(true) };
                line = inner;
            }
            match line.ending {
                Ending::Truncated => recorder.skip(line.number, SkipReason::CutOff),
                _ => visit(line, recorder)?,
            }
            Ok(true)
        };
        for line in &self.samples[0] {
            unwrap_and_visit(line.as_line())?;
        }
        self.scanner.scan(unwrap_and_visit)?;

        for line_number in unwrappers.iter().flat_map(Unwrapper::unfinished_lines) {
            recorder.skip(line_number, SkipReason::CutOff);
        }
        let nul_bytes = self.scanner.nul_bytes();
        if nul_bytes > 0 {
            recorder.note(&format!("{nul_bytes} NUL bytes were left out; truncating a log leaves them"));
        }
        Ok(())
    }
}
