//! Checks that the index agrees with the nodes while a cache grows, shrinks and runs out of memory.

use std::collections::BTreeSet;

use fastrand::Rng;
use lru_core::{Cache, Config, Error, Key, KeyKind, Limit, LookupKey, Now, Policy, WriteOptions};

use crate::failing_allocator::with_allocation_limit;

/// A key made from a number. A third of them have buckets of their own, a third all share one bucket, and a third
/// are strings, whose ghosts are indexed by a digest.
struct TestKey([u8; 2]);

impl LookupKey<u16> for TestKey {
    fn key(&self) -> Key {
        match u16::from_le_bytes(self.0) {
            number if number % 3 == 0 => Key::integer(number.into()),
            number if number % 3 == 1 => Key::float(f64::from(number) * f64::MIN_POSITIVE),
            number => Key::new(KeyKind::Address, 8 * u64::from(number)),
        }
    }

    fn text(&self) -> &[u8] {
        &self.0
    }
}

/// Runs random operations, each of which may allocate only a few times. Returns how many ran out of memory.
fn run(policy: Policy, random: &mut Rng) -> usize {
    // With this many keys, more of them share one bucket than its overflow count can hold.
    const KEYS: u16 = 1200;
    let mut cache = Cache::new(Config { policy, ..Config::new(Limit::NONE) });
    let mut held = BTreeSet::new();
    // It has its full capacity from the start, since it is filled while allocations fail.
    let mut removed = Vec::with_capacity(KEYS.into());
    let mut refused = 0;
    for _ in 0..3000 {
        let number = random.u16(..KEYS);
        let action = random.u16(..1000);
        let now = Now::UNKNOWN;
        let key = TestKey(number.to_le_bytes());
        let limit = Limit::new(random.u16(1..KEYS).into());
        let mut record_removal = |value| removed.push(value);
        let outcome = with_allocation_limit(random.usize(..4), || match action {
            0 => cache.clear(now, &mut |removal| record_removal(removal.value)),
            1..4 => cache.resize(limit, None, now, &mut |removal| record_removal(removal.value)),
            4..20 => cache.shrink(),
            20..100 => {
                if let Some(removal) = cache.remove(&key, now)? {
                    record_removal(removal.value);
                }
                Ok(())
            }
            _ => match cache.try_insert_fast(&key, WriteOptions::default(), now) {
                Some(value) => {
                    record_removal(std::mem::replace(value, number));
                    Ok(())
                }
                None => cache
                    .insert(&key, number, WriteOptions::default(), now, &mut |removal| {
                        record_removal(removal.value)
                    })
                    .map(drop),
            },
        });
        assert!(outcome.is_ok() || (outcome == Err(Error::OutOfMemory) && removed.is_empty()));
        refused += usize::from(outcome.is_err());
        removed.drain(..).for_each(|number| assert!(held.remove(&number)));
        if action >= 100 && outcome.is_ok() {
            held.insert(number);
        }

        cache.check_invariants();
        assert_eq!(cache.len(), held.len());
        assert_eq!(cache.find(&key).map(|entry| cache.value(entry)), held.get(&number).copied());
    }
    refused
}

#[test]
fn the_index_stays_consistent_while_it_grows_shrinks_and_runs_out_of_memory() {
    for (seed, policy) in (0..).zip(Policy::ALL) {
        assert!(run(policy, &mut Rng::with_seed(seed)) > 0);
    }
}
