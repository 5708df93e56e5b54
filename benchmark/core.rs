//! Times the core beside other Rust caches, without Lua. Each request reads a key, and writes it on a miss.

use std::hint::black_box;
use std::num::NonZero;

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, criterion_group, criterion_main};
use fastrand::Rng;
use lru_core::{Cache, Config, Key, Limit, Policy, Size};

/// The number of keys that are generated in advance, and then requested in a circle.
const REQUESTS: usize = 1 << 20;

/// Times one request at a time, after a pass through all of them to warm the cache.
fn measure(group: &mut BenchmarkGroup<WallTime>, name: &str, keys: &[u64], mut request: impl FnMut(u64)) {
    keys.iter().for_each(|&key| request(key));
    let mut position = 0;
    group.bench_function(name, |bencher| {
        bencher.iter(|| {
            position = (position + 1) % REQUESTS;
            request(keys[position]);
        });
    });
}

/// Returns a function that serves one request from our cache.
fn ours(policy: Policy, capacity: usize) -> impl FnMut(u64) {
    let mut cache = Cache::new(Config { policy, ..Config::new(Limit::new(capacity as f64).unwrap()) });
    move |number| {
        black_box(cache.request(Key::integer(number as i64), number, Size::default()).unwrap());
    }
}

/// Returns a function that serves one request from a cache of the `caches` crate.
fn from_caches(mut cache: impl caches::Cache<u64, u64>) -> impl FnMut(u64) {
    move |key| {
        if black_box(cache.get(&key)).is_none() {
            cache.put(key, key);
        }
    }
}

/// Times every cache on one workload. The key of each step is a random number below `key_range(step)`.
fn compare(criterion: &mut Criterion, workload: &str, capacity: usize, key_range: impl Fn(usize) -> usize) {
    let mut random = Rng::with_seed(1);
    let keys: Vec<u64> = (0..REQUESTS).map(|step| random.usize(..key_range(step)) as u64).collect();
    let group = &mut criterion.benchmark_group(format!("{workload}, capacity {capacity}"));

    for policy in Policy::ALL {
        measure(group, &format!("ours {}", policy.name()), &keys, ours(policy, capacity));
    }
    let mut lru = lru::LruCache::new(NonZero::new(capacity).unwrap());
    measure(group, "lru", &keys, |key| {
        if black_box(lru.get(&key)).is_none() {
            lru.put(key, key);
        }
    });
    measure(group, "caches lru", &keys, from_caches(caches::LRUCache::new(capacity).unwrap()));
    measure(group, "caches 2q", &keys, from_caches(caches::TwoQueueCache::new(capacity).unwrap()));
    measure(group, "caches arc", &keys, from_caches(caches::AdaptiveCache::new(capacity).unwrap()));
    let mut quick = quick_cache::unsync::Cache::new(capacity);
    measure(group, "quick_cache", &keys, |key| {
        if black_box(quick.get(&key)).is_none() {
            quick.insert(key, key);
        }
    });
}

fn workloads(criterion: &mut Criterion) {
    for capacity in [1000, 100_000] {
        compare(criterion, "alternating ranges", capacity, |step| {
            if step % 10 < 5 { 10 * capacity } else { capacity }
        });
        compare(criterion, "all hits", capacity, |_| capacity);
    }
}

criterion_group!(benches, workloads);
criterion_main!(benches);
