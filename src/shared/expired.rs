//! Measures the memory that expired entries take, and keeps them from crowding live ones out of a dict.
//!
//! As in nginx's dict, expired entries keep their place in the order, because callers use `get_stale` to ride out a
//! failing origin. But a rate limiter can fill a shard with expired counters, and a live entry must not be evicted while
//! those are kept. So writes measure the expired entries now and then, and while those take a large share of the shard,
//! they are evicted first. A measurement visits each expired entry, and the writes after it pay for that.

use crate::shard::Shard;
use lru_core::{Error, ExpiryRule, Now};

/// A dict's expired entries keep their place while they take less than one part in this many of the shard. That is
/// ample for values that are served as stale, and leaves a shard well over half full before it evicts a live entry.
const MAX_EXPIRED_SHARE: usize = 8;

impl Shard<'_> {
    /// The bytes that expired entries take, with their bookkeeping. It stops counting once it has reached `enough`.
    pub fn expired_bytes(&self, enough: usize, now: Now) -> Result<usize, Error> {
        let records = self.records.borrow();
        let mut bytes = 0;
        self.cache.visit_expired(now, |entry| {
            bytes += records.bytes_of_entry(self.cache.value(entry).first) + self.layout.entry_bytes;
            bytes < enough
        })?;
        Ok(bytes)
    }

    /// Comes before a write of so many bytes, and decides whether a dict's expired entries are evicted first.
    #[inline(always)]
    pub(crate) fn review_expired(&mut self, bytes: usize, now: Now) -> Result<(), Error> {
        if !self.cache.has_deadlines() || self.layout.config.expiry != ExpiryRule::Lazy {
            return Ok(());
        }
        self.deadlines.bytes_until_review = self.deadlines.bytes_until_review.saturating_sub(bytes);
        if self.deadlines.bytes_until_review == 0 && self.cache.has_expired(now)? {
            self.reborrow().choose_expiry_rule(now)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn choose_expiry_rule(self, now: Now) -> Result<(), Error> {
        let limit = self.layout.shard_bytes / MAX_EXPIRED_SHARE;
        let expired = self.expired_bytes(limit, now)?;
        self.cache.set_expiry_rule(if expired >= limit { ExpiryRule::Eager } else { ExpiryRule::Lazy });
        // Measuring took time in proportion to these bytes, so this keeps the cost for each write constant.
        self.deadlines.bytes_until_review = expired.min(limit) / 2;
        Ok(())
    }
}
