//! Generation counters, with which a worker validates its local copy of an entry without taking the lock.
//!
//! Each shard has an array of counters that is indexed by key hash, and one more counter for the whole shard. A key's
//! *generation* is the sum of its own counter and the shard's. Counters only grow, and a write increments its key's
//! counter before it unlocks. So a copy is valid while its key's generation is unchanged. Keys that share a counter
//! invalidate each other's copies, which costs only a check under the lock.
//!
//! ```text
//! word:   0      1..8      8                9..
//!       | hits | padding | shard's counter | counters by key hash ... |
//! ```
//!
//! The eviction policy does not see hits on local copies. So all copies are invalidated regularly as new entries
//! arrive, and the check that follows promotes each entry well before it could be evicted.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The index of the word that counts hits on local copies. It changes often, so it has a cache line to itself.
const HITS_WORD: usize = 0;
/// The index of the counter for the whole shard, which starts the second cache line.
const SHARD_COUNTER: usize = 8;
const FIRST_KEY_COUNTER: usize = SHARD_COUNTER + 1;
/// All local copies are invalidated each time that the insertions exceed the shard's entries divided by this.
const TURNOVER_DIVISOR: usize = 32;

/// The number of atomic words that each segment gets: one for each 32 KB, up to 512, in whole cache lines. A cache
/// with a single shard gets none, because it keeps an exact eviction order and so must see every hit.
pub fn words_per_segment(shards: u32, shard_bytes: usize) -> usize {
    let words = (shard_bytes / 32_768).min(512) / SHARD_COUNTER * SHARD_COUNTER;
    if shards > 1 && words > FIRST_KEY_COUNTER { words } else { 0 }
}

/// The counters of one shard, as the holder of its lock uses them.
pub struct Generations {
    words: &'static [AtomicU64],
    /// Whether a worker has recorded a generation. Until then, writes need not increment their counters.
    is_watched: bool,
    /// The number of entries inserted since insertions last invalidated all copies.
    insertions: usize,
}

/// Counts a hit on a local copy. It needs no lock.
#[inline]
pub fn count_hit(words: &[AtomicU64]) {
    words[HITS_WORD].fetch_add(1, Relaxed);
}

/// The generation of the keys that use this counter, or `None` if the shard has no counters. It needs no lock.
#[inline]
pub fn generation(words: &[AtomicU64], counter: usize) -> Option<u64> {
    Some(words.get(counter)?.load(Acquire) + words.get(SHARD_COUNTER)?.load(Acquire))
}

impl Generations {
    /// Takes over a segment's words, and invalidates every earlier copy.
    pub fn new(words: &'static [AtomicU64]) -> Self {
        let generations = Self { words, is_watched: false, insertions: 0 };
        generations.invalidate_all();
        generations.reset_hits();
        generations
    }

    /// Only the holder of the lock writes a counter, so this needs no atomic read-modify-write.
    fn increment(&self, word: usize) {
        if let Some(counter) = self.words.get(word) {
            counter.store(counter.load(Relaxed) + 1, Release);
        }
    }

    fn counter_of(&self, digest: u64) -> usize {
        FIRST_KEY_COUNTER
            + ((u64::from(digest as u32) * (self.words.len() - FIRST_KEY_COUNTER) as u64) >> 32) as usize
    }

    /// Returns the index of a key's counter and the key's generation, or `None` if the shard has no counters.
    pub fn watch(&mut self, digest: u64) -> Option<(usize, u64)> {
        self.is_watched = !self.words.is_empty();
        if !self.is_watched {
            return None;
        }
        let counter = self.counter_of(digest);
        Some((counter, generation(self.words, counter)?))
    }

    /// Invalidates the local copies of a key. It must accompany every change of the key's value or deadline.
    #[inline]
    pub fn invalidate(&self, digest: u64) {
        if self.is_watched {
            self.increment(self.counter_of(digest));
        }
    }

    /// Invalidates the local copies of all the shard's keys.
    pub fn invalidate_all(&self) {
        self.increment(SHARD_COUNTER);
    }

    /// Counts an insertion into a shard that now has this many entries.
    #[inline]
    pub fn count_insertion(&mut self, entries: usize) {
        self.insertions += usize::from(self.is_watched);
        if self.insertions * TURNOVER_DIVISOR > entries {
            self.insertions = 0;
            self.invalidate_all();
        }
    }

    /// The number of hits on local copies that were counted in this shard.
    pub fn hits(&self) -> u64 {
        self.words.get(HITS_WORD).map_or(0, |hits| hits.load(Relaxed))
    }

    pub fn reset_hits(&self) {
        if let Some(hits) = self.words.get(HITS_WORD) {
            hits.store(0, Relaxed);
        }
    }
}
