//! Matches lines against an nginx `log_format` or an Apache `LogFormat` string.
//!
//! Every gateway has its own format, but all of them can be written as such a string. So there is one matcher, which
//! serves both the user's `--log-format` and the table of known formats.
//!
//! A format is compiled into a list of [`Step`]s. A field ends where the literal text after it begins, which one
//! `memchr` finds. Backtracking is needed only for an unquoted field that may contain spaces, and for `...`, our one
//! addition to the syntax, which stands for any number of words. The work on a line is bounded by [`MAX_RETRIES`].

mod syntax;
pub mod variables;
pub mod words;

use std::ops::Range;

use memchr::{memchr, memchr_iter, memchr2};
use syntax::Token;

use super::fields::Role;

/// The most alternatives that are tried on one line. A line that matches needs about one for each word that is
/// skipped, so this only ends the search on lines that do not.
const MAX_RETRIES: usize = 200;
/// The most fields that a format may have. It bounds the depth of the matcher's recursion.
const MAX_FIELDS: usize = 500;
/// Stands for any number of words in a format.
const ELLIPSIS: &str = "...";

/// How the end of a field is found.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    /// The field has no spaces. It ends at this byte, or at a space.
    Word(u8),
    /// The field ends at the first unescaped occurrence of the literal text after it, such as a closing quote.
    Delimited,
    /// The field may contain spaces, and a space also follows it, so each possible end is tried in turn.
    SeveralWords,
}

/// One step in matching a line.
enum Step {
    Literal(Vec<u8>),
    /// A field, given by its index in [`LogFormat::fields`].
    Field(usize, Extent),
    /// As few words as make the rest match, each with the spaces after it.
    SkipWords,
}

/// A variable of a format, or several that are written with nothing between them.
pub struct Field {
    pub name: String,
    pub role: Option<Role>,
    /// Whether the value is a time that starts like `2026-03-05`.
    is_iso_time: bool,
}

/// A compiled format string.
pub struct LogFormat {
    pub fields: Vec<Field>,
    steps: Vec<Step>,
    /// Whether a line may have more fields at its end, and several spaces where the format has one.
    is_lenient: bool,
    /// Whether a known format has a brace. HAProxy's lines are tried against such a format first, and most have no
    /// brace, so looking for one spares them the backtracking.
    needs_brace: bool,
}

/// The outcome of matching one line. It is reused from line to line to avoid allocations.
#[derive(Default)]
pub struct Captures {
    /// The position of each field in the line, in the order of [`LogFormat::fields`].
    pub ranges: Vec<Range<usize>>,
    /// How many bytes of the line matched at best, which is shown to the user if the whole line does not.
    pub furthest: usize,
    retries: usize,
}

impl LogFormat {
    /// Compiles the value of `--log-format`. It must describe the whole line.
    pub fn parse(argument: &str) -> Result<Self, String> {
        Self::compile(syntax::extract_format(argument).trim_end_matches("\\n"), false)
    }

    /// Compiles a known format. It describes only the start of a line, because servers often add fields.
    pub fn known(format: &str) -> Self {
        Self::compile(format, true).expect("the known formats are valid")
    }

    fn compile(format: &str, is_lenient: bool) -> Result<Self, String> {
        let needs_brace = is_lenient && format.contains('{');
        let open_ended = format.strip_suffix(ELLIPSIS).and_then(|start| start.strip_suffix(' '));
        let is_lenient = is_lenient || open_ended.is_some();
        let mut compiled = Self { fields: Vec::new(), steps: Vec::new(), is_lenient, needs_brace };
        for token in syntax::tokenize(open_ended.unwrap_or(format)) {
            match token {
                Token::Text(text) => compiled.push_literal_text(&text),
                Token::Variable(name) => compiled.push_variable(name)?,
            }
        }
        if compiled.fields.is_empty() {
            return Err("--log-format needs the format itself, with variables such as $request or %r".into());
        } else if compiled.steps.len() > 2 * MAX_FIELDS {
            return Err(format!("--log-format may have at most {MAX_FIELDS} fields"));
        }
        compiled.choose_extents();
        compiled.drop_duplicate_roles();
        Ok(compiled)
    }

