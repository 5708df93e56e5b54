//! Aged queues: a policy that tunes itself.
//!
//! There are six LRU queues: a cold one, and five warm ones by how often a key was used. Time counts
//! requests. A queue's *score* is the age of its oldest entry over the queue's *weight*, and the highest
//! score is evicted. A ghost that returns soon adds to the weight of the queue that it left, and every
//! eviction takes away the mean of that, so the weights settle where all queues regret as much.
//! Equal weights are plain LRU, which the [`Guard`] falls back on.
//!
//! A ghost *returns* when a read misses it, whether or not a write follows. A write alone is neither a hit nor
//! a loss, unless nobody reads the cache.

use std::hint::select_unpredictable;

use super::Order;
use super::guard::Guard;
use crate::storage::history::{Age, Ghost, tag_of};
use crate::storage::slab::Slab;
use crate::storage::slot::{List, Slot};
use crate::{Key, Kind};

const QUEUES: [List; 6] = [List::Recent, List::Frequent, List::Warm, List::Warmer, List::Hot, List::Hottest];
const COLD: usize = 0;
pub const GHOSTS_PER_ENTRY: u32 = 2;
const MOST_USES: u8 = 32;

/// The weights at first: of the cold queue, and of each warm one against the one before.
const COLD_WEIGHT: f32 = 0.01;
const WARMER_BY: f32 = 2.5;
/// Over the root of the capacity: how far one ghost moves the logarithm of a weight.
const STEP: f64 = 0.6;
/// Over the capacity: how fast the mean regret follows.
const RATE: f64 = 4.0;
/// As shares of the capacity: a gap within which two uses are one, and the evictions that are "soon".
const BURST: f64 = 0.05;
const SOON: f64 = 0.125;
/// A ghost is warm again only if it beats the worst warm entry by this much.
const MARGIN: f32 = 1.5;
/// Of a step: how far each loss to LRU evens out the weights.
const PULL: f64 = 0.25;

/// The logarithm of a weight, in the units of an `f32`'s bits. That makes raising it to a power one
/// subtraction, near enough, and the same on every platform.
#[derive(Clone, Copy, Default)]
struct Weight(i32);

impl Weight {
    const ONE: i32 = 1f32.to_bits() as i32;
    const E: f64 = (1 << 23) as f64 * std::f64::consts::LOG2_E;

    fn of(weight: f32) -> Self {
        Self(Self::ONE - weight.recip().to_bits() as i32)
    }

    fn inverse(self) -> f32 {
        f32::from_bits((Self::ONE - self.0) as u32)
    }

    fn add(&mut self, logarithm: f64) {
        self.0 =
            (self.0 + (logarithm * Self::E) as i32).clamp((-8.0 * Self::E) as i32, (4.0 * Self::E) as i32);
    }
}

#[derive(Default)]
pub struct Auto {
    /// It wraps. An entry that is older than that only seems young for a while.
    now: u32,
    last_read: u32,
    has_evicted: bool,
    /// Whether a read has missed since the last key arrived.
    has_missed: bool,
    weights: [Weight; QUEUES.len()],
    mean_regret: f64,
    guard: Guard,
    /// Of the key that is being written.
    incoming_tag: u32,
    incoming_uses: u8,
    incoming_gap: Option<f32>,
    ghost_size: u32,
    /// Where the history is short of room, it keeps one key in two to this power, and each stands for as many.
    thinning: u32,
    burst: u32,
    step: f64,
    rate: f64,
    per_soon: f64,
}

/// A ghost's note is the queue that it left, and this once it has returned.
const HAS_RETURNED: u8 = 8;

/// The first for up to 2 uses, the second for up to 4, and so on.
fn warm_queue(uses: u8) -> usize {
    ((uses.saturating_sub(1) | 1).ilog2() as usize + 1).min(QUEUES.len() - 1)
}

impl Auto {
    fn weights_in_force(&self) -> &[Weight; QUEUES.len()] {
        if self.guard.is_far_behind() { &[Weight(0); QUEUES.len()] } else { &self.weights }
    }

