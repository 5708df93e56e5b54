//! Measures the memory that expired entries take, and keeps them from crowding live ones out of a dict.
//!
//! As in nginx's dict, expired entries keep their place in the order, because callers use `get_stale` to ride out a
//! failing origin. But a rate limiter can fill a shard with expired counters, and a live entry must not be evicted
//! while those are kept. So writes measure the expired entries now and then, and while those take a large share of
//! the shard, they are evicted first. A measurement visits each expired entry, and the writes after it pay for that.

use crate::shard::Shard;
use lru_core::{Error, ExpiryRule, Now};

/// A dict's expired entries keep their place while they take less than the shard's size divided by this. That is
/// ample for values that are served as stale, and leaves a shard well over half full before it evicts a live entry.
const EXPIRED_MEMORY_DIVISOR: usize = 8;

/// The bytes that expired entries take, with their bookkeeping. It stops counting once it has reached `enough`.
pub fn expired_bytes(shard: &Shard, enough: usize, now: Now) -> Result<usize, Error> {
    let records = shard.records.borrow();
    let mut bytes = 0;
    shard.cache.visit_expired(now, |entry| {
        bytes += records.bytes_of_entry(shard.cache.value(entry).position) + shard.layout.entry_bytes;
        bytes < enough
    })?;
    Ok(bytes)
}

/// Must be called before a write of this many bytes. When a measurement is due, it decides whether a dict's expired
/// entries are evicted first.
#[inline(always)]
pub fn review_expired(shard: &mut Shard, bytes: usize, now: Now) -> Result<(), Error> {
    if !shard.cache.has_deadlines() || shard.layout.config.expiry != ExpiryRule::Lazy {
        return Ok(());
    }
    shard.memory.bytes_until_review = shard.memory.bytes_until_review.saturating_sub(bytes);
    if shard.memory.bytes_until_review == 0 && shard.cache.has_expired(now)? {
        choose_expiry_rule(shard.reborrow(), now)?;
    }
    Ok(())
}

/// Measures the expired entries, sets the core's expiry rule from the result, and schedules the next measurement.
#[inline(never)]
fn choose_expiry_rule(shard: Shard, now: Now) -> Result<(), Error> {
    let limit = shard.layout.shard_bytes / EXPIRED_MEMORY_DIVISOR;
    let expired = expired_bytes(&shard, limit, now)?;
    shard.cache.set_expiry_rule(if expired >= limit { ExpiryRule::Eager } else { ExpiryRule::Lazy });
    // Measuring took time in proportion to these bytes, so this keeps the cost for each write constant.
    shard.memory.bytes_until_review = expired.min(limit) / 2;
    Ok(())
}
