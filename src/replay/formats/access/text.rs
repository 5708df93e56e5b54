//! Reads an access log whose lines are plain text, in the user's format or in a known one.
//!
//! The known formats are loose, so that they accept the fields that administrators add. The price is that one of
//! those fields could be the host. So the words that a known format leaves unexplained are checked for hosts.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;

use super::hosts::{self, Candidate};
use super::known::{HostEvidence, TEXT_FORMATS, TextFormat};
use super::request::{FormatInfo, NUMBERED_ROLES, RequestBuilder};
use crate::formats::fields::{Fields, ROLE_NAMES, Role};
use crate::formats::log_format::variables::{CAPTURED_HEADERS, UNNAMED};
use crate::formats::log_format::{Captures, Field, LogFormat, words};
use crate::formats::selection::{Selection, list_columns};
use crate::input::{Line, Lines, most_lines};
use crate::trace::{Recorder, quote};

/// A field that an option chose by its position or by its variable.
enum ChosenField {
    /// The word with this index in the line.
    Word(usize),
    /// The field with this index in the user's format.
    Variable(usize),
}

pub enum TextReader<'a> {
    /// The format that `--log-format` gave.
    User(&'a LogFormat),
    /// A known format, with its patterns compiled.
    Known(&'static TextFormat, Vec<LogFormat>),
}

/// A line that matched a pattern.
struct Match<'a, 'p> {
    /// The text to which the ranges in [`Captures`] refer.
    text: &'a [u8],
    pattern: &'p LogFormat,
}

impl<'a> Match<'a, '_> {
    /// Returns the values of the fields that have a role.
    fn fields(&self, captures: &Captures) -> Fields<'a> {
        let mut fields = Fields::default();
        for (field, range) in self.pattern.fields.iter().zip(&captures.ranges) {
            let Some(role) = field.role else { continue };
            let mut value = &self.text[range.clone()];
            if role == Role::Host && field.name == CAPTURED_HEADERS {
                value = value
                    .split(|&byte| byte == b'|')
                    .find(|header| hosts::is_domain(header))
                    .unwrap_or_default();
            }
            fields[role] = value;
        }
        fields
    }
}

impl<'f> TextReader<'f> {
    /// Returns a reader for the user's format, if any line of the sample matches it. Other lines are reported later.
    pub fn for_user_format(log_format: &'f LogFormat, sample: &[Line]) -> Option<Self> {
        let reader = Self::User(log_format);
        let mut captures = Captures::default();
        sample.iter().any(|line| reader.parse(line, &mut captures).is_some()).then_some(reader)
    }

    /// Returns a reader for the first known format that fits the sample.
    pub fn recognise(sample: &[Line]) -> Option<Self> {
        // Every known format has spaces, so this spares a plain list of keys the work of trying them all.
        if !most_lines(sample, |line| line.text.contains(&b' ')) {
            return None;
        }
        TEXT_FORMATS.iter().find_map(|format| {
            let reader = Self::Known(
                format,
                format.patterns.iter().map(|pattern| LogFormat::known(pattern)).collect(),
            );
            reader.fits(format.host_evidence, sample).then_some(reader)
        })
    }

    fn patterns(&self) -> &[LogFormat] {
        match self {
            Self::User(log_format) => std::slice::from_ref(log_format),
            Self::Known(_, patterns) => patterns,
        }
    }

