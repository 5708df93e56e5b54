//! ARC (Megiddo and Modha, FAST 2003). The paper's T1, T2, B1 and B2 are the four lists, in order.

use super::{Order, recent_or_frequent};
use crate::Key;
use crate::storage::slab::Slab;
use crate::storage::slot::List::{Frequent, FrequentGhosts, Recent, RecentGhosts};
use crate::storage::slot::{List, Slot};

#[derive(Default)]
pub struct Arc {
    capacity: u32,
    /// The length that the recent list aims for: the paper's p.
    partition: f64,
}

impl Arc {
    /// Takes in the target of another cache, whose entries are joining this one's.
    pub fn absorb(&mut self, other: &Self) {
        self.partition += other.partition;
    }
}

impl Order for Arc {
    fn fit(&mut self, capacity: u32) {
        self.capacity = capacity;
        self.partition = self.partition.min(capacity.into());
    }

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, slot: Slot) {
        slab.move_to(Frequent, slot);
    }

    fn on_arrival<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        ghost: Option<Slot>,
        _: impl FnOnce() -> Key,
    ) {
        let Some(ghost) = ghost else { return };
        let recent = f64::from(slab.len(RecentGhosts));
        let frequent = f64::from(slab.len(FrequentGhosts));
        self.partition = if slab[ghost].list == RecentGhosts {
            (self.partition + (frequent / recent).max(1.0)).min(self.capacity.into())
        } else {
            (self.partition - (recent / frequent).max(1.0)).max(0.0)
        };
    }

    #[inline(always)]
    fn victim<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        returning: Option<List>,
    ) -> (Slot, Option<List>) {
        let recent = f64::from(slab.len(Recent));
        let too_long =
            recent > self.partition || (recent == self.partition && returning == Some(FrequentGhosts));
        let list = recent_or_frequent(slab, too_long);
        let ghosts = if list == Recent { RecentGhosts } else { FrequentGhosts };
        (slab.oldest(list), Some(ghosts))
    }

    /// The paper drops a ghost before a write to keep these two bounds; dropping it after gives the
    /// same lists, and also mends them after a deletion or a new capacity.
    fn overfull_history<V: Copy + Default>(&self, slab: &Slab<V>) -> Option<List> {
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

    fn report<V: Copy + Default>(&self, slab: &Slab<V>, figure: &mut dyn FnMut(&'static str, f64)) {
        figure("recent", slab.len(Recent).into());
        figure("frequent", slab.len(Frequent).into());
        figure("recent_ghost", slab.len(RecentGhosts).into());
        figure("frequent_ghost", slab.len(FrequentGhosts).into());
        figure("partition", self.partition);
    }
}
