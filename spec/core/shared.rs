//! The shared cache, without Lua.

use fastrand::Rng;
use lru_core::shared::codec::{Encoded, Item};
use lru_core::shared::{
    Clock, Condition, Description, Reading, Region, Shard, SharedKey, SharedTurn, Stored, Writing,
};
use lru_core::{Config, Error, Lifetime, Limit, Now, Policy};

struct At(f64);

impl Clock for At {
    fn rough(&mut self) -> Now {
        Now::UNKNOWN
    }

    fn exact(&mut self) -> f64 {
        self.0
    }
}

fn region(bytes: usize, policy: Policy) -> Region {
    let config = Config { max_bytes: Limit::new(bytes as f64), policy, ..Config::new(Limit::NONE) };
    Region::new(Description { config, shards: None }).unwrap()
}

fn write(shard: &mut Shard, key: &SharedKey, text: &[u8], lifetime: Lifetime, now: Now) -> Result<(), Error> {
    let writing = Writing { condition: Condition::Always, lifetime, may_evict: true };
    shard.write(key, Some(&Encoded::new(Item::Text(text), 0)), writing, now).map(drop)
}

#[test]
fn any_bytes_can_be_decoded() {
    let mut random = Rng::with_seed(1);
    for _ in 0..20_000 {
        let length = random.usize(..40);
        let bytes = std::iter::repeat_with(|| [0, 0, random.u8(..9), random.u8(..)][random.usize(..4)]);
        crate::decoding::run(&bytes.take(length).collect::<Vec<_>>());
    }
}

/// The arena is sized by a formula, which must hold for every size and policy, with every column in use.
#[test]
fn a_write_that_fits_never_fails() {
    let (mut random, text) = (Rng::with_seed(2), vec![7; 1 << 17]);
    let sizes = if std::env::var_os("LRU_SOAK").is_some() { 2000 } else { 40 };
    for policy in Policy::ALL.into_iter().cycle().take(sizes) {
        let bytes = 16_000 + random.usize(..400).pow(2);
        let (region, mut buffer) = (region(bytes, policy), vec![0; bytes]);
        for step in 0..bytes / 8 {
            let key = region.key(Item::Integer(random.i64(0..bytes as i64 / 40)));
            let length = if random.usize(..bytes / 20) == 0 { bytes / 2 } else { random.usize(..40) };
            let lifetime = Lifetime::new(1e6 * random.f64()).unwrap();
            let found = region.run(0, &mut At(step as f64), |shard, now| {
                write(shard, &key, &text[..length], lifetime, now)?;
                shard.read(&key, Reading::Peek, 0, &mut buffer, now)
            });
            assert_eq!(found.unwrap().unwrap().length, length + 1);
        }
    }
}

#[test]
fn a_panic_under_the_lock_empties_the_shard() {
    let region = region(100_000, Policy::Lru);
    let key = region.key(Item::Boolean(true));
    let half_done = |shard: &mut Shard, now| -> Result<(), Error> {
        write(shard, &key, b"v", Lifetime::FOREVER, now)?;
        std::panic::resume_unwind(Box::new(()))
    };
    assert!(
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| region.run(0, &mut At(0.0), half_done)))
            .is_err()
    );
    assert_eq!(region.run(0, &mut At(0.0), |shard, _| Ok(shard.count())), Ok(0));
}

#[test]
fn keys_with_one_digest_stay_apart() {
    let region = region(100_000, Policy::Lru);
    let long = |last: u8| [vec![1; 200], vec![last]].concat();
    let (texts, digest) = ([long(1), long(2), vec![1], vec![]], region.key(Item::Null).digest);
    let items = texts.iter().map(|text| Item::Text(text)).chain([Item::Integer(1), Item::Integer(2)]);
    let keys: Vec<_> = items.map(|item| SharedKey { digest, ..region.key(item) }).collect();
    let values = region.run(0, &mut At(0.0), |shard, now| {
        (0..)
            .zip(&keys)
            .try_for_each(|(number, key)| write(shard, key, &[number], Lifetime::FOREVER, now))?;
        let mut buffer = [0; 2];
        keys.iter()
            .map(|key| shard.read(key, Reading::Peek, 0, &mut buffer, now).map(|_| buffer[1]))
            .collect()
    });
    assert_eq!(values, Ok(vec![0, 1, 2, 3, 4, 5]));
}

/// A worker may read the time, and get the lock only after another has seen the entry expire.
#[test]
fn a_change_that_was_held_up_still_voids_a_load() {
    for is_incr in [false, true] {
        let (region, lifetime) = (region(100_000, Policy::Lru), Lifetime::new(10.0).unwrap());
        let (key, one) = (region.key(Item::Null), Encoded::new(Item::Integer(1), 0));
        let under = |condition| Writing { condition, lifetime, may_evict: true };
        let stored = region.run(0, &mut At(0.0), |shard, _| {
            shard.write(&key, Some(&one), under(Condition::Always), Now::At(0.0))?;
            let rules = Config::new(Limit::NONE).load_rules;
            let (_, turn) = shard.begin_load(&key, None, rules, &mut [0; 16], 11.0)?;
            let Some(SharedTurn::Load(id)) = turn else { panic!("it has expired") };
            if is_incr {
                shard.incr(&key, Item::Integer(1), None, lifetime, Now::At(9.0))?;
            } else {
                shard.write(&key, Some(&one), under(Condition::Always), Now::At(9.0))?;
            }
            shard.write(&key, Some(&one), under(Condition::Load(id)), Now::At(12.0))
        });
        assert_eq!(stored, Ok(Stored::No));
    }
}

#[test]
fn loads_past_a_shards_room_run_unfollowed_until_lost_ones_time_out() {
    let (region, rules) = (region(16_000, Policy::Lru), Config::new(Limit::NONE).load_rules);
    let is_followed = |number, now| {
        let key = region.key(Item::Integer(number));
        let begin =
            || region.run(0, &mut At(now), |shard, _| shard.begin_load(&key, Some(0), rules, &mut [], now));
        assert!(matches!(begin(), Ok((_, Some(SharedTurn::Load(_))))));
        matches!(begin(), Ok((_, Some(SharedTurn::Wait(_)))))
    };
    for round in 0..20 {
        let now = round as f64 * rules.timeout;
        assert_eq!((0..50).filter(|number| is_followed(50 * round + number, now)).count(), 7);
    }
}
