//! Splits an nginx `log_format` or an Apache `LogFormat` string into literal text and variables.
//!
//! Users copy the string from their configuration, so the whole directive is accepted too, with its name, its quotes
//! and its escapes. A string with a `$variable` is taken for nginx's, and any other for Apache's.

use std::sync::LazyLock;

use regex_lite::{Regex, RegexBuilder};

/// A piece of a format string.
pub enum Token {
    Text(String),
    /// A variable in its plainest spelling: `$host` for `${host}`, and `%s` for `%>s`.
    Variable(String),
}

/// Compiles a pattern in which `.` also matches a line break.
fn compile(pattern: &str) -> Regex {
    let regex = RegexBuilder::new(pattern).dot_matches_new_line(true).build();
    regex.expect("the patterns of the syntax are valid")
}

/// The start of a directive, up to its first quote.
static DIRECTIVE: LazyLock<Regex> = LazyLock::new(|| {
    compile(r#"^\s*(?:log_format\s+\S+\s+(?:escape=\w+\s+)?|(?i:LogFormat)\s+|CustomLog\s+\S+\s+)"#)
});
/// A string in a configuration file, or a comment between two strings.
static QUOTED_OR_COMMENT: LazyLock<Regex> =
    LazyLock::new(|| compile(r#"'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|#[^\n]*"#));
/// Nothing but strings in single quotes, which is how the arguments of nginx's directive are usually written.
static ONLY_STRINGS: LazyLock<Regex> = LazyLock::new(|| compile(r"^(?:\s*'(?:[^'\\]|\\.)*')+\s*;?\s*$"));
static NGINX_VARIABLE: LazyLock<Regex> = LazyLock::new(|| compile(r"\$(?:\{\w+\}|\w+)"));
/// A directive of Apache: modifiers, perhaps an argument in braces, and a letter.
static APACHE_VARIABLE: LazyLock<Regex> =
    LazyLock::new(|| compile(r"%%|%[<>!,\d]*(\{[^}]*\})?[<>]?(\^t[io]|[A-Za-z])"));

/// Returns the format string itself, without the directive and the quotes around it, and with its escapes resolved.
pub fn extract_format(argument: &str) -> String {
    let directive = DIRECTIVE.find(argument);
    let rest = &argument[directive.map_or(0, |directive| directive.end())..];
    let is_apache_string = rest.starts_with('"') && rest.ends_with('"') && rest.contains("\\\"");
    let format: String = if directive.is_some() || is_apache_string || ONLY_STRINGS.is_match(rest) {
        let strings = QUOTED_OR_COMMENT.find_iter(rest).map(|found| found.as_str());
        strings.filter(|string| !string.starts_with('#')).map(|string| &string[1..string.len() - 1]).collect()
    } else {
        rest.to_owned()
    };
    // Apache continues a directive on the next line after a backslash.
    format.replace("\\\n", "").replace("\\\"", "\"").replace("\\'", "'").replace("\\t", "\t")
}

/// Splits a format string into tokens. No two `Text` tokens are adjacent, and none is empty.
pub fn tokenize(format: &str) -> Vec<Token> {
    let is_nginx = NGINX_VARIABLE.is_match(format);
    let variable = if is_nginx { &NGINX_VARIABLE } else { &APACHE_VARIABLE };
    let mut tokens = Vec::new();
    let mut position = 0;
    for captures in variable.captures_iter(format) {
        let range = captures.get(0).expect("group 0 is the whole match").range();
        push_text(&mut tokens, &format[position..range.start]);
        position = range.end;
        let group = |index| captures.get(index).map_or("", |group| group.as_str());
        match &format[range] {
            name if is_nginx => tokens.push(Token::Variable(name.replace(['{', '}'], "").to_lowercase())),
            "%%" => push_text(&mut tokens, "%"),
            "%t" => {
                // Apache writes the brackets around the time itself.
                push_text(&mut tokens, "[");
                tokens.push(Token::Variable("%t".to_owned()));
                push_text(&mut tokens, "]");
            }
            _ => tokens.push(Token::Variable(format!("%{}{}", group(1).to_lowercase(), group(2)))),
        }
    }
    push_text(&mut tokens, &format[position..]);
    tokens
}

fn push_text(tokens: &mut Vec<Token>, text: &str) {
    match tokens.last_mut() {
        Some(Token::Text(previous)) => previous.push_str(text),
        _ if text.is_empty() => {}
        _ => tokens.push(Token::Text(text.to_owned())),
    }
}
