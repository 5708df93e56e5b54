//! Calculates how `max_bytes` is divided: among the shards, and within each shard between records and bookkeeping.
//!
//! More shards mean less waiting for locks. But each shard evicts by itself from a fixed share of the memory, so
//! small shards lower the hit rate and cannot hold large values. The constants here set that balance.
//!
//! *Bookkeeping* is all that a shard allocates besides records: the core's index, nodes and policy, and the tables
//! for loads. Its size is a function of the number of entries, so a shard can be sized exactly and never fails to
//! allocate. This module is arithmetic only.

use crate::config::{OpenError, SharedConfig};
use crate::records::blocks::{ALIGNMENT, NO_BLOCK};
use crate::records::store::MAX_RECORD_OVERHEAD;
use crate::shard::generations::words_per_segment;
use lru_core::cache::FixedCapacity;
use lru_core::policy::history_capacity;

use lru_core::{Config, MAX_ENTRIES, Policy};

/// The record size in bytes that an empty shard assumes. It starts with bookkeeping for as many entries as it could
/// hold of this size, and rebalances if the real sizes differ.
pub const TYPICAL_RECORD_BYTES: usize = 128;
/// The bytes of the smallest default shard. Smaller shards would have to merge for values of ordinary sizes.
const MIN_DEFAULT_SHARD_BYTES: usize = 4 << 20;
/// Shards do not merge beyond this many bytes, since the positions of records have 32 bits.
const MAX_MERGED_SHARD_BYTES: u64 = NO_BLOCK as u64 * ALIGNMENT as u64;
/// The limit on the bytes of a key and value together. The size of a block must fit in its header.
pub const MAX_ENTRY_BYTES: usize = 1 << 30;
/// The size of a shard is a multiple of the processor's cache line.
const CACHE_LINE_BYTES: usize = 64;
/// The largest number of shards that is chosen when the user gives none.
const MAX_DEFAULT_SHARDS: u32 = 32;
/// The smallest share of `max_size` that a default shard gets. With fewer entries, chance would fill some shards long
/// before others.
const MIN_DEFAULT_SHARD_ENTRIES: u32 = 4096;
/// Default shards merge for an entry so large that fewer than this many would fit in one, and any merge goes on until
/// this many do. With 48, the chance that a given shard overflows while the cache is half full of such entries is
/// about 1 in 25,000.
pub const MIN_ENTRIES_PER_SHARD: usize = 48;
/// Default shards also merge when one is full with fewer entries than this. Chance gives some shards more than their
/// share of the popular keys, and with `n` entries in each that costs up to `0.4 / sqrt(n)` of the hit rate: here 2
/// points.
pub const MIN_ENTRIES_IN_FULL_SHARD: usize = 400;
/// When memory is what limits the entries, the policy's ghost entries get at most the shard's size divided by this.
const HISTORY_MEMORY_DIVISOR: usize = 48;
/// The approximate size of one ghost entry.
const GHOST_BYTES: usize = 16;
/// The limit on ghost entries when the shard can afford only a sample of the evicted keys.
const MAX_SAMPLED_GHOSTS: u32 = 512;

/// A function that returns the bytes of bookkeeping for a policy and a capacity.
pub type BookkeepingSize = fn(Policy, FixedCapacity) -> usize;

/// The sizes and limits of a shard with a given number of segments.
#[derive(Clone, Copy)]
pub struct Layout {
    /// The number of segments in the cache, which is its initial number of shards.
    pub segments: u32,
    /// The number of segments in a shard with this layout.
    pub segment_count: u32,
    /// The number of shards in the cache if all have this layout.
    pub shards: u32,
    /// Whether the user chose the number of shards. They then merge only for what cannot fit at all.
    pub is_user_chosen: bool,
    /// The shard's whole share of `max_bytes`.
    pub shard_bytes: usize,
    /// The bytes of the longest key and value together that one shard holds.
    pub max_entry_bytes: usize,
    /// The value of `max_entry_bytes` once the shards have merged as far as they can.
    pub max_merged_entry_bytes: usize,
    /// An entry or list of more bytes than this makes the shards merge.
    pub merge_threshold: usize,
    /// No entry or list up to this many bytes ever makes the shards merge, even if they are full.
    pub max_ordinary_bytes: usize,
    /// The approximate size of the bookkeeping for one entry.
    pub entry_bytes: usize,
    pub config: Config,
    /// The bytes that the records and the bookkeeping share.
    pub arena_bytes: usize,
    bookkeeping_bytes: BookkeepingSize,
}

