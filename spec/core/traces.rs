//! A synthetic trace, for the tests of the policies and of lru-replay.

use fastrand::Rng;

/// Returns at least 5,000 requests. Most are for keys below `keys`, and favour the low ones. Now and then there is
/// a scan of other keys, or a loop.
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
