//! The `"auto"` policy, which learns how to balance recency against frequency.
//!
//! LRU is flushed by scans and misses every key of a loop that is larger than the cache. Policies that resist those
//! do badly when only recent keys matter. This policy moves between the two, and measures itself against LRU.
//!
//! # Eviction
//!
//! Entries are kept in six LRU queues. A clock advances by one for each use or insertion, and an entry's *age* is
//! the time since its last use.
//!
//! ```text
//!                    used again
//!  new key --> cold ------------> warm 1 --> warm 2 --> warm 3 --> warm 4 --> warm 5
//!                        uses:    up to 2    3 to 4     5 to 8     9 to 16    17 or more
//! ```
//!
//! Each queue has a *weight*. Its *score* is the age of its oldest entry divided by that weight, and the queue with
//! the highest score loses its oldest entry. So a queue with twice the weight keeps idle entries twice as long, and
//! with equal weights the policy is exactly LRU.
//!
//! # Admission
//!
//! An evicted key leaves a *ghost* in the [history](crate::storage::history), with its count of uses and its time
//! of last use. If the key is written again, it skips the cold queue only if it would probably survive until its
//! next use. That keeps a fixed part of a loop in the cache, where admitting every key would churn through them all.
//! Keys without a ghost start cold, except for some while the cache first fills (see [`MAX_WARMUP_REUSES`]).
//!
//! # Learning
//!
//! A read that misses and finds a ghost is a *ghost hit*: a slightly longer queue might have kept that key. The
//! sooner after the eviction it comes, the greater the *regret*, which raises the weight of the queue that the key
//! left. Every eviction lowers its queue's weight by the mean regret of an eviction. The weights therefore settle
//! where evicting from any queue is equally costly.
//!
//! The policy learns from reads, whether or not a write follows the miss. Writes stand in for reads only in a
//! cache that nobody reads. If it falls behind LRU all the same, the [`LruFallback`] evens out the weights.
//!
//! # Price
//!
//! An eviction looks at all six queues, and a miss searches the history. Each entry needs a time of use and room
//! for two ghosts. Weights that the fallback has evened out grow apart again only slowly.
//!
//! The constants were tuned on request traces. `docs/policies.md` lists those, and gives the results.

use std::hint::select_unpredictable;

use super::EvictionPolicy;
use super::fallback::LruFallback;
use super::log_weight::LogWeight;
use crate::storage::history::{Age, Ghost, tag_of};
use crate::storage::list::{List, NodeId};
use crate::storage::slab::Slab;
use crate::{Key, KeyKind};

/// The lists that serve as queues, from the cold one to the warmest. A *queue* below is an index into this.
/// The names of the lists are one step behind the diagram above: "warm 1" is `Frequent`, and "warm 2" is `Warm`.
const QUEUES: [List; 6] = [List::Recent, List::Frequent, List::Warm, List::Warmer, List::Hot, List::Hottest];
const COLD: usize = 0;
/// The weights that the queues start with. New keys get little room until ghost hits show that they need more, and
/// twice the uses earn twice the time.
const INITIAL_WEIGHTS: [f32; QUEUES.len()] = [0.01, 1.0, 2.0, 4.0, 8.0, 16.0];

/// The length of the history, as a multiple of the capacity. It lets the policy recognise a loop of up to three
/// times the capacity.
pub(crate) const GHOSTS_PER_ENTRY: u32 = 2;
/// Upper bound on a count of uses. It is the top of the warmest queue's range.
const MAX_USES: u8 = 32;
/// Two uses count as one if they are closer than this fraction of the capacity, in requests. A burst of uses says
/// little about whether the key will be wanted later.
const BURST_WINDOW_RATIO: f64 = 0.05;
/// A returning key skips the cold queue only if it could be idle this many times as long as it was, and still not
/// be the next victim. Nearer to 1, the keys of a loop begin to displace each other.
const ADMISSION_MARGIN: f32 = 1.5;
/// While a cache first fills, keys that a read has asked for start warm, until this many uses of held keys have been
/// seen.
///
/// Keeping the first keys is the only way to get hits from a loop that is longer than the history. But those keys
/// leave no room for the next ones, which can cost a whole capacity of misses if there is no loop. Keys that are
/// used again so early are evidence against a loop. The number is absolute, so that a small cache, which has little
/// to lose, keeps all its first keys. On the tuning traces, 500 costs small caches hits and 2,000 costs large ones.
const MAX_WARMUP_REUSES: u32 = 1000;

