//! The `"arc"` policy: the Adaptive Replacement Cache of Megiddo and Modha (FAST 2003).
//!
//! ARC keeps a scan from flushing the cache, without a setting to tune. Keys that were used once and keys that were
//! used again are on separate LRU lists, and each list has its own ghosts. A ghost that is inserted again shows that
//! its list was too short, and moves the target length of the first list accordingly.
//!
//! | Here | In the paper |
//! | --- | --- |
//! | `Recent`, `Frequent` | T1, T2 |
//! | `RecentGhosts`, `FrequentGhosts` | B1, B2 |
//! | `recent_target` | p |
//!
//! The price is up to one ghost node for each entry. ARC learns only from keys that are written again after a miss.

use super::{EvictionPolicy, recent_or_frequent};
use crate::Key;
use crate::storage::list::List::{Frequent, FrequentGhosts, Recent, RecentGhosts};
use crate::storage::list::{List, NodeId};
use crate::storage::slab::Slab;

#[derive(Default)]
pub(crate) struct Arc {
    capacity: u32,
    /// The length that the recent list aims for, in entries. `stats()` calls it `partition`.
    recent_target: f64,
}

impl Arc {
    /// Adds the target of another cache, whose entries are being merged into this one.
    pub(crate) fn absorb(&mut self, other: &Self) {
        self.recent_target += other.recent_target;
    }
}

impl EvictionPolicy for Arc {
    fn set_capacity(&mut self, capacity: u32) {
        self.capacity = capacity;
        self.recent_target = self.recent_target.min(capacity.into());
    }

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId) {
        slab.move_to(Frequent, id);
    }

    fn before_insert<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        ghost: Option<NodeId>,
        _: impl FnOnce() -> Key,
    ) {
        let Some(ghost) = ghost else { return };
        let recent = f64::from(slab.len(RecentGhosts));
        let frequent = f64::from(slab.len(FrequentGhosts));
        // The step is larger when the ghost is on the shorter list, where a hit is less likely.
        self.recent_target = if slab[ghost].list == RecentGhosts {
            (self.recent_target + (frequent / recent).max(1.0)).min(self.capacity.into())
        } else {
            (self.recent_target - (recent / frequent).max(1.0)).max(0.0)
        };
    }

    #[inline(always)]
    fn choose_victim<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        returning: Option<List>,
    ) -> (NodeId, Option<List>) {
        let recent = f64::from(slab.len(Recent));
        let recent_is_too_long = recent > self.recent_target
            || (recent == self.recent_target && returning == Some(FrequentGhosts));
        let list = recent_or_frequent(slab, recent_is_too_long);
        let ghosts = if list == Recent { RecentGhosts } else { FrequentGhosts };
        (slab.oldest(list), Some(ghosts))
    }

    /// The paper keeps these two bounds by dropping a ghost before an insertion. Dropping it afterwards gives the
    /// same lists, and also restores the bounds after a deletion or a change of capacity.
    fn overfull_ghost_list<V: Copy + Default>(&self, slab: &Slab<V>) -> Option<List> {
        let recent_side = slab.len(Recent) + slab.len(RecentGhosts);
        let frequent_side = slab.len(Frequent) + slab.len(FrequentGhosts);
        if recent_side > self.capacity && slab.len(RecentGhosts) > 0 {
            Some(RecentGhosts)
        } else if recent_side + frequent_side > 2 * self.capacity && slab.len(FrequentGhosts) > 0 {
            Some(FrequentGhosts)
        } else {
            None
        }
    }

    fn report<V: Copy + Default>(&self, slab: &Slab<V>, emit: &mut dyn FnMut(&'static str, f64)) {
        emit("recent", slab.len(Recent).into());
        emit("frequent", slab.len(Frequent).into());
        emit("recent_ghost", slab.len(RecentGhosts).into());
        emit("frequent_ghost", slab.len(FrequentGhosts).into());
        emit("partition", self.recent_target);
    }
}
