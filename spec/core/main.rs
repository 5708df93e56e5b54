//! Tests of the core, through its public interface.

mod auto;
#[allow(unsafe_code)]
mod failing_allocator;
mod index;
mod oracles;
mod program;
mod traces;
mod workloads;

use fastrand::Rng;
use lru_core::{Cache, Config, Error, Key, Limit, Size};

#[test]
fn random_programs_match_the_model() {
    for seed in 0..1500 {
        let mut random = Rng::with_seed(seed);
        program::run(&std::iter::repeat_with(|| random.u8(..)).take(2000).collect::<Vec<_>>());
    }
}

#[test]
fn a_cache_refuses_new_keys_at_its_hard_limit() {
    let mut cache = Cache::new(Config { hard_limit: 3, ..Config::new(Limit::NONE) });
    let outcomes = [1, 2, 3, 4, 3].map(|key| cache.request(Key::integer(key), (), Size::default()).err());
    assert_eq!(outcomes, [None, None, None, Some(Error::TooManyEntries), None]);
    assert_eq!(cache.len(), 3);
}