/// How fast the policy learns: the logarithm of a weight grows by this much if a whole capacity of its queue's
/// victims return at once. The mean regret follows at the same rate. Since it is relative to the capacity, a burst
/// of ghost hits disturbs a large cache no more than a small one.
const LEARNING_RATE: f64 = 10.0;
/// The entries that are added to the capacity for that purpose, so that a tiny cache does not learn in huge steps.
/// It must exceed `LEARNING_RATE`, or one step could pass the value that it approaches.
const SMALL_CACHE_PADDING: f64 = 20.0;
/// The regret is 1 for a ghost hit straight after the eviction. It is a third after this fraction of the capacity
/// in further evictions, and then falls with their square.
const REGRET_WINDOW_RATIO: f64 = 0.125;
/// How fast misses that LRU would have hit even out the weights, as a fraction of the learning rate. More stays
/// nearer to LRU where that is best, but forgets more during a short burst.
const EQUALIZING_RATE: f64 = 0.25;

/// A ghost's `policy_data` is the queue that it left. This flag is added at its first hit, so that it causes regret
/// once.
const ALREADY_HIT: u8 = 8;

#[derive(Default)]
pub(crate) struct Auto {
    /// The request clock. It wraps, which only makes an extremely old entry seem young for a while.
    now: u32,
    /// The time of the latest read, whether it hit or missed.
    last_read: u32,
    /// Whether a read has missed since the latest insertion.
    has_missed: bool,
    /// Whether the warm-up is over. Before the first eviction there is nothing to learn or to compare with LRU.
    has_evicted: bool,
    /// The insertions during the warm-up. The rest of `now` is then the uses of held keys.
    warmup_insertions: u32,

    weights: [LogWeight; QUEUES.len()],
    /// A moving average of the regret for each eviction.
    mean_regret: f64,
    fallback: LruFallback,
    incoming: IncomingKey,
    /// A shared cache may have too little room for the history. It then keeps a ghost only for a sample of one key
    /// in two to this power.
    sampling_log2: u32,

    /// The most ghosts that the history may hold.
    max_ghosts: u32,
    /// `BURST_WINDOW_RATIO` at this capacity, in requests.
    burst_window: u32,
    /// `LEARNING_RATE` at this capacity, for one ghost hit or eviction.
    learning_step: f64,
    /// One divided by the regret window at this capacity, in evictions.
    regret_window_reciprocal: f64,
}

/// What `before_insert` found out about the key that is being inserted, for `list_for_new_entry` and `after_insert`.
#[derive(Default)]
struct IncomingKey {
    /// The hash that the history knows the key by.
    tag: u32,
    /// The count of uses that its entry starts with.
    uses: u8,
    /// The time since its last use, if it had a ghost.
    idle_time: Option<f32>,
}

/// The warm queue for a count of uses: the first for up to 2, the second for up to 4, and so on.
fn warm_queue(uses: u8) -> usize {
    ((uses.saturating_sub(1) | 1).ilog2() as usize + 1).min(QUEUES.len() - 1)
}

impl Auto {
    /// The learned weights, or equal ones during a fallback to LRU.
    fn effective_weights(&self) -> &[LogWeight; QUEUES.len()] {
        if self.fallback.is_active() { &[LogWeight::ONE; QUEUES.len()] } else { &self.weights }
    }

    /// Returns the queue to evict from next, and its score. The score is negative if all queues are empty.
    #[inline(always)]
    fn highest_score<V: Copy + Default>(&self, slab: &mut Slab<V>) -> (usize, f32) {
        // The loop below reads each queue's oldest node directly, so that must not be the marker of an iteration.
        // Asking for the oldest entry clears such markers away.
        if slab.has_markers {
            crate::unlikely();
            for list in QUEUES {
                if slab.len(list) > 0 {
                    slab.oldest(list);
                }
            }
        }
        // A slab has all its heads before its first entry. This one check spares the loop a check for each queue.
        assert!(slab.lists.has(List::Hottest.head()));

        // Scores are not negative, so their bits are in the same order as their values. The lowest bits are replaced
        // with the queue, so that one integer maximum finds both without a branch. A tie goes to the colder queue.
        const QUEUE_MASK: i32 = 7;
        let weights = self.effective_weights();
        let mut highest = (-1f32).to_bits() as i32;
        for queue in 0..QUEUES.len() {
            if slab.len(QUEUES[queue]) > 0 {
                let oldest = slab.lists.get(QUEUES[queue].head()).newer;
                let age = self.now.wrapping_sub(slab.last_used.get(oldest));
                let score = age as f32 * weights[queue].reciprocal();
                highest = highest.max((score.to_bits() as i32 | QUEUE_MASK) - queue as i32);
            }
        }
        ((!highest & QUEUE_MASK) as usize, f32::from_bits(highest as u32))
    }

