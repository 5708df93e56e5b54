//! Removes what a container runtime or syslog puts around each line of a server's log.
//!
//! Any format can arrive in any wrapper, so wrappers are removed here, in one step, and no reader knows of them.
//! Each is a row of [`WRAPPERS`]. Docker and Kubernetes split long lines into parts, which are joined again.
//!
//! A short prefix such as a timestamp may also be part of the format itself. So this module only proposes
//! wrappers, and [`crate::formats::read`] decides how many of them to remove.

use std::io;

use super::json_object::JsonObject;
use super::line::{Ending, Line, OwnedLine, most_lines, trim};
use super::prefixes;

/// Docker splits a line into parts of this many bytes, and only the last part has a line break.
const DOCKER_PART_BYTES: usize = 16 * 1024;

/// How a wrapper holds the message.
enum Syntax {
    /// The message is a field of a JSON object.
    DockerJson,
    /// The message follows a prefix that says whether it is complete.
    CriPrefix,
    /// The message follows a prefix, which this function removes.
    Prefix(fn(&[u8]) -> Option<&[u8]>),
}

/// One way of wrapping lines.
pub struct Wrapper {
    /// What the user is told has been removed.
    pub name: &'static str,
    /// Whether a table or a list of keys could look the same without being wrapped.
    pub is_ambiguous: bool,
    syntax: Syntax,
}

/// The wrappers that are recognised. The first that fits is taken, so a longer prefix precedes a shorter one.
#[rustfmt::skip]
static WRAPPERS: [Wrapper; 6] = [
    Wrapper { name: "Docker's JSON wrapper", is_ambiguous: false, syntax: Syntax::DockerJson },
    Wrapper { name: "the CRI prefix of Kubernetes", is_ambiguous: false, syntax: Syntax::CriPrefix },
    Wrapper { name: "the syslog prefix", is_ambiguous: false, syntax: Syntax::Prefix(prefixes::syslog) },
    Wrapper { name: "the prefix of kubectl", is_ambiguous: false, syntax: Syntax::Prefix(prefixes::kubectl) },
    Wrapper { name: "the prefix of Docker Compose", is_ambiguous: true, syntax: Syntax::Prefix(prefixes::compose) },
    Wrapper { name: "the leading timestamp", is_ambiguous: true, syntax: Syntax::Prefix(prefixes::timestamp) },
];

impl Wrapper {
    /// Returns the wrapper that most lines of the sample have, if there is one.
    pub(super) fn detect(sample: &[Line]) -> Option<&'static Self> {
        let mut buffer = Vec::new();
        WRAPPERS.iter().find(|wrapper| most_lines(sample, |line| wrapper.open(*line, &mut buffer).is_some()))
    }

    /// Returns whether this wrapper is a prefix, whose words a user would count along with those of the message.
    pub fn is_prefix(&self) -> bool {
        !matches!(self.syntax, Syntax::DockerJson)
    }

    /// Returns the message in a line, or `None` if the line lacks this wrapper. A message that has to be
    /// unescaped is written to `buffer`.
    fn open<'a>(&self, line: Line<'a>, buffer: &'a mut Vec<u8>) -> Option<Message<'a>> {
        match &self.syntax {
            Syntax::DockerJson => JsonObject::with_line(&line, |object| {
                let is_stderr = object.field("stream")? == "stderr";
                let text = object.field("log")?;
                let is_partial = text.len() >= DOCKER_PART_BYTES && !text.ends_with('\n');
                let text = if is_partial { &text } else { text.trim_end_matches(['\r', '\n']) };
                text.as_bytes().clone_into(buffer);
                Some(Message {
                    line: Line { text: buffer, with_prefix: buffer, ..line },
                    is_partial,
                    is_stderr,
                })
            })?,
            Syntax::CriPrefix => {
                let prefixes::CriPrefix { is_stderr, is_partial, rest } = prefixes::cri(line.text)?;
                Some(Message { line: Line { text: rest, ..line }, is_partial, is_stderr })
            }
            Syntax::Prefix(strip) => Some(Message {
                line: Line { text: strip(line.text)?, ..line },
                is_partial: false,
                is_stderr: false,
            }),
        }
    }
}

/// The content of one wrapped line.
struct Message<'a> {
    line: Line<'a>,
    /// Whether the next message of the same stream continues this one.
    is_partial: bool,
    is_stderr: bool,
}

/// Removes one wrapper from the lines of a file, in order.
pub(super) struct Unwrapper {
    wrapper: &'static Wrapper,
    unescaped: Vec<u8>,
    /// The parts so far of a split line, for standard output and for standard error.
    unfinished: [Option<OwnedLine>; 2],
    /// The latest line that was joined from parts.
    joined: Option<OwnedLine>,
}

impl Unwrapper {
    pub fn new(wrapper: &'static Wrapper) -> Self {
        Self { wrapper, unescaped: Vec::new(), unfinished: [None, None], joined: None }
    }

    /// Returns the message in a line, or `None` if it is blank or continues in a later line. A line that lacks
    /// the wrapper is returned as it is.
    pub fn remove_wrapper<'a>(&'a mut self, line: Line<'a>) -> io::Result<Option<Line<'a>>> {
        let Some(message) = self.wrapper.open(line, &mut self.unescaped) else {
            // A last line with no line break and no valid wrapper was cut off inside that wrapper.
            let ending = if line.may_be_cut_off() { Ending::Truncated } else { line.ending };
            return Ok(Some(Line { ending, ..line }));
        };
        let unfinished = &mut self.unfinished[usize::from(message.is_stderr)];
        match unfinished {
            Some(start) => start.append(message.line)?,
            None if message.is_partial => *unfinished = Some(message.line.into()),
            None => return Ok(Some(message.line).filter(|line| !trim(line.text).is_empty())),
        }
        if message.is_partial {
            return Ok(None);
        }
        self.joined = unfinished.take();
        Ok(self.joined.as_ref().map(OwnedLine::as_line))
    }

    /// Returns the numbers of the split lines whose last part has not arrived.
    pub fn unfinished_lines(&self) -> impl Iterator<Item = u64> {
        self.unfinished.iter().flatten().map(|line| line.as_line().number)
    }
}
