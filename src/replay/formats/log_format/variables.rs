//! What the variables of nginx and the directives of Apache mean.
//!
//! Only those that matter to a cache are listed. Any other variable is still a field, which `--key` can choose.

use crate::formats::fields::Role::{self, *};

/// The variables that have a role. If a format has several with the same role, the one listed first is used.
#[rustfmt::skip]
const ROLES: &[(Role, &[&str])] = &[
    (Request, &["$request", "%r"]),
    (Method, &["$request_method", "%m"]),
    (Target, &["$request_uri", "$uri", "$document_uri", "%U"]),
    (Query, &["$args", "$query_string", "%q"]),
    (Host, &["$host", "$http_host", "%{host}i", "%V", "$server_name", "%v", "$ssl_server_name", CAPTURED_HEADERS]),
    (Status, &["$status", "%s"]),
    (Bytes, &["$body_bytes_sent", "%b", "%B", "$bytes_sent", "%O"]),
    (Client, &["$remote_addr", "%h", "%a", "%{c}a"]),
    (Time, &["$time_local", "$time_iso8601", "$msec", "%t"]),
];

/// The headers that HAProxy captures, separated by `|`. One of them may be the host. nginx has no such variable.
pub const CAPTURED_HEADERS: &str = "$captured_headers";
/// A field of a known format whose meaning is unknown or varies.
pub const UNNAMED: &str = "$_";

/// Returns the role of a variable, and its rank among those with that role, where 0 is the best.
pub fn role_and_rank(name: &str) -> Option<(Role, usize)> {
    ROLES.iter().find_map(|&(role, names)| Some((role, names.iter().position(|known| *known == name)?)))
}

/// Returns whether the value of a variable may contain spaces, as a header or a list of upstream servers does.
pub fn may_contain_spaces(name: &str) -> bool {
    let prefixes =
        ["$http_", "$sent_http_", "$upstream_", "$cookie_", "$ssl_client_", "$proxy_add_", "$geoip", "%{"];
    let is_host = matches!(role_and_rank(name), Some((Host, _)));
    let names = [
        "$request",
        "%r",
        "$time_local",
        "$remote_user",
        "%u",
        "$uri",
        "$document_uri",
        "%U",
        "$content_type",
    ];
    names.contains(&name) || (!is_host && prefixes.iter().any(|prefix| name.starts_with(prefix)))
}

/// Returns whether a variable is a time in the format of ISO 8601. The argument of a directive is in lower case.
pub fn is_iso_time(name: &str) -> bool {
    name == "$time_iso8601" || name.starts_with("%{%y-%m-%dt") || name.starts_with("%{%ft")
}
