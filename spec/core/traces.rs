//! A synthetic trace, for the tests of the policies and of lru-replay.

use fastrand::Rng;

/// Skewed requests, with a scan and a loop now and then.
pub fn generated_trace(seed: u64, keys: u32) -> Vec<u32> {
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
