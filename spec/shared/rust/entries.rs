//! Reading and writing the entries of a single shard.

use fastrand::Rng;
use lru_core::{Error, Policy, Ttl};
use lru_shared::codec::Item;
use lru_shared::{ReadMode, Shard, SharedKey};

use crate::support::{FixedClock, new_cache, write};

#[test]
fn decoding_arbitrary_bytes_is_safe() {
    let mut random = Rng::with_seed(1);
    for _ in 0..20_000 {
        let length = random.usize(..40);
        let bytes = std::iter::repeat_with(|| [0, 0, random.u8(..9), random.u8(..)][random.usize(..4)]);
        crate::decoding::run(&bytes.take(length).collect::<Vec<_>>());
    }
}

/// The arena is sized by a formula, which must hold for every size and policy, even when entries have deadlines.
#[test]
fn a_write_that_fits_never_fails() {
    let mut random = Rng::with_seed(2);
    let text = vec![7; 1 << 17];
    let sizes = if std::env::var_os("LRU_SOAK").is_some() { 2000 } else { 40 };
    for policy in Policy::ALL.into_iter().cycle().take(sizes) {
        let bytes = 16_000 + random.usize(..400).pow(2);
        let cache = new_cache(bytes, policy);
        let mut buffer = vec![0; bytes];
        for step in 0..bytes / 8 {
            let key = cache.key(Item::Integer(random.i64(0..bytes as i64 / 40)));
            let length = if random.usize(..bytes / 20) == 0 { bytes / 2 } else { random.usize(..40) };
            let ttl = Ttl::new(1e6 * random.f64()).unwrap();
            let found = cache.run(0, &mut FixedClock(step as f64), |shard, now| {
                write(shard, &key, &text[..length], ttl, now)?;
                shard.read(&key, ReadMode::Peek, &mut buffer, now)
            });
            assert_eq!(found.unwrap().unwrap().length, length + 1);
        }
    }
}

#[test]
fn a_panic_under_the_lock_empties_the_shard() {
    let cache = new_cache(100_000, Policy::Lru);
    let key = cache.key(Item::Boolean(true));
    let write_then_panic = |shard: &mut Shard, now| -> Result<(), Error> {
        write(shard, &key, b"v", Ttl::FOREVER, now)?;
        std::panic::resume_unwind(Box::new(()))
    };
    assert!(
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| cache.run(
            0,
            &mut FixedClock(0.0),
            write_then_panic
        )))
        .is_err()
    );
    assert_eq!(cache.run(0, &mut FixedClock(0.0), |shard, _| Ok(shard.count())), Ok(0));
}

#[test]
fn keys_with_the_same_digest_are_separate_entries() {
    let cache = new_cache(100_000, Policy::Lru);
    let long = |last: u8| [vec![1; 200], vec![last]].concat();
    let texts = [long(1), long(2), vec![1], vec![]];
    let digest = cache.key(Item::Null).digest;
    let items = texts.iter().map(|text| Item::Text(text)).chain([Item::Integer(1), Item::Integer(2)]);
    let keys: Vec<_> = items.map(|item| SharedKey { digest, ..cache.key(item) }).collect();
    let values = cache.run(0, &mut FixedClock(0.0), |shard, now| {
        (0..).zip(&keys).try_for_each(|(number, key)| write(shard, key, &[number], Ttl::FOREVER, now))?;
        let mut buffer = [0; 2];
        keys.iter().map(|key| shard.read(key, ReadMode::Peek, &mut buffer, now).map(|_| buffer[1])).collect()
    });
    assert_eq!(values, Ok(vec![0, 1, 2, 3, 4, 5]));
}
