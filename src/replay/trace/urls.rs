//! Makes keys from URLs, and notices when the log hides a part of them.
//!
//! If a log omits the host or the query, different objects get the same key and the hit ratio comes out too high.
//! If only some lines have the host, one object gets two keys and it comes out too low. No single line shows this,
//! so a few counters are kept over all the files, and they are judged at the end.

/// A fault that affects at most one request in this many is mentioned, but does not make the result suspect.
/// It cannot move a hit ratio by more than about one point, and scanners leave a few odd lines in any log.
const NEGLIGIBLE_ONE_IN: u64 = 100;

/// The parts of a URL that make up a key.
pub struct Url<'a> {
    /// The host, which is empty if the line has none.
    pub host: &'a [u8],
    pub path: &'a [u8],
    /// The query without its question mark, or `None` if queries are not part of the key.
    pub query: Option<&'a [u8]>,
    /// Whether the line has a question mark with nothing after it.
    pub has_bare_question_mark: bool,
}

/// Something that the user should know about the keys.
pub struct Warning {
    pub text: String,
    /// Whether it affects enough requests to make the result suspect.
    pub is_serious: bool,
}

/// Counters over all the URLs that have become keys.
#[derive(Default)]
pub struct UrlStatistics {
    /// The first host that was seen, in lower case.
    first_host: Vec<u8>,
    has_several_hosts: bool,
    with_host: u64,
    without_host: u64,
    with_query: u64,
    with_bare_question_mark: u64,
    /// The name of the field that supplied the URLs, if that field usually lacks the query.
    pub path_only_field: Option<String>,
}

impl UrlStatistics {
    /// Counts a URL, and writes its key to `key`.
    pub fn make_key(&mut self, url: &Url, key: &mut Vec<u8>) {
        key.clear();
        if url.host.is_empty() {
            self.without_host += 1;
        } else {
            key.extend(url.host.iter().map(u8::to_ascii_lowercase));
            if self.with_host == 0 {
                self.first_host.clone_from(key);
            }
            self.has_several_hosts = self.has_several_hosts || self.first_host != *key;
            self.with_host += 1;
        }
        key.extend(url.path);
        match url.query {
            Some([]) => self.with_bare_question_mark += u64::from(url.has_bare_question_mark),
            Some(query) => {
                self.with_query += 1;
                key.push(b'?');
                key.extend(query);
            }
            None => {}
        }
    }

    /// Returns the host if the log names only one, and only in some lines. HAProxy does that: it logs a whole
    /// URL for HTTP/2 and a path for HTTP/1.1.
    pub fn sole_partial_host(&self) -> Option<&[u8]> {
        (self.with_host > 0 && self.without_host > 0 && !self.has_several_hosts).then_some(&self.first_host)
    }

    /// Returns what the counters reveal about missing hosts and queries.
    pub fn warnings(&self) -> Vec<Warning> {
        let is_serious = |affected: u64| affected * NEGLIGIBLE_ONE_IN > self.with_host + self.without_host;
        let mut warnings = Vec::new();
        if self.has_several_hosts && self.without_host > 0 {
            let text = format!(
                "{} requests have no host, while the other {} name several hosts, so one object may have two \
                 keys. Give --host with a field that always has it, or --host none to ignore hosts",
                self.without_host, self.with_host
            );
            warnings.push(Warning { text, is_serious: is_serious(self.with_host.min(self.without_host)) });
        }
        if self.with_query > 0 {
            return warnings;
        }
        if self.with_bare_question_mark > 0 {
            let text = format!(
                "{} requests end with a question mark and none has a query, so the server seems to strip \
                 queries. Squid does unless it has \"strip_query_terms off\". Give --key path if queries do \
                 not matter",
                self.with_bare_question_mark
            );
            warnings.push(Warning { text, is_serious: is_serious(self.with_bare_question_mark) });
        } else if let Some(field) = &self.path_only_field {
            let text = format!(
                "{field} has the path without the query, so requests that differ only in their query share a \
                 key. Log the query too, or give --key path if queries do not matter"
            );
            warnings.push(Warning { text, is_serious: false });
        }
        warnings
    }
}