    /// The queue with the highest score, from `first` on, and that score; negative if all are empty.
    #[inline(always)]
    fn worst_from<V: Copy + Default>(&self, slab: &mut Slab<V>, first: usize) -> (usize, f32) {
        // Scores are not negative, so their bits are in the same order, and the lowest can carry the queue.
        const QUEUE_BITS: i32 = 7;
        let (weights, mut worst) = (self.weights_in_force(), (-1f32).to_bits() as i32);
        if slab.has_marks {
            crate::unlikely();
            for list in QUEUES {
                if slab.len(list) > 0 {
                    slab.oldest(list);
                }
            }
        }
        assert!(slab.rings.has(List::Hottest.head()));
        for queue in first..QUEUES.len() {
            if slab.len(QUEUES[queue]) > 0 {
                let oldest = slab.rings.get(QUEUES[queue].head()).newer;
                let score = self.now.wrapping_sub(slab.used.get(oldest)) as f32 * weights[queue].inverse();
                worst = worst.max((score.to_bits() as i32 | QUEUE_BITS) - queue as i32);
            }
        }
        ((!worst & QUEUE_BITS) as usize, f32::from_bits(worst as u32))
    }

    /// Counters, for one, are only ever written.
    fn is_unread(&self) -> bool {
        self.now.wrapping_sub(self.last_read) > self.ghost_size
    }

    #[inline(always)]
    fn note_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, slot: Slot, is_read: bool) {
        self.now = self.now.wrapping_add(1);
        let used = std::mem::replace(slab.used.at(slot), self.now);
        if self.has_evicted {
            if is_read {
                self.guard.note_hit(used, self.now);
            }
            self.guard.horizon.leave(used, self.now);
            self.guard.horizon.enter(self.now);
        }
        let (node, is_burst) = (&mut slab[slot], self.now.wrapping_sub(used) < self.burst);
        node.uses = (node.uses + u8::from(!is_burst)).min(MOST_USES);
        let queue = select_unpredictable(is_burst & (node.list == QUEUES[COLD]), COLD, warm_queue(node.uses));
        slab.move_to(QUEUES[queue], slot);
    }

    #[inline(always)]
    fn note_return(&mut self, ghost: &mut Ghost, age: Age, stands_for: u32) {
        let keys = f64::from(1 << self.thinning);
        // A cache that is too short of room for its history also holds fewer entries than LRU, so it has less credit.
        let weight = if self.thinning > 0 { 2.0 * keys } else { keys };
        if self.guard.note_miss(ghost.used, self.now, stands_for, weight) {
            let kept = (1.0 - PULL * self.step * keys).max(0.0);
            self.weights.iter_mut().for_each(|weight| weight.0 = (f64::from(weight.0) * kept) as i32);
        }
        if let Some(weight) = self.weights.get_mut(usize::from(ghost.note)) {
            let lateness = f64::from(age) * keys * self.per_soon;
            let regret = keys / (1.0 + lateness + lateness * lateness);
            weight.add(self.step * regret);
            self.mean_regret += self.rate * regret;
            ghost.note |= HAS_RETURNED;
        }
    }
}

impl Order for Auto {
    const KEEPS_GHOSTS: bool = false;

