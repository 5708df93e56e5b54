//! The lru-replay command: its output, its options and its errors. The other specs of the command share the helpers here.

use std::io::Write;
use std::process::{Command, Stdio};

/// Runs the command. It returns standard output and standard error, or only the latter if the command failed.
pub fn replay_with_notes(arguments: &[&str], input: impl AsRef<[u8]>) -> Result<(String, String), String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_lru-replay"));
    let mut child = command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // The command may fail before it has read everything.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        Ok((text(output.stdout), text(output.stderr)))
    } else {
        Err(text(output.stderr))
    }
}

/// Runs the command, and returns standard output or the error message.
pub fn replay(arguments: &[&str], input: impl AsRef<[u8]>) -> Result<String, String> {
    replay_with_notes(arguments, input).map(|(output, _)| output)
}

/// Checks the numbers of requests and of distinct keys, and returns standard error.
#[track_caller]
pub fn check_counts(arguments: &[&str], input: impl AsRef<str>, requests: usize, keys: usize) -> String {
    let input = input.as_ref();
    let (table, notes) =
        replay_with_notes(arguments, input).unwrap_or_else(|error| panic!("{input:.999}{error}"));
    assert!(
        table.starts_with(&format!("{requests} requests, {keys} distinct keys\n")),
        "{input:.999}{notes}{table}"
    );
    notes
}

/// Checks that the command fails with a message that contains `words`.
#[track_caller]
pub fn check_refuses(arguments: &[&str], input: &[u8], words: &str) {
    let message = replay(arguments, input).unwrap_err();
    assert!(message.starts_with("lru-replay: ") && message.contains(words), "{message}");
}

const LOG: &str = "a\nb\na\nc\nb\na\n";

#[test]
fn prints_ratios_and_names_the_best() {
    let table = replay(&["-c", "3"], LOG).unwrap();
    assert!(table.starts_with("6 requests, 3 distinct keys\n"));
    assert!(table.contains("3   50.00%   50.00%   50.00%   50.00%   50.00%   50.00%  lru\n"));
    assert!(table.ends_with("Best policy: lru (mean hit ratio 50.00%)\n"));

    let looping: String = (0..1000).map(|step| format!("{}\n", step % 25)).collect();
    assert!(replay(&["-c", "20"], looping).unwrap().contains("Best policy: auto"));
}

#[test]
fn line_endings_and_byte_order_marks_do_not_matter() {
    for log in
        ["\u{FEFF}a\nb\na\nc\nb\na\n", "a\r\nb\r\na\r\nc\r\nb\r\na", "\na\n\nb \n \na\nc\rb\n\u{FEFF}a\n\n"]
    {
        assert_eq!(replay(&["--csv", "-"], log), replay(&["--csv", "-"], LOG));
    }
}

/// Writes each request of `LOG` as a line. `line` is given its position and its key.
fn lines(line: impl Fn(usize, &str) -> String) -> String {
    LOG.lines().enumerate().map(|(time, key)| line(time, key) + "\n").collect()
}

