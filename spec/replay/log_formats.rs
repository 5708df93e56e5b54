//! lru-replay on the formats that servers write.
//!
//! Each row of `log_formats.tsv` has a part of a format's name, perhaps a header, and an invented line with
//! placeholders in capitals. Random requests are written in each format, and must give the same result as a plain CSV.

use fastrand::Rng;

use crate::replay::{check_refuses, replay, replay_with_notes};

#[derive(Clone, Copy)]
struct Request {
    method: &'static str,
    host: &'static str,
    path: u8,
    query: u8,
}

impl Request {
    fn random(random: &mut Rng) -> Self {
        let method = random.choice(["GET", "GET", "GET", "HEAD", "POST", "DELETE"]).unwrap();
        let host = random.choice(["a.example", "www.b.example"]).unwrap();
        Self { method, host, path: random.u8(..6), query: random.u8(..2) }
    }

    /// Fills in the placeholders of a line. `number` is a value that differs in every line.
    fn write(self, line: &str, number: usize) -> String {
        let line = line.replace("METHOD", self.method).replace("HOST", self.host);
        let line = line
            .replace("PATH", &format!("/{}.png", self.path))
            .replace("QUERY", &format!("v={}", self.query));
        line.replace("SIZE", &(100 + 37 * u32::from(self.path)).to_string())
            .replace("NUMBER", &number.to_string())
            + "\n"
    }
}

struct Format {
    name: &'static str,
    header: String,
    line: &'static str,
}

impl Format {
    fn write(&self, requests: &[Request]) -> String {
        let lines = requests.iter().enumerate().map(|(number, request)| request.write(self.line, number));
        self.header.clone() + &lines.collect::<String>()
    }
}

fn formats() -> impl Iterator<Item = Format> {
    include_str!("log_formats.tsv").lines().map(|row| {
        let (name, rest) = row.split_once('\t').unwrap();
        match rest.split_once('\t') {
            Some((header, line)) => Format { name, header: format!("#Version: 1.0\n{header}\n"), line },
            None => Format { name, header: String::new(), line: rest },
        }
    })
}

fn requests(seed: u64) -> Vec<Request> {
    let mut random = Rng::with_seed(seed);
    (0..random.usize(40..200)).map(|_| Request::random(&mut random)).collect()
}

/// Returns the output for a CSV of the requests with the given methods. `key` has placeholders.
fn expected(requests: &[Request], methods: &[&str], key: &str) -> String {
    let reads = requests.iter().filter(|request| methods.contains(&request.method));
    let table: String = reads.map(|request| request.write(&format!("{key},SIZE"), 0)).collect();
    replay(&["--key", "1", "--size", "2"], table).unwrap()
}

const READS: [&str; 2] = ["GET", "HEAD"];

#[test]
fn every_format_gives_the_same_result() {
    for seed in 0..3 {
        let requests = requests(seed);
        let table = expected(&requests, &READS, "HOSTPATH?QUERY");
        let writes = requests.iter().filter(|request| !READS.contains(&request.method)).count();
        for format in formats() {
            let (output, notes) = replay_with_notes(&["--size", "bytes"], format.write(&requests)).unwrap();
            assert_eq!(output, table, "{}", format.line);
            assert!(notes.contains("the first key, in line "), "{notes}");
            assert!(notes.contains(format.name) && notes.contains(", and the size is "), "{notes}");
            assert!(notes.contains(&format!("not a read (see --methods): {writes}, the first")), "{notes}");
        }
    }
}

/// Wraps a line as Docker's `json-file` driver does.
fn docker_json(message: &str) -> String {
    // For ASCII text, Rust's escapes are the same as JSON's.
    format!("{{\"log\":{message:?},\"stream\":\"stdout\",\"time\":\"2026-03-05T10:00:00Z\"}}\n")
}

