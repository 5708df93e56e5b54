//! What a merge of shards keeps, and when it happens.

use fastrand::Rng;
use lru_core::{Cache, Config, Error, ExpiryRule, Key, Limit, Policy, Size, Ttl};
use lru_shared::{ListEnd, ListResult, ReadMode, SharedKey, WriteResult};

use crate::failing_allocator::with_allocation_limit;
use crate::support::{TestCache, encoded};

const LARGE_KEY: i64 = -1;
const MEGABYTE: usize = 1 << 20;

/// Reads a key, and writes it on a miss. Returns whether it hit.
fn request(subject: &TestCache, key: i64, value: &[u8]) -> bool {
    let is_hit = subject.on_key(key, |shard, key, now| shard.seconds_left(key, now)).unwrap().is_some();
    subject.read(key, ReadMode::Get(None));
    if !is_hit {
        subject.set(key, value);
    }
    is_hit
}

#[test]
fn default_shards_are_a_power_of_two_and_merge_no_further_than_needed() {
    for (megabytes, at_first, after) in [(7, 1, 1), (16, 4, 2), (100, 16, 8), (128, 32, 16), (512, 32, 32)] {
        let subject = TestCache::new(megabytes * MEGABYTE, None, Policy::Lru, ExpiryRule::Eager);
        assert_eq!(subject.stat("shards"), at_first.into());
        subject.set(LARGE_KEY, &[7; 150_000]);
        assert_eq!(subject.stat("shards"), after.into());
    }
}

#[test]
fn shards_chosen_by_the_user_merge_only_for_an_entry_that_cannot_fit() {
    let subject = TestCache::new(MEGABYTE, Some(8), Policy::Lru, ExpiryRule::Lazy);
    subject.set(LARGE_KEY, &vec![7; MEGABYTE / 10]);
    assert_eq!(subject.stat("shards"), 8.0);
    subject.set(LARGE_KEY, &vec![7; MEGABYTE / 8]);
    assert_eq!(subject.stat("shards"), 1.0);

    let subject = TestCache::new(MEGABYTE, Some(8), Policy::Lru, ExpiryRule::Lazy);
    let push =
        || subject.on_key(0, |shard, key, now| shard.push(key, ListEnd::Left, &encoded(&[7; 981]), now));
    let pushed = std::iter::repeat_with(push).take_while(|pushed| *pushed != Ok(ListResult::NoRoom)).count();
    assert!(pushed > 1000 && subject.stat("shards") == 1.0, "{pushed}");
}

#[test]
fn a_merge_keeps_the_state_of_the_policy() {
    const HOT: i64 = 1000;
    for policy in Policy::ALL.into_iter().filter(|&policy| policy != Policy::Lru) {
        let subject = TestCache::new(2 * MEGABYTE, Some(8), policy, ExpiryRule::Eager);
        let mut cold = HOT..;
        let mut scan =
            |count| cold.by_ref().take(count).for_each(|key| _ = request(&subject, key, &[7; 200]));
        for _ in 0..20 {
            (0..HOT).for_each(|key| _ = request(&subject, key, &[7; 200]));
            scan(1000);
        }
        subject.set(LARGE_KEY, &vec![7; MEGABYTE / 4]);
        assert_eq!(subject.stat("shards"), 1.0);
        subject.check();
        scan(10_000);
        let kept = (0..HOT).filter(|&key| subject.read(key, ReadMode::Peek).is_some()).count();
        assert!(kept > 950, "{} kept {kept} hot keys", policy.name());
    }
}

/// Tries a write that needs a merge with ever more private memory, until it succeeds.
#[test]
fn a_merge_keeps_the_statistics_and_changes_nothing_if_memory_runs_out() {
    const FIGURES: [&str; 10] = [
        "hits",
        "misses",
        "evictions",
        "recent",
        "frequent",
        "main",
        "warm",
        "ghost",
        "recent_ghost",
        "partition",
    ];
    let large = vec![7; MEGABYTE / 3];
    for policy in Policy::ALL {
        let subject = TestCache::new(MEGABYTE, Some(4), policy, ExpiryRule::Eager);
        let mut random = Rng::with_seed(1);
        for _ in 0..20_000 {
            request(&subject, random.i64(0..4000).min(random.i64(0..4000)), &[7; 500]);
        }
        (0..4000).filter(|key| key % 10 != 0).for_each(|key| _ = subject.read(key, ReadMode::Take));
        subject.write(LARGE_KEY, b"old", Ttl::new(60.0).unwrap(), true).unwrap();
        let entries = || (-1..4000).map(|key| subject.read(key, ReadMode::Peek)).collect::<Vec<_>>();
        let state = || (FIGURES.map(|name| subject.stat(name).round()), entries());
        let before = state();

        // The operation only asks for the merge, so that the figures show the merge alone.
        let merge = || {
            subject.on_key(LARGE_KEY, |shard, key, now| match shard.segments().len() {
                1 => shard.push(
                    &SharedKey { encoded: encoded(b"list"), ..*key },
                    ListEnd::Left,
                    &encoded(&large),
                    now,
                ),
                _ => Ok(ListResult::Length(0)),
            })
        };
        let refusals = (0..).take_while(|&allowed| {
            let outcome = with_allocation_limit(allowed, merge);
            subject.check();
            assert!(state() == before, "{}: {:?}, not {:?}", policy.name(), state().0, before.0);
            assert_eq!(outcome.is_err(), subject.stat("shards") == 4.0);
            outcome == Err(Error::OutOfMemory)
        });
        assert!(refusals.count() > 5);
        assert_eq!(subject.on_key(LARGE_KEY, |shard, key, now| shard.seconds_left(key, now)), Ok(Some(60.0)));
    }
}

#[test]
fn a_write_that_may_not_evict_loses_nothing_to_a_merge() {
    for (max_bytes, shards) in (100_000..400_000).step_by(7001).zip([3, 5, 7].into_iter().cycle()) {
        let subject = TestCache::new(max_bytes, Some(shards), Policy::Lru, ExpiryRule::Lazy);
        (0..max_bytes as i64 / 40).for_each(|key| subject.set(key, b"small"));
        let count = subject.stat("count");
        let outcome = subject.write(LARGE_KEY, &vec![7; max_bytes / 2], Ttl::FOREVER, false);
        assert!(matches!(outcome, Ok(WriteResult::NoRoom) | Err(Error::NoRoom)));
        assert_eq!(subject.stat("count"), count);
        subject.set(LARGE_KEY, &vec![7; max_bytes / 2]);
        subject.check();
    }
}

/// Shards cost the most hits when the keys in use only just fit.
#[test]
fn large_values_hit_about_as_often_as_under_exact_lru() {
    const REQUESTS: usize = 4000;
    let value = vec![7; MEGABYTE / 16];
    for keys in [240, 255, 300] {
        let subject = TestCache::new(16 * MEGABYTE, None, Policy::Lru, ExpiryRule::Eager);
        let mut exact = Cache::new(Config::new(Limit::new(255.0).unwrap()));
        let mut random = Rng::with_seed(1);
        let mut lead = 0;
        for _ in 0..REQUESTS {
            let key = random.i64(0..keys);
            lead += i32::from(exact.request(Key::integer(key), (), Size::default()).unwrap());
            lead -= i32::from(request(&subject, key, &value));
        }
        assert!(f64::from(lead) < 0.01 * REQUESTS as f64, "{keys} keys: {lead} hits behind");
    }
}
