//! Loads in a shared cache: when they may store, and how their results reach waiters in other processes.

use lru_core::{Action, Caller, Error, Now, Owner, Policy, Ttl};
use lru_shared::codec::{Encoded, Item};
use lru_shared::{LoadOutcome, Output, Polled, Shard, SharedKey, WriteCondition, WriteMode, WriteResult};

use crate::support::{FixedClock, finish_load, new_cache, poll, rules, start_load, start_waiting, write};

/// A worker may read the time, and get the lock only after another has seen the entry expire.
#[test]
fn a_write_with_an_old_timestamp_still_invalidates_a_load() {
    for is_incr in [false, true] {
        let cache = new_cache(100_000, Policy::Lru);
        let ttl = Ttl::new(10.0).unwrap();
        let key = cache.key(Item::Null);
        let one = Encoded::new(Item::Integer(1), 0);
        let mode_with = |condition| WriteMode { condition, ttl: Some(ttl), may_evict: true };
        let stored = cache.run(0, &mut FixedClock(0.0), |shard, _| {
            shard.write(&key, Some(&one), mode_with(WriteCondition::Always), Now::At(0.0))?;
            let id = start_load(shard, &key, 11.0);
            if is_incr {
                shard.incr(&key, Item::Integer(1), None, ttl, Now::At(9.0))?;
            } else {
                shard.write(&key, Some(&one), mode_with(WriteCondition::Always), Now::At(9.0))?;
            }
            shard.write(&key, Some(&one), mode_with(WriteCondition::Load(id)), Now::At(12.0))
        });
        assert_eq!(stored, Ok(WriteResult::ConditionFailed));
    }
}

/// Runs `work` on the one shard of a cache of 100,000 bytes, with keys by number.
fn on_shard(
    policy: Policy,
    work: impl Fn(&mut Shard, &dyn Fn(i64) -> SharedKey<'static>) -> Result<(), Error>,
) {
    let cache = new_cache(100_000, policy);
    cache
        .run(0, &mut FixedClock(0.0), |shard, _| work(shard, &|number| cache.key(Item::Integer(number))))
        .unwrap();
}

#[test]
fn a_full_table_of_loads_evicts_those_that_are_overdue_and_no_others() {
    on_shard(Policy::Lru, |shard, key| {
        let id = start_load(shard, &key(0), 0.0);
        let ticket = start_waiting(shard, &key(0), 0.0);
        (1..500).for_each(|number| assert!(start_load(shard, &key(number), 0.0) > id));
        // The newest load is untracked, so a second caller loads too.
        start_load(shard, &key(499), 0.0);
        finish_load(shard, &key(0), id, b"v", 0.0);
        assert_eq!(poll(shard, &key(0), 2, ticket, 0.0), (Polled::Result(LoadOutcome::Value), b"v".to_vec()));
        for number in 1000..1010 {
            start_load(shard, &key(number), rules().timeout);
            start_waiting(shard, &key(number), rules().timeout);
        }
        Ok(())
    });
}

#[test]
fn no_result_is_kept_for_a_waiter_that_has_stopped_polling() {
    on_shard(Policy::Lru, |shard, key| {
        for (number, seconds_of_silence, is_kept) in [(0, 6.0, false), (1, 4.0, true)] {
            let id = start_load(shard, &key(number), 0.0);
            let free = shard.free_bytes();
            start_waiting(shard, &key(number), 0.0);
            finish_load(shard, &key(number), id, &[0; 10_000], seconds_of_silence);
            assert_eq!(shard.free_bytes() + 9000 < free, is_kept);
        }
        Ok(())
    });
}

#[test]
fn a_waiter_copies_no_expired_value_when_it_polls() {
    on_shard(Policy::Lru, |shard, key| {
        write(shard, &key(0), &[0; 10_000], Ttl::new(1.0).unwrap(), Now::At(0.0))?;
        start_load(shard, &key(0), 2.0);
        let ticket = start_waiting(shard, &key(0), 2.0);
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
fn only_a_waiter_from_before_a_delete_gets_the_result_of_the_outdated_load() {
    on_shard(Policy::Lru, |shard, key| {
        let key = key(0);
        let deleting = WriteMode { condition: WriteCondition::Always, ttl: None, may_evict: true };
        let old = start_load(shard, &key, 0.0);
        let early = start_waiting(shard, &key, 0.0);
        shard.write(&key, None, deleting, Now::At(0.0))?;
        let new = start_load(shard, &key, 0.0);
        let late = start_waiting(shard, &key, 0.0);
        finish_load(shard, &key, old, b"old", 0.0);
        assert!(matches!(poll(shard, &key, 2, late, 0.0).0, Polled::Act(Action::Wait(_), _)));
        finish_load(shard, &key, new, b"new", 0.0);
        assert_eq!([early, late].map(|ticket| poll(shard, &key, 2, ticket, 0.0).1), [b"old", b"new"]);
        Ok(())
    });
}

#[test]
fn load_results_borrow_memory_from_a_full_cache_and_return_it() {
    for policy in Policy::ALL {
        on_shard(policy, |shard, key| {
            let text = vec![7; 50_000];
            for round in 0..200 {
                let now = 10.0 * round as f64;
                write(shard, &key(-1 - round), &text[..3000], Ttl::FOREVER, Now::At(now))?;
                let id = start_load(shard, &key(round), now);
                let ticket = start_waiting(shard, &key(round), now);
                finish_load(shard, &key(round), id, &text[..10_000], now);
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