#[test]
fn every_format_can_be_inside_every_wrapper() {
    let requests = requests(11);
    let table = expected(&requests, &READS, "HOSTPATH?QUERY");
    let prefixes = [
        "2026-03-05T10:00:00.123456789Z stdout F ",
        "proxy-1  | ",
        "\x1B[36mproxy_1  |\x1B[0m ",
        "proxy-1  | 2026-03-05T10:00:00.1Z ",
        "[pod/proxy-5d9c/nginx] ",
        "Mar  5 10:00:00 edge.example proxy[12]: ",
        "2026-03-05T10:00:00.5+01:00 edge proxy: ",
        "<134>1 2026-03-05T10:00:00Z edge proxy 12 - [meta a=\"b\"] ",
    ];
    for format in formats() {
        let log = format.write(&requests);
        let prefixed =
            prefixes.map(|prefix| log.split_inclusive('\n').map(|line| format!("{prefix}{line}")).collect());
        for wrapped in
            prefixed.into_iter().chain([log.split_inclusive('\n').map(docker_json).collect::<String>()])
        {
            let (output, notes) = replay_with_notes(&["--size", "bytes"], &wrapped).unwrap();
            assert_eq!(output, table, "{notes}{wrapped}");
            assert!(notes.contains("is removed from each line"), "{notes}");
        }
    }
}

#[test]
fn a_line_that_a_container_runtime_split_is_joined() {
    let start = "k".repeat(16 * 1024);
    let mut cri = String::new();
    let mut docker = String::new();
    for end in ["a", "b", "a"] {
        cri += &format!("2026-03-05T10:00:00Z stdout P {start}\n2026-03-05T10:00:00Z stdout F {end}\n");
        docker += &(docker_json(&start) + &docker_json(&format!("{end}\n")));
    }
    for log in [cri + "2026-03-05T10:00:00Z stdout P k\n", docker + "{\"log\":\"k"] {
        let (table, notes) = replay_with_notes(&[], log).unwrap();
        assert!(table.starts_with("3 requests, 2 distinct keys"), "{table}");
        assert!(notes.contains("cut off: 1, the first of them line 7"), "{notes}");
    }
}

#[test]
fn a_wrapper_stays_where_the_key_refers_to_it() {
    let docker = ["a\n", "b\n", "a\n"].map(docker_json).concat();
    let syslog = ["a", "b", "a"].map(|key| format!("Mar  5 10:00:00 edge app[1]: get {key}\n")).concat();
    let piped = "user | key\nann | a\nbob | b\nann | a\n";
    for (key, log) in [("log", docker.as_str()), ("7", &syslog), ("user", piped)] {
        assert!(replay(&["--key", key], log).unwrap().starts_with("3 requests, 2 distinct keys"), "{log}");
    }
}

