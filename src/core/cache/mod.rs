//! The cache: a policy, and the storage that all policies share.

mod features;
pub mod fixed;
mod ghosts;
mod load;
mod read;
mod recycle;
mod remove;
mod walk;
mod write;

use crate::loading::LoadTable;
use crate::policy::{AnyPolicy, EvictionPolicy, is_extended, with_policy};
use crate::storage::allocator::CacheAllocator;
use crate::storage::column::Column;
use crate::storage::cursor::Cursors;
use crate::storage::expiry::Expiry;
use crate::storage::index::Index;
use crate::storage::sizes::Sizes;
use crate::storage::slab::Slab;
use crate::storage::slot::NodeId;
use crate::{Config, Error, Key, KeyHasher, Now, Size};

pub use features::Features;
pub use fixed::FixedCapacity;
pub use load::Poll;
pub use remove::{Reason, Removal};
pub use write::WriteOptions;

/// An entry that was found. It is good until the next write or removal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry(pub NodeId);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub loads: u64,
    pub load_errors: u64,
    pub load_seconds: f64,
    pub waits: u64,
    pub stale_hits: u64,
    pub timeouts: u64,
    pub unstored: u64,
}

impl Counters {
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

pub struct Cache<V> {
    order: AnyPolicy,
    storage: Storage<V>,
}

/// Everything but the policy, so that the two can be borrowed apart.
struct Storage<V> {
    index: Index,
    slab: Slab<V>,
    counters: Counters,
    expiry: Expiry,
    sizes: Option<Sizes>,
    /// What history will know each `KeyKind::Address` key by.
    digests: Column<u64>,
    tags: Column<u64>,
    cursors: Cursors,
    loads: LoadTable,
    config: Config,
    /// `config.max_size`, in whole entries.
    max_entries: u32,
    /// What the policy sizes its lists for: the entries held when room last ran out.
    capacity: u32,
    features: Features,
}

impl<V: Copy + Default> Cache<V> {
    pub fn new(config: Config) -> Self {
        Self::new_in(config, CacheAllocator::default())
    }

    fn new_in(config: Config, heap: CacheAllocator) -> Self {
        let max_entries = config.max_size.entries();
        let capacity = max_entries.min(config.ceiling);
        let storage = Storage {
            index: Index::new(KeyHasher::random(), heap),
            slab: Slab::new(is_extended(config.policy), heap),
            counters: Counters::default(),
            expiry: Expiry::new(heap),
            sizes: config.max_bytes.map(|limit| Sizes::new(limit, heap)),
            digests: Column::new(heap),
            tags: Column::new(heap),
            cursors: Cursors::default(),
            loads: LoadTable::new(heap),
            config,
            max_entries,
            capacity,
            features: Features::of(&config),
        };
        Self { order: AnyPolicy::new(config.policy, capacity), storage }
    }

    pub fn config(&self) -> &Config {
        &self.storage.config
    }

    /// As [`Config::enforce_deadlines`].
    pub fn enforce_deadlines(&mut self) -> crate::Ttl {
        self.storage.config.enforce_deadlines()
    }

    /// Lets expired entries keep their place in the policy's order for at least so long.
    pub fn retain_stale_for(&mut self, seconds: f64) {
        let stale = &mut self.storage.config.load_rules.stale;
        *stale = stale.max(seconds);
    }

    pub fn hasher(&self) -> &KeyHasher {
        &self.storage.index.hasher
    }

    /// Entries held, expired ones included.
    pub fn len(&self) -> usize {
        self.storage.slab.held() as usize
    }

    /// Whether it has ever used any of these.
    pub fn uses(&self, features: Features) -> bool {
        self.storage.features.has_any(features)
    }

