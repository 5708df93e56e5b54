//! Merges neighbouring shards when an entry or a list is too large for one.
//!
//! Each shard owns a fixed share of the memory. A few large values would fill one shard while the others stood empty,
//! and a queue could not outgrow its shard. So the shards merge in groups, each large enough for many such entries.
//! They never split again. Ordinary calls have no special case for this: a write returns [`Error::NeedsMerge`] before
//! it changes anything, and is repeated after the merge.
//!
//! ```text
//! before    | records 0 | bookkeeping 0 | records 1 | bookkeeping 1 |
//! after     | records 0 | records 1 | bookkeeping                   |
//! ```
//!
//! The records are moved together within the mapping, and only the bookkeeping is copied to private memory meanwhile.
//! Entries keep their deadlines, their versions and their state in the eviction policy.
//!
//! The price is a pause, in proportion to the entries. The groups merge one at a time, so another worker waits for at
//! most one group in each call. Every group is valid by itself, merged or not. If the merging worker is killed, only
//! the group that it was changing is emptied, and the remaining groups merge when they need to.

use std::cell::RefCell;

use crate::cache::SharedCache;
use crate::memory::mapping::{SegmentRange, ShardMemory, crash_point};
use crate::operations::loads::SavedLoads;
use crate::operations::rebalance;
use crate::records::blocks::ALIGNMENT;
use crate::records::keys::RecordRef;
use crate::records::store::RecordStore;
use crate::shard::layout::{Layout, Requirements, TYPICAL_RECORD_BYTES};
use crate::shard::{MergeRequest, Shard, ShardData};
use lru_core::cache::fixed::Snapshot;
use lru_core::{Error, Now};

/// Collects into a vector, and returns an error instead of aborting when there is no memory.
fn try_collect<T>(items: impl Iterator<Item = Result<T, Error>>) -> Result<Vec<T>, Error> {
    let mut all = Vec::new();
    for item in items {
        all.try_reserve(1)?;
        all.push(item?);
    }
    Ok(all)
}

/// What is kept of an old shard during a merge, besides the snapshot of its core.
struct SavedShard {
    /// The bytes of the merged arena that hold its compacted records.
    records: std::ops::Range<usize>,
    loads: SavedLoads,
}

/// Compacts the records of each shard. The shards stay valid even if this fails.
fn compact_all(shards: &mut [Shard]) -> Result<(), Error> {
    for shard in shards {
        let used = shard.records.borrow().used();
        rebalance::compact_within(shard, used)?;
        crash_point();
    }
    Ok(())
}

/// Whether one merged shard can hold all the entries of these. If they are full it may not, because the size of an
/// index is rounded up to a power of two.
fn fit_in(layout: &Layout, shards: &[Shard], requirements: Requirements) -> bool {
    let entries: usize = shards.iter().map(Shard::count).sum();
    let bytes: usize = shards.iter().map(|shard| shard.records.borrow().used()).sum();
    entries <= requirements.max_entries as usize
        && layout.record_capacity(entries.max(1) as u32, requirements) >= bytes
}

/// Creates the merged shard, in an arena that still holds the records of the old ones.
fn rebuild(
    ShardMemory { range, allocator, words, persistent }: ShardMemory,
    layout: &Layout,
    requirements: Requirements,
    saved_shards: Vec<SavedShard>,
    mut snapshots: Vec<Snapshot<RecordRef>>,
) -> Result<ShardData, Error> {
    let ranges = saved_shards.iter().map(|old| old.records.clone());
    let mut records = RecordStore::from_ranges(ranges, layout.arena_bytes, allocator)?;
    crash_point();
    let mut shift = 0;
    for (old, snapshot) in saved_shards.iter().zip(&mut snapshots) {
        for record in snapshot.values_mut() {
            records.relocate_entry(&mut record.position, &|position| position + shift);
        }
        shift += (old.records.len() / ALIGNMENT) as u32;
        crash_point();
    }

    let count: usize = snapshots.iter().map(|snapshot| snapshot.len()).sum();
    let mean_bytes = records.used().checked_div(count).unwrap_or(TYPICAL_RECORD_BYTES);
    let entries = layout.entry_capacity(records.used(), count as u32, mean_bytes, requirements);
    records.resize(layout.record_capacity(entries, requirements));
    let mut data = ShardData::with_records(
        RefCell::new(records),
        entries,
        requirements,
        layout,
        *persistent,
        words,
        allocator,
    )?;
    crash_point();
    let mut shard = Shard::new(&mut data, persistent, layout, range.index);
    shard.cache.restore(&mut snapshots, layout.capacity(entries, requirements))?;
    crash_point();
    let mut shift = 0;
    for old in saved_shards {
        old.loads.restore(&mut shard, &|position| position + shift)?;
        shift += (old.records.len() / ALIGNMENT) as u32;
    }
    Ok(data)
}

