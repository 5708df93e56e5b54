//! How a cache reports the values that it removes.
//!
//! The caller owns what a value refers to, and must release it and perhaps run `on_evict`. The cache cannot call Lua
//! in the middle of an operation, so it describes each removal, and the caller acts on that afterwards.

use crate::Key;

/// Why a value was removed. An entry that had expired is reported as `Expired`, whatever removed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Evicted,
    Expired,
    Replaced,
    Deleted,
    Cleared,
}

impl Reason {
    pub const ALL: [Self; 5] = [Self::Evicted, Self::Expired, Self::Replaced, Self::Deleted, Self::Cleared];

    /// Returns the string that `on_evict` receives.
    pub fn name(self) -> &'static str {
        match self {
            Self::Evicted => "evicted",
            Self::Expired => "expired",
            Self::Replaced => "replaced",
            Self::Deleted => "deleted",
            Self::Cleared => "cleared",
        }
    }
}

/// A value that has been removed from the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Removal<V> {
    pub key: Key,
    pub value: V,
    pub reason: Reason,
    /// Whether it belonged to the key that was being written or deleted, rather than to another entry.
    pub is_target_key: bool,
}
