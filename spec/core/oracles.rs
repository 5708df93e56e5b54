//! Compares 2Q, ARC and S3-FIFO with independent implementations (*oracles*), request by request.
//!
//! Users choose these policies by name, so they must get exactly the known algorithm. The oracles written here are
//! slow, but simple enough to check by eye. `"auto"` has no oracle, and is tested in `auto.rs`.

use std::collections::VecDeque;

use caches::{Cache as _, TwoQueueCache};
use lru_core::{Cache, Config, Key, Limit, Policy, Size};

/// Replays generated traces, and asserts that the policy and the oracle hit on the same requests.
/// Given a capacity, `new_oracle` returns a function that serves a request and says whether it hit.
fn assert_same_hits<F: FnMut(u32) -> bool>(
    policy: Policy,
    capacities: &[usize],
    new_oracle: impl Fn(usize) -> F,
) {
    for (seed, &capacity) in (0..40).zip(capacities.iter().cycle()) {
        let mut cache = Cache::new(Config { policy, ..Config::new(Limit::new(capacity as f64).unwrap()) });
        let mut oracle = new_oracle(capacity);
        for (position, number) in
            crate::traces::generated_trace(seed, 4 * capacity as u32).into_iter().enumerate()
        {
            let hit = cache.request(Key::integer(number.into()), (), Size::default()).unwrap();
            assert_eq!(hit, oracle(number), "seed {seed}, request {position}");
        }
    }
}

/// Removes a key from a list, and returns whether it was there.
fn remove_key(list: &mut VecDeque<u32>, key: u32) -> bool {
    list.iter().position(|&other| other == key).and_then(|position| list.remove(position)).is_some()
}

#[test]
fn two_queue_agrees_with_the_caches_crate() {
    // The crate cannot be made with a list of size zero.
    assert_same_hits(Policy::ALL[1], &[4, 5, 9, 30, 100], |capacity| {
        let mut cache = TwoQueueCache::new(capacity).unwrap();
        move |key| {
            let hit = cache.get(&key).is_some();
            if !hit {
                cache.put(key, ());
            }
            hit
        }
    });
}

/// ARC as the paper gives it, with the paper's names. Each queue has its oldest key at the front.
#[derive(Default)]
struct PaperArc {
    t1: VecDeque<u32>,
    t2: VecDeque<u32>,
    b1: VecDeque<u32>,
    b2: VecDeque<u32>,
    p: f64,
}

impl PaperArc {
    /// Evicts an entry from T1 or T2 to its ghost list.
    fn replace(&mut self, in_b2: bool) {
        let t1 = self.t1.len() as f64;
        if t1 >= 1.0 && (t1 > self.p || (in_b2 && t1 == self.p)) {
            self.b1.extend(self.t1.pop_front());
        } else {
            self.b2.extend(self.t2.pop_front());
        }
    }

    /// Serves a request in a cache of capacity `c`, and returns whether it hit.
    fn request(&mut self, key: u32, c: usize) -> bool {
        let b1 = self.b1.len() as f64;
        let b2 = self.b2.len() as f64;
        let hit = remove_key(&mut self.t1, key) || remove_key(&mut self.t2, key);
        if hit {
            self.t2.push_back(key);
        } else if remove_key(&mut self.b1, key) {
            self.p = (self.p + (b2 / b1).max(1.0)).min(c as f64);
            self.replace(false);
            self.t2.push_back(key);
        } else if remove_key(&mut self.b2, key) {
            self.p = (self.p - (b1 / b2).max(1.0)).max(0.0);
            self.replace(true);
            self.t2.push_back(key);
        } else {
            let total = self.t1.len() + self.t2.len() + self.b1.len() + self.b2.len();
            if self.t1.len() == c {
                self.t1.pop_front();
            } else if total >= c {
                if self.t1.len() + self.b1.len() == c {
                    self.b1.pop_front();
                } else if total == 2 * c {
                    self.b2.pop_front();
                }
                self.replace(false);
            }
            self.t1.push_back(key);
        }
        hit
    }
}

#[test]
fn arc_agrees_with_the_paper() {
    assert_same_hits(Policy::Arc, &[1, 2, 3, 4, 30, 100], |capacity| {
        let mut arc = PaperArc::default();
        move |key| arc.request(key, capacity)
    });
}

#[test]
fn s3fifo_agrees_with_a_model_made_of_plain_queues() {
    assert_same_hits(Policy::S3Fifo, &[10, 25, 100], |capacity| {
        let mut small = VecDeque::new();
        let mut main = VecDeque::new();
        let mut ghosts = VecDeque::new();
        // The keys of a generated trace go up to twelve times the capacity.
        let mut uses = vec![0u8; 12 * capacity + 1];
        let mut has_evicted = false;
        move |key| {
            if small.contains(&key) || main.contains(&key) {
                uses[key as usize] = (uses[key as usize] + 1).min(3);
                return true;
            }
            let returning = remove_key(&mut ghosts, key);
            let from_small = main.len() <= capacity - capacity / 10;
            while small.len() + main.len() == capacity {
                has_evicted = true;
                if let Some(oldest) = small.pop_front_if(|_| from_small) {
                    let promoted = std::mem::take(&mut uses[oldest as usize]) >= 2;
                    if promoted { &mut main } else { &mut ghosts }.push_back(oldest);
                } else if let Some(oldest) = main.pop_front().filter(|&oldest| uses[oldest as usize] > 0) {
                    uses[oldest as usize] -= 1;
                    main.push_back(oldest);
                }
            }
            ghosts.drain(..ghosts.len().saturating_sub(capacity * 9 / 10));
            let to_main = returning || (!has_evicted && small.len() >= capacity / 10);
            if to_main { &mut main } else { &mut small }.push_back(key);
            false
        }
    });
}
