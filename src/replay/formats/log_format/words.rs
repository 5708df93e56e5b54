//! Splits a line of an access log into words, which is how a user can refer to a field that has no name.
//!
//! Words are separated by spaces. Text in double quotes is one word, and so is text in braces, where HAProxy puts
//! captured headers.

use memchr::{memchr, memchr_iter};

/// Returns whether the byte at `position` is escaped with a backslash.
pub fn is_escaped(text: &[u8], position: usize) -> bool {
    text[..position].iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
}

/// Returns the length of the first word if `delimiter` closes it.
fn enclosed_length(delimiter: u8, text: &[u8]) -> Option<usize> {
    let ends_word = |position: usize| text.get(position + 1).is_none_or(|&next| next == b' ');
    let closes = |&position: &usize| position > 0 && ends_word(position) && !is_escaped(text, position);
    memchr_iter(delimiter, text).find(closes).map(|position| position + 1)
}

/// Returns the first word, with any quotes, and the text from the next word on.
pub fn split_first(text: &[u8]) -> (&[u8], &[u8]) {
    let enclosed = match text.first() {
        Some(b'"') => enclosed_length(b'"', text),
        Some(b'{') => enclosed_length(b'}', text),
        _ => None,
    };
    let (word, rest) = text.split_at(enclosed.or_else(|| memchr(b' ', text)).unwrap_or(text.len()));
    (word, rest.trim_ascii_start())
}

/// Removes the double quotes around a word, if it has them.
pub fn unquote(word: &[u8]) -> &[u8] {
    word.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(word)
}

/// Returns the words of a line, without their quotes.
pub fn split(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut text = line.trim_ascii();
    std::iter::from_fn(move || {
        let (word, rest) = split_first(text);
        text = rest;
        (!word.is_empty()).then(|| unquote(word))
    })
}