#[test]
fn log_format_reads_what_nginx_and_apache_write() {
    let requests = requests(12);
    let table = expected(&requests, &READS, "HOSTPATH?QUERY");
    let cases = [
        (
            "$msec|$host|$request|$body_bytes_sent|$http_user_agent",
            "1.NUMBER|HOST|METHOD PATH?QUERY HTTP/1.1|SIZE|a b",
        ),
        (
            "$time_local $server_name $http_user_agent $request ${bytes_sent}B $upstream_addr $host",
            "05/Mar/2026:10:00:00 +0000 _ a (b c) METHOD PATH?QUERY HTTP/2.0 SIZEB 192.0.2.1:80, 192.0.2.2:80 HOST",
        ),
        ("$request_method $scheme://$host$request_uri $bytes_sent", "METHOD https://HOSTPATH?QUERY SIZE"),
        (
            r"$request_method\t$host\t$uri$is_args$args\t$bytes_sent\t$cookie_a",
            "METHOD\tHOST\tPATH?QUERY\tSIZE\t",
        ),
        (
            "$time_iso8601 $host ... \"$request\" $bytes_sent ...",
            "2026-03-05T10:00:00Z HOST a b \"METHOD PATH?QUERY HTTP/1.1\" SIZE c",
        ),
        (
            "log_format main '$remote_addr \"$request\" ' # It's short.\n  '$status $body_bytes_sent \"$http_host\"';",
            r#"web-1 | ::1 "METHOD PATH?QUERY HTTP/1.1" 200 SIZE "HOST""#,
        ),
        (
            r#"log_format j escape=json '{"m":"$request_method","s":"$host","u":"$request_uri","n":$bytes_sent}';"#,
            r#"{"m":"METHOD","s":"HOST","u":"PATH?QUERY","n":SIZE}"#,
        ),
        (
            r#"LogFormat "%h %u %t \"%r\" %>s %b \"%{User-Agent}i\" %{Host}i %D" custom"#,
            r#"::1 a b [05/Mar/2026:10:00:00 +0000] "METHOD PATH?QUERY HTTP/1.1" 200 SIZE "a \" b" HOST NUMBER"#,
        ),
        ("%{%d %b %Y}t %v:%p %m %U%q %O 5%%", "05 Mar 2026 HOST:443 METHOD PATH?QUERY SIZE 5%"),
        ("%m %V %U %q %B", "METHOD HOST PATH ?QUERY SIZE"),
    ];
    for (log_format, line) in cases {
        let log = Format { name: "", header: String::new(), line }.write(&requests);
        assert_eq!(
            replay(&["--log-format", log_format, "--size", "bytes"], log).as_ref(),
            Ok(&table),
            "{log_format}"
        );
    }
}

#[test]
fn any_variable_of_a_log_format_can_be_the_key() {
    let log = "1 ann\n2 bob\n3 ann\n";
    for (log_format, key) in
        [("$msec $cookie_user", "cookie_user"), ("$a $b", "$b"), ("%D %{X-User}i", "%{X-User}i")]
    {
        let table = replay(&["--log-format", log_format, "--key", key], log).unwrap();
        assert!(table.starts_with("3 requests, 2 distinct keys"), "{log_format}");
    }
}

