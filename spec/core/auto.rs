//! The `"auto"` policy on synthetic workloads, each of which isolates one of its rules.
//!
//! `workloads.rs` checks that it stays near LRU where LRU is best. These tests check that it also keeps its lead.

use std::ops::Range;

use fastrand::Rng;
use lru_core::{Cache, Config, Key, Limit, Now, Policy, Size};

/// A cache that is read, and written on each miss.
struct Client {
    cache: Cache<()>,
    random: Rng,
    /// The first key that has never been handed out.
    next_key: i64,
}

impl Client {
    fn new(policy: Policy, capacity: i64) -> Self {
        let config = Config { policy, ..Config::new(Limit::new(capacity as f64).unwrap()) };
        Self { cache: Cache::new(config), random: Rng::with_seed(1), next_key: 0 }
    }

    fn new_keys(&mut self, count: i64) -> Range<i64> {
        self.next_key += count;
        self.next_key - count..self.next_key
    }

    fn request(&mut self, key: i64) -> bool {
        self.cache.request(Key::integer(key), (), Size::default()).unwrap()
    }

    /// Requests each key once, and returns the hit ratio.
    fn scan(&mut self, keys: Range<i64>) -> f64 {
        let count = keys.end - keys.start;
        keys.filter(|&key| self.request(key)).count() as f64 / count as f64
    }

    /// Requests new keys, and then each of them again. Returns the hit ratio of the second pass.
    fn scan_new_keys_twice(&mut self, count: i64) -> f64 {
        let keys = self.new_keys(count);
        self.scan(keys.clone());
        self.scan(keys)
    }

    /// Requests random popular keys, each followed by two keys that never come back. Returns the hit ratio of the
    /// popular ones.
    fn request_popular_keys_among_scans(&mut self, popular: &Range<i64>, count: i64) -> f64 {
        let mut hits = 0.0;
        for _ in 0..count {
            let key = self.random.i64(popular.clone());
            hits += f64::from(self.request(key));
            let unpopular = self.new_keys(2);
            self.scan(unpopular);
        }
        hits / count as f64
    }
}

#[test]
fn a_long_lead_survives_a_short_burst_that_favours_lru() {
    for capacity in [2_000, 20_000] {
        let mut client = Client::new(Policy::Auto, capacity);
        let popular = client.new_keys(capacity * 4 / 5);
        client.request_popular_keys_among_scans(&popular, 10 * capacity);
        client.scan_new_keys_twice(capacity * 2 / 3);
        let hit_ratio = client.request_popular_keys_among_scans(&popular, capacity);
        assert!(hit_ratio > 0.8, "{hit_ratio} at {capacity}");
    }
}

#[test]
fn it_returns_to_lru_soon_after_the_longest_lead() {
    const CAPACITY: i64 = 2_000;
    let mut client = Client::new(Policy::Auto, CAPACITY);
    let looped = client.new_keys(CAPACITY * 5 / 4);
    for _ in 0..30 {
        client.scan(looped.clone());
    }
    // LRU would hit every key of each second pass.
    let mut lost_hits = 0.0;
    for _ in 0..30 {
        let count = CAPACITY * 4 / 5;
        lost_hits += (1.0 - client.scan_new_keys_twice(count)) * count as f64;
    }
    assert!(lost_hits < 4.0 * CAPACITY as f64, "{lost_hits}");
}

#[test]
fn a_large_cache_has_room_for_new_keys_after_a_warmup_with_reuse() {
    const CAPACITY: i64 = 40_000;
    let mut client = Client::new(Policy::Auto, CAPACITY);
    while client.next_key < CAPACITY {
        let keys = client.new_keys(5);
        client.scan(keys.clone());
        client.request(keys.start);
    }
    let hit_ratio = client.scan_new_keys_twice(CAPACITY * 3 / 4);
    assert!(hit_ratio > 0.9, "{hit_ratio}");
}

#[test]
fn a_large_cache_keeps_its_first_keys_on_a_loop_that_is_longer_than_the_history() {
    const CAPACITY: i64 = 20_000;
    let mut client = Client::new(Policy::Auto, CAPACITY);
    let looped = client.new_keys(4 * CAPACITY);
    client.scan(looped.clone());
    let hit_ratio = client.scan(looped);
    assert!(hit_ratio > 0.23, "{hit_ratio}");
}

#[test]
fn it_learns_a_loop_that_begins_after_the_cache_is_full() {
    const CAPACITY: i64 = 2_000;
    let mut client = Client::new(Policy::Auto, CAPACITY);
    // Keys that no read has asked for start cold.
    for key in client.new_keys(2 * CAPACITY) {
        client.cache.insert(&Key::integer(key), (), Default::default(), Now::UNKNOWN, &mut |_| ()).unwrap();
    }
    let looped = client.new_keys(2 * CAPACITY);
    let hit_ratios = [(); 4].map(|()| client.scan(looped.clone()));
    assert!(hit_ratios[3] > 0.45, "{hit_ratios:?}");
}

#[test]
fn an_open_iteration_does_not_change_which_entries_are_evicted() {
    let outcomes = |iterates: bool| {
        let mut client = Client::new(Policy::Auto, 100);
        let mut outcomes = Vec::new();
        for (position, key) in crate::traces::generated_trace(1, 400).into_iter().enumerate() {
            if iterates && position % 50 == 49 {
                // The iteration is abandoned part of the way, so its markers drift to the old ends of the queues.
                let cursor = client.cache.open_cursor(None).unwrap();
                for _ in 0..client.random.u32(..100) {
                    client.cache.advance(cursor, Now::UNKNOWN).unwrap();
                }
            }
            outcomes.push(client.request(key.into()));
        }
        outcomes
    };
    assert!(outcomes(true) == outcomes(false));
}

/// The policy has no other implementation to agree with. These counts change only when its rules or constants do.
#[test]
fn it_makes_the_same_choices_on_every_platform() {
    let hits = |capacity, trace: Vec<u32>| {
        let mut client = Client::new(Policy::Auto, capacity);
        trace.into_iter().filter(|&key| client.request(key.into())).count()
    };
    let skewed = |keys| (0..4).flat_map(|seed| crate::traces::generated_trace(seed, keys)).collect();
    let sweeps = (0..8000u32).map(|step| (step % 400).abs_diff(200));
    let loop_then_sweeps = (0..8000).map(|step| step % 150).chain(sweeps).collect();
    assert_eq!(
        [hits(3, skewed(12)), hits(100, skewed(400)), hits(100, loop_then_sweeps)],
        [9059, 6741, 8929]
    );
}
