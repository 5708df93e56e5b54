//! lru-replay on files as they are found on a server: rotated, truncated or very large.

use std::io::Write;

use crate::replay::{check_refuses, replay, replay_with_notes};

#[test]
fn rotated_files_are_read_oldest_first() {
    let folder = concat!(env!("CARGO_TARGET_TMPDIR"), "/rotated");
    std::fs::create_dir_all(folder).unwrap();
    let numbered = ["a.log.10.gz", "a.log.2.gz", "a.log.1", "a.log"];
    let dated = ["b_log-20251231.gz", "b_log-20260101", "b_log-20260102", "b_log"];
    let parts = ["a\nb\n", "b\nc\n", "c\nd\n", ""];
    let arguments = ["-c", "1", "--csv", "-"];
    for (names, are_rotated) in [
        (numbered, true),
        (dated, true),
        (["part.1", "part.2", "part.3", "part.4"], false),
        (["catalog.1", "catalog.2", "catalog.3", "catalog.4"], false),
    ] {
        let mut paths = names.map(|name| format!("{folder}/{name}"));
        for (path, part) in paths.iter().zip(parts) {
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            gzip.write_all(part.as_bytes()).unwrap();
            std::fs::write(path, if path.ends_with(".gz") { gzip.finish().unwrap() } else { part.into() })
                .unwrap();
        }
        if are_rotated {
            paths.swap(0, 3);
            paths.swap(1, 2);
        }
        let given: Vec<_> = paths.iter().map(String::as_str).chain(arguments).collect();
        assert_eq!(replay(&given, ""), replay(&arguments, parts.concat()), "{names:?}");
    }
}

#[test]
fn two_names_for_one_output_are_refused() {
    let folder = env!("CARGO_TARGET_TMPDIR");
    let arguments = ["--csv", &format!("{folder}/output"), "--svg", &format!("{folder}/../tmp/./output")];
    check_refuses(&arguments, b"a\nb\na\n", "different files");
}

#[test]
fn nul_bytes_from_a_truncation_are_skipped() {
    let hole = "\0".repeat(3 << 20);
    let (table, notes) = replay_with_notes(&[], format!("{hole}a\nb\nha{hole}a\n\0")).unwrap();
    assert_eq!(table, replay(&[], "a\nb\na\n").unwrap());
    assert!(
        notes.contains("6291457 NUL bytes") && notes.contains("cut off: 1, the first of them line 3"),
        "{notes}"
    );
}

#[test]
fn lines_are_numbered_across_any_line_breaks() {
    let log = format!("key,size\r\n{}\r\n\ra,x\n", "a,1\r\n".repeat(100_000));
    check_refuses(&["-k", "key", "-s", "size"], log.as_bytes(), r#"line 100004 has the size "x""#);
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_memory_gives_a_message() {
    // The input is 300 MB of distinct keys, and the command may map 100 MB.
    let script = r#"seq -f "$1%g" 100000 | (ulimit -v 100000 && exec "$0")"#;
    let arguments = ["-c", script, env!("CARGO_BIN_EXE_lru-replay"), &"k".repeat(3000)];
    let output = std::process::Command::new("sh").args(arguments).output().unwrap();
    let notes = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{notes}");
    assert!(notes.contains("lru-replay: there is not enough memory"), "{notes}");
}