/// What the size of a shard's bookkeeping depends on, besides the number of its entries.
#[derive(Clone, Copy)]
pub struct Requirements {
    /// The shard's share of `max_size`.
    pub max_entries: u32,
    /// Whether the shard has tables for loads. It gets them when its first load begins.
    pub has_loads: bool,
}

impl Layout {
    /// Chooses the initial layout. `header_bytes` is the size of a segment's header.
    pub fn new(
        options: SharedConfig,
        header_bytes: usize,
        bookkeeping_bytes: BookkeepingSize,
    ) -> Result<Self, OpenError> {
        let with_shards = |shards| Self::with_shards(options, shards, header_bytes, bookkeeping_bytes);
        let is_large_enough = |layout: &Self| {
            layout.shard_bytes >= MIN_DEFAULT_SHARD_BYTES
                && layout.max_entries(0) >= MIN_DEFAULT_SHARD_ENTRIES
        };
        // A power of two can be halved again and again, so no merge goes much further than it must.
        let counts = (1..=MAX_DEFAULT_SHARDS.ilog2()).rev().map(|power| 1 << power);
        let default = || counts.filter_map(with_shards).find(is_large_enough).or_else(|| with_shards(1));
        options.shards.map_or_else(default, with_shards).ok_or(OpenError::TooManyShards)
    }

    /// The initial layout with this many shards, or `None` if they would be too small.
    fn with_shards(
        options: SharedConfig,
        shards: u32,
        header_bytes: usize,
        bookkeeping_bytes: BookkeepingSize,
    ) -> Option<Self> {
        const SAMPLE_ENTRIES: u32 = 4096;
        let config = options.config;
        let shard_bytes =
            config.byte_limit() as usize / shards as usize / CACHE_LINE_BYTES * CACHE_LINE_BYTES;
        let arena_bytes = shard_bytes
            .saturating_sub(header_bytes + words_per_segment(shards, shard_bytes) * size_of::<u64>());
        let sample = FixedCapacity { entries: SAMPLE_ENTRIES, ghosts: 0, loads: 0 };
        let mut layout = Self {
            segments: shards,
            segment_count: 1,
            shards,
            is_user_chosen: options.shards.is_some(),
            shard_bytes,
            max_entry_bytes: 0,
            max_merged_entry_bytes: 0,
            merge_threshold: 0,
            max_ordinary_bytes: 0,
            entry_bytes: bookkeeping_bytes(config.policy, sample) / SAMPLE_ENTRIES as usize,
            config,
            arena_bytes,
            bookkeeping_bytes,
        };
        layout.max_merged_entry_bytes = layout.merged(layout.segment_counts().last()?).max_entry_bytes;
        let layout = layout.merged(1);
        // A shard must be able to hold a value of half its size, with a little more for the key.
        let holds_large_entry =
            layout.max_entry_bytes >= (shard_bytes / 2 + CACHE_LINE_BYTES).min(MAX_ENTRY_BYTES);
        (holds_large_entry && shards <= config.max_size.entries()).then_some(layout)
    }

