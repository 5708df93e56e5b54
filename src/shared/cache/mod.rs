//! The whole shared cache: it selects a key's shard, locks it, and runs an operation on it.
//!
//! Each process has its own [`SharedCache`], which a fork copies. All the copies point to the same mapping and hash
//! keys with the same seed. Reading the exact time and merging shards are both costly, so an operation is first run
//! without them, and is run again if it asks for one.

pub mod local_copy;
mod merge;

use std::fmt;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::codec::{Encoded, Item};
use crate::config::{OpenError, SharedConfig};
use crate::memory::mapping::{Access, Mapping, ShardGuard, ShardLifecycle, ShardMemory};
use crate::records::keys::SharedKey;
use crate::shard::generations::words_per_segment;
use crate::shard::layout::Layout;
use crate::shard::{Shard, ShardData};
use lru_core::{Error, Key, KeyHasher, Now};

/// A source of time, in seconds. It must give the same time in every process.
pub trait Clock {
    /// Reads the coarse clock, which is cheap but may only give bounds on the time.
    fn coarse(&mut self) -> Now;
    /// Reads the exact time.
    fn exact(&mut self) -> f64;
}

/// One process's reference to a cache in shared memory.
pub struct SharedCache {
    pub(crate) mapping: Mapping<ShardData>,
    /// The layout of a shard with `n` segments is at index `n - 1`. Only those in [`Layout::segment_counts`] are used.
    layouts: Vec<Layout>,
    hasher: KeyHasher,
    /// A number that no other cache of this process has had.
    pub number: usize,
    /// The cache's name, for warnings.
    pub name: Vec<u8>,
    /// Writes a warning to the host's log. It must not use the cache.
    pub warn: fn(fmt::Arguments),
}

impl ShardLifecycle<ShardData> for SharedCache {
    fn create(&self, ShardMemory { range, allocator, words, persistent }: ShardMemory) -> ShardData {
        ShardData::new(self.layout(range.segment_count), range.index, *persistent, words, allocator)
            .expect("the layout has room for a shard")
    }

    fn repair(&self, data: &mut ShardData) {
        data.repair_after_read();
    }

    fn report_reset(&self) {
        self.warn(format_args!(
            "has emptied a shard, because a worker died while it was changing that shard"
        ));
    }
}

impl SharedCache {
    /// The layout that a new cache with these options would have.
    pub fn initial_layout(options: SharedConfig) -> Result<Layout, OpenError> {
        Layout::new(options, Mapping::<ShardData>::HEADER_BYTES, ShardData::bytes_for)
    }

    /// Maps the memory for a new cache. Each shard is initialised when it is first locked.
    pub fn new(options: SharedConfig) -> Result<Self, OpenError> {
        let layout = Self::initial_layout(options)?;
        let Layout { shards, shard_bytes, .. } = layout;
        let mapping = Mapping::new(shards, shard_bytes, words_per_segment(shards, shard_bytes))?;
        static CREATED: AtomicUsize = AtomicUsize::new(0);
        let layouts = (1..=shards).map(|segment_count| layout.merged(segment_count)).collect();
        let number = CREATED.fetch_add(1, Relaxed);
        Ok(Self { mapping, layouts, hasher: KeyHasher::random(), number, name: Vec::new(), warn: |_| () })
    }

    /// Logs a warning that says what this cache has done.
    pub(crate) fn warn(&self, event: fmt::Arguments) {
        (self.warn)(format_args!("the shared cache \"{}\" {event}", self.name.escape_ascii()));
    }

    /// The initial number of shards, which is the number of segments. Every shard index refers to a segment, so it
    /// stays valid when shards merge.
    #[inline]
    pub fn shards(&self) -> u32 {
        self.mapping.segments
    }

    /// The layout of a shard with this many segments.
    #[inline]
    pub(crate) fn layout(&self, segment_count: u32) -> &Layout {
        &self.layouts[segment_count as usize - 1]
    }

    /// The atomic words of a segment, which hold its generation counters.
    #[inline]
    pub(crate) fn words(&self, index: u32) -> &[AtomicU64] {
        self.mapping.words(index)
    }

    /// The bytes of the longest key and value together, for which the shards would merge if need be.
    pub fn max_entry_bytes(&self) -> usize {
        let Layout { max_merged_entry_bytes, .. } = *self.layout(1);
        max_merged_entry_bytes
    }

    /// Encodes and hashes a key, which must not be NaN. As in a Lua table, a float with an integer value is the same
    /// key as that integer.
    #[inline(always)]
    pub fn key<'a>(&self, item: Item<'a>) -> SharedKey<'a> {
        const INTEGERS: std::ops::Range<f64> = i64::MIN as f64..-(i64::MIN as f64);
        let item = match item {
            Item::Float(float) if INTEGERS.contains(&float) && float as i64 as f64 == float => {
                Item::Integer(float as i64)
            }
            _ => item,
        };
        let encoded = Encoded::new(item, 0);
        let digest = match item {
            Item::Text(text) => self.hasher.digest(text),
            // The bits are inverted so that the digest differs from that of a string with the same bytes.
            _ => Key::new(lru_core::KeyKind::Digest, !self.hasher.digest(&encoded.head.padded()).bits),
        };
        SharedKey { encoded, digest }
    }

    /// The index of the segment that a key belongs to. It depends on the high half of the digest.
    #[inline]
    pub fn shard_of(&self, key: &SharedKey) -> u32 {
        (((key.digest.bits >> 32) * u64::from(self.shards())) >> 32) as u32
    }

    /// Returns the view of a locked shard that operations use.
    #[inline(always)]
    pub(crate) fn shard<'a>(&'a self, guard: &'a mut ShardGuard<ShardData>) -> Shard<'a> {
        let range = guard.range();
        let (data, persistent) = guard.data_mut();
        Shard::new(data, persistent, self.layout(range.segment_count), range.index)
    }

    /// Locks the shard that has the segment `index`, and runs an operation on it. The operation is run again if it
    /// asks for the exact time or a larger shard. If the process dies meanwhile, the shard is emptied.
    #[inline(always)]
    pub fn run<R>(
        &self,
        index: u32,
        clock: &mut impl Clock,
        operation: impl FnMut(&mut Shard, Now) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.run_as(Access::Write, index, clock, operation)
    }

    /// Like `run`, for an operation that only reads entries, promotes them or slides their deadlines. If the process
    /// dies meanwhile, the shard keeps its entries.
    #[inline(always)]
    pub fn inspect<R>(
        &self,
        index: u32,
        clock: &mut impl Clock,
        operation: impl FnMut(&mut Shard, Now) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.run_as(Access::Read, index, clock, operation)
    }

    /// Acts as `run` or as `inspect`, according to `access`.
    #[inline(always)]
    pub fn run_as<R>(
        &self,
        access: Access,
        index: u32,
        clock: &mut impl Clock,
        mut operation: impl FnMut(&mut Shard, Now) -> Result<R, Error>,
    ) -> Result<R, Error> {
        loop {
            let mut guard = self.mapping.lock(index, access, self);
            let mut shard = self.shard(&mut guard);
            let mut now = if shard.cache.has_deadlines() { clock.coarse() } else { Now::UNKNOWN };
            let request = loop {
                match operation(&mut shard, now) {
                    Err(Error::NeedsClock) => now = Now::At(clock.exact()),
                    Err(Error::NeedsMerge) => break shard.memory.merge_request,
                    outcome => {
                        guard.release();
                        return outcome;
                    }
                }
            };
            guard.release();
            merge::merge_shards(self, index, request, clock.exact())?;
        }
    }
}
