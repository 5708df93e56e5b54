//! The best hit count that any policy could reach, as a yardstick for the real ones.
//!
//! Belady's algorithm admits every key, and evicts the one whose next use is furthest away. It needs to know the
//! future, which costs four more bytes for each request. When entries differ in size the optimum is too hard to
//! compute, so an upper bound is given in its place.

use std::collections::BinaryHeap;

use crate::trace::Trace;

/// The next use of a key that is not requested again.
const NEVER: u32 = u32::MAX;

/// Returns for each request the position of the next one with the same key.
pub fn next_uses(trace: &Trace) -> Vec<u32> {
    let mut upcoming = vec![NEVER; trace.distinct_keys];
    let mut next_uses = vec![NEVER; trace.requests.len()];
    for (position, &key) in trace.requests.iter().enumerate().rev() {
        next_uses[position] = std::mem::replace(&mut upcoming[key as usize], position as u32);
    }
    next_uses
}

/// Returns the optimal number of hits, or with sizes the tighter of two upper bounds on it.
pub fn hits(trace: &Trace, next_uses: &[u32], capacity: u64) -> u64 {
    let (Some(&smallest), Some(&largest)) = (trace.sizes.iter().min(), trace.sizes.iter().max()) else {
        return belady_hits(next_uses, capacity);
    };
    let bound = bound_by_space_and_time(trace, next_uses, capacity);
    // At most this many entries fit. Belady's algorithm admits every key, so it is a bound only if each key can fit.
    match capacity.checked_div(smallest).filter(|_| largest <= capacity) {
        Some(entries) => bound.min(belady_hits(next_uses, entries.min(trace.distinct_keys as u64))),
        None => bound,
    }
}

/// Returns an upper bound on the hits of a cache whose capacity is in bytes.
///
/// To score a hit, the cache must hold the entry from one request to the next, which costs its size times that
/// distance. The total budget is the capacity times the length of the trace, and the cheapest hits are bought first.
fn bound_by_space_and_time(trace: &Trace, next_uses: &[u32], capacity: u64) -> u64 {
    let requests = (0..).zip(&trace.requests).zip(next_uses);
    let mut costs: Vec<f64> = requests
        .map(|((position, &key), &next_use)| (trace.sizes[key as usize], position, next_use))
        .filter(|&(size, _, next_use)| size <= capacity && next_use != NEVER)
        .map(|(size, position, next_use)| size as f64 * f64::from(next_use - position))
        .collect();
    costs.sort_unstable_by(f64::total_cmp);
    let mut budget = capacity as f64 * next_uses.len() as f64;
    let affordable = costs.into_iter().take_while(|cost| {
        budget -= cost;
        budget >= 0.0
    });
    affordable.count() as u64
}

/// Runs Belady's algorithm for a cache of `capacity` entries.
fn belady_hits(next_uses: &[u32], capacity: u64) -> u64 {
    // The heap identifies each cached key by its next use. A hit leaves a stale position behind, which is smaller
    // than every live one and so is never popped. Stale positions are removed when the heap has doubled.
    let mut heap = BinaryHeap::new();
    let mut will_hit = vec![false; next_uses.len()];
    let mut cached_keys = 0;
    let mut hits = 0;
    for (position, &next_use) in next_uses.iter().enumerate() {
        if will_hit[position] {
            hits += 1;
        } else if cached_keys < capacity {
            cached_keys += 1;
        } else if let Some(furthest) = heap.pop().filter(|&furthest| furthest != NEVER) {
            will_hit[furthest as usize] = false;
        }
        heap.push(next_use);
        if next_use != NEVER {
            will_hit[next_use as usize] = true;
        }
        if heap.len() > 2 * capacity as usize {
            heap.retain(|&next_use| next_use as usize > position);
        }
    }
    hits
}
