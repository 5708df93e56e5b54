//! 2Q, in the variant of the `caches` crate: a key is *recent* until its second use, and the
//! victims of both lists share one history.

use super::{Order, recent_or_frequent};
use crate::Ratio;
use crate::storage::slab::Slab;
use crate::storage::slot::{List, Slot};

const GHOSTS: List = List::RecentGhosts;

pub struct TwoQueue {
    recent_ratio: Ratio,
    ghost_ratio: Ratio,
    recent_size: u32,
    ghost_size: u32,
}

impl TwoQueue {
    pub fn new(recent_ratio: Ratio, ghost_ratio: Ratio) -> Self {
        Self { recent_ratio, ghost_ratio, recent_size: 0, ghost_size: 0 }
    }
}

impl Order for TwoQueue {
    const TRIMS_BEFORE_ADMISSION: bool = true;

    fn fit(&mut self, capacity: u32) {
        self.recent_size = self.recent_ratio.of(capacity);
        self.ghost_size = self.ghost_ratio.of(capacity);
    }

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, slot: Slot) {
        slab.move_to(List::Frequent, slot);
    }

    #[inline(always)]
    fn victim<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        returning: Option<List>,
    ) -> (Slot, Option<List>) {
        // A new key is about to join the recent list; a returning one is not.
        let recent = slab.len(List::Recent) + u32::from(returning.is_none());
        let list = recent_or_frequent(slab, recent > self.recent_size);
        (slab.oldest(list), Some(GHOSTS))
    }

    fn overfull_history<V: Copy + Default>(&self, slab: &Slab<V>) -> Option<List> {
        (slab.len(GHOSTS) > self.ghost_size).then_some(GHOSTS)
    }

    fn report<V: Copy + Default>(&self, slab: &Slab<V>, figure: &mut dyn FnMut(&'static str, f64)) {
        figure("recent", slab.len(List::Recent).into());
        figure("frequent", slab.len(List::Frequent).into());
        figure("ghost", slab.len(GHOSTS).into());
    }
}
