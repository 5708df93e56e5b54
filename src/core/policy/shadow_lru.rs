//! Estimates which keys a plain LRU cache of the same capacity would hold.
//!
//! The LRU fallback needs to know whether LRU would have hit a read, and running a second cache would double the
//! cost. But LRU holds exactly the keys that were last used after some time, and the policy already knows when each
//! entry and ghost was last used. So it is enough to track that one time.
//!
//! We keep a histogram of the keys that LRU would hold, by their time of last use. A use moves one count to the
//! newest bucket. When the total passes the capacity, one count leaves the oldest bucket, as LRU's victim would.
//!
//! ```text
//!    evicted by LRU  | perhaps held |             held              |
//!  ------------------+--------------+-------+-------+-------+-------+--> time of last use
//!                  start         one bucket is 2^width_log2 long   now
//! ```
//!
//! The buckets form a ring, and their width doubles or halves so that the ring always covers `start..=now`. This
//! takes half a kilobyte at any capacity. The price is that the answer is unknown for keys in the oldest bucket.

/// The number of buckets. It is a power of two, so that the ring stays aligned when the time wraps.
const BUCKETS: usize = 128;
/// With fewer buckets than this in use, their width is halved. That keeps the oldest bucket to about 3% of the
/// period, and leaves the ring half empty afterwards, so the width does not flip back at once.
const MIN_BUCKETS_IN_USE: u32 = BUCKETS as u32 / 4;

/// Times are values of a clock that wraps. It must not advance by more than the length of the ring between two
/// calls of `insert`.
pub(crate) struct ShadowLru {
    /// The number of keys whose last use falls in each bucket.
    counts: [u32; BUCKETS],
    /// The sum of the counts.
    total: u32,
    capacity: u32,
    /// The time at which the oldest bucket begins.
    start: u32,
    /// The base-2 logarithm of the time that one bucket covers.
    width_log2: u32,
}

impl Default for ShadowLru {
    fn default() -> Self {
        Self { counts: [0; BUCKETS], total: 0, capacity: 0, start: 0, width_log2: 0 }
    }
}

impl ShadowLru {
    /// Replaces the contents with keys that were last used at these times.
    pub(crate) fn reset(&mut self, times: impl Iterator<Item = u32> + Clone, now: u32) {
        let max_age = times.clone().map(|last_used| now.wrapping_sub(last_used)).max().unwrap_or(0);
        // This is the narrowest width at which the keys take at most half of the ring.
        let width_log2 = u32::BITS - (max_age / (BUCKETS as u32 / 2)).leading_zeros();
        let start = now.wrapping_sub(max_age) >> width_log2 << width_log2;
        *self = Self { start, width_log2, capacity: self.capacity, ..Self::default() };
        for last_used in times {
            *self.count_at(last_used) += 1;
            self.total += 1;
        }
        self.set_capacity(self.capacity, now);
    }

    /// Changes the capacity, and evicts the keys that no longer fit.
    pub(crate) fn set_capacity(&mut self, capacity: u32, now: u32) {
        self.capacity = capacity;
        while self.total > capacity {
            self.evict_if_over_capacity(now);
        }
    }

    /// Whether LRU might hold a key that was last used at this time.
    pub(crate) fn may_contain(&self, last_used: u32, now: u32) -> bool {
        now.wrapping_sub(last_used) <= now.wrapping_sub(self.start)
    }

    /// The same, but false for the oldest bucket, from which some keys have been evicted.
    pub(crate) fn certainly_contains(&self, last_used: u32, now: u32) -> bool {
        self.may_contain(last_used, now) & (self.buckets_before(last_used) > 0)
    }

    /// Removes a key that was last used at this time, if LRU holds it. A use is a `remove` and then an `insert`.
    pub(crate) fn remove(&mut self, last_used: u32, now: u32) {
        let removed = u32::from(self.may_contain(last_used, now) & (*self.count_at(last_used) > 0));
        *self.count_at(last_used) -= removed;
        self.total -= removed;
    }