fn access_log() -> String {
    lines(|time, key| {
        format!(r#"::1 - a b [20/Dec/2026:10:00:0{time} +0000] "GET /{key} HTTP/1.1" 200 100 "-" "x \" y""#)
    })
}

#[test]
fn every_form_of_a_log_gives_the_same_result() {
    let csv = format!("time,path,bytes\n{}", lines(|time, key| format!("{time},{key},100")));
    let json = lines(|time, key| format!(r#"{{"time": {time}, "request": {{"URI": "{key}"}}}}"#));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(csv.as_bytes()).unwrap();
    let wide = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let forms: [(&str, Vec<u8>); 13] = [
        ("", access_log().into()),
        ("", (access_log() + r#"::1 - - [20/Dec/2026:10:00:09 +0000] "\x16\x03" 400 0"#).into()),
        ("", wide(&format!("\u{FEFF}{LOG}"), u16::to_le_bytes)),
        ("", wide(LOG, u16::to_be_bytes)),
        ("path", gzip.finish().unwrap()),
        ("2", csv.clone().into()),
        ("PATH", format!("Requests, by path\n\n{}\n;;\n", csv.replace(',', ";")).into()),
        ("2", format!("A title,,\r\n{}", csv.replace('\n', "\r\n")).into()),
        ("2", lines(|time, key| format!("{time},5\t{key}")).into()),
        ("2", lines(|time, key| format!("{time},\"{key}, \"\"x\"\"\",\"two\nlines\",0")).into()),
        ("2", lines(|time, key| format!("{time}  {key}")).into()),
        ("path", format!("path\n{LOG}").into()),
        ("request.uri", json.into()),
    ];
    for (number, (key, log)) in forms.into_iter().enumerate() {
        let arguments: &[&str] = if key.is_empty() { &[] } else { &["--key", key] };
        assert_eq!(replay(arguments, log), replay(&[], LOG), "form {number}");
    }
}

#[test]
fn asks_for_the_key_where_there_are_columns() {
    check_refuses(&[], b"time,path\n1,a\n1,a\n", r#"columns: 1 "time", 2 "path". Pick the key"#);
    check_refuses(&[], b"1\ta\n2\ta\n", "looks like columns");
    check_refuses(&[], br#"{"time": 1, "path": "a"}"#, r#"with the fields "path", "time""#);
    check_refuses(
        &["-k", "url"],
        b"time,path\n1,a\n",
        r#"no column "url"; the columns are 1 "time", 2 "path""#,
    );
    check_refuses(&["-k", "path"], b"time,path\n1,\"a\n2,b\n", "line 2 opens a quote");
    check_refuses(&["-k", "path"], b"[\n {\n  \"path\": 1\n }\n]", "it is a JSON array");
    check_refuses(&[], b"[\n {\n  \"path\": 1\n }\n]", "it is a JSON array");
    assert_eq!(replay(&[], lines(|_, key| format!("{key},en"))), replay(&[], LOG));
    assert_eq!(replay(&["--lines"], lines(|_, key| format!(r#"{{"k": "{key}"}}"#))), replay(&[], LOG));
}

#[test]
fn capacities_are_bytes_with_sizes() {
    let hits = |csv: String| csv.rsplit_once(",6,").unwrap().1.to_owned();
    let by_bytes = replay(&["--size", "bytes", "-c", "0.25K", "--csv", "-"], access_log()).unwrap();
    assert!(by_bytes.contains("\n256,6,1,"));
    assert_eq!(hits(by_bytes), hits(replay(&["-c", "2", "--csv", "-"], LOG).unwrap()));

    let arguments = ["-k", "1", "-s", "2", "-c", "1K", "--csv", "-"];
    assert!(
        replay(&arguments, "a,5\nbig,2000\nbig,2000\na,-\n").unwrap().ends_with("\n1024,4,1,1,1,1,1,1\n")
    );
    check_refuses(&arguments, b"a,5\nb,\"1,000\"\n", r#"line 2 has the size "1,000""#);
}

#[test]
fn names_no_best_policy_without_a_hit() {
    for (log, words) in [("a\nb\nc\n", "No key repeats"), ("a\nb\na\n", "No policy has a hit")] {
        let table = replay(&["-c", "1"], log).unwrap();
        assert!(table.contains(words) && !table.contains("Best"));
    }
}

#[test]
fn the_optimum_matches_a_brute_force_search() {
    let trace = crate::traces::generated_trace(1, 60);
    let mut held = Vec::new();
    let mut hits = 0;
    for (position, key) in trace.iter().enumerate() {
        if held.contains(&key) {
            hits += 1;
            continue;
        }
        if held.len() == 12 {
            let distance =
                |key| trace[position..].iter().position(|other| other == key).unwrap_or(usize::MAX);
            held.swap_remove((0..12).max_by_key(|&index| distance(held[index])).unwrap());
        }
        held.push(key);
    }
    let log: String = trace.iter().map(|key| format!("{key}\n")).collect();
    let csv = replay(&["--capacities=12", "--csv", "-"], log).unwrap();
    assert!(csv.starts_with("capacity,requests,lru,2q,arc,s3fifo,optimal,auto\n12,"));
    assert_eq!(csv.split(',').nth_back(1), Some(&*hits.to_string()));
}

#[test]
fn plots_any_log() {
    for log in [LOG, "only", "same\nsame\n"] {
        let svg = replay(&["--svg", "-", "--title", "a <b> & c"], log).unwrap();
        assert!(svg.contains(">a &lt;b&gt; &amp; c<") && svg.ends_with("</svg>\n") && !svg.contains("NaN"));
    }
}

#[test]
fn errors_name_their_cause() {
    check_refuses(&[], b"", "empty");
    check_refuses(&[], b"\n \r\n", "empty");
    check_refuses(&[], b"\x1F\x8B\x08\0", "gzip");
    check_refuses(&[], b"\xFD7zXZ\0\0", "xz");
    check_refuses(&[], b"BZh91AY&SY", "bzip2");
    check_refuses(&[], b"ab\nc\0d", "line 2 has a NUL byte");
    check_refuses(&[], &vec![b'a'; 1 << 21], "line 1 is longer than 1048576 bytes");
    check_refuses(&["-c", "64M"], b"a", "or bytes with --size");
    check_refuses(&["--size", "2"], b"a\na\n", "--size needs a log with columns");
    check_refuses(&["no-such.log"], b"", "no-such.log: ");
    check_refuses(&["-c", "0"], b"a", "a capacity must be");
    check_refuses(&["--methods", "GET;PUT"], b"a", "a method is a word");
    check_refuses(&["--colour"], b"a", "--colour");
    check_refuses(&["--csv", "no-such-folder/out.csv"], b"a", "cannot write");
}

#[test]
fn never_overwrites_its_log() {
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/replay.log");
    std::fs::write(path, LOG).unwrap();
    check_refuses(&[path, "--csv", path], b"", "the log itself");
    assert_eq!(replay(&[path], ""), replay(&[], LOG));
}

#[test]
fn has_help() {
    assert!(replay(&["--help"], "").unwrap().starts_with("Usage: lru-replay"));
}
