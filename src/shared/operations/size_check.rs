//! Decides whether a write is too large for its shard, so that the shards must merge first.
//!
//! An ordinary write pays one comparison for this. The merge itself needs the locks of several shards, so the write
//! only requests it, and [`crate::cache`] carries it out.

use crate::shard::layout::{MIN_ENTRIES_IN_FULL_SHARD, MIN_ENTRIES_PER_SHARD};
use crate::shard::{MergeRequest, Shard};
use lru_core::Error;

/// Returns [`Error::NeedsMerge`] if an entry or list of this many bytes calls for a larger shard. It must be called
/// before the write changes anything.
#[inline(always)]
pub fn check_size(shard: &mut Shard, bytes: usize, may_evict: bool) -> Result<(), Error> {
    if bytes <= shard.layout.max_ordinary_bytes {
        Ok(())
    } else {
        check_large_size(shard.reborrow(), bytes, may_evict)
    }
}

/// Requests a merge if the entry is above the layout's threshold, or if the shard is full with very few entries.
#[cold]
#[inline(never)]
fn check_large_size(shard: Shard, bytes: usize, may_evict: bool) -> Result<(), Error> {
    let records = shard.records.borrow();
    let is_about_to_evict = may_evict && records.used() + bytes > records.capacity();
    // Merging shards that hold so few entries is quick, and brings the hit rate close to that of a single shard.
    let mean_bytes = records.used() / shard.count().max(1);
    let has_too_few =
        is_about_to_evict && !shard.layout.is_user_chosen && mean_bytes > shard.layout.max_ordinary_bytes;
    if bytes <= shard.layout.merge_threshold && !has_too_few {
        return Ok(());
    }
    let for_entry = bytes.saturating_mul(MIN_ENTRIES_PER_SHARD);
    let for_hit_rate = if has_too_few { mean_bytes.saturating_mul(MIN_ENTRIES_IN_FULL_SHARD) } else { 0 };
    let min_shard_bytes = for_entry.max(for_hit_rate);
    shard.memory.merge_request = MergeRequest { bytes, min_shard_bytes, may_evict };
    Err(Error::NeedsMerge)
}
