//! The `"s3fifo"` policy: S3-FIFO of Yang and others (SOSP 2023), with the defaults of libCacheSim.
//!
//! Many keys are used only once, and S3-FIFO evicts those quickly. It has three FIFO queues:
//!
//! ```text
//!  new key --> small --used twice--> main --unused--> evicted
//!                |                   ^  |
//!            otherwise               |  +--used: goes round again
//!                v                   |
//!              ghosts --inserted again
//! ```
//!
//! A use only increments a counter, and entries move when they reach the old end of their queue. So a hit is cheap,
//! but one eviction may move many entries. Each ghost takes a node, and the sizes of the queues do not adapt.

use super::{EvictionPolicy, recent_or_frequent};
use crate::Ratio;
use crate::storage::list::{List, NodeId};
use crate::storage::slab::Slab;

const SMALL: List = List::Recent;
const MAIN: List = List::Frequent;
const GHOSTS: List = List::RecentGhosts;

/// The target length of the small queue, as a fraction of the capacity.
const SMALL_RATIO: Ratio = Ratio(0.1);
/// The number of ghosts, as a fraction of the capacity.
pub(crate) const GHOST_RATIO: Ratio = Ratio(0.9);
/// The uses that an entry needs while in the small queue, not counting its insertion, to move to the main one.
const USES_TO_ENTER_MAIN: u8 = 2;
/// Upper bound on a count of uses, and so on the rounds that an idle entry survives in the main queue.
const MAX_USES: u8 = 3;

#[derive(Default)]
pub(crate) struct S3Fifo {
    /// The target lengths of the two queues, in entries. They add up to the capacity.
    small_target: u32,
    main_target: u32,
    max_ghosts: u32,
    /// Whether the cache has been full.
    has_evicted: bool,
}

impl EvictionPolicy for S3Fifo {
    fn set_capacity(&mut self, capacity: u32) {
        self.small_target = SMALL_RATIO.of(capacity).max(1);
        self.main_target = capacity - self.small_target;
        self.max_ghosts = GHOST_RATIO.of(capacity);
    }

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId) {
        let node = &mut slab[id];
        node.uses = (node.uses + 1).min(MAX_USES);
    }

    #[inline(always)]
    fn choose_victim<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        _: Option<List>,
    ) -> (NodeId, Option<List>) {
        self.has_evicted = true;
        if recent_or_frequent(slab, slab.len(MAIN) <= self.main_target) == SMALL {
            while slab.len(SMALL) > 0 {
                let id = slab.oldest(SMALL);
                if slab[id].uses < USES_TO_ENTER_MAIN {
                    return (id, Some(GHOSTS));
                }
                slab[id].uses = 0;
                slab.move_to(MAIN, id);
            }
        }
        // The main queue is too long, or the small one had no victim. Each round spends one use, so this ends.
        loop {
            let id = slab.oldest(MAIN);
            if slab[id].uses == 0 {
                return (id, None);
            }
            slab[id].uses -= 1;
            slab.move_to(MAIN, id);
        }
    }

    fn list_for_new_entry<V: Copy + Default>(&self, slab: &mut Slab<V>, returning: Option<List>) -> List {
        // While the cache first fills, what the small queue cannot hold goes to the main one.
        let overflows = !self.has_evicted && slab.len(SMALL) >= self.small_target;
        if returning.is_some() || overflows { MAIN } else { SMALL }
    }

    fn overfull_ghost_list<V: Copy + Default>(&self, slab: &Slab<V>) -> Option<List> {
        (slab.len(GHOSTS) > self.max_ghosts).then_some(GHOSTS)
    }

    fn report<V: Copy + Default>(&self, slab: &Slab<V>, emit: &mut dyn FnMut(&'static str, f64)) {
        emit("small", slab.len(SMALL).into());
        emit("main", slab.len(MAIN).into());
        emit("ghost", slab.len(GHOSTS).into());
    }
}
