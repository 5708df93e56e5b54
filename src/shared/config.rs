//! The options with which a shared cache is opened, and the reasons why opening can fail.

use lru_core::Config;

/// The smallest `max_bytes` that a shared cache accepts.
pub const MIN_CACHE_BYTES: f64 = 16_000.0;

/// The options with which a shared cache is opened.
#[derive(Clone, Copy)]
pub struct SharedConfig {
    /// The limits, the policy and the expiry rule apply to the whole cache. The other options apply to one handle.
    pub config: Config,
    /// The initial number of shards. With `None`, it is chosen from the limits.
    pub shards: Option<u32>,
}

/// Why a cache could not be opened.
#[derive(Clone, Copy, Debug)]
pub enum OpenError {
    /// No cache has this name, and the caller may not create one.
    Unknown,
    /// The name belongs to a different cache, which has this config and this number of shards.
    Mismatch(Config, u32),
    /// The limits are too small to be divided among the requested number of shards.
    TooManyShards,
    /// The system refused the shared memory or its locks, with this error code.
    NotMapped(i32),
}
