//! A shard's memory while the sizes of values swing between tiny and huge. Records become fragmented, and the
//! boundary between records and bookkeeping moves in both directions.

use std::collections::VecDeque;

use fastrand::Rng;
use lru_core::{Action, Config, Error, Limit, Now, Policy, Ttl};
use lru_shared::codec::Item;
use lru_shared::{
    ListEnd, ListResult, Polled, ReadMode, Shard, SharedCache, SharedConfig, SharedKey, WriteCondition,
    WriteMode, WriteResult,
};

use crate::support::{FixedClock, encoded, finish_load, new_cache, poll, start_load, start_waiting};

/// Pushes or pops one element, and compares the result with the model. The list may have been evicted as a whole.
fn use_list<'a>(
    shard: &mut Shard,
    key: &SharedKey,
    model: &mut VecDeque<&'a [u8]>,
    (action, element): (u8, &'a [u8]),
    buffer: &mut [u8],
    now: Now,
) -> Result<(), Error> {
    if shard.list_length(key, now)? == ListResult::Length(0) {
        model.clear();
    }
    let end = if action % 2 == 0 { ListEnd::Left } else { ListEnd::Right };
    let evictions = shard.counters().evictions;
    if action < 3 {
        let expected = if end == ListEnd::Left { model.pop_front() } else { model.pop_back() };
        let ListResult::Length(length) = shard.pop(key, end, buffer, now)? else { panic!("it is a list") };
        assert_eq!(buffer[..length].get(1..), expected);
    } else if shard.push(key, end, &encoded(element), now)? != ListResult::NoRoom {
        model.insert(if end == ListEnd::Left { 0 } else { model.len() }, element);
    }
    assert_eq!(
        (shard.list_length(key, now)?, shard.counters().evictions),
        (ListResult::Length(model.len()), evictions)
    );
    Ok(())
}

#[test]
fn values_lists_and_load_results_stay_correct_as_sizes_change() {
    let mut random = Rng::with_seed(3);
    let text: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(1 << 19).collect();
    let rounds = if std::env::var_os("LRU_SOAK").is_some() { 500 } else { 25 };
    for policy in Policy::ALL.into_iter().cycle().take(rounds) {
        let bytes = 16_000 + random.usize(..400).pow(2);
        let cache = new_cache(bytes, policy);
        let mut buffer = vec![0; bytes];
        let mut values = vec![&text[..0]; bytes / 30];
        let mut lists = vec![VecDeque::new(); 3];
        let mut longest = 1;
        let mut awaited = None;
        for step in 0..bytes / 2 {
            if step % (bytes / 25) == 0 {
                longest = [1, 20, 200, 2000, cache.max_entry_bytes() - 400][random.usize(..5)];
            }
            let number = random.usize(..values.len()).min(random.usize(..values.len()));
            let name = &text[number..][..if number.is_multiple_of(50) { 300 } else { 8 + number % 9 }];
            let key = cache.key(Item::Text(name));
            let value = &text[random.usize(..1000)..][..random.usize(..=longest)];
            let ttl = Ttl::new(if step % 3 == 0 { 1e9 * random.f64() + 1e6 } else { f64::INFINITY });
            let action = random.u8(..10);
            let time = step as f64 / 1000.0;
            let outcome = cache.run(0, &mut FixedClock(0.0), |shard, _| {
                let now = Now::At(time);
                let before = shard.read(&key, ReadMode::Get(None), &mut buffer, now)?;
                assert!(before.is_none_or(|found| buffer[1..found.length] == *values[number]));
                let mode = WriteMode { condition: WriteCondition::Always, ttl, may_evict: action > 2 };
                let evictions = shard.counters().evictions;
                let stored = shard.write(&key, (action > 0).then_some(&encoded(value)), mode, now)?;
                assert_eq!(stored == WriteResult::WrittenByEvicting, shard.counters().evictions > evictions);
                assert!(
                    stored
                        != if mode.may_evict { WriteResult::NoRoom } else { WriteResult::WrittenByEvicting }
                );
                let after = shard.read(&key, ReadMode::Peek, &mut buffer, now)?.map(|found| found.version);
                if stored == WriteResult::NoRoom {
                    assert_eq!(after, before.map(|found| found.version));
                } else {
                    assert!(
                        after.is_some() == (action > 0)
                            && before.is_none_or(|found| Some(found.version) != after)
                    );
                    values[number] = value;
                }

                let list = step % lists.len();
                let element = &value[..value.len().min(1 << (step % 13))];
                let key = cache.key(Item::Integer(list as i64));
                use_list(shard, &key, &mut lists[list], (action, element), &mut buffer, now)?;

                if step > bytes / 4 && step % 100 == 0 {
                    if let Some((key, ticket, content)) = awaited.take() {
                        let (polled, received) = poll(shard, &key, 2, ticket, time);
                        assert!(received.is_empty() || received == content);
                        // The result was lost or too large to pass on, so the waiter loads for itself.
                        if let Polled::Act(Action::Load(_), id) = polled {
                            finish_load(shard, &key, id, b"", time);
                        }
                    }
                    let key = cache.key(Item::Integer(step as i64));
                    let id = start_load(shard, &key, time);
                    let ticket = start_waiting(shard, &key, time);
                    finish_load(shard, &key, id, value, time);
                    awaited = Some((key, ticket, value));
                }
                if step % 64 == 0 {
                    shard.check_invariants();
                }
                Ok(())
            });
            outcome.unwrap();
        }
        let emptied = cache.run(0, &mut FixedClock(1e3), |shard, _| {
            let mode = WriteMode { condition: WriteCondition::Always, ttl: None, may_evict: true };
            shard.write(&cache.key(Item::Null), Some(&encoded(b"")), mode, Now::At(1e3))?;
            shard.clear(Now::At(1e3)).map(|()| shard.bytes())
        });
        assert_eq!(emptied, Ok(0));
    }
}