    /// Matches a line, and leaves the positions of its fields in `captures`.
    fn parse<'a>(&self, line: &Line<'a>, captures: &mut Captures) -> Option<Match<'a, '_>> {
        // In the user's format, white space at either end of the line may separate an empty field.
        if let Self::User(pattern) = self
            && pattern.matches(line.text, captures)
        {
            return Some(Match { text: line.text, pattern });
        }
        let text = line.trimmed();
        self.patterns()
            .iter()
            .find(|pattern| pattern.matches(text, captures))
            .map(|pattern| Match { text, pattern })
    }

    /// Returns whether the sample has this format. Not every line need be a request, because anything can be sent
    /// to a server.
    fn fits(&self, host_evidence: HostEvidence, sample: &[Line]) -> bool {
        let mut captures = Captures::default();
        let mut parsed = Vec::new();
        let most_match = most_lines(sample, |line| {
            let fields = self.parse(line, &mut captures).map(|found| found.fields(&captures));
            fields.map(|fields| parsed.push(fields)).is_some()
        });
        let has_target = |fields: &mut Fields| {
            fields.derive_parts();
            !fields[Role::Target].is_empty()
        };
        most_match && has_credible_hosts(host_evidence, &parsed) && parsed.iter_mut().any(has_target)
    }

    pub fn read(&self, lines: Lines, selection: &Selection, recorder: &mut Recorder) -> io::Result<()> {
        let all_fields = self.patterns().iter().flat_map(|pattern| &pattern.fields);
        let roles: Vec<_> = all_fields.filter_map(|field| Some((field.role?, self.label(field)?))).collect();
        let name = match self {
            Self::User(_) => "an access log in the given format",
            Self::Known(format, _) => format.name,
        };
        let format = FormatInfo {
            name,
            roles: &roles,
            has_numbered_roles: self.has_numbered_roles(),
            find_field: &|wanted| self.find_field(wanted),
        };
        let builder = RequestBuilder::new(&format, selection, recorder)?;
        if let Some(Ok(number)) = selection.host.as_deref().map(str::parse::<usize>)
            && lines.sample().iter().all(|line| words::split(line.with_prefix).count() < number)
        {
            return Err(io::Error::other(format!(
                "--host has no effect, because no line has {number} words"
            )));
        }
        if matches!(self, Self::Known(..)) && builder.relies_on_format_for_host() {
            self.report_possible_hosts(&lines.sample(), recorder);
        }

        let mut captures = Captures::default();
        lines.for_each(recorder, |line, recorder| {
            let Some(found) = self.parse(&line, &mut captures) else {
                recorder.skip(line.number, line.mismatch_reason());
                return Ok(());
            };
            let value_of = |field: &ChosenField| {
                Cow::Borrowed(match *field {
                    ChosenField::Word(index) => words::split(line.with_prefix).nth(index).unwrap_or_default(),
                    ChosenField::Variable(index) => &found.text[captures.ranges[index].clone()],
                })
            };
            builder.add(line, found.fields(&captures), value_of, recorder)
        })
    }

    /// Returns how messages refer to a field with a role: by the user's own variable, or else by the role.
    fn label<'a>(&self, field: &'a Field) -> Option<&'a str> {
        if matches!(self, Self::User(_)) { Some(&field.name) } else { field.role.map(Role::name) }
    }

    fn has_numbered_roles(&self) -> bool {
        matches!(self, Self::Known(format, _) if format.has_numbered_roles)
    }

    /// Finds a word by its number, or a variable of the user's format by its name.
    fn find_field(&self, wanted: &str) -> io::Result<ChosenField> {
        if let Ok(number @ 1..) = wanted.parse::<usize>() {
            return Ok(ChosenField::Word(number - 1));
        }
        let role_names: Vec<_> = ROLE_NAMES[..NUMBERED_ROLES].iter().map(|(name, _)| *name).collect();
        let columns = match self {
            Self::User(log_format) => {
                let names: Vec<_> = log_format.fields.iter().map(|field| field.name.as_str()).collect();
                // Only the argument of an Apache directive ignores case: `%u` and `%U` differ.
                let is_wanted = |name: &&str| {
                    *name == wanted
                        || name.strip_prefix('$') == Some(wanted)
                        || (name.starts_with("%{") && name.eq_ignore_ascii_case(wanted))
                };
                match names.iter().position(is_wanted) {
                    Some(index) => return Ok(ChosenField::Variable(index)),
                    None => names.join(", "),
                }
            }
            Self::Known(..) if self.has_numbered_roles() => list_columns(&role_names),
            Self::Known(..) => role_names.join(", "),
        };
        Err(io::Error::other(format!("it has no column {wanted:?}; the columns are {columns}")))
    }

    /// Looks for hosts in the lines of the sample for which the format finds none.
    fn report_possible_hosts(&self, sample: &[Line], recorder: &mut Recorder) {
        let mut captures = Captures::default();
        let mut values: BTreeMap<(usize, WordKind), Vec<&[u8]>> = BTreeMap::new();
        let mut line_count = 0;
        for line in sample {
            let Some(found) = self.parse(line, &mut captures) else { continue };
            line_count += 1;
            let mut fields = found.fields(&captures);
            fields.derive_parts();
            if !fields[Role::Host].is_empty() {
                continue;
            }
            for (number, word) in (1..).zip(words::split(line.with_prefix)) {
                if let Some(kind) = WordKind::of(word, &found, &captures) {
                    values.entry((number, kind)).or_default().push(bare_value(word));
                }
            }
        }
        let candidates = values.into_iter().map(|((number, kind), values)| {
            // A real client field has some IP addresses, or values that seldom repeat. One with only a few names
            // may hold the site.
            let is_client = kind == WordKind::Client
                && (values.iter().any(|value| hosts::is_address(value)) || !hosts::values_repeat(&values));
            let hosts =
                if is_client { Vec::new() } else { hosts::host_like(&values, kind != WordKind::Named) };
            Candidate { label: format!("word {number}"), argument: number.to_string(), hosts }
        });
        hosts::report(candidates, line_count, recorder);
    }
}