#[test]
fn a_wrong_log_format_is_explained() {
    let log = b"a.example /x 200 17\n";
    for (log_format, cause) in [
        (
            "$host $request_uri [$status]",
            r#"line 1 matches as far as "a.example /x", and then has " 200 17""#,
        ),
        ("$host $request_uri $status", r#"and then has " 17""#),
        ("$host $a $status $b", "no URL to use as the key"),
        ("$host $request_uri $status$bytes_sent", "nothing between $status and $bytes_sent"),
        ("combined", "needs the format itself"),
    ] {
        check_refuses(&["--log-format", log_format], log, cause);
    }
}

#[test]
fn flags_choose_other_fields_and_methods() {
    let requests = requests(9);
    let by_path = expected(&requests, &["GET", "POST"], "HOSTPATH");
    let by_method = expected(&requests, &["GET", "HEAD", "POST", "DELETE"], "METHOD");
    for format in formats() {
        let log = format.write(&requests);
        // A field of the log's own comes before the role of that name.
        if !log.contains(r#""path":"#) {
            assert_eq!(
                replay(&["-s", "bytes", "-k", "path", "-m", "get,post"], &log).unwrap(),
                by_path,
                "{log}"
            );
        }
        assert_eq!(
            replay(&["-s", "bytes", "-k", "method", "--methods", "all"], &log).unwrap(),
            by_method,
            "{log}"
        );
    }
}

#[test]
fn numbers_choose_roles_in_the_common_format_and_words_in_others() {
    let requests = requests(10);
    let table = expected(&requests, &READS, "HOSTPATH?QUERY");
    for (name, key, size) in [("common or combined", "4", "7"), ("Squid", "7", "5")] {
        let log = formats().find(|format| format.name == name).unwrap().write(&requests);
        assert_eq!(replay(&["--key", key, "--size", size], log).unwrap(), table);
    }
}

#[test]
fn a_last_line_that_is_cut_anywhere_makes_no_new_key() {
    let first = Request { method: "GET", host: "a.example", path: 1, query: 1 };
    for format in formats() {
        let (whole, last) = (format.write(&[first; 3]), first.write(format.line, 3));
        // In a last column, a key that is cut cannot be told from a short one.
        let end = if format.line.ends_with("HOST") { last.rfind('\t').unwrap() } else { last.len() };
        for length in (1..end).step_by(3) {
            let table = replay(&["-s", "bytes", "-c", "1K"], whole.clone() + &last[..length]).unwrap();
            assert!(table.contains(" requests, 1 distinct keys"), "{}", &last[..length]);
        }
    }
}

#[test]
fn a_host_is_the_same_in_any_case_and_with_its_usual_port() {
    let hosts = ["a.example", "A.Example:443", "a.example:80", "a.example:8080"];
    let log =
        hosts.map(|host| format!("{{\"method\":\"GET\",\"host\":\"{host}\",\"uri\":\"/\"}}\n")).concat();
    assert!(replay(&[], log).unwrap().starts_with("4 requests, 2 distinct keys"));
}

#[test]
fn a_method_is_the_same_in_any_case_and_with_spaces_around_it() {
    let log = ["GET", "get", " GET ", "POST"]
        .map(|method| format!("{{\"method\":\"{method}\",\"uri\":\"/\"}}\n"))
        .concat();
    for arguments in [&[][..], &["--methods", "GET"]] {
        assert!(replay(arguments, &log).unwrap().starts_with("3 requests, 1 distinct keys"));
    }
}

#[test]
fn a_w3c_header_may_change() {
    let log = "#Fields: cs-method cs-uri-stem sc-bytes\nGET /a 5\n#Date: 1\n#Fields: sc-bytes time cs-uri-stem\n5 1 /a\n";
    assert!(replay(&["-s", "sc-bytes"], log).unwrap().starts_with("2 requests, 1 distinct keys"));
    let without_size = format!("{log}#Fields: cs-uri-stem\n/a\n");
    check_refuses(&["-s", "bytes"], without_size.as_bytes(), "from line 6 on it is an access log in the W3C");
}

#[test]
fn other_json_is_not_taken_for_an_access_log() {
    let log = "{\"method\":\"get_user\",\"path\":\"a\",\"request\":\"1\",\"status\":0}\n".repeat(2);
    let (table, notes) = replay_with_notes(&["-k", "request"], &log).unwrap();
    assert!(
        table.starts_with("2 requests") && notes.contains("it is JSON Lines; the key is the field request")
    );
    check_refuses(&["-k", "id"], log.as_bytes(), r#"the fields are "method", "path""#);
}

#[test]
fn a_number_of_any_length_is_an_exact_key() {
    let log = [0, 1, 2, 0].map(|last| format!("{{\"id\": {}{last}}}\n", "9".repeat(400))).concat();
    assert!(replay(&["-k", "id"], log).unwrap().starts_with("4 requests, 3 distinct keys"));
}

#[test]
fn recommends_nothing_for_a_log_that_may_be_misread() {
    let timed = (0..40).map(|step| format!("{} {} 100\n", step / 8, step % 2)).collect();
    let unique =
        (0..40).map(|step| format!("key{}{} was read\n", step % 38, " again".repeat(step % 2))).collect();
    let bodiless = "::1 - - [1] \"GET / HTTP/1.1\" 304 -\n".repeat(4);
    let cases: [(String, &[&str], &str); 3] = [
        (timed, &[], "Pick the key with --key"),
        (unique, &[], "hardly any line repeats"),
        (bodiless, &["-s", "bytes"], "every size is 0"),
    ];
    for (log, arguments, cause) in cases {
        let (table, notes) = replay_with_notes(arguments, &log).unwrap();
        assert!(notes.contains(cause) && table.contains("No policy is recommended"), "{notes}{table}");
        assert!(!table.contains("Best") && !table.contains("%  lru"));
        assert!(replay(&["--lines", "-c", "50"], &log).unwrap().contains("Best policy"));
    }
}
