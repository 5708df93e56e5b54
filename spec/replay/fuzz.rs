//! libFuzzer's entry point for the readers of lru-replay; `make fuzz` builds and runs it.
//!
//! Each input is read with several sets of options. No input may cause a panic or give an inconsistent trace.

#![no_main]
#![allow(dead_code, unused_imports, reason = "the rest of the command is not here")]

#[path = "../../src/replay/formats/mod.rs"]
mod formats;
#[path = "../../src/replay/input/mod.rs"]
mod input;
#[path = "../../src/replay/trace/mod.rs"]
mod trace;

use formats::{LogFormat, Methods, Selection};

/// The values of `--key` and `--size` that are tried.
const KEYS_AND_SIZES: [(Option<&str>, Option<&str>); 5] = [
    (None, None),
    (None, Some("bytes")),
    (Some("1"), Some("2")),
    (Some("a"), None),
    (Some("a.b"), Some("size")),
];

fn check(bytes: &[u8], selection: &Selection) {
    let mut recorder = trace::Recorder::new(&|_| (), &|_| ());
    let outcome = formats::read(Box::new(std::io::Cursor::new(bytes.to_vec())), selection, &mut recorder);
    if let Ok(trace) = outcome.and_then(|()| recorder.finish()) {
        assert!(trace.requests.iter().all(|&key| (key as usize) < trace.distinct_keys));
        assert_eq!(trace.sizes.len(), if selection.size.is_some() { trace.distinct_keys } else { 0 });
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for (key, size) in KEYS_AND_SIZES {
        check(
            bytes,
            &Selection { key: key.map(Into::into), size: size.map(Into::into), ..Selection::default() },
        );
    }
    check(
        bytes,
        &Selection { key: Some("1".into()), methods: Methods::parse("GET").ok(), ..Selection::default() },
    );
    check(bytes, &Selection { host: Some("2".into()), ..Selection::default() });

    // The first line also serves as `--log-format` for the rest.
    if let Some((format, log)) = String::from_utf8_lossy(bytes).split_once('\n')
        && let Ok(log_format) = LogFormat::parse(format)
    {
        check(log.as_bytes(), &Selection { log_format: Some(log_format), ..Selection::default() });
    }
});
