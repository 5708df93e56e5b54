//! The optional features that a cache has ever used, as a set of bits.
//!
//! The fast paths of reads and writes apply only to a cache without certain features. One test of these bits tells
//! whether they do. A bit is never cleared, so a cache that has used a feature once stays on the slower path.

use crate::{Config, Policy};

#[derive(Clone, Copy)]
pub struct Features(u8);

impl Features {
    /// Any but LRU.
    pub const POLICY: Self = Self(1);
    pub const SLIDING: Self = Self(2);
    pub const DEADLINES: Self = Self(4);
    pub const TAGS: Self = Self(8);
    pub const SIZES: Self = Self(16);
    pub const LOADS: Self = Self(32);

    /// With these, a hit has more to do than check a deadline and move its entry.
    pub const AFFECTING_READS: Self = Self::POLICY.and(Self::SLIDING).and(Self::TAGS);
    /// With these, a write has more to record than its key and value.
    pub const AFFECTING_WRITES: Self = Self::DEADLINES.and(Self::TAGS).and(Self::SIZES).and(Self::LOADS);
    /// With these, a write has more to do than keep the LRU order and record a deadline.
    pub const BEYOND_TIMED_LRU: Self = Self::POLICY.and(Self::TAGS).and(Self::SIZES).and(Self::LOADS);

    pub(super) fn of(config: &Config) -> Self {
        let only_if = |is_used: bool, feature: Self| if is_used { feature } else { Self(0) };
        only_if(config.policy != Policy::Lru, Self::POLICY)
            .and(only_if(config.sliding, Self::SLIDING))
            .and(only_if(config.ttl.expires(), Self::DEADLINES))
            .and(only_if(config.max_bytes.is_some(), Self::SIZES))
    }

    pub const fn and(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    pub(super) fn add(&mut self, more: Self) {
        *self = self.and(more);
    }

    pub(super) fn has_any(self, of: Self) -> bool {
        self.0 & of.0 != 0
    }
}
