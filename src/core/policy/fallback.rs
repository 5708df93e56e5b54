//! Decides when the `"auto"` policy must fall back to LRU.
//!
//! A policy that favours frequently used keys can do much worse than LRU, for example on sessions, which are written
//! once and read soon after. To notice that, we keep a *deficit*: the reads that only LRU would have hit, minus the
//! reads that only the policy hit. A [`ShadowLru`] says what LRU would have done. The deficit decays, so it
//! describes the recent past.
//!
//! ```text
//!      ahead of LRU      |                 |  each miss that LRU would  |  the weights are ignored,
//!                        |                 |  have hit moves the        |  so the policy
//!                        |                 |  weights towards equal     |  evicts as LRU does
//!  ----------------------+-----------------+----------------------------+--------------------------> deficit
//!                        0           threshold / 2                  threshold
//! ```
//!
//! A lead counts in full, so the policy may give back what it has recently won before anything happens. Real
//! workloads have short bursts that favour LRU, and falling back during each would evict the entries that earned
//! the lead. The price is a later fallback when the workload does change for good. Decay keeps the lead below
//! [`DEFICIT_WINDOW`] times the capacity.

use std::hint::select_unpredictable;

use super::shadow_lru::ShadowLru;

/// How far back the deficit looks, as a multiple of the capacity, in reads that were not hits for both the policy
/// and LRU. It was tuned on traces; half or twice as much makes little difference.
const DEFICIT_WINDOW: f64 = 4.0;
/// The reads that are added to that window, so that it is long enough to mean something in a tiny cache.
const DEFICIT_WINDOW_PADDING: f64 = 50.0;
/// The deficit at which we fall back, as a fraction of the capacity. A policy loses some hits while it collects the
/// entries that will pay later. It was tuned on traces: less gives up too early, and more loses where LRU is best.
const THRESHOLD_RATIO: f64 = 0.16;
/// Upper bound on the deficit, as a multiple of the threshold. Misses caused by earlier evictions keep arriving
/// after the fallback starts. Without this bound they would keep us in fallback long after the workload has changed.
const MAX_DEFICIT_RATIO: f64 = 1.25;
/// Upper bound on the number of misses that one miss counts as, where reads are rare among writes. It keeps a
/// single read after a long run of writes from starting a fallback.
const MAX_MISS_COST: u32 = 8;

/// The comparison of a policy with LRU. Times are values of the policy's request clock.
#[derive(Default)]
pub(crate) struct LruFallback {
    /// The policy must tell this of every key that is used, added or removed.
    pub(crate) shadow: ShadowLru,
    /// The factor by which each read in the window shrinks the deficit.
    decay: f64,
    /// The deficit above which the fallback is active, in misses.
    threshold: f64,
    /// The recent misses beyond those of LRU. It is negative while the policy is ahead.
    deficit: f64,
}

impl LruFallback {
    pub(crate) fn set_capacity(&mut self, capacity: u32, now: u32) {
        let size = f64::from(capacity);
        self.shadow.set_capacity(capacity, now);
        self.decay = 1.0 - 1.0 / (DEFICIT_WINDOW * size + DEFICIT_WINDOW_PADDING);
        // The square root allows for the difference that chance alone would cause.
        self.threshold = THRESHOLD_RATIO * size + size.sqrt();
    }

    /// Whether the policy is so far behind that it must evict as LRU does.
    pub(crate) fn is_active(&self) -> bool {
        self.deficit > self.threshold
    }

    /// Records a hit. It reduces the deficit only if LRU would certainly have missed.
    pub(crate) fn record_hit(&mut self, last_used: u32, now: u32) {
        let reduced = self.deficit * self.decay - 1.0;
        self.deficit = select_unpredictable(self.shadow.may_contain(last_used, now), self.deficit, reduced);
    }

    /// Records a miss on a key that has no ghost. LRU is assumed to have missed it too.
    pub(crate) fn record_unknown_miss(&mut self) {
        self.deficit *= self.decay;
    }

    /// Records a miss on a key that has a ghost, and returns whether the weights should move towards equal. The policy
    /// calls this same event a *ghost hit*.
    ///
    /// Where reads are rare, each miss is a larger share of them, so it costs as much as the `requests_since_read`.
    /// The cost is multiplied by `sample_weight`, since a sampled ghost represents other keys too.
    pub(crate) fn record_ghost_miss(
        &mut self,
        last_used: u32,
        now: u32,
        requests_since_read: u32,
        sample_weight: f64,
    ) -> bool {
        let lru_would_hit = self.shadow.certainly_contains(last_used, now);
        let cost = u32::from(lru_would_hit) * requests_since_read.clamp(1, MAX_MISS_COST);
        let deficit = self.deficit * self.decay + sample_weight * f64::from(cost);
        let max_deficit = MAX_DEFICIT_RATIO * self.threshold;
        // `f64::min` would spend instructions on NaN.
        self.deficit = if deficit > max_deficit { max_deficit } else { deficit };
        lru_would_hit & (self.deficit > self.threshold / 2.0)
    }
}