    /// Whether there has been no read for a long time, as in a cache of counters. Writes then count as reads.
    fn is_write_only(&self) -> bool {
        self.now.wrapping_sub(self.last_read) > self.max_ghosts
    }

    /// Counts a use of an entry, and moves the entry to the newest end of the queue that it has earned.
    #[inline(always)]
    fn record_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId, is_read: bool) {
        self.now = self.now.wrapping_add(1);
        let last_used = std::mem::replace(slab.last_used.at(id), self.now);
        if self.has_evicted {
            if is_read {
                self.fallback.record_hit(last_used, self.now);
            }
            self.fallback.shadow.remove(last_used, self.now);
            self.fallback.shadow.insert(self.now);
        }
        let node = &mut slab[id];
        let is_burst = self.now.wrapping_sub(last_used) < self.burst_window;
        node.uses = (node.uses + u8::from(!is_burst)).min(MAX_USES);
        let queue = select_unpredictable(is_burst & (node.list == QUEUES[COLD]), COLD, warm_queue(node.uses));
        slab.move_to(QUEUES[queue], id);
    }

    /// Learns from a request for a key that was evicted. `age` is not a time here, but the number of ghosts that
    /// were added after this one.
    #[inline(always)]
    fn record_ghost_hit(&mut self, ghost: &mut Ghost, age: Age, requests_since_read: u32) {
        let keys_per_ghost = f64::from(1 << self.sampling_log2);
        // A cache that must sample its ghosts also holds fewer entries than it would under LRU. The shadow LRU does
        // not see that loss, so the losses that it does see count double.
        let sample_weight = if self.sampling_log2 > 0 { 2.0 * keys_per_ghost } else { keys_per_ghost };
        if self.fallback.record_ghost_miss(ghost.last_used, self.now, requests_since_read, sample_weight) {
            let factor = (1.0 - EQUALIZING_RATE * self.learning_step * keys_per_ghost).max(0.0);
            self.weights.iter_mut().for_each(|weight| weight.scale_log(factor));
        }
        // Only a ghost's first hit finds a weight, because `ALREADY_HIT` puts the index past the last queue.
        if let Some(weight) = self.weights.get_mut(usize::from(ghost.policy_data)) {
            let lateness = f64::from(age) * keys_per_ghost * self.regret_window_reciprocal;
            let regret = keys_per_ghost / (1.0 + lateness + lateness * lateness);
            weight.add_to_log(self.learning_step * regret);
            self.mean_regret += self.learning_step * regret;
            ghost.policy_data |= ALREADY_HIT;
        }
    }

    /// Whether a key that has no ghost starts warm, in case the workload is a long loop. A key that no read has
    /// asked for is no part of one.
    fn keeps_first_keys(&self) -> bool {
        !self.has_evicted
            && self.has_missed
            && self.now.wrapping_sub(self.warmup_insertions) < MAX_WARMUP_REUSES
    }

    /// Starts the comparison with LRU at the first eviction. Until then, LRU would have held the same keys.
    #[cold]
    fn end_warmup<V: Copy + Default>(&mut self, slab: &Slab<V>) {
        self.has_evicted = true;
        self.fallback.shadow.reset(slab.keyed_ids().map(|id| slab.last_used.get(id)), self.now);
    }
}

impl EvictionPolicy for Auto {
    const KEEPS_GHOST_NODES: bool = false;

