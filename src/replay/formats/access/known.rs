//! The formats of access log that are recognised without `--log-format`.
//!
//! To add a format, add a row here and a sample line to `spec/replay/log_formats.tsv`. No code is needed.

use crate::formats::fields::Role::{self, *};

/// What the sample must show before the `$host` of a format is believed. Several formats differ only in whether
/// a word is a host.
#[derive(Clone, Copy, PartialEq)]
pub enum HostEvidence {
    /// Nothing: the format has no host, or the rest of the line identifies the format.
    NotNeeded,
    /// The values are names with a domain or a port.
    Domain,
    /// The values may also be plain names such as `wiki`, because little else is ever put in that position.
    AnyName,
}

/// A format whose lines are plain text.
pub struct TextFormat {
    /// What the user is told that the file is.
    pub name: &'static str,
    /// The start of a line, in the syntax of `--log-format`. Each line gets the first of these that matches it.
    pub patterns: &'static [&'static str],
    pub host_evidence: HostEvidence,
    /// Whether `--key 1` to `7` choose the fields of the common log format, and not words.
    pub has_numbered_roles: bool,
}

/// Returns a row for a variation of the common log format.
const fn common(
    name: &'static str,
    host_evidence: HostEvidence,
    patterns: &'static [&'static str],
) -> TextFormat {
    TextFormat { name, patterns, host_evidence, has_numbered_roles: true }
}

