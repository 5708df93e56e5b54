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

pub fn hits(next_uses: &[u32], capacity: u32) -> u64 {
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
