//! The `"2q"` policy, in the variant of the `caches` crate.
//!
//! 2Q keeps a scan from flushing the cache by giving new keys only a part of it. A key enters the *recent* list, and
//! moves to the *frequent* list at its second use. Both are LRU lists. The victims of both join one ghost list, and a
//! ghost that is inserted again goes straight to the frequent list.
//!
//! The price is a node for each ghost, and two fixed ratios that do not adapt to the workload.

use super::{EvictionPolicy, recent_or_frequent};
use crate::Ratio;
use crate::storage::list::{List, NodeId};
use crate::storage::slab::Slab;

const GHOSTS: List = List::RecentGhosts;

pub(crate) struct TwoQueue {
    /// The options of these names, as fractions of the capacity.
    recent_ratio: Ratio,
    ghost_ratio: Ratio,
    /// The length above which the recent list supplies the victims.
    recent_target: u32,
    /// The most ghosts that are kept.
    max_ghosts: u32,
}

impl TwoQueue {
    pub(crate) fn new(recent_ratio: Ratio, ghost_ratio: Ratio) -> Self {
        Self { recent_ratio, ghost_ratio, recent_target: 0, max_ghosts: 0 }
    }
}

impl EvictionPolicy for TwoQueue {
    const TRIMS_BEFORE_ADMISSION: bool = true;

    fn set_capacity(&mut self, capacity: u32) {
        self.recent_target = self.recent_ratio.of(capacity);
        self.max_ghosts = self.ghost_ratio.of(capacity);
    }

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId) {
        slab.move_to(List::Frequent, id);
    }

    #[inline(always)]
    fn choose_victim<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        returning: Option<List>,
    ) -> (NodeId, Option<List>) {
        // A new key counts already, since it is about to join the recent list. A returning key will not join it.
        let recent = slab.len(List::Recent) + u32::from(returning.is_none());
        let list = recent_or_frequent(slab, recent > self.recent_target);
        (slab.oldest(list), Some(GHOSTS))
    }

    fn overfull_ghost_list<V: Copy + Default>(&self, slab: &Slab<V>) -> Option<List> {
        (slab.len(GHOSTS) > self.max_ghosts).then_some(GHOSTS)
    }

    fn report<V: Copy + Default>(&self, slab: &Slab<V>, emit: &mut dyn FnMut(&'static str, f64)) {
        emit("recent", slab.len(List::Recent).into());
        emit("frequent", slab.len(List::Frequent).into());
        emit("ghost", slab.len(GHOSTS).into());
    }
}