/// Merges the shards until they are large enough for a write to the segment at `index`.
#[cold]
#[inline(never)]
pub fn merge_shards(cache: &SharedCache, index: u32, request: MergeRequest, now: f64) -> Result<(), Error> {
    let is_enough = |&segment_count: &u32| cache.layout(segment_count).shard_bytes >= request.min_shard_bytes;
    let segment_counts = || cache.layout(1).segment_counts();
    let segment_count = segment_counts().find(is_enough).or_else(|| segment_counts().last()).unwrap_or(1);
    // The first segment of the group that the write needs.
    let own = index - index % segment_count;
    if !merge_group(cache, SegmentRange { index: own, segment_count }, request, Now::At(now))? {
        // Another worker was first, and it merges the other groups too.
        return Ok(());
    }
    for index in (0..cache.shards()).step_by(segment_count as usize).filter(|&index| index != own) {
        // The write does not depend on these. One that cannot merge now does so when it gets a large entry.
        let _ = merge_group(cache, SegmentRange { index, segment_count }, request, Now::At(now));
    }
    cache.warn(format_args!(
        "has paused to merge its shards, for an entry or list of about {} bytes. \
         To avoid that, open it with shards = {}",
        request.bytes,
        cache.layout(segment_count).shards,
    ));
    Ok(())
}

