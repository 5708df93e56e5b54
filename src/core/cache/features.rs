//! The optional features that a cache has ever used, as a set of bits.
//!
//! The fast paths of reads and writes apply only to a cache without certain features. One test of these bits tells
//! whether they do. A bit is never cleared, so a cache that has used a feature once stays on the slower path.

use crate::{Config, Policy};

/// A set of optional features.
#[derive(Clone, Copy)]
pub struct Features(u8);

impl Features {
    /// The policy is not LRU.
    pub const POLICY: Self = Self(1);
    /// A hit restarts the entry's TTL.
    pub const SLIDING: Self = Self(2);
    /// There is a default TTL, or some entry has had a deadline.
    pub const DEADLINES: Self = Self(4);
    /// Some entry has had a tag other than zero.
    pub(super) const TAGS: Self = Self(8);
    /// There is a byte limit.
    pub(super) const SIZES: Self = Self(16);
    /// Some key has had a load state.
    pub(super) const LOADS: Self = Self(32);

    /// With these, a hit has more to do than check a deadline and move its entry.
    pub const AFFECTING_READS: Self = Self::POLICY.union(Self::SLIDING).union(Self::TAGS);
    /// With these, a write has more to record than its key and value.
    pub const AFFECTING_WRITES: Self =
        Self::DEADLINES.union(Self::TAGS).union(Self::SIZES).union(Self::LOADS);
    /// With these, a write may need the time, or the text of its key.
    pub const NEEDING_TIME_OR_TEXT: Self = Self::DEADLINES.union(Self::LOADS);
    /// With these, a write has more to do than keep the LRU order and record a deadline.
    pub const AFFECTING_TTL_WRITES: Self =
        Self::POLICY.union(Self::TAGS).union(Self::SIZES).union(Self::LOADS);

    /// Returns the features that a cache with these settings uses from the start.
    pub(super) fn of(config: &Config) -> Self {
        let only_if = |is_used: bool, feature: Self| if is_used { feature } else { Self(0) };
        only_if(config.policy != Policy::Lru, Self::POLICY)
            .union(only_if(config.sliding, Self::SLIDING))
            .union(only_if(config.ttl.expires(), Self::DEADLINES))
            .union(only_if(config.max_bytes.is_some(), Self::SIZES))
    }

    /// Returns the union of two sets.
    pub const fn union(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    pub(super) fn add(&mut self, more: Self) {
        *self = self.union(more);
    }

    pub(super) fn has_any(self, features: Self) -> bool {
        self.0 & features.0 != 0
    }
}