    /// Adds a key that is used now, and evicts another if there is no room.
    #[inline(always)]
    pub(crate) fn insert(&mut self, now: u32) {
        if self.buckets_before(now) >= BUCKETS as u32 {
            self.rescale(self.width_log2 + 1, now);
        }
        *self.count_at(now) += 1;
        self.total += 1;
        self.evict_if_over_capacity(now);
    }

    /// The count of the bucket that covers this time.
    fn count_at(&mut self, time: u32) -> &mut u32 {
        &mut self.counts[(time >> self.width_log2) as usize % BUCKETS]
    }

    /// The number of buckets that are older than the one that covers this time.
    fn buckets_before(&self, time: u32) -> u32 {
        time.wrapping_sub(self.start) >> self.width_log2
    }

    /// Evicts at most one key. The processor cannot predict whether one must go, so this subtracts 0 or 1.
    #[inline(always)]
    fn evict_if_over_capacity(&mut self, now: u32) {
        let evicted = u32::from(self.total > self.capacity);
        if *self.count_at(self.start) < evicted {
            self.skip_empty_buckets(now);
        }
        *self.count_at(self.start) -= evicted;
        self.total -= evicted;
    }

    /// Advances `start` to the oldest bucket that has a key. There must be one.
    #[cold]
    fn skip_empty_buckets(&mut self, now: u32) {
        while *self.count_at(self.start) == 0 {
            self.start = self.start.wrapping_add(1 << self.width_log2);
        }
        if self.buckets_before(now) < MIN_BUCKETS_IN_USE && self.width_log2 > 0 {
            // The earlier half of a bucket gets the odd key, so the oldest bucket is still not empty.
            self.rescale(self.width_log2 - 1, now);
        }
    }

    /// Doubles the width by merging the buckets in pairs, or halves it by dividing each count between two buckets.
    #[cold]
    fn rescale(&mut self, width_log2: u32, now: u32) {
        let start = self.start >> width_log2 << width_log2;
        let mut old = std::mem::replace(self, Self { counts: [0; BUCKETS], start, width_log2, ..*self });
        for bucket in 0..BUCKETS as u32 {
            let beginning = old.start.wrapping_add(bucket << old.width_log2);
            let middle = beginning.wrapping_add(1 << old.width_log2 >> 1);
            let count = *old.count_at(beginning);
            // The second half of the newest bucket may lie in the future.
            let later_half = if old.may_contain(middle, now) { count / 2 } else { 0 };
            *self.count_at(beginning) += count - later_half;
            *self.count_at(middle) += later_half;
        }
    }
}

#[test]
fn it_agrees_with_a_real_lru_while_its_buckets_widen_and_narrow() {
    const CAPACITY: usize = 300;
    let mut shadow = ShadowLru { capacity: CAPACITY as u32, ..ShadowLru::default() };
    let mut random = fastrand::Rng::with_seed(1);
    let mut lru = Vec::new();
    let mut times_of_use = [None; 3000];
    let mut wrong_answers = 0;
    for now in 1..=200_000 {
        // Keys stay long in LRU while nearly all of them fit, and briefly while few do.
        let key = random.usize(..if now / 20_000 % 2 == 0 { 310 } else { 3000 });
        let is_held = lru.iter().position(|&held| held == key).map(|position| lru.remove(position)).is_some();
        lru.insert(0, key);
        lru.truncate(CAPACITY);
        if let Some(last_used) = times_of_use[key].replace(now) {
            wrong_answers += u32::from(if is_held {
                !shadow.may_contain(last_used, now)
            } else {
                shadow.certainly_contains(last_used, now)
            });
            shadow.remove(last_used, now);
        }
        shadow.insert(now);
    }
    assert!(wrong_answers < 200, "{wrong_answers}");
}