/// Makes one shard of those in a range, and returns whether there were several. After an error they are unmerged.
fn merge_group(
    cache: &SharedCache,
    range: SegmentRange,
    request: MergeRequest,
    now: Now,
) -> Result<bool, Error> {
    let Some(mut group) = cache.mapping.lock_group(range, cache)? else { return Ok(false) };
    group.begin_writing();
    let layout = cache.layout(range.segment_count);
    let mut shards = try_collect(group.members.iter_mut().map(|guard| Ok(cache.shard(guard))))?;
    let has_loads = shards.iter().any(|shard| shard.memory.requirements.has_loads);
    let requirements = Requirements { max_entries: layout.max_entries(range.index), has_loads };
    if !request.may_evict && !fit_in(layout, &shards, requirements) {
        for shard in &mut shards {
            shard.purge(usize::MAX, now)?;
        }
        if !fit_in(layout, &shards, requirements) {
            return Err(Error::NoRoom);
        }
    }

    // The private memory comes first, so that a merge that cannot have it loses nothing.
    let reserve = |shards: &[Shard]| try_collect(shards.iter().map(|shard| shard.cache.reserve_snapshot()));
    let mut snapshots = reserve(&shards)?;
    compact_all(&mut shards)?;
    if !fit_in(layout, &shards, requirements) {
        drop(snapshots);
        while !fit_in(layout, &shards, requirements) {
            for shard in &mut shards {
                shard.evict_one(now)?;
            }
        }
        snapshots = reserve(&shards)?;
        compact_all(&mut shards)?;
    }
    let saved_shards = try_collect(shards.iter_mut().map(|shard| {
        let start = (shard.index - range.index) as usize * cache.layout(1).arena_bytes;
        let records = start..start + shard.records.borrow().used();
        Ok(SavedShard { records, loads: SavedLoads::save(shard)? })
    }))?;

    // Nothing fails from here on.
    for (shard, snapshot) in shards.iter_mut().zip(&mut snapshots) {
        shard.generations.invalidate_all();
        shard.cache.counters().hits += shard.generations.hits();
        shard.cache.save_into(snapshot);
        crash_point();
    }
    drop(shards);
    group.merge(|memory| {
        rebuild(memory, layout, requirements, saved_shards, snapshots).expect("the layout has room for it")
    });
    Ok(true)
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use super::*;
    use crate::codec::{Encoded, Item};
    use crate::memory::mapping::STEPS_TO_CRASH;
    use crate::{Clock, ReadMode, SharedConfig, WriteCondition, WriteMode};
    use lru_core::{Config, Limit, Policy};

    const KEYS: i64 = 400;
    const LARGE_KEY: i64 = -1;
    /// It needs the eight shards to merge into two.
    const LARGE_VALUE: &[u8] = &[7; 200_000];

    struct StoppedClock;

    impl Clock for StoppedClock {
        fn coarse(&mut self) -> Now {
            Now::At(0.0)
        }

        fn exact(&mut self) -> f64 {
            0.0
        }
    }

    fn write(cache: &SharedCache, key: i64, value: &[u8]) {
        let key = cache.key(Item::Integer(key));
        let mode = WriteMode { condition: WriteCondition::Always, ttl: None, may_evict: true };
        let value = Encoded::new(Item::Text(value), 0);
        let write = |shard: &mut Shard, now| shard.write(&key, Some(&value), mode, now);
        cache.run(cache.shard_of(&key), &mut StoppedClock, write).unwrap();
    }

    /// The version of a key's entry, which must have this value if it is there.
    fn version_of(cache: &SharedCache, key: i64, value: &[u8]) -> Option<u64> {
        let key = cache.key(Item::Integer(key));
        let mut buffer = vec![0; value.len() + 1];
        let read = |shard: &mut Shard, now| shard.read(&key, ReadMode::Peek, &mut buffer, now);
        let found = cache.inspect(cache.shard_of(&key), &mut StoppedClock, read).unwrap()?;
        assert!(found.length == buffer.len() && buffer[1..] == *value);
        Some(found.version)
    }

    /// A panic abandons the locks as a writer's death does, and so stands in for a kill at an exact step.
    #[test]
    fn a_crash_at_any_step_empties_at_most_one_group() {
        for step in 0.. {
            let policy = Policy::ALL[step as usize % Policy::ALL.len()];
            let config =
                Config { max_bytes: Limit::new(f64::from(32 << 20)), policy, ..Config::new(Limit::NONE) };
            let cache = SharedCache::new(SharedConfig { config, shards: None }).unwrap();
            (0..KEYS).for_each(|key| write(&cache, key, &key.to_le_bytes()));
            // A shard that will be merged away has given out far more versions than the others.
            let busy = (0..KEYS).find(|&key| cache.shard_of(&cache.key(Item::Integer(key))) == 1).unwrap();
            (0..2 * KEYS).for_each(|_| write(&cache, busy, &busy.to_le_bytes()));
            let versions =
                || (0..KEYS).map(|key| version_of(&cache, key, &key.to_le_bytes())).collect::<Vec<_>>();
            let before = versions();

            STEPS_TO_CRASH.set(step);
            let has_crashed =
                catch_unwind(AssertUnwindSafe(|| write(&cache, LARGE_KEY, LARGE_VALUE))).is_err();
            STEPS_TO_CRASH.set(u32::MAX);
            let lost = (0..KEYS).zip(versions()).filter(|(_, version)| version.is_none());
            let mut groups = lost.map(|(key, _)| cache.shard_of(&cache.key(Item::Integer(key))) / 4);
            if let Some(position) = groups.next() {
                assert!(has_crashed && groups.all(|group| group == position), "step {step}");
            }

            // The cache goes on, no two shards share any memory, and no version is given out again.
            write(&cache, LARGE_KEY, LARGE_VALUE);
            (0..KEYS).for_each(|key| write(&cache, key, &key.to_le_bytes()));
            assert!(before.iter().zip(versions()).all(|(&old, new)| new > old), "step {step}");
            assert!(version_of(&cache, LARGE_KEY, LARGE_VALUE).is_some());
            for index in 0..cache.shards() {
                let check = |shard: &mut Shard, _| {
                    shard.check_invariants();
                    Ok(())
                };
                cache.run(index, &mut StoppedClock, check).unwrap();
            }
            if !has_crashed {
                return assert!(step > 50, "only {step} steps were tried");
            }
        }
    }
}
