//! The requests of a log, in the compact form in which they are replayed.
//!
//! A log is replayed dozens of times, and the optimum needs to see the future, so the whole log is kept in memory.
//! Each distinct key is replaced by a number, which makes a request four bytes long. The text of the keys is
//! needed only while the log is read.

mod interner;
mod recorder;
mod urls;

pub use recorder::{Recorder, SkipReason, parse_size, quote};
pub use urls::Url;

/// A sequence of requests.
pub struct Trace {
    /// The key of each request. Keys are numbered from 0, in order of first use.
    pub requests: Vec<u32>,
    pub distinct_keys: usize,
    /// The largest size that each key had, in bytes. It is empty without `--size`.
    pub sizes: Vec<u64>,
    /// Whether the log may have been misread, in which case no policy is recommended.
    pub is_suspect: bool,
}