    fn set_capacity(&mut self, capacity: u32) {
        let size = f64::from(capacity);
        self.learning_step = LEARNING_RATE / (size + SMALL_CACHE_PADDING);
        self.burst_window = (BURST_WINDOW_RATIO * size).ceil() as u32;
        self.regret_window_reciprocal = 1.0 / (REGRET_WINDOW_RATIO * size + 1.0);
        self.max_ghosts = GHOSTS_PER_ENTRY * capacity;
        self.fallback.set_capacity(capacity, self.now);
        if !self.has_evicted {
            self.weights = INITIAL_WEIGHTS.map(LogWeight::new);
        }
    }

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId) {
        self.record_use(slab, id, self.is_write_only());
    }

    #[inline(always)]
    fn on_hit<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId) {
        self.last_read = self.now;
        self.record_use(slab, id, true);
    }

    #[inline(always)]
    fn on_miss<V>(&mut self, slab: &mut Slab<V>, stable_key: impl FnOnce() -> Key) {
        let requests_since_read = self.now.wrapping_sub(self.last_read);
        self.last_read = self.now;
        self.has_missed = true;
        match slab.history.find(tag_of(stable_key())) {
            Some(age) => self.record_ghost_hit(slab.history.at(age), age, requests_since_read),
            None => self.fallback.record_unknown_miss(),
        }
    }

    #[inline(always)]
    fn before_insert<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        _: Option<NodeId>,
        stable_key: impl FnOnce() -> Key,
    ) {
        self.now = self.now.wrapping_add(1);
        self.incoming = IncomingKey { tag: tag_of(stable_key()), uses: 1, idle_time: None };
        if let Some(age) = slab.history.find(self.incoming.tag) {
            let ghost = slab.history.at(age);
            if self.is_write_only() {
                self.record_ghost_hit(ghost, age, 1);
            }
            // A sampled key represents keys that have no ghost, so it must be treated as they are.
            if self.sampling_log2 == 0 {
                // The key keeps three quarters of its uses, rounded, so that old popularity fades.
                self.incoming.uses = ((3 * ghost.uses + 2) / 4 + 1).min(MAX_USES);
                self.incoming.idle_time = Some(self.now.wrapping_sub(ghost.last_used) as f32);
            }
            for _ in 0..1 << self.sampling_log2 {
                self.fallback.shadow.remove(ghost.last_used, self.now);
            }
            slab.history.forget(age);
        }
    }

    fn on_removal<V>(&mut self, slab: &Slab<V>, id: NodeId) {
        self.fallback.shadow.remove(slab.last_used.get(id), self.now);
    }

    fn forget<V>(&mut self, slab: &mut Slab<V>, stable_key: impl FnOnce() -> Key) {
        if let Some(age) = slab.history.find(tag_of(stable_key())) {
            self.fallback.shadow.remove(slab.history.at(age).last_used, self.now);
            slab.history.forget(age);
        }
    }

    #[inline(always)]
    fn choose_victim<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        _: Option<List>,
    ) -> (NodeId, Option<List>) {
        let (queue, _) = self.highest_score(slab);
        if !self.has_evicted {
            self.end_warmup(slab);
        }
        self.weights[queue].add_to_log(-self.learning_step * self.mean_regret);
        self.mean_regret *= 1.0 - self.learning_step;

        let id = slab.oldest(QUEUES[queue]);
        let last_used = slab.last_used.get(id);
        let key = slab[id].key();
        let tag = if key.kind == KeyKind::Address { slab.history_tags.get(id) } else { tag_of(key) };
        if let Some(room) = slab.history.fixed_capacity() {
            // To see the hits that LRU would have had, the sample must span evictions of half the cache or more.
            self.sampling_log2 = (slab.entry_count() / 2).div_ceil(room.max(1)).next_power_of_two().ilog2();
        }
        if tag.trailing_zeros() >= self.sampling_log2 {
            slab.history.add(Ghost::new(tag, last_used, slab[id].uses, queue as u8), self.max_ghosts);
        }
        (id, None)
    }

    #[inline(always)]
    fn list_for_new_entry<V: Copy + Default>(&self, slab: &mut Slab<V>, _: Option<List>) -> List {
        let Some(idle_time) = self.incoming.idle_time else {
            return QUEUES[if self.keeps_first_keys() { warm_queue(1) } else { COLD }];
        };
        // The cold queue counts too. While it is longer than its weight warrants, its score is high, and returning
        // keys take over its room.
        let (_, highest) = self.highest_score(slab);
        let warm = warm_queue(self.incoming.uses);
        let expected = ADMISSION_MARGIN * idle_time * self.effective_weights()[warm].reciprocal();
        QUEUES[select_unpredictable((highest < 0.0) | (expected < highest), warm, COLD)]
    }

    #[inline(always)]
    fn after_insert<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId) {
        self.has_missed = false;
        if self.has_evicted {
            self.fallback.shadow.insert(self.now);
        } else {
            self.warmup_insertions = self.warmup_insertions.wrapping_add(1);
        }
        slab[id].uses = self.incoming.uses;
        *slab.last_used.at(id) = self.now;
        slab.history_tags.set(id, self.incoming.tag);
    }

    fn entry_count<V: Copy + Default>(slab: &Slab<V>) -> u32 {
        slab.entry_count()
    }

    fn report<V: Copy + Default>(&self, slab: &Slab<V>, emit: &mut dyn FnMut(&'static str, f64)) {
        emit("cold", slab.len(QUEUES[COLD]).into());
        emit("warm", (slab.entry_count() - slab.len(QUEUES[COLD])).into());
        emit("ghost", slab.history.ghosts.into());
    }
}

#[cfg(test)]
impl Auto {
    /// Sets the request clock of a new cache, so that a test can make it wrap.
    pub(crate) fn set_clock(&mut self, count: u32) {
        self.now = count;
        self.last_read = count;
        self.warmup_insertions = count;
    }
}
