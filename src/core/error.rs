//! The ways in which an operation can fail.
//!
//! One enum serves both the ordinary and the shared cache. It holds no data, so reporting an error needs no memory.
//! Some variants are not faults, but ask the caller to do something and then try again.

use std::fmt;

/// The reason why an operation failed. A failed operation has changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The operation depends on the time. Repeat it with [`Now::At`](crate::Now::At).
    NeedsClock,
    /// The entry needs a larger shard of a shared cache. Repeat the operation once the shards have merged.
    NeedsMerge,
    /// A write that may not evict needs a larger shard, and the shards are too full to merge.
    NoRoom,
    /// The entry alone is larger than the byte limit.
    TooLarge,
    /// The cache holds [`MAX_ENTRIES`](crate::MAX_ENTRIES) entries, and its limit would allow more.
    TooManyEntries,
    /// `resize` was given a byte limit, but the cache was made without one and has not recorded any sizes.
    NoByteLimit,
    /// An allocation failed.
    OutOfMemory,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NeedsClock => f.write_str("the current time is needed"),
            Self::NeedsMerge => f.write_str("a larger shard is needed"),
            Self::NoRoom => f.write_str("there is no room without evicting"),
            Self::TooLarge => f.write_str("the entry is larger than max_bytes"),
            Self::TooManyEntries => {
                write!(f, "a cache holds at most {} entries", crate::MAX_ENTRIES)
            }
            Self::NoByteLimit => f.write_str("max_bytes can change only in a cache made with it"),
            Self::OutOfMemory => f.write_str("not enough memory"),
        }
    }
}

impl std::error::Error for Error {}

impl From<std::collections::TryReserveError> for Error {
    fn from(_: std::collections::TryReserveError) -> Self {
        Self::OutOfMemory
    }
}

impl From<hashbrown::TryReserveError> for Error {
    fn from(_: hashbrown::TryReserveError) -> Self {
        Self::OutOfMemory
    }
}

impl From<allocator_api2::collections::TryReserveError> for Error {
    fn from(_: allocator_api2::collections::TryReserveError) -> Self {
        Self::OutOfMemory
    }
}