/// What a known format says about a word that could be a host.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum WordKind {
    Client,
    /// The format gives it another meaning, such as the user's name, so only a domain there is surprising.
    Named,
    Unexplained,
}

impl WordKind {
    /// Classifies a word of a line. It returns `None` for a word of a wrapper, or of a field such as the time.
    fn of(word: &[u8], found: &Match, captures: &Captures) -> Option<Self> {
        // The word and the matched text are slices of the same line, so their addresses give the offset.
        let start = word.as_ptr().addr().checked_sub(found.text.as_ptr().addr())?;
        let mut fields = found.pattern.fields.iter().zip(&captures.ranges);
        let overlapping = fields.find(|(_, range)| range.start < start + word.len() && start < range.end);
        match overlapping.map(|(field, _)| (field.role, field.name.as_str())) {
            None | Some((_, UNNAMED | CAPTURED_HEADERS)) => Some(Self::Unexplained),
            Some((Some(Role::Client), _)) => Some(Self::Client),
            Some((Some(_), _)) => None,
            Some((None, _)) => Some(Self::Named),
        }
    }
}

/// Returns the value in a word such as `host="a.example"` or `[a.example]`.
fn bare_value(word: &[u8]) -> &[u8] {
    let label_length = word.iter().take_while(|&&byte| byte.is_ascii_alphabetic() || byte == b'_').count();
    let mut value = word[label_length..].strip_prefix(b"=").unwrap_or(word);
    while let [b'"' | b'[' | b'{' | b'(', inner @ ..]
    | [inner @ .., b'"' | b']' | b'}' | b')' | b',' | b';'] = value
    {
        value = inner;
    }
    value
}

/// Returns whether the values that a format takes for hosts really look like hosts.
fn has_credible_hosts(evidence: HostEvidence, lines: &[Fields]) -> bool {
    if evidence == HostEvidence::NotNeeded {
        return true;
    }
    let values_of = |role| lines.iter().map(|fields| fields[role]).collect::<Vec<_>>();
    let host_values = values_of(Role::Host);
    let clients = values_of(Role::Client);
    let has_hosts = 2 * hosts::host_like(&host_values, evidence == HostEvidence::AnyName).len() > lines.len();
    // In `client.example - - [time]`, the first word is the client, although it looks like a host.
    let has_clients = 2 * clients.iter().filter(|&&client| client != b"-").count() > lines.len();
    // If both fields hold names, the one with more distinct values is the client.
    let are_swapped = !clients.iter().any(|client| hosts::is_address(client))
        && hosts::count_distinct(&clients) < hosts::count_distinct(&host_values);
    has_hosts && has_clients && !are_swapped
}

/// Returns the error for a sample in which no line matches the user's format. It shows the line that came closest.
pub fn explain_mismatch(log_format: &LogFormat, sample: &[Line]) -> io::Error {
    let mut captures = Captures::default();
    let attempts = sample.iter().rev().map(|line| {
        log_format.matches(line.text, &mut captures);
        (captures.furthest, line)
    });
    let detail = attempts.max_by_key(|&(furthest, _)| furthest).map(|(furthest, line)| {
        let (matched, rest) = line.text.split_at(furthest);
        format!(": line {} matches as far as {}, and then has {}", line.number, quote(matched), quote(rest))
    });
    io::Error::other(format!("no line matches --log-format{}", detail.unwrap_or_default()))
}