#[test]
fn nothing_is_evicted_while_half_is_free_whatever_was_held_before() {
    let text = vec![7; 30_000];
    let mode = WriteMode { condition: WriteCondition::Always, ttl: None, may_evict: true };
    let cache = new_cache(1 << 20, Policy::Lru);
    for length in [30_000, 1, 2000, 10, 30_000, 300] {
        let filled = cache.run(0, &mut FixedClock(0.0), |shard, now| {
            let mut count = 0;
            while shard.write(&cache.key(Item::Integer(count)), Some(&encoded(&text[..length])), mode, now)?
                == WriteResult::Written
            {
                count += 1;
            }
            let free = shard.free_bytes();
            (0..=count)
                .try_for_each(|key| shard.write(&cache.key(Item::Integer(key)), None, mode, now).map(drop))?;
            Ok(free)
        });
        assert!(filled.unwrap() < 1 << 19, "{length}");
    }
}

/// Threads overwrite large values of one letter each, and now and then a shard is lost, as when a holder dies.
#[test]
fn a_large_value_is_read_whole_or_not_at_all() {
    let config = Config { max_bytes: Limit::new(4e5), ..Config::new(Limit::NONE) };
    let cache = SharedCache::new(SharedConfig { config, shards: Some(5) }).unwrap();
    let work = |seed: u64| {
        let mut random = Rng::with_seed(seed);
        let mut whole = 0;
        let mode = WriteMode { condition: WriteCondition::Always, ttl: None, may_evict: true };
        for _ in 0..3000 {
            let key = cache.key(Item::Integer(random.i64(0..6)));
            let letter = random.u8(5..);
            let text = vec![letter; 700 * usize::from(letter)];
            let write = |shard: &mut Shard, now| shard.write(&key, Some(&encoded(&text)), mode, now);
            cache.run(cache.shard_of(&key), &mut FixedClock(0.0), write).unwrap();
            let key = cache.key(Item::Integer(random.i64(0..6)));
            let mut buffer = vec![0; 200_000];
            let read = |shard: &mut Shard, now| shard.read(&key, ReadMode::Get(None), &mut buffer, now);
            let found = cache.run(cache.shard_of(&key), &mut FixedClock(0.0), read).unwrap();
            if random.u8(..100) == 0 {
                let die = |_: &mut Shard, _| -> Result<(), Error> { std::panic::resume_unwind(Box::new(())) };
                let dying =
                    std::panic::AssertUnwindSafe(|| cache.run(random.u32(..5), &mut FixedClock(0.0), die));
                assert!(std::panic::catch_unwind(dying).is_err());
            }
            if let Some(found) = found {
                assert!(buffer[1..found.length] == vec![buffer[1]; 700 * usize::from(buffer[1])]);
                whole += 1;
            }
        }
        assert!(whole > 100);
    };
    std::thread::scope(|scope| (0..3).for_each(|seed| drop(scope.spawn(move || work(seed)))));
}
