//! S3-FIFO (Yang and others, SOSP 2023), with libCacheSim's defaults. A use only counts; entries
//! move when they reach the old end of their queue.

use super::{Order, recent_or_frequent};
use crate::Ratio;
use crate::storage::slab::Slab;
use crate::storage::slot::{List, Slot};

const SMALL: List = List::Recent;
const MAIN: List = List::Frequent;
const GHOSTS: List = List::RecentGhosts;

const SMALL_RATIO: Ratio = Ratio(0.1);
pub const GHOST_RATIO: Ratio = Ratio(0.9);
const USES_TO_ENTER_MAIN: u8 = 2;
const MAX_USES: u8 = 3;

#[derive(Default)]
pub struct S3Fifo {
    small_size: u32,
    main_size: u32,
    ghost_size: u32,
    has_evicted: bool,
}

impl Order for S3Fifo {
    fn fit(&mut self, capacity: u32) {
        self.small_size = SMALL_RATIO.of(capacity).max(1);
        self.main_size = capacity - self.small_size;
        self.ghost_size = GHOST_RATIO.of(capacity);
    }

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, slot: Slot) {
        let node = &mut slab[slot];
        node.uses = (node.uses + 1).min(MAX_USES);
    }

    #[inline(always)]
    fn victim<V: Copy + Default>(&mut self, slab: &mut Slab<V>, _: Option<List>) -> (Slot, Option<List>) {
        self.has_evicted = true;
        if recent_or_frequent(slab, slab.len(MAIN) <= self.main_size) == SMALL {
            while slab.len(SMALL) > 0 {
                let slot = slab.oldest(SMALL);
                if slab[slot].uses < USES_TO_ENTER_MAIN {
                    return (slot, Some(GHOSTS));
                }
                slab[slot].uses = 0;
                slab.move_to(MAIN, slot);
            }
        }
        loop {
            let slot = slab.oldest(MAIN);
            if slab[slot].uses == 0 {
                return (slot, None);
            }
            slab[slot].uses -= 1;
            slab.move_to(MAIN, slot);
        }
    }

    fn admit<V: Copy + Default>(&self, slab: &mut Slab<V>, returning: Option<List>) -> List {
        // While the cache first fills, what the small queue cannot hold goes to the main one.
        let overflows = !self.has_evicted && slab.len(SMALL) >= self.small_size;
        if returning.is_some() || overflows { MAIN } else { SMALL }
    }

    fn overfull_history<V: Copy + Default>(&self, slab: &Slab<V>) -> Option<List> {
        (slab.len(GHOSTS) > self.ghost_size).then_some(GHOSTS)
    }

    fn report<V: Copy + Default>(&self, slab: &Slab<V>, figure: &mut dyn FnMut(&'static str, f64)) {
        figure("small", slab.len(SMALL).into());
        figure("main", slab.len(MAIN).into());
        figure("ghost", slab.len(GHOSTS).into());
    }
}
