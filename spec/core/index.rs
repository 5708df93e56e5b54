//! The index while a cache grows, shrinks and is refused memory.

use std::collections::BTreeSet;

use fastrand::Rng;
use lru_core::{Cache, Config, Error, Key, KeyKind, Limit, LookupKey, Now, Policy, WriteOptions};

use crate::starving::starve;

/// A third have places of their own, a third all share one, and a third are known to history by their text.
struct Name([u8; 2]);

impl LookupKey<u16> for Name {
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

/// Returns how many calls were refused.
fn run(policy: Policy, random: &mut Rng) -> usize {
    // So that more keys share one place than it can count.
    const KEYS: u16 = 1200;
    let mut cache = Cache::new(Config { policy, ..Config::new(Limit::NONE) });
    let (mut held, mut left, mut refused) = (BTreeSet::new(), Vec::with_capacity(KEYS.into()), 0);
    for _ in 0..3000 {
        let (number, action, now) = (random.u16(..KEYS), random.u16(..1000), Now::UNKNOWN);
        let (name, limit) = (Name(number.to_le_bytes()), Limit::new(random.u16(1..KEYS).into()));
        let mut leave = |value| left.push(value);
        let outcome = starve(random.usize(..4), || match action {
            0 => cache.clear(now, &mut |departure| leave(departure.value)),
            1..4 => cache.resize(limit, None, now, &mut |departure| leave(departure.value)),
            4..20 => cache.shrink(),
            20..100 => {
                cache.remove(&name, now).map(|departure| departure.iter().for_each(|it| leave(it.value)))
            }
            _ => match cache.try_insert_fast(&name, WriteOptions::default(), now) {
                Some(value) => {
                    leave(std::mem::replace(value, number));
                    Ok(())
                }
                None => cache
                    .insert(&name, number, WriteOptions::default(), now, &mut |departure| {
                        leave(departure.value)
                    })
                    .map(drop),
            },
        });
        assert!(outcome.is_ok() || (outcome == Err(Error::OutOfMemory) && left.is_empty()));
        refused += usize::from(outcome.is_err());
        left.drain(..).for_each(|number| assert!(held.remove(&number)));
        held.extend((action >= 100 && outcome.is_ok()).then_some(number));

        cache.check_invariants();
        assert_eq!(cache.len(), held.len());
        assert_eq!(cache.find(&name).map(|entry| cache.value(entry)), held.get(&number).copied());
    }
    refused
}

#[test]
fn the_index_stays_whole_while_it_grows_shrinks_and_starves() {
    for (seed, policy) in (0..).zip(Policy::ALL) {
        assert!(run(policy, &mut Rng::with_seed(seed)) > 0);
    }
}
