//! The core and lru-replay, through their public interfaces.

mod auto;
mod decoding;
mod index;
mod loads;
mod log_files;
mod log_formats;
mod log_guesses;
mod log_tables;
mod oracles;
mod program;
mod replay;
#[cfg(target_os = "linux")]
mod shared;
#[cfg(target_os = "linux")]
mod shared_room;
#[allow(unsafe_code)]
mod starving;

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
fn a_cache_refuses_to_pass_its_ceiling() {
    let mut cache = Cache::new(Config { ceiling: 3, ..Config::new(Limit::NONE) });
    let outcomes = [1, 2, 3, 4, 3].map(|key| cache.request(Key::integer(key), (), Size::default()).err());
    assert_eq!(outcomes, [None, None, None, Some(Error::TooManyEntries), None]);
    assert_eq!(cache.len(), 3);
}

/// Skewed requests, with a scan and a loop now and then.
fn generated_trace(seed: u64, keys: u32) -> Vec<u32> {
    let mut random = Rng::with_seed(seed);
    let mut trace = Vec::new();
    while trace.len() < 5000 {
        let start = random.u32(1..=keys);
        match random.u8(..200) {
            0 => trace.extend(keys + start..keys + 2 * start),
            1 => trace.extend((0..start).chain(0..start)),
            _ => trace.push(random.u32(..start)),
        }
    }
    trace
}