    /// Adds the text between two variables, in which each `...` becomes a step of its own.
    fn push_literal_text(&mut self, text: &str) {
        for (index, literal) in text.split(&format!("{ELLIPSIS} ")).enumerate() {
            if index > 0 {
                self.steps.push(Step::SkipWords);
            }
            if !literal.is_empty() {
                self.steps.push(Step::Literal(literal.into()));
            }
        }
    }

    /// Adds a field. A variable that directly follows another, as in `$host$request_uri`, joins its field.
    fn push_variable(&mut self, name: String) -> Result<(), String> {
        use Role::*;
        let role = variables::role_and_rank(&name).map(|(role, _)| role);
        let Some(&Step::Field(index, _)) = self.steps.last() else {
            self.steps.push(Step::Field(self.fields.len(), Extent::Delimited));
            self.fields.push(Field { is_iso_time: variables::is_iso_time(&name), name, role });
            return Ok(());
        };
        let field = &mut self.fields[index];
        // The joined field can have only one role, so only the parts of a URL may be joined, in their usual order.
        field.role = match (field.role, role) {
            (Some(Target | HostAndTarget), Some(Query))
            | (Some(Target | HostAndTarget | Host) | None, None) => field.role,
            (None, Some(Host | Query)) => role,
            (Some(Host) | None, Some(Target)) => Some(HostAndTarget),
            _ => {
                return Err(format!(
                    "--log-format has nothing between {} and {name} to tell them apart",
                    field.name
                ));
            }
        };
        field.name += &name;
        Ok(())
    }

    /// Decides how each field ends, from the text that follows it.
    fn choose_extents(&mut self) {
        for position in 0..self.steps.len() {
            let Step::Field(index, _) = self.steps[position] else { continue };
            let next_byte = match self.steps.get(position + 1) {
                Some(Step::Literal(literal)) => literal[0],
                _ => b' ',
            };
            let has_spaces = variables::may_contain_spaces(&self.fields[index].name);
            let extent = match next_byte {
                b' ' if has_spaces => Extent::SeveralWords,
                b' ' | b':' | b'/' if !has_spaces => Extent::Word(next_byte),
                _ => Extent::Delimited,
            };
            self.steps[position] = Step::Field(index, extent);
        }
    }

    /// Leaves each role to the best field that has it, such as `$host` before `$server_name`.
    fn drop_duplicate_roles(&mut self) {
        let rank = |field: &Field| variables::role_and_rank(&field.name).map_or(0, |(_, rank)| rank);
        let mut order: Vec<usize> = (0..self.fields.len()).collect();
        order.sort_by_key(|&index| rank(&self.fields[index]));
        let mut taken = Vec::new();
        for index in order {
            let field = &mut self.fields[index];
            field.role = field.role.filter(|role| !taken.contains(role));
            taken.extend(field.role);
        }
    }

    /// Returns whether the line has this format, and if so leaves the position of each field in `captures`.
    pub fn matches(&self, line: &[u8], captures: &mut Captures) -> bool {
        captures.ranges.resize(self.fields.len(), 0..0);
        captures.furthest = 0;
        captures.retries = 0;
        (!self.needs_brace || memchr(b'{', line).is_some()) && self.match_from(0, line, 0, captures)
    }

    /// Matches the steps from `first_step` on against the line from the offset `start` on.
    fn match_from(&self, first_step: usize, line: &[u8], mut start: usize, captures: &mut Captures) -> bool {
        for (position, step) in self.steps.iter().enumerate().skip(first_step) {
            let end = match *step {
                Step::Literal(ref literal) => {
                    starts_with(&line[start..], literal).then(|| start + literal.len())
                }
                Step::SkipWords => return self.skip_words(position + 1, line, start, captures),
                Step::Field(index, Extent::SeveralWords) => {
                    return self.match_words(index, position + 1, line, start, captures);
                }
                Step::Field(index, Extent::Word(terminator)) => {
                    if self.is_lenient {
                        start = skip_spaces(line, start);
                    }
                    let end =
                        memchr2(terminator, b' ', &line[start..]).map_or(line.len(), |length| start + length);
                    self.capture(index, line, start..end, captures)
                }
                Step::Field(index, Extent::Delimited) => self
                    .find_delimiter(position + 1, &line[start..])
                    .and_then(|length| self.capture(index, line, start..start + length, captures)),
            };
            let Some(end) = end else {
                captures.furthest = captures.furthest.max(start);
                return false;
            };
            start = end;
        }
        captures.furthest = captures.furthest.max(start);
        self.is_lenient || line[start..].trim_ascii().is_empty()
    }

