//! lru-replay where a log is ambiguous. It must read the log correctly, or say what it doubts and how to settle it.

use crate::replay::{check_counts, check_refuses, replay_with_notes};

const TIME: &str = "[05/Mar/2026:10:00:00 +0000]";

/// Returns eight lines: two rounds over two hosts and two paths. `line` has the placeholders HOST, PATH and TIME.
fn two_sites(line: &str, hosts: [&str; 2]) -> String {
    let write = |step: usize| {
        line.replace("HOST", hosts[step % 2]).replace("PATH", ["/a", "/b"][step / 2 % 2]) + "\n"
    };
    (0..8).map(write).collect::<String>().replace("TIME", TIME)
}

const DOMAINS: [&str; 2] = ["a.example", "b.example"];
const PLAIN_NAMES: [&str; 2] = ["docs", "mail"];

/// Checks that the notes contain `advice`, and that no policy is recommended.
#[track_caller]
fn check_is_suspect(log: &str, advice: &str) {
    let (table, notes) = replay_with_notes(&[], log).unwrap();
    assert!(notes.contains(advice) && table.contains("No policy is recommended"), "{log}{notes}{table}");
}

/// Checks the number of distinct keys among eight requests, and that a policy is recommended.
#[track_caller]
fn check_is_trusted(arguments: &[&str], log: &str, keys: usize) {
    let (table, notes) = replay_with_notes(&[arguments, &["-c", "9"]].concat(), log).unwrap();
    assert!(table.starts_with(&format!("8 requests, {keys} distinct keys")), "{log}{notes}{table}");
    assert!(table.contains("Best policy"), "{log}{notes}{table}");
}