    fn fit(&mut self, capacity: u32) {
        let size = f64::from(capacity);
        // A tiny cache would otherwise learn by leaps.
        (self.step, self.rate) = (STEP / (size + 20.0).sqrt(), RATE / (size + 20.0));
        (self.burst, self.per_soon) = ((BURST * size).ceil() as u32, 1.0 / (SOON * size + 1.0));
        self.ghost_size = GHOSTS_PER_ENTRY * capacity;
        self.guard.fit(capacity, self.now);
        if !self.has_evicted {
            let warm = std::iter::successors(Some(1.0), |weight| Some(weight * WARMER_BY));
            for (weight, first) in self.weights.iter_mut().zip([COLD_WEIGHT].into_iter().chain(warm)) {
                *weight = Weight::of(first);
            }
        }
    }

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, slot: Slot) {
        self.note_use(slab, slot, self.is_unread());
    }

    #[inline(always)]
    fn on_hit<V: Copy + Default>(&mut self, slab: &mut Slab<V>, slot: Slot) {
        self.last_read = self.now;
        self.note_use(slab, slot, true);
    }

    #[inline(always)]
    fn on_miss<V>(&mut self, slab: &mut Slab<V>, name: impl FnOnce() -> Key) {
        let since_read = self.now.wrapping_sub(self.last_read);
        (self.last_read, self.has_missed) = (self.now, true);
        match slab.history.find(tag_of(name())) {
            Some(age) => self.note_return(slab.history.at(age), age, since_read),
            None => self.guard.fade(),
        }
    }

    #[inline(always)]
    fn on_arrival<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        _: Option<Slot>,
        name: impl FnOnce() -> Key,
    ) {
        self.now = self.now.wrapping_add(1);
        (self.incoming_tag, self.incoming_uses, self.incoming_gap) = (tag_of(name()), 1, None);
        if let Some(age) = slab.history.find(self.incoming_tag) {
            let ghost = slab.history.at(age);
            if self.is_unread() {
                self.note_return(ghost, age, 1);
            }
            // A key that stands for others must fare as they do.
            if self.thinning == 0 {
                // It keeps three quarters of its uses.
                self.incoming_uses = ((3 * ghost.uses + 2) / 4 + 1).min(MOST_USES);
                self.incoming_gap = Some(self.now.wrapping_sub(ghost.used) as f32);
            }
            (0..1 << self.thinning).for_each(|_| self.guard.horizon.leave(ghost.used, self.now));
            slab.history.forget(age);
        }
    }

    fn on_removal<V>(&mut self, slab: &Slab<V>, slot: Slot) {
        self.guard.horizon.leave(slab.used.get(slot), self.now);
    }

    fn forget<V>(&mut self, slab: &mut Slab<V>, name: impl FnOnce() -> Key) {
        if let Some(age) = slab.history.find(tag_of(name())) {
            self.guard.horizon.leave(slab.history.at(age).used, self.now);
            slab.history.forget(age);
        }
    }

    #[inline(always)]
    fn victim<V: Copy + Default>(&mut self, slab: &mut Slab<V>, _: Option<List>) -> (Slot, Option<List>) {
        let (queue, _) = self.worst_from(slab, COLD);
        if !std::mem::replace(&mut self.has_evicted, true) {
            // Until now, every policy has been LRU.
            self.guard.horizon.start(slab.keyed_slots().map(|slot| slab.used.get(slot)), self.now);
        }
        self.weights[queue].add(-self.step * self.mean_regret);
        self.mean_regret *= 1.0 - self.rate;
        let slot = slab.oldest(QUEUES[queue]);
        let (used, key) = (slab.used.get(slot), slab[slot].key());
        let tag = if key.kind == Kind::Address { slab.tags.get(slot) } else { tag_of(key) };
        if let Some(room) = slab.history.fixed_room() {
            // The guard must see about as far back as LRU reaches.
            self.thinning = (slab.held() / 2).div_ceil(room.max(1)).next_power_of_two().ilog2();
        }
        if tag.trailing_zeros() >= self.thinning {
            slab.history.add(Ghost::new(tag, used, slab[slot].uses, queue as u8), self.ghost_size);
        }
        (slot, None)
    }

    #[inline(always)]
    fn admit<V: Copy + Default>(&self, slab: &mut Slab<V>, _: Option<List>) -> List {
        let warm = warm_queue(self.incoming_uses);
        let is_warm = match self.incoming_gap {
            // Keeping the first keys pays on a loop, but not if nobody has asked for them.
            None => !self.has_evicted && self.has_missed,
            Some(gap) => {
                let (_, highest) = self.worst_from(slab, COLD + 1);
                (highest < 0.0) | (MARGIN * gap * self.weights_in_force()[warm].inverse() < highest)
            }
        };
        QUEUES[select_unpredictable(is_warm, warm, COLD)]
    }

    #[inline(always)]
    fn on_admitted<V: Copy + Default>(&mut self, slab: &mut Slab<V>, slot: Slot) {
        self.has_missed = false;
        if self.has_evicted {
            self.guard.horizon.enter(self.now);
        }
        slab[slot].uses = self.incoming_uses;
        *slab.used.at(slot) = self.now;
        slab.tags.set(slot, self.incoming_tag);
    }

    fn held<V: Copy + Default>(slab: &Slab<V>) -> u32 {
        slab.held()
    }

    fn report<V: Copy + Default>(&self, slab: &Slab<V>, figure: &mut dyn FnMut(&'static str, f64)) {
        figure("cold", slab.len(QUEUES[COLD]).into());
        figure("warm", (slab.held() - slab.len(QUEUES[COLD])).into());
        figure("ghost", slab.history.ghosts.into());
    }
}

#[cfg(test)]
impl Auto {
    pub fn start_counting_at(&mut self, count: u32) {
        (self.now, self.last_read) = (count, count);
    }
}