    /// The numbers of segments that a shard may have, in ascending order. `self` must be the initial layout. Each
    /// number divides the next, so the groups of two merges either nest or do not overlap.
    pub fn segment_counts(self) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(1), move |&segment_count| {
            let shards = self.segments / segment_count;
            let next = segment_count * (2..=shards).find(|&factor| shards.is_multiple_of(factor))?;
            (self.shard_bytes as u64 * u64::from(next) <= MAX_MERGED_SHARD_BYTES).then_some(next)
        })
    }

    /// The layout of a shard with this many segments. `self` must be the initial layout.
    pub fn merged(self, segment_count: u32) -> Self {
        let shard_bytes = self.shard_bytes * segment_count as usize;
        let arena_bytes = self.arena_bytes * segment_count as usize;
        let layout =
            Self { segment_count, shards: self.segments / segment_count, shard_bytes, arena_bytes, ..self };
        let record_bytes = layout.record_capacity(1, Requirements { max_entries: 1, has_loads: true });
        let max_entry_bytes = record_bytes.saturating_sub(MAX_RECORD_OVERHEAD).min(MAX_ENTRY_BYTES);
        let can_merge = self.segment_counts().any(|other| other > segment_count);
        let threshold = |min_entries: usize| {
            if !can_merge {
                usize::MAX
            } else if self.is_user_chosen {
                max_entry_bytes
            } else {
                shard_bytes / min_entries
            }
        };
        let merge_threshold = threshold(MIN_ENTRIES_PER_SHARD);
        let max_ordinary_bytes = threshold(MIN_ENTRIES_IN_FULL_SHARD);
        Self { max_entry_bytes, merge_threshold, max_ordinary_bytes, ..layout }
    }

    /// The rebalancing credit of an empty shard. It pays for a few early rebalances, so that the shard can adapt to
    /// the size of its entries as it fills.
    pub fn initial_credit(&self) -> f64 {
        self.shard_bytes as f64 / 2.0
    }

    /// The limit on entries of the shard that starts at this segment. The limits of all shards add up to `max_size`.
    pub fn max_entries(&self, index: u32) -> u32 {
        let before =
            |index| u64::from(self.config.max_size.entries()) * u64::from(index) / u64::from(self.segments);
        ((before(index + self.segment_count) - before(index)) as u32).min(MAX_ENTRIES)
    }

    /// The numbers of entries, ghost entries and loads that the bookkeeping must have room for.
    pub fn capacity(&self, entries: u32, requirements: Requirements) -> FixedCapacity {
        let wanted = history_capacity(self.config.policy, entries);
        let affordable = (self.shard_bytes / HISTORY_MEMORY_DIVISOR / GHOST_BYTES) as u32;
        let ghosts = match affordable {
            _ if entries >= requirements.max_entries => wanted,
            // These are too few to remember every evicted key, and a sample needs even fewer.
            few if few < entries / 2 => wanted.min(few).min(MAX_SAMPLED_GHOSTS),
            enough => wanted.min(enough),
        };
        FixedCapacity {
            entries,
            ghosts,
            loads: if requirements.has_loads { self.tracked_loads() } else { 0 },
        }
    }

    /// The number of keys whose loads a shard can track. A merged shard tracks as many as its segments did.
    ///
    /// It also sizes two other tables: the invalidation log has this many rows, and half as many load results are kept.
    fn tracked_loads(&self) -> usize {
        const BYTES_PER_LOAD: usize = 8192;
        // These bounds are for one segment. The core's hash table reserves room for twice the loads, and is at most
        // 7/8 full. So these are the most loads that tables of 16 and of 1,024 slots can index.
        const MIN_LOADS: usize = 7;
        const MAX_LOADS: usize = 448;
        let segment_count = self.segment_count as usize;
        segment_count * (self.shard_bytes / segment_count / BYTES_PER_LOAD).clamp(MIN_LOADS, MAX_LOADS)
    }

    /// The bytes that are left for records when there is bookkeeping for this many entries.
    pub fn record_capacity(&self, entries: u32, requirements: Requirements) -> usize {
        let bookkeeping = (self.bookkeeping_bytes)(self.config.policy, self.capacity(entries, requirements));
        (self.arena_bytes.saturating_sub(bookkeeping) / ALIGNMENT).min(NO_BLOCK as usize - 1) * ALIGNMENT
    }

    /// The largest number of entries for which both records and bookkeeping fit, found by binary search. The shard
    /// has `count` records that take `used` bytes, and each further record is assumed to take `bytes_each`.
    pub fn entry_capacity(
        &self,
        used: usize,
        count: u32,
        bytes_each: usize,
        requirements: Requirements,
    ) -> u32 {
        let mut low = count.clamp(1, requirements.max_entries);
        let mut high = requirements.max_entries;
        while low < high {
            let middle = (low + high).div_ceil(2);
            let wanted = bytes_each.saturating_mul((middle - count) as usize).saturating_add(used);
            if self.record_capacity(middle, requirements) >= wanted {
                low = middle;
            } else {
                high = middle - 1;
            }
        }
        low
    }
}
