//! libFuzzer's entry point; `make fuzz` builds and runs it.

#![no_main]

#[path = "../shared/rust/decoding.rs"]
mod decoding;
mod program;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    program::run(bytes);
    decoding::run(bytes);
});