#[test]
fn the_first_key_is_always_shown() {
    let access_log = two_sites(r#"HOST ::1 - - TIME "GET PATH?x=1 HTTP/1.1" 200 5"#, DOMAINS);
    let cases: [(&[&str], &str, &str); 4] = [
        (&["-q"], &access_log, r#"the first key, in line 1, is "a.example/a?x=1""#),
        (&["-k", "key", "-s", "n"], "key,n\nann,5\n", r#"in line 2, is "ann", with a size of 5 bytes"#),
        (&["-k", "id"], "{\"id\":7}\n", r#"is "7""#),
        (&["--csv", "-"], "\x1B[2J\n", r#"is "\u{1b}[2J""#),
    ];
    for (arguments, log, expected) in cases {
        let (_, notes) = replay_with_notes(arguments, log).unwrap();
        assert!(notes.contains(expected), "{notes}");
    }
}

#[test]
fn the_names_of_clients_are_not_hosts() {
    let line = |step: usize| {
        let client = if step == 3 { "192.0.2.1".to_owned() } else { format!("pc{}.isp.example", step / 4) };
        format!("{client} - - {TIME} \"GET /{} HTTP/1.0\" 200 5\n", step % 2)
    };
    check_is_trusted(&[], &(0..8).map(line).collect::<String>(), 2);
}

#[test]
fn a_leading_host_needs_no_domain() {
    check_is_trusted(&[], &two_sites(r#"HOST 192.0.2.1 - - TIME "GET PATH HTTP/1.1" 200 5"#, PLAIN_NAMES), 4);
}

#[test]
fn a_field_that_may_be_a_host_is_reported_and_can_be_settled() {
    for (line, hosts, field) in [
        (r#"::1 - - TIME "GET PATH HTTP/1.1" 200 5 "-" "a b" "HOST""#, DOMAINS, "11"),
        (r#"::1 - - TIME "GET PATH HTTP/1.1" 200 5 rt=0.1 host="HOST""#, DOMAINS, "10"),
        (r#"::1 - HOST TIME "GET PATH HTTP/1.1" 200 5"#, DOMAINS, "3"),
        (r#"HOST - - TIME "GET PATH HTTP/1.1" 200 5"#, DOMAINS, "1"),
        (r#"::1 - - TIME HOST "GET PATH HTTP/1.1" 200 5"#, PLAIN_NAMES, "6"),
        (r#"web-1 | ::1 - - TIME "GET PATH HTTP/1.1" 200 5 HOST"#, PLAIN_NAMES, "11"),
        (r#"{"method":"GET","request_uri":"PATH","tenant":"HOST"}"#, DOMAINS, "tenant"),
    ] {
        let log = two_sites(line, hosts);
        check_is_suspect(&log, &format!("Give --host {field} if it is one"));
        check_is_trusted(&["--host", field], &log, 4);
        check_is_trusted(&["--host", "none"], &log, 2);
    }
}

#[test]
fn ordinary_fields_are_not_reported_as_hosts() {
    for (line, values) in [
        (r#"::1 - HOST TIME "GET PATH HTTP/1.1" 200 5"#, PLAIN_NAMES),
        (r#"::1 - - TIME "GET PATH HTTP/1.1" 200 5 "https://HOST/" "bot (HOST)""#, DOMAINS),
        (r#"::1 - - TIME "GET PATH HTTP/1.1" 200 5 HOST"#, ["hit", "miss"]),
        (r#"::1 - - TIME HOST "GET PATH HTTP/1.1" 200 5"#, ["TLSv1.2", "TLSv1.3"]),
        (r#"::1 - - TIME "GET PATH HTTP/1.1" 200 5 HOST"#, ["192.0.2.1:80", "192.0.2.2:80"]),
    ] {
        check_is_trusted(&[], &two_sites(line, values), 2);
    }
}

/// Returns a log in which the first round is HTTP/1.1, with no host, and the second HTTP/2, with whole URLs.
fn haproxy_log(hosts: [&str; 2]) -> String {
    let line = r#"::1:5 TIME in a/b 0/0/1/2/3 200 50 - - ---- 1/1/1/1/0 0/0 "GET https://HOSTPATH HTTP/2.0""#;
    let log = two_sites(line, hosts);
    let (first_round, second_round) = log.split_at(log.len() / 2);
    let without_host = |log: String, host: &&str| log.replace(&format!("https://{host}"), "");
    hosts.iter().fold(first_round.replace("2.0", "1.1"), without_host) + second_round
}

#[test]
fn lines_with_and_without_the_only_host_share_their_keys() {
    let log = haproxy_log(["a.example"; 2]);
    check_is_trusted(&[], &log, 2);
    // Both keys fit in 100 bytes, so only their first requests miss.
    let (csv, _) = replay_with_notes(&["--size", "bytes", "-c", "100", "--csv", "-"], log).unwrap();
    assert!(csv.contains("\n100,8,6,"), "{csv}");
}

#[test]
fn lines_without_a_host_among_several_hosts_are_reported() {
    let log = haproxy_log(DOMAINS);
    check_is_suspect(&log, "4 requests have no host");
    check_is_trusted(&["--host", "none"], &log, 2);
}

#[test]
fn a_few_odd_lines_do_not_make_a_log_suspect() {
    let line = |target: &str| format!("::1 - - {TIME} \"GET {target} HTTP/1.1\" 200 5\n");
    let log =
        line("/a").repeat(300) + &["http://a.example/", "http://b.example/", "/font?"].map(line).concat();
    assert!(replay_with_notes(&[], log).unwrap().0.contains("Best policy"));
}

#[test]
fn a_log_that_hides_queries_is_reported() {
    let squid =
        two_sites("1.5  87 ::1 TCP_MISS/200 5 GET http://HOSTPATH? - HIER_DIRECT/::2 text/html", DOMAINS);
    check_is_suspect(&squid, "strip_query_terms off");
    check_is_trusted(&["--key", "path"], &squid, 4);

    let cases: [(&[&str], &str); 3] = [
        (&["--log-format", "$host $uri"], "a.example /a\n"),
        (&[], "#Fields: cs-method cs-uri-stem\nGET /a\n"),
        (&[], "{\"method\":\"GET\",\"uri\":\"/a\"}\n"),
    ];
    for (arguments, log) in cases {
        assert!(check_counts(arguments, log, 1, 1).contains("has the path without the query"), "{log}");
    }
}

#[test]
fn an_option_with_no_effect_is_an_error() {
    let access_log = two_sites(r#"::1 - - TIME "GET PATH HTTP/1.1" 200 5"#, DOMAINS);
    let cases: [(&[&str], &str, &str); 11] = [
        (&["-k", "key", "-m", "GET"], "time,key\n1,a\n", "--methods has no effect"),
        (&["-k", "key", "-m", "GET"], "{\"key\":1}\n", "--methods has no effect"),
        (&["-m", "GET"], "a\nb\n", "--methods needs a log with columns"),
        (&["-m", "GET"], "GET a\nSET b\n", "--methods has no effect"),
        (&["-m", "GET"], "#Fields: cs-uri-stem\n/a\n", "--methods has no effect"),
        (&["-m", "GET", "--log-format", "$request_uri"], "/a\n", "--methods has no effect"),
        (&["-m", "GET", "--lines"], "a\n", "--methods has no effect with --lines"),
        (&["--log-format", "%r", "--lines"], "a\n", "--log-format has no effect with --lines"),
        (&["--host", "1", "-k", "2"], "a,b\n", "--host has no effect"),
        (&["--host", "1", "-k", "client"], &access_log, "--host has no effect"),
        (&["--host", "99"], &access_log, "--host has no effect"),
    ];
    for (arguments, log, cause) in cases {
        check_refuses(arguments, log.as_bytes(), cause);
    }
}

#[test]
fn a_chosen_host_wins_over_the_one_in_an_absolute_url() {
    let log =
        "a.example GET http://backend/x 200\nb.example:443 GET http://backend/x 200\nb.example GET /x 200\n";
    check_counts(
        &["--log-format", "$site $request_method $request_uri $status", "--host", "site"],
        log,
        3,
        2,
    );
}
