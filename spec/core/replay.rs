//! The lru-replay command.

use std::io::Write;
use std::process::{Command, Stdio};

/// Its output, or its message if it failed.
fn replay(arguments: &[&str], input: impl AsRef<[u8]>) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_lru-replay"));
    let mut child = command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // It may well refuse before it has read everything.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[track_caller]
fn check_refuses(arguments: &[&str], input: &[u8], words: &str) {
    let message = replay(arguments, input).unwrap_err();
    assert!(message.starts_with("lru-replay: ") && message.contains(words), "{message}");
}

const LOG: &str = "a\nb\na\nc\nb\na\n";

#[test]
fn prints_ratios_and_names_the_best() {
    let table = replay(&["-c", "3"], LOG).unwrap();
    assert!(table.starts_with("6 requests, 3 distinct keys\n"));
    assert!(table.contains("3   50.00%   50.00%   50.00%   50.00%   50.00%  lru\n"));
    assert!(table.ends_with("Best policy: lru (mean hit ratio 50.00%)\n"));

    let looping: String = (0..1000).map(|step| format!("{}\n", step % 25)).collect();
    assert!(replay(&["-c", "20"], looping).unwrap().contains("Best policy: s3fifo"));
}

#[test]
fn the_form_of_the_lines_changes_nothing() {
    for log in
        ["\u{FEFF}a\nb\na\nc\nb\na\n", "a\r\nb\r\na\r\nc\r\nb\r\na", "\na\n\nb \n \na\nc\rb\n\u{FEFF}a\n\n"]
    {
        assert_eq!(replay(&["--csv", "-"], log), replay(&["--csv", "-"], LOG));
    }
}

#[test]
fn the_optimum_is_what_looking_ahead_gives() {
    let trace = crate::generated_trace(1, 60);
    let (mut held, mut hits) = (Vec::new(), 0);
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
    assert!(csv.starts_with("capacity,requests,lru,2q,arc,s3fifo,optimal\n12,"));
    assert!(csv.ends_with(&format!(",{hits}\n")));
}

#[test]
fn plots_any_log() {
    for log in [LOG, "only", "same\nsame\n"] {
        let svg = replay(&["--svg", "-", "--title", "a <b> & c"], log).unwrap();
        assert!(svg.contains(">a &lt;b&gt; &amp; c<") && svg.ends_with("</svg>\n") && !svg.contains("NaN"));
    }
}

#[test]
fn names_the_cause_of_a_refusal() {
    check_refuses(&[], b"", "empty");
    check_refuses(&[], b"\n \r\n", "empty");
    check_refuses(&[], b"\x1F\x8B\x08\0", "gzip");
    check_refuses(&[], b"\xFD7zXZ\0\0", "xz");
    check_refuses(&[], b"BZh91AY&SY", "bzip2");
    check_refuses(&[], b"\xFF\xFEa\0\n\0", "UTF-16");
    check_refuses(&[], b"a\0\n\0", "UTF-16");
    check_refuses(&["no-such.log"], b"", "no-such.log: ");
    check_refuses(&["-c", "0"], b"a", "a capacity must be");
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
