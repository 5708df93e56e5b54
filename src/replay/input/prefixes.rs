//! Parses the prefixes that container runtimes and syslog put before a line.
//!
//! Each function takes a line, and returns the text after the prefix and its one trailing space, or `None` if the
//! line does not have that prefix. They run on every line, so they are written by hand: a regular expression engine
//! that is fast enough would add much to the time that the rock takes to build.

use memchr::{memchr, memmem};

/// Returns the first word, and the text after the one space that ends it.
fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    memchr(b' ', text).map_or((text, b""), |space| (&text[..space], &text[space + 1..]))
}

/// Returns the text after the first word, if that word passes the test.
fn after_word(text: &[u8], test: impl Fn(&[u8]) -> bool) -> Option<&[u8]> {
    let (word, rest) = split_word(text);
    (!word.is_empty() && test(word)).then_some(rest)
}

/// Returns whether a word starts like the template, in which `0` stands for any digit.
fn starts_like(word: &[u8], template: &[u8]) -> bool {
    let agrees =
        |(&byte, &expected): (&u8, &u8)| byte == expected || (expected == b'0' && byte.is_ascii_digit());
    word.len() >= template.len() && word.iter().zip(template).all(agrees)
}

/// Parses `2026-03-05T10:00:00.1Z`, which `docker logs -t` and `kubectl logs --timestamps` write.
pub fn timestamp(line: &[u8]) -> Option<&[u8]> {
    let is_time =
        |word: &[u8]| word.iter().all(|byte| matches!(byte, b'0'..=b':' | b'T' | b'Z' | b'.' | b'+' | b'-'));
    after_word(line, |word| starts_like(word, b"0000-00-00T00:00:00") && is_time(word))
}

/// The prefix that the Container Runtime Interface of Kubernetes defines.
pub struct CriPrefix<'a> {
    pub is_stderr: bool,
    /// Whether the next line of the same stream continues this one.
    pub is_partial: bool,
    pub rest: &'a [u8],
}

/// Parses `2026-03-05T10:00:00.1Z stdout F`, where the last letter is `P` in a partial line.
pub fn cri(line: &[u8]) -> Option<CriPrefix<'_>> {
    let (stream, rest) = split_word(timestamp(line)?);
    let (tag, rest) = split_word(rest);
    let is_valid = matches!(stream, b"stdout" | b"stderr") && matches!(tag, b"F" | b"P");
    is_valid.then_some(CriPrefix { is_stderr: stream == b"stderr", is_partial: tag == b"P", rest })
}

/// Parses `Mar  5 10:00:00 host program[12]:`. The time may be a [`timestamp`], the host may be missing, and a
/// priority such as `<134>` may come first.
pub fn syslog(line: &[u8]) -> Option<&[u8]> {
    let mut text = line;
    if let Some(priority) = line.strip_prefix(b"<") {
        let digits = priority.iter().take_while(|byte| byte.is_ascii_digit()).count();
        text = priority[digits..].strip_prefix(b">")?;
        if let Some(header) = text.strip_prefix(b"1 ") {
            return structured_syslog(header);
        }
    }
    let rest = timestamp(text).or_else(|| syslog_time(text))?;
    let is_program = |word: &[u8]| memchr(b':', word) == Some(word.len() - 1);
    after_word(rest, is_program).or_else(|| after_word(split_word(rest).1, is_program))
}

/// Parses `Mar  5 10:00:00`.
fn syslog_time(text: &[u8]) -> Option<&[u8]> {
    let rest = after_word(text, |month| matches!(month, [b'A'..=b'Z', b'a'..=b'z', b'a'..=b'z']))?;
    let rest = after_word(rest.trim_ascii_start(), |day| day.iter().all(u8::is_ascii_digit))?;
    after_word(rest, |time| starts_like(time, b"00:00:00"))
}

/// Parses the header of syslog's newer protocol: `TIME host program 12 id [structured data]`.
fn structured_syslog(header: &[u8]) -> Option<&[u8]> {
    const WORDS_BEFORE_DATA: usize = 5;
    let data = (0..WORDS_BEFORE_DATA).fold(header, |text, _| split_word(text).1);
    if data.starts_with(b"[") {
        memmem::find(data, b"] ").map(|end| &data[end + 2..])
    } else {
        after_word(data, |word| word == b"-")
    }
}

/// Parses `[pod/name/container]`, which `kubectl logs --prefix` writes.
pub fn kubectl(line: &[u8]) -> Option<&[u8]> {
    after_word(line, |word| word.starts_with(b"[pod/") && word.ends_with(b"]"))
}

/// Parses `web-1  |`, which `docker compose logs` writes, perhaps in colour.
pub fn compose(line: &[u8]) -> Option<&[u8]> {
    let is_service =
        |word: &[u8]| word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_.@-".contains(byte));
    let rest = after_word(skip_colour(line), is_service)?.trim_ascii_start().strip_prefix(b"|")?;
    let (attached, rest) = split_word(skip_colour(rest));
    attached.is_empty().then(|| skip_colour(rest))
}

/// Skips a terminal's escape sequence for a colour, if the text starts with one.
fn skip_colour(text: &[u8]) -> &[u8] {
    let rest = text.strip_prefix(b"\x1B[").and_then(|code| Some(&code[memchr(b'm', code)? + 1..]));
    rest.unwrap_or(text)
}