    /// Whether any entry has a deadline. If none has, no read depends on the time.
    pub fn has_deadlines(&self) -> bool {
        !self.storage.expiry.is_idle()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Zero without a byte limit.
    pub fn bytes(&self) -> f64 {
        self.storage.sizes.as_ref().map_or(0.0, Sizes::total)
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.storage.counters
    }

    /// Gives the counters, the fill and the policy's own figures, by name.
    pub fn report(&self, mut figure: impl FnMut(&'static str, f64)) {
        let counters = self.storage.counters;
        figure("hits", counters.hits as f64);
        figure("misses", counters.misses as f64);
        figure("evictions", counters.evictions as f64);
        figure("expirations", counters.expirations as f64);
        figure("loads", counters.loads as f64);
        figure("load_errors", counters.load_errors as f64);
        figure("load_seconds", counters.load_seconds);
        figure("waits", counters.waits as f64);
        figure("stale_hits", counters.stale_hits as f64);
        figure("timeouts", counters.timeouts as f64);
        figure("unstored", counters.unstored as f64);
        figure("count", self.len() as f64);
        figure("bytes", self.bytes());
        with_policy!(&self.order, order => order.report(&self.storage.slab, &mut figure));
    }

    /// The value of every entry, in no useful order.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.storage.slab.values_mut()
    }

    /// Gives back the memory of entries that have left.
    pub fn shrink(&mut self) -> Result<(), Error> {
        let storage = &mut self.storage;
        let slots = storage.slab.renumbering()?;
        storage.index = storage.index.empty_for(slots.kept())?;
        storage.slab.compact(&slots);
        storage.index.fill(&storage.slab);
        storage.expiry.compact(&slots);
        storage.digests.compact(&slots);
        storage.tags.compact(&slots);
        storage.cursors.compact(&slots);
        if let Some(sizes) = &mut storage.sizes {
            sizes.compact(&slots);
        }
        Ok(())
    }

    /// Panics unless the index and the lists agree with the nodes. For tests: it takes O(n).
    pub fn check_invariants(&self) {
        self.storage.index.check(&self.storage.slab);
        self.storage.slab.check();
    }

    /// Reads a key, and writes it on a miss, in a cache without deadlines. Returns whether it hit.
    pub fn request(&mut self, key: Key, value: V, size: Size) -> Result<bool, Error> {
        let (terms, now) = (WriteOptions { size, ..WriteOptions::default() }, Now::UNKNOWN);
        let is_hit = self.get(&key, now)?.is_some();
        if !is_hit && self.try_insert_fast(&key, terms, now).map(|left| *left = value).is_none() {
            self.insert(&key, value, terms, now, &mut |_| ())?;
        }
        Ok(is_hit)
    }
}

/// The two values of `EXTRAS`. Writes are compiled twice, so that a cache without
/// [`Features::AFFECTING_WRITES`] does not even test for them.
const FULL: bool = true;
const PLAIN: bool = false;

/// Stands in for the time where no deadline could depend on it.
const TIMELESS: f64 = f64::NEG_INFINITY;

impl<V: Copy + Default> Storage<V> {
    /// The time, if any entry has a deadline.
    fn time(&self, now: Now) -> Result<f64, Error> {
        if self.expiry.is_idle() { Ok(TIMELESS) } else { now.seconds() }
    }

    fn is_due(&self, slot: NodeId, now: Now) -> Result<bool, Error> {
        now.has_reached(self.expiry.deadline(slot))
    }

    /// The time, if this entry has a deadline.
    fn time_for(&self, slot: NodeId, now: Now) -> Result<f64, Error> {
        if self.expiry.deadline(slot) == f64::INFINITY { Ok(TIMELESS) } else { now.seconds() }
    }

    fn set_capacity(&mut self, order: &mut impl EvictionPolicy, capacity: u32) {
        if capacity != self.capacity {
            self.capacity = capacity;
            order.fit(capacity);
        }
    }
}

#[test]
fn auto_does_the_same_when_its_counts_wrap() {
    let hits_from = |count| {
        let mut cache = Cache::new(Config {
            policy: crate::Policy::Auto,
            ..Config::new(crate::Limit::new(50.0).unwrap())
        });
        let AnyPolicy::Auto(order) = &mut cache.order else { unreachable!() };
        order.set_clock(count);
        let mut random = fastrand::Rng::with_seed(1);
        let keys = std::iter::repeat_with(|| Key::integer(random.i64(0..300).min(random.i64(0..300))));
        keys.take(20_000).map(|key| cache.request(key, (), Size::default()).unwrap()).collect::<Vec<_>>()
    };
    assert!(hits_from(0) == hits_from(u32::MAX - 3000));
}
