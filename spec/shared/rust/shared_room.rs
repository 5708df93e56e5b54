//! A shard's room, while sizes swing between tiny and huge: records break into pieces, and the split moves both ways.

#[allow(unsafe_code)]
mod kills;
mod merging;
mod programs;

use std::collections::VecDeque;

use fastrand::Rng;
use lru_core::{Action, Config, Error, Limit, Now, Policy, Ttl};
use lru_shared::codec::{Encoded, Item};
use lru_shared::{
    ListEnd, ListResult, Polled, ReadMode, Shard, SharedCache, SharedConfig, SharedKey, WriteCondition,
    WriteMode, WriteResult,
};

use crate::shared::{At, end, load, poll, region, wait};

fn encoded(text: &[u8]) -> Encoded<'_> {
    Encoded::new(Item::Text(text), 0)
}

/// One call on a list, which may have been evicted as a whole.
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
    let (end, evictions) =
        (if action % 2 == 0 { ListEnd::Left } else { ListEnd::Right }, shard.counters().evictions);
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
fn values_lists_and_notes_stay_true_as_sizes_shift() {
    let mut random = Rng::with_seed(3);
    let text: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(1 << 19).collect();
    let rounds = if std::env::var_os("LRU_SOAK").is_some() { 500 } else { 25 };
    for policy in Policy::ALL.into_iter().cycle().take(rounds) {
        let bytes = 16_000 + random.usize(..400).pow(2);
        let (region, mut buffer) = (region(bytes, policy), vec![0; bytes]);
        let (mut values, mut lists) = (vec![&text[..0]; bytes / 30], vec![VecDeque::new(); 3]);
        let (mut longest, mut awaited) = (1, None);
        for step in 0..bytes / 2 {
            if step % (bytes / 25) == 0 {
                longest = [1, 20, 200, 2000, region.max_entry_bytes() - 400][random.usize(..5)];
            }
            let number = random.usize(..values.len()).min(random.usize(..values.len()));
            let name = &text[number..][..if number.is_multiple_of(50) { 300 } else { 8 + number % 9 }];
            let (key, value) =
                (region.key(Item::Text(name)), &text[random.usize(..1000)..][..random.usize(..=longest)]);
            let ttl = Ttl::new(if step % 3 == 0 { 1e9 * random.f64() + 1e6 } else { f64::INFINITY });
            let (action, time) = (random.u8(..10), step as f64 / 1000.0);
            let outcome = region.run(0, &mut At(0.0), |shard, _| {
                let now = Now::At(time);
                let before = shard.read(&key, ReadMode::Get(None), &mut buffer, now)?;
                assert!(before.is_none_or(|found| buffer[1..found.length] == *values[number]));
                let writing = WriteMode { condition: WriteCondition::Always, ttl, may_evict: action > 2 };
                let evictions = shard.counters().evictions;
                let stored = shard.write(&key, (action > 0).then_some(&encoded(value)), writing, now)?;
                assert_eq!(stored == WriteResult::WrittenByEvicting, shard.counters().evictions > evictions);
                assert!(
                    stored
                        != if writing.may_evict {
                            WriteResult::NoRoom
                        } else {
                            WriteResult::WrittenByEvicting
                        }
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

                let (list, element) = (step % lists.len(), &value[..value.len().min(1 << (step % 13))]);
                let key = region.key(Item::Integer(list as i64));
                use_list(shard, &key, &mut lists[list], (action, element), &mut buffer, now)?;

                if step > bytes / 4 && step % 100 == 0 {
                    if let Some((key, ticket, content)) = awaited.take() {
                        let (polled, told) = poll(shard, &key, 2, ticket, time);
                        assert!(told.is_empty() || told == content);
                        // The result was lost or too large to pass on, so the waiter loads for itself.
                        if let Polled::Act(Action::Load(_), id) = polled {
                            end(shard, &key, id, b"", time);
                        }
                    }
                    let key = region.key(Item::Integer(step as i64));
                    let (id, ticket) = (load(shard, &key, time), wait(shard, &key, time));
                    end(shard, &key, id, value, time);
                    awaited = Some((key, ticket, value));
                }
                if step % 64 == 0 {
                    shard.check_invariants();
                }
                Ok(())
            });
            outcome.unwrap();
        }
        let emptied = region.run(0, &mut At(1e3), |shard, _| {
            let writing = WriteMode { condition: WriteCondition::Always, ttl: None, may_evict: true };
            shard.write(&region.key(Item::Null), Some(&encoded(b"")), writing, Now::At(1e3))?;
            shard.clear(Now::At(1e3)).map(|()| shard.bytes())
        });
        assert_eq!(emptied, Ok(0));
    }
}

#[test]
fn nothing_is_evicted_while_half_is_free_whatever_was_held_before() {
    let (text, writing) =
        (vec![7; 30_000], WriteMode { condition: WriteCondition::Always, ttl: None, may_evict: true });
    let region = region(1 << 20, Policy::Lru);
    for length in [30_000, 1, 2000, 10, 30_000, 300] {
        let filled = region.run(0, &mut At(0.0), |shard, now| {
            let mut count = 0;
            while shard.write(
                &region.key(Item::Integer(count)),
                Some(&encoded(&text[..length])),
                writing,
                now,
            )? == WriteResult::Written
            {
                count += 1;
            }
            let free = shard.free_bytes();
            (0..=count).try_for_each(|key| {
                shard.write(&region.key(Item::Integer(key)), None, writing, now).map(drop)
            })?;
            Ok(free)
        });
        assert!(filled.unwrap() < 1 << 19, "{length}");
    }
}

/// Threads overwrite large values of one letter each, and now and then a shard is lost, as when a holder dies.
#[test]
fn a_large_value_is_read_whole_or_not_at_all() {
    let config = Config { max_bytes: Limit::new(4e5), ..Config::new(Limit::NONE) };
    let region = SharedCache::new(SharedConfig { config, shards: Some(5) }).unwrap();
    let work = |seed: u64| {
        let (mut random, mut whole) = (Rng::with_seed(seed), 0);
        let writing = WriteMode { condition: WriteCondition::Always, ttl: None, may_evict: true };
        for _ in 0..3000 {
            let (key, letter) = (region.key(Item::Integer(random.i64(0..6))), random.u8(5..));
            let text = vec![letter; 700 * usize::from(letter)];
            let write = |shard: &mut Shard, now| shard.write(&key, Some(&encoded(&text)), writing, now);
            region.run(region.shard_of(&key), &mut At(0.0), write).unwrap();
            let (key, mut buffer) = (region.key(Item::Integer(random.i64(0..6))), vec![0; 200_000]);
            let read = |shard: &mut Shard, now| shard.read(&key, ReadMode::Get(None), &mut buffer, now);
            let found = region.run(region.shard_of(&key), &mut At(0.0), read).unwrap();
            if random.u8(..100) == 0 {
                let die = |_: &mut Shard, _| -> Result<(), Error> { std::panic::resume_unwind(Box::new(())) };
                let dying = std::panic::AssertUnwindSafe(|| region.run(random.u32(..5), &mut At(0.0), die));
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