    /// Returns the offset in `text` of the literal that the step at `position` holds.
    fn find_delimiter(&self, position: usize, text: &[u8]) -> Option<usize> {
        let Some(Step::Literal(literal)) = self.steps.get(position) else { return Some(text.len()) };
        let mut offset = 0;
        loop {
            offset += memchr(literal[0], &text[offset..])?;
            if starts_with(&text[offset..], literal)
                && !(literal[0] == b'"' && words::is_escaped(text, offset))
            {
                return Some(offset);
            }
            offset += 1;
        }
    }

    /// Records the position of a field and returns its end, unless the value is impossible for that field.
    fn capture(
        &self,
        index: usize,
        line: &[u8],
        range: Range<usize>,
        captures: &mut Captures,
    ) -> Option<usize> {
        let end = range.end;
        let value = &line[range.clone()];
        let is_possible = match &self.fields[index] {
            Field { role: Some(Role::Status), .. } => {
                value.len() == 3 && value.iter().all(u8::is_ascii_digit)
            }
            // This keeps a format that starts with a timestamp from matching once that is removed as a wrapper.
            Field { is_iso_time: true, .. } => matches!(value, [b'0'..=b'9', _, _, _, b'-', _, _, b'-', ..]),
            _ => true,
        };
        if !is_possible {
            return None;
        }
        captures.ranges[index] = range;
        Some(end)
    }

    /// Tries the steps from `next_step` on at each word in turn.
    fn skip_words(&self, next_step: usize, line: &[u8], start: usize, captures: &mut Captures) -> bool {
        let mut rest = line[start..].trim_ascii_start();
        while !rest.is_empty() && captures.retries < MAX_RETRIES {
            if self.match_from(next_step, line, line.len() - rest.len(), captures) {
                return true;
            }
            captures.retries += 1;
            rest = words::split_first(rest).1;
        }
        false
    }

    /// Gives a field one word after another, until the steps from `next_step` on match.
    fn match_words(
        &self,
        index: usize,
        next_step: usize,
        line: &[u8],
        start: usize,
        captures: &mut Captures,
    ) -> bool {
        let spaces = memchr_iter(b' ', &line[start..]).map(|length| start + length);
        for end in spaces.chain([line.len()]) {
            if captures.retries >= MAX_RETRIES {
                break;
            }
            if is_complete(&self.fields[index], &line[start..end])
                && self.match_from(next_step, line, end, captures)
            {
                captures.ranges[index] = start..end;
                return true;
            }
            captures.retries += 1;
        }
        false
    }
}

/// Returns whether an unquoted field that may contain spaces could end after `value`.
fn is_complete(field: &Field, value: &[u8]) -> bool {
    match field.role {
        Some(Role::Time) => value.contains(&b' '),
        Some(Role::Request) => {
            let third_word_on = value.splitn(3, |&byte| byte == b' ').nth(2);
            value == b"-" || third_word_on.is_some_and(|protocol| protocol.starts_with(b"HTTP/"))
        }
        // A list, such as that of `$upstream_addr`, continues after a comma.
        _ => !value.ends_with(b","),
    }
}

/// Does the same as `<[u8]>::starts_with`, but without a call to `memcmp`, which is slow for one or two bytes.
fn starts_with(text: &[u8], prefix: &[u8]) -> bool {
    text.len() >= prefix.len() && text.iter().zip(prefix).all(|(left, right)| left == right)
}

fn skip_spaces(line: &[u8], start: usize) -> usize {
    start + line[start..].iter().take_while(|&&byte| byte == b' ').count()
}
