//! The shared cache, without Lua.

use fastrand::Rng;
use lru_core::{
    Action, Caller, Config, Ending, Error, FinishedLoad, Limit, LoadRules, Now, Owner, Policy, Ticket, Ttl,
};
use lru_shared::codec::{Encoded, Item};
use lru_shared::{
    Clock, LoadOutcome, Output, Polled, ReadMode, Shard, SharedCache, SharedConfig, SharedKey,
    WriteCondition, WriteMode, WriteResult,
};

pub struct At(pub f64);

impl Clock for At {
    fn coarse(&mut self) -> Now {
        Now::UNKNOWN
    }

    fn exact(&mut self) -> f64 {
        self.0
    }
}

pub fn region(bytes: usize, policy: Policy) -> SharedCache {
    let config = Config { max_bytes: Limit::new(bytes as f64), policy, ..Config::new(Limit::NONE) };
    SharedCache::new(SharedConfig { config, shards: None }).unwrap()
}

fn write(shard: &mut Shard, key: &SharedKey, text: &[u8], ttl: Ttl, now: Now) -> Result<(), Error> {
    let writing = WriteMode { condition: WriteCondition::Always, ttl: Some(ttl), may_evict: true };
    shard.write(key, Some(&Encoded::new(Item::Text(text), 0)), writing, now).map(drop)
}

fn rules() -> LoadRules {
    Config::new(Limit::NONE).load_rules
}

/// Polls for a caller in that process. Returns the answer, and the bytes that go with it.
pub fn poll(
    shard: &mut Shard,
    key: &SharedKey,
    process: u32,
    ticket: Option<Ticket>,
    now: f64,
) -> (Polled, Vec<u8>) {
    let owner = Owner { process, state: 0 };
    let caller = Caller {
        owner,
        can_wait: true,
        ticket,
        newest_local_load: 0,
        known_failure: 0,
        has_ended: |_| false,
    };
    let mut buffer = vec![0; 100_000];
    let mut output = Output::new(&mut buffer, 0);
    let polled = shard.poll(key, caller, true, &rules(), &mut output, now).unwrap();
    let length = output.length;
    (polled.unwrap(), buffer[..length].to_vec())
}

/// Starts a load in process 1, and returns its id.
pub fn load(shard: &mut Shard, key: &SharedKey, now: f64) -> u64 {
    let (Polled::Act(Action::Load(_), id), _) = poll(shard, key, 1, None, now) else { panic!("no load") };
    id
}

/// Starts to wait in process 2.
pub fn wait(shard: &mut Shard, key: &SharedKey, now: f64) -> Option<Ticket> {
    let (Polled::Act(Action::Wait(ticket), _), _) = poll(shard, key, 2, None, now) else { panic!("no wait") };
    Some(ticket)
}

/// Ends a load of process 1, with these bytes for its result.
pub fn end(shard: &mut Shard, key: &SharedKey, id: u64, body: &[u8], now: f64) {
    let result = (LoadOutcome::Value, Encoded { body, ..Encoded::default() });
    let load = FinishedLoad { id, ending: Ending::Done, seconds: 0.0 };
    shard.finish_load(key, load, Owner { process: 1, state: 0 }, Some(result), &rules(), now).unwrap();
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
            let ttl = Ttl::new(1e6 * random.f64()).unwrap();
            let found = region.run(0, &mut At(step as f64), |shard, now| {
                write(shard, &key, &text[..length], ttl, now)?;
                shard.read(&key, ReadMode::Peek, &mut buffer, now)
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
        write(shard, &key, b"v", Ttl::FOREVER, now)?;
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
        (0..).zip(&keys).try_for_each(|(number, key)| write(shard, key, &[number], Ttl::FOREVER, now))?;
        let mut buffer = [0; 2];
        keys.iter().map(|key| shard.read(key, ReadMode::Peek, &mut buffer, now).map(|_| buffer[1])).collect()
    });
    assert_eq!(values, Ok(vec![0, 1, 2, 3, 4, 5]));
}

/// A worker may read the time, and get the lock only after another has seen the entry expire.
#[test]
fn a_change_that_was_held_up_still_voids_a_load() {
    for is_incr in [false, true] {
        let (region, ttl) = (region(100_000, Policy::Lru), Ttl::new(10.0).unwrap());
        let (key, one) = (region.key(Item::Null), Encoded::new(Item::Integer(1), 0));
        let under = |condition| WriteMode { condition, ttl: Some(ttl), may_evict: true };
        let stored = region.run(0, &mut At(0.0), |shard, _| {
            shard.write(&key, Some(&one), under(WriteCondition::Always), Now::At(0.0))?;
            let id = load(shard, &key, 11.0);
            if is_incr {
                shard.incr(&key, Item::Integer(1), None, ttl, Now::At(9.0))?;
            } else {
                shard.write(&key, Some(&one), under(WriteCondition::Always), Now::At(9.0))?;
            }
            shard.write(&key, Some(&one), under(WriteCondition::Load(id)), Now::At(12.0))
        });
        assert_eq!(stored, Ok(WriteResult::ConditionFailed));
    }
}

