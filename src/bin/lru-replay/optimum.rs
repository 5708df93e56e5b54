//! Belady's optimum: admit every key, and evict the one whose next use is furthest away.

use std::collections::BinaryHeap;

use crate::log::Log;

const NEVER: u32 = u32::MAX;

/// For each request, the position of the next one with the same key.
pub fn next_uses(log: &Log) -> Vec<u32> {
    let mut upcoming = vec![NEVER; log.distinct];
    let mut next_uses = vec![NEVER; log.requests.len()];
    for (position, &key) in log.requests.iter().enumerate().rev() {
        next_uses[position] = std::mem::replace(&mut upcoming[key as usize], position as u32);
    }
    next_uses
}

/// With sizes that differ the optimum is too hard to find, and this is a bound that no policy passes.
pub fn hits(log: &Log, next_uses: &[u32], capacity: u64) -> u64 {
    let (Some(&smallest), Some(&largest)) = (log.sizes.iter().min(), log.sizes.iter().max()) else {
        return hits_by_count(next_uses, capacity);
    };
    let by_room = hits_by_room(log, next_uses, capacity);
    match capacity.checked_div(smallest).filter(|_| largest <= capacity) {
        Some(entries) => by_room.min(hits_by_count(next_uses, entries.min(log.distinct as u64))),
        None => by_room,
    }
}

/// A hit takes its size for as long as its gap, and the cache has only its capacity for as long as the log.
fn hits_by_room(log: &Log, next_uses: &[u32], capacity: u64) -> u64 {
    let requests = (0..).zip(&log.requests).zip(next_uses);
    let mut costs: Vec<f64> = requests
        .map(|((position, &key), &next_use)| (log.sizes[key as usize], position, next_use))
        .filter(|&(size, _, next_use)| size <= capacity && next_use != NEVER)
        .map(|(size, position, next_use)| size as f64 * f64::from(next_use - position))
        .collect();
    costs.sort_unstable_by(f64::total_cmp);
    let mut room = capacity as f64 * next_uses.len() as f64;
    let affordable = costs.into_iter().take_while(|cost| {
        room -= cost;
        room >= 0.0
    });
    affordable.count() as u64
}

fn hits_by_count(next_uses: &[u32], capacity: u64) -> u64 {
    // A held key is known by its next use. Those that have passed sink, and are swept now and then.
    let mut uses = BinaryHeap::new();
    let mut will_hit = vec![false; next_uses.len()];
    let (mut held, mut hits) = (0, 0);
    for (position, &next_use) in next_uses.iter().enumerate() {
        if will_hit[position] {
            hits += 1;
        } else if held < capacity {
            held += 1;
        } else if let Some(furthest) = uses.pop().filter(|&furthest| furthest != NEVER) {
            will_hit[furthest as usize] = false;
        }
        uses.push(next_use);
        if next_use != NEVER {
            will_hit[next_use as usize] = true;
        }
        if uses.len() > 2 * capacity as usize {
            uses.retain(|&next_use| next_use as usize > position);
        }
    }
    hits
}