/// Returns a row for any other format.
const fn other(name: &'static str, patterns: &'static [&'static str]) -> TextFormat {
    TextFormat { name, patterns, host_evidence: NotNeeded, has_numbered_roles: false }
}

use HostEvidence::*;

const WITH_VIRTUAL_HOSTS: &str = "an access log with virtual hosts";

/// The text formats. The first that fits the sample is taken, so a specific format precedes a general one.
/// `$_` is a word of unknown meaning, and `...` is any number of words. Only the variables that are listed in
/// `log_format/variables.rs` have a role. A made-up name such as `$backend` marks a word whose meaning is known
/// but not needed.
#[rustfmt::skip]
pub const TEXT_FORMATS: &[TextFormat] = &[
    common("an access log of S3", NotNeeded,
        &[r#"$owner $host [$time_local] $remote_addr $requester $id $operation $key "$request" $status $error $body_bytes_sent"#]),
    // Apache's vhost_combined.
    common(WITH_VIRTUAL_HOSTS, AnyName,
        &[r#"$host $remote_addr - ... [$time_local] ... "$request" $status $body_bytes_sent"#]),
    // Virtualmin's.
    common(WITH_VIRTUAL_HOSTS, Domain,
        &[r#"$remote_addr - $server_name $host $remote_user [$time_local] "$request" $status $body_bytes_sent"#]),
    // lighttpd's, and others with the host after the client.
    common(WITH_VIRTUAL_HOSTS, Domain,
        &[r#"$remote_addr $host ... [$time_local] "$request" $status $body_bytes_sent"#]),
    // APISIX's.
    common(WITH_VIRTUAL_HOSTS, Domain,
        &[r#"$remote_addr - $remote_user [$time_local] $http_host "$request" $status $body_bytes_sent"#]),
    common("an access log in the common or combined format", NotNeeded,
        &[r#"... $remote_addr $_ $user [$time_local] ... "$request" $status $body_bytes_sent"#]),
    common("an access log like the common format", NotNeeded, &[
        r#"$remote_addr ... [$time_local] ... "$request" $status $body_bytes_sent"#,
        r#"$remote_addr ... [$time_local] ... "$request" $status"#,
    ]),
    other("an access log of Nginx Proxy Manager",
        &[r#"[$time_local] ... $status - $request_method $scheme $host "$request_uri" [Client $remote_addr] [Length $body_bytes_sent]"#]),
    other("an access log of an AWS Classic Load Balancer",
        &[r#"$time_iso8601 $balancer $remote_addr $backend $_ $_ $_ $status $_ $received $bytes_sent "$request""#]),
    other("an access log of an AWS Application Load Balancer",
        &[r#"$type $time_iso8601 $balancer $remote_addr $backend $_ $_ $_ $status $_ $received $bytes_sent "$request""#]),
    // Istio adds fields after the status.
    other("an access log of Envoy",
        &[r#"[$time_local] "$request" $status ... $received $body_bytes_sent $_ $_ "$remote_addr" "$agent" "$id" "$host" "$backend""#]),
    other("an access log of HAProxy", &[
        r#"... $remote_addr [$time_local] $frontend $backend $timers $status $bytes_sent $_ $_ $state $_ $_ {$captured_headers} ... "$request""#,
        r#"... $remote_addr [$time_local] $frontend $backend $timers $status $bytes_sent $_ $_ $state $_ $_ ... "$request""#,
    ]),
    other("an access log of Squid",
        &["$msec $elapsed $remote_addr $result/$status $bytes_sent $request_method $request_uri $user $route/$peer"]),
];

/// For each role, the names that its field may have, best first.
pub type FieldNames = &'static [(Role, &'static [&'static str])];

/// The names in the W3C extended format, which IIS and CloudFront write.
#[rustfmt::skip]
pub const W3C_NAMES: FieldNames = &[
    (Target, &["cs-uri-stem", "cs-uri"]), (Query, &["cs-uri-query"]), (Method, &["cs-method"]),
    (Host, &["x-host-header", "cs-host", "cs(Host)"]), (Bytes, &["sc-bytes", "bytes"]), (Status, &["sc-status"]),
    (Client, &["c-ip"]), (Time, &["time"]),
];

/// The JSON formats, each with what the user is told that the file is. They share some names, so the one that
/// explains the most fields is taken.
#[rustfmt::skip]
pub const JSON_FORMATS: &[(&str, FieldNames)] = &[
    ("an access log of Caddy, in JSON", &[
        (Target, &["request.uri"]), (Method, &["request.method"]), (Host, &["request.host"]), (Bytes, &["size"]),
        (Status, &["status"]), (Client, &["request.client_ip", "request.remote_ip"]), (Time, &["ts"]),
    ]),
    ("an access log of Kong or APISIX, in JSON", &[
        (Target, &["request.uri"]), (Method, &["request.method"]), (Host, &["request.headers.host"]),
        (Bytes, &["response.size"]), (Status, &["response.status"]), (Client, &["client_ip"]),
        (Time, &["started_at", "start_time"]),
    ]),
    ("an access log of Traefik, in JSON", &[
        (Target, &["RequestPath"]), (Method, &["RequestMethod"]), (Host, &["RequestHost", "RequestAddr"]),
        (Bytes, &["DownstreamContentSize"]), (Status, &["DownstreamStatus"]), (Client, &["ClientHost"]),
        (Time, &["StartUTC"]),
    ]),
    ("an access log of Cloudflare, in JSON", &[
        (Target, &["ClientRequestURI", "ClientRequestPath"]), (Method, &["ClientRequestMethod"]),
        (Host, &["ClientRequestHost"]), (Bytes, &["EdgeResponseBytes", "EdgeResponseBodyBytes"]),
        (Status, &["EdgeResponseStatus"]), (Client, &["ClientIP"]), (Time, &["EdgeStartTimestamp"]),
    ]),
    ("an access log of CloudFront, in JSON", W3C_NAMES),
    ("an access log in JSON, as nginx or Envoy writes it", &[
        (Request, &["request"]), (Target, &["request_uri", "uri", "path", "url"]),
        (Query, &["args", "query_string", "request_query"]), (Method, &["request_method", "method"]),
        (Host, &["http_host", "vhost", "authority", "host", "server_name"]),
        (Bytes, &["body_bytes_sent", "bytes_sent", "bytes", "size"]), (Status, &["status", "response_code"]),
        (Client, &["remote_addr", "downstream_remote_address"]),
        (Time, &["time_iso8601", "time_local", "start_time", "time"]),
    ]),
];

/// The names of the fields that hold a target without its query. If a log has no other URL, the user is warned.
pub const PATH_ONLY_FIELDS: [&str; 6] =
    ["$uri", "$document_uri", "%U", "uri", "cs-uri-stem", "ClientRequestPath"];