/// Runs `work` on the one shard of a cache of 100,000 bytes, with keys by number.
fn on_shard(
    policy: Policy,
    work: impl Fn(&mut Shard, &dyn Fn(i64) -> SharedKey<'static>) -> Result<(), Error>,
) {
    let region = region(100_000, policy);
    region.run(0, &mut At(0.0), |shard, _| work(shard, &|number| region.key(Item::Integer(number)))).unwrap();
}

#[test]
fn a_full_table_of_loads_evicts_those_that_are_overdue_and_no_others() {
    on_shard(Policy::Lru, |shard, key| {
        let id = load(shard, &key(0), 0.0);
        let ticket = wait(shard, &key(0), 0.0);
        (1..500).for_each(|number| assert!(load(shard, &key(number), 0.0) > id));
        // The newest load is untracked, so a second caller loads too.
        load(shard, &key(499), 0.0);
        end(shard, &key(0), id, b"v", 0.0);
        assert_eq!(poll(shard, &key(0), 2, ticket, 0.0), (Polled::Result(LoadOutcome::Value), b"v".to_vec()));
        for number in 1000..1010 {
            load(shard, &key(number), rules().timeout);
            wait(shard, &key(number), rules().timeout);
        }
        Ok(())
    });
}

#[test]
fn no_result_is_kept_for_a_waiter_that_has_stopped_polling() {
    on_shard(Policy::Lru, |shard, key| {
        for (number, seconds_of_silence, is_kept) in [(0, 6.0, false), (1, 4.0, true)] {
            let id = load(shard, &key(number), 0.0);
            let free = shard.free_bytes();
            wait(shard, &key(number), 0.0);
            end(shard, &key(number), id, &[0; 10_000], seconds_of_silence);
            assert_eq!(shard.free_bytes() + 9000 < free, is_kept);
        }
        Ok(())
    });
}

#[test]
fn a_waiter_copies_no_expired_value_when_it_polls() {
    on_shard(Policy::Lru, |shard, key| {
        write(shard, &key(0), &[0; 10_000], Ttl::new(1.0).unwrap(), Now::At(0.0))?;
        load(shard, &key(0), 2.0);
        let ticket = wait(shard, &key(0), 2.0);
        let owner = Owner::default();
        let caller = Caller {
            owner,
            can_wait: true,
            ticket,
            newest_local_load: 0,
            known_failure: 0,
            has_ended: |_| false,
        };
        let polled = shard.poll(&key(0), caller, true, &rules(), &mut Output::new(&mut [], 0), 2.0)?;
        assert!(matches!(polled, Some(Polled::Act(Action::Wait(_), _))));
        Ok(())
    });
}

#[test]
fn a_waiter_elsewhere_gets_an_overtaken_load_and_a_later_one_does_not() {
    on_shard(Policy::Lru, |shard, key| {
        let (key, deleting) =
            (key(0), WriteMode { condition: WriteCondition::Always, ttl: None, may_evict: true });
        let (old, early) = (load(shard, &key, 0.0), wait(shard, &key, 0.0));
        shard.write(&key, None, deleting, Now::At(0.0))?;
        let (new, late) = (load(shard, &key, 0.0), wait(shard, &key, 0.0));
        end(shard, &key, old, b"old", 0.0);
        assert!(matches!(poll(shard, &key, 2, late, 0.0).0, Polled::Act(Action::Wait(_), _)));
        end(shard, &key, new, b"new", 0.0);
        assert_eq!([early, late].map(|ticket| poll(shard, &key, 2, ticket, 0.0).1), [b"old", b"new"]);
        Ok(())
    });
}

#[test]
fn outcomes_borrow_room_from_a_full_cache_and_give_it_back() {
    for policy in Policy::ALL {
        on_shard(policy, |shard, key| {
            let text = vec![7; 50_000];
            for round in 0..200 {
                let now = 10.0 * round as f64;
                write(shard, &key(-1 - round), &text[..3000], Ttl::FOREVER, Now::At(now))?;
                let (id, ticket) = (load(shard, &key(round), now), wait(shard, &key(round), now));
                end(shard, &key(round), id, &text[..10_000], now);
                match round % 3 {
                    0 => assert_eq!(poll(shard, &key(round), 2, ticket, now).1.len(), 10_000),
                    1 => write(shard, &key(-1), &text, Ttl::FOREVER, Now::At(now))?,
                    _ => {}
                }
            }
            write(shard, &key(-1), b"", Ttl::FOREVER, Now::At(1e4))?;
            shard.clear(Now::At(1e4))?;
            assert!(shard.bytes() == 0 && shard.free_bytes() > 90_000);
            Ok(())
        });
    }
}
