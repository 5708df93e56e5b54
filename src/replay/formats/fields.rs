//! The fields of an HTTP request, in terms that are the same for every format of access log.
//!
//! One server logs a whole request line, another a URL, and a third the path and the query apart. A reader fills in
//! what its format has, and [`Fields::derive_parts`] works out the rest, so all formats give the same keys.

use std::ops::{Index, IndexMut};

use memchr::{memchr, memchr2, memrchr};

use crate::input::json_object::is_same_name;

/// What a field means, whatever a format calls it.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Client,
    Time,
    Method,
    /// The path with its query. Proxies log a whole URL here.
    Target,
    /// The target without its query.
    Path,
    Status,
    /// The size of the response.
    Bytes,
    Host,
    Query,
    /// The request line: the method, the target and the protocol.
    Request,
    /// The host followed by the target, with no scheme.
    HostAndTarget,
}

use Role::*;

/// The number of roles.
pub const ROLE_COUNT: usize = HostAndTarget as usize + 1;
/// The roles that `--key` and `--size` can choose, by name. The order is that of [`Role`], and is documented.
pub const ROLE_NAMES: [(&str, Role); 10] = [
    ("client", Client),
    ("time", Time),
    ("method", Method),
    ("target", Target),
    ("path", Path),
    ("status", Status),
    ("bytes", Bytes),
    ("host", Host),
    ("query", Query),
    ("request", Request),
];

impl Role {
    pub fn from_name(wanted: &str) -> Option<Self> {
        ROLE_NAMES.iter().find(|(name, _)| is_same_name(name, wanted)).map(|&(_, role)| role)
    }

    pub fn name(self) -> &'static str {
        ROLE_NAMES.get(self as usize).map_or("host + target", |(name, _)| name)
    }

    /// Returns whether a field with the role `logged` is this one, or may contain it.
    pub fn is_part_of(self, logged: Role) -> bool {
        let containers: &[Role] = match self {
            Method => &[Request],
            Target => &[Request, HostAndTarget],
            Path | Host | Query => &[Request, Target, HostAndTarget],
            _ => &[],
        };
        logged == self || containers.contains(&logged)
    }
}

/// The value of each role in one line. It is empty if the line lacks it.
#[derive(Default)]
pub struct Fields<'a>([&'a [u8]; ROLE_COUNT]);

impl<'a> Index<Role> for Fields<'a> {
    type Output = &'a [u8];

    fn index(&self, role: Role) -> &Self::Output {
        &self.0[role as usize]
    }
}

impl IndexMut<Role> for Fields<'_> {
    fn index_mut(&mut self, role: Role) -> &mut Self::Output {
        &mut self.0[role as usize]
    }
}

impl<'a> Fields<'a> {
    /// Sets the host, without a default port. A `-` stands for no host.
    pub fn set_host(&mut self, host: &'a [u8]) {
        let host = host.strip_suffix(b":443").or(host.strip_suffix(b":80")).unwrap_or(host);
        self[Host] = if host == b"-" { b"" } else { host };
    }

    /// Fills in the fields that are parts of others. The target stays empty if the request was not HTTP.
    pub fn derive_parts(&mut self) {
        self.split_request_line();
        for role in [Target, Query] {
            if self[role] == b"-" {
                self[role] = b"";
            }
        }
        let target = self[Target];
        let url = target.strip_prefix(b"https://").or(target.strip_prefix(b"http://"));
        if let Some(url) = url.or(Some(self[HostAndTarget]).filter(|url| !url.is_empty())) {
            let (host, target) = url.split_at(memchr2(b'/', b'?', url).unwrap_or(url.len()));
            self[Host] = host;
            self[Target] = if target.is_empty() { b"/" } else { target };
        }
        self.set_host(self[Host]);

        let target = self[Target];
        if let Some(question_mark) = memchr(b'?', target) {
            self[Path] = &target[..question_mark];
            self[Query] = &target[question_mark + 1..];
        } else {
            self[Path] = target;
            // Apache's `%q` includes the question mark.
            self[Query] = self[Query].strip_prefix(b"?").unwrap_or(self[Query]);
        }
    }

    /// Takes the method and the target from a line such as `GET /a HTTP/1.1`.
    fn split_request_line(&mut self) {
        let request = self[Request];
        let Some(space) = memchr(b' ', request) else { return };
        let method = &request[..space];
        if method.iter().all(u8::is_ascii_uppercase) {
            let rest = &request[space + 1..];
            let protocol = memrchr(b' ', rest).filter(|&start| rest[start..].starts_with(b" HTTP"));
            self[Method] = method;
            self[Target] = &rest[..protocol.unwrap_or(rest.len())];
        }
    }
}
