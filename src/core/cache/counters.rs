//! The statistics of a cache.
//!
//! They are plain integers, since a cache is used by one thread at a time. A shared cache keeps a set in each shard,
//! and adds them up when it is asked.
//!
//! A new counter also needs a line in [`Counters::add`], and one in [`Cache::report`](super::Cache::report).

/// The running totals that `stats()` reports.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    /// Live entries that were removed to make room.
    pub evictions: u64,
    /// Entries that had expired when they were removed or overwritten.
    pub expirations: u64,
    /// Loads that were started.
    pub loads: u64,
    /// Loads that failed.
    pub load_errors: u64,
    /// The total duration of the loads that have finished.
    pub load_seconds: f64,
    /// Calls that waited for another caller's load.
    pub waits: u64,
    /// Expired entries that were served by `fetch`.
    pub stale_hits: u64,
    /// Calls that gave up waiting.
    pub timeouts: u64,
    /// Loads whose value was not stored, because it was too large or the load was outdated.
    pub unstored: u64,
}

impl Counters {
    /// Adds the totals of another cache or shard.
    pub fn add(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.evictions += other.evictions;
        self.expirations += other.expirations;
        self.loads += other.loads;
        self.load_errors += other.load_errors;
        self.load_seconds += other.load_seconds;
        self.waits += other.waits;
        self.stale_hits += other.stale_hits;
        self.timeouts += other.timeouts;
        self.unstored += other.unstored;
    }
}
